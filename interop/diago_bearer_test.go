package interop

import (
	"context"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emiago/diago"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A tokenFetcher gets tokens as an application would, by discovery and golang.org/x/oauth2.
type tokenFetcher struct {
	server authzServer
	config clientcredentials.Config // with no TokenURL or Scopes, which come from the challenge

	mu    sync.Mutex
	asked []siptrust.Challenge
	last  *oauth2.Token
}

func (f *tokenFetcher) fetch(ctx context.Context, challenge siptrust.Challenge) (*oauth2.Token, error) {
	metadata, err := accesstoken.Discover(ctx, f.server.client, challenge.AuthzServer)
	if err != nil {
		return nil, err
	}
	config := f.config
	config.TokenURL, config.Scopes = metadata.TokenURL, strings.Fields(challenge.Scope)
	token, err := config.Token(f.server.context(ctx))

	f.mu.Lock()
	defer f.mu.Unlock()
	f.asked = append(f.asked, challenge)
	f.last = token
	return token, err
}

func (f *tokenFetcher) bearer(domains ...string) sipgotrust.BearerConfig {
	trusted := testpki.Must(siptrust.NewTrustedServers(f.server.Issuer))
	return sipgotrust.BearerConfig{Domains: domains, Chooser: siptrust.ChallengeChooser{Trusted: trusted}, Token: f.fetch,
		AllowFarEnd: func(*sip.Request) bool { return true }} // the PBX answers each call itself
}

// errorCodes returns what each fetch was told of the token before it.
func (f *tokenFetcher) errorCodes() (codes []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, challenge := range f.asked {
		codes = append(codes, challenge.ErrorCode)
	}
	return codes
}

func (f *tokenFetcher) lastToken() *oauth2.Token {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.last
}

// A glewlwydCall is a call from a registered phone, whose tokens come from Glewlwyd.
type glewlwydCall struct {
	pbx          *guardedPBX
	tokens       *tokenFetcher
	registration *diago.RegisterTransaction
	calling      *diago.DialogClientSession
	called       *diago.DialogServerSession
}

func startGlewlwydCall(ctx context.Context, t *testing.T, g glewlwyd, client glewlwydClient, validator siptrust.TokenValidator) glewlwydCall {
	t.Helper()
	ca := testpki.NewRoot("CA")
	c := glewlwydCall{pbx: startGuardedPBX(t, ca, g.guard(t, validator, "register", "call"))}
	c.tokens = &tokenFetcher{server: g.authzServer, config: clientcredentials.Config{ClientID: client.id, ClientSecret: client.secret, EndpointParams: forSIP}}
	phone := newBearerPhone(t, sipgotrust.Config{Policy: siptrust.Policy{Roots: ca.Pool()}, Locator: locating(t, "b.test", c.pbx.port)},
		c.tokens.bearer("b.test"))

	c.registration = testpki.Must(phone.RegisterTransaction(ctx, uriOf("sips:alice@b.test;transport=tls"), diago.RegisterOptions{}))
	require.NoError(t, c.registration.Register(ctx))
	c.pbx.saw(t, "REGISTER refused", "REGISTER granted")

	var err error
	c.calling, _, err = phone.Invite(ctx, uriOf("sips:bob@b.test"), diago.InviteOptions{Transport: "tls"})
	require.NoError(t, err)
	t.Cleanup(func() { _ = c.calling.Close() })
	c.called = take(t, c.pbx.calls)
	c.pbx.saw(t, "INVITE refused", "INVITE granted", "ACK granted")
	return c
}

func (c glewlwydCall) hangUp(ctx context.Context, t *testing.T) {
	t.Helper()
	require.NoError(t, c.calling.Hangup(ctx))
	take(t, c.called.Context().Done())
	c.pbx.saw(t, "BYE refused", "BYE granted")
}

func TestDiagoCallOutlastsItsGlewlwydToken(t *testing.T) {
	// golang.org/x/oauth2 gives a token up ten seconds early, so each of these serves for two.
	g, key := startGlewlwyd(t, 12*time.Second), testpki.RSAKey()
	client := encryptingClient("diago", key, "RSA-OAEP-256", "A256GCM")
	g.addClient(t, client)
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	call := startGlewlwydCall(ctx, t, g, client, g.jwts(t, accesstoken.JWTConfig{Audience: sipAudience,
		DecryptionKeys: []accesstoken.DecryptionKey{{Key: key}}}))

	first := call.tokens.lastToken()
	require.Eventually(t, func() bool { return !first.Valid() }, patience, 20*time.Millisecond)

	require.NoError(t, call.registration.Qualify(ctx))
	call.pbx.saw(t, "REGISTER granted") // renewed ahead of any challenge
	assert.NotContains(t, call.pbx.lastToken(), first.AccessToken)

	call.hangUp(ctx, t)
	assert.Contains(t, call.pbx.lastToken(), call.tokens.lastToken().AccessToken)
	assert.NotContains(t, call.tokens.errorCodes(), "invalid_token")
}

func TestDiagoCallOutlastsARevocationAtGlewlwyd(t *testing.T) {
	g := startGlewlwyd(t, time.Hour)
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	call := startGlewlwydCall(ctx, t, g, glewlwydPhone, glewlwydValidators(t, g, sipAudience)["introspection"])
	require.NoError(t, call.calling.Hold(ctx))
	call.pbx.saw(t, "INVITE refused", "INVITE granted", "ACK granted")

	g.revoke(t, glewlwydPhone, call.tokens.lastToken().AccessToken)
	require.NoError(t, call.calling.Unhold(ctx))
	call.pbx.saw(t, "INVITE refused", "INVITE granted", "ACK granted")
	call.hangUp(ctx, t)
	assert.Equal(t, []string{"", "invalid_token"}, call.tokens.errorCodes())
}

func TestDiagoThroughAProxyAndAServerThatBothChallenge(t *testing.T) {
	for _, tt := range []struct {
		name, proxyDomain string
		route             []sip.Header
	}{
		{"the proxy is the domain's edge", "b.test", nil},
		{"the proxy is another domain's, named by a Route", "a.test", []sip.Header{sip.NewHeader("Route", "<sips:a.test;lr>")}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			ca, authz := testpki.NewRoot("CA"), testauth.New()
			defer authz.Close()
			server := authzServer{testpki.Must(accesstoken.Discover(t.Context(), authz.Client(), authz.URL)), authz.Client()}
			validator := server.jwts(t, accesstoken.JWTConfig{Audience: testauth.Audience, DecryptionKeys: []accesstoken.DecryptionKey{{Key: authz.DecryptionKey}}})
			// Each wants its own scope, so neither takes the other's token.
			pbx := startGuardedPBX(t, ca, server.guard(t, validator, "call"))
			proxy := startGuardedProxy(t, ca, testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Role: siptrust.RoleProxy,
				Realm: "proxy", AuthzServer: authz.URL, Scopes: []string{"relay"}, Validator: validator})), tt.proxyDomain, pbx)
			tokens := &tokenFetcher{server: server, config: clientcredentials.Config{ClientID: testauth.ClientID, ClientSecret: testauth.ClientSecret}}
			phone := newBearerPhone(t, sipgotrust.Config{Policy: siptrust.Policy{Roots: ca.Pool()}, Locator: locating(t, tt.proxyDomain, proxy.port)},
				tokens.bearer("a.test", "b.test"))
			ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
			defer cancel()

			// It registers.
			registration := testpki.Must(phone.RegisterTransaction(ctx, uriOf("sips:alice@b.test;transport=tls"), diago.RegisterOptions{}))
			for _, header := range tt.route {
				registration.Origin.AppendHeader(header)
			}
			require.NoError(t, registration.Register(ctx))
			proxy.saw(t, "REGISTER refused", "REGISTER granted", "REGISTER granted")
			pbx.saw(t, "REGISTER refused", "REGISTER granted")

			// Each refresh is one request.
			for range 5 {
				require.NoError(t, registration.Qualify(ctx))
			}
			proxy.saw(t, slices.Repeat([]string{"REGISTER granted"}, 5)...)
			pbx.saw(t, slices.Repeat([]string{"REGISTER granted"}, 5)...)

			// It calls.
			calling, _, err := phone.Invite(ctx, uriOf("sips:bob@b.test"), diago.InviteOptions{Transport: "tls", Headers: tt.route})
			require.NoError(t, err)
			defer func() { _ = calling.Close() }()
			called := take(t, pbx.calls)
			proxy.saw(t, "INVITE refused", "INVITE granted", "INVITE granted", "ACK granted")
			pbx.saw(t, "INVITE refused", "INVITE granted", "ACK granted")

			// It holds. Nobody has yet asked for a token within a dialog.
			require.NoError(t, calling.Hold(ctx))
			proxy.saw(t, "INVITE refused", "INVITE granted", "INVITE granted", "ACK granted")
			pbx.saw(t, "INVITE refused", "INVITE granted", "ACK granted")

			// It resumes, with both tokens ahead.
			require.NoError(t, calling.Unhold(ctx))
			proxy.saw(t, "INVITE granted", "ACK granted")
			pbx.saw(t, "INVITE granted", "ACK granted")

			// It cancels a second call as that rings. The server's token does not go ahead to another Request-URI.
			ringing, giveUp := context.WithCancel(ctx)
			defer giveUp()
			_, _, err = phone.Invite(ringing, uriOf("sips:carol@b.test"), diago.InviteOptions{Transport: "tls", Headers: tt.route,
				OnResponse: func(res *sip.Response) error {
					if res.StatusCode == sip.StatusRinging {
						giveUp()
					}
					return nil
				}})
			require.ErrorIs(t, err, context.Canceled)
			assert.NotContains(t, take(t, proxy.cancels).String(), "Authorization")
			take(t, take(t, pbx.calls).Context().Done())
			proxy.saw(t, "INVITE granted", "INVITE granted")
			pbx.saw(t, "INVITE refused", "INVITE granted")

			// It hangs up the first.
			require.NoError(t, calling.Hangup(ctx))
			take(t, called.Context().Done())
			proxy.saw(t, "BYE refused", "BYE granted", "BYE granted")
			pbx.saw(t, "BYE refused", "BYE granted")

			// It unregisters.
			require.NoError(t, registration.Unregister(ctx))
			proxy.saw(t, "REGISTER granted")
			pbx.saw(t, "REGISTER granted")

			assert.Equal(t, []string{"", ""}, tokens.errorCodes(), "one token for the proxy, and one for the server")
		})
	}
}
