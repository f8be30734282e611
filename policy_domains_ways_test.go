package siptrust_test

import (
	"crypto/tls"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// passesAs asks, by every way into a policy, whether cert passes as domain.
func passesAs(t *testing.T, p siptrust.Policy, cert *testpki.Cert, domain string) map[string]bool {
	t.Helper()
	state := cert.State()
	named := cert.State()
	named.ServerName = domain
	client, _ := p.AuthenticateClient(state) // a refused client is the zero Peer, which is nobody
	return map[string]bool{
		"AuthenticateServer":    errorOf(p.AuthenticateServer(state, domain)) == nil,
		"VerifyServer":          p.VerifyServer(domain)(state) == nil,
		"VerifyServerName":      p.VerifyServerName(named) == nil,
		"ClientConfig, TLS 1.2": dial(t, p, domain, cert, tls.VersionTLS12) == nil,
		"ClientConfig, TLS 1.3": dial(t, p, domain, cert, tls.VersionTLS13) == nil,
		"AuthenticateClient":    client.Is(domain),
		"VerifyClient":          p.VerifyClient(allow(domain))(state) == nil,
		"ServerConfig, TLS 1.2": accept(t, p, allow(domain), cert, tls.VersionTLS12).Err == nil,
		"ServerConfig, TLS 1.3": accept(t, p, allow(domain), cert, tls.VersionTLS13).Err == nil,
	}
}

func TestEachDomainIsProvedByItsOwnPolicyAlone(t *testing.T) {
	const (
		below   = "sub." + partner
		wild    = "wild.example.com"
		third   = "third.example.com"
		address = "192.0.2.1"
		strict  = "192.0.2.2"
		other   = "192.0.2.3"
	)
	thirdCA := testpki.NewRoot("Third CA")
	p := withDomains(trusting(siptrust.Policy{AllowWildcards: true, AllowIPAddresses: true}), policies{
		partner: trustingPartner(siptrust.Policy{}),
		wild:    trustingPartner(siptrust.Policy{AllowWildcards: true}),
		third:   {Roots: thirdCA.Pool()},
		address: trustingPartner(siptrust.Policy{AllowIPAddresses: true}),
		strict:  trustingPartner(siptrust.Policy{}),
	})
	// With one cache for all, a chain that one policy has accepted is at hand for the others.
	cached := p
	cached.Cache = siptrust.NewChainCache(100)

	names := of("DNS:"+partner, "DNS:"+below, "DNS:"+neighbour, "DNS:"+third)
	addresses := of("IP:"+address, "IP:"+strict, "IP:"+other)
	for _, tt := range []struct {
		name      string
		cert      *testpki.Cert
		is, isNot []string
	}{
		{"the partner", partnerCA.Leaf("URI:sip:" + partner), of(partner), of(neighbour, wild)},
		{"a public CA names the partner", root.Leaf("URI:sip:" + partner), nil, of(partner)},
		{"the partner's CA names the carrier", partnerCA.Leaf("URI:sip:" + neighbour), nil, of(neighbour, partner)},
		{"the partner's CA names everyone", partnerCA.Leaf(names...), of(partner), of(below, neighbour, third)},
		{"a public CA names everyone", root.Leaf(names...), of(below, neighbour), of(partner, third)},
		{"a public wildcard", root.Leaf("DNS:*.example.com"), of(neighbour), of(partner, wild)},
		{"a public wildcard below a listed domain", root.Leaf("DNS:*." + partner), of(below), of(partner)},
		{"the partner's wildcard", partnerCA.Leaf("DNS:*.example.com"), of(wild), of(partner, neighbour, "*.example.com")},
		{"a wildcard two labels up", partnerCA.Leaf("DNS:*.com"), nil, of(wild)},
		{"a wildcard in a URI", partnerCA.Leaf("URI:sip:*.example.com"), nil, of(wild)},
		{"a DNS name that a URI hides", partnerCA.Leaf("URI:sip:"+wild, "DNS:"+partner), of(wild), of(partner)},
		{"the partner's addresses", partnerCA.Leaf(addresses...), of(address), of(strict, other)},
		{"a public CA's addresses", root.Leaf(addresses...), of(other), of(address, strict)},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, p := range of(p, cached) {
				for _, domain := range slices.Concat(tt.is, tt.isNot) {
					for way, passed := range passesAs(t, p, tt.cert, domain) {
						assert.Equal(t, slices.Contains(tt.is, domain), passed, "as %s, by %s", domain, way)
					}
				}
			}
		})
	}
}

func TestListedDomainsHoldOnResumedSessions(t *testing.T) {
	before := trusting(siptrust.Policy{Cache: siptrust.NewChainCache(4)})
	after := withDomains(before, policies{partner: trustingPartner(siptrust.Policy{})})
	public, private := root.Leaf("URI:sip:"+partner), partnerCA.Leaf("URI:sip:"+partner)

	t.Run("a client's ticket from before the listing is declined", func(t *testing.T) {
		eachVersion(t, func(t *testing.T, version uint16) {
			base, cert := withTicketKey(root.Leaf().Config(), 1), public
			client := renewing(&cert, version)
			requireResumptions(t, client, testpki.Must(before.ServerConfig(allow(partner), base)), false, true)

			cert = private
			state := requireResumptions(t, client, testpki.Must(after.ServerConfig(allow(partner), base)), false, true)
			assert.Equal(t, private.Raw, state.PeerCertificates[0].Raw)
			assert.True(t, testpki.Must(after.AuthenticateClient(state)).Is(partner))
		})
	})
	t.Run("a session with a server from before the listing is refused", func(t *testing.T) {
		eachVersion(t, func(t *testing.T, version uint16) {
			base := &tls.Config{MaxVersion: version, ClientSessionCache: tls.NewLRUClientSessionCache(1)}
			server := public.Config()
			requireResumptions(t, testpki.Must(before.ClientConfig(partner, base)), server, false, true)

			client := testpki.Must(after.ClientConfig(partner, base))
			end, _ := loopback.Handshake(client, server)
			require.ErrorIs(t, end.Err, siptrust.ErrUntrustedChain)
			require.True(t, end.State.DidResume, "or the test shows nothing")
			requireResumptions(t, client, private.Config(), false, true)
		})
	})
}

