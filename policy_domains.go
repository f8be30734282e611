package siptrust

import (
	"crypto/x509"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/pin"
	"github.com/siptrust/siptrust/internal/syntax"
)

// maxListedNames bounds the listed domains of one certificate, since each has its chain verified.
const maxListedNames = 16

// WithDomains returns a copy of p in which each listed domain has a policy of its own. That policy
// alone can prove the domain, and it proves no other. So a partner's private CA cannot pass for
// your carrier, and a public CA cannot pass for your partner. p still judges all other domains.
// To trust the listed ones alone, give p an empty pool as its Roots.
//
// A key is one domain, in any form that [Domain] reads. It does not cover its subdomains. To prove an
// address by an iPAddress name, its own policy needs AllowIPAddresses. A second call adds to the
// list, and replaces the policy or the pins of a domain that is there already.
//
// These are [ErrConfig]: a key with a *, a leading dot or a user; two keys for one domain; and a
// listed policy that has domains or pins of its own.
//
// A wildcard that p accepts does not cover a listed domain. A wildcard that the domain's own
// policy accepts covers that domain alone, and appears as that domain in [Peer.Identities].
//
// A listed policy with no Now or no Cache uses p's.
//
// A listed policy with neither CRLs nor CheckRevocation uses p's, and allows an unknown status. So
// what p knows to be revoked is refused, and a CA with no CRL still works. A CRL of p's that this
// CA has not signed, or may not sign, counts for nothing. To opt out, give the listed policy a CRLs that returns nil,
// and AllowUnknownRevocation.
//
// It takes nothing else from p, so nil Roots means the system's. Only p says whether anonymous or
// unverified clients may connect.
// [Policy.Identities], [Policy.IgnoredNames] and [Policy.CertificateSelector] use p's options alone.
//
// A handshake's cost does not grow with the list. A certificate that names more than 16 listed
// domains, or covers them where wildcards are allowed, is [ErrTooLarge].
func (p Policy) WithDomains(policies map[string]Policy) (Policy, error) {
	table, err := extendTable(p.domains, policies, policyListing)
	if err != nil {
		return Policy{}, fmt.Errorf("%w: Policy.WithDomains: %w", ErrConfig, err)
	}
	p.domains = table
	return p, nil
}

// A listing says how a listed domain is proved. Exactly one field is set.
type listing struct {
	policy *Policy   // from WithDomains
	pins   []pin.Pin // from WithPins
}

func (l listing) isPinned() bool { return l.pins != nil }

func policyListing(domain string, own Policy) (listing, error) {
	if own.domains != nil {
		return listing{}, fmt.Errorf("the policy for %s has domains or pins of its own; list them all on the outer policy", fault.Quote(domain))
	}
	return listing{policy: &own}, nil
}

// extendTable returns a table with the listings of old, which may be nil, and one for each entry.
// It returns nil for a table that would be empty.
func extendTable[V Policy | []string](old *domainTable, entries map[string]V, toListing func(string, V) (listing, error)) (*domainTable, error) {
	if len(entries) == 0 {
		return old, nil
	}
	listings := map[string]listing{}
	if old != nil {
		listings = maps.Clone(old.listings)
	}
	keys := make(map[string]string, len(entries)) // by domain, as the caller spelled them
	for key, entry := range entries {
		domain, err := listedDomain(key)
		if err != nil {
			return nil, err
		}
		if other, ok := keys[domain]; ok {
			return nil, fmt.Errorf("%s and %s are one domain; list it once", fault.Quote(min(key, other)), fault.Quote(max(key, other)))
		}
		keys[domain] = key
		if listings[domain], err = toListing(domain, entry); err != nil {
			return nil, err
		}
	}
	return newDomainTable(listings), nil
}

func listedDomain(key string) (string, error) {
	var u syntax.URI
	if err := u.Parse(key); err != nil {
		return "", err
	}
	switch domain := u.Host.Text; {
	case u.User != "":
		return "", fmt.Errorf("%s names a user, but would stand for all of %s", fault.Quote(syntax.WithoutPassword(key)), fault.Quote(domain))
	case strings.Contains(domain, "*") || strings.HasPrefix(domain, "."):
		return "", fmt.Errorf("%s is not one domain; list each domain by its name", fault.Quote(key))
	}
	return u.Host.Text, nil
}

