package sipgotrust_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// These tests are of WithBearer's retries, of which the caller and sipgo's dialog helpers know nothing.

func numberedRequest(method sip.RequestMethod, callID string, number uint32, transport string) *sip.Request {
	req := request(method, "sips:bob@b.test", transport)
	req.AppendHeader(new(sip.CallIDHeader(callID)))
	req.AppendHeader(&sip.FromHeader{Address: uriOf("sips:alice@a.test"), Params: sip.HeaderParams{{K: "tag", V: "1"}}})
	req.AppendHeader(&sip.CSeqHeader{SeqNo: number, MethodName: method})
	return req
}

// expectOnWire takes a scriptedServer's next request, and wants its CSeq and tokens to be as in "2 INVITE r-1".
func expectOnWire(t *testing.T, server *scriptedServer, want string) received {
	t.Helper()
	got := take(t, server.requests)
	require.Equal(t, want, strings.TrimSpace(got.CSeq().Value()+" "+tokensOn(got.Request)))
	return got
}

func (r received) demandToken(status int, realm string) {
	r.reply(status, sip.NewHeader(challengeHeaders[status], bearerChallenge(realm)))
}

func (r received) acceptCall() { r.reply(200, sip.NewHeader("Contact", "<sips:bob@b.test>")) }

func TestCallerSeesOneTransactionAndKeepsItsRequest(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := scriptedB(t, transport)
		phone := newBearerPhone(t, newTokenOffice().config()).knowing(transport, server)
		req := numberedRequest(sip.MESSAGE, "x", 7, transport)
		req.AppendHeader(sip.NewHeader("Proxy-Authorization", `Digest realm="d"`))
		req.SetBody([]byte("hello"))
		tx := testpki.Must(phone.client.TransactionRequest(t.Context(), req))
		defer tx.Terminate()
		before := req.String()

		first := expectOnWire(t, server, "7 MESSAGE")
		first.demandToken(407, "p")
		second := expectOnWire(t, server, "8 MESSAGE p-1")
		second.demandToken(401, "r")
		third := expectOnWire(t, server, "9 MESSAGE p-1 r-1")
		third.reply(202)
		res := take(t, tx.Responses())
		assert.Equal(t, 202, res.StatusCode)
		assert.Equal(t, "7 MESSAGE", res.CSeq().Value())
		assert.Equal(t, before, req.String())
		assert.Equal(t, "7 MESSAGE", req.CSeq().Value())

		assert.NotEqual(t, branchOf(first.Request), branchOf(second.Request))
		assert.NotEqual(t, branchOf(second.Request), branchOf(third.Request))
		for _, name := range of("From", "To", "Call-ID", "Proxy-Authorization") {
			assert.Equal(t, first.GetHeader(name).Value(), third.GetHeader(name).Value())
		}
		assert.Equal(t, "hello", string(third.Body()))
	})
}

func TestCSeqOnTheWireIsTheCallersOrOneMoreThanTheLast(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	phone := newBearerPhone(t, newTokenOffice().config()).knowing("TLS", server)
	outcome := phone.later(t, numberedRequest(sip.REGISTER, "x", 1, ""))
	expectOnWire(t, server, "1 REGISTER").demandToken(401, "r")
	expectOnWire(t, server, "2 REGISTER r-1").reply(200)
	take(t, outcome)
	for _, step := range []struct {
		callID        string
		callers, wire uint32
	}{
		{"x", 2, 3},
		{"x", 3, 4},
		{"another", 2, 2},
		{"x", 5, 5},
		{"x", 50, 50},
		{"x", 51, 51},
	} {
		outcome := phone.later(t, numberedRequest(sip.REGISTER, step.callID, step.callers, ""))
		expectOnWire(t, server, fmt.Sprint(step.wire, " REGISTER r-1")).reply(200)
		assert.Equal(t, "200", take(t, outcome))
	}
}

