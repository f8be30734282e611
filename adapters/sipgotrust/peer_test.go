package sipgotrust_test

import (
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// disguised has another remote address, as behind the PROXY protocol.
type disguised struct {
	net.Conn
	remote func() net.Addr
}

func (d disguised) RemoteAddr() net.Addr { return d.remote() }

type unwrappable struct{ disguised }

func (u *unwrappable) NetConn() net.Conn { return u.Conn }

// opaque cannot be seen through.
type (
	hidden = net.Conn
	opaque struct{ hidden }
)

func atOneAddress(conn net.Conn) net.Conn {
	return disguised{conn, func() net.Addr { return net.TCPAddrFromAddrPort(netip.MustParseAddrPort("192.0.2.1:5061")) }}
}

func elsewhere(conn net.Conn) disguised {
	return disguised{conn, func() net.Addr {
		return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1), Port: int(netip.MustParseAddrPort(conn.RemoteAddr().String()).Port())}
	}}
}

// listeners are the ways to serve a node.
var listeners = map[string]func(n *node) net.Listener{
	"plain": func(n *node) net.Listener { return n.Agent.Listener(n.line) },
	"wrapped inside": func(n *node) net.Listener {
		return n.Agent.Listener(wrapping{n.line, func(c net.Conn) net.Conn { return elsewhere(c) }})
	},
	"wrapped outside": func(n *node) net.Listener {
		return wrapping{n.Agent.Listener(n.line), func(c net.Conn) net.Conn { return elsewhere(&unwrappable{elsewhere(c)}) }}
	},
	"wrapped out of sight": func(n *node) net.Listener {
		return wrapping{n.Agent.Listener(n.line), func(c net.Conn) net.Conn { return opaque{c} }}
	},
	"by ServerConfig": func(n *node) net.Listener { return tls.NewListener(n.line, n.ServerConfig()) },
}

func eachListener(t *testing.T, test func(t *testing.T, server *node, transport string)) {
	t.Helper()
	eachTransport(t, func(t *testing.T, transport string) {
		for name, listener := range listeners {
			t.Run(name, func(t *testing.T) {
				server := newNode(t, certFor("b.test"))
				test(t, server.serveOn(transport, listener(server)), transport)
			})
		}
	})
}

func TestPeerAndFlowUnderEachListener(t *testing.T) {
	eachListener(t, func(t *testing.T, server *node, transport string) {
		trunk, phone := newNode(t, certFor("a.test")).knowing(transport, server), newNode(t, nil).knowing(transport, server)
		for range 2 {
			for client, want := range map[*node]error{trunk: nil, phone: siptrust.ErrNoCertificate} {
				require.NoError(t, client.ping(t, transport))
				got := take(t, server.arrivals)
				verdict.Require(t, got.err, want)
				assert.Equal(t, want == nil, got.peer.Is("a.test"))
				assert.Equal(t, transport, got.Via().Transport)

				back := request(sip.OPTIONS, "sips:phone@df7jal23ls0d.invalid", "")
				got.flow.Bind(back)
				assert.Equal(t, 200, testpki.Must(server.do(t, back.Clone())))
				got = take(t, client.arrivals)
				assert.True(t, got.peer.Is("b.test"))
				assert.Equal(t, of(transport, server.Addr().String()), of(got.Transport(), got.Source()))
			}
		}
		assert.Equal(t, 2, server.count())
	})
}

func TestViaCannotBorrowATrustedConnection(t *testing.T) {
	eachListener(t, func(t *testing.T, server *node, transport string) {
		dialScripted(t, server.port(), transport, certFor("a.test")).message("a.test")
		trusted := take(t, server.arrivals)
		require.True(t, trusted.peer.Is("a.test"))
		for range 25 {
			stranger := dialScripted(t, server.port(), transport, nil)
			stranger.message(trusted.Source())
			require.NoError(t, stranger.conn.Close())
			got := take(t, server.arrivals)
			require.ErrorIs(t, got.err, siptrust.ErrNoCertificate)
			require.Zero(t, got.peer)
			require.NotEqual(t, trusted.flow, got.flow)
		}
	})
}

// A request that sipgo dispatches after the quarantine gets the Via's connection.
func TestPeerHoldsTheConnectionAgainstTheRequest(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		transactions := make(chan *sip.ServerTx, 2)
		server := newNode(t, certFor("b.test")).serve(transport).handle(func(_ *sip.Request, tx sip.ServerTransaction) { transactions <- tx.(*sip.ServerTx) })
		dialScripted(t, server.port(), transport, certFor("a.test")).message("a.test")
		trusted := take(t, transactions)
		dialScripted(t, server.port(), transport, nil).message("a.test")
		crossed := sip.NewServerTx("", take(t, transactions).Origin(), trusted.Connection(), slog.Default())
		require.ErrorIs(t, errorOf(server.Peer(crossed)), siptrust.ErrNoCertificate)
		assert.Zero(t, server.Flow(crossed))

		other := newNode(t, nil)
		require.Error(t, errorOf(other.Peer(trusted)), "nor is it another Agent's to say")
		req := request(sip.OPTIONS, "sips:a.test", "")
		server.Flow(trusted).Bind(req)
		require.ErrorIs(t, errorOf(other.do(t, req)), net.ErrClosed)
	})
}

