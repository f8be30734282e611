package accesstoken

import (
	"context"
	"crypto/elliptic"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func withClock(config JWTConfig) (*JWTValidator, *clock) {
	c := new(clock)
	config.Now = c.now
	return testpki.Must(NewJWTValidator(config)), c
}

// settle waits for a fetch that nobody else waits for.
func settle(v *JWTValidator) {
	v.jwks.mu.Lock()
	running := v.jwks.running
	v.jwks.mu.Unlock()
	if running != nil {
		<-running.done
	}
}

// A front stands before a server, and answers in its place while it has a fault.
type front struct {
	*httptest.Server
	fault    atomic.Pointer[http.HandlerFunc]
	requests atomic.Int64
}

func newFront(t *testing.T, server *testauth.Server) *front {
	f := new(front)
	f.Server = serve(t, func(w http.ResponseWriter, r *http.Request) {
		f.requests.Add(1)
		if fault := f.fault.Load(); fault != nil && *fault != nil {
			(*fault)(w, r)
		} else {
			server.Config.Handler.ServeHTTP(w, r)
		}
	})
	return f
}

func (f *front) set(fault http.HandlerFunc) { f.fault.Store(&fault) }

func status(code int, retryAfter string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", retryAfter)
		http.Error(w, strings.Repeat("sorry ", 60_000), code)
	}
}

// behindFront returns a validator that has seen a good token.
func behindFront(t *testing.T, edit func(*JWTConfig)) (server *testauth.Server, f *front, v *JWTValidator, c *clock, token string) {
	server = newServer(t)
	f, token = newFront(t, server), server.JWT(server.Claims(""))
	config := jwtConfig(server)
	config.JWKSURL = f.URL + "/jwks"
	edit(&config)
	v, c = withClock(config)
	requireVerdict(t, v, token, "")
	return server, f, v, c, token
}

func TestKeyRotation(t *testing.T) {
	server := newServer(t)
	v, clock := withClock(jwtConfig(server))
	old := server.JWT(server.Claims(""))
	requireVerdict(t, v, old, "")

	server.Rotate()
	rotated := server.JWT(server.Claims(""))
	requireVerdict(t, v, rotated, "issuer's keys") // too soon to ask again
	clock.advance(minFetchInterval)
	requireVerdict(t, v, rotated, "")
	assert.EqualValues(t, 2, server.Fetches.Load())

	server.Withdraw()
	clock.advance(defaultJWKSMaxAge*3/4 - time.Second)
	requireVerdict(t, v, old, "")
	settle(v)
	assert.EqualValues(t, 2, server.Fetches.Load())
	clock.advance(defaultJWKSMaxAge/4 + time.Second)
	requireVerdict(t, v, old, "issuer's keys")
	requireVerdict(t, v, rotated, "")
	assert.EqualValues(t, 3, server.Fetches.Load())
}

// forged is a token whose signature names a key id, but is by another key.
func forged(server *testauth.Server, id string) string {
	key := jose.SigningKey{Algorithm: jose.ES256, Key: jose.JSONWebKey{KeyID: id, Key: testpki.ECKey(elliptic.P256())}}
	return testauth.Encrypt(jose.Recipient{Algorithm: jose.ECDH_ES, Key: server.DecryptionKey.Public()}, jose.A128GCM,
		testauth.Sign(key, "JWT", testpki.Must(json.Marshal(server.Claims("")))))
}

func TestUnknownKeyIDsCauseOneFetch(t *testing.T) {
	server := newServer(t)
	v, clock := withClock(jwtConfig(server))
	for round := range 2 { // with an empty cache, then with a full one
		var wg sync.WaitGroup
		begin := make(chan struct{})
		for i := range 1000 {
			token := forged(server, fmt.Sprint("unknown", i))
			wg.Go(func() {
				<-begin
				_, err := v.ValidateToken(t.Context(), token)
				assert.ErrorIs(t, err, siptrust.ErrInvalidToken)
			})
		}
		close(begin)
		wg.Wait()
		assert.EqualValues(t, round+1, server.Fetches.Load())
		clock.advance(minFetchInterval)
	}
	for range 2 {
		requireVerdict(t, v, forged(server, server.SigningKey().KeyID), "issuer's keys")
	}
	assert.EqualValues(t, 3, server.Fetches.Load(), "a known key id has the same limit")
}

