package accesstoken

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/http2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// serve starts an https server. Every httptest server has the same certificate,
// so any one's Client trusts it.
func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	t.Helper()
	server := httptest.NewTLSServer(handler)
	t.Cleanup(server.Close)
	return server
}

func answer(body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) }
}

func requireUnavailable(t *testing.T, v siptrust.TokenValidator, token, says string) {
	t.Helper()
	claims, err := v.ValidateToken(t.Context(), token)
	require.ErrorIs(t, err, siptrust.ErrValidatorUnavailable)
	require.NotErrorIs(t, err, siptrust.ErrInvalidToken)
	require.ErrorContains(t, err, says)
	require.Zero(t, claims)
	requireHidden(t, token, err)
}

// The slow and endless servers never stop by themselves, so the test ends only
// if the client's limits hold.
func TestBrokenServerIsUnavailable(t *testing.T) {
	good := newServer(t)
	jwt, reference := good.JWT(good.Claims("")), good.Reference(good.Claims(""))
	stall := func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // only then is a closed connection noticed
		<-r.Context().Done()
	}
	for _, tt := range []struct {
		name, says string
		handler    http.HandlerFunc
	}{
		{"down", "dial", nil},
		{"slow", "deadline", stall},
		{"slow in the body", "deadline", func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).Flush()
			stall(w, r)
		}},
		{"500", "500", func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, `{"active":false,"keys":[],"token":"`+r.FormValue("token")+`"}`, http.StatusInternalServerError)
		}},
		{"HTML", "JSON", answer("<html>Sign in</html>")},
		{"null", "JSON", answer("null")},
		{"other JSON", "the answer from", answer(`{"error":"x"}`)},
		{"wrong types", "JSON", answer(`{"active":"true","keys":1}`)},
		{"members twice", "JSON", answer(`{"active":false,"active":true,"keys":[],"keys":[]}`)},
		{"redirect", "307", func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, good.URL+r.URL.Path, http.StatusTemporaryRedirect)
		}},
		{"endless", "more than", func(w http.ResponseWriter, _ *http.Request) {
			for err := error(nil); err == nil; {
				_, err = io.WriteString(w, strings.Repeat(" ", 4096))
			}
		}},
		{"an echo in place of HTTP", "malformed", func(w http.ResponseWriter, r *http.Request) {
			line := r.FormValue("token") + "\r\n"
			if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
				_, _ = io.WriteString(conn, line)
				_ = conn.Close()
			}
		}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			broken := serve(t, tt.handler)
			if tt.handler == nil {
				broken.Close()
			}
			jwts, references := jwtConfig(good), introspectionConfig(good)
			jwts.JWKSURL, references.URL = broken.URL+"/jwks", broken.URL+"/introspect"
			if tt.says == "deadline" {
				jwts.Timeout, references.Timeout = 100*time.Millisecond, 100*time.Millisecond
			}
			requireUnavailable(t, testpki.Must(NewJWTValidator(jwts)), jwt, tt.says)
			requireUnavailable(t, testpki.Must(NewIntrospector(references)), reference, tt.says)
		})
	}
	assert.Nil(t, good.Client().CheckRedirect, "the caller's client is not changed")
}

func TestServerCertificateIsVerified(t *testing.T) {
	server := newServer(t)
	config := introspectionConfig(server)
	config.HTTPClient = nil
	requireUnavailable(t, testpki.Must(NewIntrospector(config)), server.Reference(server.Claims("")), "certificate")
}

