package sipgotrust_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"net/url"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

const (
	patience = 20 * time.Second       // bounds each wait; nothing is timed against it
	brief    = 500 * time.Millisecond // a Timeout that a test waits out
)

var (
	ca       = testpki.NewRoot("CA")
	trusting = siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true}
)

func of[T any](items ...T) []T { return items }

func errorOf[T any](_ T, err error) error { return err }

func certFor(domains ...string) *testpki.Cert {
	var names []string
	for _, domain := range domains {
		names = append(names, "URI:sip:"+domain)
	}
	return ca.Leaf(names...)
}

func eachTransport(t *testing.T, test func(t *testing.T, transport string)) {
	t.Helper()
	t.Parallel()
	for _, transport := range of("TLS", "WSS") {
		t.Run(transport, func(t *testing.T) { t.Parallel(); test(t, transport) })
	}
}

func take[T any](t testing.TB, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(patience):
		require.FailNow(t, "nothing came")
		panic("not reached")
	}
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, patience, 5*time.Millisecond)
}

// A zone gives every name the same SRV targets, by their ports, and the address 127.0.0.1.
type zone struct {
	mu    sync.Mutex
	ports map[string][]uint16 // by "sips tcp", "sip udp" and so on; port 0 is a lookup that fails
}

func (z *zone) set(service string, ports ...uint16) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.ports == nil {
		z.ports = map[string][]uint16{}
	}
	z.ports[service] = ports
}

// point makes the ports the targets of a secure transport.
func (z *zone) point(transport string, ports ...uint16) {
	z.set(map[string]string{"TLS": "sips tcp", "WSS": " "}[transport], ports...)
}

func (z *zone) LookupNAPTR(context.Context, string) ([]siptrust.NAPTR, error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.ports[" "] == nil {
		return nil, nil
	}
	return of(siptrust.NAPTR{Flags: "s", Service: "SIPS+D2W", Replacement: "ws.test."},
		siptrust.NAPTR{Flags: "s", Service: "SIP+D2W", Replacement: "ws.test."}), nil
}

func (z *zone) LookupSRV(_ context.Context, service, proto, _ string) (_ string, records []*net.SRV, _ error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	for _, port := range z.ports[service+" "+proto] {
		if port == 0 {
			return "", nil, errors.New("SERVFAIL")
		}
		records = append(records, &net.SRV{Target: "host.test.", Port: port})
	}
	return "", records, nil
}

// LookupNetIP knows only the SRV target, so that no default port is dialled.
func (z *zone) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	if host != "host.test." {
		return nil, nil
	}
	return of(netip.MustParseAddr("127.0.0.1")), nil
}

// A line is a listener that counts its connections, and can cut them.
type line struct {
	net.Listener
	mu    sync.Mutex
	conns []net.Conn
}

func newLine(t testing.TB) *line {
	l := &line{Listener: testpki.Must(net.Listen("tcp", "127.0.0.1:0"))}
	t.Cleanup(func() { _ = l.Close(); l.cut() })
	return l
}

func (l *line) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.conns = append(l.conns, conn)
	}
	return conn, err
}

func (l *line) port() uint16 { return netip.MustParseAddrPort(l.Addr().String()).Port() }

func (l *line) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.conns)
}

func (l *line) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.conns {
		_ = conn.Close()
	}
}

// An arrival is a request as a node's handler saw it.
type arrival struct {
	*sip.Request
	peer siptrust.Peer
	err  error
	flow sipgotrust.Flow
}

type refusal struct {
	remote net.Addr
	err    error
}

// A node is an Agent with a server and a client. Unless it has a handler, it answers 200.
type node struct {
	*sipgotrust.Agent
	*line
	zone     zone
	server   *sipgo.Server
	client   *sipgo.Client
	arrivals chan arrival
	refusals chan refusal
	handler  atomic.Pointer[sipgo.RequestHandler]
}

func newNode(t testing.TB, cert *testpki.Cert, edits ...func(*sipgotrust.Config)) *node {
	t.Helper()
	n := &node{line: newLine(t), arrivals: make(chan arrival, 1000), refusals: make(chan refusal, 1000)}
	config := sipgotrust.Config{Policy: trusting, Allow: siptrust.AllowAny(), Locator: siptrust.Locator{Resolver: &n.zone}, Timeout: patience,
		OnRefused: func(remote net.Addr, err error) { n.refusals <- refusal{remote, err} }}
	if cert != nil {
		config.TLS = cert.Config()
	}
	for _, edit := range edits {
		edit(&config)
	}
	n.Agent = testpki.Must(sipgotrust.New(config))
	t.Cleanup(func() { assert.NoError(t, n.Close()) })
	n.server, n.client = testpki.Must(sipgo.NewServer(n.UA())), testpki.Must(n.NewClient())
	n.server.OnNoRoute(func(req *sip.Request, tx sip.ServerTransaction) {
		peer, err := n.Peer(tx)
		n.arrivals <- arrival{req.Clone(), peer, err, n.Flow(tx)}
		if handler := n.handler.Load(); handler != nil {
			(*handler)(req, tx)
		} else {
			answering(200)(req, tx)
		}
	})
	return n
}

func (n *node) Close() error { return n.Agent.Close() }

func hasty(config *sipgotrust.Config) { config.Timeout = brief }

func (n *node) handle(handler sipgo.RequestHandler) *node {
	n.handler.Store(&handler)
	return n
}

func answering(status int, headers ...sip.Header) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		res := sip.NewResponseFromRequest(req, status, "Test", nil)
		for _, header := range headers {
			res.AppendHeader(header)
		}
		if !req.IsAck() {
			_ = tx.Respond(res) // the client may have gone
		}
	}
}

