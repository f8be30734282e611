package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// Errors about a peer's chain of certificates.
var (
	// ErrNoCertificate reports a peer that presented no certificate.
	ErrNoCertificate = fault.ErrNoCertificate

	// ErrHandshakeIncomplete reports a connection whose handshake failed or is
	// still going on, so that the peer has not proved that it holds its key.
	ErrHandshakeIncomplete = errors.New("siptrust: TLS handshake is not complete")

	// ErrUntrustedChain reports a chain that does not lead to a root in
	// [Policy.Roots], or that revocation or [Policy.CheckChain] refused. It also
	// reports a leaf that matches no pin of a pinned domain.
	// [errors.As] finds the cause, such as an [x509.UnknownAuthorityError].
	ErrUntrustedChain = fault.ErrUntrustedChain

	// ErrNameConstraint reports a name that a CA of the chain may not vouch for.
	ErrNameConstraint = fault.ErrNameConstraint

	// ErrKeyUsage reports a chain whose extended key usage rules out the peer's
	// role, or a leaf whose key usage rules out TLS.
	ErrKeyUsage = fault.ErrKeyUsage
)

// ErrPeerNotAllowed reports an authenticated client that the [Authorizer] refused.
var ErrPeerNotAllowed = errors.New("siptrust: peer is not allowed")

// A Peer is the authenticated other end of a TLS connection. The zero Peer is
// nobody.
type Peer struct {
	// Identities are the SIP domains that it has proved. That is all of its certificate's, unless
	// [Policy.WithDomains] gives some of them a policy which refuses it. The domains of
	// [Policy.WithPins] that it is pinned for come first.
	Identities []Identity

	// Chain is the verified chain, from leaf to root. Do not modify it. If several policies have
	// proved identities, it is the chain that expires first. If only pins have, it is the leaf
	// alone, whose names and dates are unproved.
	Chain []*x509.Certificate

	wildcards bool
	domains   *domainTable // which its wildcards do not cover
}

// Is reports whether the peer speaks for the domain of aus, under the policy
// that authenticated it. Ask before sending a request for another domain down
// an open connection (RFC 5923), and before believing a From header.
func (p Peer) Is(aus string) bool {
	domain, err := Domain(aus)
	return err == nil && p.is(domain)
}

func (p Peer) is(domain string) bool {
	wildcards := p.wildcards && p.isUnlisted(domain)
	return slices.ContainsFunc(p.Identities, func(id Identity) bool { return id.covers(domain, wildcards) })
}

func (p Peer) isUnlisted(domain string) bool { return !isListed(p.domains, domain) }

// An Authorizer decides whether an authenticated client may connect, and
// refuses it by returning an error (RFC 5922, Section 7.4).
//
// It runs during the handshake, before the client has proved that it holds the
// certificate's key. It must only refuse: never record the Peer as present. It
// may be asked twice about a client that offers a session ticket.
//
// It runs before [Policy.CheckRevocation], so it may see a revoked peer. If that
// check takes one of several identities away, or leaves another path to a root,
// the Authorizer is asked again.
type Authorizer func(Peer) error

// AllowAny admits every client that has a trusted certificate with a SIP
// identity. With the system's roots, that is anyone who owns a domain.
func AllowAny() Authorizer { return func(Peer) error { return nil } }

// AllowDomains admits a client if [Peer.Is] holds for one of the domains, which
// may be in any form that [Domain] reads, but without a user. Each is literal:
// "*.example.com" does not admit the subdomains of example.com. An empty list
// admits nobody. The cost of a check does not grow with the list.
func AllowDomains(domains ...string) (Authorizer, error) {
	allowed := make(map[string]bool, len(domains))
	below := map[string][]string{} // the domains by their parent, for a wildcard to cover
	for _, domain := range domains {
		var u syntax.URI
		if err := u.Parse(domain); err != nil {
			return nil, err
		}
		if u.User != "" {
			return nil, fmt.Errorf("%w: %s names a user, but would admit all of %s",
				ErrConfig, fault.Quote(syntax.WithoutPassword(domain)), fault.Quote(u.Host.Text))
		}
		allowed[u.Host.Text] = true
		parent := parentOf(u.Host.Text)
		below[parent] = append(below[parent], u.Host.Text)
	}
	return func(peer Peer) error {
		option := ""
		for _, id := range peer.Identities {
			if allowed[id.Domain] {
				return nil
			}
			if parent, ok := id.wildcardParent(); ok && slices.ContainsFunc(below[parent], peer.isUnlisted) {
				if peer.wildcards {
					return nil
				}
				option = fault.OptionWildcards
			}
		}
		return fmt.Errorf("%w: wanted a domain on the allow-list, found [%s]%s",
			ErrPeerNotAllowed, fault.ListSome(peer.Identities, Identity.quoted), fault.Hint(option))
	}, nil
}

// checkComplete lets a state with certificates and no Version pass. That is one
// that the caller built to judge a chain from elsewhere.
func checkComplete(cs tls.ConnectionState) error {
	switch {
	case cs.HandshakeComplete:
	case cs.Version != 0:
		return fmt.Errorf("%w; from inside a handshake, call Policy.VerifyServer or Policy.VerifyClient", ErrHandshakeIncomplete)
	case len(cs.PeerCertificates) == 0:
		return fmt.Errorf("%w yet: %w", ErrNoCertificate, ErrHandshakeIncomplete)
	}
	return nil
}

// sortAsInCertificate puts a domain that a wildcard stands for in that wildcard's place.
func sortAsInCertificate(ids []Identity, cert *x509.Certificate) {
	places := map[string]int{}
	for i, id := range (nameRules{ipAddresses: true}).identities(cert) {
		places[id.Domain] = i
	}
	placeOf := func(id Identity) int {
		if place, ok := places[id.Domain]; ok {
			return place
		}
		return places["*."+parentOf(id.Domain)]
	}
	slices.SortStableFunc(ids, func(a, b Identity) int { return placeOf(a) - placeOf(b) })
}