func TestCachedKeysDuringAnOutage(t *testing.T) {
	server := newServer(t)
	v, clock := withClock(jwtConfig(server))
	token := server.JWT(server.Claims(""))
	requireVerdict(t, v, token, "")
	server.Close()

	clock.advance(minFetchInterval)
	requireUnavailable(t, v, forged(server, "unknown"), "signing keys")
	requireVerdict(t, v, token, "")
	clock.advance(defaultJWKSMaxAge)
	requireUnavailable(t, v, token, "signing keys")
}

func TestFailedFetchesAreRateLimitedToo(t *testing.T) {
	server := newServer(t)
	requests := 0
	config := jwtConfig(server)
	config.JWKSURL = serve(t, func(w http.ResponseWriter, r *http.Request) {
		if requests++; requests == 1 {
			w.WriteHeader(http.StatusBadGateway)
		} else {
			server.Config.Handler.ServeHTTP(w, r)
		}
	}).URL + "/jwks"
	v, clock := withClock(config)
	token := server.JWT(server.Claims(""))
	requireUnavailable(t, v, token, "502")
	requireUnavailable(t, v, token, "502")
	clock.advance(minFetchInterval)
	requireVerdict(t, v, token, "")
}

func TestOneCallerGivingUpSpoilsNothing(t *testing.T) {
	server := newServer(t)
	ctx, cancel := context.WithCancel(t.Context())
	release := make(chan struct{})
	config := jwtConfig(server)
	config.JWKSURL = serve(t, func(w http.ResponseWriter, r *http.Request) {
		cancel()
		<-release
		server.Config.Handler.ServeHTTP(w, r)
	}).URL + "/jwks"
	v, _ := withClock(config)
	token := server.JWT(server.Claims(""))

	_, err := v.ValidateToken(ctx, token)
	require.ErrorIs(t, err, context.Canceled)
	require.ErrorIs(t, err, siptrust.ErrValidatorUnavailable)
	close(release)
	requireVerdict(t, v, token, "")
	assert.EqualValues(t, 1, server.Fetches.Load())
}

func TestWhichKeysOfAJWKSCount(t *testing.T) {
	server := newServer(t)
	private := server.SigningKey()
	public := string(testpki.Must(private.Public().MarshalJSON()))
	validator := func(keys string) *JWTValidator {
		config := jwtConfig(server)
		config.JWKSURL = serve(t, answer(`{"keys":[`+keys+`]}`)).URL
		return testpki.Must(NewJWTValidator(config))
	}
	token := server.JWT(server.Claims(""))
	requireVerdict(t, validator(`{"kty":"new"},{"kty":"oct","k":"AAAA"},`+public), token, "")
	requireVerdict(t, validator(strings.Replace(public, `"use":"sig",`, "", 1)), token, "")
	requireVerdict(t, validator(strings.Repeat(public+",", maxJWKSKeys-1)+public), token, "")
	requireVerdict(t, validator(""), token, "issuer's keys")
	requireVerdict(t, validator(strings.Replace(public, "ES256", "ES384", 1)), token, "issuer's keys")
	for _, unusable := range []string{"1", strings.Replace(public, `"sig"`, `"enc"`, 1), string(testpki.Must(private.MarshalJSON()))} {
		requireUnavailable(t, validator(unusable), token, "no usable key")
	}
	requireUnavailable(t, validator(strings.Repeat(public+",", maxJWKSKeys)+public), token, "more than 100 keys")
}

func TestKeysAreRefreshedAhead(t *testing.T) {
	for _, maxAge := range []time.Duration{defaultJWKSMaxAge, 8 * time.Second} {
		server, front, v, clock, token := behindFront(t, func(c *JWTConfig) { c.JWKSMaxAge = maxAge })
		release := make(chan struct{})
		front.set(func(w http.ResponseWriter, _ *http.Request) { <-release; w.WriteHeader(http.StatusBadGateway) })
		clock.advance(maxAge * 3 / 4)
		requireVerdict(t, v, token, "") // while the fetch hangs
		requireVerdict(t, v, server.JWT(server.Claims("")), "")
		close(release)
		for range 2 {
			settle(v)
			requireVerdict(t, v, token, "")
		}
		assert.EqualValues(t, 2, front.requests.Load(), "a failure is not retried at once")

		front.set(nil)
		clock.advance(maxAge / 8)
		requireVerdict(t, v, token, "")
		settle(v)
		front.set(status(http.StatusBadGateway, ""))
		clock.advance(maxAge / 2)
		requireVerdict(t, v, token, "")
		assert.EqualValues(t, 3, front.requests.Load())
	}
}

