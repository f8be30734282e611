package sipgotrust_test

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestFailover(t *testing.T) {
	type target = interface{ port() uint16 }
	eachTransport(t, func(t *testing.T, transport string) {
		for name, bad := range map[string]func(*testing.T) *line{
			"a stranger": func(t *testing.T) *line { return newNode(t, certFor("c.test")).serve(transport).line },
			"a 503": func(t *testing.T) *line {
				return newNode(t, certFor("b.test")).serve(transport).handle(answering(503)).line
			},
			"it refuses our certificate": func(t *testing.T) *line {
				return newNode(t, certFor("b.test"), func(c *sipgotrust.Config) { c.Allow = nil }).serve(transport).line
			},
			"no handshake":           func(t *testing.T) *line { return newLine(t) },
			"no upgrade, or silence": func(t *testing.T) *line { return scriptedB(t, "TLS").line },
			"silence":                func(t *testing.T) *line { return scriptedB(t, transport).line },
			"a cut": func(t *testing.T) *line {
				n := newNode(t, certFor("b.test")).serve(transport)
				return n.handle(func(*sip.Request, sip.ServerTransaction) { n.cut() }).line
			},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				first, backup, dead := bad(t), newNode(t, certFor("b.test")).serve(transport), newLine(t)
				require.NoError(t, dead.Close())
				client := newNode(t, certFor("a.test"), hasty).knowing(transport, of[target](dead, first, backup)...)
				req := request(sip.REGISTER, "sips:b.test", transport)
				assert.Equal(t, 200, testpki.Must(client.do(t, req)))
				take(t, backup.arrivals)

				dials, again := first.count(), request(sip.REGISTER, "sips:b.test", transport)
				assert.Equal(t, 200, testpki.Must(client.do(t, again)))
				assert.Equal(t, branchOf(again), branchOf(take(t, backup.arrivals).Request), "what has failed goes last")
				assert.Equal(t, dials, first.count())
			})
		}
	})
}

func TestEachAttemptHasANewBranchAndTheLastAnswerStands(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		first, second := scriptedB(t, transport), scriptedB(t, transport)
		client := newNode(t, nil).knowing(transport, first, second)
		for range 2 { // though both have failed
			req := request(sip.OPTIONS, "sips:b.test", transport)
			outcome := client.later(t, req)
			one := take(t, first.requests)
			one.reply(503)
			two := take(t, second.requests)
			two.reply(503)
			assert.Equal(t, "503", take(t, outcome))
			assert.NotEqual(t, branchOf(one.Request), branchOf(two.Request))
			assert.Equal(t, branchOf(one.Request), branchOf(req), "the caller's request is left alone")
		}
		for range 2 { // an answer clears a target, and no other status leads on
			outcome := client.later(t, request(sip.OPTIONS, "sips:b.test", transport))
			take(t, first.requests).reply(500)
			assert.Equal(t, "500", take(t, outcome))
		}
	})
}

func TestLastTargetGetsTheFullTime(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		slow, dead := scriptedB(t, transport), newLine(t)
		require.NoError(t, dead.Close())
		outcome := newNode(t, nil, hasty).knowing(transport, slow, dead).later(t, request(sip.OPTIONS, "sips:b.test", transport))
		req := take(t, slow.requests)
		time.Sleep(2 * brief)
		req.reply(200)
		assert.Equal(t, "200", take(t, outcome))
	})
}

func TestProvisionalResponseEndsTheSilence(t *testing.T) {
	t.Parallel()
	first, second := scriptedB(t, "TLS"), scriptedB(t, "TLS")
	outcome := newNode(t, nil, hasty).knowing("TLS", first, second).later(t, request(sip.INVITE, "sips:b.test", ""))
	req := take(t, first.requests)
	req.reply(100)
	time.Sleep(2 * brief)
	req.reply(486)
	assert.Equal(t, "486", take(t, outcome))
	assert.True(t, take(t, first.requests).IsAck())
	assert.Zero(t, second.count())
}

func TestIdleConnectionThatTheServerDropsIsDialledAgain(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := scriptedB(t, transport)
		client := newNode(t, nil).knowing(transport, server)
		for _, drop := range of(false, true) {
			outcome := client.later(t, request(sip.OPTIONS, "sips:b.test", transport))
			if drop {
				require.NoError(t, take(t, server.requests).peer.conn.Close())
			}
			take(t, server.requests).reply(200)
			assert.Equal(t, "200", take(t, outcome))
		}
	})
}

func TestAnswerJustBeforeACutCounts(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	client := newNode(t, nil).knowing("TLS", server)
	for range 20 {
		outcome := client.later(t, request(sip.MESSAGE, "sips:b.test", ""))
		req := take(t, server.requests)
		req.reply(200)
		require.NoError(t, req.peer.conn.Close())
		require.Equal(t, "200", take(t, outcome))
	}
}