func TestListedDomainsHoldInAConfigForAClient(t *testing.T) {
	p := withDomains(trusting(siptrust.Policy{}), policies{partner: trustingPartner(siptrust.Policy{})})
	config := testpki.Must(p.ServerConfig(allow(partner), &tls.Config{
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return root.Leaf().Config(), nil },
	}))
	for ca, want := range map[*testpki.Cert]error{partnerCA: nil, root: siptrust.ErrUntrustedChain} {
		_, server := loopback.Handshake(presenting(ca.Leaf("DNS:"+partner), tls.VersionTLS13), config)
		verdict.Require(t, server.Err, want)
	}
}

func TestListedPolicyTakesTheClockOfTheBaseConfig(t *testing.T) {
	p := withDomains(trusting(siptrust.Policy{}), policies{partner: trustingPartner(siptrust.Policy{})})
	cert, base := partnerCA.Leaf("DNS:"+partner), root.Leaf().Config()
	base.Time = func() time.Time { return time.Now().Add(48 * time.Hour) }

	client, _ := loopback.Handshake(testpki.Must(p.ClientConfig(partner, base)), cert.Config())
	verdict.Require(t, client.Err, siptrust.ErrUntrustedChain, "expired")
	_, server := loopback.Handshake(presenting(cert, tls.VersionTLS13), testpki.Must(p.ServerConfig(allow(partner), base)))
	verdict.Require(t, server.Err, siptrust.ErrUntrustedChain, "expired")
}

// The plain twin of WithDomains is to look a domain's policy up, and ask that alone.
func TestWithDomainsAgreesWithEachPolicyAlone(t *testing.T) {
	rng, now := seeded(20), time.Now()
	both := root.Pool()
	both.AddCert(partnerCA.Certificate)
	pools, cache := of(root.Pool(), partnerCA.Pool(), both, both), siptrust.NewChainCache(8)
	coin := func() bool { return rng.IntN(2) == 0 }
	randomPolicy := func() siptrust.Policy {
		return siptrust.Policy{Roots: pick(rng, pools...), RejectCommonName: coin(), RequireSIPUsage: rng.IntN(8) == 0,
			AllowWildcards: coin(), AllowIPAddresses: coin(), AllowServerAuthClients: coin()}
	}
	domains := of("a.example", "x.a.example", "y.a.example", "b.example", "192.0.2.1")
	kinds := of(siptrust.ErrUntrustedChain, siptrust.ErrKeyUsage, siptrust.ErrNameConstraint, siptrust.ErrDomainMismatch)
	listedAndProved := 0

	for range 400 {
		state := randomChain(rng, of(root, partnerCA), now)
		outer, listed, own := randomPolicy(), policies{}, policies{}
		for _, domain := range domains {
			own[domain] = outer
			if coin() {
				listed[domain] = randomPolicy()
				own[domain] = listed[domain]
			}
		}
		p := withDomains(outer, listed)
		p.Cache = pick(rng, nil, cache)

		client, _ := p.AuthenticateClient(state) // a refused client is nobody
		var servers []siptrust.Peer
		provedAsServer := map[string]bool{}
		for _, domain := range domains {
			alone, _ := own[domain].AuthenticateClient(state)
			require.Equal(t, alone.Is(domain), client.Is(domain), domain)
			require.Equal(t, alone.Is(domain), allow(domain)(client) == nil, domain)

			leaf := state.PeerCertificates[0]
			matches := errorOf(own[domain].Match(leaf, domain)) == nil
			require.Equal(t, matches, errorOf(p.Match(leaf, domain)) == nil, domain)

			want := errorOf(own[domain].AuthenticateServer(state, domain))
			server, err := p.AuthenticateServer(state, domain)
			require.Equal(t, want == nil, err == nil, "%s: wanted %v, found %v", domain, want, err)
			// A policy alone also holds a CN for another domain against constraints, and may find that fault first.
			if matches || !errors.Is(want, siptrust.ErrNameConstraint) {
				for _, kind := range kinds {
					require.Equal(t, errors.Is(want, kind), errors.Is(err, kind), "%s: wanted %v, found %v", domain, want, err)
				}
			}
			if err != nil {
				continue
			}
			servers, provedAsServer[domain] = append(servers, server), true
			if _, ok := listed[domain]; ok {
				listedAndProved++
			}
		}
		for _, server := range servers {
			for _, domain := range domains {
				require.Equal(t, provedAsServer[domain], server.Is(domain), domain)
			}
		}
	}
	assert.Greater(t, listedAndProved, 40, "or the test shows little")
}