func TestCallByTokenThroughAProxyAndAServer(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := scriptedB(t, transport)
		phone := newBearerPhone(t, newTokenOffice().config()).knowing(transport, server)
		call := writeInvite(t, phone.client, numberedRequest(sip.INVITE, "x", 1, transport))
		step := goAndReport(func() error { return call.WaitAnswer(t.Context(), sipgo.AnswerOptions{}) })
		expectOnWire(t, server, "1 INVITE").demandToken(407, "p")
		expectRetryOfInvite(t, server, 1, "2 INVITE p-1").demandToken(401, "r")
		invite := expectRetryOfInvite(t, server, 2, "3 INVITE p-1 r-1")
		invite.acceptCall()
		require.NoError(t, take(t, step))
		require.NoError(t, call.Ack(t.Context()))
		ack := expectOnWire(t, server, "3 ACK p-1 r-1")
		for _, name := range of("Authorization", "Proxy-Authorization") {
			assert.Equal(t, invite.GetHeader(name).Value(), ack.GetHeader(name).Value())
		}

		// Hold. The proxy has not asked within a dialog before, and the server wants nothing now.
		step = goAndReport(func() error { return errorOf(call.Do(t.Context(), request(sip.INVITE, "sips:bob@b.test", ""))) })
		expectOnWire(t, server, "4 INVITE").demandToken(407, "p")
		expectRetryOfInvite(t, server, 4, "5 INVITE p-1").acceptCall()
		require.NoError(t, take(t, step))
		require.NoError(t, call.WriteRequest(request(sip.ACK, "sips:bob@b.test", "")))
		expectOnWire(t, server, "5 ACK p-1")

		step = goAndReport(func() error { return call.Bye(t.Context()) })
		expectOnWire(t, server, "6 BYE").demandToken(401, "r")
		expectOnWire(t, server, "7 BYE r-1").reply(200)
		require.NoError(t, take(t, step))
	})
}

// expectRetryOfInvite takes the ACK of a challenge and the INVITE that answers it, in either order.
func expectRetryOfInvite(t *testing.T, server *scriptedServer, challenged uint32, want string) received {
	t.Helper()
	ack, retry := take(t, server.requests), take(t, server.requests)
	if retry.IsAck() {
		ack, retry = retry, ack
	}
	require.Equal(t, fmt.Sprint(challenged, " ACK"), ack.CSeq().Value())
	require.Equal(t, want, retry.CSeq().Value()+" "+tokensOn(retry.Request))
	return retry
}

func TestEachACKRepeatsItsOwnInvitesToken(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	phone := newBearerPhone(t, newTokenOffice().config()).knowing("TLS", server)
	call := writeInvite(t, phone.client, numberedRequest(sip.INVITE, "x", 1, ""))
	step := goAndReport(func() error { return call.WaitAnswer(t.Context(), sipgo.AnswerOptions{}) })
	expectOnWire(t, server, "1 INVITE").demandToken(401, "r")
	invite := expectRetryOfInvite(t, server, 1, "2 INVITE r-1")
	invite.To().Params.Add("tag", "callee") // so that both 200s are of one dialog

	// While the phone rings, another request has the token replaced.
	outcome := phone.later(t, numberedRequest(sip.MESSAGE, "y", 1, ""))
	expectOnWire(t, server, "1 MESSAGE").demandToken(401, "r")
	expectOnWire(t, server, "2 MESSAGE r-1").demandToken(401, "r")
	expectOnWire(t, server, "3 MESSAGE r-2").reply(200)
	take(t, outcome)

	invite.acceptCall()
	require.NoError(t, take(t, step))
	require.NoError(t, call.Ack(t.Context()))
	expectOnWire(t, server, "2 ACK r-1")
	invite.acceptCall() // as if the ACK were lost
	expectOnWire(t, server, "2 ACK r-1")
}

func TestCancelMatchesTheRetryAndHasNoToken(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := scriptedB(t, transport)
		phone := newBearerPhone(t, newTokenOffice().config()).knowing(transport, server)
		call := writeInvite(t, phone.client, numberedRequest(sip.INVITE, "x", 1, transport))
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		step := goAndReport(func() error {
			return call.WaitAnswer(ctx, sipgo.AnswerOptions{OnResponse: func(*sip.Response) error { hangUp(); return nil }})
		})
		expectOnWire(t, server, "1 INVITE").demandToken(407, "p")
		invite := expectRetryOfInvite(t, server, 1, "2 INVITE p-1")
		invite.reply(180)

		cancel := expectOnWire(t, server, "2 CANCEL")
		assert.Equal(t, invite.Via().Value(), cancel.Via().Value())
		cancel.reply(200)
		invite.reply(487)
		require.ErrorIs(t, take(t, step), context.Canceled)
	})
}