func TestRetryAfter(t *testing.T) {
	for _, tt := range []struct {
		name    string
		handler http.HandlerFunc
		pause   time.Duration
	}{
		{"seconds", status(429, "30"), 30 * time.Second},
		{"a date", status(503, start.Add(defaultJWKSMaxAge+40*time.Second).UTC().Format(http.TimeFormat)), 40 * time.Second},
		{"an hour", status(503, "3600"), time.Minute},
		{"for ever", status(503, strings.Repeat("9", 30)), time.Minute},
		{"a date gone by", status(503, start.UTC().Format(http.TimeFormat)), 0},
		{"nonsense", status(503, "-30"), 0},
		{"another status", status(500, "30"), 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			check := func(v siptrust.TokenValidator, front *front, clock *clock, token string, pause time.Duration) {
				clock.advance(defaultJWKSMaxAge)
				front.set(tt.handler)
				requireUnavailable(t, v, token, "answered")
				front.set(nil)
				if clock.advance(pause - time.Second); pause > 0 {
					requireUnavailable(t, v, token, "answered")
				}
				clock.advance(time.Second)
				requireVerdict(t, v, token, "")
			}
			_, front, jwts, clock, token := behindFront(t, func(*JWTConfig) {})
			check(jwts, front, clock, token, max(tt.pause, minFetchInterval))
			server, front, references, clock := introspectorBehindFront(t, func(*IntrospectionConfig) {})
			check(references, front, clock, server.Reference(server.Claims("")), tt.pause)
		})
	}
}

func TestClockSetBackDoesNotStretchAPause(t *testing.T) {
	server, front, v, clock := introspectorBehindFront(t, func(*IntrospectionConfig) {})
	token := server.Reference(server.Claims(""))
	front.set(status(429, "30"))
	requireUnavailable(t, v, token, "429")
	front.set(nil)
	clock.advance(-time.Hour)
	requireVerdict(t, v, token, "")
}

func TestErrorsKeepTheConnection(t *testing.T) {
	_, front, v, _ := introspectorBehindFront(t, func(*IntrospectionConfig) {})
	var clients sync.Map
	front.set(func(w http.ResponseWriter, r *http.Request) {
		clients.Store(r.RemoteAddr, true)
		status(500, "")(w, r)
	})
	for range 10 {
		requireUnavailable(t, v, "token", "500")
		assert.NotContains(t, errorOf(v.ValidateToken(t.Context(), "token")).Error(), "ClientSecret", "which only a 401 is about")
	}
	n := 0
	for range clients.Range {
		n++
	}
	assert.Equal(t, 1, n)
}

// A muffler can make the connections that it has accepted so far go silent.
type muffler struct {
	net.Listener
	era atomic.Int64
}

type muffledKey struct{}

type muffledConn struct {
	net.Conn
	silent func() bool
}

func (m *muffler) Accept() (net.Conn, error) {
	conn, err := m.Listener.Accept()
	era := m.era.Load()
	return muffledConn{conn, func() bool { return m.era.Load() != era }}, err
}

func (c muffledConn) Write(p []byte) (int, error) {
	if c.silent() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func TestSilentHTTP2Connection(t *testing.T) {
	const patience = 300 * time.Millisecond
	wrapped := func(base *http.Transport) http.RoundTripper { return roundTripper(base.RoundTrip) }
	for _, tt := range []struct {
		name              string
		transport         func(*http.Transport) http.RoundTripper
		callers           int
		timeout, deadline time.Duration
	}{
		{"one caller", wrapped, 1, patience, time.Minute},
		{"calls that overlap", wrapped, 8, patience, time.Minute},
		{"callers who give up first", wrapped, 1, time.Minute, patience},
		{"x/net's transport", func(base *http.Transport) http.RoundTripper {
			return &http2.Transport{TLSClientConfig: base.TLSClientConfig} //nolint:staticcheck // users still build it
		}, 1, patience, time.Minute},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			// On a busy machine a sound connection times out too. So we count what goes into the silent one.
			var lost atomic.Int64
			server := httptest.NewUnstartedServer(answer(`{"active":true}`))
			server.Config.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
				return context.WithValue(ctx, muffledKey{}, conn.(*tls.Conn).NetConn())
			}
			handler := server.Config.Handler
			server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Context().Value(muffledKey{}).(muffledConn).silent() {
					lost.Add(1)
				}
				handler.ServeHTTP(w, r)
			})
			line := &muffler{Listener: server.Listener}
			server.Listener, server.EnableHTTP2 = line, true
			server.StartTLS()
			defer server.Close()
			client := &http.Client{Transport: tt.transport(server.Client().Transport.(*http.Transport))}
			v := testpki.Must(NewIntrospector(IntrospectionConfig{URL: server.URL, ClientID: "a", AllowMissingAudience: true, Timeout: tt.timeout, HTTPClient: client}))
			first, err := client.Get(server.URL) // which makes the connection, however long that takes
			require.NoError(t, err)
			_, _ = io.Copy(io.Discard, first.Body)
			require.NoError(t, first.Body.Close())

			line.era.Add(1)
			succeeds := func() bool {
				ctx, cancel := context.WithTimeout(t.Context(), tt.deadline)
				defer cancel()
				return errorOf(v.ValidateToken(ctx, "token")) == nil
			}
			var all sync.WaitGroup
			for i := range tt.callers {
				all.Go(func() {
					time.Sleep(time.Duration(i) * patience / 8)
					assert.Eventually(t, succeeds, time.Minute, time.Millisecond)
				})
			}
			all.Wait()
			assert.Positive(t, lost.Load())
			assert.LessOrEqual(t, lost.Load(), int64(3*tt.callers))
		})
	}
}

