package sipgotrust_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// keepAsking sends requests, each with its own deadline, until one is answered. They
// overlap, as on a busy trunk, so that a connection is never without a transaction.
func keepAsking(t *testing.T, n *node, transport string, deadline time.Duration) {
	t.Helper()
	var answered atomic.Bool
	for began := time.Now(); !answered.Load(); time.Sleep(deadline / 3) {
		require.Less(t, time.Since(began), patience, "no request is answered")
		go func() {
			if n.within(t, deadline, options(transport)) == nil {
				answered.Store(true)
			}
		}()
	}
}

func TestImpatientCallersGetOffABlackHoledTrunk(t *testing.T) {
	overEach(t, streams, func(t *testing.T, transport string) {
		trunk, backup := newNode(t, certFor("b.test")), newNode(t, certFor("b.test"))
		path := newCable(t, trunk.listen(t, transport))
		client := clientOf(t, transport, steady, path.port(), backup.listen(t, transport))
		require.NoError(t, client.within(t, patience, options(transport)))
		path.loseAll()

		keepAsking(t, client, transport, steadyTimeout/4)
		assert.NotEmpty(t, backup.arrivals)
		assert.Equal(t, 1, path.count(), "the trunk rests, so no caller has waited for a new dial")
	})
}

func TestImpatientCallersGetPastADialThatHangs(t *testing.T) {
	overEach(t, of("TLS", "WSS", "WS"), func(t *testing.T, transport string) {
		dead, backup := newSink(t), newNode(t, certFor("b.test"))
		keepAsking(t, clientOf(t, transport, steady, dead.port(), backup.listen(t, transport)), transport, steadyTimeout/4)
		assert.NotEmpty(t, backup.arrivals)
	})
}

func TestBlackHoledConnectionIsDialledAgain(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for name, trunkHasAsked := range map[string]bool{"that has carried only our requests": false, "that has carried the trunk's": true} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				trunk := newNode(t, certFor("b.test")).serve(transport)
				path := newCable(t, trunk.port())
				client := clientOf(t, transport, steady, path.port())
				require.NoError(t, client.ping(t, transport))
				if trunkHasAsked {
					require.NoError(t, trunk.within(t, patience, downFlow(take(t, trunk.arrivals).flow, sip.OPTIONS)))
				}
				path.loseOpen()

				keepAsking(t, client, transport, steadyTimeout*3/2)
				assert.Equal(t, 2, path.count())
			})
		}
	})
}

// ignoringMessages leaves each MESSAGE unanswered, as a proxy does while it waits for the callee.
func ignoringMessages(t *testing.T, n *node) *node {
	return n.handle(func(req *sip.Request, tx sip.ServerTransaction) {
		if req.Method == sip.MESSAGE {
			<-t.Context().Done()
			return
		}
		answering(200)(req, tx)
	})
}

func TestUnansweredMessageLeavesAPhoneConnected(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		registrar := ignoringMessages(t, newNode(t, certFor("b.test")).serve(transport))
		phone := clientOf(t, transport, steady, registrar.port())
		require.NoError(t, phone.ping(t, transport))
		flow := take(t, registrar.arrivals).flow

		err := phone.within(t, 2*steadyTimeout, request(sip.MESSAGE, "sips:bob@b.test", transport))
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.NoError(t, registrar.within(t, patience, downFlow(flow, sip.OPTIONS)))
		require.NoError(t, phone.ping(t, transport))
		assert.Equal(t, 1, registrar.count())
	})
}

func TestRequestOutsideADialogFailsOverPongOrNot(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for name, pongs := range map[string]bool{"a pong keeps the connection": true, "without one it is closed": false} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				slow, backup := scriptedB(t, transport), newNode(t, certFor("b.test")).serve(transport)
				slow.pongs.Store(pongs)
				require.NoError(t, clientOf(t, transport, steady, slow.port(), backup.port()).ping(t, transport))
				conn := take(t, slow.accepted)
				eventually(t, func() bool { return conn.pings.Load() > 0 })
				if pongs {
					time.Sleep(steadyTimeout)
					assert.False(t, conn.hasEnded())
				} else {
					take(t, conn.ended)
				}
			})
		}
	})
}

func TestAnsweredRequestCausesNoPing(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	outcome := clientOf(t, "TLS", steady, server.port()).later(t, request(sip.INVITE, "sips:b.test", ""))
	invite := take(t, server.requests)
	invite.reply(180)
	time.Sleep(steadyTimeout * 3 / 2)
	invite.reply(486)
	assert.Equal(t, "486", take(t, outcome))
	assert.Zero(t, invite.peer.pings.Load())
}

