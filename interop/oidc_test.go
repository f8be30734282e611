package interop

import (
	"context"
	"crypto"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A provider is an oidc-provider that can be started more than once.
type provider struct {
	issuer, dir, port string
	client            *http.Client
	keys              []accesstoken.DecryptionKey
}

func newProvider(t *testing.T) provider {
	t.Helper()
	if _, err := os.Stat("testdata/node/node_modules/oidc-provider"); err != nil {
		missing(t, "oidc-provider (run npm ci in interop/testdata/node)")
	}
	ca := testpki.NewRoot("CA")
	cert := ca.Leaf("IP:127.0.0.1", "CN:provider")
	p := provider{dir: t.TempDir(), port: fmt.Sprint(freePorts(t, "127.0.0.1", 1)[0]),
		client: &http.Client{Timeout: patience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca.Pool()}}}}
	p.issuer = "https://127.0.0.1:" + p.port
	write(t, p.dir, "cert.pem", cert.ChainPEM())
	write(t, p.dir, "key.pem", cert.KeyPEM())
	for name, key := range map[string]crypto.Signer{"ec.pem": testpki.ECKey(elliptic.P256()), "rsa.pem": testpki.RSAKey()} {
		write(t, p.dir, name, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: testpki.Must(x509.MarshalPKIXPublicKey(key.Public()))}))
		p.keys = append(p.keys, accesstoken.DecryptionKey{Key: key})
	}
	return p
}

// start runs the provider until the test ends. The first key signs.
func (p provider) start(t *testing.T, keys ...*rsa.PrivateKey) {
	t.Helper()
	var set jose.JSONWebKeySet
	for _, key := range keys {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: key})
	}
	write(t, p.dir, "jwks.json", testpki.Must(json.Marshal(set)))
	start(t, exec.Command(program(t, "node", "nodejs, npm"), "testdata/node/provider.js", p.port, p.dir))
	awaitTCP(t, "127.0.0.1:"+p.port)
}

func (p provider) obtain(t *testing.T, resource, scope string) string {
	t.Helper()
	config := clientcredentials.Config{ClientID: "phone", ClientSecret: "phone: s+cret", TokenURL: p.issuer + "/token",
		Scopes: []string{scope}, EndpointParams: url.Values{"resource": {"urn:test:" + resource}}}
	token, err := config.Token(context.WithValue(t.Context(), oauth2.HTTPClient, p.client))
	require.NoError(t, err)
	t.Logf("%s token of %d bytes", resource, len(token.AccessToken))
	return token.AccessToken
}

func TestOIDCProvider(t *testing.T) {
	p := newProvider(t)
	p.start(t, testpki.RSAKey())
	issuer, client, keys, obtain := p.issuer, p.client, p.keys, p.obtain
	metadata, err := accesstoken.Discover(t.Context(), client, issuer)
	require.NoError(t, err)
	guard := func(validator siptrust.TokenValidator, err error) *siptrust.Guard {
		require.NoError(t, err)
		return testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{
			Realm: "example.com", AuthzServer: issuer, Scopes: []string{"register"}, Validator: validator}))
	}
	byJWT := guard(accesstoken.NewJWTValidator(accesstoken.JWTConfig{
		Issuer: issuer, Audience: "sip:example.com", JWKSURL: metadata.JWKSURL, DecryptionKeys: keys, HTTPClient: client, RequireTokenType: true}))
	byIntrospection := guard(accesstoken.NewIntrospector(accesstoken.IntrospectionConfig{
		Issuer: issuer, Audience: "sip:example.com", URL: metadata.IntrospectionURL, HTTPClient: client,
		ClientID: "registrar", ClientSecret: "registrar: s+cret"}))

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

// Each subtest is one run of the provider, and between them it is down.
func TestOIDCProviderRotatesAndRestarts(t *testing.T) {
	p, first, second := newProvider(t), testpki.RSAKey(), testpki.RSAKey()
	const maxAge = 200 * time.Millisecond
	jwts := testpki.Must(accesstoken.NewJWTValidator(accesstoken.JWTConfig{Issuer: p.issuer, Audience: "sip:example.com",
		JWKSURL: p.issuer + "/jwks", DecryptionKeys: p.keys, HTTPClient: p.client, JWKSMaxAge: maxAge, JWKSMaxStale: time.Hour}))
	references := testpki.Must(accesstoken.NewIntrospector(accesstoken.IntrospectionConfig{Issuer: p.issuer, Audience: "sip:example.com",
		URL: p.issuer + "/token/introspection", HTTPClient: p.client, ClientID: "registrar", ClientSecret: "registrar: s+cret"}))

	// keep checks a token without a break, until told to stop. Each verdict must be one of those given.
	keep := func(v siptrust.TokenValidator, token string, allowed ...error) (stop func()) {
		ctx, cancel := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		wg.Go(func() {
			for checks := 0; checks == 0 || ctx.Err() == nil; checks++ {
				_, err := v.ValidateToken(context.WithoutCancel(ctx), token)
				if !assert.True(t, slices.ContainsFunc(allowed, func(want error) bool { return errors.Is(err, want) }), "found %v", err) {
					return
				}
				time.Sleep(time.Millisecond)
			}
		})
		stop = func() { cancel(); wg.Wait() }
		t.Cleanup(stop)
		return stop
	}
	becomes := func(t *testing.T, token string, want error) {
		t.Helper()
		require.Eventually(t, func() bool {
			_, err := jwts.ValidateToken(t.Context(), token)
			return errors.Is(err, want)
		}, patience, 10*time.Millisecond)
	}
	var old string
	var stopOld, stopOpaque func()

	require.True(t, t.Run("one key", func(t *testing.T) {
		p.start(t, first)
		old = p.obtain(t, "ecdh", "register")
		becomes(t, old, nil)
		stopOld, stopOpaque = keep(jwts, old, nil), keep(references, p.obtain(t, "opaque", "register"), nil, siptrust.ErrValidatorUnavailable)
		time.Sleep(2 * maxAge)
	}))
	time.Sleep(2 * maxAge)
	stopOpaque() // the provider forgets it
	require.True(t, t.Run("a new key beside it", func(t *testing.T) {
		p.start(t, second, first)
		fresh := p.obtain(t, "ecdh", "register")
		becomes(t, fresh, nil)
		keep(jwts, fresh, nil)
		testpki.Must(references.ValidateToken(t.Context(), p.obtain(t, "opaque", "register")))
	}))
	time.Sleep(2 * maxAge)
	stopOld()
	t.Run("the old key withdrawn", func(t *testing.T) {
		p.start(t, second)
		becomes(t, old, siptrust.ErrInvalidToken)
		keep(jwts, old, siptrust.ErrInvalidToken, siptrust.ErrValidatorUnavailable)
	})
	time.Sleep(2 * maxAge)
}
