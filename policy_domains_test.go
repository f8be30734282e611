package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// In these tests root stands for a public CA, and partnerCA for one peer's own.
var partnerCA = testpki.NewRoot("Partner CA")

const (
	partner   = "partner.example.com"
	neighbour = "carrier.example.com"
)

type policies = map[string]siptrust.Policy

func withDomains(p siptrust.Policy, listed policies) siptrust.Policy {
	return testpki.Must(p.WithDomains(listed))
}

// trustingPartner returns p with partnerCA as its only root.
func trustingPartner(p siptrust.Policy) siptrust.Policy {
	p.Roots = partnerCA.Pool()
	return p
}

// inBothRoles returns the verdicts on a peer that is wanted as domain: as a
// server, and as a client that must be on an allow-list.
func inBothRoles(p siptrust.Policy, state tls.ConnectionState, domain string) []error {
	return of(p.VerifyServer(domain)(state), p.VerifyClient(allow(domain))(state))
}

// peersInBothRoles authenticates a peer as a server for domain, and as a client.
func peersInBothRoles(t *testing.T, p siptrust.Policy, state tls.ConnectionState, domain string) []siptrust.Peer {
	t.Helper()
	server, err := p.AuthenticateServer(state, domain)
	require.NoError(t, err)
	client, err := p.AuthenticateClient(state)
	require.NoError(t, err)
	return of(server, client)
}

func domainsOf(peer siptrust.Peer) (domains []string) {
	for _, id := range peer.Identities {
		domains = append(domains, id.Domain)
	}
	return domains
}

func refusing(err error) func([]*x509.Certificate) error {
	return func([]*x509.Certificate) error { return err }
}

func TestWithDomainsReadsAKeyInAnyForm(t *testing.T) {
	for _, tt := range []struct{ name, key, certName, domain string }{
		{"capitals and a trailing dot", "PARTNER.Example.com.", "DNS:" + partner, partner},
		{"a sips URI", "sips:" + partner, "DNS:" + partner, partner},
		{"a port and a parameter", "<sip:" + partner + ":5061;transport=tls>", "DNS:" + partner, partner},
		{"a line from a file", " " + partner + "\n", "DNS:" + partner, partner},
		{"a U-label", "bücher.example", "DNS:xn--bcher-kva.example", "xn--bcher-kva.example"},
		{"one label", "pbx", "DNS:pbx", "pbx"},
		{"an IPv6 address", "[2001:DB8:0::1]:5061", "IP:2001:db8::1", "[2001:db8::1]"},
		{"a mapped address", "[::ffff:192.0.2.1]", "IP:192.0.2.1", "192.0.2.1"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			addresses := siptrust.Policy{AllowIPAddresses: true}
			p := withDomains(trusting(addresses), policies{tt.key: trustingPartner(addresses)})
			require.NoError(t, p.VerifyServer(tt.domain)(partnerCA.Leaf(tt.certName).State()))
			require.ErrorIs(t, p.VerifyServer(tt.domain)(root.Leaf(tt.certName).State()), siptrust.ErrUntrustedChain)
		})
	}
}

func TestWithDomainsRefuses(t *testing.T) {
	nested := withDomains(siptrust.Policy{}, policies{neighbour: {}})
	for _, tt := range []struct {
		name   string
		listed policies
		says   string
	}{
		{"a wildcard", policies{"*.example.com": {}}, "*.example.com"},
		{"a wildcard in a URI", policies{"sip:*.example.com": {}}, "*.example.com"},
		{"a star within a label", policies{"sip*.example.com": {}}, "sip*.example.com"},
		{"a star alone", policies{"*": {}}, "*"},
		{"a leading dot", policies{".example.com": {}}, ".example.com"},
		{"a user", policies{"sip:alice@example.com": {}}, "user"},
		{"a user with a password", policies{"sip:alice:hunter2@example.com": {}}, "user"},
		{"no domain at all", policies{"not a domain": {}}, "not a domain"},
		{"an empty key", policies{"": {}}, ""},
		{"two keys for one domain", policies{partner: {}, "sips:PARTNER.example.com": {}}, partner},
		{"a policy with domains of its own", policies{partner: nested}, partner},
	} {
		t.Run(tt.name, func(t *testing.T) {
			_, err := siptrust.Policy{}.WithDomains(tt.listed)
			verdict.Require(t, err, siptrust.ErrConfig, tt.says)
			assert.NotContains(t, err.Error(), "hunter2")
		})
	}
}

