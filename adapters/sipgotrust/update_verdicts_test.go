package sipgotrust_test

import (
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"net"
	"sync"
	"sync/atomic"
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

func revoking(certs ...*testpki.Cert) siptrust.Policy {
	policy, set := trusting, testpki.Must(siptrust.ParseCRLs(ca.CRL(certs...)))
	policy.CRLs = func() *siptrust.CRLSet { return set }
	return policy
}

func TestUpdateClosesTheClientsThatFail(t *testing.T) {
	eachListener(t, func(t *testing.T, server *node, transport string) {
		cert := certFor("a.test")
		busy, idle := dialScripted(t, server.port(), transport, cert), dialScripted(t, server.port(), transport, cert)
		others := of(newNode(t, certFor("c.test")).knowing(transport, server), newNode(t, nil).knowing(transport, server))
		busy.message("a.test")
		take(t, server.arrivals)
		for _, other := range others {
			require.NoError(t, other.ping(t, transport))
		}

		require.NoError(t, server.Update(revoking(cert), nil))
		for _, w := range of(busy, idle) {
			w.requireClosed(t)
			require.ErrorIs(t, take(t, server.refusals).err, siptrust.ErrRevoked)
		}
		for _, other := range others {
			require.NoError(t, other.ping(t, transport))
		}
		assert.Equal(t, 4, server.count())
		require.Error(t, newNode(t, cert).knowing(transport, server).ping(t, transport))
		require.ErrorIs(t, take(t, server.refusals).err, siptrust.ErrRevoked)
	})
}

func TestUpdateJudgesEachKindOfClient(t *testing.T) {
	t.Parallel()
	maker, cert := testpki.NewRoot("Maker"), certFor("a.test")
	lenient, both, anonymous := revoking(), revoking(), revoking()
	lenient.AllowUnverifiedClients, both.AllowUnverifiedClients, both.CRLs, both.Roots = true, true, nil, maker.Pool()
	strict := siptrust.Policy{Roots: ca.Pool()}
	for _, tt := range []struct {
		name   string
		cert   *testpki.Cert
		policy siptrust.Policy
		want   error
	}{
		{"anonymous no longer", nil, strict, siptrust.ErrNoCertificate},
		{"unverified no longer", maker.Leaf("DNS:phone.test"), anonymous, siptrust.ErrUntrustedChain},
		{"unverified still", maker.Leaf("DNS:phone.test"), lenient, nil},
		{"verified now, and not allowed", maker.Leaf("DNS:phone.test"), both, siptrust.ErrPeerNotAllowed},
		{"verified no longer", cert, both, siptrust.ErrUntrustedChain},
	} {
		t.Run(tt.name, func(t *testing.T) {
			server := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) {
				c.Policy, c.Allow = lenient, func(peer siptrust.Peer) error { return map[bool]error{false: io.EOF}[peer.Is("a.test")] }
			}).serve("TLS")
			w := dialScripted(t, server.port(), "TLS", tt.cert)
			w.message("a.test")
			assert.Equal(t, tt.cert == cert, take(t, server.arrivals).err == nil)
			require.NoError(t, server.Update(tt.policy, nil))
			if tt.want == nil {
				assert.Empty(t, server.refusals)
				return
			}
			got := take(t, server.refusals)
			require.ErrorIs(t, got.err, tt.want)
			assert.Equal(t, w.conn.LocalAddr().String(), got.remote.String())
			w.requireClosed(t)
		})
	}
}

// Allow is asked in the handshake, and again as the connection enters the table.
func TestUpdateThatMissesANewConnection(t *testing.T) {
	t.Parallel()
	for _, at := range of[int64](1, 2) {
		var server *node
		cert, asked := certFor("a.test"), new(atomic.Int64)
		server = newNode(t, certFor("b.test"), func(c *sipgotrust.Config) {
			c.Allow = func(siptrust.Peer) error {
				if asked.Add(1) == at {
					return server.Update(revoking(cert), nil)
				}
				return nil
			}
		})
		dialScripted(t, server.serve("TLS").port(), "TLS", cert).requireClosed(t)
		require.ErrorIs(t, take(t, server.refusals).err, siptrust.ErrRevoked)
	}
}

func TestVerdictIsKeptAndEachCallerGetsACopy(t *testing.T) {
	t.Parallel()
	var judged atomic.Int64
	server := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) {
		c.Policy.Now, c.TLS.Time = time.Now, func() time.Time { return time.Now().AddDate(1, 0, 0) } // the policy's clock counts
		c.Allow = func(siptrust.Peer) error { judged.Add(1); return nil }
	}).serve("TLS")
	w := dialScripted(t, server.port(), "TLS", certFor("a.test"))
	for range 5 {
		w.message("a.test")
		peer := take(t, server.arrivals).peer
		assert.True(t, peer.Is("a.test"))
		clear(peer.Identities)
	}
	assert.EqualValues(t, 2, judged.Load())
}

