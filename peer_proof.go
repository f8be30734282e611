package siptrust

// This file is the accept path. Every hook and every Authenticate method comes to
// authentication.run, which makes these checks in this order.
//
// First, the chain must be within the limits on its length and its size.
//
// Next, the leaf is held against the pins of Policy.WithPins. A pinned domain needs that, and none
// of checks 1 to 7. A server is refused here if we want a pinned domain, and no pin of it matches.
//
// Then each other domain that the leaf names is given to the one policy that may prove it. More
// than 16 domains of WithDomains are refused. Each policy's verdict is a proof. Checks 1 to 7 are
// made for one proof after another.
//
// The offline stage uses only what is in hand:
//
//  1. The chain is not too costly to judge, and has a path to a root. crypto/x509 checks the
//     signatures, the dates, and the constraints on DNS names and IP addresses.
//  2. No CRL of Policy.CRLs revokes a certificate of that path, or the CA at its end.
//  3. The SIP URIs, the CN and the mail addresses are within each CA's constraints.
//  4. The usages allow the peer's role.
//  5. No revocation status is unknown, unless the policy allows that or the leaf has noRevAvail.
//     Neither excuses a certificate that is listed in a CRL which cannot be authenticated.
//  6. Policy.CheckChain accepts the path.
//  7. The proof has an identity. The proof of the domain that we want of a server has that one.
//  8. For a client in a handshake, the Authorizer accepts the Peer of the pins and the proofs that hold.
//
// One path must pass all of checks 2 to 6. If it fails, the next path is tried. But once a path
// is revoked, check 5 allows no unknown status on another: see findFinal.
//
// A policy with CheckRevocation leaves checks 5 and 6 to the online stage, since that callback may
// go to the network. So only a peer whom we want can cause a fetch. For each such proof that holds:
//
//  9. Checks 2 to 4 are made again, since another path may now be needed.
//  10. CheckRevocation is asked about each certificate that the CRLs leave unknown.
//  11. Checks 5 and 6 are made.
//
// Last, the Authorizer is asked again if the online stage has changed the Peer.
//
// A server is refused as soon as the proof of the wanted domain fails. Any other proof that fails
// only keeps its identities out of the Peer. After each stage, a peer with no pin and no proof left
// is refused. Policy.admit, in server.go, may then let a client go on as an anonymous one.

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/chain"
)

// An authentication turns the chain that a peer has presented into a [Peer].
type authentication struct {
	policy    *Policy
	presented []*x509.Certificate
	role      x509.ExtKeyUsage // serverAuth or clientAuth

	wanted    string     // the domain that a server must prove; empty for a client
	authorize Authorizer // may be nil

	pinned []Identity // what the pins prove
	proofs []proof    // empty only if a pin has matched
}

// A proof is one policy's verdict on the identities that it may prove.
type proof struct {
	policy   *Policy
	ids      []Identity // what it proves, if it holds
	listed   string     // the domain of WithDomains that it is for; empty for the outer policy
	required string     // the wanted domain, if this is the proof of it

	verifier    chain.Verifier // use verifierFor
	hasOwnClock bool           // its listed policy has a Now

	path []*x509.Certificate // nil unless it holds
	err  error
}

// holds reports a proof that has passed its last stage.
func (pr *proof) holds() bool { return pr.path != nil }

func (pr *proof) hasOnlineStage() bool { return pr.policy.CheckRevocation != nil }

// endsAuthentication reports a server that has failed to prove the domain which we want.
func (pr *proof) endsAuthentication() bool { return pr.required != "" && !pr.holds() }

// record takes the outcome of a stage.
func (pr *proof) record(path []*x509.Certificate, err error) {
	if err != nil {
		pr.path, pr.err = nil, pr.explain(err)
		return
	}
	pr.path = path
}

func (a *authentication) run() (Peer, error) {
	if err := chain.CheckPresented(a.presented); err != nil {
		return Peer{}, err
	}
	if err := a.matchPins(); err != nil {
		return Peer{}, err
	}
	if err := a.planProofs(); err != nil {
		return Peer{}, err
	}
	peer, err := a.offlineStage()
	if err != nil {
		return Peer{}, err
	}
	return a.onlineStage(peer)
}

