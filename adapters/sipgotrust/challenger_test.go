package sipgotrust_test

import (
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// ownNonceOnly challenges each request that lacks its nonce, with a 401 or a 407.
func ownNonceOnly(status int, nonce string) sipgo.RequestHandler {
	challenge, credentials := "WWW-Authenticate", "Authorization"
	if status == 407 {
		challenge, credentials = "Proxy-Authenticate", "Proxy-Authorization"
	}
	return func(req *sip.Request, tx sip.ServerTransaction) {
		if header := req.GetHeader(credentials); header != nil && strings.Contains(header.Value(), `nonce="`+nonce+`"`) {
			answering(200)(req, tx)
			return
		}
		answering(status, sip.NewHeader(challenge, `Digest realm="b.test", nonce="`+nonce+`"`))(req, tx)
	}
}

// digestRounds is so many that chance alone passes once in 100,000 runs, at best.
const digestRounds = 40

func registerByDigest(t *testing.T, client *node, transport string) {
	t.Helper()
	req := request(sip.REGISTER, "sip:b.test", transport)
	res := testpki.Must(client.client.Do(bounded(t), req))
	res, err := client.client.DoDigestAuth(bounded(t), req, res, sipgo.DigestAuth{Username: "a", Password: "b"})
	require.NoError(t, err)
	require.Equal(t, 200, res.StatusCode)
}

func TestDigestOnBalancedServers(t *testing.T) {
	overEach(t, of("TLS", "WSS", "TCP", "UDP"), func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name   string
			status int
			send   func(*testing.T, *node)
		}{
			{"registrations", 401, func(t *testing.T, client *node) { registerByDigest(t, client, transport) }},
			{"calls", 407, func(t *testing.T, client *node) {
				call := newParty(client, "sip:alice.invalid").invite(t, request(sip.INVITE, "sip:bob@b.test", transport))
				require.NoError(t, call.WaitAnswer(bounded(t), sipgo.AnswerOptions{Username: "a", Password: "b"}))
			}},
		} {
			t.Run(tt.name, func(t *testing.T) {
				one := newNode(t, certFor("b.test")).handle(ownNonceOnly(tt.status, "one"))
				two := newNode(t, certFor("b.test")).handle(ownNonceOnly(tt.status, "two"))
				client := newNode(t, nil, newZone().balanced("b.test", transport, one.listen(t, transport), two.listen(t, transport)).use)
				for range digestRounds {
					tt.send(t, client)
				}
				assert.NotEmpty(t, one.arrivals, "the calls are shared out")
				assert.NotEmpty(t, two.arrivals, "the calls are shared out")
			})
		}
	})
}

func TestChallengerIsOnlyTriedFirst(t *testing.T) {
	t.Parallel()
	// The challenger is the worse of two targets, which got the request while it was the only one.
	type scene struct {
		dns                *zone
		client             *node
		better, challenger *scriptedServer
		retry              *sip.Request
	}
	challenged := func(t *testing.T) scene {
		s := scene{dns: newZone(), better: scriptedB(t, "TLS"), challenger: scriptedB(t, "TLS")}
		s.client = newNode(t, nil, s.dns.ranked("b.test", "TLS", s.challenger.port()).use)
		outcome := s.client.later(t, options("TLS"))
		asked := take(t, s.challenger.requests)
		asked.reply(401, sip.NewHeader("WWW-Authenticate", `Digest realm="r", nonce="n"`))
		require.Equal(t, "401", take(t, outcome))
		s.dns.ranked("b.test", "TLS", s.better.port(), s.challenger.port())
		s.retry = options("TLS")
		sip.CopyHeaders("Call-ID", asked.Request, s.retry)
		sip.CopyHeaders("From", asked.Request, s.retry)
		return s
	}

	t.Run("it fails over as usual", func(t *testing.T) {
		s := challenged(t)
		outcome := s.client.later(t, s.retry)
		first := firstReceived(t, s.better.requests, s.challenger.requests)
		require.Equal(t, s.challenger.Addr().String(), first.peer.conn.LocalAddr().String())
		first.reply(503)
		take(t, s.better.requests).reply(200)
		assert.Equal(t, "200", take(t, outcome))
	})
	t.Run("not once it has left DNS", func(t *testing.T) {
		s := challenged(t)
		s.dns.ranked("b.test", "TLS", s.better.port())
		s.client.later(t, s.retry)
		first := firstReceived(t, s.better.requests, s.challenger.requests)
		assert.Equal(t, s.better.Addr().String(), first.peer.conn.LocalAddr().String())
	})
	t.Run("not for another Call-ID", func(t *testing.T) {
		s := challenged(t)
		s.client.later(t, options("TLS"))
		first := firstReceived(t, s.better.requests, s.challenger.requests)
		assert.Equal(t, s.better.Addr().String(), first.peer.conn.LocalAddr().String())
	})
}

// Both servers have asked for a long rest, and have recovered before it is over.
func TestChallengerIsTriedFirstThoughItRests(t *testing.T) {
	t.Parallel()
	busy := answering(503, sip.NewHeader("Retry-After", "300"))
	one, two := newNode(t, certFor("b.test")).serve("TLS").handle(busy), newNode(t, certFor("b.test")).serve("TLS").handle(busy)
	client := newNode(t, nil, newZone().balanced("b.test", "TLS", one.port(), two.port()).use)
	require.Equal(t, "503", take(t, client.later(t, options("TLS"))))

	one.handle(ownNonceOnly(401, "one"))
	two.handle(ownNonceOnly(401, "two"))
	for range digestRounds {
		registerByDigest(t, client, "TLS")
	}
}
