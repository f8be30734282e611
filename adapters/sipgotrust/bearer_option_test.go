package sipgotrust_test

import (
	"context"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// config lists b.test, and takes tokens that never expire from the office.
func (o *tokenOffice) config() sipgotrust.BearerConfig {
	return sipgotrust.BearerConfig{Domains: of("b.test"), Chooser: chooser,
		Token: func(ctx context.Context, challenge siptrust.Challenge) (*oauth2.Token, error) {
			token, err := o.issue(ctx, challenge)
			return &oauth2.Token{AccessToken: token}, err
		}}
}

// newBearerPhone returns a node whose client has WithBearer.
func newBearerPhone(t *testing.T, config sipgotrust.BearerConfig, edits ...func(*sipgotrust.Config)) *node {
	t.Helper()
	phone := newNode(t, nil, edits...)
	phone.client = testpki.Must(phone.NewClient(sipgotrust.WithBearer(config)))
	return phone
}

// requireFinalStatus sends a request, and wants that status.
func requireFinalStatus(t *testing.T, want int, from *node, req *sip.Request) {
	t.Helper()
	status, err := from.do(t, req)
	require.NoError(t, err)
	require.Equal(t, want, status)
}

func TestWithBearerChecksItsConfig(t *testing.T) {
	t.Parallel()
	agent := newNode(t, nil)
	for _, tt := range []struct {
		name  string
		edit  func(*sipgotrust.BearerConfig)
		names string
	}{
		{"the zero config", func(c *sipgotrust.BearerConfig) { *c = sipgotrust.BearerConfig{} }, "BearerConfig"},
		{"no domains", func(c *sipgotrust.BearerConfig) { c.Domains = nil }, "Domains"},
		{"an empty domain", func(c *sipgotrust.BearerConfig) { c.Domains = of("b.test", "") }, "Domains"},
		{"a broken domain", func(c *sipgotrust.BearerConfig) { c.Domains = of("b..test") }, "b..test"},
		{"a wildcard", func(c *sipgotrust.BearerConfig) { c.Domains = of("*.b.test") }, "*.b.test"},
		{"a leading dot", func(c *sipgotrust.BearerConfig) { c.Domains = of(".b.test") }, ".b.test"},
		{"no Token", func(c *sipgotrust.BearerConfig) { c.Token = nil }, "Token"},
		{"a chooser that trusts nobody", func(c *sipgotrust.BearerConfig) { c.Chooser = siptrust.ChallengeChooser{} }, "Chooser"},
		{"a chooser with an empty list", func(c *sipgotrust.BearerConfig) { c.Chooser.Trusted = testpki.Must(siptrust.NewTrustedServers()) }, "Chooser"},
		{"a chooser without Bearer", func(c *sipgotrust.BearerConfig) { c.Chooser.Schemes = of("Digest") }, "Schemes"},
		{"a DefaultServer in the clear", func(c *sipgotrust.BearerConfig) { c.Chooser.DefaultServer = "http://as.test" }, "http://as.test"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			config := newTokenOffice().config()
			tt.edit(&config)
			verdict.Require(t, errorOf(agent.NewClient(sipgotrust.WithBearer(config))), siptrust.ErrConfig, tt.names)
		})
	}
}

func TestWithBearerNeedsAnAgentsClient(t *testing.T) {
	t.Parallel()
	option := sipgotrust.WithBearer(newTokenOffice().config())
	verdict.Require(t, errorOf(sipgo.NewClient(newNode(t, nil).UA(), option)), siptrust.ErrConfig, "NewClient")
	require.ErrorIs(t, option(new(sipgo.Client)), siptrust.ErrConfig)
	require.ErrorIs(t, option(nil), siptrust.ErrConfig)
}

func TestWithBearerReadsADomainInAnyForm(t *testing.T) {
	t.Parallel()
	for _, domain := range of("B.Test", "b.test.", "sips:b.test") {
		office := newTokenOffice()
		server := newNode(t, certFor("b.test")).serve("TLS").handle(office.protect(siptrust.RoleUAS, "r", answering(200)))
		config := office.config()
		config.Domains = of("other.test", domain)
		phone := newBearerPhone(t, config).knowing("TLS", server)
		clear(config.Domains) // the client has its own copy
		requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.TEST", ""))
	}
}

func TestFiveRefreshes(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name, defaultServer string
			want                []string
		}{
			{"take six requests", "", of("", "r-1", "r-1", "r-1", "r-1", "r-1")},
			{"take five with a DefaultServer", authzServer, of("-1", "-1", "-1", "-1", "-1")},
		} {
			t.Run(tt.name, func(t *testing.T) {
				office := newTokenOffice()
				server := newNode(t, certFor("b.test")).serve(transport).handle(office.protect(siptrust.RoleUAS, "r", answering(200)))
				config := office.config()
				config.Chooser.DefaultServer = tt.defaultServer
				phone := newBearerPhone(t, config).knowing(transport, server)
				req := request(sip.REGISTER, "sips:b.test", transport)
				for range 5 {
					req.RemoveHeader("Via")
					res, err := phone.client.Do(bounded(t), req, sipgo.ClientRequestRegisterBuild)
					require.NoError(t, err)
					require.Equal(t, 200, res.StatusCode)
				}

				var tokens []string
				var numbers []uint32
				for len(server.arrivals) > 0 {
					got := take(t, server.arrivals)
					tokens, numbers = append(tokens, tokensOn(got.Request)), append(numbers, got.CSeq().SeqNo)
				}
				assert.Equal(t, tt.want, tokens)
				assert.IsIncreasing(t, numbers)
				require.Len(t, office.asked, 1)
				assert.Equal(t, authzServer, office.asked[0].AuthzServer)
			})
		}
	})
}
