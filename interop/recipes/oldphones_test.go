package recipes_test

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// oldPhonesRegistrar calls register for a REGISTER from the owner of its To. A user who has
// a password is asked for Digest, and any other for Bearer. No 401 offers both: some old
// phones crash on that or do not answer, and a stolen password would get around the token.
func oldPhonesRegistrar(guard *siptrust.Guard, realm string, passwords map[string]string, register sipgo.RequestHandler) sipgo.RequestHandler {
	byDigest := oldPhonesDigest{realm: realm, key: []byte(rand.Text())}
	byBearer := sipgotrust.Protect(guard, func(req *sip.Request, tx sip.ServerTransaction, grant siptrust.Grant) {
		if !siptrust.EqualAOR(grant.Claims.Subject, req.To().Address.String()) {
			_ = tx.Respond(sip.NewResponseFromRequest(req, 403, "Forbidden", nil))
			return
		}
		register(req, tx)
	})
	return func(req *sip.Request, tx sip.ServerTransaction) {
		if req.To() == nil || !siptrust.Equal(req.To().Address.Host, realm) {
			_ = tx.Respond(sip.NewResponseFromRequest(req, 404, "Not Found", nil))
			return
		}
		password, isOld := passwords[req.To().Address.User]
		if !isOld {
			byBearer(req, tx)
			return
		}
		if challenge := byDigest.check(req, password, time.Now()); challenge != nil {
			res := sip.NewResponseFromRequest(req, 401, "Unauthorized", nil)
			res.AppendHeader(sip.NewHeader("WWW-Authenticate", challenge.String()))
			_ = tx.Respond(res)
			return
		}
		register(req, tx)
	}
}

// oldPhonesDigest checks Digest credentials, and keeps no state. A nonce serves one source
// address for five minutes. That stops a replay on TLS, but not on UDP, where a source can be forged.
type oldPhonesDigest struct {
	realm string
	key   []byte
}

// check returns the challenge to send, or nil if req proves the password of the user in its To.
func (d oldPhonesDigest) check(req *sip.Request, password string, now time.Time) *digest.Challenge {
	challenge := &digest.Challenge{Realm: d.realm, Nonce: d.nonce(req, now.Unix()), Algorithm: "MD5", QOP: []string{"auth"}}
	header := req.GetHeader("Authorization")
	if header == nil {
		return challenge
	}
	got, err := digest.ParseCredentials(header.Value())
	if err != nil {
		return challenge
	}
	answered := *challenge
	answered.Nonce = got.Nonce
	want, err := digest.Digest(&answered, digest.Options{Username: req.To().Address.User, Password: password,
		Method: req.Method.String(), URI: got.URI, Cnonce: got.Cnonce, Count: got.Nc})
	if err != nil || !hmac.Equal([]byte(got.Response), []byte(want.Response)) {
		return challenge
	}
	stamp, _, _ := strings.Cut(got.Nonce, ".")
	issued, _ := strconv.ParseInt(stamp, 10, 64) // a bad stamp fails the next test
	if !hmac.Equal([]byte(got.Nonce), []byte(d.nonce(req, issued))) || now.Unix()-issued > 5*60 {
		challenge.Stale = true // the password is right, so the phone need not ask its user
		return challenge
	}
	return nil
}

func (d oldPhonesDigest) nonce(req *sip.Request, issued int64) string {
	mac := hmac.New(sha256.New, d.key)
	fmt.Fprintln(mac, issued, req.Source())
	return fmt.Sprintf("%d.%x", issued, mac.Sum(nil)[:16])
}

// The recipe ends here.

// An oldPhonesSite is example.com's registrar. Bob and Carol have passwords, and Alice has none.
type oldPhonesSite struct {
	authz   *testauth.Server
	policy  siptrust.Policy
	address string
}

func oldPhonesStart(t *testing.T) oldPhonesSite {
	t.Helper()
	authz, ca := testauth.New(), testpki.NewRoot("CA")
	t.Cleanup(authz.Close)
	validator := testpki.Must(accesstoken.NewJWTValidator(accesstoken.JWTConfig{Issuer: authz.URL, Audience: testauth.Audience,
		JWKSURL: authz.URL + "/jwks", HTTPClient: authz.Client(), DecryptionKeys: []accesstoken.DecryptionKey{{Key: authz.DecryptionKey}}}))
	guard := testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Realm: "example.com", AuthzServer: authz.URL, Validator: validator}))

	policy := siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true}
	agent := testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: policy, TLS: ca.Leaf("URI:sip:example.com").Config()}))
	t.Cleanup(func() { _ = agent.Close() })
	server := testpki.Must(sipgo.NewServer(agent.UA()))
	passwords := map[string]string{"bob": "bob's", "carol": "carol's"}
	server.OnRegister(oldPhonesRegistrar(guard, "example.com", passwords, func(req *sip.Request, tx sip.ServerTransaction) {
		_ = tx.Respond(sip.NewResponseFromRequest(req, 200, "OK", nil))
	}))
	listener := agent.Listener(testpki.Must(net.Listen("tcp", "127.0.0.1:0")))
	go func() { _ = server.ServeTLS(listener) }() // until the Agent closes
	return oldPhonesSite{authz, policy, listener.Addr().String()}
}

// phone returns a client with a connection of its own.
func (s oldPhonesSite) phone(t *testing.T) *sipgo.Client {
	t.Helper()
	agent := testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: s.policy}))
	t.Cleanup(func() { _ = agent.Close() })
	return testpki.Must(agent.NewClient())
}