func TestStaleKeys(t *testing.T) {
	stale := func(c *JWTConfig) { c.JWKSMaxStale = 20 * time.Minute }
	down := status(http.StatusBadGateway, "")
	t.Run("serve for their time", func(t *testing.T) {
		server, front, v, clock, token := behindFront(t, stale)
		front.set(down)
		clock.advance(defaultJWKSMaxAge)
		requireVerdict(t, v, token, "")
		requireUnavailable(t, v, forged(server, "unknown"), "502")
		clock.advance(20*time.Minute - time.Second)
		requireVerdict(t, v, token, "")
		clock.advance(time.Second)
		requireUnavailable(t, v, token, "502")
	})
	t.Run("only once a fetch has failed", func(t *testing.T) {
		server, _, v, clock, token := behindFront(t, stale)
		server.Rotate()
		server.Withdraw()
		clock.advance(defaultJWKSMaxAge)
		requireVerdict(t, v, token, "issuer's keys")
	})
	t.Run("until the server is back", func(t *testing.T) {
		server, front, v, clock, token := behindFront(t, stale)
		front.set(down)
		clock.advance(defaultJWKSMaxAge)
		requireVerdict(t, v, token, "")
		server.Rotate()
		server.Withdraw()
		front.set(nil)
		clock.advance(minFetchInterval)
		requireVerdict(t, v, token, "")
		settle(v)
		requireVerdict(t, v, token, "issuer's keys")
	})
	for keys, want := range map[string]error{"": siptrust.ErrInvalidToken, `{"kty":"new"}`: siptrust.ErrValidatorUnavailable} {
		t.Run("not after the set ["+keys+"]", func(t *testing.T) {
			_, front, v, clock, token := behindFront(t, stale)
			front.set(answer(`{"keys":[` + keys + `]}`))
			clock.advance(defaultJWKSMaxAge)
			_, err := v.ValidateToken(t.Context(), token)
			require.ErrorIs(t, err, want)
			front.set(down)
			for range 2 {
				clock.advance(defaultJWKSMaxAge / 2)
				requireUnavailable(t, v, token, "502")
			}
		})
	}
}

func TestNewKeyUnderAnOldID(t *testing.T) {
	server, _, v, clock, old := behindFront(t, func(*JWTConfig) {})
	server.Replace()
	clock.advance(minFetchInterval)
	requireVerdict(t, v, server.JWT(server.Claims("")), "")
	requireVerdict(t, v, old, "issuer's keys")
}

func TestChangingAKeysTermsEndsItsCachedTokens(t *testing.T) {
	for _, edit := range []func(*jose.JSONWebKey){
		func(key *jose.JSONWebKey) { key.KeyID = "other" },
		func(key *jose.JSONWebKey) { key.Algorithm = "ES384" },
	} {
		server, front, v, clock, token := behindFront(t, func(*JWTConfig) {})
		key := server.SigningKey()
		edit(&key)
		front.set(answer(`{"keys":[` + string(testpki.Must(key.Public().MarshalJSON())) + `]}`))
		clock.advance(defaultJWKSMaxAge)
		for range 2 {
			requireVerdict(t, v, token, "issuer's keys")
		}
	}
}

func TestTokenThatExpiresDuringTheFetch(t *testing.T) {
	server, front, v, clock, token := behindFront(t, func(*JWTConfig) {})
	clock.advance(defaultJWKSMaxAge)
	front.set(func(w http.ResponseWriter, r *http.Request) {
		clock.advance(defaultJWKSMaxAge / 2)
		server.Config.Handler.ServeHTTP(w, r)
	})
	claims := server.Claims("")
	claims["exp"] = clock.now().Unix() + 1
	requireVerdict(t, v, server.JWT(claims), "expired")
	requireVerdict(t, v, token, "")
}