// A domainTable holds the listed domains of a Policy. It never changes.
type domainTable struct {
	listings      map[string]listing
	belowWildcard map[string][]string // the domains whose policies allow wildcards, by their parent
	pins          pinIndex
}

func newDomainTable(listings map[string]listing) *domainTable {
	table := &domainTable{listings: listings, belowWildcard: map[string][]string{}}
	for domain, l := range listings {
		if l.isPinned() {
			table.pins.add(domain, l.pins)
		} else if l.policy.AllowWildcards {
			parent := parentOf(domain)
			table.belowWildcard[parent] = append(table.belowWildcard[parent], domain)
		}
	}
	for _, domains := range table.belowWildcard {
		slices.Sort(domains) // so that a peer's identities always have one order
	}
	return table
}

// isListed reports a domain of WithDomains or of WithPins. It takes a nil table for an empty one.
func isListed(table *domainTable, domain string) bool {
	if table == nil {
		return false
	}
	_, ok := table.listings[domain]
	return ok
}

// policyFor returns the policy of a domain of WithDomains, with what it takes from p.
func (p Policy) policyFor(listed string) Policy {
	own := *p.domains.listings[listed].policy
	if own.Now == nil {
		own.Now = p.Now
	}
	if own.Cache == nil {
		own.Cache = p.Cache
	}
	if !own.checksRevocation() {
		own.CRLs, own.CheckRevocation = p.CRLs, p.CheckRevocation
		own.AllowUnknownRevocation = true
		own.inheritsRevocation, own.outerRoots = true, p.Roots
	}
	return own
}

// namedIn returns the domains of WithDomains that a certificate names, or covers where wildcards
// are allowed, in the certificate's order. Each one's own policy is yet to judge it.
func (t *domainTable) namedIn(cert *x509.Certificate) (named []string, err error) {
	nameRules{ipAddresses: true}.extract(cert, func(id Identity) {
		var found []string
		if parent, ok := id.wildcardParent(); ok {
			found = t.belowWildcard[parent]
		} else if t.listings[id.Domain].policy != nil {
			found = []string{id.Domain}
		}
		for _, domain := range found {
			if len(named) > maxListedNames { // one more than the limit is enough to refuse it
				return
			}
			if !slices.Contains(named, domain) {
				named = append(named, domain)
			}
		}
	}, nil)
	if len(named) > maxListedNames {
		return nil, fmt.Errorf("%w: the certificate names or covers more than %d of the domains in Policy.WithDomains", ErrTooLarge, maxListedNames)
	}
	return named, nil
}

// planProofs gives each of the leaf's identities to the one policy that may prove it. The proof of
// the wanted domain comes first, then those of listed domains, and then the outer policy's.
// Pinned domains get no proof.
func (a *authentication) planProofs() error {
	p, leaf := a.policy, a.presented[0]
	outer := proof{policy: p, ids: p.Identities(leaf)}
	if p.domains == nil {
		outer.required = a.wanted
		a.proofs = []proof{outer}
		return nil
	}
	outer.ids = slices.DeleteFunc(outer.ids, func(id Identity) bool { return isListed(p.domains, id.Domain) })
	named, err := p.domains.namedIn(leaf)
	if err != nil {
		return err
	}

	if p.domains.listings[a.wanted].policy != nil {
		wanted := p.listedProof(leaf, a.wanted)
		wanted.required = a.wanted
		a.proofs = append(a.proofs, wanted)
	}
	for _, domain := range named {
		if domain != a.wanted {
			a.proofs = append(a.proofs, p.listedProof(leaf, domain))
		}
	}

	wantsUnlisted := a.wanted != "" && !isListed(p.domains, a.wanted)
	hasNothingElse := len(a.proofs) == 0 && len(a.pinned) == 0 // so its proof must fail, and say why
	if wantsUnlisted {
		outer.required = a.wanted
		a.proofs = slices.Insert(a.proofs, 0, outer)
	} else if len(outer.ids) > 0 || hasNothingElse {
		a.proofs = append(a.proofs, outer)
	}
	return nil
}

// listedProof returns the proof that a listed domain's own policy is to make.
func (p *Policy) listedProof(leaf *x509.Certificate, domain string) proof {
	own := p.policyFor(domain)
	pr := proof{policy: &own, listed: domain, hasOwnClock: p.domains.listings[domain].policy.Now != nil}
	if id, ok := own.nameRules().find(leaf, domain); ok {
		pr.ids = []Identity{{domain, id.Source}}
	}
	return pr
}
