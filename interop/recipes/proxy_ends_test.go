package recipes_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// This file has the proxy's site, and the ends of its calls. The ends are bare sockets, so that
// a test sees each message as it was sent, and the address that it came from.

type proxySite struct {
	*proxy
	tlsPort, udpPort uint16
}

// newProxySite listens on every address, since no other socket has both families. It relays
// only for loopback. In its DNS, v4.test and v6.test have one family each.
func newProxySite(t *testing.T, maxRing time.Duration) proxySite {
	t.Helper()
	if probe, err := net.Listen("tcp", "[::1]:0"); err == nil {
		_ = probe.Close()
	} else if os.Getenv("CI") == "" {
		t.Skip("no IPv6 on loopback:", err)
	}
	cert := publicCA.Leaf("DNS:proxy.test", "IP:127.0.0.1")
	resolver := newResolver(t, testdns.Zone{"v4.test.": {Addrs: []string{"127.0.0.1"}}, "v6.test.": {Addrs: []string{"::1"}}})
	n := newNode(t, sipgotrust.Config{Policy: phonesPolicy(), TLS: cert.Config(), Locator: siptrust.Locator{Resolver: resolver}})
	listener, socket := listen(t, ":0"), testpki.Must(net.ListenUDP("udp", nil))
	t.Cleanup(func() { _ = socket.Close() })

	s := proxySite{tlsPort: portOf(listener.Addr()), udpPort: portOf(socket.LocalAddr())}
	s.proxy = &proxy{
		client:  n.client,
		udp:     siptrust.Side{Name: "proxy.test", Port: s.udpPort, Transport: siptrust.UDP},
		tls:     siptrust.Side{Name: "proxy.test", Port: s.tlsPort, Transport: siptrust.TLS, Certificate: cert.Certificate},
		socket:  socket.LocalAddr().(*net.UDPAddr),
		addrs:   []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()},
		maxRing: maxRing,
	}
	forLoopback := func(req *sip.Request, tx sip.ServerTransaction) {
		if source, err := netip.ParseAddrPort(req.Source()); err == nil && source.Addr().IsLoopback() {
			s.forward(req, tx)
		}
	}
	n.server.OnNoRoute(forLoopback)
	n.server.OnOptions(forLoopback) // in place of the node's own handlers
	n.server.OnAck(forLoopback)
	n.serveOn(n.Listener(listener))
	go func() { _ = n.server.ServeUDP(socket) }() // until the socket closes
	return s
}

func portOf(addr net.Addr) uint16 { return netip.MustParseAddrPort(addr.String()).Port() }

// A leg is how an end reaches the proxy.
type leg struct{ transport, host, ip string }

var (
	udp4 = leg{"UDP", "v4.test", "127.0.0.1"}
	udp6 = leg{"UDP", "v6.test", "::1"}
	tls4 = leg{"TLS", "v4.test", "127.0.0.1"}
	tls6 = leg{"TLS", "v6.test", "::1"}
)

func (l leg) String() string { return l.transport + " " + l.ip }

// An end is a caller or a callee.
type end struct {
	leg
	t       *testing.T
	port    uint16
	inbox   chan sip.Message
	writers chan func([]byte) // holds one, once there is a connection
	seen    map[string]bool
}

func (s proxySite) newEnd(t *testing.T, l leg, isCaller bool) *end {
	t.Helper()
	e := &end{leg: l, t: t, inbox: make(chan sip.Message, 100), writers: make(chan func([]byte), 1), seen: map[string]bool{}}
	proxyAt := func(port uint16) string { return net.JoinHostPort(l.ip, fmt.Sprint(port)) }
	switch {
	case l.transport == "UDP":
		// Like a firewall, a connected socket takes only what comes from the proxy's own port.
		conn := testpki.Must(net.Dial("udp", proxyAt(s.udpPort)))
		e.port = portOf(conn.LocalAddr())
		go e.read(conn)
	case isCaller:
		conn := testpki.Must(tls.Dial("tcp", proxyAt(s.tlsPort), testpki.Must(publicPolicy().ClientConfig("proxy.test", nil))))
		e.port = portOf(conn.LocalAddr())
		go e.read(conn)
	default:
		listener := tls.NewListener(listen(t, proxyAt(0)), publicCA.Leaf("DNS:"+l.host).Config())
		e.port = portOf(listener.Addr())
		go func() {
			if conn, err := listener.Accept(); err == nil {
				e.read(conn)
			}
		}()
	}
	return e
}

