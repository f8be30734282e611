package sipgotrust_test

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// In these tests ca is a public CA, whose wildcards we accept, and one partner has a private CA.
const partnerDomain = "partner.example.test"

var partnersCA = testpki.NewRoot("Partner CA")

func publicPolicy() siptrust.Policy { return siptrust.Policy{Roots: ca.Pool(), AllowWildcards: true} }

func withPartner(own siptrust.Policy) siptrust.Policy {
	return testpki.Must(publicPolicy().WithDomains(map[string]siptrust.Policy{partnerDomain: own}))
}

func listingThePartner(c *sipgotrust.Config) {
	c.Policy = withPartner(siptrust.Policy{Roots: partnersCA.Pool()})
}

// trustingBothCAs is for the far end, which is not under test.
func trustingBothCAs(c *sipgotrust.Config) { c.Policy.Roots = poolOfRoots(ca, partnersCA) }

func TestListedDomainIsProvedByItsOwnCAAlone(t *testing.T) {
	rows := []struct {
		name   string
		cert   *testpki.Cert
		domain string
		proves bool
	}{
		{"the partner", partnersCA.Leaf("URI:sip:" + partnerDomain), partnerDomain, true},
		{"a carrier's wildcard", ca.Leaf("DNS:*.example.test"), "carrier.example.test", true},
		{"the public CA as the partner", certFor(partnerDomain), partnerDomain, false},
		{"a public wildcard as the partner", ca.Leaf("DNS:*.example.test"), partnerDomain, false},
		{"the partner's CA as a carrier", partnersCA.Leaf("URI:sip:carrier.example.test"), "carrier.example.test", false},
		{"the partner as a carrier too", partnersCA.Leaf("URI:sip:"+partnerDomain, "URI:sip:carrier.example.test"), "carrier.example.test", false},
		{"a carrier as the partner too", certFor("carrier.example.test", partnerDomain), partnerDomain, false},
		{"the partner's CA for a subdomain", partnersCA.Leaf("URI:sip:sub." + partnerDomain), "sub." + partnerDomain, false},
		{"the partner's wildcard, which its policy does not allow", partnersCA.Leaf("DNS:*.example.test"), partnerDomain, false},
	}
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range rows {
			t.Run("we dial/"+tt.name, func(t *testing.T) {
				server := newNode(t, tt.cert).serve(transport)
				client := newNode(t, nil, listingThePartner).knowing(transport, server)
				_, err := client.do(t, request(sip.OPTIONS, "sips:"+tt.domain, transport))
				if tt.proves {
					require.NoError(t, err)
					return
				}
				require.ErrorIs(t, err, take(t, client.refusals).err)
				assert.Empty(t, server.arrivals)
			})
			t.Run("we accept/"+tt.name, func(t *testing.T) {
				server := newNode(t, certFor("b.test"), listingThePartner, func(c *sipgotrust.Config) {
					c.Allow = testpki.Must(siptrust.AllowDomains(tt.domain))
				}).serve(transport)
				err := newNode(t, tt.cert).knowing(transport, server).ping(t, transport)
				if tt.proves {
					require.NoError(t, err)
					assert.True(t, take(t, server.arrivals).peer.Is(tt.domain))
					return
				}
				require.Error(t, err)
				take(t, server.refusals)
				assert.Empty(t, server.arrivals)
			})
		}
	})
}

// An open connection is shared among the domains that its peer proved, and not among those that it names.
func TestConnectionIsNotSharedAcrossPolicies(t *testing.T) {
	for _, tt := range []struct {
		name            string
		cert            *testpki.Cert
		proved, claimed string
	}{
		{"a public wildcard", ca.Leaf("DNS:*.example.test"), "carrier.example.test", partnerDomain},
		{"a carrier that names the partner", certFor("b.test", partnerDomain), "b.test", partnerDomain},
		{"a partner that names a carrier", partnersCA.Leaf("URI:sip:b.test", "URI:sip:"+partnerDomain), partnerDomain, "b.test"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			eachTransport(t, func(t *testing.T, transport string) {
				server := newNode(t, tt.cert).serve(transport)
				client := newNode(t, nil, listingThePartner, keepingSessionsOfAPhone).knowing(transport, server)
				flow := flowOfRequest(t, client, server, request(sip.OPTIONS, "sips:"+tt.proved, transport))
				require.ErrorIs(t, errorOf(client.do(t, request(sip.OPTIONS, "sips:"+tt.claimed, transport))), siptrust.ErrUntrustedChain)
				assert.Empty(t, server.arrivals)

				requireWayBack(t, server, flow)
				peer := take(t, client.arrivals).peer
				assert.True(t, peer.Is(tt.proved))
				assert.False(t, peer.Is(tt.claimed))
			})
		})
	}
}

