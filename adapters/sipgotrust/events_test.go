package sipgotrust_test

import (
	"bytes"
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// An ending is a call of OnClosed.
type ending struct {
	sipgotrust.Connection
	cause error
}

type endings chan ending

func (e endings) record(config *sipgotrust.Config) {
	config.OnClosed = func(c sipgotrust.Connection, cause error) { e <- ending{c, cause} }
}

// A targetFailure is a call of OnTargetFailed.
type targetFailure struct {
	target siptrust.Target
	err    error
}

type targetFailures chan targetFailure

func (f targetFailures) record(config *sipgotrust.Config) {
	config.OnTargetFailed = func(target siptrust.Target, err error) { f <- targetFailure{target, err} }
}

// targetOfB is a server of b.test on a port of 127.0.0.1.
func targetOfB(transport string, port uint16) siptrust.Target {
	transports := map[string]siptrust.Transport{"TLS": siptrust.TLS, "WSS": siptrust.WSS, "TCP": siptrust.TCP, "WS": siptrust.WS, "UDP": siptrust.UDP}
	return siptrust.Target{Addr: netip.MustParseAddrPort(loopbackAt(port)), Transport: transports[transport], Domain: "b.test"}
}

func onlyConnection(t *testing.T, n *node) sipgotrust.Connection {
	t.Helper()
	all := slices.Collect(n.Connections())
	require.Len(t, all, 1)
	return all[0]
}

func TestConnectionsDescribesBothEnds(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for name, cert := range map[string]*testpki.Cert{"a trunk": certFor("a.test"), "a phone": nil} {
			t.Run(name, func(t *testing.T) {
				server := newNode(t, certFor("b.test")).serve(transport)
				client := newNode(t, cert).knowing(transport, server)
				require.NoError(t, client.ping(t, transport))

				accepted, atServer := onlyConnection(t, server), take(t, server.arrivals)
				assert.Equal(t, atServer.flow, accepted.Flow)
				assert.Equal(t, atServer.Source(), accepted.Remote.String())
				assert.Zero(t, accepted.Target)
				if cert == nil {
					assert.Zero(t, accepted.Peer)
				} else {
					assert.True(t, accepted.Peer.Is("a.test"))
				}

				dialled := onlyConnection(t, client)
				assert.Equal(t, server.Addr().String(), dialled.Remote.String())
				assert.Equal(t, targetOfB(transport, server.port()), dialled.Target)
				assert.True(t, dialled.Peer.Is("b.test"))

				require.NoError(t, server.within(t, patience, downFlow(accepted.Flow, sip.OPTIONS)))
				assert.Equal(t, dialled.Flow, take(t, client.arrivals).flow)
				require.NoError(t, client.within(t, patience, downFlow(dialled.Flow, sip.OPTIONS)))
			})
		}
	})
}

func TestConnectionHasItsFlowBeforeItsFirstRequest(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test")).serve(transport)
		phone := dialScripted(t, server.port(), transport, nil)
		eventually(t, func() bool { return len(slices.Collect(server.Connections())) == 1 })
		early := onlyConnection(t, server)
		phone.ask(t, rawRequest{method: sip.REGISTER})
		assert.Equal(t, take(t, server.arrivals).flow, early.Flow)
	})
}

func TestConnectionsListsOnlyOpenSecureOnes(t *testing.T) {
	t.Parallel()
	server, plain := newNode(t, certFor("b.test")).serve("TLS"), newLine(t)
	server.listenOn("TCP", plain, nil)
	dialScripted(t, plain.port(), "TCP", nil).ask(t, rawRequest{method: sip.OPTIONS})
	openWith(t, server, startOfHello)
	stays, leaves := dialScripted(t, server.port(), "TLS", nil), dialScripted(t, server.port(), "TLS", nil)
	for _, phone := range of(stays, leaves) {
		phone.ask(t, rawRequest{method: sip.OPTIONS})
	}
	assert.Len(t, slices.Collect(server.Connections()), 2)

	require.NoError(t, leaves.conn.Close())
	eventually(t, func() bool { return len(slices.Collect(server.Connections())) == 1 })
	assert.Equal(t, stays.conn.LocalAddr().String(), onlyConnection(t, server).Remote.String())

	require.NoError(t, server.Close())
	for _, agent := range of(server.Agent, new(sipgotrust.Agent), nil) {
		assert.Empty(t, slices.Collect(agent.Connections()))
	}
}

func TestLoopOverConnectionsMayUseTheAgent(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test")).serve("TLS")
	for range 2 {
		require.NoError(t, newNode(t, certFor("a.test")).knowing("TLS", server).ping(t, "TLS"))
	}
	for c := range server.Connections() {
		c.Peer.Identities[0].Domain = "changed.test"
		require.NoError(t, newNode(t, certFor("a.test")).knowing("TLS", server).ping(t, "TLS"))
		require.NoError(t, server.within(t, patience, downFlow(c.Flow, sip.OPTIONS)))
		break
	}
	var provesA []bool
	for c := range server.Connections() {
		provesA = append(provesA, c.Peer.Is("a.test"))
	}
	assert.Equal(t, of(true, true, true), provesA, "the loop had a copy")
}

