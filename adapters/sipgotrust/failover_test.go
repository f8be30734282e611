package sipgotrust_test

import (
	"context"
	"fmt"
	"io"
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
			"no upgrade, or silence": func(t *testing.T) *line { return newPuppet(t, "TLS").line },
			"silence":                func(t *testing.T) *line { return newPuppet(t, transport).line },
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
		first, second := newPuppet(t, transport), newPuppet(t, transport)
		client := newNode(t, nil).knowing(transport, first, second)
		for range 2 { // though both have failed
			req := request(sip.OPTIONS, "sips:b.test", transport)
			outcome := client.later(t, req)
			one := take(t, first.requests)
			one.answer(503)
			two := take(t, second.requests)
			two.answer(503)
			assert.Equal(t, "503", take(t, outcome))
			assert.NotEqual(t, branchOf(one.Request), branchOf(two.Request))
			assert.Equal(t, branchOf(one.Request), branchOf(req), "the caller's request is left alone")
		}
		for range 2 { // an answer clears a target, and no other status leads on
			outcome := client.later(t, request(sip.OPTIONS, "sips:b.test", transport))
			take(t, first.requests).answer(500)
			assert.Equal(t, "500", take(t, outcome))
		}
	})
}

func TestLastTargetGetsTheFullTime(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		slow, dead := newPuppet(t, transport), newLine(t)
		require.NoError(t, dead.Close())
		outcome := newNode(t, nil, hasty).knowing(transport, slow, dead).later(t, request(sip.OPTIONS, "sips:b.test", transport))
		req := take(t, slow.requests)
		time.Sleep(2 * brief)
		req.answer(200)
		assert.Equal(t, "200", take(t, outcome))
	})
}

func TestProvisionalResponseEndsTheSilence(t *testing.T) {
	t.Parallel()
	first, second := newPuppet(t, "TLS"), newPuppet(t, "TLS")
	outcome := newNode(t, nil, hasty).knowing("TLS", first, second).later(t, request(sip.INVITE, "sips:b.test", ""))
	req := take(t, first.requests)
	req.answer(100)
	time.Sleep(2 * brief)
	req.answer(486)
	assert.Equal(t, "486", take(t, outcome))
	assert.True(t, take(t, first.requests).IsAck())
	assert.Zero(t, second.count())
}

func TestDeafConnectionIsReplaced(t *testing.T) {
	t.Parallel()
	server := newPuppet(t, "TLS")
	client := newNode(t, nil, hasty).knowing("TLS", server)
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), request(sip.OPTIONS, "sips:b.test", "")))
	ended := make(chan error, 1)
	require.True(t, tx.OnTerminate(func(_ string, err error) { ended <- err }))
	time.Sleep(2 * brief)
	tx.Terminate()
	require.ErrorIs(t, take(t, ended), sip.ErrTransactionCanceled)
	assert.False(t, tx.OnTerminate(func(string, error) {}) || tx.OnRetransmission(func(*sip.Response) {}))
	conn := take(t, server.requests).conn
	eventually(t, func() bool { return errorOf(conn.Write([]byte("\r\n"))) != nil })
}

func TestIdleConnectionThatTheServerDropsIsDialledAgain(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newPuppet(t, transport)
		client := newNode(t, nil).knowing(transport, server)
		for _, drop := range of(false, true) {
			outcome := client.later(t, request(sip.OPTIONS, "sips:b.test", transport))
			if drop {
				require.NoError(t, take(t, server.requests).conn.Close())
			}
			take(t, server.requests).answer(200)
			assert.Equal(t, "200", take(t, outcome))
		}
	})
}

