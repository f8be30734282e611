package sipgotrust_test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A scriptedConn is one end of a connection, which sends only what the test says.
type scriptedConn struct {
	conn      net.Conn
	transport string
	side      ws.State
	writing   sync.Mutex

	requests  chan received
	responses chan *sip.Response
	pings     atomic.Int64
	pongs     *atomic.Bool  // whether it answers a ping
	ended     chan struct{} // closed with the connection
}

// A received is a request that a scripted peer has read.
type received struct {
	*sip.Request
	peer *scriptedConn
}

// response has a new To tag each time, unless the request has one.
func (c received) response(status int, headers ...sip.Header) *sip.Response {
	res := sip.NewResponseFromRequest(c.Request, status, "Test", nil)
	for _, header := range headers {
		res.AppendHeader(header)
	}
	return res
}

func (c received) reply(status int, headers ...sip.Header) *sip.Response {
	res := c.response(status, headers...)
	c.peer.write(res.String())
	return res
}

// write ignores a failure, which shows as an answer that does not come.
func (a *scriptedConn) write(text string) {
	a.writing.Lock()
	defer a.writing.Unlock()
	if !overWebSocket(a.transport) {
		_, _ = io.WriteString(a.conn, text)
		return
	}
	var frame bytes.Buffer
	_ = wsutil.WriteMessage(&frame, a.side, ws.OpText, []byte(text))
	_, _ = frame.WriteTo(a.conn)
}

func (a *scriptedConn) read() ([]byte, error) {
	if overWebSocket(a.transport) {
		data, _, err := wsutil.ReadData(a.conn, a.side)
		return data, err
	}
	data := make([]byte, 4096)
	n, err := a.conn.Read(data)
	if n > 0 {
		return data[:n], nil
	}
	return nil, err
}

func (a *scriptedConn) run() {
	defer close(a.ended)
	const ping, pong = "\r\n\r\n", "\r\n"
	stream := sip.NewParser().NewSIPStream()
	for data, err := a.read(); err == nil; data, err = a.read() {
		if string(data) == ping {
			// Whether to answer is settled before the test can see the ping.
			if a.pongs.Load() {
				a.write(pong)
			}
			a.pings.Add(1)
			continue
		}
		_ = stream.ParseSIPStream(data, func(msg sip.Message) { // or the rest is still to come
			switch msg := msg.(type) {
			case *sip.Request:
				a.requests <- received{msg, a}
			case *sip.Response:
				a.responses <- msg
			}
		})
	}
}

func (a *scriptedConn) hasEnded() bool {
	select {
	case <-a.ended:
		return true
	default:
		return false
	}
}

func (a *scriptedConn) requireClosed(t *testing.T) {
	t.Helper()
	take(t, a.ended)
}