// register sends a REGISTER for an account, such as "bob@example.com".
func (s oldPhonesSite) register(t *testing.T, phone *sipgo.Client, account string, credentials ...string) (*sip.Request, *sip.Response) {
	t.Helper()
	user, host, _ := strings.Cut(account, "@")
	req := sip.NewRequest(sip.REGISTER, sip.Uri{Scheme: "sips", Host: "example.com"})
	req.AppendHeader(&sip.ToHeader{Address: sip.Uri{Scheme: "sips", User: user, Host: host}})
	for _, value := range credentials {
		req.AppendHeader(sip.NewHeader("Authorization", value))
	}
	req.SetDestination(s.address)
	res, err := phone.Do(oldPhonesContext(t), req)
	require.NoError(t, err)
	return req, res
}

func (s oldPhonesSite) bearer(account string) string {
	claims := s.authz.Claims("")
	claims["sub"] = "sip:" + account
	return "Bearer " + s.authz.JWT(claims)
}

func oldPhonesContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	return ctx
}

// oldPhonesOffers returns the scheme of each challenge in a response.
func oldPhonesOffers(res *sip.Response) (schemes []string) {
	for _, header := range res.GetHeaders("WWW-Authenticate") {
		scheme, _, _ := strings.Cut(header.Value(), " ")
		schemes = append(schemes, scheme)
	}
	return schemes
}

func oldPhonesAnswer(challenge *digest.Challenge, user, password string) string {
	options := digest.Options{Method: "REGISTER", URI: "sips:example.com", Username: user, Password: password}
	return testpki.Must(digest.Digest(challenge, options)).String()
}

func TestOldPhonesGetOneSchemeByAccount(t *testing.T) {
	site := oldPhonesStart(t)
	phone := site.phone(t)
	_, res := site.register(t, phone, "bob@example.com")
	challenge := testpki.Must(digest.ParseChallenge(res.GetHeader("WWW-Authenticate").Value()))
	password := func(user, password string) []string { return []string{oldPhonesAnswer(challenge, user, password)} }
	token := func(account string) []string { return []string{site.bearer(account)} }
	onlyDigest, onlyBearer := []string{"Digest"}, []string{"Bearer"}

	for _, tt := range []struct {
		name, account string
		credentials   []string
		status        int
		offers        []string
	}{
		{"an old account is asked for Digest", "bob@example.com", nil, 401, onlyDigest},
		{"its password registers it", "bob@example.com", password("bob", "bob's"), 200, nil},
		{"a wrong password", "bob@example.com", password("bob", "wrong"), 401, onlyDigest},
		{"another user's password", "bob@example.com", password("carol", "carol's"), 401, onlyDigest},
		{"malformed Digest", "bob@example.com", []string{`Digest username="`}, 401, onlyDigest},
		{"a token for an old account", "bob@example.com", token("bob@example.com"), 401, onlyDigest},
		{"a new account is asked for Bearer", "alice@example.com", nil, 401, onlyBearer},
		{"its token registers it", "alice@example.com", token("alice@example.com"), 200, nil},
		{"another user's token", "alice@example.com", token("dave@example.com"), 403, nil},
		{"an empty password for a new account", "alice@example.com", password("alice", ""), 401, onlyBearer},
		{"the same user at another domain", "bob@example.net", password("bob", "bob's"), 404, nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			_, res := site.register(t, phone, tt.account, tt.credentials...)
			assert.Equal(t, tt.status, res.StatusCode)
			assert.Equal(t, tt.offers, oldPhonesOffers(res))
		})
	}

	t.Run("credentials are no good on another connection", func(t *testing.T) {
		_, res := site.register(t, site.phone(t), "bob@example.com", password("bob", "bob's")...)
		assert.Equal(t, 401, res.StatusCode)
	})

	t.Run("sipgo's own Digest code registers", func(t *testing.T) {
		req, res := site.register(t, phone, "carol@example.com")
		res, err := phone.DoDigestAuth(oldPhonesContext(t), req, res, sipgo.DigestAuth{Username: "carol", Password: "carol's"})
		require.NoError(t, err)
		assert.Equal(t, 200, res.StatusCode)
	})
}

func TestOldPhonesNonce(t *testing.T) {
	checker, issued := oldPhonesDigest{realm: "example.com", key: []byte("key")}, time.Unix(1_800_000_000, 0)
	request := func() *sip.Request {
		req := sip.NewRequest(sip.REGISTER, sip.Uri{Scheme: "sips", Host: "example.com"})
		req.AppendHeader(&sip.ToHeader{Address: sip.Uri{User: "bob", Host: "example.com"}})
		req.SetSource("192.0.2.1:40000")
		return req
	}
	ours := checker.check(request(), "right", issued).Nonce
	redated := strings.Replace(ours, "1800000000.", "1800000600.", 1)

	for _, tt := range []struct {
		name, nonce, password string
		age                   time.Duration
		passes, stale         bool
	}{
		{name: "serves for five minutes", nonce: ours, password: "right", age: 5 * time.Minute, passes: true},
		{name: "is stale after that", nonce: ours, password: "right", age: 5*time.Minute + time.Second, stale: true},
		{name: "is not called stale with a wrong password", nonce: ours, password: "wrong", age: time.Hour},
		{name: "cannot be given a later date", nonce: redated, password: "right", age: 10 * time.Minute, stale: true},
		{name: "cannot be made up", nonce: "made up", password: "right", stale: true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			answered := &digest.Challenge{Realm: "example.com", Nonce: tt.nonce, QOP: []string{"auth"}}
			req := request()
			req.AppendHeader(sip.NewHeader("Authorization", oldPhonesAnswer(answered, "bob", tt.password)))
			challenge := checker.check(req, "right", issued.Add(tt.age))
			require.Equal(t, tt.passes, challenge == nil)
			if !tt.passes {
				assert.Equal(t, tt.stale, challenge.Stale)
			}
		})
	}
}
