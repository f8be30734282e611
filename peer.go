package siptrust

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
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
// certificate's key. It must only refuse: never record the Peer as present.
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