// A quietCall is a call whose far end has stopped answering requests.
type quietCall struct {
	ours    callEnd
	far     *scriptedConn
	contact *scriptedServer // where the far end's Contact leads, if it can be reached
}

// eachQuietCall runs a test on a connection that we dialled, and on one that we accepted.
func eachQuietCall(t *testing.T, reachable bool, test func(*testing.T, quietCall)) {
	t.Helper()
	eachTransport(t, func(t *testing.T, transport string) {
		for _, role := range of("dialled", "accepted") {
			t.Run(role, func(t *testing.T) {
				t.Parallel()
				c := quietCall{contact: scriptedB(t, transport)}
				contact := "sips:far.invalid"
				if reachable {
					contact = "sips:" + c.contact.Addr().String() + ";transport=" + strings.ToLower(transport)
				}
				if role == "dialled" {
					server := scriptedB(t, transport)
					alice := newParty(clientOf(t, transport, steady, server.port()), "sips:alice.invalid")
					c.ours, c.far = alice.callScripted(t, request(sip.INVITE, "sips:bob@b.test", transport), server.requests, contact)
				} else {
					bob := calleeOn(t, transport, steady)
					c.far = dialScripted(t, bob.port(), transport, certFor("b.test"))
					_, c.ours = c.far.call(t, bob, rawRequest{headers: of("Contact: <" + contact + ">")})
				}
				test(t, c)
			})
		}
	})
}

func TestSilentCallGoesOnAtItsContact(t *testing.T) {
	eachQuietCall(t, true, func(t *testing.T, c quietCall) {
		ended := hangUp(t, c.ours)
		assert.Equal(t, sip.BYE, take(t, c.far.requests).Method)
		bye := take(t, c.contact.requests)
		assert.Equal(t, sip.BYE, bye.Method)
		bye.reply(200)
		require.NoError(t, take(t, ended))
	})
}

func TestSlowCallStaysOnAConnectionThatPongs(t *testing.T) {
	eachQuietCall(t, true, func(t *testing.T, c quietCall) {
		c.far.pongs.Store(true)
		ended := hangUp(t, c.ours)
		bye := take(t, c.far.requests)
		time.Sleep(2 * steadyTimeout)
		bye.reply(200)
		require.NoError(t, take(t, ended))
		assert.Zero(t, c.contact.count())
	})
}

func TestLate200ToAReinviteDoesNotEndItsCall(t *testing.T) {
	eachQuietCall(t, true, func(t *testing.T, c quietCall) {
		sent := sendWithin(t, c, sip.INVITE, "sips:"+c.contact.Addr().String())
		take(t, c.contact.requests).reply(200)
		require.NoError(t, take(t, sent))

		take(t, c.far.requests).reply(200)
		assert.Equal(t, sip.ACK, take(t, c.far.requests).Method)
		time.Sleep(lull)
		assert.Empty(t, c.far.requests)
		assert.Empty(t, c.contact.requests)
	})
}

// sendWithin sends a request within a call to the Contact that it is given, in the background.
func sendWithin(t *testing.T, c quietCall, method sip.RequestMethod, contact string) <-chan error {
	ctx := bounded(t)
	return goAndReport(func() error { return errorOf(c.ours.Do(ctx, request(method, contact, ""))) })
}

func TestUnresponsiveConnectionGetsNoMoreOfItsDialog(t *testing.T) {
	eachQuietCall(t, true, func(t *testing.T, c quietCall) {
		for range 2 {
			sent := sendWithin(t, c, sip.INFO, "sips:"+c.contact.Addr().String())
			take(t, c.contact.requests).reply(200)
			require.NoError(t, take(t, sent))
		}
		assert.Len(t, c.far.requests, 1)
	})
}

func TestUnresponsiveConnectionIsADialogsLastResort(t *testing.T) {
	eachQuietCall(t, false, func(t *testing.T, c quietCall) {
		first := sendWithin(t, c, sip.INFO, "sips:far.invalid")
		info := take(t, c.far.requests)
		time.Sleep(2 * steadyTimeout)

		ended := hangUp(t, c.ours)
		bye := take(t, c.far.requests)
		require.Equal(t, sip.BYE, bye.Method, "the INFO is not sent twice")
		info.reply(200)
		bye.reply(200)
		require.NoError(t, take(t, first))
		require.NoError(t, take(t, ended))
	})
}