func TestWithNoDomainsAPolicyStaysPlain(t *testing.T) {
	for _, none := range of(nil, policies{}) {
		plain := withDomains(trustingPartner(siptrust.Policy{}), none)
		require.NoError(t, plain.VerifyServer(partner)(partnerCA.Leaf("DNS:"+partner).State()))
		require.NoError(t, errorOf(siptrust.Policy{}.WithDomains(policies{partner: plain})), "so it can be listed")
	}
}

func TestWithDomainsAddsAndReplacesInACopy(t *testing.T) {
	successor := testpki.NewRoot("Successor")
	cas := of(root, partnerCA, successor)
	provers := func(p siptrust.Policy, domain string) (names []string) {
		for _, ca := range cas {
			if p.VerifyServer(domain)(ca.Leaf("DNS:"+domain).State()) == nil {
				names = append(names, ca.Subject.CommonName)
			}
		}
		return names
	}

	plain := trusting(siptrust.Policy{})
	listed := policies{"kept.example": {Roots: partnerCA.Pool()}, "moved.example": {Roots: partnerCA.Pool()}}
	first := withDomains(plain, listed)
	clear(listed) // the caller's map is not the policy's
	second := withDomains(first, policies{"sips:MOVED.example": {Roots: successor.Pool()}, "added.example": {Roots: successor.Pool()}})

	for domain, want := range map[string][]string{ // who proves it under plain, first and second
		"kept.example":  of("Test Root", "Partner CA", "Partner CA"),
		"moved.example": of("Test Root", "Partner CA", "Successor"),
		"added.example": of("Test Root", "Test Root", "Successor"),
	} {
		for i, p := range of(plain, first, second) {
			assert.Equal(t, of(want[i]), provers(p, domain), "%s after %d calls", domain, i)
		}
	}
}

func TestSecondWithDomainsChangesWhatAWildcardCovers(t *testing.T) {
	state := partnerCA.Leaf("DNS:*.example.com").State()
	lenient, strict := trustingPartner(siptrust.Policy{AllowWildcards: true}), trustingPartner(siptrust.Policy{})
	first := withDomains(trusting(siptrust.Policy{}), policies{"a.example.com": lenient, "b.example.com": lenient, "c.example.com": strict})
	second := withDomains(first, policies{"b.example.com": strict, "c.example.com": lenient})
	again := withDomains(second, policies{"a.example.com": lenient})

	assert.ElementsMatch(t, of("a.example.com", "b.example.com"), domainsOf(testpki.Must(first.AuthenticateClient(state))))
	for _, p := range of(second, again) {
		assert.ElementsMatch(t, of("a.example.com", "c.example.com"), domainsOf(testpki.Must(p.AuthenticateClient(state))))
	}
}

func TestPeerHasEveryIdentityThatItsOwnPolicyProved(t *testing.T) {
	wildcards := siptrust.Policy{AllowWildcards: true}
	for _, tt := range []struct {
		name   string
		outer  siptrust.Policy
		listed policies
		cert   *testpki.Cert
		wanted string
		want   []string
	}{
		{"listed and unlisted ones", trusting(siptrust.Policy{}), policies{partner: trusting(siptrust.Policy{})},
			root.Leaf("DNS:"+neighbour, "DNS:"+partner, "DNS:c.example"), partner, of(neighbour, partner, "c.example")},
		{"a listed one, though another was wanted", trusting(siptrust.Policy{}), policies{partner: trusting(siptrust.Policy{})},
			root.Leaf("DNS:"+neighbour, "DNS:"+partner), neighbour, of(neighbour, partner)},
		{"not one that is another CA's to prove", trusting(siptrust.Policy{}), policies{partner: trustingPartner(siptrust.Policy{})},
			root.Leaf("DNS:"+partner, "DNS:"+neighbour), neighbour, of(neighbour)},
		{"not one that a listed CA has added", trusting(siptrust.Policy{}), policies{partner: trustingPartner(siptrust.Policy{})},
			partnerCA.Leaf("DNS:"+neighbour, "DNS:"+partner), partner, of(partner)},
		{"a listed wildcard appears as the domain", trusting(wildcards), policies{partner: trustingPartner(wildcards)},
			partnerCA.Leaf("DNS:*.example.com"), partner, of(partner)},
		{"a wildcard that both policies accept", trusting(wildcards), policies{partner: trusting(wildcards)},
			root.Leaf("DNS:*.example.com"), partner, of("*.example.com", partner)},
		{"a domain that is both named and covered appears once", trusting(siptrust.Policy{}), policies{partner: trustingPartner(wildcards)},
			partnerCA.Leaf("DNS:*.example.com", "DNS:"+partner), partner, of(partner)},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, peer := range peersInBothRoles(t, withDomains(tt.outer, tt.listed), tt.cert.State(), tt.wanted) {
				assert.ElementsMatch(t, tt.want, domainsOf(peer))
			}
		})
	}
}