func TestAnswerJustBeforeACutCounts(t *testing.T) {
	t.Parallel()
	server := newPuppet(t, "TLS")
	client := newNode(t, nil).knowing("TLS", server)
	for range 20 {
		outcome := client.later(t, request(sip.MESSAGE, "sips:b.test", ""))
		req := take(t, server.requests)
		req.answer(200)
		require.NoError(t, req.conn.Close())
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
			client.zone.set("sip tcp", plain.port())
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
	client.zone.set("sip tcp", dead.port())
	client.zone.set("sip udp", netip.MustParseAddrPort(silent.LocalAddr().String()).Port(), server.serveUDP(t))
	assert.Equal(t, 200, testpki.Must(client.do(t, request(sip.OPTIONS, "sip:b.test", ""))))
}

// cancelOf builds a CANCEL from what the caller knows of its INVITE.
func cancelOf(invite *sip.Request) *sip.Request {
	req := sip.NewRequest(sip.CANCEL, invite.Recipient)
	for _, name := range of("Via", "From", "To", "Call-ID") {
		sip.CopyHeaders(name, invite, req)
	}
	req.AppendHeader(&sip.CSeqHeader{SeqNo: invite.CSeq().SeqNo, MethodName: sip.CANCEL})
	return req
}

func TestCancelFollowsItsInvite(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		first, second, other := newPuppet(t, transport), newPuppet(t, transport), newPuppet(t, transport)
		client := newNode(t, nil).knowing(transport, first, second)
		dialogs := sipgo.DialogUA{Client: client.client, ContactHDR: sip.ContactHeader{Address: uriOf("sips:a.test")}}
		dialog := testpki.Must(dialogs.WriteInvite(t.Context(), request(sip.INVITE, "sips:b.test", transport)))
		take(t, first.requests).answer(503)
		invite := take(t, second.requests)
		invite.answer(180)
		client.knowing(transport, other)

		ctx, hangUp := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() {
			ended <- dialog.WaitAnswer(ctx, sipgo.AnswerOptions{OnResponse: func(*sip.Response) error { hangUp(); return nil }})
		}()
		cancel := take(t, second.requests)
		assert.Equal(t, invite.Via().Value(), cancel.Via().Value())
		cancel.answer(200)
		invite.answer(487)
		require.ErrorIs(t, take(t, ended), context.Canceled)
		assert.Zero(t, other.count())
	})
}

func TestCancelAfterACutAndAfterTheTransaction(t *testing.T) {
	t.Parallel()
	server, other := newPuppet(t, "TLS"), newPuppet(t, "TLS")
	client, req := newNode(t, nil).knowing("TLS", server), request(sip.INVITE, "sips:b.test", "")
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), req))
	invite := take(t, server.requests)
	invite.answer(180)
	take(t, tx.Responses())
	server.cut()
	tx.Terminate()
	outcome := client.knowing("TLS", other).later(t, cancelOf(req))
	cancel := take(t, server.requests)
	assert.Equal(t, invite.Via().Value(), cancel.Via().Value())
	cancel.answer(200)
	assert.Equal(t, "200", take(t, outcome))
}

func TestCancelledInviteGoesNoFurther(t *testing.T) {
	t.Parallel()
	first, second := newPuppet(t, "TLS"), newPuppet(t, "TLS")
	client, req := newNode(t, nil).knowing("TLS", first, second), request(sip.INVITE, "sips:b.test", "")
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), req))
	invite := take(t, first.requests)
	client.later(t, cancelOf(req))
	take(t, first.requests)
	invite.answer(503)
	assert.Equal(t, 503, take(t, tx.Responses()).StatusCode)
	assert.Zero(t, second.count())
}

func TestSlowServersInviteIsCancelled(t *testing.T) {
	t.Parallel()
	slow, backup := newPuppet(t, "TLS"), newNode(t, certFor("b.test")).serve("TLS").handle(answering(486))
	assert.Equal(t, 486, testpki.Must(newNode(t, nil, hasty).knowing("TLS", slow, backup).do(t, request(sip.INVITE, "sips:b.test", ""))))
	invite := take(t, slow.requests)
	invite.answer(180)
	cancel := take(t, slow.requests)
	assert.Equal(t, of("CANCEL", invite.Via().Value()), of(cancel.Method.String(), cancel.Via().Value()))
	cancel.answer(200)
	invite.answer(487)
	assert.True(t, take(t, slow.requests).IsAck())
}