// matchPins finds the domains that the leaf is pinned for.
func (a *authentication) matchPins() error {
	table, leaf := a.policy.domains, a.presented[0]
	if table == nil {
		return nil
	}
	a.pinned = table.pins.identitiesOf(leaf)
	wantsPinned := table.listings[a.wanted].isPinned()
	if wantsPinned && !slices.Contains(a.pinned, Identity{a.wanted, SourcePin}) {
		return pinMismatch(leaf, a.wanted)
	}
	return nil
}

// offlineStage is checks 1 to 8.
func (a *authentication) offlineStage() (Peer, error) {
	for i := range a.proofs {
		pr := &a.proofs[i]
		pr.record(a.proveOffline(pr))
		if pr.endsAuthentication() {
			return Peer{}, a.explainWrongServer(pr.err)
		}
	}
	peer, err := a.peer()
	if err != nil {
		return Peer{}, err
	}
	if err := a.askAuthorizer(peer); err != nil {
		return Peer{}, err
	}
	return peer, nil
}

// proveOffline is checks 1 to 7.
func (a *authentication) proveOffline(pr *proof) (path []*x509.Certificate, err error) {
	search := a.newPathSearch(pr)
	if pr.hasOnlineStage() {
		path, err = search.findProvisional()
	} else {
		path, err = search.findFinal()
	}
	if err != nil {
		return nil, err
	}
	if err := pr.checkNames(a.presented[0]); err != nil {
		return nil, err
	}
	return path, nil
}

// onlineStage is checks 9 to 11. It takes the Peer that the offline stage has approved.
func (a *authentication) onlineStage(approved Peer) (Peer, error) {
	hasRun := false
	for i := range a.proofs {
		pr := &a.proofs[i]
		if !pr.holds() || !pr.hasOnlineStage() {
			continue
		}
		hasRun = true
		search := a.newPathSearch(pr)
		pr.record(search.findFinal())
		if pr.endsAuthentication() {
			return Peer{}, pr.err
		}
	}
	if !hasRun {
		return approved, nil
	}

	peer, err := a.peer()
	if err != nil {
		return Peer{}, err
	}
	lostIdentity := len(peer.Identities) < len(approved.Identities)
	changedPath := !slices.EqualFunc(peer.Chain, approved.Chain, (*x509.Certificate).Equal)
	if lostIdentity || changedPath {
		if err := a.askAuthorizer(peer); err != nil {
			return Peer{}, err
		}
	}
	return peer, nil
}

// A pathSearch looks for a path that one proof's policy accepts.
type pathSearch struct {
	policy     *Policy
	verifier   *chain.Verifier // which makes check 1, and offers each path in turn
	usage      chain.Usage
	commonName string // the leaf's CN, if that is the identity
	revocation revocationCheck
}

func (a *authentication) newPathSearch(pr *proof) pathSearch {
	p := pr.policy
	verifier := a.verifierFor(pr)
	search := pathSearch{
		policy:     p,
		verifier:   verifier,
		usage:      chain.Usage{Role: a.role, ServerAuthClients: p.AllowServerAuthClients, RequireSIP: p.RequireSIPUsage},
		revocation: newRevocationCheck(p, verifier),
	}
	if len(pr.ids) == 1 && pr.ids[0].Source == SourceCommonName {
		search.commonName = pr.ids[0].Domain
	}
	return search
}

// findProvisional returns a path that passes checks 1 to 4.
func (s *pathSearch) findProvisional() ([]*x509.Certificate, error) {
	return s.verifier.Verify(func(path []*x509.Certificate) error {
		_, err := s.screen(path)
		return err
	})
}

// findFinal returns a path that passes every check on paths, CheckRevocation included.
func (s *pathSearch) findFinal() ([]*x509.Certificate, error) {
	if !s.policy.AllowUnknownRevocation {
		return s.findWhere(unknownIsRefused)
	}
	if !s.revocation.mayRevokeSomePath() {
		return s.findWhere(unknownIsAllowed)
	}
	// If one path is revoked, another counts only if all its certificates are known to be good.
	// So an unknown status is allowed only once no path has turned out to be revoked.
	path, err := s.findWhere(unknownIsRefused)
	switch {
	case err == nil || errors.Is(err, ErrRevoked): // a search reports a revoked path, if it has met one
		return path, err
	case s.revocation.suspicion != nil:
		return nil, s.revocation.suspicion
	case s.revocation.refusedUnknown:
		return s.findWhere(unknownIsAllowed)
	}
	return nil, err
}