func TestPeerIdentitiesAreInTheCertificatesOrder(t *testing.T) {
	lenient := trusting(siptrust.Policy{AllowWildcards: true, AllowIPAddresses: true})
	listed := tenants(8, lenient)
	listed["last.example"], listed["192.0.2.1"] = lenient, lenient
	p := withDomains(trusting(siptrust.Policy{}), listed)
	state := root.Leaf("DNS:first.example", "DNS:*.example.com", "DNS:last.example", "IP:192.0.2.1").State()

	// The domains that a wildcard stands for take its place, sorted.
	want := of("first.example")
	want = append(want, slices.Sorted(maps.Keys(tenants(8, lenient)))...)
	want = append(want, "*.example.com", "last.example", "192.0.2.1")
	for _, peer := range peersInBothRoles(t, p, state, "last.example") {
		assert.Equal(t, want, domainsOf(peer))
	}
}

func TestListedIdentityKeepsItsSource(t *testing.T) {
	p := withDomains(trusting(siptrust.Policy{}), policies{partner: trustingPartner(siptrust.Policy{AllowWildcards: true})})
	for name, want := range map[string]siptrust.Source{
		"URI:sip:" + partner: siptrust.SourceURI,
		"DNS:" + partner:     siptrust.SourceDNS,
		"DNS:*.example.com":  siptrust.SourceDNS,
		"CN:" + partner:      siptrust.SourceCommonName,
	} {
		for _, peer := range peersInBothRoles(t, p, partnerCA.Leaf(name).State(), partner) {
			assert.Equal(t, of(siptrust.Identity{Domain: partner, Source: want}), peer.Identities, name)
		}
	}
}

// A caller that watches Peer.Chain for expiry must learn of the first identity to lapse.
func TestPeerChainIsTheProvingChainThatEndsFirst(t *testing.T) {
	soon := func(c *x509.Certificate) { c.NotAfter = time.Now().Add(time.Hour) }
	for _, brief := range of(root, partnerCA) {
		t.Run("below "+brief.Subject.CommonName, func(t *testing.T) {
			// Both roots certify one CA, but for different times.
			key := root.Leaf().Key
			var ca *testpki.Cert
			var twins []*x509.Certificate
			for _, issuer := range of(root, partnerCA) {
				spec := testpki.Spec{Names: of("CN:CA"), CA: true, Key: key}
				if issuer == brief {
					spec.Edit = soon
				}
				ca = issuer.Issue(spec)
				twins = append(twins, ca.Certificate)
			}
			presenting := func(names ...string) tls.ConnectionState {
				return tls.ConnectionState{PeerCertificates: append(of(ca.Leaf(names...).Certificate), twins...)}
			}
			p := withDomains(trusting(siptrust.Policy{}), policies{partner: trustingPartner(siptrust.Policy{})})
			requireRoot := func(want *testpki.Cert, state tls.ConnectionState, wanted string) {
				for _, peer := range peersInBothRoles(t, p, state, wanted) {
					require.Len(t, peer.Chain, 3)
					require.Equal(t, want.Subject.CommonName, peer.Chain[2].Subject.CommonName, "wanted as %s", wanted)
				}
			}

			requireRoot(brief, presenting("DNS:"+partner, "DNS:"+neighbour), partner)
			requireRoot(brief, presenting("DNS:"+partner, "DNS:"+neighbour), neighbour)
			// A chain that proves no identity does not count, however soon it ends.
			requireRoot(partnerCA, presenting("DNS:"+partner), partner)
			requireRoot(root, presenting("DNS:"+neighbour), neighbour)
		})
	}
}

