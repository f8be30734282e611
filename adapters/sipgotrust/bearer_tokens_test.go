package sipgotrust_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// These tests are of how long WithBearer keeps a token, and when it calls Token.

// grantingAnyToken challenges only the requests that have no token.
func grantingAnyToken(status int, challenge string) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		if tokensOn(req) == "" {
			alwaysChallenging(status, challenge)(req, tx)
		} else {
			answering(200)(req, tx)
		}
	}
}

func TestTokenIsKeptForItsServerRealmAndScope(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name      string
		status    int
		challenge string
		want      string
	}{
		{"the same challenge", 401, bearerChallenge("r"), "r-1"},
		{"the same from a proxy", 407, bearerChallenge("r"), "r-1"},
		{"the server in another spelling", 401, `Bearer realm="r", authz_server="https://AS.test:443/"`, "r-1"},
		{"another realm", 401, bearerChallenge("q"), "q-1"},
		{"another scope", 401, bearerChallenge("r") + `, scope="call"`, "r-2"},
		{"another server", 401, `Bearer realm="r", authz_server="https://second.test"`, "r-2"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			config := newTokenOffice().config()
			config.Chooser.Trusted = testpki.Must(siptrust.NewTrustedServers(authzServer, "https://second.test"))
			server := newNode(t, certFor("b.test")).serve("TLS").handle(grantingAnyToken(401, bearerChallenge("r")))
			phone := newBearerPhone(t, config).knowing("TLS", server)
			requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
			server.handle(grantingAnyToken(tt.status, tt.challenge))
			requireFinalStatus(t, 200, phone, request(sip.MESSAGE, "sips:b.test", ""))
			requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
			assert.Equal(t, of("", "r-1", "", tt.want, "r-1"), tokensSeen(t, server))
		})
	}
}

func TestRefusedTokenIsReplaced(t *testing.T) {
	t.Parallel()
	for status, role := range guardRoles {
		for _, terse := range of(false, true) {
			t.Run(fmt.Sprint(status, "/terse=", terse), func(t *testing.T) {
				office := newTokenOffice()
				phone, registrar := registeredPhone(t, office, status)
				if terse {
					registrar.handle(tersely(office.protect(role, "r", answering(200))))
				}
				office.lapse("r-1")
				for range 2 {
					requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sip:b.test", ""))
				}
				assert.Equal(t, of("r-1", "r-2", "r-2"), tokensSeen(t, registrar))
				assert.Equal(t, of("", "invalid_token"), office.errorCodes())
			})
		}
	}
}

func TestRefusalByOneRealmSparesTheOthersToken(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	server := newNode(t, certFor("b.test")).serve("TLS").handle(tersely(office.protect(siptrust.RoleProxy, "p", office.protect(siptrust.RoleUAS, "r", answering(200)))))
	phone := newBearerPhone(t, office.config()).knowing("TLS", server)
	for _, lapsed := range of("", "r-1", "p-1") {
		office.lapse(lapsed)
		requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
	}
	assert.Equal(t, of("", "p-1", "p-1 r-1" /* r-1 lapses */, "p-1 r-1", "p-1 r-2" /* p-1 lapses */, "p-1 r-2", "p-2 r-2"), tokensSeen(t, server))
}

func TestExpiredTokenIsRenewedBeforeItIsSent(t *testing.T) {
	t.Parallel()
	// Valid says no from ten seconds before the expiry.
	for name, life := range map[string]time.Duration{"it expires": 10*time.Second + brief, "it is too short ever to be Valid": 5 * time.Second} {
		t.Run(name, func(t *testing.T) {
			office := newTokenOffice()
			issued := make(chan oauth2.Token, 10)
			config := office.config()
			config.Token = func(ctx context.Context, challenge siptrust.Challenge) (*oauth2.Token, error) {
				token := oauth2.Token{AccessToken: testpki.Must(office.issue(ctx, challenge)), Expiry: time.Now().Add(life)}
				issued <- token
				return &token, nil
			}
			server := newNode(t, certFor("b.test")).serve("TLS").handle(office.protect(siptrust.RoleUAS, "r", answering(200)))
			phone := newBearerPhone(t, config).knowing("TLS", server)
			requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
			first := take(t, issued)
			eventually(t, func() bool { return !first.Valid() })

			requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
			assert.Equal(t, of("", "r-1", "r-2"), tokensSeen(t, server))
			assert.Equal(t, of("", ""), office.errorCodes(), "nobody refused it")
		})
	}
}

