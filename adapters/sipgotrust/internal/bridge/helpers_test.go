package bridge

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// message parses a start line and headers, which "|" parts.
func message[T sip.Message](text string) T {
	wire := strings.ReplaceAll(text, "|", "\r\n") + "\r\nContent-Length: 0\r\n\r\n"
	return testpki.Must(sip.ParseMessage([]byte(wire))).(T)
}

// shared is the remote address of every connection here. It is only data: all are in memory.
const shared = "192.0.2.1:5061"

type pipe struct{ net.Conn }

func (pipe) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(shared)) }

// A rig makes connections for a Bridge. sipgo reads none of them.
type rig struct {
	*testing.T
	bridge *Bridge
	root   *testpki.Cert
	pool   *conns.Pool

	// Of the latest connection.
	peer   *tls.Conn
	opened *conns.Conn
}

func inRig(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, bridge: testpki.Must(New(Config{})), root: testpki.NewRoot("root")}
		r.pool = conns.NewPool(conns.Config{
			Judge:   testpki.Must(conns.NewJudge(siptrust.Policy{Roots: r.root.Pool()}, r.configOf("us.test"), siptrust.AllowAny())),
			Timeout: time.Minute,
			Dial: func(context.Context, netip.AddrPort, netip.AddrPort) (net.Conn, error) {
				return r.pipeTo(tls.Server, "b.test"), nil
			},
			Opened: func(c *conns.Conn) error {
				r.opened = c
				return nil
			},
			Closed: func(*conns.Conn) {},
		})
		defer r.pool.Close()
		test(r)
	})
}

func (r *rig) configOf(domain string) *tls.Config {
	config := r.root.Leaf("DNS:" + domain).Config()
	config.InsecureSkipVerify = true
	config.SessionTicketsDisabled = true // a pipe holds nothing that is not read
	return config
}

// pipeTo returns a socket whose peer proves a domain, as a TLS client or server.
func (r *rig) pipeTo(role func(net.Conn, *tls.Config) *tls.Conn, domain string) net.Conn {
	near, far := net.Pipe()
	peer := role(far, r.configOf(domain))
	go func() { _, _ = io.Copy(io.Discard, peer) }()
	r.peer = peer
	return pipe{near}
}

func (r *rig) dialled() *conns.Conn {
	target := siptrust.Target{Addr: netip.MustParseAddrPort(shared), Transport: siptrust.TLS}
	// With a path of its own, the request shares no connection.
	req := conns.Request{Targets: []siptrust.Target{target}, Domains: []string{"b.test"}, Path: conns.NewID()}
	return testpki.Must(r.pool.Connect(r.Context(), req)).Conn
}

// A oneClient is a listener that has a single connection, until it is closed.
type oneClient struct {
	net.Listener
	sockets chan net.Conn
}

func (l oneClient) Accept() (net.Conn, error) {
	if conn, ok := <-l.sockets; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (r *rig) accepted(domain string) *conns.Conn {
	inner := oneClient{sockets: make(chan net.Conn, 1)}
	inner.sockets <- r.pipeTo(tls.Client, domain)
	defer synctest.Wait()
	defer close(inner.sockets)
	return testpki.Must(r.pool.Listen(inner).Accept())
}

// external also returns the stack's end of TLS.
func (r *rig) external() (*conns.Conn, *tls.Conn) {
	secure := tls.Server(r.pipeTo(tls.Client, "b.test"), &tls.Config{GetConfigForClient: r.pool.ServerConfig})
	require.NoError(r, secure.Handshake())
	return r.opened, secure
}

// link puts a connection in the table of sources.
func (r *rig) link(c *conns.Conn) *link {
	l := &link{bridge: r.bridge, conn: c, destination: secretAddress()}
	if !c.IsExternal() {
		l.Conn = c.Stream()
	}
	require.NoError(r, r.bridge.sources.add(l))
	return l
}
