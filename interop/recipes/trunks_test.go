package recipes_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A trunk is one carrier.
type trunk struct {
	domain string
	policy siptrust.Policy  // the only one that can prove the domain
	ours   *tls.Certificate // what we show when we dial it; nil means our usual one
}

// trunksConfig trusts each trunk for its own domain, and trusts nobody else.
func trunksConfig(own tls.Certificate, trunks []trunk) (sipgotrust.Config, error) {
	var domains []string
	policies := map[string]siptrust.Policy{}
	for _, trunk := range trunks {
		if _, isListed := policies[trunk.domain]; isListed {
			return sipgotrust.Config{}, fmt.Errorf("two trunks have the domain %q", trunk.domain)
		}
		domains = append(domains, trunk.domain)
		policies[trunk.domain] = trunk.policy
	}
	nobody := siptrust.Policy{Roots: x509.NewCertPool()} // nil would mean the system's roots
	policy, err := nobody.WithDomains(policies)
	if err != nil {
		return sipgotrust.Config{}, err
	}
	allow, err := siptrust.AllowDomains(domains...)
	if err != nil {
		return sipgotrust.Config{}, err
	}
	return sipgotrust.Config{
		Policy: policy,
		Allow:  allow,
		TLS:    &tls.Config{Certificates: []tls.Certificate{own}},
		ClientCertificate: func(_ *sip.Request, domain string) (*tls.Certificate, error) {
			for _, trunk := range trunks {
				if siptrust.Equal(trunk.domain, domain) {
					return trunk.ours, nil
				}
			}
			return nil, nil
		},
	}, nil
}

// fromTrunk tells next which trunk has sent a request, and refuses all other senders.
func fromTrunk(agent *sipgotrust.Agent, trunks []trunk, next func(trunk, *sip.Request, sip.ServerTransaction)) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		if peer, err := agent.Peer(tx); err == nil {
			for _, trunk := range trunks {
				if peer.Is(trunk.domain) {
					next(trunk, req, tx)
					return
				}
			}
		}
		respond(tx, req, 403, "Forbidden")
	}
}

// The recipe ends here.

// A trunkSite has a carrier with a public wildcard certificate, and a partner with a CA of its own.
type trunkSite struct {
	*node
	address   string
	partnerCA *testpki.Cert
	calls     chan string // the trunk of each call
	refusals  chan error
}

func newTrunkSite(t *testing.T) *trunkSite {
	t.Helper()
	s := &trunkSite{partnerCA: testpki.NewRoot("Partner CA"), calls: make(chan string, 10), refusals: make(chan error, 10)}
	trunks := []trunk{
		{domain: "sip.carrier.test", policy: siptrust.Policy{Roots: publicCA.Pool(), AllowWildcards: true}},
		{domain: "partner.test", policy: siptrust.Policy{Roots: s.partnerCA.Pool()}, ours: new(s.partnerCA.Leaf("DNS:example.test").TLS())},
	}
	config, err := trunksConfig(publicCA.Leaf("DNS:example.test").TLS(), trunks)
	require.NoError(t, err)
	config.OnRefused = sendErrorTo(s.refusals)
	s.node = newNode(t, config)
	s.server.OnInvite(fromTrunk(s.Agent, trunks, func(from trunk, req *sip.Request, tx sip.ServerTransaction) {
		s.calls <- from.domain
		respond(tx, req, 486, "Busy Here")
	}))
	s.address = s.serve(t)
	return s
}

func TestTrunksInbound(t *testing.T) {
	site := newTrunkSite(t)
	callerWith := func(t *testing.T, cert *testpki.Cert) *node {
		return newNode(t, sipgotrust.Config{Policy: publicPolicy(), TLS: cert.Config()})
	}
	invite := func(from string) *sip.Request {
		return request(sip.INVITE, from, "sips:100@example.test", site.address)
	}

	for _, tt := range []struct {
		name        string
		cert        *testpki.Cert
		from, trunk string
	}{
		{"an anonymous caller by the carrier", publicCA.Leaf("DNS:*.carrier.test"), "sip:anonymous@anonymous.invalid", "sip.carrier.test"},
		{"the partner", site.partnerCA.Leaf("DNS:partner.test"), "sip:bob@partner.test", "partner.test"},
		{"a From does not choose the trunk", site.partnerCA.Leaf("DNS:partner.test"), "sip:1@sip.carrier.test", "partner.test"},
		{"nor does a name from the wrong CA", site.partnerCA.Leaf("DNS:sip.carrier.test", "DNS:partner.test"), "sip:1@sip.carrier.test", "partner.test"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			require.Equal(t, 486, callerWith(t, tt.cert).status(t, invite(tt.from)))
			assert.Equal(t, tt.trunk, receive(t, site.calls))
		})
	}

	for name, cert := range map[string]*testpki.Cert{
		"the partner's CA cannot pass for the carrier": site.partnerCA.Leaf("DNS:sip.carrier.test"),
		"a public CA cannot pass for the partner":      publicCA.Leaf("DNS:partner.test"),
		"a stranger with a public certificate":         publicCA.Leaf("DNS:stranger.test"),
	} {
		t.Run(name, func(t *testing.T) {
			_, err := callerWith(t, cert).send(t, invite("sip:1@sip.carrier.test"))
			require.Error(t, err)
			assert.ErrorIs(t, receive(t, site.refusals), siptrust.ErrUntrustedChain)
			assert.Empty(t, site.calls)
		})
	}

	t.Run("a request in the clear is from no trunk", func(t *testing.T) {
		listener := listen(t, "127.0.0.1:0")
		go func() { _ = site.server.ServeTCP(listener) }()
		req := request(sip.INVITE, "sip:bob@partner.test", "sip:100@example.test;transport=tcp", listener.Addr().String())
		assert.Equal(t, 403, newPhone(t).status(t, req))
	})
}

func TestTrunksOutbound(t *testing.T) {
	site := newTrunkSite(t)
	// Each far end takes clients only from the CA that issued its own certificate.
	serverWith := func(t *testing.T, cert *testpki.Cert) *node {
		return newNode(t, sipgotrust.Config{Policy: siptrust.Policy{Roots: cert.Issuer.Pool()}, TLS: cert.Config(), Allow: siptrust.AllowAny()})
	}
	for domain, cert := range map[string]*testpki.Cert{
		"sip.carrier.test": publicCA.Leaf("DNS:*.carrier.test"),
		"partner.test":     site.partnerCA.Leaf("DNS:partner.test"),
	} {
		t.Run(domain+" gets the certificate that it wants", func(t *testing.T) {
			far := serverWith(t, cert)
			require.NoError(t, site.ping(t, domain, far.serve(t)))
			assert.True(t, receive(t, far.peers).Is("example.test"))
		})
	}

	t.Run("no request goes to a domain that is no trunk", func(t *testing.T) {
		far := serverWith(t, publicCA.Leaf("DNS:stranger.test"))
		assert.ErrorIs(t, site.ping(t, "stranger.test", far.serve(t)), siptrust.ErrUntrustedChain)
	})
}

func TestTrunksWithOneDomainAreRefused(t *testing.T) {
	_, err := trunksConfig(tls.Certificate{}, []trunk{{domain: "a.test"}, {domain: "a.test"}})
	assert.ErrorContains(t, err, "two trunks")
}
