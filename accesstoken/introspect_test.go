package accesstoken

import (
	"fmt"
	"net/http"
	"testing"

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
				answer("\ufeff"+`{"active":true}`)(w, r)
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
	requireUnavailable(t, testpki.Must(NewIntrospector(config)), server.Reference(server.Claims("")), "401")
}

func TestNewIntrospectorRefuses(t *testing.T) {
	server := newServer(t)
	for says, edit := range map[string]func(*IntrospectionConfig){
		"URL is empty": func(c *IntrospectionConfig) { c.URL = "" },
		"https":        func(c *IntrospectionConfig) { c.URL = "http://127.0.0.1/" },
		"ClientID":     func(c *IntrospectionConfig) { c.ClientID = "" },
		"ClientSecret": func(c *IntrospectionConfig) { c.ClientSecret, c.HTTPClient = "", nil },
		"Audience":     func(c *IntrospectionConfig) { c.Audience = "" },
	} {
		config := introspectionConfig(server)
		edit(&config)
		_, err := NewIntrospector(config)
		require.ErrorIs(t, err, siptrust.ErrConfig)
		require.ErrorContains(t, err, says)
	}
}
