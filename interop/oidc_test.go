package interop

import (
	"context"
	"crypto"
	"crypto/elliptic"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func startOIDCProvider(t *testing.T) (issuer string, client *http.Client, keys []accesstoken.DecryptionKey) {
	t.Helper()
	node, dir := program(t, "node", "nodejs, npm"), t.TempDir()
	if _, err := os.Stat("testdata/oidc/node_modules/oidc-provider"); err != nil {
		missing(t, "oidc-provider (run npm ci in interop/testdata/oidc)")
	}
	ca := testpki.NewRoot("CA")
	cert := ca.Leaf("IP:127.0.0.1", "CN:provider")
	write(t, dir, "cert.pem", cert.ChainPEM())
	write(t, dir, "key.pem", cert.KeyPEM())
	for name, key := range map[string]crypto.Signer{"ec.pem": testpki.ECKey(elliptic.P256()), "rsa.pem": testpki.RSAKey()} {
		write(t, dir, name, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: testpki.Must(x509.MarshalPKIXPublicKey(key.Public()))}))
		keys = append(keys, accesstoken.DecryptionKey{Key: key})
	}
	port := fmt.Sprint(freePorts(t, "127.0.0.1", 1)[0])
	start(t, exec.Command(node, "testdata/oidc/server.js", port, dir))
	awaitTCP(t, "127.0.0.1:"+port)
	client = &http.Client{Timeout: patience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca.Pool()}}}
	return "https://127.0.0.1:" + port, client, keys
}

func TestOIDCProvider(t *testing.T) {
	issuer, client, keys := startOIDCProvider(t)
	metadata, err := accesstoken.Discover(t.Context(), client, issuer)
	require.NoError(t, err)
	guard := func(validator siptrust.TokenValidator, err error) *siptrust.Guard {
		require.NoError(t, err)
		return testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{
			Realm: "example.com", AuthzServer: issuer, Scopes: []string{"register"}, Validator: validator}))
	}
	byJWT := guard(accesstoken.NewJWTValidator(accesstoken.JWTConfig{
		Issuer: issuer, Audience: "sip:example.com", JWKSURL: metadata.JWKSURL, DecryptionKeys: keys, HTTPClient: client}))
	byIntrospection := guard(accesstoken.NewIntrospector(accesstoken.IntrospectionConfig{
		Issuer: issuer, Audience: "sip:example.com", URL: metadata.IntrospectionURL, HTTPClient: client,
		ClientID: "registrar", ClientSecret: "registrar: s+cret"}))

	obtain := func(t *testing.T, resource, scope string) string {
		t.Helper()
		config := clientcredentials.Config{ClientID: "phone", ClientSecret: "phone: s+cret", TokenURL: metadata.TokenURL,
			Scopes: []string{scope}, EndpointParams: url.Values{"resource": {"urn:test:" + resource}}}
		token, err := config.Token(context.WithValue(t.Context(), oauth2.HTTPClient, client))
		require.NoError(t, err)
		t.Logf("%s token of %d bytes", resource, len(token.AccessToken))
		return token.AccessToken
	}
	check := func(guard *siptrust.Guard, token string) (siptrust.Grant, error) {
		return guard.Check(t.Context(), []string{testpki.Must(siptrust.Credentials{Token: token}.HeaderValue())})
	}

	for _, tt := range []struct {
		resource, scope string
		guard           *siptrust.Guard
		want            error
	}{
		{"ecdh", "register", byJWT, nil},
		{"rsa", "register call", byJWT, nil},
		{"rsa", "call", byJWT, siptrust.ErrInvalidScope},
		{"signed", "register", byJWT, siptrust.ErrInvalidToken},
		{"opaque", "register", byIntrospection, nil},
		{"opaque", "call", byIntrospection, siptrust.ErrInvalidScope},
		{"elsewhere", "register", byIntrospection, siptrust.ErrInvalidToken},
	} {
		t.Run(tt.resource+" for "+tt.scope, func(t *testing.T) {
			grant, err := check(tt.guard, obtain(t, tt.resource, tt.scope))
			require.ErrorIs(t, err, tt.want)
			if tt.want == nil {
				assert.Equal(t, "phone", grant.Claims.ClientID)
				assert.Equal(t, strings.Fields(tt.scope), grant.Claims.Scopes)
				assert.True(t, siptrust.EqualAOR(grant.Claims.StringClaim("sip_uri"), "<sips:alice@example.com>"))
			}
		})
	}

	t.Run("revocation", func(t *testing.T) {
		token := obtain(t, "opaque", "register")
		_, err := check(byIntrospection, token)
		require.NoError(t, err)
		response, err := client.PostForm(metadata.TokenURL+"/revocation",
			url.Values{"token": {token}, "client_id": {"phone"}, "client_secret": {"phone: s+cret"}})
		require.NoError(t, err)
		require.NoError(t, response.Body.Close())
		require.Equal(t, http.StatusOK, response.StatusCode)
		_, err = check(byIntrospection, token)
		require.ErrorIs(t, err, siptrust.ErrInvalidToken)
	})
}