func TestSlowServersCallIsEnded(t *testing.T) {
	t.Parallel()
	slow, backup := newPuppet(t, "TLS"), newNode(t, certFor("b.test")).serve("TLS").handle(answering(486))
	req := request(sip.INVITE, "sips:b.test", "")
	req.AppendHeader(sip.NewHeader("Route", "<sips:b.test;lr>"))
	req.AppendHeader(sip.NewHeader("Record-Route", "<sip:behind.test;lr>"))
	testpki.Must(newNode(t, nil, hasty).knowing("TLS", slow, backup).do(t, req))
	invite := take(t, slow.requests)
	res := sip.NewResponseFromRequest(invite.Request, 200, "OK", nil)
	res.PrependHeader(sip.NewHeader("Record-Route", "<sip:far.test;lr>, <sip:near.test;lr>"), &sip.ContactHeader{Address: uriOf("sip:bob.test")})
	testpki.Must(io.WriteString(invite.conn, res.String()))
	for i, method := range of(sip.ACK, sip.BYE) {
		got := take(t, slow.requests)
		assert.Equal(t, fmt.Sprint(invite.CSeq().SeqNo+uint32(i), " ", method), got.CSeq().Value())
		assert.Equal(t, of("bob.test", "near.test", res.To().Value()), of(got.Recipient.Host, got.Route().Address.Host, got.To().Value()))
		assert.Len(t, got.GetHeaders("Route"), 2)
		assert.Equal(t, of(invite.From().Value(), invite.CallID().Value()), of(got.From().Value(), got.CallID().Value()))
		assert.NotEqual(t, branchOf(invite.Request), branchOf(got.Request))
	}
}

func TestCancelWaitsForTheBackupsResponse(t *testing.T) {
	t.Parallel()
	first, second := newPuppet(t, "TLS"), newPuppet(t, "TLS")
	client, req := newNode(t, nil).knowing("TLS", first, second), request(sip.INVITE, "sips:b.test", "")
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), req))
	one := take(t, first.requests)
	one.answer(100)
	take(t, tx.Responses())
	one.answer(503)
	two := take(t, second.requests)
	ctx, cancel := context.WithTimeout(t.Context(), brief/5)
	defer cancel()
	require.ErrorIs(t, errorOf(client.client.TransactionRequest(ctx, cancelOf(req))), context.DeadlineExceeded)
	client.later(t, cancelOf(req))
	two.answer(180)
	assert.True(t, take(t, second.requests).IsCancel())
}

func TestDeafConnectionKeepsItsOtherRequests(t *testing.T) {
	t.Parallel()
	server := newPuppet(t, "TLS")
	client := newNode(t, nil, hasty).knowing("TLS", server)
	call := client.later(t, request(sip.INVITE, "sips:b.test", ""))
	invite := take(t, server.requests)
	ctx, cancel := context.WithTimeout(t.Context(), 2*brief)
	defer cancel()
	require.Error(t, errorOf(client.client.Do(ctx, request(sip.OPTIONS, "sips:b.test", ""))))
	take(t, server.requests)

	client.later(t, request(sip.OPTIONS, "sips:b.test", ""))
	assert.NotSame(t, invite.conn, take(t, server.requests).conn)
	invite.answer(200)
	assert.Equal(t, "200", take(t, call))
}

func TestFailoverAfterAClearUpgradeFails(t *testing.T) {
	t.Parallel()
	web, server := httptest.NewServer(http.NotFoundHandler()), newNode(t, nil)
	defer web.Close()
	go func() { _ = server.server.ServeWS(server.line) }()
	client := newNode(t, nil)
	client.zone.point("WSS", netip.MustParseAddrPort(web.Listener.Addr().String()).Port(), server.port())
	assert.Equal(t, 200, testpki.Must(client.do(t, request(sip.OPTIONS, "sip:b.test", "WS"))))
}

func TestAnAnswerClearsATargetThatHadFailed(t *testing.T) {
	t.Parallel()
	first, second := newPuppet(t, "TLS"), newPuppet(t, "TLS")
	client := newNode(t, nil).knowing("TLS", first, second)
	for round, status := range of(503, 200, 200) {
		outcome := client.later(t, request(sip.OPTIONS, "sips:b.test", ""))
		if round < 2 {
			take(t, first.requests).answer(503)
		}
		take(t, second.requests).answer(status)
		assert.Equal(t, fmt.Sprint(status), take(t, outcome))
	}
}

func TestEachSilentTargetGetsOneTimeout(t *testing.T) {
	t.Parallel()
	client := newNode(t, nil, hasty).knowing("TLS", newPuppet(t, "TLS"), newPuppet(t, "TLS"), newNode(t, certFor("b.test")).serve("TLS"))
	require.NoError(t, client.ping(t, "TLS"))
}

