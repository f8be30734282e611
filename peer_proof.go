package siptrust

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/chain"
	"github.com/siptrust/siptrust/internal/fault"
)

// An authentication turns the chain that a peer has presented into a [Peer].
//
// It has one proof for the Policy itself, and one for each domain of [Policy.WithDomains] that the
// certificate names. The Peer has the identities of the proofs that hold.
type authentication struct {
	policy    *Policy
	presented []*x509.Certificate
	role      x509.ExtKeyUsage // serverAuth or clientAuth

	wanted    string     // the domain that a server must prove; empty for a client
	authorize Authorizer // may be nil

	proofs []proof // the first is the one whose error counts
}

// A proof is one policy's verdict on the identities that it may prove.
type proof struct {
	policy   *Policy
	listed   string // the one domain that it may prove; empty for the Policy itself
	ids      []Identity
	verifier chain.Verifier // use verifierFor

	hasOwnClock bool // its listed policy has a Now

	path []*x509.Certificate // nil unless it holds
	err  error
}

func (a *authentication) run() (Peer, error) {
	if err := chain.CheckPresented(a.presented); err != nil {
		return Peer{}, err
	}
	if err := a.planProofs(); err != nil {
		return Peer{}, err
	}

	// CheckRevocation may go to the network. So it waits for a second round, to which only a peer
	// whom we want can come.
	needsSecondRound := false
	for i := range a.proofs {
		pr := &a.proofs[i]
		isFinal := pr.policy.CheckRevocation == nil
		needsSecondRound = needsSecondRound || !isFinal
		a.verify(pr, isFinal)
		if i == 0 && a.wanted != "" && pr.err != nil {
			return Peer{}, pr.err
		}
	}
	peer, err := a.peer()
	if err == nil {
		err = a.checkAllowed(peer)
	}
	if err != nil {
		return Peer{}, err
	}
	if !needsSecondRound {
		return peer, nil
	}
	return a.secondRound(peer)
}

// secondRound takes the Peer of the first.
func (a *authentication) secondRound(first Peer) (Peer, error) {
	for i := range a.proofs {
		pr := &a.proofs[i]
		if pr.err == nil && pr.policy.CheckRevocation != nil {
			a.verify(pr, true)
		}
		if i == 0 && a.wanted != "" && pr.err != nil {
			return Peer{}, pr.err
		}
	}
	peer, err := a.peer()
	if err != nil {
		return Peer{}, err
	}

	// The Authorizer has approved the first Peer, and no other.
	lostIdentity := len(peer.Identities) < len(first.Identities)
	changedPath := !slices.EqualFunc(peer.Chain, first.Chain, (*x509.Certificate).Equal)
	if lostIdentity || changedPath {
		if err := a.checkAllowed(peer); err != nil {
			return Peer{}, err
		}
	}
	return peer, nil
}

// planProofs says which policy is to prove which of the leaf's identities.
func (a *authentication) planProofs() error {
	p, leaf := a.policy, a.presented[0]
	main := proof{policy: p, ids: p.Identities(leaf)}
	if p.domains == nil {
		a.proofs = append(a.proofs, main)
		return nil
	}

	listed, err := p.domains.listedIn(leaf)
	if err != nil {
		return err
	}
	wantsListed := isListed(p.domains, a.wanted)
	if wantsListed {
		listed = slices.DeleteFunc(listed, func(domain string) bool { return domain == a.wanted })
		listed = slices.Insert(listed, 0, a.wanted)
	}
	for _, domain := range listed {
		own := p.policyFor(domain)
		pr := proof{policy: &own, listed: domain, hasOwnClock: p.domains.policies[domain].Now != nil}
		if id, ok := own.nameRules().find(leaf, domain); ok {
			pr.ids = []Identity{{domain, id.Source}}
		}
		a.proofs = append(a.proofs, pr)
	}

	main.ids = slices.DeleteFunc(main.ids, func(id Identity) bool { return isListed(p.domains, id.Domain) })
	switch {
	case a.wanted != "" && !wantsListed:
		a.proofs = slices.Insert(a.proofs, 0, main)
	case len(main.ids) > 0 || len(listed) == 0:
		a.proofs = append(a.proofs, main)
	}
	return nil
}

// verify sets a proof's path or its error. Unless isFinal is set, it leaves out CheckRevocation,
// and CheckChain, which comes after that.
func (a *authentication) verify(pr *proof, isFinal bool) {
	p := pr.policy
	commonName := ""
	if len(pr.ids) == 1 && pr.ids[0].Source == SourceCommonName {
		commonName = pr.ids[0].Domain
	}
	usage := chain.Usage{Role: a.role, ServerAuthClients: p.AllowServerAuthClients, RequireSIP: p.RequireSIPUsage}
	fit := func(path []*x509.Certificate) error {
		if err := chain.CheckConstraints(path, commonName); err != nil {
			return err
		}
		return usage.Check(path)
	}

	pr.path, pr.err = p.verifyUnrevoked(a.verifierFor(pr), fit, isFinal)
	if pr.err == nil {
		pr.err = a.checkNames(pr)
	}
	if pr.err != nil {
		pr.path, pr.err = nil, pr.explain(pr.err)
	}
}

