package accesstoken

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
)

// serveMetadata serves a document at RFC 8414's location and one at OpenID Connect's.
// In each, ISS stands for the server's URL. An empty one is not found.
func serveMetadata(t *testing.T, oauth, openID string) *httptest.Server {
	documents := map[string]string{"/.well-known/oauth-authorization-server": oauth, "/.well-known/openid-configuration": openID}
	return serve(t, func(w http.ResponseWriter, r *http.Request) {
		if documents[r.URL.Path] == "" {
			http.NotFound(w, r)
			return
		}
		answer(strings.ReplaceAll(documents[r.URL.Path], "ISS", "https://"+r.Host))(w, r)
	})
}

func TestDiscoverLooksForMissingKeysInTheOpenIDDocument(t *testing.T) {
	const keyless = `{"issuer":"ISS","token_endpoint":"ISS/token","introspection_endpoint":"ISS/introspect"}`
	for _, tt := range []struct{ name, oauth, openID, wantKeys string }{
		{"it has them", keyless, `{"issuer":"ISS","jwks_uri":"ISS/keys","token_endpoint":"ISS/other"}`, "/keys"},
		{"RFC 8414's keys come first", strings.Replace(keyless, "{", `{"jwks_uri":"ISS/first",`, 1), `{"issuer":"ISS","jwks_uri":"ISS/keys"}`, "/first"},
		{"it is another issuer's", keyless, `{"issuer":"ISS/tenant","jwks_uri":"ISS/keys"}`, ""},
		{"it names no issuer", keyless, `{"jwks_uri":"ISS/keys"}`, ""},
		{"its keys are not on https", keyless, `{"issuer":"ISS","jwks_uri":"http://127.0.0.1/keys"}`, ""},
		{"it has none either", keyless, `{"issuer":"ISS"}`, ""},
		{"it is not found", keyless, "", ""},
		{"it is a web page", keyless, "<html>Sign in</html>", ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			server := serveMetadata(t, tt.oauth, tt.openID)
			// The first document stands whatever the second says, since introspection needs no keys.
			want := Metadata{Issuer: server.URL, TokenURL: server.URL + "/token", IntrospectionURL: server.URL + "/introspect"}
			if tt.wantKeys != "" {
				want.JWKSURL = server.URL + tt.wantKeys
			}
			got, err := Discover(t.Context(), server.Client(), server.URL)
			require.NoError(t, err)
			assert.Equal(t, want, got)
		})
	}
}

func TestDiscoverNamesATrailingSlash(t *testing.T) {
	for _, tt := range []struct{ name, ours, oauth, openID string }{
		{"the server has one", "", `{"issuer":"ISS/"}`, ""},
		{"we have one", "/", `{"issuer":"ISS"}`, ""},
		{"in the OpenID document", "", "", `{"issuer":"ISS/"}`},
	} {
		t.Run(tt.name, func(t *testing.T) {
			server := serveMetadata(t, tt.oauth, tt.openID)
			_, err := Discover(t.Context(), server.Client(), server.URL+tt.ours)
			require.ErrorIs(t, err, siptrust.ErrConfig)
			assert.ErrorContains(t, err, "slash")
			assert.NotContains(t, err.Error(), "Azure")
		})
	}

	t.Run("but not for another difference", func(t *testing.T) {
		server := serveMetadata(t, `{"issuer":"ISS/tenant/"}`, "")
		_, err := Discover(t.Context(), server.Client(), server.URL)
		require.ErrorIs(t, err, siptrust.ErrConfig)
		assert.NotContains(t, err.Error(), "slash")
	})
}
