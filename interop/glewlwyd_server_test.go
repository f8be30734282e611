package interop

import (
	"bytes"
	"crypto"
	"crypto/elliptic"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// glewlwydHome is where .ci/glewlwyd unpacks Debian's package.
const glewlwydHome = "../.ci/bin/glewlwyd"

// A glewlwyd is a running Glewlwyd with an OpenID Connect plugin and a user, alice.
type glewlwyd struct {
	authzServer
	api   string
	admin *http.Client
}

// startGlewlwyd runs Glewlwyd until the test ends. Its access tokens last for lifetime.
func startGlewlwyd(t *testing.T, lifetime time.Duration) glewlwyd {
	t.Helper()
	home := testpki.Must(filepath.Abs(glewlwydHome))
	binary := filepath.Join(home, "usr/bin/glewlwyd")
	if _, err := os.Stat(binary); err != nil {
		missing(t, "Glewlwyd (run .ci/glewlwyd)")
	}
	dir := t.TempDir()
	createGlewlwydDatabase(t, home, dir)

	ca := testpki.NewRoot("CA")
	cert := ca.Leaf("IP:127.0.0.1", "CN:glewlwyd")
	write(t, dir, "cert.pem", cert.ChainPEM())
	write(t, dir, "key.pem", cert.KeyPEM())

	port := fmt.Sprint(freePorts(t, "127.0.0.1", 1)[0])
	fill := strings.NewReplacer("PORT", port, "DIR", dir, "MODULES", filepath.Join(home, "usr/lib/glewlwyd"))
	config := write(t, dir, "glewlwyd.conf", []byte(fill.Replace(string(read("testdata/glewlwyd/glewlwyd.conf")))))
	start(t, exec.Command(binary, "--config-file", config))
	awaitTCP(t, "127.0.0.1:"+port)

	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca.Pool()}}
	t.Cleanup(transport.CloseIdleConnections)
	g := glewlwyd{api: "https://127.0.0.1:" + port + "/api"}
	g.client = &http.Client{Timeout: patience, Transport: transport}
	g.admin = g.logIn(t, "admin", "password") // as in each new database
	for _, scope := range []string{"register", "call"} {
		g.call(t, g.admin, "POST /scope/", fmt.Sprintf(`{"name": %q, "password_required": true}`, scope))
	}
	g.call(t, g.admin, "POST /user/", `{"username": "alice", "password": "wonderland", "scope": ["openid", "register", "call"]}`)
	g.addClient(t, glewlwydPhone)
	g.addClient(t, glewlwydRegistrar)

	issuer := g.api + "/oidc"
	g.call(t, g.admin, "POST /mod/plugin/", glewlwydPlugin(issuer, lifetime))
	var err error
	g.Metadata, err = accesstoken.Discover(t.Context(), g.client, issuer)
	require.NoError(t, err)
	return g
}

func createGlewlwydDatabase(t *testing.T, home, dir string) {
	t.Helper()
	schema := read(home, "usr/share/dbconfig-common/data/glewlwyd/install/sqlite3")
	sqlite := exec.Command(program(t, "sqlite3", "sqlite3"), "-cmd", "PRAGMA synchronous=OFF", filepath.Join(dir, "glewlwyd.db"))
	sqlite.Stdin = bytes.NewReader(schema)
	printed, err := sqlite.CombinedOutput()
	require.NoError(t, err, "%s", printed)
}

// glewlwydPlugin returns the settings of an OpenID Connect plugin with a new signing key.
// Unless introspection-revocation-auth-scope is set, a client can introspect only its own tokens.
func glewlwydPlugin(issuer string, lifetime time.Duration) string {
	key := testpki.ECKey(elliptic.P256())
	private := pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: testpki.Must(x509.MarshalECPrivateKey(key))})
	return strings.NewReplacer(
		"ISSUER", issuer,
		"LIFETIME", fmt.Sprint(lifetime.Seconds()),
		`"PRIVATE_KEY"`, fmt.Sprintf("%q", private),
		`"PUBLIC_KEY"`, fmt.Sprintf("%q", publicPEM(key)),
	).Replace(string(read("testdata/glewlwyd/plugin.json")))
}

func publicPEM(key crypto.Signer) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: testpki.Must(x509.MarshalPKIXPublicKey(key.Public()))}))
}

// logIn returns a client that holds a user's session.
func (g glewlwyd) logIn(t *testing.T, user, password string) *http.Client {
	t.Helper()
	browser := newBrowser(g.client)
	g.call(t, browser, "POST /auth/", fmt.Sprintf(`{"username": %q, "password": %q}`, user, password))
	return browser
}