// verifierFor returns one verifier for all proofs that have the same roots, cache and clock. A
// stranger who names many listed domains then costs one search for paths, and not one for each.
func (a *authentication) verifierFor(pr *proof) *chain.Verifier {
	p := pr.policy
	for i := range a.proofs {
		earlier := &a.proofs[i]
		hasSameClock := !earlier.hasOwnClock && !pr.hasOwnClock
		if hasSameClock && earlier.policy.Roots == p.Roots && earlier.policy.Cache == p.Cache {
			pr = earlier
			break
		}
	}
	if pr.verifier.Presented == nil {
		pr.verifier = chain.Verifier{Presented: a.presented, Roots: p.Roots, Now: p.now()}
		if p.Cache != nil {
			pr.verifier.Cache = p.Cache.paths
		}
	}
	return &pr.verifier
}

// checkNames refuses a proof that has no identity, or that is to prove the wanted domain and lacks it.
func (a *authentication) checkNames(pr *proof) error {
	domain := pr.listed
	if pr == &a.proofs[0] && a.wanted != "" {
		domain = a.wanted
	}
	claims := Peer{Identities: pr.ids, wildcards: pr.policy.AllowWildcards}
	if len(pr.ids) == 0 || domain != "" && !claims.is(domain) {
		return pr.policy.nameRules().mismatch(a.presented[0], domain)
	}
	return nil
}

// explain adds what package chain does not know: whose chain it is, and which domains are listed.
func (pr *proof) explain(err error) error {
	// Among many peers, a date alone does not tell.
	invalid, ok := errors.AsType[x509.CertificateInvalidError](err)
	if ok && invalid.Reason == x509.Expired && len(pr.ids) > 0 {
		return fmt.Errorf("%w (the leaf is for %s)", err, fault.ListSome(pr.ids, Identity.quoted))
	}

	unknown, ok := errors.AsType[x509.UnknownAuthorityError](err)
	switch {
	case ok && pr.listed != "":
		return fmt.Errorf("%w; the certificate is for %s, and that domain has a policy of its own: "+
			"add a CA to its Roots only if that CA may vouch for the domain", err, fault.Quote(pr.listed))
	case ok && pr.policy.domains != nil && pr.policy.Roots.Equal(x509.NewCertPool()):
		// Here an empty pool is no mistake. To load a root into it would trust that CA for every domain.
		return fmt.Errorf("%w: %w; Policy.Roots is empty, so only the domains of WithDomains are trusted%s",
			ErrUntrustedChain, fault.Clipped(unknown), whyUnlisted(pr.ids))
	}
	return err
}

func whyUnlisted(ids []Identity) string {
	if len(ids) == 0 {
		return ""
	}
	why := ", and the certificate is for " + fault.ListSome(ids, Identity.quoted)
	for _, id := range ids {
		if _, isWildcard := id.wildcardParent(); isWildcard {
			return why + "; a wildcard covers a listed domain only if that domain's policy has AllowWildcards"
		}
	}
	return why
}

// peer returns the Peer of the proofs that hold, or the first proof's error if none does.
func (a *authentication) peer() (Peer, error) {
	peer := Peer{wildcards: a.policy.AllowWildcards, domains: a.policy.domains}
	for i := range a.proofs {
		pr := &a.proofs[i]
		switch {
		case pr.err != nil:
		case peer.Chain == nil:
			peer.Identities, peer.Chain = slices.Clip(pr.ids), pr.path
		default:
			peer.Identities = append(peer.Identities, pr.ids...)
			if chain.End(pr.path).Before(chain.End(peer.Chain)) {
				peer.Chain = pr.path
			}
		}
	}
	if peer.Chain == nil {
		return Peer{}, a.proofs[0].err
	}
	if len(a.proofs) > 1 {
		sortAsInCertificate(peer.Identities, a.presented[0])
	}
	return peer, nil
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

// A notAllowedError is the refusal of the Authorizer, as against that of a proof.
type notAllowedError struct{ error }

func (a *authentication) checkAllowed(peer Peer) error {
	if a.authorize == nil {
		return nil
	}
	err := a.authorize(peer)
	if err == nil {
		return nil
	}
	if !errors.Is(err, ErrPeerNotAllowed) {
		err = fmt.Errorf("%w: %w", ErrPeerNotAllowed, err)
	}
	// It may have wanted just the identity that was not proved.
	for _, pr := range a.proofs {
		if pr.err != nil && len(pr.ids) > 0 {
			return notAllowedError{fmt.Errorf("%w; its certificate names %s, but does not prove that: %w", err, pr.ids[0].quoted(), pr.err)}
		}
	}
	return notAllowedError{err}
}