func (s *pathSearch) findWhere(rule unknownRule) ([]*x509.Certificate, error) {
	return s.verifier.Verify(func(path []*x509.Certificate) error {
		unknown, err := s.screen(path)
		if err != nil {
			return err
		}
		if err := s.revocation.settle(path, unknown, rule); err != nil {
			return err
		}
		return s.askCheckChain(path)
	})
}

// screen is checks 2 to 4. It returns the certificates that the CRLs leave unknown.
func (s *pathSearch) screen(path []*x509.Certificate) ([]unknownLink, error) {
	unknown, err := s.revocation.byCRLs(path)
	if err != nil {
		return nil, err
	}
	if err := chain.CheckConstraints(path, s.commonName); err != nil {
		return nil, err
	}
	if err := s.usage.Check(path); err != nil {
		return nil, err
	}
	return unknown, nil
}

// askCheckChain is check 6.
func (s *pathSearch) askCheckChain(path []*x509.Certificate) error {
	if s.policy.CheckChain == nil {
		return nil
	}
	if err := s.policy.CheckChain(path); err != nil {
		return fmt.Errorf("%w: Policy.CheckChain refused it: %w", ErrUntrustedChain, err)
	}
	return nil
}

// checkNames is check 7.
func (pr *proof) checkNames(leaf *x509.Certificate) error {
	rules := pr.policy.nameRules()
	isRequired := func(id Identity) bool { return id.covers(pr.required, rules.wildcards) }
	switch {
	case pr.required != "" && !slices.ContainsFunc(pr.ids, isRequired):
		return rules.mismatch(leaf, pr.required)
	case len(pr.ids) == 0:
		return rules.mismatch(leaf, pr.listed)
	}
	return nil
}

// A notAllowedError is the refusal of the Authorizer. Unlike that of a proof, it stands under
// AllowUnverifiedClients.
type notAllowedError struct{ error }

// askAuthorizer is check 8.
func (a *authentication) askAuthorizer(peer Peer) error {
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
	return notAllowedError{a.explainNotAllowed(err)}
}

// peer returns the Peer of the pins, and of the proofs that hold.
func (a *authentication) peer() (Peer, error) {
	peer := Peer{wildcards: a.policy.AllowWildcards, domains: a.policy.domains}
	for i := range a.proofs {
		pr := &a.proofs[i]
		if !pr.holds() {
			continue
		}
		if peer.Chain == nil {
			peer.Identities, peer.Chain = slices.Clip(pr.ids), pr.path
			continue
		}
		peer.Identities = append(peer.Identities, pr.ids...)
		if chain.End(pr.path).Before(chain.End(peer.Chain)) {
			peer.Chain = pr.path
		}
	}
	if len(a.proofs) > 1 {
		sortAsInCertificate(peer.Identities, a.presented[0])
	}

	if len(a.pinned) > 0 {
		peer.Identities = slices.Concat(a.pinned, peer.Identities)
		if peer.Chain == nil {
			peer.Chain = []*x509.Certificate{a.presented[0]} // nothing vouches for the rest
		}
	}
	if peer.Chain == nil {
		return Peer{}, a.explainNoProof()
	}
	return peer, nil
}

// verifierFor returns one verifier for all proofs that have the same roots, cache and clock. A
// stranger who names many listed domains then costs one search for paths, and not one for each.
func (a *authentication) verifierFor(pr *proof) *chain.Verifier {
	owner := pr // which it stays for a proof with a clock of its own
	for i := range a.proofs {
		if other := &a.proofs[i]; other.findsSamePaths(pr) {
			owner = other
			break
		}
	}
	if owner.verifier.Presented == nil {
		p := pr.policy
		owner.verifier = chain.Verifier{Presented: a.presented, Roots: p.Roots, Now: p.now()}
		if p.Cache != nil {
			owner.verifier.Cache = p.Cache.paths
		}
	}
	return &owner.verifier
}

func (pr *proof) findsSamePaths(other *proof) bool {
	hasSameClock := !pr.hasOwnClock && !other.hasOwnClock
	return hasSameClock && pr.policy.Roots == other.policy.Roots && pr.policy.Cache == other.policy.Cache
}
