package interop

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/zitadel/oidc/v3/pkg/op"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
)

func TestZitadelIntrospection(t *testing.T) {
	z := startZitadel(t, op.AccessTokenTypeBearer)
	tokens := z.userTokens(t, "sip", "register")

	working := accesstoken.IntrospectionConfig{ClientID: "sip", ClientSecret: awkwardSecret, AllowMissingAudience: true}
	needsAudience, secretInBody := working, working
	needsAudience.Audience, needsAudience.AllowMissingAudience = sipAudience, false
	secretInBody.SecretInBody = true

	t.Run("an access token is granted", func(t *testing.T) {
		grant, err := present(t, z.guard(t, z.introspector(t, working), "register"), tokens.AccessToken)
		require.NoError(t, err)
		assert.Equal(t, zitadelSubject, grant.Claims.Subject)
		assert.Equal(t, "sip", grant.Claims.ClientID)
		assert.Empty(t, grant.Claims.Audience)
	})

	for _, tt := range []struct {
		name   string
		config accesstoken.IntrospectionConfig
		token  string
		want   error
		says   string
	}{
		{"without AllowMissingAudience", needsAudience, tokens.AccessToken, siptrust.ErrInvalidToken, "AllowMissingAudience"},
		{"with SecretInBody", secretInBody, tokens.AccessToken, siptrust.ErrValidatorUnavailable, "SecretInBody"},
		{"another scope", working, z.userTokens(t, "sip", "call").AccessToken, siptrust.ErrInvalidScope, "register"},
		{"another client's token", working, z.userTokens(t, "mail", "register").AccessToken, siptrust.ErrInvalidToken, "not active"},
		{"a refresh token", working, tokens.RefreshToken, siptrust.ErrInvalidToken, "not active"},
		{"an ID token", working, idToken(t, tokens), siptrust.ErrInvalidToken, "not active"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			_, err := present(t, z.guard(t, z.introspector(t, tt.config), "register"), tt.token)
			require.ErrorIs(t, err, tt.want)
			assert.ErrorContains(t, err, tt.says)
		})
	}
}

// These JWTs are only signed. Their audience is the client's id, and they have no scope.
func TestZitadelJWTs(t *testing.T) {
	z := startZitadel(t, op.AccessTokenTypeJWT)
	tokens := z.userTokens(t, "sip", "register")

	working := accesstoken.JWTConfig{Audience: "sip", AllowUnencrypted: true}
	needsType, needsResource := working, working
	needsType.RequireTokenType = true
	needsResource.Audience = sipAudience

	for _, tt := range []struct {
		name   string
		config accesstoken.JWTConfig
		scopes []string
		token  string
		want   error
	}{
		{"an access token is granted", working, nil, tokens.AccessToken, nil},
		{"another client's token is refused", working, nil, z.userTokens(t, "mail", "register").AccessToken, siptrust.ErrInvalidToken},
		{"the audience that was asked for is not there", needsResource, nil, tokens.AccessToken, siptrust.ErrInvalidToken},
		{"Scopes refuse an access token", working, []string{"register"}, tokens.AccessToken, siptrust.ErrInvalidScope},
		{"RequireTokenType refuses an access token", needsType, nil, tokens.AccessToken, siptrust.ErrInvalidToken},
		// It has the same type and audience, so only its c_hash gives it away.
		{"an ID token is refused", working, nil, idToken(t, tokens), siptrust.ErrInvalidToken},
	} {
		t.Run(tt.name, func(t *testing.T) {
			grant, err := present(t, z.guard(t, z.jwts(t, tt.config), tt.scopes...), tt.token)
			require.ErrorIs(t, err, tt.want)
			if tt.want == nil {
				assert.Equal(t, zitadelSubject, grant.Claims.Subject)
			}
		})
	}
}