func TestRefusalIsThatOfTheDomainsOwnPolicy(t *testing.T) {
	errOuter, errOwn := errors.New("the outer policy refuses"), errors.New("the domain's policy refuses")
	refuses := trusting(siptrust.Policy{CheckChain: refusing(errOwn)})
	for name, outer := range map[string]siptrust.Policy{
		"the outer policy would accept": trusting(siptrust.Policy{}),
		"the outer policy would refuse": trusting(siptrust.Policy{CheckChain: refusing(errOuter)}),
	} {
		t.Run(name, func(t *testing.T) {
			p := withDomains(outer, policies{partner: refuses})
			for _, err := range inBothRoles(p, root.Leaf("DNS:"+partner).State(), partner) {
				require.ErrorIs(t, err, errOwn)
				require.NotErrorIs(t, err, errOuter)
			}
			err := p.VerifyServer(partner)(root.Leaf("DNS:"+neighbour, "DNS:"+partner).State())
			require.ErrorIs(t, err, errOwn, "whatever becomes of the server's other names")
		})
	}

	t.Run("an unlisted domain has the outer policy's", func(t *testing.T) {
		p := withDomains(trusting(siptrust.Policy{CheckChain: refusing(errOuter)}), policies{partner: trusting(siptrust.Policy{})})
		require.ErrorIs(t, p.VerifyServer(neighbour)(root.Leaf("DNS:"+partner, "DNS:"+neighbour).State()), errOuter)
	})
	t.Run("a mismatch names the option that the domain's policy lacks", func(t *testing.T) {
		p := withDomains(trusting(siptrust.Policy{AllowWildcards: true}), policies{partner: trusting(siptrust.Policy{})})
		var mismatch *siptrust.MismatchError
		require.ErrorAs(t, p.VerifyServer(partner)(root.Leaf("DNS:*.example.com").State()), &mismatch)
		assert.Equal(t, partner, mismatch.Domain)
		assert.Equal(t, "AllowWildcards", mismatch.Option)
	})
	t.Run("a mismatch lists what the domain's policy has found", func(t *testing.T) {
		p := withDomains(trusting(siptrust.Policy{AllowIPAddresses: true}), policies{"192.0.2.1": trusting(siptrust.Policy{})})
		for _, err := range inBothRoles(p, root.Leaf("IP:192.0.2.1").State(), "192.0.2.1") {
			var mismatch *siptrust.MismatchError
			require.ErrorAs(t, err, &mismatch)
			assert.Equal(t, "192.0.2.1", mismatch.Domain)
			assert.Empty(t, mismatch.Identities)
		}
	})
	t.Run("a client that every policy refuses has the listed domain's", func(t *testing.T) {
		p := withDomains(trusting(siptrust.Policy{CheckChain: refusing(errOuter)}), policies{partner: refuses})
		require.ErrorIs(t, errorOf(p.AuthenticateClient(root.Leaf("DNS:"+neighbour, "DNS:"+partner).State())), errOwn)
	})
	t.Run("the Authorizer's refusal says why a name was not proved", func(t *testing.T) {
		p := withDomains(trusting(siptrust.Policy{}), policies{partner: refuses})
		err := p.VerifyClient(allow(partner))(root.Leaf("DNS:"+neighbour, "DNS:"+partner).State())
		verdict.Require(t, err, siptrust.ErrPeerNotAllowed, partner)
		require.ErrorIs(t, err, errOwn)
	})
}