func TestConnectionsFromOneAddressStayApart(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test"))
		server.serveOn(transport, server.Agent.Listener(wrapping{server.line, atOneAddress}))
		conns := of(dialScripted(t, server.port(), transport, nil), dialScripted(t, server.port(), transport, certFor("a.test")),
			dialScripted(t, server.port(), transport, nil))
		for i := range 6 {
			conns[i%3].message("a.test;rport")
			got := take(t, server.arrivals)
			assert.Equal(t, i%3 == 1, got.peer.Is("a.test"))
			assert.Equal(t, "192.0.2.1:5061", netip.MustParseAddrPort(got.Source()).String())
			assert.Regexp(t, "rport=5061;.*received=192.0.2.1", take(t, conns[i%3].responses).String())
		}
	})
}

// Here sipgo has one slot for both, so one may lose its peer, but never takes the other's.
func TestOneAddressWhereItCannotBeChanged(t *testing.T) {
	t.Run("wrapped outside", func(t *testing.T) {
		server := newNode(t, certFor("b.test"))
		server.serveOn("TLS", wrapping{server.Agent.Listener(server.line), atOneAddress})
		var conns []*scriptedConn
		for _, cert := range of(nil, certFor("a.test"), nil) {
			conns = append(conns, dialScripted(t, server.port(), "TLS", cert))
			for i, w := range slices.Backward(conns) {
				time.Sleep(50 * time.Millisecond) // for the others to go back to reading
				w.message("a.test")
				assert.True(t, i == 1 || !take(t, server.arrivals).peer.Is("a.test"))
				if i == 1 {
					take(t, server.arrivals)
				}
			}
		}
	})
	t.Run("by ServerConfig", func(t *testing.T) {
		server := newNode(t, certFor("b.test"))
		server.serveOn("TLS", tls.NewListener(wrapping{server.line, atOneAddress}, server.ServerConfig()))
		first := dialScripted(t, server.port(), "TLS", certFor("a.test"))
		first.message("a.test")
		take(t, server.arrivals)
		dialScripted(t, server.port(), "TLS", nil).requireClosed(t)
		require.ErrorContains(t, take(t, server.refusals).err, "same remote address")
	})
}

func TestPeerOfOtherConnections(t *testing.T) {
	server := newNode(t, nil)
	server.serveOn("TLS", tls.NewListener(server.line, testpki.Must(trusting.ServerConfig(siptrust.AllowAny(), certFor("b.test").Config()))))
	dialScripted(t, server.port(), "TLS", certFor("a.test")).message("a.test")
	got := take(t, server.arrivals)
	verdict.Require(t, got.err, siptrust.ErrNoCertificate, "Agent.Listener")
	assert.Zero(t, got.flow)
}

func TestFlowThatHasClosed(t *testing.T) {
	eachListener(t, func(t *testing.T, server *node, transport string) {
		phone := newNode(t, nil).knowing(transport, server)
		require.NoError(t, phone.ping(t, transport))
		flow := take(t, server.arrivals).flow
		server.cut()
		require.NoError(t, phone.ping(t, transport))

		server.knowing(transport, server) // which a flow must not fall back to
		for flow, want := range map[sipgotrust.Flow]error{flow: net.ErrClosed, {}: siptrust.ErrConfig} {
			req := request(sip.OPTIONS, "sips:b.test", transport)
			flow.Bind(req)
			require.ErrorIs(t, errorOf(server.do(t, req)), want)
		}
	})
}

func TestFlowsInTheClear(t *testing.T) {
	t.Parallel()
	server, phone := newNode(t, nil), newNode(t, nil)
	server.serveOn("TCP", server.line)
	phone.zone.point("TCP", server.port())
	phone.zone.point("UDP", server.serveUDP(t))
	var flow sipgotrust.Flow
	back := func(uri string) error {
		req := request(sip.OPTIONS, uri, "")
		flow.Bind(req)
		return errorOf(server.do(t, req))
	}
	for _, transport := range of("UDP", "TCP") {
		assert.Equal(t, 200, testpki.Must(phone.do(t, request(sip.REGISTER, "sip:b.test", transport))))
		got := take(t, server.arrivals)
		verdict.Require(t, got.err, siptrust.ErrNoCertificate, transport)
		flow = got.flow
		require.NoError(t, back("sip:phone.invalid"))
		assert.Equal(t, transport, take(t, phone.arrivals).Transport())
		require.ErrorContains(t, back("sips:phone.invalid"), "asks for TLS")
	}
	server.cut()
	eventually(t, func() bool { return server.UA().TransportLayer().Pool("tcp").Size() == 0 })
	require.ErrorIs(t, back("sip:phone.invalid"), net.ErrClosed)
}