// dialScripted connects to a server of b.test.
func dialScripted(t *testing.T, port uint16, transport string, cert *testpki.Cert) *scriptedConn {
	t.Helper()
	conn := testpki.Must(net.Dial(map[bool]string{true: "udp", false: "tcp"}[transport == "UDP"], loopbackAt(port)))
	socket := conn
	t.Cleanup(func() { _ = socket.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	if overTLS(transport) {
		own := &tls.Config{}
		if cert != nil {
			own = cert.Config()
		}
		secure := tls.Client(conn, testpki.Must(trusting.ClientConfig("b.test", own)))
		require.NoError(t, secure.Handshake())
		conn = secure
	}
	if overWebSocket(transport) {
		_, _, err := ws.Dialer{Protocols: of("sip")}.Upgrade(conn, &url.URL{Host: "b.test", Path: "/"})
		require.NoError(t, err)
	}
	require.NoError(t, conn.SetDeadline(time.Time{}))
	a := &scriptedConn{conn: conn, transport: transport, side: ws.StateClientSide, pongs: new(atomic.Bool),
		requests: make(chan received, 100), responses: make(chan *sip.Response, 100), ended: make(chan struct{})}
	go a.run()
	return a
}

// A rawRequest is a request that a scripted peer writes. Only the method is needed.
type rawRequest struct {
	method  sip.RequestMethod
	via     string        // the sent-by; "" means the scripted peer's own address
	from    string        // a URI; "" means alice at a.test
	dialog  *sip.Response // that made the dialog, if the request is within one that the scripted peer began
	headers []string
}

var lastRawCSeq atomic.Uint32

func (a *scriptedConn) send(s rawRequest) {
	if s.via == "" {
		s.via = a.conn.LocalAddr().String()
	}
	if s.from == "" {
		s.from = "sip:alice@a.test"
	}
	from, to, callID, cseq := "<"+s.from+">;tag=caller", "<sip:bob@b.test>", sip.GenerateTagN(16), lastRawCSeq.Add(1)
	if s.dialog != nil {
		from, to, callID = s.dialog.From().Value(), s.dialog.To().Value(), s.dialog.CallID().Value()
	}
	if s.method == sip.ACK {
		cseq = s.dialog.CSeq().SeqNo
	}
	lines := of(fmt.Sprintf("%s sip:bob@b.test SIP/2.0", s.method),
		fmt.Sprintf("Via: SIP/2.0/%s %s;branch=%s", a.transport, s.via, sip.GenerateBranch()),
		"From: "+from, "To: "+to, "Call-ID: "+callID, fmt.Sprintf("CSeq: %d %s", cseq, s.method))
	lines = append(lines, s.headers...)
	a.write(strings.Join(lines, "\r\n") + "\r\nContent-Length: 0\r\n\r\n")
}

// message sends a MESSAGE whose Via names an address.
func (a *scriptedConn) message(via string) { a.send(rawRequest{method: sip.MESSAGE, via: via}) }

// ask sends a request and returns its final response. By then, the other end has read
// all that the scripted peer wrote before.
func (a *scriptedConn) ask(t *testing.T, s rawRequest) *sip.Response {
	t.Helper()
	a.send(s)
	for {
		res := take(t, a.responses)
		if !res.IsProvisional() && res.CSeq().MethodName == s.method {
			return res
		}
	}
}

// A scriptedServer is a server whose connections are scripted. They share its requests and its pongs.
type scriptedServer struct {
	*line
	*gate    // holds up the handshakes
	requests chan received
	accepted chan *scriptedConn
	pongs    atomic.Bool
}

func newScriptedServer(t *testing.T, transport string, config *tls.Config) *scriptedServer {
	return newScriptedServerOn(t, newLine(t), transport, config)
}

func newScriptedServerOn(t *testing.T, l *line, transport string, config *tls.Config) *scriptedServer {
	s := &scriptedServer{line: l, gate: newGate(t), requests: make(chan received, 1000), accepted: make(chan *scriptedConn, 100)}
	accepting(l, func(conn net.Conn) {
		s.pass()
		if overTLS(transport) {
			conn = tls.Server(conn, config)
		}
		if overWebSocket(transport) {
			_, _ = ws.Upgrade(conn) // or the first read fails
		}
		a := &scriptedConn{conn: conn, transport: transport, side: ws.StateServerSide, pongs: &s.pongs,
			requests: s.requests, responses: make(chan *sip.Response, 100), ended: make(chan struct{})}
		s.accepted <- a
		a.run()
	})
	return s
}

// scriptedB is a scriptedServer that proves b.test.
func scriptedB(t *testing.T, transport string) *scriptedServer {
	return newScriptedServer(t, transport, certFor("b.test").Config())
}

// firstReceived returns the next request that either channel has.
func firstReceived(t *testing.T, one, other <-chan received) (first received) {
	t.Helper()
	select {
	case first = <-one:
	case first = <-other:
	case <-time.After(patience):
		require.FailNow(t, "nothing came")
	}
	return first
}