func TestListedPolicyTakesNoOtherOptionFromTheOuterOne(t *testing.T) {
	plain := partnerCA.Leaf("DNS:" + partner)
	webServer := partnerCA.Issue(testpki.Spec{Names: of("DNS:" + partner), Usage: serverAuth})
	for _, tt := range []struct {
		name       string
		outer, own siptrust.Policy
		cert       *testpki.Cert
		want       error
	}{
		{"CheckChain", siptrust.Policy{CheckChain: refusing(errors.New("no"))}, siptrust.Policy{}, plain, nil},
		{"RequireSIPUsage", siptrust.Policy{RequireSIPUsage: true}, siptrust.Policy{}, plain, nil},
		{"RejectCommonName", siptrust.Policy{RejectCommonName: true}, siptrust.Policy{}, partnerCA.Leaf("CN:" + partner), nil},
		{"AllowServerAuthClients", siptrust.Policy{AllowServerAuthClients: true}, siptrust.Policy{}, webServer, siptrust.ErrKeyUsage},
		{"AllowUnknownRevocation", siptrust.Policy{AllowUnknownRevocation: true}, siptrust.Policy{CRLs: crls()}, plain, siptrust.ErrRevocationUnknown},
	} {
		t.Run(tt.name, func(t *testing.T) {
			p := withDomains(trustingPartner(tt.outer), policies{partner: trustingPartner(tt.own)})
			verdict.Require(t, p.VerifyClient(allow(partner))(tt.cert.State()), tt.want)
		})
	}

	t.Run("Roots", func(t *testing.T) {
		p := withDomains(trustingPartner(siptrust.Policy{}), policies{partner: {}})
		for _, err := range inBothRoles(p, plain.State(), partner) {
			verdict.Require(t, err, siptrust.ErrUntrustedChain, "the system's roots")
		}
	})
}

func TestListedPolicyAppliesItsOwnOptions(t *testing.T) {
	plain := partnerCA.Leaf("DNS:" + partner)
	for _, tt := range []struct {
		name string
		own  siptrust.Policy
		cert *testpki.Cert
		want error
	}{
		{"CRLs", siptrust.Policy{CRLs: crls(partnerCA.CRL(plain))}, plain, siptrust.ErrRevoked},
		{"RequireSIPUsage", siptrust.Policy{RequireSIPUsage: true}, plain, siptrust.ErrKeyUsage},
		{"RejectCommonName", siptrust.Policy{RejectCommonName: true}, partnerCA.Leaf("CN:" + partner), siptrust.ErrDomainMismatch},
		{"AllowServerAuthClients", siptrust.Policy{AllowServerAuthClients: true}, partnerCA.Issue(testpki.Spec{Names: of("DNS:" + partner), Usage: serverAuth}), nil},
		{"AllowUnknownRevocation", siptrust.Policy{CRLs: crls(), AllowUnknownRevocation: true}, plain, nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			p := withDomains(trustingPartner(siptrust.Policy{}), policies{partner: trustingPartner(tt.own)})
			for _, err := range inBothRoles(p, tt.cert.State(), partner) {
				verdict.Require(t, err, tt.want)
			}
		})
	}
}

func TestListedPolicyTakesTheOuterClockAtEachUse(t *testing.T) {
	later := func() time.Time { return time.Now().Add(48 * time.Hour) }
	for _, tt := range []struct {
		name       string
		outer, own func() time.Time
		want       error
	}{
		{"it has none", later, nil, siptrust.ErrUntrustedChain},
		{"its own accepts", later, time.Now, nil},
		{"its own refuses", time.Now, later, siptrust.ErrUntrustedChain},
	} {
		t.Run(tt.name, func(t *testing.T) {
			p := withDomains(trusting(siptrust.Policy{Now: time.Now}), policies{partner: trustingPartner(siptrust.Policy{Now: tt.own})})
			p.Now = tt.outer
			for _, err := range inBothRoles(p, partnerCA.Leaf("DNS:"+partner).State(), partner) {
				verdict.Require(t, err, tt.want, "expired")
			}
		})
	}
}

func TestPoliciesWithOnePoolKeepTheirOwnClocks(t *testing.T) {
	later := func() time.Time { return time.Now().Add(48 * time.Hour) }
	pool, state := root.Pool(), root.Leaf("DNS:"+partner, "DNS:"+neighbour).State()
	for name, tt := range map[string]struct {
		outer, own func() time.Time
		proved     string
	}{
		"the listed clock is late": {nil, later, neighbour},
		"the outer clock is late":  {later, time.Now, partner},
	} {
		p := withDomains(siptrust.Policy{Roots: pool, Now: tt.outer}, policies{partner: {Roots: pool, Now: tt.own}})
		peer, err := p.AuthenticateClient(state)
		require.NoError(t, err, name)
		assert.Equal(t, of(siptrust.Identity{Domain: tt.proved, Source: siptrust.SourceDNS}), peer.Identities, name)
	}
}

