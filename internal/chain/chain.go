// Package chain validates certificate paths by RFC 5280 and by SIP's rules for
// name constraints and usage.
package chain

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

// CheckPresented refuses a chain that is empty, or over a limit.
func CheckPresented(presented []*x509.Certificate) error {
	if len(presented) > fault.MaxChainLength {
		return fmt.Errorf("%w: a chain of %d certificates, over the limit of %d", fault.ErrTooLarge, len(presented), fault.MaxChainLength)
	}
	if len(presented) == 0 || slices.Contains(presented, nil) {
		return fault.ErrNoCertificate
	}
	size := 0
	for _, cert := range presented {
		size += len(cert.Raw)
	}
	if size > fault.MaxChainSize {
		return fault.TooLarge("a chain", size, fault.MaxChainSize)
	}
	return nil
}

// A Verifier finds the paths from a leaf to a root.
type Verifier struct {
	Roots *x509.CertPool // nil means the system's
	Now   time.Time
	Cache *Cache
}

// Verify returns the first path to a root that accept passes. A single
// path must pass every check: two that each fail a different one are no good.
func (v Verifier) Verify(presented []*x509.Certificate, accept func([]*x509.Certificate) error) ([]*x509.Certificate, error) {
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

	paths, err := buildPaths(presented, v.Roots, v.Now)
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
		if first == nil {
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
// returns at least one path, or an error. Two checks are taken from Verify, and
// made afterwards by SIP's rules: usage, because Verify does not know
// id-kp-sipDomain, and constraints on URIs whose hosts it cannot find.
func buildPaths(presented []*x509.Certificate, roots *x509.CertPool, now time.Time) ([]path, error) {
	opts := x509.VerifyOptions{
		Roots:         roots,
		Intermediates: x509.NewCertPool(),
		CurrentTime:   now,
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	for _, cert := range presented[1:] {
		opts.Intermediates.AddCert(withoutOpaqueURIs(cert))
	}
	chains, err := withoutOpaqueURIs(presented[0]).Verify(opts)
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.CANotAuthorizedForThisName {
		return nil, fmt.Errorf("%w: %w", fault.ErrNameConstraint, fault.Clipped(err))
	}
	if roots == nil && errors.As(err, new(x509.UnknownAuthorityError)) {
		return nil, fmt.Errorf("%w: %w; Policy.Roots is nil, so the system's roots were used", fault.ErrUntrustedChain, fault.Clipped(err))
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", fault.ErrUntrustedChain, fault.Clipped(err))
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

// withoutOpaqueURIs copies rather than modifies: crypto/tls shares parsed
// certificates between connections.
func withoutOpaqueURIs(cert *x509.Certificate) *x509.Certificate {
	if len(cert.URIs) == 0 {
		return cert
	}
	stripped := *cert
	stripped.URIs = slices.DeleteFunc(slices.Clone(cert.URIs), isOpaqueURI)
	return &stripped
}

// describe names a certificate of a chain in an error.
func describe(chain []*x509.Certificate, i int) string {
	if i == 0 {
		return "the leaf"
	}
	return "the CA " + fault.Quote(chain[i].Subject.CommonName) // Subject.String takes quadratic time
}