func TestOnClosedIsCalledOnceAtEachEnd(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		atServer, atClient := make(endings, 10), make(endings, 10)
		server := newNode(t, certFor("b.test"), atServer.record).serve(transport)
		path := newCable(t, server.port())
		client := newNode(t, certFor("a.test"), atClient.record).knowing(transport, path)
		require.NoError(t, client.ping(t, transport))
		accepted, dialled := onlyConnection(t, server), onlyConnection(t, client)
		path.cut()

		for _, end := range []struct {
			*node
			was  sipgotrust.Connection
			ends endings
		}{{server, accepted, atServer}, {client, dialled, atClient}} {
			got := take(t, end.ends)
			require.Error(t, got.cause)
			assert.Equal(t, end.was, got.Connection)
			assert.Empty(t, slices.Collect(end.Connections()))
			require.ErrorIs(t, end.within(t, patience, downFlow(got.Flow, sip.OPTIONS)), net.ErrClosed)
			require.NoError(t, end.Close())
			assert.Empty(t, end.ends)
		}
	})
}

func TestPhoneRegistersAgainFromOnClosed(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		registrar, self, registered := newNode(t, certFor("b.test")).serve(transport), make(chan *node, 1), make(chan error, 1)
		phone := newNode(t, nil, func(c *sipgotrust.Config) {
			c.OnClosed = func(sipgotrust.Connection, error) { registered <- (<-self).ping(t, transport) }
		}).knowing(transport, registrar)
		self <- phone
		require.NoError(t, phone.ping(t, transport))
		registrar.cut()
		require.NoError(t, take(t, registered))
		assert.Equal(t, 2, registrar.count())
	})
}

func TestOnClosedMayClose(t *testing.T) {
	t.Parallel()
	server, self, closed := newNode(t, certFor("b.test")).serve("TLS"), make(chan *node, 1), make(chan error, 1)
	phone := newNode(t, nil, func(c *sipgotrust.Config) {
		c.OnClosed = func(sipgotrust.Connection, error) { closed <- (<-self).Close() }
	}).knowing("TLS", server)
	self <- phone
	require.NoError(t, phone.ping(t, "TLS"))
	server.cut()
	require.NoError(t, take(t, closed))
}

func TestOnClosedSaysWhyUpdateClosedAConnection(t *testing.T) {
	t.Parallel()
	ends, server := make(endings, 10), newNode(t, certFor("b.test")).serve("TLS")
	client := newNode(t, nil, ends.record).knowing("TLS", server)
	require.NoError(t, client.ping(t, "TLS"))
	require.NoError(t, client.Update(siptrust.Policy{Roots: testpki.NewRoot("another CA").Pool()}, nil))
	got := take(t, ends)
	require.ErrorIs(t, got.cause, take(t, client.refusals).err)
	assert.True(t, got.Peer.Is("b.test"), "it says who the peer was")
}

func TestOnClosedIsNotCalled(t *testing.T) {
	t.Parallel()
	for name, run := range map[string]func(*testing.T, endings) *node{
		"for Close": func(t *testing.T, ends endings) *node {
			n := newNode(t, certFor("b.test"), ends.record).serve("TLS")
			dialScripted(t, n.port(), "TLS", nil).ask(t, rawRequest{method: sip.OPTIONS})
			require.NoError(t, n.knowing("TLS", newNode(t, certFor("b.test")).serve("TLS")).ping(t, "TLS"))
			return n
		},
		"for a server that we refuse": func(t *testing.T, ends endings) *node {
			n := newNode(t, nil, ends.record).knowing("TLS", newNode(t, certFor("c.test")).serve("TLS"))
			require.ErrorIs(t, n.ping(t, "TLS"), siptrust.ErrDomainMismatch)
			return n
		},
		"for a client that we refuse": func(t *testing.T, ends endings) *node {
			n := newNode(t, certFor("b.test"), ends.record, func(c *sipgotrust.Config) { c.Allow = nil }).serve("TLS")
			require.Error(t, newNode(t, certFor("a.test")).knowing("TLS", n).ping(t, "TLS"))
			return n
		},
		"for a health check": func(t *testing.T, ends endings) *node {
			n := newNode(t, certFor("b.test"), ends.record).serve("TLS")
			require.NoError(t, openWith(t, n, "").Close())
			return n
		},
		"for clear TCP": func(t *testing.T, ends endings) *node {
			n := newNode(t, nil, ends.record)
			phone := dialScripted(t, n.listen(t, "TCP"), "TCP", nil)
			phone.ask(t, rawRequest{method: sip.OPTIONS})
			require.NoError(t, phone.conn.Close())
			return n
		},
		"for the loser of a race": func(t *testing.T, ends endings) *node {
			dns := newZone()
			lines := multihome(t, dns, "TLS", "::1", "127.0.0.1")
			var servers []*scriptedServer
			for _, l := range lines {
				server := newScriptedServerOn(t, l, "TLS", certFor("b.test").Config())
				server.shut()
				servers = append(servers, server)
			}
			n := newNode(t, nil, ends.record, dns.use)
			outcome := n.later(t, options("TLS"))
			// Both handshakes go on at once, so that the loser's may finish too.
			take(t, servers[0].waiting)
			take(t, servers[1].waiting)
			servers[0].open()
			servers[1].open()
			firstReceived(t, servers[0].requests, servers[1].requests).reply(200)
			require.Equal(t, "200", take(t, outcome))
			onlyConnection(t, n)
			return n
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ends := make(endings, 10)
			n := run(t, ends)
			time.Sleep(lull)
			require.NoError(t, n.Close())
			time.Sleep(lull / 3)
			assert.Empty(t, ends)
		})
	}
}

