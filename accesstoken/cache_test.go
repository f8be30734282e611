package accesstoken

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestCacheSavesTheDecryption(t *testing.T) {
	for size, kept := range map[int]bool{0: true, 1: true, -1: false} {
		server, _, v, clock, token := behindFront(t, func(c *JWTConfig) { c.CacheSize = size })
		early := server.Claims("")
		early["nbf"] = start.Unix() + 60
		refused := server.JWT(early)
		requireVerdict(t, v, refused, "not valid before")
		v.decryptionKeys = func() keyRing { return nil }
		clock.advance(time.Minute)
		_, err := v.ValidateToken(t.Context(), token)
		assert.Equal(t, kept, err == nil)
		requireVerdict(t, v, refused, "DecryptionKeys")
	}
}

func TestCacheWithKeysThatAreGiven(t *testing.T) {
	server := newServer(t)
	config, private := jwtConfig(server), server.SigningKey()
	config.JWKSURL, config.SigningKeys = "", []SigningKey{{Key: private.Public().Key}}
	v, token := testpki.Must(NewJWTValidator(config)), server.JWT(server.Claims(""))
	requireVerdict(t, v, token, "")
	v.decryptionKeys = func() keyRing { return nil }
	requireVerdict(t, v, token, "")
}

func TestClaimsThatThePayloadSpellsTakeNoRoom(t *testing.T) {
	size := func(value string) int {
		return (&accepted{raw: "spelled", issuer: value, subject: value, clientID: value, audience: []string{value}, scopes: []string{value}}).compact()
	}
	assert.Equal(t, size(""), size("spelled"))
	assert.InDelta(t, size("")+5*(1000+16)*9/8, size(strings.Repeat("x", 1000)), 2)
}

func TestCallerCannotChangeCachedClaims(t *testing.T) {
	server := newServer(t)
	config := introspectionConfig(server)
	config.CacheFor = time.Hour
	for v, token := range map[siptrust.TokenValidator]string{
		testpki.Must(NewJWTValidator(jwtConfig(server))): server.JWT(server.Claims("a <b>")),
		testpki.Must(NewIntrospector(config)):            server.Reference(server.Claims("a <b>")),
	} {
		for range 3 {
			claims := requireVerdict(t, v, token, "")
			assert.Equal(t, []string{testauth.Audience, "a", "<b>", testauth.Subject},
				slices.Concat(claims.Audience, claims.Scopes, []string{claims.StringClaim("sub")}))
			clear(claims.Audience)
			clear(claims.Scopes)
			clear(claims.Raw)
		}
	}
}

func TestCacheStaysWithinItsBytes(t *testing.T) {
	heap := func() uint64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return stats.HeapAlloc
	}
	for _, scopes := range []int{1, 300, 7000} {
		c, before, scope := newTokenCache(1<<30), heap(), strings.Repeat("abc ", scopes)
		for i := 0; c.entries.Len() >= i-10; i++ {
			c.put(digestOf(fmt.Sprint(i)), accept(&claimSet{}, strings.Fields(scope), []byte(scope)), start)
		}
		assert.Less(t, heap()-before, uint64(maxCacheBytes), "with %d scopes", scopes)
		runtime.KeepAlive(c)
	}
}

func TestExpiredTokensMakeRoomFirst(t *testing.T) {
	c := newTokenCache(10)
	for i := range 20 {
		c.put(digestOf(fmt.Sprint(i)), &accepted{expiry: start.Unix() + int64(i/10)}, start)
	}
	for i := range 20 {
		_, a := c.get(fmt.Sprint(i))
		assert.Equal(t, i >= 10, a != nil, i)
	}
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestVerdictIsTheSameWithTheCache(t *testing.T) {
	outcomes := map[string]int{}
	for seed := range uint64(20) {
		rng, server, clock := rand.New(rand.NewPCG(seed, seed)), newServer(t), new(clock)
		var fault http.Handler
		var gate sync.Mutex // keeps a refresh from landing at another moment in each validator
		config := jwtConfig(server)
		config.Now, config.JWKSMaxStale, config.Leeway = clock.now, time.Duration(rng.IntN(2))*10*time.Minute, time.Duration(rng.IntN(2))*time.Minute
		config.HTTPClient = &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			gate.Lock()
			defer gate.Unlock()
			w := httptest.NewRecorder()
			cmp.Or(fault, server.Config.Handler).ServeHTTP(w, r)
			return w.Result(), nil
		})}
		var validators []*JWTValidator
		for _, config.CacheSize = range []int{-1, 0, 3} {
			validators = append(validators, testpki.Must(NewJWTValidator(config)))
		}
		tokens := []string{forged(server, server.SigningKey().KeyID)}
		for step := range 400 {
			switch n := rng.IntN(100); {
			case n < 2:
				server.Rotate()
			case n < 4:
				server.Replace()
			case n < 6:
				server.Withdraw()
			case n < 12:
				fault = []http.Handler{nil, nil, nil, status(503, "30"), status(500, ""), answer(`{"keys":[]}`)}[rng.IntN(6)]
			case n < 25:
				clock.advance(time.Duration(rng.IntN(400)-40) * time.Second)
			case n < 40:
				claims := server.Claims(fmt.Sprint("s", step))
				claims["nbf"], claims["exp"] = clock.now().Unix()+rng.Int64N(400)-300, clock.now().Unix()+rng.Int64N(1800)
				tokens = append(tokens, server.JWT(claims))
			}
			token := tokens[max(0, len(tokens)-1-rng.IntN(5))]
			var verdicts []string
			for _, v := range validators {
				gate.Lock()
				open := sync.OnceFunc(gate.Unlock)
				claims, err := v.ValidateToken(waitingContext{t.Context(), open}, token)
				open()
				settle(v)
				verdicts = append(verdicts, fmt.Sprint(claims, err))
				outcomes[fmt.Sprint(err == nil, errors.Is(err, siptrust.ErrInvalidToken))]++
			}
			require.Len(t, slices.Compact(verdicts), 1, "seed %d, step %d", seed, step)
		}
	}
	require.Len(t, outcomes, 3)
	for outcome, n := range outcomes {
		assert.Greater(t, n, 1000, outcome)
	}
}

// A waitingContext tells when its holder starts to wait.
type waitingContext struct {
	context.Context
	waits func()
}

func (c waitingContext) Done() <-chan struct{} {
	c.waits()
	return c.Context.Done()
}
