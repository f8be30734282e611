package interop

import (
	"context"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// These are names, and nothing is sent to them.
const (
	sipAudience    = "https://sip.b.test"
	otherAudience  = "https://mail.b.test"
	sipURIAudience = "sip:b.test"
	redirectURL    = "https://phone.b.test/callback"
)

// awkwardSecret changes when it is form-encoded, as a secret in base64 often does.
const awkwardSecret = "a+b/c="

// forSIP asks for a token whose audience is the SIP server (RFC 8707).
var forSIP = url.Values{"resource": {sipAudience}}

// An authzServer is a running authorization server, as Discover found it.
type authzServer struct {
	accesstoken.Metadata
	client *http.Client // trusts its certificate
}

// context makes golang.org/x/oauth2 trust the server.
func (s authzServer) context(ctx context.Context) context.Context {
	return context.WithValue(ctx, oauth2.HTTPClient, s.client)
}

// jwts returns a validator by a config that lacks only the server's own details.
func (s authzServer) jwts(t *testing.T, config accesstoken.JWTConfig) siptrust.TokenValidator {
	t.Helper()
	config.Issuer, config.JWKSURL, config.HTTPClient, config.Timeout = s.Issuer, s.JWKSURL, s.client, patience
	validator, err := accesstoken.NewJWTValidator(config)
	require.NoError(t, err)
	return validator
}

// introspector returns a validator by a config that lacks only the server's own details.
func (s authzServer) introspector(t *testing.T, config accesstoken.IntrospectionConfig) siptrust.TokenValidator {
	t.Helper()
	config.Issuer, config.URL, config.HTTPClient, config.Timeout = s.Issuer, s.IntrospectionURL, s.client, patience
	validator, err := accesstoken.NewIntrospector(config)
	require.NoError(t, err)
	return validator
}

func (s authzServer) guard(t *testing.T, validator siptrust.TokenValidator, scopes ...string) *siptrust.Guard {
	t.Helper()
	guard, err := siptrust.NewGuard(siptrust.GuardConfig{Realm: "b.test", AuthzServer: s.Issuer, Scopes: scopes, Validator: validator})
	require.NoError(t, err)
	return guard
}

// present shows a token to a guard, as a request would.
func present(t *testing.T, guard *siptrust.Guard, token string) (siptrust.Grant, error) {
	t.Helper()
	value, err := siptrust.Credentials{Token: token}.HeaderValue()
	require.NoError(t, err)
	return guard.Check(t.Context(), []string{value})
}

// codeFlow returns a client's config for the authorization code flow.
func (s authzServer) codeFlow(clientID, secret string, scopes ...string) oauth2.Config {
	return oauth2.Config{ClientID: clientID, ClientSecret: secret, Scopes: scopes, RedirectURL: redirectURL,
		Endpoint: oauth2.Endpoint{AuthURL: s.AuthURL, TokenURL: s.TokenURL}}
}

func idToken(t *testing.T, tokens *oauth2.Token) string {
	t.Helper()
	token, _ := tokens.Extra("id_token").(string)
	require.NotEmpty(t, token)
	return token
}

// newBrowser returns a client that keeps cookies, and follows no redirect.
func newBrowser(client *http.Client) *http.Client {
	browser := *client
	browser.Jar = testpki.Must(cookiejar.New(nil))
	browser.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &browser
}

// redirectFrom returns where a page sends the browser.
func redirectFrom(t *testing.T, browser *http.Client, page string) *url.URL {
	t.Helper()
	res, err := browser.Get(page)
	require.NoError(t, err)
	require.NoError(t, res.Body.Close())
	next, err := res.Location()
	require.NoError(t, err, res.Status)
	return next
}