func (n *node) serve(transport string) *node { return n.serveOn(transport, n.Agent.Listener(n.line)) }

func (n *node) serveOn(transport string, listener net.Listener) *node {
	serve := map[string]func(net.Listener) error{"TLS": n.server.ServeTLS, "WSS": n.server.ServeWSS, "TCP": n.server.ServeTCP}[transport]
	go func() { _ = serve(listener) }()
	return n
}

func (n *node) serveUDP(t *testing.T) uint16 {
	conn := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = conn.Close() })
	go func() { _ = n.server.ServeUDP(conn) }()
	return netip.MustParseAddrPort(conn.LocalAddr().String()).Port()
}

// knowing makes the servers n's targets, best first.
func (n *node) knowing(transport string, servers ...interface{ port() uint16 }) *node {
	var ports []uint16
	for _, server := range servers {
		ports = append(ports, server.port())
	}
	n.zone.point(transport, ports...)
	return n
}

func uriOf(text string) (uri sip.Uri) {
	if err := sip.ParseUri(text, &uri); err != nil {
		panic(err)
	}
	return uri
}

func request(method sip.RequestMethod, uri, transport string) *sip.Request {
	req := sip.NewRequest(method, uriOf(uri))
	req.SetTransport(transport)
	return req
}

func (n *node) do(t testing.TB, req *sip.Request) (status int, err error) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	res, err := n.client.Do(ctx, req)
	if err != nil {
		return 0, err
	}
	return res.StatusCode, nil
}

// ping sends an OPTIONS to b.test.
func (n *node) ping(t testing.TB, transport string) error {
	status, err := n.do(t, request(sip.OPTIONS, "sips:b.test", transport))
	if err == nil && status != 200 {
		return fmt.Errorf("status %d", status)
	}
	return err
}

// A wire is a connection on which a test writes SIP by hand.
type wire struct {
	net.Conn
	transport string
}

func dialWire(t *testing.T, address, transport string, cert *testpki.Cert) wire {
	t.Helper()
	config := &tls.Config{}
	if cert != nil {
		config = cert.Config()
	}
	conn, err := tls.Dial("tcp", address, testpki.Must(trusting.ClientConfig("b.test", config)))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	if transport == "WSS" {
		_, _, err = ws.Dialer{Protocols: of("sip")}.Upgrade(conn, &url.URL{Host: "b.test", Path: "/"})
		require.NoError(t, err)
	}
	return wire{conn, transport}
}

// send writes a MESSAGE whose Via names an address.
func (w wire) send(t *testing.T, via string) {
	t.Helper()
	text := fmt.Appendf(nil, "MESSAGE sips:b.test SIP/2.0\r\nVia: SIP/2.0/%s %s;branch=%s\r\nFrom: <sip:a.test>;tag=1\r\n"+
		"To: <sip:b.test>\r\nCall-ID: x\r\nCSeq: 1 MESSAGE\r\nContent-Length: 0\r\n\r\n", w.transport, via, sip.GenerateBranch())
	if w.transport == "WSS" {
		require.NoError(t, wsutil.WriteClientText(w, text))
	} else {
		require.NoError(t, errorOf(w.Write(text)))
	}
}

func (w wire) read() (string, error) {
	if w.transport == "WSS" {
		text, err := wsutil.ReadServerText(w)
		return string(text), err
	}
	text := make([]byte, 4096)
	n, err := w.Read(text)
	return string(text[:n]), err
}

// requireClosed reads until the other end has closed.
func requireClosed(t *testing.T, conn net.Conn) {
	t.Helper()
	_, err := io.Copy(io.Discard, conn)
	require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
}

// A puppet is a server for b.test that answers only as the test says.
type puppet struct {
	*line
	requests chan puppetRequest
}

type puppetRequest struct {
	*sip.Request
	conn      net.Conn
	transport string
}

func (r puppetRequest) answer(status int) {
	text := []byte(sip.NewResponseFromRequest(r.Request, status, "Test", nil).String())
	if r.transport == "WSS" {
		_ = wsutil.WriteServerText(r.conn, text)
	} else {
		_, _ = r.conn.Write(text)
	}
}

func newPuppet(t *testing.T, transport string) *puppet {
	p := &puppet{newLine(t), make(chan puppetRequest, 100)}
	listener := tls.NewListener(p.line, certFor("b.test").Config())
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go p.read(conn, transport)
		}
	}()
	return p
}

func (p *puppet) read(conn net.Conn, transport string) {
	read := wire{conn, "TLS"}.read
	if transport == "WSS" {
		_, _ = ws.Upgrade(conn) // or the read fails
		read = func() (string, error) {
			data, _, err := wsutil.ReadClientData(conn)
			return string(data), err
		}
	}
	stream := sip.NewParser().NewSIPStream()
	for text, err := read(); err == nil; text, err = read() {
		_ = stream.ParseSIPStream([]byte(text), func(msg sip.Message) {
			if req, ok := msg.(*sip.Request); ok {
				p.requests <- puppetRequest{req, conn, transport}
			}
		})
	}
}

// later sends a request in the background, and gives its status or its error as text.
func (n *node) later(t *testing.T, req *sip.Request) <-chan string {
	outcome := make(chan string, 1)
	go func() {
		if status, err := n.do(t, req); err != nil {
			outcome <- err.Error()
		} else {
			outcome <- fmt.Sprint(status)
		}
	}()
	return outcome
}

func branchOf(req *sip.Request) string { return req.Via().Params.GetOr("branch", "") }