func TestListedPolicyTakesTheOuterCacheAtEachUse(t *testing.T) {
	for name, own := range map[string]*siptrust.ChainCache{"it has none": nil, "it has its own": siptrust.NewChainCache(4)} {
		t.Run(name, func(t *testing.T) {
			roots, state := partnerCA.Pool(), partnerCA.Leaf("DNS:"+partner).State()
			p := withDomains(trusting(siptrust.Policy{Cache: siptrust.NewChainCache(4)}), policies{partner: {Roots: roots, Cache: own}})
			p.Cache = siptrust.NewChainCache(4)
			require.NoError(t, errorOf(p.AuthenticateClient(state)))
			assert.Equal(t, own == nil, isCached(siptrust.Policy{Roots: roots, Cache: p.Cache}, state), "in the outer cache")
			assert.Equal(t, own != nil, isCached(siptrust.Policy{Roots: roots, Cache: own}, state), "in its own")
		})
	}
}

func TestOnlyTheOuterPolicyAdmitsAnonymousAndUnverifiedClients(t *testing.T) {
	admit := func(p siptrust.Policy, state tls.ConnectionState) error { return p.VerifyClient(allow(partner))(state) }
	anonymous, unverified := tls.ConnectionState{}, root.Leaf("DNS:"+partner).State()
	open := siptrust.Policy{AllowAnonymousClients: true, AllowUnverifiedClients: true}

	p := withDomains(trusting(siptrust.Policy{}), policies{partner: trustingPartner(open)})
	require.ErrorIs(t, admit(p, anonymous), siptrust.ErrNoCertificate)
	require.ErrorIs(t, admit(p, unverified), siptrust.ErrUntrustedChain)

	p = withDomains(trusting(open), policies{partner: trustingPartner(siptrust.Policy{})})
	require.NoError(t, admit(p, anonymous))
	require.NoError(t, admit(p, unverified))
	require.ErrorIs(t, errorOf(p.AuthenticateClient(unverified)), siptrust.ErrUntrustedChain, "it went on as nobody")
}

// Only the listed policy takes the CN for an identity, so only it can see the breach.
func TestListedCommonNameMeetsNameConstraints(t *testing.T) {
	state := partnerCA.Issue(testpki.Constrained("+DNS:elsewhere.example")).Leaf("CN:" + partner).State()
	p := withDomains(trusting(siptrust.Policy{RejectCommonName: true}), policies{partner: trustingPartner(siptrust.Policy{})})
	for _, err := range inBothRoles(p, state, partner) {
		require.ErrorIs(t, err, siptrust.ErrNameConstraint)
	}
}

func TestWithDomainsRefusesAMissingOrNamelessCertificate(t *testing.T) {
	p := withDomains(trusting(siptrust.Policy{}), policies{partner: trustingPartner(siptrust.Policy{})})
	require.ErrorIs(t, p.VerifyServer(partner)(tls.ConnectionState{}), siptrust.ErrNoCertificate)
	for _, err := range inBothRoles(p, tls.ConnectionState{PeerCertificates: of[*x509.Certificate](nil)}, partner) {
		require.ErrorIs(t, err, siptrust.ErrNoCertificate)
	}
	require.ErrorIs(t, errorOf(p.Match(nil, partner)), siptrust.ErrNoCertificate)
	require.ErrorIs(t, errorOf(p.AuthenticateClient(root.Leaf().State())), siptrust.ErrNoIdentity)
	require.ErrorIs(t, errorOf(p.AuthenticateClient(partnerCA.Leaf().State())), siptrust.ErrUntrustedChain)
}

func TestNamesAloneAreReadByTheOuterPolicy(t *testing.T) {
	lenient := siptrust.Policy{AllowWildcards: true, AllowIPAddresses: true}
	p := withDomains(siptrust.Policy{}, policies{partner: lenient, "192.0.2.1": lenient, neighbour: {RejectCommonName: true}})
	for _, cert := range of(root.Leaf("DNS:*.example.com", "IP:192.0.2.1"), root.Leaf("CN:"+neighbour)) {
		assert.Equal(t, siptrust.Policy{}.Identities(cert.Certificate), p.Identities(cert.Certificate))
		assert.Equal(t, siptrust.Policy{}.IgnoredNames(cert.Certificate), p.IgnoredNames(cert.Certificate))
	}

	fallback, wildcard := root.Leaf("DNS:default.example"), root.Leaf("DNS:*.example.com")
	selected := func(p siptrust.Policy) *x509.Certificate {
		get := testpki.Must(p.CertificateSelector(fallback.TLS(), wildcard.TLS()))
		return testpki.Must(get(&tls.ClientHelloInfo{ServerName: partner})).Leaf
	}
	assert.Same(t, fallback.Certificate, selected(p))
	assert.Same(t, wildcard.Certificate, selected(withDomains(lenient, policies{partner: {}})))
}

