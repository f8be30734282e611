package login_test

import (
	"context"
	"io"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestNewClient(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name string
		edit func(*login.Config)
		want error
	}{
		{"no domains", func(c *login.Config) { c.Domains = nil }, siptrust.ErrConfig},
		{"a domain with a user", func(c *login.Config) { c.Domains = of("alice@b.test") }, siptrust.ErrConfig},
		{"a URI with a user", func(c *login.Config) { c.Domains = of("sip:alice@b.test") }, siptrust.ErrConfig},
		{"a wildcard", func(c *login.Config) { c.Domains = of("*.b.test") }, siptrust.ErrConfig},
		{"a leading dot", func(c *login.Config) { c.Domains = of(".b.test") }, siptrust.ErrConfig},
		{"no Token", func(c *login.Config) { c.Token = nil }, siptrust.ErrConfig},
		{"schemes without Bearer", func(c *login.Config) { c.Chooser.Schemes = of("Digest") }, siptrust.ErrConfig},
		{"Bearer as the chooser would read it", func(c *login.Config) { c.Chooser.Schemes = of("Digest", " bearer ") }, nil},
		{"no trusted server", func(c *login.Config) { c.Chooser.Trusted = siptrust.TrustedServers{} }, siptrust.ErrConfig},
		{"an empty list of them", func(c *login.Config) { c.Chooser.Trusted = testpki.Must(siptrust.NewTrustedServers()) }, siptrust.ErrConfig},
		{"a DefaultServer alone", func(c *login.Config) { c.Chooser = siptrust.ChallengeChooser{DefaultServer: authzServer} }, nil},
		{"a DefaultServer in the clear", func(c *login.Config) { c.Chooser.DefaultServer = "http://as.test" }, siptrust.ErrConfig},
	} {
		t.Run(tt.name, func(t *testing.T) {
			config := login.Config{Domains: of("b.test"), Chooser: chooser, Token: new(issuer).token}
			tt.edit(&config)
			_, err := login.NewClient(t.Context(), config, new(liveDialogs))
			verdict.Require(t, err, tt.want)
		})
	}
}

func TestIsForwarded(t *testing.T) {
	t.Parallel()
	const ours, theirs = "SIP/2.0/TLS us.invalid;branch=z9hG4bK1", "SIP/2.0/TLS them.invalid;branch=z9hG4bK2"
	assert.False(t, login.IsForwarded(newRequest("INVITE sip:b.test", "Via: "+ours)))
	assert.True(t, login.IsForwarded(newRequest("INVITE sip:b.test", "Via: "+ours, "Via: "+theirs)))
	assert.True(t, login.IsForwarded(newRequest("INVITE sip:b.test", "Via: "+ours+", "+theirs)))
}

func TestWhichFarEndsChallengeIsAnswered(t *testing.T) {
	t.Parallel()
	called := func(caller string) login.Beginning { return login.Beginning{Caller: caller} }
	for _, tt := range []struct {
		name      string
		began     string // our earlier request of that Call-ID
		req       *sip.Request
		beginning login.Beginning
		want      error
	}{
		{name: "a listed Request-URI", req: newRequest("MESSAGE sip:bob@A.Test.")},
		{name: "an unlisted one", req: newRequest("MESSAGE sip:bob@c.test"), want: login.ErrDeclined},
		{name: "a number", req: newRequest("MESSAGE tel:b.test"), want: login.ErrDeclined},
		{name: "our call to a listed domain", began: "INVITE sip:b.test", req: newRequest("BYE sip:c.test", inDialog)},
		{name: "our subscription to one", began: "SUBSCRIBE sip:b.test", req: newRequest("SUBSCRIBE sip:c.test", inDialog)},
		{name: "our call to an unlisted one", began: "INVITE sip:c.test", req: newRequest("BYE sip:b.test", inDialog), want: login.ErrDeclined},
		{name: "a request of ours that began no dialog", began: "MESSAGE sip:b.test", req: newRequest("BYE sip:b.test", inDialog), beginning: called("c.test"), want: login.ErrDeclined},
		{name: "a new INVITE after a redirection", began: "INVITE sip:b.test", req: newRequest("INVITE sip:c.test"), want: login.ErrDeclined},
		{name: "a call from a listed domain", req: newRequest("BYE sip:c.test", inDialog), beginning: called("b.test")},
		{name: "a call from an unlisted one", req: newRequest("BYE sip:b.test", inDialog), beginning: called("c.test"), want: login.ErrDeclined},
		{name: "a dialog whose far end is not known", req: newRequest("BYE sip:b.test", inDialog), want: login.ErrDeclined},
	} {
		t.Run(tt.name, func(t *testing.T) {
			client, _ := newClient(t)
			if tt.began != "" {
				client.Number(newRequest(tt.began), nil)
			}
			exchange, err := client.Begin(t.Context(), tt.req, tt.beginning)
			require.NoError(t, err)
			verdict.Require(t, exchange.Answer(t.Context(), newChallenge(byServer("r")), challenger("b.test")), tt.want)
		})
	}
}

