package siptrust

import (
	"cmp"
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"github.com/siptrust/siptrust/internal/chain"
	"github.com/siptrust/siptrust/internal/crl"
	"github.com/siptrust/siptrust/internal/fault"
)

// Errors from [Policy.CRLs]. An error with either also matches [ErrUntrustedChain].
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
// A CRL counts only if the certificate's own issuer signed it, and may sign
// CRLs. A certificate is revoked if such a CRL lists it, even a stale one or a
// delta; only a complete CRL gives way, to a newer one of its scope that is in
// force. It is good if such a CRL is current, complete, in scope, and has no
// unknown critical extension. Otherwise it is unknown.
type CRLSet struct{ set crl.Set }

// ParseCRLs reads files of up to 128 MiB, and keeps none of their bytes. Each is
// DER, or PEM with any number of CRLs among text and certificates. Versions 1
// and 2 are read. Signatures are checked when a chain first needs them.
//
// A file with no CRL or a damaged one is [ErrConfig], and the error gives the
// file's place among the arguments. Fetching CRLs is left to the caller.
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

// verifyUnrevoked returns a path that the policy's CRLs, fit and CheckChain all pass.
func (p Policy) verifyUnrevoked(verifier chain.Verifier, presented []*x509.Certificate, fit func([]*x509.Certificate) error) ([]*x509.Certificate, error) {
	var crls *crl.Set
	if p.CRLs != nil {
		crls = &cmp.Or(p.CRLs(), new(CRLSet)).set
	}
	verify := func(allowUnknown bool) ([]*x509.Certificate, error) {
		return verifier.Verify(presented, func(path []*x509.Certificate) error {
			var revoked, unknown error
			if crls != nil {
				revoked, unknown = crls.Check(path, verifier.Now)
			}
			if allowUnknown {
				unknown = nil
			}
			if err := cmp.Or(revoked, fit(path), unknown); err != nil {
				return err
			}
			return p.checkChain(path)
		})
	}
	if !p.AllowUnknownRevocation || crls == nil || !slices.ContainsFunc(presented, crls.Mentions) {
		return verify(p.AllowUnknownRevocation)
	}
	// Some path may be revoked, and then only one that is good throughout will do.
	path, err := verify(false)
	if err == nil || errors.Is(err, ErrRevoked) {
		return path, err
	}
	return verify(true)
}