func TestMatchAndRelayFollowTheDomainsOwnPolicy(t *testing.T) {
	strict := siptrust.Policy{RejectCommonName: true}
	lenient := siptrust.Policy{AllowWildcards: true, AllowIPAddresses: true}
	for _, tt := range []struct{ name, certName, listed, unlisted string }{
		{"a wildcard", "DNS:*.example.com", partner, neighbour},
		{"an address", "IP:192.0.2.1", "192.0.2.1", ""},
		{"a CN", "CN:" + partner, partner, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			cert := root.Leaf(tt.certName).Certificate
			requireMatch := func(p siptrust.Policy, domain string, want error) {
				verdict.Require(t, errorOf(p.Match(cert, domain)), want)
				side := siptrust.Side{Name: domain, Transport: siptrust.TLS, Certificate: cert}
				verdict.Require(t, errorOf(siptrust.Relay{In: side, Out: side, Policy: p}.RecordRoute()), want)
			}
			opened, closed := withDomains(strict, policies{tt.listed: lenient}), withDomains(lenient, policies{tt.listed: strict})
			requireMatch(opened, tt.listed, nil)
			requireMatch(closed, tt.listed, siptrust.ErrDomainMismatch)
			assert.Equal(t, tt.listed, testpki.Must(opened.Match(cert, tt.listed)).Domain, "as in Peer.Identities")
			if tt.unlisted != "" {
				requireMatch(opened, tt.unlisted, siptrust.ErrDomainMismatch)
				requireMatch(closed, tt.unlisted, nil)
			}
		})
	}
}

func TestAllowDomainsUnderAWildcardWithListedDomains(t *testing.T) {
	own := trustingPartner(siptrust.Policy{})
	p := withDomains(trusting(siptrust.Policy{AllowWildcards: true}), policies{partner: own, "second.example.com": own})
	peer := testpki.Must(p.AuthenticateClient(root.Leaf("DNS:*.example.com").State()))
	for _, tt := range []struct {
		name    string
		allowed []string
		want    error
	}{
		{"only listed domains", of(partner, "second.example.com"), siptrust.ErrPeerNotAllowed},
		{"an unlisted one that it does not cover", of(partner, "a.example.net"), siptrust.ErrPeerNotAllowed},
		{"an unlisted one first", of(neighbour, partner), nil},
		{"an unlisted one last", of(partner, "second.example.com", neighbour), nil},
	} {
		t.Run(tt.name, func(t *testing.T) { verdict.Require(t, allow(tt.allowed...)(peer), tt.want) })
	}
}

// tenants lists t0.example.com and so on, each with the policy p.
func tenants(count int, p siptrust.Policy) policies {
	listed := make(policies, count)
	for i := range count {
		listed[fmt.Sprintf("t%d.example.com", i)] = p
	}
	return listed
}

func tenantNames(count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprintf("DNS:t%d.example.com", i))
	}
	return names
}

func TestACertificateMayReachSixteenListedDomains(t *testing.T) {
	strict, lenient := trusting(siptrust.Policy{}), trusting(siptrust.Policy{AllowWildcards: true})
	for _, tt := range []struct {
		name   string
		listed policies
		names  []string
		want   error
	}{
		{"it names 16", tenants(100, strict), tenantNames(16), nil},
		{"it names 17", tenants(100, strict), tenantNames(17), siptrust.ErrTooLarge},
		{"unlisted names do not count", tenants(16, strict), tenantNames(100), nil},
		{"a repeated name counts once", tenants(100, strict), append(tenantNames(16), tenantNames(16)...), nil},
		{"it covers 16", tenants(16, lenient), of("DNS:*.example.com"), nil},
		{"it covers 17", tenants(17, lenient), of("DNS:*.example.com"), siptrust.ErrTooLarge},
		{"it names and covers the same 16", tenants(16, lenient), append(tenantNames(16), "DNS:*.example.com"), nil},
		{"it covers none where wildcards are not allowed", tenants(100, strict), of("DNS:*.example.com", "DNS:t0.example.com"), nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, err := range inBothRoles(withDomains(lenient, tt.listed), root.Leaf(tt.names...).State(), "t0.example.com") {
				verdict.Require(t, err, tt.want, "16")
			}
		})
	}
}