// With x/net's transport, a request that has Close set takes another connection.
func TestWhenAConnectionIsClosed(t *testing.T) {
	// t times out, l does at its caller's deadline, c is cancelled, a is answered, and o overlaps the next and then times out.
	byLetter := map[rune]outcome{'t': timedOut, 'l': callerTimedOut, 'c': cancelled, 'a': answered}
	for outcomes, want := range map[string]bool{"t": false, "tt": true, "tat": false, "tl": false, "tc": false, "tct": true, "ot": false, "tot": true, "toa": false} {
		var s silence
		raw, _ := net.Pipe()
		conn := tls.Client(raw, nil)
		begin := func(conn net.Conn) func(outcome) {
			request, finish := s.watch(new(http.Request))
			httptrace.ContextClientTrace(request.Context()).GotConn(httptrace.GotConnInfo{Conn: conn})
			return finish
		}
		var overlapping func(outcome)
		for _, letter := range outcomes {
			begin(nil)(answered) // the one with Close
			if finish := begin(conn); letter == 'o' {
				overlapping = finish
			} else {
				finish(byLetter[letter])
			}
		}
		if overlapping != nil {
			overlapping(timedOut)
		}
		assert.Equal(t, want, raw.SetDeadline(time.Time{}) != nil, outcomes)
	}
}

func TestWhichFailuresRetireAConnection(t *testing.T) {
	for failure, want := range map[error]bool{io.EOF: false, net.ErrClosed: false, os.ErrDeadlineExceeded: true} {
		var closing []bool
		e := testpki.Must(newEndpoint("URL", "https://127.0.0.1", &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			assert.Contains(t, r.Header.Get("Accept"), "application/json")
			closing = append(closing, r.Close)
			return nil, failure
		})}, 0, time.Now, 1))
		for range 2 {
			require.ErrorIs(t, errorOf(e.call(t.Context(), http.MethodGet, nil, nil)), failure)
		}
		assert.Equal(t, []bool{false, want}, closing, failure)
	}
}

func TestSlowAnswersCutOffNobodyElse(t *testing.T) {
	release := make(chan struct{})
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_ = http.NewResponseController(w).Flush()
		<-release
	}))
	server.EnableHTTP2 = true
	server.StartTLS()
	defer server.Close()
	other, err := server.Client().Do(testpki.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, http.NoBody)))
	require.NoError(t, err)
	defer other.Body.Close()
	v := testpki.Must(NewIntrospector(IntrospectionConfig{URL: server.URL, ClientID: "a", Audience: "a", Timeout: 50 * time.Millisecond, HTTPClient: server.Client()}))
	for range 3 {
		requireUnavailable(t, v, "token", "deadline")
	}
	close(release)
	require.NoError(t, errorOf(io.ReadAll(other.Body)))
}

func TestConnectionThatClosesAsItIsReused(t *testing.T) {
	server, front, v, _ := introspectorBehindFront(t, func(*IntrospectionConfig) {})
	token := server.Reference(server.Claims(""))
	requireVerdict(t, v, token, "")
	front.set(func(_ http.ResponseWriter, r *http.Request) {
		assert.NotContains(t, r.Header, "Idempotency-Key")
		front.set(nil)
		panic(http.ErrAbortHandler)
	})
	requireVerdict(t, v, token, "")
}

func errorOf[T any](_ T, err error) error { return err }