func TestSleepingPhoneKeepsItsFlow(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		registrar := newNode(t, certFor("b.test"), steady).serve(transport)
		phone := dialScripted(t, registrar.port(), transport, nil)
		phone.ask(t, rawRequest{method: sip.REGISTER})
		flow := take(t, registrar.arrivals).flow
		require.ErrorIs(t, registrar.within(t, 2*steadyTimeout, downFlow(flow, sip.MESSAGE)), context.DeadlineExceeded)
		take(t, phone.requests)
		time.Sleep(lull)

		outcome := registrar.later(t, downFlow(flow, sip.MESSAGE))
		take(t, phone.requests).reply(200)
		assert.Equal(t, "200", take(t, outcome))
	})
}

// A peer that came from its own listening address is found by that source (RFC 5923).
func TestUnresponsiveConnectionIsNotFoundByItsSource(t *testing.T) {
	t.Parallel()
	listening := newNode(t, certFor("b.test")).serve("TLS")
	us := newNode(t, certFor("b.test"), steady, newZone().ranked("b.test", "TLS", listening.port()).use)
	us.listenOn("TLS", allFrom(listening.Addr(), us.line), nil)
	peer := dialScripted(t, us.port(), "TLS", certFor("b.test"))
	peer.ask(t, rawRequest{method: sip.OPTIONS})

	keepAsking(t, us, "TLS", steadyTimeout*3/2)
	assert.NotEmpty(t, peer.requests, "the connection was used while it seemed sound")
	assert.Equal(t, 1, listening.count())
	assert.False(t, peer.hasEnded(), "we accepted it")
}

func TestUnresponsiveConnectionAfterItsLastTransaction(t *testing.T) {
	t.Parallel()
	for name, speaksAgain := range map[string]bool{"it is closed": false, "it serves on if it has spoken again": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := scriptedB(t, "TLS")
			client := clientOf(t, "TLS", steady, server.port())
			tx := testpki.Must(client.client.TransactionRequest(t.Context(), options("TLS")))
			conn := take(t, server.requests).peer
			time.Sleep(2 * steadyTimeout)
			require.False(t, conn.hasEnded(), "a transaction is still waiting")
			if !speaksAgain {
				tx.Terminate()
				take(t, conn.ended)
				return
			}

			conn.ask(t, rawRequest{method: sip.OPTIONS})
			tx.Terminate()
			outcome := client.later(t, options("TLS"))
			take(t, server.requests).reply(200)
			assert.Equal(t, "200", take(t, outcome))
			assert.Equal(t, 1, server.count())
		})
	}
}

// A ping or a pong can share a read with the message beside it.
func TestKeepAliveBytesBesideAMessage(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	client := clientOf(t, "TLS", endless, server.port())
	for _, around := range [][2]string{{"\r\n", ""}, {"", "\r\n"}, {"\r\n\r\n", ""}, {"", "\r\n\r\n"}, {"", ""}} {
		outcome := client.later(t, options("TLS"))
		asked := take(t, server.requests)
		asked.peer.write(around[0] + asked.response(200).String() + around[1])
		assert.Equal(t, "200", take(t, outcome), "%q", around)
	}
	assert.Equal(t, 1, server.count())
}

func TestDeafConnectionIsReplaced(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	client := newNode(t, nil, hasty).knowing("TLS", server)
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), request(sip.OPTIONS, "sips:b.test", "")))
	ended := make(chan error, 1)
	require.True(t, tx.OnTerminate(func(_ string, err error) { ended <- err }))
	time.Sleep(2 * brief)
	tx.Terminate()
	require.ErrorIs(t, take(t, ended), sip.ErrTransactionCanceled)
	assert.False(t, tx.OnTerminate(func(string, error) {}) || tx.OnRetransmission(func(*sip.Response) {}))
	take(t, server.requests).peer.requireClosed(t)
}

func TestDeafConnectionKeepsItsOtherRequests(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	client := newNode(t, nil, hasty).knowing("TLS", server)
	call := client.later(t, request(sip.INVITE, "sips:b.test", ""))
	invite := take(t, server.requests)
	ctx, cancel := context.WithTimeout(t.Context(), 2*brief)
	defer cancel()
	require.Error(t, errorOf(client.client.Do(ctx, request(sip.OPTIONS, "sips:b.test", ""))))
	take(t, server.requests)

	client.later(t, request(sip.OPTIONS, "sips:b.test", ""))
	assert.NotSame(t, invite.peer.conn, take(t, server.requests).peer.conn)
	invite.reply(200)
	assert.Equal(t, "200", take(t, call))
}

func TestConnectionThatAnswersOthersIsNotDeaf(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	client := newNode(t, nil, hasty).knowing("TLS", server)
	ping := func() {
		outcome := client.later(t, request(sip.OPTIONS, "sips:b.test", ""))
		take(t, server.requests).reply(200)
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
