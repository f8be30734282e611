package siptrust

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/siptrust/siptrust/internal/chain"
	"github.com/siptrust/siptrust/internal/crl"
	"github.com/siptrust/siptrust/internal/fault"
)

// Errors from [Policy.CRLs] and [Policy.CheckRevocation]. An error with either also matches
// [ErrUntrustedChain].
var (
	// ErrRevoked reports a chain with a certificate that its issuer has revoked.
	ErrRevoked = fault.ErrRevoked

	// ErrRevocationUnknown reports a chain with a certificate for which there is
	// no current and complete CRL.
	ErrRevocationUnknown = fault.ErrRevocationUnknown
)

// A CRLSet holds certificate revocation lists for [Policy.CRLs] (RFC 5280,
// Sections 5 and 6.3). It never changes, and is safe for concurrent use: to take
// in a new CRL, parse a new set. A nil or zero one is empty.
//
// A CRL counts only if the certificate's own issuer has signed it, and may sign CRLs. Its issuer's
// name may differ from the certificate's in string type, case and spaces.
//
//   - A certificate is revoked if such a CRL lists it, even a stale one or a delta. Only a newer
//     complete CRL of the same scope, once it is in force, lifts the listing of a complete one.
//   - It is good if such a CRL is current, complete, in scope, and has no unknown critical extension.
//   - Otherwise it is unknown.
//
// A certificate that is itself in [Policy.Roots] needs no CRL. But if its issuer is in Roots too,
// that issuer's CRL can revoke it.
type CRLSet struct{ set crl.Set }

// ParseCRLs reads files of up to 128 MiB, and keeps none of their bytes. Each is
// DER, or PEM with any number of CRLs among text and certificates. Versions 1
// and 2 are read. Signatures are checked when a chain first needs them.
//
// A file with no CRL or a damaged one is [ErrConfig], and the error gives the
// file's place among the arguments. To fetch the CRLs that certificates name, use
// package [github.com/siptrust/siptrust/crlfetch].
func ParseCRLs(files ...[]byte) (*CRLSet, error) {
	set, err := crl.Parse(files)
	if err != nil {
		return nil, err
	}
	return &CRLSet{set}, nil
}

// NextUpdate is when the first of the CRLs goes stale: have new ones by then. It
// is the zero time if the set is empty, or if a CRL names no such time.
func (s *CRLSet) NextUpdate() time.Time {
	if s == nil {
		return time.Time{}
	}
	return s.set.NextUpdate
}

// A revocationCheck judges the paths of one chain, under one policy.
type revocationCheck struct {
	policy   *Policy
	verifier *chain.Verifier
	crls     *crl.Set // nil if revocation is off

	anchors []*x509.Certificate // the ends of the paths so far; they are in Roots, so ask passes over them
	answers []revocationAnswer  // so that CheckRevocation is asked each question once

	// Why paths have failed so far.
	refusedUnknown bool  // for a certificate that is unknown
	suspicion      error // for one that is listed in a CRL which cannot be authenticated
}

// newRevocationCheck takes the policy's present CRLs.
func newRevocationCheck(p *Policy, verifier *chain.Verifier) revocationCheck {
	check := revocationCheck{policy: p, verifier: verifier}
	if !p.checksRevocation() {
		return check
	}
	check.crls = new(crl.Set)
	if p.CRLs != nil {
		if set := p.CRLs(); set != nil {
			check.crls = &set.set
		}
	}
	return check
}

func (p *Policy) checksRevocation() bool { return p.CRLs != nil || p.CheckRevocation != nil }

// An unknownRule says what becomes of a certificate whose status stays unknown.
type unknownRule uint8

const (
	unknownIsRefused unknownRule = iota
	unknownIsAllowed
)

type revocationAnswer struct {
	cert, issuer *x509.Certificate
	err          error
}

// An unknownLink is a certificate of a path that the CRLs leave unknown.
type unknownLink struct {
	index  int
	status crl.Status
}

// mayRevokeSomePath is false if nothing could revoke a certificate that the peer has presented.
func (c *revocationCheck) mayRevokeSomePath() bool {
	if !c.policy.checksRevocation() {
		return false
	}
	return c.policy.CheckRevocation != nil || slices.ContainsFunc(c.verifier.Presented, c.crls.Mentions)
}

// heedsUnverifiedListings says whether a listing counts in a CRL that has the issuer's name, but not
// its signature. Inherited CRLs were not chosen for this CA, so one may be another CA's of that name.
func (c *revocationCheck) heedsUnverifiedListings() bool { return !c.policy.inheritsRevocation }

