package sipgotrust_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// These tests are of what the caller gets when WithBearer does not answer a challenge.

var errLoginFailed = errors.New("the login failed")

func withFailingToken(c *sipgotrust.BearerConfig) {
	c.Token = func(context.Context, siptrust.Challenge) (*oauth2.Token, error) { return nil, errLoginFailed }
}

func TestUnansweredChallengeIsLeftToDigest(t *testing.T) {
	t.Parallel()
	rows := map[string]func(*sipgotrust.BearerConfig){
		"the token is refused": func(*sipgotrust.BearerConfig) {},
		"Token fails":          withFailingToken,
		"an unlisted domain":   func(c *sipgotrust.BearerConfig) { c.Domains = of("c.test") },
		"an untrusted server": func(c *sipgotrust.BearerConfig) {
			c.Chooser = siptrust.ChallengeChooser{DefaultServer: "https://other.test"}
		},
		"Digest is the favored": func(c *sipgotrust.BearerConfig) { c.Chooser.Schemes = of("Digest", "Bearer") },
	}
	for status, header := range challengeHeaders {
		for name, edit := range rows {
			t.Run(fmt.Sprint(status, "/", name), func(t *testing.T) {
				config := newTokenOffice().config()
				edit(&config)
				server := newNode(t, certFor("b.test")).serve("TLS").handle(grantingDigest(status, bearerChallenge("r"), digestChallenge))
				phone := newBearerPhone(t, config).knowing("TLS", server)

				req := request(sip.MESSAGE, "sips:b.test", "")
				res, err := phone.client.Do(bounded(t), req)
				require.NoError(t, err)
				var challenges []string
				for _, challenge := range res.GetHeaders(header) {
					challenges = append(challenges, challenge.Value())
				}
				assert.Equal(t, of(digestChallenge, bearerChallenge("r")), challenges)
				res, err = phone.client.DoDigestAuth(bounded(t), req, res, sipgo.DigestAuth{Username: "alice", Password: "secret"})
				require.NoError(t, err)
				assert.Equal(t, 200, res.StatusCode)

				var numbers []uint32
				for len(server.arrivals) > 0 {
					numbers = append(numbers, take(t, server.arrivals).CSeq().SeqNo)
				}
				assert.IsIncreasing(t, numbers)

				call := writeInvite(t, phone.client, request(sip.INVITE, "sips:b.test", ""))
				require.NoError(t, call.WaitAnswer(bounded(t), sipgo.AnswerOptions{Username: "alice", Password: "secret"}))
			})
		}
	}
}

func TestChallengeInTheClearIsLeftToDigest(t *testing.T) {
	t.Parallel()
	server := newNode(t, nil).handle(grantingDigest(401, bearerChallenge("r"), digestChallenge))
	phone := newBearerPhone(t, newTokenOffice().config())
	phone.zone.point("UDP", server.serveUDP(t))
	res, err := phone.client.Do(bounded(t), request(sip.REGISTER, "sip:b.test", ""))
	require.NoError(t, err)
	assert.Equal(t, digestChallenge, res.GetHeader("WWW-Authenticate").Value())
}

// The proxy takes a token, and the server behind it knows only Digest.
func TestCallByTokenAndDigestTogether(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	phone := newBearerPhone(t, newTokenOffice().config()).knowing("TLS", server)
	call := writeInvite(t, phone.client, numberedRequest(sip.INVITE, "x", 1, ""))
	step := goAndReport(func() error {
		return call.WaitAnswer(t.Context(), sipgo.AnswerOptions{Username: "alice", Password: "secret"})
	})
	expectOnWire(t, server, "1 INVITE").demandToken(407, "p")
	expectRetryOfInvite(t, server, 1, "2 INVITE p-1").reply(401, sip.NewHeader("WWW-Authenticate", digestChallenge))
	invite := expectRetryOfInvite(t, server, 2, "3 INVITE p-1")
	assert.Contains(t, invite.String(), "Authorization: Digest ")
	invite.acceptCall()
	require.NoError(t, take(t, step))
	require.NoError(t, call.Ack(t.Context()))
	expectOnWire(t, server, "3 ACK p-1")
}

func TestTokensErrorComesBackIfNothingElseIsOffered(t *testing.T) {
	t.Parallel()
	for status := range challengeHeaders {
		config := newTokenOffice().config()
		withFailingToken(&config)
		server := newNode(t, certFor("b.test")).serve("TLS").handle(alwaysChallenging(status, bearerChallenge("r")))
		phone := newBearerPhone(t, config).knowing("TLS", server)
		for range 2 {
			require.ErrorIs(t, errorOf(phone.do(t, request(sip.REGISTER, "sips:b.test", ""))), errLoginFailed)
		}
		call := writeInvite(t, phone.client, request(sip.INVITE, "sips:b.test", ""))
		require.ErrorIs(t, call.WaitAnswer(bounded(t), sipgo.AnswerOptions{}), errLoginFailed)
	}
}

// A registrar that takes Digest must stay within reach while the authorization server is down.
func TestRequestGoesWithoutTheTokenThatCannotBeHadAhead(t *testing.T) {
	t.Parallel()
	config := newTokenOffice().config()
	config.Chooser.DefaultServer = authzServer
	withFailingToken(&config)
	server := newNode(t, certFor("b.test")).serve("TLS").handle(alwaysChallenging(401, bearerChallenge("r"), digestChallenge))
	requireFinalStatus(t, 401, newBearerPhone(t, config).knowing("TLS", server), request(sip.REGISTER, "sips:b.test", ""))
	assert.Equal(t, of(""), tokensSeen(t, server))
}

func TestTokenThatCannotBeSentIsAnError(t *testing.T) {
	t.Parallel()
	for name, token := range map[string]*oauth2.Token{
		"none":                 nil,
		"an empty one":         {},
		"one with a line feed": {AccessToken: "confidential\r\nVia: x"},
	} {
		t.Run(name, func(t *testing.T) {
			config := newTokenOffice().config()
			config.Token = func(context.Context, siptrust.Challenge) (*oauth2.Token, error) { return token, nil }
			server := newNode(t, certFor("b.test")).serve("TLS").handle(alwaysChallenging(401, bearerChallenge("r")))
			_, err := newBearerPhone(t, config).knowing("TLS", server).do(t, request(sip.REGISTER, "sips:b.test", ""))
			require.Error(t, err)
			assert.NotContains(t, err.Error(), "confidential")
			assert.Len(t, server.arrivals, 1)
		})
	}
}
