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
	challenge := func(realm string) sip.Header {
		return sip.NewHeader("WWW-Authenticate", `Bearer realm="`+realm+`", authz_server="`+authzServer+`"`)
	}
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name            string
			handler         sipgo.RequestHandler
			has             string
			tokens          []string
			status, headers int // of the last request, those that are Authorization
		}{
			{"a challenge", registrar, "", of("good-r"), 200, 1},
			{"a stale token, then a new one", registrar, "", of("old", "good-r"), 200, 1},
			{"the caller's own stale token", registrar, "Bearer old", of("good-r"), 200, 1},
			{"the caller's own good one", registrar, "Bearer good-r", nil, 200, 1},
			{"two proxies and a registrar", protected(siptrust.RoleProxy, "p", protected(siptrust.RoleProxy, "q", registrar)), "", of("good-p", "good-q", "good-r"), 200, 1},
			{"a proxy's stale token", protected(siptrust.RoleProxy, "p", answering(200)), "", of("old", "old"), 407, 0},
			{"beside Digest credentials", registrar, `Digest realm="d"`, of("good-r"), 200, 2},
			{"two realms, of which one has a new token", answering(401, challenge("a"), challenge("b")), "", of("a", "b", "new", "b"), 401, 2},
			{"a challenge in a 200", answering(200, challenge("a")), "", nil, 200, 0},
			{"no function to call", sipgotrust.Protect(testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Realm: "r", AuthzServer: authzServer, Validator: byName{}})), nil),
				"Bearer good", nil, 503, 1},
			{"four tokens at most", registrar, "", of("a", "b", "c", "d"), 401, 1},
			{"the same token again", registrar, "", of("a", "a"), 401, 1},
			{"a validator that is down", registrar, "", of("unknown"), 503, 1},
			{"an untrusted server", answering(407, sip.NewHeader("Proxy-Authenticate", `Bearer realm="r", authz_server="https://evil.test"`)), "", nil, 407, 0},
			{"Digest", answering(401, sip.NewHeader("WWW-Authenticate", `Digest realm="r"`)), "", nil, 401, 0},
			{"no guard", sipgotrust.Protect(nil, nil), "", nil, 503, 0},
		} {
			t.Run(tt.name, func(t *testing.T) {
				server := newNode(t, certFor("b.test")).serve(transport).handle(tt.handler)
				req, asked, both := request(sip.REGISTER, "sips:b.test", transport), 0, chooser
				if both.Schemes = of("Bearer", "Digest"); tt.has != "" {
					req.AppendHeader(sip.NewHeader("authorization", tt.has))
				}
				req.SetDestination(server.Addr().String())
				res, err := sipgotrust.Do(t.Context(), newNode(t, nil).client, req, both,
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
				var last *sip.Request
				for len(server.arrivals) > 0 {
					got := take(t, server.arrivals)
					assert.True(t, last == nil || got.CSeq().SeqNo == last.CSeq().SeqNo+1 && branchOf(got.Request) != branchOf(last))
					last = got.Request
				}
				assert.Len(t, last.GetHeaders("Authorization"), tt.headers)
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
	client.zone.point("UDP", plain.serveUDP(t))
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
	var none context.Context
	req, token := request(sip.REGISTER, "sips:b.test", ""), func(context.Context, siptrust.Challenge) (string, error) { return "", io.EOF }
	for _, err := range of(errorOf(sipgotrust.Do(none, client.client, req, chooser, token)), errorOf(sipgotrust.Do(t.Context(), new(sipgo.Client), req, chooser, token)),
		errorOf(sipgotrust.Do(t.Context(), client.client, nil, chooser, token)), errorOf(sipgotrust.Do(t.Context(), client.client, req, chooser, nil))) {
		require.ErrorIs(t, err, siptrust.ErrConfig)
	}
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
