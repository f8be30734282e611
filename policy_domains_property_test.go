package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A randomPeer has a leaf below one CA, which one root or both have certified.
type randomPeer struct {
	state tls.ConnectionState
	certs []*testpki.Cert // the leaf, and each certificate of the CA
}

func newRandomPeer(rng *rand.Rand, domains []string) randomPeer {
	key := root.Leaf().Key
	var cas []*testpki.Cert
	for _, issuer := range pick(rng, of(root), of(partnerCA), of(root, partnerCA), of(partnerCA, root)) {
		cas = append(cas, issuer.Issue(testpki.Spec{Names: of("CN:CA"), CA: true, Key: key}))
	}
	names := of(pick(rng, "DNS:*.example.com", "DNS:other.example"))
	for range 1 + rng.IntN(3) {
		names = append(names, "DNS:"+pick(rng, domains...))
	}
	leaf := cas[0].Issue(testpki.Spec{Names: names, Usage: pick(rng, nil, nil, nil, serverAuth)})

	peer := randomPeer{certs: append(of(leaf), cas...)}
	for _, cert := range peer.certs {
		peer.state.PeerCertificates = append(peer.state.PeerCertificates, cert.Certificate)
	}
	return peer
}

// randomPolicy knows of each certificate that it is good, that it is revoked, or nothing.
func (p randomPeer) randomPolicy(rng *rand.Rand, pools []*x509.CertPool) siptrust.Policy {
	coin := func() bool { return rng.IntN(2) == 0 }
	policy := siptrust.Policy{Roots: pick(rng, pools...), AllowWildcards: coin(), AllowServerAuthClients: coin(), AllowUnknownRevocation: coin()}
	if coin() {
		var files [][]byte
		for _, cert := range p.certs {
			switch pick(rng, "good", "good", "good", "revoked", "unknown", "unknown") {
			case "good":
				files = append(files, cert.Issuer.CRL())
			case "revoked":
				files = append(files, cert.Issuer.CRL(cert))
			}
		}
		policy.CRLs = crls(files...)
	}
	if coin() {
		answers := map[string]error{}
		for _, cert := range p.certs {
			answers[string(cert.Raw)] = pick(rng, nil, nil, nil, errNoAnswer, siptrust.ErrRevoked)
		}
		policy.CheckRevocation = func(cert, _ *x509.Certificate, _ time.Time) error { return answers[string(cert.Raw)] }
	}
	if rng.IntN(4) == 0 {
		disliked := pick(rng, p.certs...)
		policy.CheckChain = func(path []*x509.Certificate) error {
			if slices.ContainsFunc(path, disliked.Equal) {
				return errors.New("disliked")
			}
			return nil
		}
	}
	return policy
}

// The plain twin of the accept path is to judge each domain by its own policy alone, with no cache.
// Here the policies differ in what they do in both stages, and a chain may have two paths.
func TestAcceptPathAgreesWithEachPolicyAlone(t *testing.T) {
	rng := seeded(26)
	both := root.Pool()
	both.AddCert(partnerCA.Certificate)
	pools, cache := of(root.Pool(), partnerCA.Pool(), both, both), siptrust.NewChainCache(8)
	domains := of("a.example.com", "b.example.com", "c.example")
	outcomes := map[string]int{}

	for round := range 500 {
		peer := newRandomPeer(rng, domains)
		outer := peer.randomPolicy(rng, pools)
		p, alone := outer, policies{}
		for _, domain := range domains {
			alone[domain] = outer
			if rng.IntN(3) > 0 {
				own := peer.randomPolicy(rng, pools)
				p = withDomains(p, policies{domain: own})
				if own.CRLs == nil && own.CheckRevocation == nil {
					own.CRLs, own.CheckRevocation, own.AllowUnknownRevocation = outer.CRLs, outer.CheckRevocation, true
				}
				alone[domain] = own
			}
		}

		// A pin for another domain, or of another leaf, changes none of those verdicts.
		pinned := pick(rng, peer.certs[0], root)
		p = withPins(p, pins{"box.example": of(fingerprintOf(pinned))})
		require.Equal(t, pinned != root, p.VerifyServer("box.example")(peer.state) == nil, "round %d", round)

		for _, domain := range domains {
			asServer := alone[domain].VerifyServer(domain)(peer.state)
			asClient := alone[domain].VerifyClient(allow(domain))(peer.state)
			outcomes[kindOf(asServer)]++

			// With the cache twice, so that the second time finds what the first has left.
			for _, p.Cache = range of(nil, cache, cache) {
				where := fmt.Sprintf("round %d, %s, cached: %t", round, domain, p.Cache != nil)
				require.Equal(t, kindOf(asServer), kindOf(p.VerifyServer(domain)(peer.state)), where)
				require.Equal(t, asClient == nil, p.VerifyClient(allow(domain))(peer.state) == nil, where)
				client, _ := p.AuthenticateClient(peer.state) // a refused client is nobody
				require.Equal(t, asClient == nil, client.Is(domain), where)
			}
		}
	}
	for _, kind := range of("accepted", "revoked", "unknown", "untrusted", "mismatch") {
		assert.Greater(t, outcomes[kind], 20, "too few are %s for the test to show much", kind)
	}
}

func kindOf(err error) string {
	switch {
	case err == nil:
		return "accepted"
	case errors.Is(err, siptrust.ErrRevoked):
		return "revoked"
	case errors.Is(err, siptrust.ErrRevocationUnknown):
		return "unknown"
	case errors.Is(err, siptrust.ErrUntrustedChain):
		return "untrusted"
	case errors.Is(err, siptrust.ErrDomainMismatch):
		return "mismatch"
	}
	return err.Error()
}