func TestFinalResponseEndsATransaction(t *testing.T) {
	t.Parallel()
	server := newPuppet(t, "TLS")
	tx := testpki.Must(newNode(t, nil).knowing("TLS", server).client.TransactionRequest(t.Context(), request(sip.OPTIONS, "sips:b.test", "")))
	req := take(t, server.requests)
	for _, status := range of(100, 200) {
		req.answer(status)
		assert.Equal(t, status, take(t, tx.Responses()).StatusCode)
	}
	take(t, tx.Done())
}

func TestCallThatRingsOutlastsACut(t *testing.T) {
	t.Parallel()
	first, second := newPuppet(t, "TLS"), newPuppet(t, "TLS")
	tx := testpki.Must(newNode(t, nil, hasty).knowing("TLS", first, second).client.TransactionRequest(t.Context(), request(sip.INVITE, "sips:b.test", "")))
	take(t, first.requests).answer(180)
	take(t, tx.Responses())
	first.cut()
	time.Sleep(2 * brief)
	require.NoError(t, tx.Err(), "the server may answer on a new connection")
	assert.Zero(t, second.count())
}

func TestConnectionThatAnswersOthersIsNotDeaf(t *testing.T) {
	t.Parallel()
	server := newPuppet(t, "TLS")
	client := newNode(t, nil, hasty).knowing("TLS", server)
	ping := func() {
		outcome := client.later(t, request(sip.OPTIONS, "sips:b.test", ""))
		take(t, server.requests).answer(200)
		require.Equal(t, "200", take(t, outcome))
	}
	for _, answersOthers := range of(false, true) {
		ping()
		tx := testpki.Must(client.client.TransactionRequest(t.Context(), request(sip.OPTIONS, "sips:b.test", "")))
		if take(t, server.requests); answersOthers {
			ping()
		}
		time.Sleep(2 * brief)
		tx.Terminate()
		ping()
		assert.Equal(t, 2, server.count(), "only the first is replaced")
	}
}

// ringing holds an INVITE open. It waits for no other request: sipgo may dispatch a
// late one after Close, and nothing ends that transaction.
func ringing(req *sip.Request, tx sip.ServerTransaction) {
	if answering(180)(req, tx); req.IsInvite() {
		<-tx.Done()
	}
}

func TestCancelInTheClear(t *testing.T) {
	t.Parallel()
	server, client := newNode(t, nil), newNode(t, nil)
	server.serveOn("TCP", server.line).handle(ringing)
	client.zone.set("sip tcp", server.port())
	req := request(sip.INVITE, "sip:b.test", "")
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), req))
	take(t, tx.Responses())
	client.zone.set("sip tcp")
	assert.Equal(t, 200, testpki.Must(client.do(t, cancelOf(req))))
	assert.Equal(t, 487, take(t, tx.Responses()).StatusCode)
	tx.Terminate()
	eventually(t, func() bool { return sipgotrust.Invites(client.Agent) == 0 })
}

func TestCancelDownAFlow(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test")).serve("TLS")
	phone := newNode(t, nil).knowing("TLS", server).handle(ringing)
	require.NoError(t, phone.ping(t, "TLS"))
	flow := take(t, server.arrivals).flow
	for _, want := range of(nil, net.ErrClosed) {
		req := request(sip.INVITE, "sips:phone.invalid", "")
		flow.Bind(req)
		take(t, testpki.Must(server.client.TransactionRequest(t.Context(), req)).Responses())
		if want != nil {
			server.cut()
		}
		_, err := server.do(t, cancelOf(req))
		require.ErrorIs(t, err, want)
		require.NotErrorIs(t, err, siptrust.ErrInvalidURI)
	}
}

func TestFailedLookupHidesNoTargetWhereAllAreClear(t *testing.T) {
	t.Parallel()
	server := newNode(t, nil)
	client := newNode(t, nil, func(c *sipgotrust.Config) { c.Locator.Transports = of(siptrust.TCP, siptrust.UDP) })
	client.zone.set("sip tcp", 0)
	client.zone.set("sip udp", server.serveUDP(t))
	assert.Equal(t, 200, testpki.Must(client.do(t, request(sip.OPTIONS, "sip:b.test", ""))))
}