func TestRefreshIsLocatedAfresh(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		client, req := newNode(t, nil), request(sip.REGISTER, "sips:b.test", transport)
		for range 2 {
			server := newNode(t, certFor("b.test")).serve(transport)
			testpki.Must(client.knowing(transport, server).client.Do(t.Context(), req, sipgo.ClientRequestRegisterBuild))
			take(t, server.arrivals)
		}
	})
}

func TestNeverFromTLSToTheClear(t *testing.T) {
	t.Parallel()
	plain, stranger := newNode(t, nil), newNode(t, certFor("c.test")).serve("TLS")
	plain.serveOn("TCP", plain.line)
	for port, want := range map[uint16]error{stranger.port(): siptrust.ErrDomainMismatch, 0: siptrust.ErrLookupFailed} {
		for _, listed := range of(nil, of(siptrust.TLS, siptrust.TCP)) {
			client := newNode(t, nil, func(c *sipgotrust.Config) { c.Locator.Transports = listed })
			client.zone.point("TLS", port)
			client.zone.point("TCP", plain.port())
			for range 2 { // the second time, the TLS target has failed lately
				require.ErrorIs(t, errorOf(client.do(t, request(sip.OPTIONS, "sip:b.test", ""))), want)
			}
		}
	}
	assert.Zero(t, plain.count())
}

func TestFailoverInTheClear(t *testing.T) {
	t.Parallel()
	server, dead, client := newNode(t, nil), newLine(t), newNode(t, nil, hasty)
	require.NoError(t, dead.Close())
	silent := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer silent.Close()
	client.zone.point("TCP", dead.port())
	client.zone.point("UDP", netip.MustParseAddrPort(silent.LocalAddr().String()).Port(), server.serveUDP(t))
	assert.Equal(t, 200, testpki.Must(client.do(t, request(sip.OPTIONS, "sip:b.test", ""))))
}

func TestFailoverAfterAClearUpgradeFails(t *testing.T) {
	t.Parallel()
	web, server := httptest.NewServer(http.NotFoundHandler()), newNode(t, nil)
	defer web.Close()
	go func() { _ = server.server.ServeWS(server.line) }()
	client := newNode(t, nil)
	client.zone.point("WS", netip.MustParseAddrPort(web.Listener.Addr().String()).Port(), server.port())
	assert.Equal(t, 200, testpki.Must(client.do(t, request(sip.OPTIONS, "sip:b.test", "WS"))))
}

func TestAnAnswerClearsATargetThatHadFailed(t *testing.T) {
	t.Parallel()
	first, second := scriptedB(t, "TLS"), scriptedB(t, "TLS")
	client := newNode(t, nil).knowing("TLS", first, second)
	for round, status := range of(503, 200, 200) {
		outcome := client.later(t, request(sip.OPTIONS, "sips:b.test", ""))
		if round < 2 {
			take(t, first.requests).reply(503)
		}
		take(t, second.requests).reply(status)
		assert.Equal(t, fmt.Sprint(status), take(t, outcome))
	}
}

func TestEachSilentTargetGetsOneTimeout(t *testing.T) {
	t.Parallel()
	client := newNode(t, nil, hasty).knowing("TLS", scriptedB(t, "TLS"), scriptedB(t, "TLS"), newNode(t, certFor("b.test")).serve("TLS"))
	require.NoError(t, client.ping(t, "TLS"))
}

func TestFinalResponseEndsATransaction(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	tx := testpki.Must(newNode(t, nil).knowing("TLS", server).client.TransactionRequest(t.Context(), request(sip.OPTIONS, "sips:b.test", "")))
	req := take(t, server.requests)
	for _, status := range of(100, 200) {
		req.reply(status)
		assert.Equal(t, status, take(t, tx.Responses()).StatusCode)
	}
	take(t, tx.Done())
}

func TestCallThatRingsOutlastsACut(t *testing.T) {
	t.Parallel()
	first, second := scriptedB(t, "TLS"), scriptedB(t, "TLS")
	tx := testpki.Must(newNode(t, nil, hasty).knowing("TLS", first, second).client.TransactionRequest(t.Context(), request(sip.INVITE, "sips:b.test", "")))
	take(t, first.requests).reply(180)
	take(t, tx.Responses())
	first.cut()
	time.Sleep(2 * brief)
	require.NoError(t, tx.Err(), "the server may answer on a new connection")
	assert.Zero(t, second.count())
}

func TestFailedLookupHidesNoTargetWhereAllAreClear(t *testing.T) {
	t.Parallel()
	server := newNode(t, nil)
	client := newNode(t, nil, func(c *sipgotrust.Config) { c.Locator.Transports = of(siptrust.TCP, siptrust.UDP) })
	client.zone.point("TCP", 0)
	client.zone.point("UDP", server.serveUDP(t))
	assert.Equal(t, 200, testpki.Must(client.do(t, request(sip.OPTIONS, "sip:b.test", ""))))
}
