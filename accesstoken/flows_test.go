package accesstoken

import (
	"net/url"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// guardFor sets a guard up from the server's metadata.
func guardFor(t *testing.T, server *testauth.Server, role siptrust.GuardRole, realm string, introspect bool) *siptrust.Guard {
	t.Helper()
	metadata, err := Discover(t.Context(), server.Client(), server.URL)
	require.NoError(t, err)
	jwts, references := jwtConfig(server), introspectionConfig(server)
	jwts.JWKSURL, references.URL = metadata.JWKSURL, metadata.IntrospectionURL
	var validator siptrust.TokenValidator = testpki.Must(NewJWTValidator(jwts))
	if introspect {
		validator = testpki.Must(NewIntrospector(references))
	}
	return testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{
		Role: role, Realm: realm, AuthzServer: metadata.Issuer, Scopes: []string{"sip"}, Validator: validator}))
}

// obtain asks the token endpoint, as a client's OAuth library would.
func obtain(t *testing.T, server *testauth.Server, challenge siptrust.Challenge) string {
	t.Helper()
	metadata, err := Discover(t.Context(), server.Client(), challenge.AuthzServer)
	require.NoError(t, err)
	form := url.Values{"client_id": {testauth.ClientID}, "client_secret": {testauth.ClientSecret}, "scope": {challenge.Scope}}
	body, err := testpki.Must(newEndpoint("token", metadata.TokenURL, server.Client(), 0, time.Now, 1)).call(t.Context(), "POST",
		strings.NewReader(form.Encode()), map[string][]string{"Content-Type": {"application/x-www-form-urlencoded"}})
	require.NoError(t, err)
	return siptrust.Claims{Raw: body}.StringClaim("access_token")
}

func challenged(t *testing.T, guard *siptrust.Guard, status int, code string, values ...string) *siptrust.ChallengeError {
	t.Helper()
	_, err := guard.Check(t.Context(), values)
	var refusal *siptrust.ChallengeError
	require.ErrorAs(t, err, &refusal)
	require.Equal(t, status, refusal.Status)
	require.Equal(t, code, testpki.Must(siptrust.ParseChallenge(refusal.Value)).ErrorCode)
	return refusal
}

func bearer(token, realm string) string {
	return testpki.Must(siptrust.Credentials{Token: token, Realm: realm}.HeaderValue())
}

// RFC 8898, Section 1.4.1.
func TestRegistrationFlow(t *testing.T) {
	server := newServer(t)
	registrar := guardFor(t, server, siptrust.RoleUAS, "example.com", false)
	refusal := challenged(t, registrar, 401, "")

	client := siptrust.ChallengeChooser{Trusted: testpki.Must(siptrust.NewTrustedServers(server.URL))}
	chosen, _, err := client.Choose([]string{refusal.Value}, nil)
	require.NoError(t, err)
	require.Equal(t, registrar.CredentialsHeader(), chosen[0].AnswerHeader)

	grant, err := registrar.Check(t.Context(), []string{bearer(obtain(t, server, chosen[0].Bearer), "")})
	require.NoError(t, err)
	assert.True(t, siptrust.EqualAOR(grant.Claims.Subject, "Alice <sip:alice@example.com>"))

	_ = challenged(t, registrar, 401, "invalid_scope", bearer(server.JWT(server.Claims("email")), ""))
	expired := server.Claims("sip")
	expired["exp"] = 1
	_ = challenged(t, registrar, 401, "invalid_token", bearer(server.JWT(expired), ""))
}

// RFC 8898, Section 1.4.2.
func TestPreconfiguredFlow(t *testing.T) {
	server := newServer(t)
	registrar := guardFor(t, server, siptrust.RoleUAS, "example.com", true)
	request := []string{bearer(server.Reference(server.Claims("sip")), "")}
	grant, err := registrar.Check(t.Context(), request)
	require.NoError(t, err)
	assert.Equal(t, testauth.Subject, grant.Claims.Subject)
	_ = challenged(t, registrar, 401, "invalid_token", bearer("revoked", ""))

	server.Close()
	_, err = registrar.Check(t.Context(), request)
	require.ErrorIs(t, err, siptrust.ErrValidatorUnavailable)
	require.NotErrorAs(t, err, new(*siptrust.ChallengeError))
}

// RFC 8898, Section 2.3, through two proxies with a server each.
func TestProxyFlow(t *testing.T) {
	var request []string
	for i, realm := range []string{"edge.example", "core.example"} {
		server := newServer(t)
		proxy := guardFor(t, server, siptrust.RoleProxy, realm, false)
		refusal := challenged(t, proxy, 407, "", request...)
		chosen, _, err := siptrust.ChallengeChooser{DefaultServer: server.URL}.Choose(nil, []string{refusal.Value})
		require.NoError(t, err)
		require.Equal(t, "Proxy-Authorization", chosen[0].AnswerHeader)

		request = append(request, bearer(obtain(t, server, chosen[0].Bearer), chosen[0].Realm))
		grant, err := proxy.Check(t.Context(), request)
		require.NoError(t, err)
		assert.Equal(t, i, grant.Index)
	}
}

func TestRootPackageLinksNeitherJOSENorHTTP(t *testing.T) {
	deps, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "..").Output()
	require.NoError(t, err)
	require.Contains(t, string(deps), "golang.org/x/net/idna\n")
	assert.NotContains(t, string(deps), "go-jose")
	assert.NotContains(t, string(deps), "net/http")
}