// byCRLs returns the error for a certificate that the CRLs revoke. Failing that, it returns those
// that they leave unknown, from the leaf up.
func (c *revocationCheck) byCRLs(path []*x509.Certificate) (unknown []unknownLink, err error) {
	if !c.policy.checksRevocation() {
		return nil, nil
	}
	// A path that ends at a certificate is tried before any that goes on from there.
	if c.policy.CheckRevocation != nil {
		c.anchors = append(c.anchors, path[len(path)-1])
	}
	for i, cert := range path[:len(path)-1] {
		status := c.crls.Status(cert, path[i+1], c.verifier.Now)
		if status.IsRevoked() {
			return nil, status.Err(path, i)
		}
		if !status.IsGood() {
			unknown = append(unknown, unknownLink{i, status})
		}
	}
	return unknown, c.checkAboveAnchor(path)
}

// checkAboveAnchor follows a path on, as far as Roots has the issuer of its end.
func (c *revocationCheck) checkAboveAnchor(path []*x509.Certificate) error {
	for !c.crls.IsEmpty() && len(path) < fault.MaxChainLength {
		last := len(path) - 1
		issuer := c.issuerOf(path[last])
		hasUnverifiedListing := issuer == nil && c.crls.Mentions(path[last]) && c.verifier.RootsHaveIssuerOf(path[last])
		if hasUnverifiedListing && c.heedsUnverifiedListings() {
			c.suspicion = fmt.Errorf("%w for %s: a CRL in its issuer's name lists it, but that issuer in Policy.Roots "+
				"cannot be verified above it; take it out of Policy.Roots", ErrRevocationUnknown, fault.Link(path, last))
			return c.suspicion
		}
		if issuer == nil || slices.ContainsFunc(path, issuer.Equal) { // two roots may sign each other
			break
		}
		if status := c.crls.Status(path[last], issuer, c.verifier.Now); status.IsRevoked() {
			return status.Err(path, last)
		}
		path = append(slices.Clip(path), issuer)
	}
	return nil
}

// issuerOf returns the trusted CA that has signed a certificate in Roots, or nil. Inherited CRLs come
// with the outer policy's roots, one of which may have revoked a listed domain's CA.
func (c *revocationCheck) issuerOf(anchor *x509.Certificate) *x509.Certificate {
	issuer := c.verifier.IssuerInRoots(anchor)
	if issuer != nil || !c.policy.inheritsRevocation || !c.crls.Mentions(anchor) {
		return issuer
	}
	outer := chain.Verifier{Roots: c.policy.outerRoots, Now: c.verifier.Now, Cache: c.verifier.Cache}
	return outer.IssuerInRoots(anchor)
}

// settle asks CheckRevocation about the certificates that the CRLs leave unknown, and applies the
// rule to those that stay so. It goes from the root down, so that nothing is fetched on the word
// of a revoked CA.
func (c *revocationCheck) settle(path []*x509.Certificate, unknown []unknownLink, rule unknownRule) error {
	var refusal, suspicion error // each for the certificate that is nearest to the leaf
	for _, link := range slices.Backward(unknown) {
		var answer error
		if c.policy.CheckRevocation != nil {
			answer = c.ask(path, link.index)
			if answer == nil {
				continue
			}
		}
		switch {
		case errors.Is(answer, ErrRevoked):
			return fmt.Errorf("Policy.CheckRevocation refuses %s: %w", fault.Link(path, link.index), answer)
		case link.status.IsSuspect() && c.heedsUnverifiedListings():
			suspicion = link.status.Err(path, link.index)
		case rule == unknownIsAllowed:
			continue
		case link.index == 0 && crl.NeedsNone(path[0]):
			continue
		case answer != nil:
			refusal = fmt.Errorf("%w for %s: Policy.CheckRevocation: %w%s",
				ErrRevocationUnknown, fault.Link(path, link.index), answer, fault.Hint(fault.OptionUnknown))
		default:
			refusal = link.status.Err(path, link.index)
		}
	}
	c.refusedUnknown = c.refusedUnknown || refusal != nil
	c.suspicion = cmp.Or(c.suspicion, suspicion)
	return cmp.Or(suspicion, refusal)
}

// ask returns what CheckRevocation says of path[i].
func (c *revocationCheck) ask(path []*x509.Certificate, i int) error {
	cert, issuer := path[i], path[i+1]
	if slices.ContainsFunc(c.anchors, cert.Equal) {
		return nil
	}
	for _, answer := range c.answers {
		if answer.cert.Equal(cert) && answer.issuer.Equal(issuer) {
			return answer.err
		}
	}
	err := c.policy.CheckRevocation(cert, issuer, c.verifier.Now)
	c.answers = append(c.answers, revocationAnswer{cert, issuer, err})
	return err
}