// call sends JSON to an endpoint of Glewlwyd's own API, such as "POST /user/".
func (g glewlwyd) call(t *testing.T, as *http.Client, endpoint, body string) {
	t.Helper()
	method, path, _ := strings.Cut(endpoint, " ")
	req := testpki.Must(http.NewRequestWithContext(t.Context(), method, g.api+path, strings.NewReader(body)))
	req.Header.Set("Content-Type", "application/json")
	res, err := as.Do(req)
	require.NoError(t, err)
	require.NoError(t, res.Body.Close())
	require.Equal(t, http.StatusOK, res.StatusCode, endpoint)
}

// A glewlwydClient is what differs between the OAuth clients of a test.
type glewlwydClient struct {
	id, secret string

	// With a key, the client's access and ID tokens are encrypted to it.
	key                            crypto.Signer
	keyAlgorithm, contentAlgorithm string
}

// The clients that each server starts with.
var (
	glewlwydPhone     = glewlwydClient{id: "phone", secret: "secret"}
	glewlwydRegistrar = glewlwydClient{id: "registrar", secret: "secret"}
)

func encryptingClient(id string, key crypto.Signer, keyAlgorithm, contentAlgorithm string) glewlwydClient {
	return glewlwydClient{id: id, secret: "secret", key: key, keyAlgorithm: keyAlgorithm, contentAlgorithm: contentAlgorithm}
}

func (g glewlwyd) addClient(t *testing.T, client glewlwydClient) {
	t.Helper()
	settings := map[string]any{
		"client_id":                  client.id,
		"password":                   client.secret,
		"confidential":               true,
		"token_endpoint_auth_method": []string{"client_secret_basic", "client_secret_post"},
		"authorization_type":         []string{"client_credentials", "code", "refresh_token"},
		"redirect_uri":               []string{redirectURL},
		"scope":                      []string{"register", "call"},
		"resource":                   []string{sipAudience, otherAudience, sipURIAudience},
	}
	if client.key != nil {
		settings["pubkey"] = publicPEM(client.key)
		settings["alg"] = client.keyAlgorithm
		settings["enc"] = client.contentAlgorithm
		settings["encrypt_at"] = "1"
		settings["encrypt_id_token"] = "1"
	}
	g.call(t, g.admin, "POST /client/", string(testpki.Must(json.Marshal(settings))))
}

func (g glewlwyd) clientCredentials(client glewlwydClient, scope string, params url.Values) *clientcredentials.Config {
	return &clientcredentials.Config{ClientID: client.id, ClientSecret: client.secret, TokenURL: g.TokenURL,
		Scopes: strings.Fields(scope), EndpointParams: params, AuthStyle: oauth2.AuthStyleInHeader}
}

// clientToken returns an access token of the client's own.
func (g glewlwyd) clientToken(t *testing.T, client glewlwydClient, scope string, params url.Values) string {
	t.Helper()
	token, err := g.clientCredentials(client, scope, params).Token(g.context(t.Context()))
	require.NoError(t, err)
	return token.AccessToken
}

func (g glewlwyd) revoke(t *testing.T, client glewlwydClient, token string) {
	t.Helper()
	res, err := g.client.PostForm(g.Issuer+"/revoke", url.Values{"token": {token}, "client_id": {client.id}, "client_secret": {client.secret}})
	require.NoError(t, err)
	require.NoError(t, res.Body.Close())
	require.Equal(t, http.StatusOK, res.StatusCode)
}

// userTokens logs alice in, and returns the client's access, refresh and ID tokens.
func (g glewlwyd) userTokens(t *testing.T, client glewlwydClient) *oauth2.Token {
	t.Helper()
	browser := g.logIn(t, "alice", "wonderland")
	g.call(t, browser, "PUT /auth/grant/"+client.id, `{"scope": "openid register"}`)

	config := g.codeFlow(client.id, client.secret, "openid", "register")
	resource := oauth2.SetAuthURLParam("resource", sipAudience)
	// Glewlwyd's login page adds g_continue once the user has agreed.
	authURL := config.AuthCodeURL("state", resource, oauth2.SetAuthURLParam("nonce", "nonce"), oauth2.SetAuthURLParam("g_continue", ""))
	callback := redirectFrom(t, browser, authURL)
	tokens, err := config.Exchange(g.context(t.Context()), callback.Query().Get("code"), resource)
	require.NoError(t, err)
	return tokens
}
