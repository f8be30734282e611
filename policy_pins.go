package siptrust

import (
	"crypto/x509"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/chain"
	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/pin"
)

// WithPins returns a copy of p in which each listed domain is proved by a leaf that matches one of
// its pins, and in no other way: not by a CA, nor by a wildcard. Use it for a PBX or a router whose
// certificate is self-signed, for the wrong name, or expired. p still judges all other domains. To trust the pinned ones alone,
// give p an empty pool as its Roots.
//
// For a pinned domain, the leaf's names, issuer, dates, usage and revocation do not count, and
// CheckChain is not asked. The limits on a chain's length and size hold, as does that of
// WithDomains on the leaf's other names. To revoke a pin, take it off the list.
//
// A pin is one of these:
//
//   - The certificate's SHA-256 fingerprint in hex. It may be in either case, with colons, spaces
//     or neither. The whole line from "openssl x509 -noout -fingerprint -sha256" will do.
//   - The SHA-256 of its public key, as curl writes it: sha256//BASE64. This pin outlasts a
//     certificate that is reissued for the same key.
//
// A pin proves only the domains that list it. They appear in [Peer.Identities] with [SourcePin], and
// do not count toward the 16 names of [Policy.WithDomains]. The same certificate may prove other
// domains through its chain, as usual. Otherwise its names are unproved, and anyone could have
// written them. [Peer.Chain] and the base config's callbacks still show the certificate, so ask
// [Peer.Is], and never read a name from it.
//
// Keys are those of WithDomains, but an IP address needs no option. The two calls share one list,
// so the later call decides for a domain. These are [ErrConfig]: a key that WithDomains refuses, a
// domain with no pin, a damaged pin, and a SHA-1 fingerprint.
//
// A refusal is [ErrUntrustedChain], and its text has the fingerprint that was found. A client does not
// say which domain it means to be, so one that names no pinned domain is refused as any other would be.
func (p Policy) WithPins(pins map[string][]string) (Policy, error) {
	table, err := extendTable(p.domains, pins, pinnedListing)
	if err != nil {
		return Policy{}, fmt.Errorf("%w: Policy.WithPins: %w", ErrConfig, err)
	}
	p.domains = table
	return p, nil
}

func pinnedListing(domain string, texts []string) (listing, error) {
	if len(texts) == 0 {
		return listing{}, fmt.Errorf("%s has no pin", fault.Quote(domain))
	}
	var pins []pin.Pin
	for i, text := range texts {
		parsed, err := pin.Parse(text)
		if err != nil {
			return listing{}, fmt.Errorf("pin %d of %s: %w", i+1, fault.Quote(domain), err)
		}
		pins = append(pins, parsed)
	}
	return listing{pins: pins}, nil
}

// A pinIndex finds the domains that a leaf is pinned for, in a time that does not grow with the list.
type pinIndex struct {
	domains map[pin.Pin][]string
	kinds   []pin.Kind // those in use, so that a leaf is hashed for no other
}

func (index *pinIndex) add(domain string, pins []pin.Pin) {
	for _, p := range pins {
		if index.domains == nil {
			index.domains = map[pin.Pin][]string{}
		}
		index.domains[p] = append(index.domains[p], domain)
		if !slices.Contains(index.kinds, p.Kind) {
			index.kinds = append(index.kinds, p.Kind)
		}
	}
}

func (p *Policy) hasPins() bool { return p.domains != nil && len(p.domains.pins.domains) > 0 }

// identitiesOf returns what the pins prove of a leaf, sorted by domain.
func (index *pinIndex) identitiesOf(leaf *x509.Certificate) []Identity {
	var domains []string
	for _, kind := range index.kinds {
		domains = append(domains, index.domains[pin.Of(leaf, kind)]...)
	}
	slices.Sort(domains)

	var ids []Identity
	for _, domain := range slices.Compact(domains) { // a domain may have both of the leaf's pins
		ids = append(ids, Identity{domain, SourcePin})
	}
	return ids
}

// matchPinned is Policy.Match for a pinned domain.
func (t *domainTable) matchPinned(cert *x509.Certificate, domain string) (Identity, error) {
	if err := chain.CheckPresented([]*x509.Certificate{cert}); err != nil {
		return Identity{}, err
	}
	for _, p := range t.listings[domain].pins {
		if p == pin.Of(cert, p.Kind) {
			return Identity{domain, SourcePin}, nil
		}
	}
	return Identity{}, pinMismatch(cert, domain)
}

// pinnedDomainIn returns the first pinned domain that a leaf names, or "".
func (t *domainTable) pinnedDomainIn(leaf *x509.Certificate) string {
	for _, id := range (nameRules{ipAddresses: true}).identities(leaf) {
		if t.listings[id.Domain].isPinned() {
			return id.Domain
		}
	}
	return ""
}

func pinMismatch(leaf *x509.Certificate, domain string) error {
	return fmt.Errorf("%w: %s is pinned, and the leaf matches none of its pins; %s", ErrUntrustedChain, fault.Quote(domain), describePins(leaf))
}

// describePins ends a refusal. A pin that is copied from an error would admit an impostor too.
func describePins(leaf *x509.Certificate) string {
	return fmt.Sprintf("its SHA-256 fingerprint is %v, and its key is %v; pin one only after you have checked it on the peer itself",
		pin.Of(leaf, pin.Certificate), pin.Of(leaf, pin.PublicKey))
}