func (e *end) read(conn net.Conn) {
	go func() {
		<-e.t.Context().Done()
		_ = conn.Close()
	}()
	e.writers <- func(data []byte) { _, _ = conn.Write(data) } // a loss shows as a missing message
	stream := sip.NewParser().NewSIPStream()
	for buffer := make([]byte, 65536); ; {
		n, err := conn.Read(buffer)
		if err != nil {
			return
		}
		_ = stream.ParseSIPStream(buffer[:n], func(msg sip.Message) { e.inbox <- msg }) // the same
	}
}

func (e *end) send(msg fmt.Stringer) {
	e.t.Helper()
	write := receive(e.t, e.writers)
	write([]byte(msg.String()))
	e.writers <- write
}

// next returns the next message, but for a 100 or a repeat, which a slow machine can cause.
func (e *end) next() sip.Message {
	e.t.Helper()
	for {
		msg := receive(e.t, e.inbox)
		if text := msg.String(); !e.seen[text] && !strings.HasPrefix(text, "SIP/2.0 100") {
			e.seen[text] = true
			return msg
		}
	}
}

func (e *end) expectRequest(method sip.RequestMethod) *sip.Request {
	e.t.Helper()
	msg := e.next()
	require.Regexp(e.t, "^"+method.String()+" ", msg.String())
	return msg.(*sip.Request)
}

func (e *end) expectResponse(status int) *sip.Response {
	e.t.Helper()
	msg := e.next()
	require.Regexp(e.t, fmt.Sprintf("^SIP/2.0 %d ", status), msg.String())
	return msg.(*sip.Response)
}

// uri is the end's Contact.
func (e *end) uri() string {
	if e.transport == "TLS" {
		return fmt.Sprintf("sips:user@%s:%d", e.host, e.port)
	}
	return fmt.Sprintf("sip:user@%s:%d", e.host, e.port)
}

// newRequest returns a request of the one call that a test has. A tag of "" is left out.
func (e *end) newRequest(method sip.RequestMethod, to, fromTag, toTag string, route ...string) *sip.Request {
	if toTag != "" {
		toTag = ";tag=" + toTag
	}
	lines := []string{
		fmt.Sprintf("%s %s SIP/2.0", method, to),
		fmt.Sprintf("Via: SIP/2.0/%s %s;branch=%s", e.transport, net.JoinHostPort(e.ip, fmt.Sprint(e.port)), sip.GenerateBranch()),
		"From: <sip:user@example.test>;tag=" + fromTag, "To: <sip:user@example.test>" + toTag,
		"Call-ID: call", "CSeq: 1 " + method.String(), "Max-Forwards: 70", "Contact: <" + e.uri() + ">", "Content-Length: 0",
	}
	req := testpki.Must(sip.ParseMessage([]byte(strings.Join(lines, "\r\n") + "\r\n\r\n"))).(*sip.Request)
	setHeaders(req, "Route", route)
	return req
}

// answer responds with the tag "callee", unless the request has one, and returns the response.
func (e *end) answer(req *sip.Request, status int) *sip.Response {
	e.t.Helper()
	res := sip.NewResponseFromRequest(req, status, "Answer", nil)
	if !req.To().Params.Has("tag") {
		res.To().Params.Add("tag", "callee")
	}
	res.AppendHeader(sip.NewHeader("Contact", "<"+e.uri()+">"))
	e.send(res)
	return res
}
