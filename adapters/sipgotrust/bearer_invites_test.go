package sipgotrust_test

import (
	"context"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func clientWithTokenForB(n *node, token func(context.Context, siptrust.Challenge) (*oauth2.Token, error)) *sipgo.Client {
	return testpki.Must(n.NewClient(sipgotrust.WithBearer(sipgotrust.BearerConfig{Domains: of("b.test"), Chooser: chooser, Token: token})))
}

func plainBearerChallenge() sip.Header {
	return sip.NewHeader("WWW-Authenticate", `Bearer realm="r", authz_server="`+authzServer+`"`)
}

// ofOneCall returns a request that goes by the proxy b.test. All have the same Call-ID and From tag.
func ofOneCall(method sip.RequestMethod, uri string, cseq uint32, toTag string) *sip.Request {
	from := &sip.FromHeader{Address: uriOf("sips:alice@b.test")}
	from.Params.Add("tag", "a")
	to := &sip.ToHeader{Address: uriOf("sips:team@b.test")}
	if toTag != "" {
		to.Params.Add("tag", toTag)
	}
	req := request(method, uri, "TLS")
	req.AppendHeader(from)
	req.AppendHeader(to)
	req.AppendHeader(new(sip.CallIDHeader("one")))
	req.AppendHeader(&sip.CSeqHeader{SeqNo: cseq, MethodName: method})
	req.AppendHeader(sip.NewHeader("Route", "<sips:b.test;lr>"))
	return req
}

// nextWithMethod passes over other requests, such as the ACK of a challenge.
func nextWithMethod(t *testing.T, s *scriptedServer, method sip.RequestMethod) received {
	t.Helper()
	for {
		if req := take(t, s.requests); req.Method == method {
			return req
		}
	}
}

// A caller may try the Contacts of a 302 in parallel (RFC 3261, Section 8.1.3.4).
func TestParallelInvitesKeepTheirOwnTokens(t *testing.T) {
	const unlisted, listed = "sips:x@unlisted.test", "sips:y@b.test"
	for name, secondCSeq := range map[string]uint32{"with the same CSeq": 1, "with the next CSeq": 2} {
		t.Run(name, func(t *testing.T) {
			proxy := scriptedB(t, "TLS")
			client := clientWithTokenForB(clientOf(t, "TLS", endless, proxy.port()), func(context.Context, siptrust.Challenge) (*oauth2.Token, error) {
				return &oauth2.Token{AccessToken: "secret"}, nil
			})
			send := func(req *sip.Request) sip.ClientTransaction {
				tx := testpki.Must(client.TransactionRequest(t.Context(), req))
				t.Cleanup(tx.Terminate)
				return tx
			}

			toUnlisted := ofOneCall(sip.INVITE, unlisted, 1, "")
			first := send(toUnlisted)
			atUnlisted := nextWithMethod(t, proxy, sip.INVITE)
			atUnlisted.reply(180)
			take(t, first.Responses())

			second := send(ofOneCall(sip.INVITE, listed, secondCSeq, ""))
			nextWithMethod(t, proxy, sip.INVITE).reply(401, plainBearerChallenge())
			atListed := nextWithMethod(t, proxy, sip.INVITE)

			cancel := ofOneCall(sip.CANCEL, unlisted, 1, "")
			cancel.PrependHeader(toUnlisted.Via().Clone())
			send(cancel)
			assert.Equal(t, branchOf(atUnlisted.Request), branchOf(nextWithMethod(t, proxy, sip.CANCEL).Request))

			// Both answer, the first in spite of its CANCEL.
			unlistedTag := atUnlisted.reply(200, contactHeader(unlisted)).To().Params.GetOr("tag", "")
			takeFinal(t, first)
			listedTag := atListed.reply(200, contactHeader(listed)).To().Params.GetOr("tag", "")
			takeFinal(t, second)
			require.NotEqual(t, unlistedTag, listedTag)

			require.NoError(t, client.WriteRequest(ofOneCall(sip.ACK, unlisted, 1, unlistedTag)))
			ack := nextWithMethod(t, proxy, sip.ACK)
			assert.Nil(t, ack.GetHeader("Authorization"))
			assert.Equal(t, atUnlisted.CSeq().SeqNo, ack.CSeq().SeqNo)

			require.NoError(t, client.WriteRequest(ofOneCall(sip.ACK, listed, secondCSeq, listedTag)))
			ack = nextWithMethod(t, proxy, sip.ACK)
			assert.NotNil(t, ack.GetHeader("Authorization"))
			assert.Equal(t, atListed.CSeq().SeqNo, ack.CSeq().SeqNo)

			bye := send(ofOneCall(sip.BYE, unlisted, 3, unlistedTag))
			nextWithMethod(t, proxy, sip.BYE).reply(401, plainBearerChallenge())
			assert.Equal(t, 401, takeFinal(t, bye).StatusCode, "the unlisted callee's challenge is handed back")

			send(ofOneCall(sip.BYE, listed, 3, listedTag))
			nextWithMethod(t, proxy, sip.BYE).reply(401, plainBearerChallenge())
			assert.NotNil(t, nextWithMethod(t, proxy, sip.BYE).GetHeader("Authorization"))
		})
	}
}

func takeFinal(t *testing.T, tx sip.ClientTransaction) *sip.Response {
	t.Helper()
	for {
		if res := take(t, tx.Responses()); !res.IsProvisional() {
			return res
		}
	}
}

// sipgo's WaitAnswer sends no CANCEL until it has had a response, and this server sends no 100.
func TestCallerCanHangUpWhileTheTokenIsSlow(t *testing.T) {
	server := scriptedB(t, "TLS")
	asked := make(chan context.Context, 1)
	client := clientWithTokenForB(clientOf(t, "TLS", steady, server.port()), func(ctx context.Context, _ siptrust.Challenge) (*oauth2.Token, error) {
		asked <- ctx
		<-ctx.Done()
		return nil, ctx.Err()
	})
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	dialogs := sipgo.DialogUA{Client: client, ContactHDR: *contactHeader("sips:a@a.invalid")}
	call := testpki.Must(dialogs.Invite(ctx, uriOf("sips:bob@b.test"), nil))
	outcome := goAndReport(func() error { return call.WaitAnswer(ctx, sipgo.AnswerOptions{}) })

	take(t, server.requests).reply(401, plainBearerChallenge())
	tokenCtx := take(t, asked)
	hangUp()

	require.ErrorIs(t, take(t, outcome), context.Canceled)
	take(t, tokenCtx.Done())
}
