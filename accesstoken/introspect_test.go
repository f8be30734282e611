package accesstoken

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestIntrospection(t *testing.T) {
	server := newServer(t)
	token := server.Reference(server.Claims("a"))
	v := testpki.Must(NewIntrospector(introspectionConfig(server)))
	claims := requireVerdict(t, v, token, "")
	assert.Equal(t, testauth.Subject, claims.StringClaim("sub"))
	assert.NotContains(t, string(claims.Raw), token[:20], "the server sent it back as jti")
	assert.NotContains(t, fmt.Sprintf("%+v %#v", v, v), "secret")
	requireVerdict(t, v, "unknown", "not active")
}

func TestIntrospectionRequest(t *testing.T) {
	for _, tt := range []struct {
		name, secret string
		inBody       bool
		want         string
	}{
		{"Basic", "s:1\n", false, "a+b s%3A1 token=t%2B%26&token_type_hint=access_token"},
		{"in the body", "s:1", true, "  client_id=a+b&client_secret=s%3A1&token=t%2B%26&token_type_hint=access_token"},
		{"by the HTTP client", "", false, "  client_id=a+b&token=t%2B%26&token_type_hint=access_token"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			server := serve(t, func(w http.ResponseWriter, r *http.Request) {
				id, secret, _ := r.BasicAuth()
				assert.NoError(t, r.ParseForm())
				assert.Equal(t, tt.want, id+" "+secret+" "+r.PostForm.Encode())
				answer("\ufeff"+`{"active":true,"iss":"any, since no Issuer is set"}`)(w, r)
			})
			requireVerdict(t, testpki.Must(NewIntrospector(IntrospectionConfig{URL: server.URL, ClientID: "a b", ClientSecret: tt.secret,
				SecretInBody: tt.inBody, AllowMissingAudience: true, HTTPClient: server.Client()})), "t+&", "")
		})
	}
}

func TestAllowMissingAudienceStillChecksOneThatIsThere(t *testing.T) {
	server := newServer(t)
	config := introspectionConfig(server)
	config.Audience, config.AllowMissingAudience = "", true
	requireVerdict(t, testpki.Must(NewIntrospector(config)), server.Reference(server.Claims("")), "Audience is empty")
}

func TestIntrospectionFaultsAreNotTheTokens(t *testing.T) {
	server := newServer(t)
	config := introspectionConfig(server)
	requireUnavailable(t, testpki.Must(NewIntrospector(config)), server.Reference(testauth.Claims{"exp": "soon"}), `wrong JSON type in "exp"`)
	config.ClientSecret = "wrong"
	requireUnavailable(t, testpki.Must(NewIntrospector(config)), server.Reference(server.Claims("")), "ClientSecret, and whether it wants SecretInBody")
	_, err := testpki.Must(NewIntrospector(config)).ValidateToken(t.Context(), "token")
	assert.NotContains(t, err.Error(), config.ClientSecret)
}

func TestNewIntrospectorRefuses(t *testing.T) {
	server := newServer(t)
	for says, edit := range map[string]func(*IntrospectionConfig){
		"URL is empty": func(c *IntrospectionConfig) { c.URL = "" },
		"https":        func(c *IntrospectionConfig) { c.URL = "http://127.0.0.1/" },
		"ClientID":     func(c *IntrospectionConfig) { c.ClientID = "" },
		"ClientSecret": func(c *IntrospectionConfig) { c.ClientSecret, c.HTTPClient = "", nil },
		"CacheFor":     func(c *IntrospectionConfig) { c.CacheFor = -1 },
		"MaxRequests":  func(c *IntrospectionConfig) { c.MaxRequests = -1 },
		"Audience":     func(c *IntrospectionConfig) { c.Audience = "" },
	} {
		config := introspectionConfig(server)
		edit(&config)
		_, err := NewIntrospector(config)
		require.ErrorIs(t, err, siptrust.ErrConfig)
		require.ErrorContains(t, err, says)
	}
}

func introspectorBehindFront(t *testing.T, edit func(*IntrospectionConfig)) (*testauth.Server, *front, *Introspector, *clock) {
	server, clock := newServer(t), new(clock)
	front, config := newFront(t, server), introspectionConfig(server)
	config.URL, config.Now = front.URL+"/introspect", clock.now
	edit(&config)
	return server, front, testpki.Must(NewIntrospector(config)), clock
}

