// Package chain validates certificate paths by RFC 5280 and by SIP's rules for
// name constraints and usage.
package chain

import (
	"bytes"
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

// A Verifier finds the paths from one leaf to a root. It builds them at most once, however
// often it is asked. It is not safe for concurrent use.
type Verifier struct {
	Presented []*x509.Certificate // the leaf first
	Roots     *x509.CertPool      // nil means the system's
	Now       time.Time
	Cache     *Cache

	built    []path
	buildErr error
}

func (v *Verifier) build() ([]path, error) {
	if v.built == nil && v.buildErr == nil {
		v.built, v.buildErr = buildPaths(v.Presented, v.Roots, v.Now)
	}
	return v.built, v.buildErr
}

// IssuerInRoots returns the certificate in Roots that has signed another in Roots, or nil. A pool
// that is filled from a chain file has intermediates, and a path ends at the first that it meets.
func (v *Verifier) IssuerInRoots(anchor *x509.Certificate) *x509.Certificate {
	if isSelfIssued(anchor) {
		return nil
	}
	// A pool cannot be searched, and Verify stops at a certificate that is in it. It knows that
	// by Raw alone, and the signature is over RawTBSCertificate.
	disguised := *anchor
	disguised.Raw = append(slices.Clip(anchor.Raw), 0)
	above := Verifier{Presented: []*x509.Certificate{&disguised}, Roots: v.Roots, Now: v.Now, Cache: v.Cache}
	path, err := above.Verify(func([]*x509.Certificate) error { return nil })
	if err != nil {
		return nil
	}
	return path[1]
}

// RootsHaveIssuerOf reports whether Roots has a certificate with the name of an anchor's issuer.
// [Verifier.IssuerInRoots] may still find none: that one may have expired, or have signed with SHA-1.
func (v *Verifier) RootsHaveIssuerOf(anchor *x509.Certificate) bool {
	return !isSelfIssued(anchor) && hasSubject(v.Roots, anchor.RawIssuer)
}

// hasSubject is false for a nil pool.
func hasSubject(pool *x509.CertPool, name []byte) bool {
	if pool == nil {
		return false
	}
	subjects := pool.Subjects() //nolint:staticcheck // it lacks only the system's roots, and only on some systems
	return slices.ContainsFunc(subjects, func(subject []byte) bool { return bytes.Equal(subject, name) })
}

// End returns when the first certificate of a path expires.
func End(path []*x509.Certificate) time.Time {
	return slices.MinFunc(path, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
}

// Verify returns the first path to a root that accept passes. A single
// path must pass every check: two that each fail a different one are no good.
// The error is the first path's, unless another is revoked.
func (v *Verifier) Verify(accept func([]*x509.Certificate) error) ([]*x509.Certificate, error) {
	presented := v.Presented
	key := v.Cache.key(presented, v.Roots)

	// The cache can only accept. A refusal falls through to path building,
	// which may find a path that was not valid when the entry was made.
	var tried [][]*x509.Certificate
	var refusals []error
	for _, path := range v.Cache.get(key) {
		chain := path.resolve(presented)
		if !validAt(chain, v.Now) {
			continue
		}
		err := accept(chain)
		if err == nil {
			return chain, nil
		}
		tried, refusals = append(tried, chain), append(refusals, err)
	}

	paths, err := v.build()
	if err != nil {
		return nil, err
	}
	first := error(nil)
	for _, path := range paths {
		chain := path.resolve(presented)
		if i := slices.IndexFunc(tried, func(c []*x509.Certificate) bool {
			return slices.EqualFunc(c, chain, (*x509.Certificate).Equal)
		}); i >= 0 {
			err = refusals[i] // CheckChain is not asked twice
		} else if err = accept(chain); err == nil {
			v.Cache.put(key, paths)
			return chain, nil
		}
		if first == nil || errors.Is(err, fault.ErrRevoked) {
			first = err
		}
	}
	return nil, first
}

func validAt(chain []*x509.Certificate, now time.Time) bool {
	return !slices.ContainsFunc(chain, func(cert *x509.Certificate) bool {
		return now.Before(cert.NotBefore) || now.After(cert.NotAfter)
	})
}

// A path leads from a leaf to a root. It refers to the peer's certificates by
// position, so that a cached path keeps none of the peer's bytes alive.
type path []link

type link struct {
	presented int               // an index into the presented chain, unless...
	local     *x509.Certificate // ...the certificate came from the trust store
}

func (p path) resolve(presented []*x509.Certificate) []*x509.Certificate {
	chain := make([]*x509.Certificate, len(p))
	for i, link := range p {
		if chain[i] = link.local; link.local == nil {
			chain[i] = presented[link.presented]
		}
	}
	return chain
}

// buildPaths has crypto/x509 build the paths and check their signatures. It
// returns at least one path, or an error. Three checks are taken from Verify, and
// made afterwards: usage, because Verify does not know id-kp-sipDomain; constraints
// on URIs whose hosts it cannot find; and constraints on mail addresses.
func buildPaths(presented []*x509.Certificate, roots *x509.CertPool, now time.Time) ([]path, error) {
	if err := checkCost(presented); err != nil {
		return nil, err
	}
	opts := x509.VerifyOptions{
		Roots:         roots,
		Intermediates: x509.NewCertPool(),
		CurrentTime:   now,
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	for _, cert := range presented[1:] {
		opts.Intermediates.AddCert(withoutOurNames(cert))
	}
	chains, err := withoutOurNames(presented[0]).Verify(opts)
	if err != nil {
		return nil, explain(err, presented, roots, now)
	}
	paths := make([]path, len(chains))
	for i, chain := range chains {
		for _, cert := range chain {
			at := slices.IndexFunc(presented, func(c *x509.Certificate) bool { return bytes.Equal(c.Raw, cert.Raw) })
			if at >= 0 {
				cert = nil
			}
			paths[i] = append(paths[i], link{at, cert})
		}
	}
	return paths, nil
}

// withoutOurNames hides the names that CheckConstraints is to judge. It copies rather
// than modifies, because crypto/tls shares parsed certificates between connections.
func withoutOurNames(cert *x509.Certificate) *x509.Certificate {
	if len(cert.URIs)+len(cert.EmailAddresses) == 0 {
		return cert
	}
	stripped := *cert
	stripped.URIs = slices.DeleteFunc(slices.Clone(cert.URIs), isOpaqueURI)
	stripped.EmailAddresses = nil
	return &stripped
}
