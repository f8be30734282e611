package accesstoken

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
)

func TestDiscover(t *testing.T) {
	const oauth, openID = "/.well-known/oauth-authorization-server", "/.well-known/openid-configuration"
	for _, tt := range []struct {
		name, issuerPath, at, document string
		want                           error
	}{
		{"RFC 8414", "", oauth, `{"issuer":"ISS","jwks_uri":"ISSkeys"}`, nil},
		{"RFC 8414 with a path", "/t/1/", oauth + "/t/1", `{"issuer":"ISS","jwks_uri":"ISSkeys"}`, nil},
		{"OpenID with a path", "/t/1/", "/t/1" + openID, `{"issuer":"ISS","jwks_uri":"ISSkeys"}`, nil},
		{"another issuer", "/", oauth, `{"issuer":"ISSother"}`, siptrust.ErrConfig},
		{"an http endpoint", "/", oauth, `{"issuer":"ISS","token_endpoint":"http://127.0.0.1/"}`, siptrust.ErrConfig},
		{"no issuer", "/", oauth, `{}`, siptrust.ErrValidatorUnavailable},
		{"an issuer with a query", "/?x", oauth, `{"issuer":"ISS"}`, siptrust.ErrConfig},
	} {
		t.Run(tt.name, func(t *testing.T) {
			server := serve(t, func(w http.ResponseWriter, r *http.Request) {
				body := "<html>Some servers answer every path</html>"
				if r.URL.Path == tt.at {
					body = strings.NewReplacer("ISSkeys", "https://"+r.Host+"/keys", "ISS", "https://"+r.Host+tt.issuerPath).Replace(tt.document)
				}
				answer(body)(w, r)
			})
			got, err := Discover(t.Context(), server.Client(), server.URL+tt.issuerPath+"\n")
			require.ErrorIs(t, err, tt.want)
			if tt.want == nil {
				assert.Equal(t, Metadata{Issuer: server.URL + tt.issuerPath, JWKSURL: server.URL + "/keys"}, got)
			} else {
				assert.Zero(t, got)
			}
		})
	}
	_, err := Discover(t.Context(), nil, "http://127.0.0.1:1")
	require.ErrorIs(t, err, siptrust.ErrConfig)
	var none context.Context
	_, err = Discover(none, nil, "https://127.0.0.1:1")
	require.ErrorIs(t, err, siptrust.ErrConfig)
}
