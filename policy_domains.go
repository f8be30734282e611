package siptrust

import (
	"crypto/x509"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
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
// list, and replaces the policy of a domain that is there already.
//
// These are [ErrConfig]: a key with a *, a leading dot or a user; two keys for one domain; and a
// listed policy that has domains of its own.
//
// A wildcard that p accepts does not cover a listed domain. A wildcard that the domain's own
// policy accepts covers that domain alone, and appears as that domain in [Peer.Identities].
//
// A listed policy with no Now or no Cache uses p's. It takes nothing else from p, so nil Roots
// means the system's. Only p says whether anonymous or unverified clients may connect.
// [Policy.Identities], [Policy.IgnoredNames] and [Policy.CertificateSelector] use p's options alone.
//
// A handshake's cost does not grow with the list. A certificate that names more than 16 listed
// domains, or covers them where wildcards are allowed, is [ErrTooLarge].
func (p Policy) WithDomains(policies map[string]Policy) (Policy, error) {
	table := &domainTable{policies: map[string]*Policy{}, belowWildcard: map[string][]string{}}
	if p.domains != nil {
		table.policies = maps.Clone(p.domains.policies)
	}
	keys := make(map[string]string, len(policies)) // by domain, as the caller spelled them
	for key, own := range policies {
		domain, err := listedDomain(key)
		if err != nil {
			return Policy{}, fmt.Errorf("%w: Policy.WithDomains: %w", ErrConfig, err)
		}
		if other, ok := keys[domain]; ok {
			return Policy{}, fmt.Errorf("%w: Policy.WithDomains: %s and %s are one domain; list it once",
				ErrConfig, fault.Quote(min(key, other)), fault.Quote(max(key, other)))
		}
		if own.domains != nil {
			return Policy{}, fmt.Errorf("%w: Policy.WithDomains: the policy for %s has domains of its own; list them all in one place",
				ErrConfig, fault.Quote(domain))
		}
		keys[domain], table.policies[domain] = key, &own
	}
	for domain, own := range table.policies {
		if own.AllowWildcards {
			parent := parentOf(domain)
			table.belowWildcard[parent] = append(table.belowWildcard[parent], domain)
		}
	}
	for _, domains := range table.belowWildcard {
		slices.Sort(domains) // so that a peer's identities always have one order
	}
	if len(table.policies) > 0 {
		p.domains = table
	}
	return p, nil
}

func listedDomain(key string) (string, error) {
	var u syntax.URI
	if err := u.Parse(key); err != nil {
		return "", err
	}
	switch domain := u.Host.Text; {
	case u.User != "":
		return "", fmt.Errorf("%s names a user, but its policy would judge all of %s", fault.Quote(syntax.WithoutPassword(key)), fault.Quote(domain))
	case strings.Contains(domain, "*") || strings.HasPrefix(domain, "."):
		return "", fmt.Errorf("%s is not one domain; list each domain by its name", fault.Quote(key))
	}
	return u.Host.Text, nil
}

// A domainTable holds the listed domains of a Policy. It never changes.
type domainTable struct {
	policies      map[string]*Policy
	belowWildcard map[string][]string // the domains whose policies allow wildcards, by their parent
}

// isListed takes a nil table for an empty one.
func isListed(table *domainTable, domain string) bool {
	return table != nil && table.policies[domain] != nil
}

// policyFor returns the policy of a listed domain, ready for use.
func (p Policy) policyFor(listed string) Policy {
	own := *p.domains.policies[listed]
	if own.Now == nil {
		own.Now = p.Now
	}
	if own.Cache == nil {
		own.Cache = p.Cache
	}
	return own
}

// listedIn returns the listed domains that a certificate names, or covers where wildcards are
// allowed, in the certificate's order. Each one's own policy is yet to judge it.
func (t *domainTable) listedIn(cert *x509.Certificate) (listed []string, err error) {
	nameRules{ipAddresses: true}.extract(cert, func(id Identity) {
		var found []string
		if parent, ok := id.wildcardParent(); ok {
			found = t.belowWildcard[parent]
		} else if t.policies[id.Domain] != nil {
			found = []string{id.Domain}
		}
		for _, domain := range found {
			if len(listed) > maxListedNames {
				return
			}
			if !slices.Contains(listed, domain) {
				listed = append(listed, domain)
			}
		}
	}, nil)
	if len(listed) > maxListedNames {
		return nil, fmt.Errorf("%w: the certificate names or covers more than %d of the domains in Policy.WithDomains", ErrTooLarge, maxListedNames)
	}
	return listed, nil
}

// planProofs gives each of the leaf's identities to the one policy that may prove it. The proof
// of the wanted domain comes first.
func (a *authentication) planProofs() error {
	p, leaf := a.policy, a.presented[0]
	outer := proof{policy: p, ids: p.Identities(leaf)}
	if p.domains == nil {
		outer.required = a.wanted
		a.proofs = []proof{outer}
		return nil
	}
	outer.ids = slices.DeleteFunc(outer.ids, func(id Identity) bool { return isListed(p.domains, id.Domain) })
	named, err := p.domains.listedIn(leaf)
	if err != nil {
		return err
	}

	outerIsRequired := a.wanted != "" && !isListed(p.domains, a.wanted)
	if outerIsRequired {
		a.proofs = append(a.proofs, outer)
	} else if a.wanted != "" {
		a.proofs = append(a.proofs, p.listedProof(leaf, a.wanted))
	}
	for _, domain := range named {
		if domain != a.wanted {
			a.proofs = append(a.proofs, p.listedProof(leaf, domain))
		}
	}
	// With no other proof, the outer policy says why a leaf with no identity is refused.
	outerHasWork := len(outer.ids) > 0 || len(a.proofs) == 0
	if outerHasWork && !outerIsRequired {
		a.proofs = append(a.proofs, outer)
	}
	a.proofs[0].required = a.wanted
	return nil
}

// listedProof returns the proof that a listed domain's own policy is to make.
func (p *Policy) listedProof(leaf *x509.Certificate, domain string) proof {
	own := p.policyFor(domain)
	pr := proof{policy: &own, listed: domain, hasOwnClock: p.domains.policies[domain].Now != nil}
	if id, ok := own.nameRules().find(leaf, domain); ok {
		pr.ids = []Identity{{domain, id.Source}}
	}
	return pr
}