func TestWithBearerGivesUp(t *testing.T) {
	t.Parallel()
	// everNew puts a number into the challenge that grows with each request.
	everNew := func(format string) sipgo.RequestHandler {
		var count atomic.Int64
		return func(req *sip.Request, tx sip.ServerTransaction) {
			alwaysChallenging(401, fmt.Sprintf(format, count.Add(1)))(req, tx)
		}
	}
	for _, tt := range []struct {
		name    string
		handler sipgo.RequestHandler
		want    []string
	}{
		{"when a new token is refused", alwaysChallenging(401, bearerChallenge("r")), of("", "r-1")},
		{"after four, if the realm changes", everNew(bearerChallenge("r%d")), of("", "r1-1", "r2-1", "r3-1", "r4-1")},
		{"after four, if the scope changes", everNew(bearerChallenge("r") + `, scope="s%d"`), of("", "r-1", "r-2", "r-3", "r-4")},
	} {
		t.Run(tt.name, func(t *testing.T) {
			office := newTokenOffice()
			server := newNode(t, certFor("b.test")).serve("TLS").handle(tt.handler)
			requireFinalStatus(t, 401, newBearerPhone(t, office.config()).knowing("TLS", server), request(sip.REGISTER, "sips:b.test", ""))
			assert.Equal(t, tt.want, tokensSeen(t, server))
			assert.Len(t, office.errorCodes(), len(tt.want)-1)
		})
	}
}

func TestNextRequestStartsAfreshAfterGivingUp(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	phone, registrar := registeredPhone(t, office, 401)
	office.lapse("r-1", "r-2")
	requireFinalStatus(t, 401, phone, request(sip.REGISTER, "sip:b.test", ""))
	assert.Equal(t, of("r-1", "r-2"), tokensSeen(t, registrar))

	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sip:b.test", ""))
	assert.NotContains(t, tokensSeen(t, registrar), "r-2", "a refused token is not kept")
	assert.Equal(t, of("", "invalid_token", "invalid_token"), office.errorCodes())
}

func TestWithBearerGivesUpWhenTokenRepeatsItself(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	config := office.config()
	config.Token = func(context.Context, siptrust.Challenge) (*oauth2.Token, error) {
		return &oauth2.Token{AccessToken: "r-static"}, nil
	}
	server := newNode(t, certFor("b.test")).serve("TLS").handle(office.protect(siptrust.RoleUAS, "r", answering(200)))
	phone := newBearerPhone(t, config).knowing("TLS", server)
	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
	office.lapse("r-static")
	requireFinalStatus(t, 401, phone, request(sip.REGISTER, "sips:b.test", ""))
	assert.Equal(t, of("", "r-static", "r-static"), tokensSeen(t, server))

	// The server was wrong for a moment. A phone with one token must be able to come back.
	server.handle(grantingAnyToken(401, bearerChallenge("r")))
	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
}

// A slowLogin is a Token function that waits to be let go.
type slowLogin struct {
	calls   chan context.Context
	proceed chan struct{}
}

