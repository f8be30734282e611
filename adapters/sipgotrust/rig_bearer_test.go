package sipgotrust_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A tokenOffice stands for the authorization server. It issues "r-1", "r-2" and so on
// for the realm "r", and keeps the challenges that it was asked about.
type tokenOffice struct {
	mu     sync.Mutex
	asked  []siptrust.Challenge
	issued map[string]int // by realm
	lapsed map[string]bool
}

func newTokenOffice() *tokenOffice {
	return &tokenOffice{issued: map[string]int{}, lapsed: map[string]bool{}}
}

func (o *tokenOffice) issue(_ context.Context, challenge siptrust.Challenge) (string, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.asked = append(o.asked, challenge)
	o.issued[challenge.Realm]++
	return fmt.Sprint(challenge.Realm, "-", o.issued[challenge.Realm]), nil
}

func (o *tokenOffice) lapse(tokens ...string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, token := range tokens {
		o.lapsed[token] = true
	}
}

// errorCodes has one entry for each token that was asked for.
func (o *tokenOffice) errorCodes() (codes []string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, challenge := range o.asked {
		codes = append(codes, challenge.ErrorCode)
	}
	return codes
}

// A realmValidator grants an office's tokens for one realm, until they lapse. It also
// grants those that were asked for by DefaultServer, before any realm was known.
type realmValidator struct {
	office *tokenOffice
	realm  string
}

func (v realmValidator) ValidateToken(_ context.Context, token string) (siptrust.Claims, error) {
	v.office.mu.Lock()
	defer v.office.mu.Unlock()
	realm, _, _ := strings.Cut(token, "-")
	if v.office.lapsed[token] || realm != v.realm && realm != "" {
		return siptrust.Claims{}, siptrust.ErrInvalidToken
	}
	return siptrust.Claims{Subject: token}, nil
}

func (o *tokenOffice) guard(role siptrust.GuardRole, realm string) *siptrust.Guard {
	return testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Role: role, Realm: realm, AuthzServer: authzServer, Validator: realmValidator{o, realm}}))
}

// protect puts a guard of its own in front of next.
func (o *tokenOffice) protect(role siptrust.GuardRole, realm string, next sipgo.RequestHandler) sipgo.RequestHandler {
	return sipgotrust.Protect(o.guard(role, realm), func(req *sip.Request, tx sip.ServerTransaction, _ siptrust.Grant) { next(req, tx) })
}

// tersely drops the error code from a handler's challenges, as Flexisip never sends one.
func tersely(next sipgo.RequestHandler) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) { next(req, terseTransaction{tx}) }
}

type terseTransaction struct{ sip.ServerTransaction }

func (tx terseTransaction) Respond(res *sip.Response) error {
	for _, name := range of("WWW-Authenticate", "Proxy-Authenticate") {
		if header := res.GetHeader(name); header != nil {
			challenge := testpki.Must(siptrust.ParseChallenge(header.Value()))
			challenge.ErrorCode = ""
			res.ReplaceHeader(sip.NewHeader(name, testpki.Must(challenge.HeaderValue())))
		}
	}
	return tx.ServerTransaction.Respond(res)
}

// challengeHeaders names the header that each status carries its challenges in.
var challengeHeaders = map[int]string{401: "WWW-Authenticate", 407: "Proxy-Authenticate"}

func bearerChallenge(realm string) string {
	return fmt.Sprintf(`Bearer realm=%q, authz_server=%q`, realm, authzServer)
}

const digestChallenge = `Digest realm="r", nonce="n", algorithm=MD5`

// alwaysChallenging answers each request with the challenges, in a header each.
func alwaysChallenging(status int, challenges ...string) sipgo.RequestHandler {
	var headers []sip.Header
	for _, challenge := range challenges {
		headers = append(headers, sip.NewHeader(challengeHeaders[status], challenge))
	}
	return answering(status, headers...)
}

// grantingDigest answers 200 to any Digest credentials, and challenges every other request.
func grantingDigest(status int, challenges ...string) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		if strings.Contains(req.String(), "Authorization: Digest ") {
			answering(200, sip.NewHeader("Contact", "<sips:b.test>"))(req, tx)
		} else {
			alwaysChallenging(status, challenges...)(req, tx)
		}
	}
}

// tokensOn lists a request's Bearer tokens, the proxies' first, with spaces between.
func tokensOn(req *sip.Request) string {
	var tokens []string
	for _, name := range of("Proxy-Authorization", "Authorization") {
		for _, header := range req.GetHeaders(name) {
			if credentials, err := siptrust.ParseCredentials(header.Value()); err == nil {
				tokens = append(tokens, credentials.Token)
			}
		}
	}
	return strings.Join(tokens, " ")
}

// tokensSeen takes the requests that have reached a server, and returns tokensOn of each.
func tokensSeen(t *testing.T, server *node) (tokens []string) {
	t.Helper()
	for len(server.arrivals) > 0 {
		tokens = append(tokens, tokensOn(take(t, server.arrivals).Request))
	}
	return tokens
}