func TestOnlyThePoliciesOfNamedDomainsAreAsked(t *testing.T) {
	var asked []string
	noting := func(name string) siptrust.Policy {
		return trusting(siptrust.Policy{CheckChain: func([]*x509.Certificate) error {
			asked = append(asked, name)
			return nil
		}})
	}
	p := withDomains(noting("outer"), policies{partner: noting(partner), neighbour: noting(neighbour)})
	for _, tt := range []struct{ names, want []string }{
		{of("DNS:" + partner), of(partner)},
		{of("DNS:a.example", "DNS:b.example"), of("outer")},
		{of("DNS:a.example", "DNS:"+partner), of("outer", partner)},
		{of("DNS:*.example.com"), of("outer")},
		{of("URI:sip:"+partner, "DNS:"+neighbour), of(partner)},
	} {
		asked = nil
		require.NoError(t, p.VerifyClient(siptrust.AllowAny())(root.Leaf(tt.names...).State()))
		assert.ElementsMatch(t, tt.want, asked, tt.names)
	}
}

// BenchmarkListedDomains authenticates a peer whose chain is cached, so that no
// signature check hides the cost of finding its policy.
func BenchmarkListedDomains(b *testing.B) {
	own, state := trustingPartner(siptrust.Policy{}), partnerCA.Leaf("DNS:t1.example.com").State()
	for _, count := range of(2, 100_000) {
		p := withDomains(trusting(siptrust.Policy{Cache: siptrust.NewChainCache(1)}), tenants(count, own))
		hooks := of(p.VerifyServer("t1.example.com"), p.VerifyClient(allow("t1.example.com")))
		for i, peer := range of("server", "client") {
			b.Run(fmt.Sprintf("peer=%s/domains=%d", peer, count), func(b *testing.B) {
				for b.Loop() {
					if err := hooks[i](state); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}

// To load the stranger's root, as an empty pool's usual error advises, would open every unlisted domain.
func TestStrangerIsToldThatOnlyListedDomainsAreTrusted(t *testing.T) {
	policy := withDomains(siptrust.Policy{Roots: x509.NewCertPool()}, policies{partner: trustingPartner(siptrust.Policy{})})
	state := tls.ConnectionState{PeerCertificates: root.Leaf("DNS:" + neighbour).Chain()}

	_, err := policy.AuthenticateClient(state)

	verdict.Require(t, err, siptrust.ErrUntrustedChain, "only the domains of WithDomains are trusted")
	assert.NotContains(t, err.Error(), "load the root")
	assert.ErrorContains(t, err, neighbour)
}

func TestRefusalUnderWithDomainsNamesASafeCure(t *testing.T) {
	policy := withDomains(siptrust.Policy{Roots: x509.NewCertPool()}, policies{partner: trustingPartner(siptrust.Policy{})})
	for says, leaf := range map[string]*testpki.Cert{
		"only if that domain's policy has AllowWildcards": partnerCA.Leaf("DNS:*.example.com"),
		"only if that CA may vouch for the domain":        root.Leaf("DNS:" + partner),
	} {
		_, err := policy.AuthenticateClient(tls.ConnectionState{PeerCertificates: leaf.Chain()})
		verdict.Require(t, err, siptrust.ErrUntrustedChain, says)
	}
}

func TestListedDomainsWithOnePoolShareOneSearchForPaths(t *testing.T) {
	searches := 0
	roots := x509.NewCertPool()
	roots.AddCertWithConstraint(partnerCA.Certificate, func([]*x509.Certificate) error {
		searches++
		return nil
	})
	policy := withDomains(siptrust.Policy{}, policies{partner: {Roots: roots}, neighbour: {Roots: roots}})
	state := tls.ConnectionState{PeerCertificates: partnerCA.Leaf("DNS:"+partner, "DNS:"+neighbour).Chain()}

	peer, err := policy.AuthenticateClient(state)

	require.NoError(t, err)
	assert.Len(t, peer.Identities, 2)
	assert.Equal(t, 1, searches)
}