func TestWhatGoesAhead(t *testing.T) {
	t.Parallel()
	const message = "MESSAGE sip:bob@b.test"
	for _, tt := range []struct {
		name       string
		challenges []string // to a MESSAGE for bob
		next       *sip.Request
		want       string
	}{
		{"nothing, unasked", nil, newRequest(message), ""},
		{"all that was asked for", of(byProxy("p"), byProxy("q"), byServer("r")), newRequest(message), "proxy:t1@p proxy:t2@q t3"},
		{"only the proxy's, to another callee", of(byProxy("p"), byServer("r")), newRequest("MESSAGE sip:carol@b.test"), "proxy:t1@p"},
		{"or to an unlisted one", of(byProxy("p"), byServer("r")), newRequest("MESSAGE sip:c.test", routeTo("b.test")), "proxy:t1@p"},
		{"nothing on another method", of(byProxy("p"), byServer("r")), newRequest("OPTIONS sip:bob@b.test"), ""},
		{"nothing by another next domain", of(byProxy("p"), byServer("r")), newRequest(message, routeTo("a.test")), ""},
		{"nothing within a dialog", of(byProxy("p"), byServer("r")), newRequest(message, inDialog), ""},
		{"only the last scope of a realm", of(byProxy("p"), byProxy("p", `scope="more"`)), newRequest(message), "proxy:t2@p"},
		{"nothing in a header that the caller has filled", of(byProxy("p"), byServer("r")), newRequest(message, "Authorization: Bearer own"), "proxy:t1@p"},
		{"but beside the caller's Digest", of(byServer("r")), newRequest(message, `Authorization: Digest realm="d"`), "t1"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			client, tokens := newClient(t)
			answered(t, client, newRequest(message), tt.challenges...)
			assert.Equal(t, tt.want, shown(begin(t, client, tt.next).Credentials(), "a.test", "b.test"))
			assert.Len(t, tokens.asked, len(tt.challenges))
		})
	}
}

func TestDefaultServer(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name string
		req  *sip.Request
		want []siptrust.Challenge
	}{
		{"a REGISTER", newRequest("REGISTER sip:b.test"), of(siptrust.Challenge{AuthzServer: authzServer})},
		{"another method", newRequest("INVITE sip:b.test"), nil},
		{"an unlisted registrar", newRequest("REGISTER sip:c.test", routeTo("b.test")), nil},
		{"an unlisted proxy", newRequest("REGISTER sip:b.test", routeTo("c.test")), nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			client, tokens := newClient(t, func(c *login.Config) { c.Chooser.DefaultServer = " " + authzServer + "\n" })
			assert.Len(t, begin(t, client, tt.req).Credentials(), len(tt.want))
			assert.Equal(t, tt.want, tokens.asked)
		})
	}
}

func TestTokenThatFailsAheadIsNotAskedAgain(t *testing.T) {
	t.Parallel()
	calls := 0
	client, _ := newClient(t, func(c *login.Config) {
		c.Token = func(context.Context, siptrust.Challenge) (*oauth2.Token, error) { calls++; return nil, io.EOF }
	})
	for want := 1; want <= 2; want++ { // the second request knows that it will be challenged
		exchange := begin(t, client, newRequest("REGISTER sip:b.test"))
		assert.Empty(t, exchange.Credentials())
		verdict.Require(t, exchange.Answer(t.Context(), newChallenge(byServer("r")), challenger("b.test")), io.EOF, authzServer)
		assert.Equal(t, want, calls)
	}
}

func TestClientKeepsItsOwnReadingOfTheConfig(t *testing.T) {
	t.Parallel()
	domains, schemes := of("sips:B.Test."), of("Bearer")
	client, _ := newClient(t, func(c *login.Config) { c.Domains, c.Chooser.Schemes = domains, schemes })
	domains[0], schemes[0] = "c.test", "Digest"
	assert.Equal(t, "t1", shown(answered(t, client, newRequest("REGISTER sip:b.test"), byServer("r")).Credentials(), "b.test"))
}

func TestBeginReturnsItsContextsError(t *testing.T) {
	t.Parallel()
	client, _ := newClient(t, withDefaultServer)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := client.Begin(ctx, newRequest("REGISTER sip:b.test"), login.Beginning{})
	require.ErrorIs(t, err, context.Canceled)
}

// The DefaultServer's token was fetched before any challenge, so its refusal gets one more try.
func TestChallengeTakesThePlaceOfTheDefaultServer(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct{ name, challenge, wantCode string }{
		{"it names that server", byServer("r"), "invalid_token"},
		{"it names nothing", "WWW-Authenticate: Bearer", "invalid_token"},
		{"it names another server", `WWW-Authenticate: Bearer realm="r", authz_server="` + otherServer + `"`, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			client, tokens := newClient(t, withDefaultServer)
			register := newRequest("REGISTER sip:b.test")
			answered(t, client, register, tt.challenge)
			assert.Equal(t, "t2", shown(begin(t, client, register).Credentials(), "b.test"))
			assert.Equal(t, of("", tt.wantCode), tokens.errorCodes())
		})
	}
}

func TestOnlyTheLastFourRealmsGetATokenAhead(t *testing.T) {
	t.Parallel()
	client, _ := newClient(t)
	message := newRequest("MESSAGE sip:b.test")
	for _, realm := range of("a", "b", "c", "d", "e") {
		answered(t, client, message, byProxy(realm))
	}
	assert.Equal(t, "proxy:t2@b proxy:t3@c proxy:t4@d proxy:t5@e", shown(begin(t, client, message).Credentials(), "b.test"))
}