// newSlowLogin returns a phone whose Token is slow, and its registrar.
func newSlowLogin(t *testing.T) (login slowLogin, phone, registrar *node) {
	office := newTokenOffice()
	login = slowLogin{make(chan context.Context, 100), make(chan struct{})}
	config := office.config()
	config.Token = func(ctx context.Context, challenge siptrust.Challenge) (*oauth2.Token, error) {
		login.calls <- ctx
		select {
		case <-login.proceed:
			return office.config().Token(ctx, challenge)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	registrar = newNode(t, certFor("b.test")).serve("TLS").handle(office.protect(siptrust.RoleUAS, "r", answering(200)))
	return login, newBearerPhone(t, config).knowing("TLS", registrar), registrar
}

func TestConcurrentRequestsShareOneCallOfToken(t *testing.T) {
	t.Parallel()
	login, phone, registrar := newSlowLogin(t)
	var outcomes []<-chan string
	for i := range 20 {
		outcomes = append(outcomes, phone.later(t, request(sip.MESSAGE, fmt.Sprint("sips:user", i, "@b.test"), "")))
	}
	for range outcomes {
		take(t, registrar.arrivals)
	}
	take(t, login.calls)
	close(login.proceed)
	for _, outcome := range outcomes {
		assert.Equal(t, "200", take(t, outcome))
	}
	assert.Empty(t, login.calls)
}

// Some of the refusals come after the token has been replaced, and must not void the new one.
func TestConcurrentRefusalsRenewATokenOnce(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	phone, _ := registeredPhone(t, office, 401)
	server := scriptedB(t, "TLS")
	var outcomes []<-chan string
	var held []received
	for range 3 {
		req := request(sip.REGISTER, "sip:b.test", "")
		outcomes = append(outcomes, phone.knowing("TLS", server).later(t, req))
		held = append(held, take(t, server.requests))
	}
	for i, req := range held {
		assert.Equal(t, "r-1", tokensOn(req.Request))
		req.reply(401, sip.NewHeader("WWW-Authenticate", bearerChallenge("r")+`, error="invalid_token"`))
		retry := take(t, server.requests)
		assert.Equal(t, "r-2", tokensOn(retry.Request))
		retry.reply(200)
		assert.Equal(t, "200", take(t, outcomes[i]))
	}
	assert.Len(t, office.errorCodes(), 2)
}

func TestTokensContextEndsWithItsLastRequest(t *testing.T) {
	t.Parallel()
	login, phone, _ := newSlowLogin(t)
	ctx, giveUp := context.WithCancel(t.Context())
	outcome := make(chan error, 1)
	go func() { outcome <- errorOf(phone.client.Do(ctx, request(sip.REGISTER, "sips:b.test", ""))) }()
	call := take(t, login.calls)
	require.NoError(t, call.Err())
	giveUp()
	require.ErrorIs(t, take(t, outcome), context.Canceled)
	take(t, call.Done())

	close(login.proceed)
	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
}

func TestRequestOutlastsTheOneThatFirstCalledToken(t *testing.T) {
	t.Parallel()
	login, phone, registrar := newSlowLogin(t)
	first := testpki.Must(phone.client.TransactionRequest(t.Context(), request(sip.REGISTER, "sips:b.test", "")))
	take(t, login.calls)
	second := phone.later(t, request(sip.MESSAGE, "sips:b.test", ""))
	eventually(t, func() bool { return len(registrar.arrivals) == 2 })
	time.Sleep(brief / 5) // for its 401 to come; if that is late, it calls Token itself

	first.Terminate()
	close(login.proceed)
	assert.Equal(t, "200", take(t, second))
}

func TestTokensContextEndsWithTheAgent(t *testing.T) {
	t.Parallel()
	login, phone, _ := newSlowLogin(t)
	outcome := make(chan error, 1)
	go func() { outcome <- errorOf(phone.client.Do(t.Context(), request(sip.REGISTER, "sips:b.test", ""))) }()
	call := take(t, login.calls)
	require.NoError(t, phone.Close())
	take(t, call.Done())
	require.Error(t, take(t, outcome))
}

// A user who logs in takes longer than a server may be silent.
func TestSlowTokenIsNotTakenForSilence(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	config := office.config()
	config.Token = func(ctx context.Context, challenge siptrust.Challenge) (*oauth2.Token, error) {
		time.Sleep(2 * brief)
		return office.config().Token(ctx, challenge)
	}
	server, backup := newNode(t, certFor("b.test")).serve("TLS").handle(office.protect(siptrust.RoleUAS, "r", answering(200))), newLine(t)
	phone := newBearerPhone(t, config, hasty).knowing("TLS", server, backup)
	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
	assert.Equal(t, of("", "r-1"), tokensSeen(t, server))
}
