package interop

import (
	"context"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/zitadel/oidc/v3/example/server/exampleop"
	"github.com/zitadel/oidc/v3/example/server/storage"
	"github.com/zitadel/oidc/v3/pkg/op"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// zitadelSubject is the id of the user who logs in.
const zitadelSubject = "id2"

// A zitadel is zitadel/oidc's example server. Its clients are "sip" and "mail".
type zitadel struct{ authzServer }

// startZitadel serves until the test ends. Its access tokens are of the given type.
func startZitadel(t *testing.T, tokenType op.AccessTokenType) zitadel {
	t.Helper()
	server := httptest.NewUnstartedServer(nil)
	issuer := "https://" + server.Listener.Addr().String()
	example := storage.NewStorageWithClients(storage.NewUserStore(issuer), map[string]*storage.Client{
		"sip":  storage.WebClient("sip", awkwardSecret, redirectURL),
		"mail": storage.WebClient("mail", awkwardSecret, redirectURL),
	})
	server.Config.Handler = exampleop.SetupServer(issuer, zitadelStorage{example, tokenType}, nil, false)
	server.StartTLS()
	t.Cleanup(server.Close)

	client := server.Client()
	client.Timeout = patience
	metadata, err := accesstoken.Discover(t.Context(), client, issuer)
	require.NoError(t, err)
	return zitadel{authzServer{metadata, client}}
}

// zitadelStorage is the example's, but its clients may ask for any scope, and have a choice of token type.
type zitadelStorage struct {
	*storage.Storage
	tokenType op.AccessTokenType
}

func (s zitadelStorage) GetClientByClientID(ctx context.Context, id string) (op.Client, error) {
	client, err := s.Storage.GetClientByClientID(ctx, id)
	if err != nil {
		return nil, err
	}
	return zitadelClient{client, s.tokenType}, nil
}

type zitadelClient struct {
	op.Client
	tokenType op.AccessTokenType
}

func (c zitadelClient) AccessTokenType() op.AccessTokenType { return c.tokenType }
func (zitadelClient) IsScopeAllowed(string) bool            { return true }

// userTokens logs the example's second user in, and returns the client's access, refresh and ID tokens.
func (z zitadel) userTokens(t *testing.T, clientID, scope string) *oauth2.Token {
	t.Helper()
	config := z.codeFlow(clientID, awkwardSecret, "openid", "offline_access", scope)
	// It asks for an audience in both of the usual ways.
	params := []oauth2.AuthCodeOption{oauth2.SetAuthURLParam("resource", sipAudience), oauth2.SetAuthURLParam("audience", sipAudience)}
	browser := newBrowser(z.client)
	loginPage := redirectFrom(t, browser, config.AuthCodeURL("state", params...))

	form := url.Values{"id": {loginPage.Query().Get("authRequestID")}, "username": {"test-user2"}, "password": {"verysecure"}}
	res, err := browser.PostForm(z.Issuer+loginPage.Path, form)
	require.NoError(t, err)
	require.NoError(t, res.Body.Close())
	require.Equal(t, http.StatusFound, res.StatusCode)

	callback := redirectFrom(t, browser, testpki.Must(res.Location()).String())
	tokens, err := config.Exchange(z.context(t.Context()), callback.Query().Get("code"), params...)
	require.NoError(t, err)
	return tokens
}
