package sipgotrust_test

import (
	"context"
	"io"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const authzServer = "https://as.test"

// byName grants the tokens that start with "good", and cannot judge "unknown".
type byName struct{}

func (byName) ValidateToken(ctx context.Context, token string) (siptrust.Claims, error) {
	switch {
	case token == "unknown" || ctx.Err() != nil:
		return siptrust.Claims{}, siptrust.ErrValidatorUnavailable
	case !strings.HasPrefix(token, "good"):
		return siptrust.Claims{}, siptrust.ErrInvalidToken
	}
	return siptrust.Claims{Subject: token}, nil
}

func protected(role siptrust.GuardRole, realm string, next sipgo.RequestHandler) sipgo.RequestHandler {
	guard := testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Role: role, Realm: realm, AuthzServer: authzServer, Validator: byName{}}))
	return sipgotrust.Protect(guard, func(req *sip.Request, tx sip.ServerTransaction, grant siptrust.Grant) {
		if grant.Claims.Subject == "good-"+realm {
			next(req, tx)
		} else {
			answering(403)(req, tx)
		}
	})
}

var chooser = siptrust.ChallengeChooser{Trusted: testpki.Must(siptrust.NewTrustedServers(authzServer))}

func TestProtectAndDo(t *testing.T) {
	registrar := protected(siptrust.RoleUAS, "r", answering(200))
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name    string
			handler sipgo.RequestHandler
			has     string
			tokens  []string
			status  int
		}{
			{"a challenge", registrar, "", of("good-r"), 200},
			{"a stale token, then a new one", registrar, "", of("old", "good-r"), 200},
			{"the caller's own stale token", registrar, "Bearer old", of("good-r"), 200},
			{"the caller's own good one", registrar, "Bearer good-r", nil, 200},
			{"two proxies and a registrar", protected(siptrust.RoleProxy, "p", protected(siptrust.RoleProxy, "q", registrar)), "", of("good-p", "good-q", "good-r"), 200},
			{"four tokens at most", registrar, "", of("a", "b", "c", "d"), 401},
			{"the same token again", registrar, "", of("a", "a"), 401},
			{"a validator that is down", registrar, "", of("unknown"), 503},
			{"an untrusted server", answering(407, sip.NewHeader("Proxy-Authenticate", `Bearer realm="r", authz_server="https://evil.test"`)), "", nil, 407},
			{"Digest", answering(401, sip.NewHeader("WWW-Authenticate", `Digest realm="r"`)), "", nil, 401},
			{"no guard", sipgotrust.Protect(nil, nil), "", nil, 503},
		} {
			t.Run(tt.name, func(t *testing.T) {
				server := newNode(t, certFor("b.test")).serve(transport).handle(tt.handler)
				req, asked, both := request(sip.REGISTER, "sips:b.test", transport), 0, chooser
				if both.Schemes = of("Bearer", "Digest"); tt.has != "" {
					req.AppendHeader(sip.NewHeader("authorization", tt.has))
				}
				res, err := sipgotrust.Do(t.Context(), newNode(t, nil).knowing(transport, server).client, req, both,
					func(_ context.Context, challenge siptrust.Challenge) (string, error) {
						assert.Equal(t, authzServer, challenge.AuthzServer)
						asked++
						return tt.tokens[asked-1], nil
					})
				require.NoError(t, err)
				assert.Equal(t, tt.status, res.StatusCode)
				assert.Len(t, tt.tokens, asked)
				assert.Equal(t, res.CSeq().SeqNo, req.CSeq().SeqNo)
				assert.Nil(t, req.Via())
				for last := uint32(0); len(server.arrivals) > 0; {
					got := take(t, server.arrivals)
					assert.True(t, last == 0 || got.CSeq().SeqNo == last+1)
					assert.LessOrEqual(t, len(got.GetHeaders("Authorization")), 1)
					last = got.CSeq().SeqNo
				}
				for _, token := range tt.tokens {
					assert.NotContains(t, req.String(), "Bearer "+token)
				}
			})
		}
	})
}

func TestDoKeepsTokensOffTheClear(t *testing.T) {
	t.Parallel()
	registrar := protected(siptrust.RoleUAS, "r", answering(200))
	secure, plain, client := newNode(t, certFor("b.test")).serve("TLS").handle(registrar), newNode(t, nil).handle(registrar), newNode(t, nil)
	client.zone.set("sip udp", plain.serveUDP(t))
	res, err := sipgotrust.Do(t.Context(), client.client, request(sip.REGISTER, "sip:b.test", ""), chooser,
		func(context.Context, siptrust.Challenge) (string, error) { return "", io.EOF })
	require.NoError(t, err)
	assert.Equal(t, 401, res.StatusCode)
	take(t, plain.arrivals)

	_, err = sipgotrust.Do(t.Context(), client.knowing("TLS", secure).client, request(sip.REGISTER, "sip:b.test", ""), chooser,
		func(context.Context, siptrust.Challenge) (string, error) {
			client.zone.point("TLS") // the TLS server goes out of DNS
			return "good-r", nil
		})
	require.ErrorIs(t, err, siptrust.ErrNoSIPServer)
	assert.Empty(t, plain.arrivals)
}

func TestDoReportsWhyThereIsNoToken(t *testing.T) {
	t.Parallel()
	client := newNode(t, nil).knowing("TLS", newNode(t, certFor("b.test")).serve("TLS").handle(protected(siptrust.RoleUAS, "r", nil)))
	do := func(chooser siptrust.ChallengeChooser, token string, err error) error {
		return errorOf(sipgotrust.Do(t.Context(), client.client, request(sip.REGISTER, "sips:b.test", ""), chooser,
			func(context.Context, siptrust.Challenge) (string, error) { return token, err }))
	}
	require.ErrorIs(t, do(chooser, "", io.EOF), io.EOF)
	require.ErrorIs(t, do(chooser, "a\r\nVia: x", nil), siptrust.ErrMalformedHeader)
	require.ErrorIs(t, do(siptrust.ChallengeChooser{DefaultServer: "http://as.test"}, "a", nil), siptrust.ErrConfig)
}

func TestProtectChallengesNeitherACKNorCANCEL(t *testing.T) {
	t.Parallel()
	answered := make(chan bool, 2)
	guarded := protected(siptrust.RoleUAS, "r", nil)
	client := newNode(t, nil).knowing("TLS", newNode(t, certFor("b.test")).serve("TLS").handle(func(req *sip.Request, tx sip.ServerTransaction) {
		guarded(req, watched{tx, answered})
		answered <- false
	}))
	require.NoError(t, client.client.WriteRequest(request(sip.ACK, "sips:b.test", "")))
	assert.False(t, take(t, answered))
	assert.Equal(t, 481, testpki.Must(client.do(t, request(sip.CANCEL, "sips:b.test", ""))))
}

type watched struct {
	sip.ServerTransaction
	answered chan<- bool
}

func (w watched) Respond(res *sip.Response) error {
	w.answered <- true
	return w.ServerTransaction.Respond(res)
}