func TestCacheFor(t *testing.T) {
	inactive := answer(`{"active":false}`)
	for _, tt := range []struct {
		name           string
		cacheFor, life time.Duration
		exp            int64
	}{
		{"never", 0, 0, 3600},
		{"for its time", time.Minute, time.Minute, 3600},
		{"not past exp, whatever the leeway", time.Minute, 30 * time.Second, 30},
	} {
		t.Run(tt.name, func(t *testing.T) {
			server, front, v, clock := introspectorBehindFront(t, func(c *IntrospectionConfig) { c.CacheFor, c.Leeway = tt.cacheFor, time.Hour })
			claims := server.Claims("")
			claims["exp"] = start.Unix() + tt.exp
			token := server.Reference(claims)
			front.set(inactive)
			requireVerdict(t, v, token, "not active")
			front.set(status(http.StatusBadGateway, ""))
			requireUnavailable(t, v, token, "502")
			front.set(nil)
			requireVerdict(t, v, token, "")

			front.set(inactive)
			if clock.advance(tt.life - time.Second); tt.life > 0 {
				requireVerdict(t, v, token, "")
			}
			clock.advance(time.Second)
			requireVerdict(t, v, token, "not active")
			clock.advance(-time.Second)
			requireVerdict(t, v, token, "not active")
		})
	}
}

func TestCallersShareOneIntrospection(t *testing.T) {
	server, front, v, _ := introspectorBehindFront(t, func(c *IntrospectionConfig) { c.CacheFor = time.Minute })
	token := server.Reference(server.Claims(""))
	first, leave := context.WithCancel(t.Context())
	var waiting, all sync.WaitGroup
	waiting.Add(50)
	front.set(func(w http.ResponseWriter, r *http.Request) {
		leave()
		waiting.Wait()
		server.Config.Handler.ServeHTTP(w, r)
	})
	for _, token := range []string{token, "asked by one who has left"} {
		_, err := v.ValidateToken(first, token)
		require.ErrorIs(t, err, context.Canceled)
	}
	for range 50 {
		all.Go(func() {
			_, err := v.ValidateToken(waitingContext{t.Context(), sync.OnceFunc(waiting.Done)}, token)
			assert.NoError(t, err)
		})
	}
	all.Wait()
	assert.EqualValues(t, 1, front.requests.Load())
	assert.Empty(t, v.inquiries.running)
}

func TestMaxRequests(t *testing.T) {
	for setting, want := range map[int]int64{0: 64, 3: 3} {
		server, front, v, _ := introspectorBehindFront(t, func(c *IntrospectionConfig) { c.MaxRequests, c.Timeout = setting, time.Minute })
		token, release := server.Reference(server.Claims("")), make(chan struct{})
		front.set(func(w http.ResponseWriter, r *http.Request) { <-release; status(http.StatusTooManyRequests, "9")(w, r) })
		var all sync.WaitGroup
		for range 200 {
			all.Go(func() {
				_, err := v.ValidateToken(t.Context(), token)
				assert.ErrorContains(t, err, "429")
			})
		}
		require.Eventually(t, func() bool { return front.requests.Load() >= want }, time.Minute, time.Millisecond)
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		_, err := v.ValidateToken(ctx, token)
		cancel()
		close(release)
		all.Wait()
		require.ErrorContains(t, err, "MaxRequests")
		assert.Equal(t, want, front.requests.Load(), "those who waited heed the Retry-After")
	}
}

func TestWaitLeavesTimeToBeAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := testpki.Must(newEndpoint("URL", "https://127.0.0.1", &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			time.Sleep(100 * time.Millisecond) // 10 a second, in the bubble's time
			return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, r.Context().Err()
		})}, time.Second, time.Now, 1))
		var answered atomic.Int64
		var all sync.WaitGroup
		for range 1000 { // 20 a second
			all.Go(func() {
				if errorOf(e.call(t.Context(), http.MethodGet, nil, nil)) == nil {
					answered.Add(1)
				}
			})
			time.Sleep(50 * time.Millisecond)
		}
		all.Wait()
		assert.InDelta(t, 500, answered.Load(), 10)
	})
}

func TestInquiriesThatNobodyWaitsForAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		all, running := &inquiries{running: map[digest]*inquiry{}, spare: 2}, new(atomic.Int64)
		ask := func(ctx context.Context) (*accepted, error) {
			running.Add(1)
			defer running.Add(-1)
			select {
			case <-ctx.Done():
			case <-time.After(time.Hour):
			}
			return nil, ctx.Err()
		}
		giveUp := func(id byte) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			require.ErrorIs(t, errorOf(all.share(ctx, digest{id}, ask)), context.DeadlineExceeded)
			synctest.Wait()
		}
		for id := range byte(100) {
			giveUp(id)
		}
		assert.EqualValues(t, 2, running.Load())

		go giveUp(99)
		require.NoError(t, errorOf(all.share(t.Context(), digest{99}, ask)), "it goes on for the caller who stays")
		assert.Empty(t, all.running)
	})
}