// Under ServerConfig, nobody tells the Agent that a connection has closed. It finds out when it looks.
func TestEventsOfAStackThatListensByItself(t *testing.T) {
	t.Parallel()
	ends := make(endings, 10)
	server := newNode(t, certFor("b.test"), ends.record)
	server.serveOn("TLS", tls.NewListener(server.line, server.ServerConfig()))
	phone := dialScripted(t, server.port(), "TLS", nil)
	phone.ask(t, rawRequest{method: sip.REGISTER})
	flow := take(t, server.arrivals).flow
	assert.Equal(t, flow, onlyConnection(t, server).Flow)

	require.NoError(t, phone.conn.Close())
	eventually(t, func() bool { return len(slices.Collect(server.Connections())) == 0 })
	assert.Equal(t, flow, take(t, ends).Flow)
}

func TestOnTargetFailed(t *testing.T) {
	t.Parallel()
	answeringWith := func(status int) func(*testing.T, string) uint16 {
		return func(t *testing.T, transport string) uint16 {
			return newNode(t, certFor("b.test")).handle(answering(status)).listen(t, transport)
		}
	}
	silent := func(t *testing.T, transport string) uint16 {
		return ignoringMessages(t, newNode(t, certFor("b.test"))).listen(t, transport)
	}
	for _, tt := range []struct {
		name, transport string
		first           func(t *testing.T, transport string) uint16
		is              error
		says            string
	}{
		{name: "it hangs up", transport: "TLS", first: func(t *testing.T, _ string) uint16 { return newSlammer(t).port() }, says: "handshake"},
		{name: "no handshake", transport: "WSS", first: func(t *testing.T, _ string) uint16 { return newSink(t).port() }, says: "handshake"},
		{name: "a stranger", transport: "TLS", is: siptrust.ErrDomainMismatch,
			first: func(t *testing.T, transport string) uint16 { return newNode(t, certFor("c.test")).listen(t, transport) }},
		{name: "a 503", transport: "TLS", first: answeringWith(503), says: "503"},
		{name: "a 503 in the clear", transport: "TCP", first: answeringWith(503), says: "503"},
		{name: "silence", transport: "TLS", first: silent, is: sip.ErrTransactionTimeout},
		{name: "silence in the clear", transport: "TCP", first: silent, is: sip.ErrTransactionTimeout},
		{name: "silence and no pong", transport: "TLS", is: sip.ErrTransactionTimeout,
			first: func(t *testing.T, transport string) uint16 { return scriptedB(t, transport).port() }},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			failures, first := make(targetFailures, 10), tt.first(t, tt.transport)
			dns := newZone().ranked("b.test", tt.transport, first, answeringWith(486)(t, tt.transport))
			client := newNode(t, nil, steady, dns.use, failures.record)
			for range 2 {
				require.Equal(t, "486", take(t, client.later(t, request(sip.MESSAGE, "sip:b.test", tt.transport))))
			}

			got := take(t, failures)
			assert.Equal(t, targetOfB(tt.transport, first), got.target)
			if tt.is != nil {
				require.ErrorIs(t, got.err, tt.is)
			} else {
				require.ErrorContains(t, got.err, tt.says)
			}
			time.Sleep(lull)
			assert.Empty(t, failures, "one failure is told once, and a 486 is none")
		})
	}
}

func TestCallerWhoLeavesFailsNoTarget(t *testing.T) {
	t.Parallel()
	failures, server := make(targetFailures, 10), scriptedB(t, "TLS")
	server.shut()
	client := newNode(t, nil, endless, failures.record).knowing("TLS", server)
	require.Error(t, client.within(t, lull, options("TLS")))
	require.NoError(t, client.Close())
	assert.Empty(t, failures)
}

// A sharedLog is a buffer that many goroutines may write.
type sharedLog struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *sharedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *sharedLog) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return bytes.Contains(l.text.Bytes(), []byte(text))
}

// It does not run in parallel, since it replaces the default logger.
func TestFailedTargetIsLoggedByDefault(t *testing.T) {
	var log sharedLog
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))

	first, backup := newNode(t, certFor("b.test")).serve("TLS").handle(answering(503)), newNode(t, certFor("b.test")).serve("TLS")
	require.NoError(t, newNode(t, nil).knowing("TLS", first, backup).ping(t, "TLS"))
	eventually(t, func() bool { return log.has(first.Addr().String()) })
}
