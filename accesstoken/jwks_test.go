package accesstoken

import (
	"context"
	"crypto/elliptic"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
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
	clock.advance(defaultJWKSMaxAge - time.Second)
	requireVerdict(t, v, old, "")
	assert.EqualValues(t, 2, server.Fetches.Load())
	clock.advance(time.Second)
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
	requireVerdict(t, v, forged(server, server.SigningKey().KeyID), "issuer's keys")
	assert.EqualValues(t, 2, server.Fetches.Load(), "a known key id causes none")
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
	requireVerdict(t, validator(""), token, "issuer's keys")
	requireVerdict(t, validator(strings.Replace(public, "ES256", "ES384", 1)), token, "issuer's keys")
	for _, unusable := range []string{"1", strings.Replace(public, `"sig"`, `"enc"`, 1), string(testpki.Must(private.MarshalJSON()))} {
		requireUnavailable(t, validator(unusable), token, "no usable key")
	}
	requireUnavailable(t, validator(strings.Repeat(public+",", maxJWKSKeys)+public), token, "more than 100 keys")
}
