package interop

import (
	"crypto/elliptic"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestGlewlwydEncryptedJWTs(t *testing.T) {
	g := startGlewlwyd(t, time.Hour)
	rsaKey, ecKey := testpki.RSAKey(), testpki.ECKey(elliptic.P256())
	guard := g.guard(t, g.jwts(t, accesstoken.JWTConfig{Audience: sipAudience, RequireTokenType: true,
		DecryptionKeys: []accesstoken.DecryptionKey{{Key: rsaKey}, {Key: ecKey}}}), "register")

	for _, tt := range []struct {
		name   string
		client glewlwydClient
		want   error
	}{
		{"encrypted by RSA", encryptingClient("rsa", rsaKey, "RSA-OAEP-256", "A256GCM"), nil},
		{"encrypted by RSA1_5", encryptingClient("rsa15", rsaKey, "RSA1_5", "A128CBC-HS256"), siptrust.ErrInvalidToken},
		{"encrypted to another key", encryptingClient("other", testpki.ECKey(elliptic.P256()), "ECDH-ES+A128KW", "A128GCM"),
			siptrust.ErrInvalidToken},
		{"only signed", glewlwydClient{id: "signed", secret: "secret"}, siptrust.ErrInvalidToken},
	} {
		t.Run(tt.name, func(t *testing.T) {
			g.addClient(t, tt.client)
			grant, err := present(t, guard, g.clientToken(t, tt.client, "register", forSIP))
			require.ErrorIs(t, err, tt.want)
			if tt.want == nil {
				assert.Equal(t, tt.client.id, grant.Claims.ClientID)
				assert.Equal(t, []string{"register"}, grant.Claims.Scopes)
			}
		})
	}

	// Glewlwyd drops leading zeros in ECDH, which spoils about one token in a hundred. So this may take a few.
	t.Run("encrypted by ECDH", func(t *testing.T) {
		client := encryptingClient("ecdh", ecKey, "ECDH-ES+A128KW", "A128CBC-HS256")
		g.addClient(t, client)
		var err error
		for range 5 {
			_, err = present(t, guard, g.clientToken(t, client, "register", forSIP))
			if err == nil {
				break
			}
		}
		require.NoError(t, err)
	})
}

// glewlwydValidators returns both kinds of validator, for tokens that are only signed.
func glewlwydValidators(t *testing.T, g glewlwyd, audience string) map[string]siptrust.TokenValidator {
	t.Helper()
	return map[string]siptrust.TokenValidator{
		"JWT":           g.jwts(t, accesstoken.JWTConfig{Audience: audience, AllowUnencrypted: true, RequireTokenType: true}),
		"introspection": g.introspector(t, accesstoken.IntrospectionConfig{Audience: audience, ClientID: glewlwydRegistrar.id, ClientSecret: glewlwydRegistrar.secret}),
	}
}

func TestGlewlwydClientMustAskForTheAudience(t *testing.T) {
	g := startGlewlwyd(t, time.Hour)
	validators := glewlwydValidators(t, g, sipAudience)

	for _, tt := range []struct {
		name, scope string
		params      url.Values
		want        error
		says        string
	}{
		{"resource names the SIP server", "register", forSIP, nil, ""},
		{"no EndpointParams", "register", nil, siptrust.ErrInvalidToken, "audience"},
		{"audience is ignored", "register", url.Values{"audience": {sipAudience}}, siptrust.ErrInvalidToken, "audience"},
		{"resource names another server", "register", url.Values{"resource": {otherAudience}}, siptrust.ErrInvalidToken, "audience"},
		{"another scope", "call", forSIP, siptrust.ErrInvalidScope, "register"},
	} {
		for kind, validator := range validators {
			t.Run(tt.name+", by "+kind, func(t *testing.T) {
				_, err := present(t, g.guard(t, validator, "register"), g.clientToken(t, glewlwydPhone, tt.scope, tt.params))
				require.ErrorIs(t, err, tt.want)
				if tt.want != nil {
					assert.ErrorContains(t, err, tt.says)
				}
			})
		}
	}

	t.Run("resource cannot be a sip: URI, though the client lists it", func(t *testing.T) {
		config := g.clientCredentials(glewlwydPhone, "register", url.Values{"resource": {sipURIAudience}})
		_, err := config.Token(g.context(t.Context()))
		var refusal *oauth2.RetrieveError
		require.ErrorAs(t, err, &refusal)
		assert.Equal(t, "invalid_target", refusal.ErrorCode)
	})
}

func TestGlewlwydGrantsOnlyAUsersAccessToken(t *testing.T) {
	g := startGlewlwyd(t, time.Hour)
	tokens := g.userTokens(t, glewlwydPhone)

	for kind, validator := range glewlwydValidators(t, g, sipAudience) {
		t.Run("the access token, by "+kind, func(t *testing.T) {
			grant, err := present(t, g.guard(t, validator, "register"), tokens.AccessToken)
			require.NoError(t, err)
			assert.Equal(t, []string{"openid", "register"}, grant.Claims.Scopes)
		})
	}

	// The other two have the client's id as their audience. Here neither that nor a scope keeps them out.
	for kind, validator := range glewlwydValidators(t, g, glewlwydPhone.id) {
		for name, token := range map[string]string{"ID": idToken(t, tokens), "refresh": tokens.RefreshToken} {
			t.Run("the "+name+" token, by "+kind, func(t *testing.T) {
				_, err := present(t, g.guard(t, validator), token)
				require.ErrorIs(t, err, siptrust.ErrInvalidToken)
			})
		}
	}
}

func TestGlewlwydIntrospection(t *testing.T) {
	g := startGlewlwyd(t, time.Hour)
	guard := g.guard(t, glewlwydValidators(t, g, sipAudience)["introspection"], "register")

	t.Run("a revoked token is refused", func(t *testing.T) {
		token := g.clientToken(t, glewlwydPhone, "register", forSIP)
		_, err := present(t, guard, token)
		require.NoError(t, err)
		g.revoke(t, glewlwydPhone, token)
		_, err = present(t, guard, token)
		require.ErrorIs(t, err, siptrust.ErrInvalidToken)
	})

	t.Run("Glewlwyd does not know its own encrypted token", func(t *testing.T) {
		encrypting := encryptingClient("encrypting", testpki.ECKey(elliptic.P256()), "ECDH-ES+A128KW", "A128GCM")
		g.addClient(t, encrypting)
		token := g.clientToken(t, encrypting, "register", forSIP)
		require.Equal(t, 4, strings.Count(token, "."), "a JWE has five parts")
		_, err := present(t, guard, token)
		require.ErrorIs(t, err, siptrust.ErrInvalidToken)
		assert.ErrorContains(t, err, "not active")
	})
}

// Glewlwyd does not form-decode a Basic header, as RFC 6749, Section 2.3.1, would have it.
func TestGlewlwydTakesAnAwkwardSecretOnlyInTheBody(t *testing.T) {
	g := startGlewlwyd(t, time.Hour)
	g.addClient(t, glewlwydClient{id: "awkward", secret: awkwardSecret})
	token := g.clientToken(t, glewlwydPhone, "register", forSIP)

	for _, tt := range []struct {
		name, secret string
		inBody       bool
		want         error
	}{
		{"in the header", awkwardSecret, false, siptrust.ErrValidatorUnavailable},
		{"in the body", awkwardSecret, true, nil},
		{"a wrong one in the body", "wrong", true, siptrust.ErrValidatorUnavailable},
	} {
		t.Run(tt.name, func(t *testing.T) {
			validator := g.introspector(t, accesstoken.IntrospectionConfig{Audience: sipAudience,
				ClientID: "awkward", ClientSecret: tt.secret, SecretInBody: tt.inBody})
			_, err := validator.ValidateToken(t.Context(), token)
			require.ErrorIs(t, err, tt.want)
			if tt.want != nil {
				assert.ErrorContains(t, err, "SecretInBody")
			}
		})
	}
}