func keepingSessionsOfAPhone(c *sipgotrust.Config) {
	c.TLS = &tls.Config{ClientSessionCache: tls.NewLRUClientSessionCache(16)}
}

func TestUpdateJudgesOpenConnectionsByTheirDomainsPolicy(t *testing.T) {
	t.Parallel()
	partner, impostor := partnersCA.Leaf("URI:sip:"+partnerDomain), certFor(partnerDomain)
	listed := withPartner(siptrust.Policy{Roots: partnersCA.Pool()})
	crls := testpki.Must(siptrust.ParseCRLs(partnersCA.CRL(partner)))
	revoked := withPartner(siptrust.Policy{Roots: partnersCA.Pool(), CRLs: func() *siptrust.CRLSet { return crls }})
	rows := []struct {
		name          string
		cert          *testpki.Cert
		before, after siptrust.Policy
		want          error
	}{
		{"the domain stays listed", partner, listed, withPartner(siptrust.Policy{Roots: partnersCA.Pool()}), nil},
		{"the domain becomes listed", impostor, publicPolicy(), listed, siptrust.ErrUntrustedChain},
		{"the domain is listed no longer", partner, listed, publicPolicy(), siptrust.ErrUntrustedChain},
		{"the domain gets another CA", partner, listed, withPartner(siptrust.Policy{Roots: testpki.NewRoot("New CA").Pool()}), siptrust.ErrUntrustedChain},
		{"the domain's CRL revokes it", partner, listed, revoked, siptrust.ErrRevoked},
	}
	for _, role := range of("we dial", "we accept") {
		for _, tt := range rows {
			t.Run(role+"/"+tt.name, func(t *testing.T) {
				us := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) { c.Policy = tt.before }).serve("TLS")
				them := newNode(t, tt.cert, trustingBothCAs).serve("TLS")
				client, server, uri := us, them, "sips:"+partnerDomain
				if role == "we accept" {
					client, server, uri = them, us, "sips:b.test"
				}
				flow := flowOfRequest(t, client.knowing("TLS", server), server, request(sip.OPTIONS, uri, ""))

				require.NoError(t, us.Update(tt.after, nil))
				if tt.want == nil {
					assert.Equal(t, flow, flowOfRequest(t, client, server, request(sip.OPTIONS, uri, "")))
					return
				}
				verdict.Require(t, take(t, us.refusals).err, tt.want)
				awaitEndOfFlow(t, server, flow)
				require.Error(t, errorOf(client.do(t, request(sip.OPTIONS, uri, ""))))
				verdict.Require(t, take(t, us.refusals).err, tt.want)
			})
		}
	}
}

func TestUpdateTakesOneIdentityFromAPeerThatKeepsAnother(t *testing.T) {
	t.Parallel()
	for name, cert := range map[string]*testpki.Cert{
		"by name":     certFor("carrier.example.test", partnerDomain),
		"by wildcard": ca.Leaf("DNS:*.example.test"),
	} {
		t.Run(name, func(t *testing.T) {
			server := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) { c.Policy = publicPolicy() }).serve("TLS")
			open, returning := dialScripted(t, server.port(), "TLS", cert), newTicketHolder(cert, tls.VersionTLS13)
			require.NoError(t, errorOf(returning.visit(t, server)))
			open.message("a.test")
			for range 2 {
				assert.True(t, take(t, server.arrivals).peer.Is(partnerDomain))
			}

			require.NoError(t, server.Update(withPartner(siptrust.Policy{Roots: partnersCA.Pool()}), nil))
			assert.True(t, testpki.Must(returning.visit(t, server)).DidResume)
			open.message("a.test")
			for range 2 {
				peer := take(t, server.arrivals).peer
				assert.True(t, peer.Is("carrier.example.test"))
				assert.False(t, peer.Is(partnerDomain))
			}
		})
	}
}

func TestListedPolicyTakesTheAgentsClock(t *testing.T) {
	t.Parallel()
	server := newNode(t, partnersCA.Leaf("URI:sip:"+partnerDomain)).serve("TLS")
	client := newNode(t, nil, listingThePartner, func(c *sipgotrust.Config) {
		c.TLS = &tls.Config{Time: func() time.Time { return time.Now().AddDate(1, 0, 0) }}
	}).knowing("TLS", server)
	require.ErrorContains(t, errorOf(client.do(t, request(sip.OPTIONS, "sips:"+partnerDomain, ""))), "expired")
}
