package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/chain"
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
	// [Policy.Roots], or that [Policy.CRLs] or [Policy.CheckChain] refused.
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
	Identities []Identity          // every SIP domain in its certificate
	Chain      []*x509.Certificate // the verified chain, from leaf to root; do not modify

	wildcards bool
}

// Is reports whether the peer speaks for the domain of aus, under the policy
// that authenticated it. Ask before sending a request for another domain down
// an open connection (RFC 5923), and before believing a From header.
func (p Peer) Is(aus string) bool {
	domain, err := Domain(aus)
	return err == nil && p.is(domain)
}

func (p Peer) is(domain string) bool {
	return slices.ContainsFunc(p.Identities, func(id Identity) bool { return id.covers(domain, p.wildcards) })
}

// An Authorizer decides whether an authenticated client may connect, and
// refuses it by returning an error (RFC 5922, Section 7.4).
//
// It runs during the handshake, before the client has proved that it holds the
// certificate's key. It must only refuse: never record the Peer as present. It
// may be asked twice about a client that offers a session ticket.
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
	parents := map[string]bool{} // what a wildcard must be above to cover one of them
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
		parents[parentOf(u.Host.Text)] = true
	}
	return func(peer Peer) error {
		option := ""
		for _, id := range peer.Identities {
			if allowed[id.Domain] {
				return nil
			}
			if parent, ok := id.wildcardParent(); ok && parents[parent] {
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

// authenticate verifies the chain that a peer presented for a role, which is
// serverAuth or clientAuth. The caller judges the Peer's identities.
func (p Policy) authenticate(presented []*x509.Certificate, role x509.ExtKeyUsage) (Peer, error) {
	if err := chain.CheckPresented(presented); err != nil {
		return Peer{}, err
	}
	ids := p.Identities(presented[0])
	commonName := ""
	if len(ids) == 1 && ids[0].Source == SourceCommonName {
		commonName = ids[0].Domain
	}
	usage := chain.Usage{Role: role, ServerAuthClients: p.AllowServerAuthClients, RequireSIP: p.RequireSIPUsage}
	verifier := chain.Verifier{Roots: p.Roots, Now: p.now()}
	if p.Cache != nil {
		verifier.Cache = p.Cache.paths
	}
	path, err := p.verifyUnrevoked(verifier, presented, func(path []*x509.Certificate) error {
		if err := chain.CheckConstraints(path, commonName); err != nil {
			return err
		}
		return usage.Check(path)
	})
	if err != nil {
		return Peer{}, err
	}
	return Peer{Identities: ids, Chain: path, wildcards: p.AllowWildcards}, nil
}

func (p Policy) checkChain(path []*x509.Certificate) error {
	if p.CheckChain != nil {
		if err := p.CheckChain(path); err != nil {
			return fmt.Errorf("%w: Policy.CheckChain refused it: %w", ErrUntrustedChain, err)
		}
	}
	return nil
}