func TestChallengeToACancelIsNotAnswered(t *testing.T) {
	t.Parallel()
	office, server := newTokenOffice(), scriptedB(t, "TLS")
	phone := newBearerPhone(t, office.config()).knowing("TLS", server)
	req := numberedRequest(sip.INVITE, "x", 1, "")
	tx := testpki.Must(phone.client.TransactionRequest(t.Context(), req))
	defer tx.Terminate()
	expectOnWire(t, server, "1 INVITE").reply(180)
	take(t, tx.Responses())

	outcome := phone.later(t, cancelOf(req))
	expectOnWire(t, server, "1 CANCEL").demandToken(401, "r")
	assert.Equal(t, "401", take(t, outcome))
	assert.Empty(t, office.errorCodes())
}

// The caller has hung up, so the callee's phone must not start to ring.
func TestCancelledInviteIsNotRetried(t *testing.T) {
	t.Parallel()
	for _, when := range of("before the challenge", "while Token runs") {
		t.Run(when, func(t *testing.T) {
			asked, proceed := make(chan struct{}, 1), make(chan struct{})
			config := newTokenOffice().config()
			config.Token = func(ctx context.Context, _ siptrust.Challenge) (*oauth2.Token, error) {
				asked <- struct{}{}
				select {
				case <-proceed:
				case <-ctx.Done():
				}
				return &oauth2.Token{AccessToken: "r-1"}, nil
			}
			server := scriptedB(t, "TLS")
			phone := newBearerPhone(t, config).knowing("TLS", server)
			req := numberedRequest(sip.INVITE, "x", 1, "")
			tx := testpki.Must(phone.client.TransactionRequest(t.Context(), req))
			defer tx.Terminate()
			invite := expectOnWire(t, server, "1 INVITE")
			invite.reply(100)
			take(t, tx.Responses())

			if when == "while Token runs" {
				invite.demandToken(407, "r")
				take(t, asked)
			}
			outcome := phone.later(t, cancelOf(req))
			assert.Equal(t, "200", answerCancels(t, server, outcome))
			close(proceed)
			if when == "before the challenge" {
				invite.demandToken(407, "r")
			}
			assert.Contains(t, of(407, 487), take(t, tx.Responses()).StatusCode)

			// A request that follows on the connection shows that no INVITE went before it.
			outcome = phone.later(t, request(sip.OPTIONS, "sips:b.test", ""))
			got := take(t, server.requests)
			if got.IsAck() {
				got = take(t, server.requests)
			}
			require.Equal(t, sip.OPTIONS, got.Method)
			got.reply(200)
			take(t, outcome)
		})
	}
}

// answerCancels returns the outcome of a CANCEL, which need not reach the server if its INVITE has been answered.
func answerCancels(t *testing.T, server *scriptedServer, outcome <-chan string) string {
	t.Helper()
	for {
		select {
		case status := <-outcome: // which comes within our patience
			return status
		case got := <-server.requests:
			require.NotEqual(t, sip.INVITE, got.Method)
			if got.IsCancel() {
				got.reply(200)
			}
		}
	}
}

func TestCallOutlastsATokenThatLapsesWhileItRings(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		office, bob := newTokenOffice(), newCallee(t, transport, "sips:b.test")
		answer := *bob.handler.Load()
		bob.handle(office.protect(siptrust.RoleUAS, "r", func(req *sip.Request, tx sip.ServerTransaction) {
			office.lapse("r-1")
			answer(req, tx)
		}))
		phone := newBearerPhone(t, office.config()).knowing(transport, bob)
		call := confirmedCall(t, phone.client, request(sip.INVITE, "sips:bob@b.test", transport))
		take(t, bob.dialogs) // so the ACK has passed
		require.NoError(t, call.Bye(bounded(t)))
		assert.Equal(t, of("", "invalid_token"), office.errorCodes())
	})
}

func TestRefusedCallsCannotPushOutACallByToken(t *testing.T) {
	office := newTokenOffice()
	server := newNode(t, certFor("b.test")).serve("TLS")
	server.server.OnInvite(func(req *sip.Request, tx sip.ServerTransaction) {
		answering(map[string]int{"bob": 200, "busy": 486}[req.Recipient.User])(req, tx)
	})
	server.server.OnAck(func(*sip.Request, sip.ServerTransaction) {})
	server.handle(office.protect(siptrust.RoleUAS, "r", answering(200)))
	phone := newBearerPhone(t, office.config()).knowing("TLS", server)
	call := testpki.Must(phone.client.Do(bounded(t), request(sip.INVITE, "sips:bob@b.test", "")))

	flood(t, phone.client, func() *sip.Request { return request(sip.INVITE, "sips:busy@b.test", "") })

	requireFinalStatus(t, 200, phone, withinDialog(sip.BYE, call))
}