func TestUpdateOnTheDiallingSide(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		cert, newCA := certFor("b.test"), testpki.NewRoot("New CA")
		server := newNode(t, cert).serve(transport)
		client := newNode(t, certFor("a.test")).knowing(transport, server)
		require.NoError(t, client.ping(t, transport))
		take(t, server.arrivals)
		require.NoError(t, client.Update(revoking(cert), nil))
		require.ErrorIs(t, take(t, client.refusals).err, siptrust.ErrRevoked)
		require.ErrorIs(t, client.ping(t, transport), siptrust.ErrRevoked)

		renewed := siptrust.Policy{Roots: newCA.Pool()}
		require.NoError(t, server.Update(renewed, newCA.Leaf("URI:sip:b.test").Config()))
		require.NoError(t, client.Update(renewed, newCA.Leaf("URI:sip:new.test").Config()))
		require.ErrorIs(t, client.Update(siptrust.Policy{}, &tls.Config{RootCAs: ca.Pool()}), siptrust.ErrConfig)
		require.NoError(t, client.ping(t, transport))
		assert.True(t, take(t, server.arrivals).peer.Is("new.test"))
	})
}

func TestCertificateThatExpiresOnAnOpenConnection(t *testing.T) {
	t.Parallel()
	var ahead atomic.Int64
	later := func(c *sipgotrust.Config) {
		c.TLS.Time = func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }
	}
	server := newNode(t, certFor("b.test"), later).serve("TLS")
	client := newNode(t, certFor("a.test"), later).knowing("TLS", server)
	w := dialScripted(t, server.port(), "TLS", certFor("a.test"))
	w.message("a.test")
	require.NoError(t, cmp.Or(take(t, server.arrivals).err, client.ping(t, "TLS"), take(t, server.arrivals).err))
	dialScripted(t, server.port(), "TLS", certFor("a.test")).message("a.test")
	idle := take(t, server.arrivals).flow

	ahead.Store(int64(48 * time.Hour))
	require.ErrorContains(t, client.ping(t, "TLS"), "expired")
	back := request(sip.OPTIONS, "sips:a.test", "")
	idle.Bind(back)
	require.ErrorIs(t, errorOf(server.do(t, back)), net.ErrClosed)
	w.message("a.test")
	require.ErrorContains(t, take(t, server.arrivals).err, "expired")
	w.requireClosed(t)
}

func TestRefusalsNameTheAddressAndTheCause(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) { c.Allow = nil }).serve(transport)
		client := newNode(t, certFor("a.test")).knowing(transport, server)
		require.ErrorContains(t, client.ping(t, transport), "bad certificate")
		got := take(t, client.refusals)
		assert.Equal(t, server.Addr().String(), got.remote.String())
		require.ErrorContains(t, got.err, map[string]string{"TLS": "refused our certificate", "WSS": "upgrading"}[transport])
		verdict.Require(t, take(t, server.refusals).err, siptrust.ErrPeerNotAllowed, "Config.Allow is nil")
	})
}

func TestSilentClientIsDroppedAndAnIdleOneKept(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test"), hasty)
		// As for the PROXY protocol, RemoteAddr waits for the client's first byte.
		server.serveOn(transport, server.Agent.Listener(wrapping{server.line, func(c net.Conn) net.Conn {
			waiting := &awaited{Conn: c, first: make(chan struct{})}
			return disguised{waiting, func() net.Addr { <-waiting.first; return c.RemoteAddr() }}
		}}))
		silent := testpki.Must(net.Dial("tcp", server.Addr().String()))
		defer silent.Close()
		idle := dialScripted(t, server.port(), transport, nil)
		got := take(t, server.refusals)
		require.ErrorIs(t, got.err, context.DeadlineExceeded)
		assert.Equal(t, silent.LocalAddr().String(), got.remote.String())
		requireClosed(t, silent)

		time.Sleep(brief)
		idle.message("a.test")
		assert.Equal(t, 200, take(t, idle.responses).StatusCode)
	})
}

type awaited struct {
	net.Conn
	first chan struct{}
	once  sync.Once
}

func (a *awaited) Read(p []byte) (int, error) {
	defer a.once.Do(func() { close(a.first) })
	return a.Conn.Read(p)
}

func TestServerConfigAsksTheBaseForAConfig(t *testing.T) {
	t.Parallel()
	server := newNode(t, nil, func(c *sipgotrust.Config) {
		c.TLS = &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			return certFor("b.test").Config(), map[bool]error{true: io.EOF}[hello.ServerName != "b.test"]
		}}
	})
	server.serveOn("TLS", listeners["by ServerConfig"](server))
	client := newNode(t, certFor("a.test")).knowing("TLS", server)
	require.NoError(t, client.ping(t, "TLS"))
	assert.True(t, take(t, server.arrivals).peer.Is("a.test"))
	require.ErrorContains(t, errorOf(client.do(t, request(sip.OPTIONS, "sips:c.test", ""))), "internal error")
}
