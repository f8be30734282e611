package accesstoken

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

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
