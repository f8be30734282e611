package siptrust

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

// Errors about a peer's chain of certificates.
var (
	// ErrNoCertificate reports a peer that presented no certificate.
	ErrNoCertificate = fault.ErrNoCertificate

	// ErrHandshakeIncomplete reports a connection whose handshake failed or is
	// still going on, so that the peer has not proved that it holds its key.
	ErrHandshakeIncomplete = errors.New("siptrust: TLS handshake is not complete")

	// ErrUntrustedChain reports a chain that does not lead to a root in
	// [Policy.Roots], or that [Policy.CheckChain] refused. [errors.As] finds
	// the cause, such as an [x509.UnknownAuthorityError].
	ErrUntrustedChain = fault.ErrUntrustedChain
)

// checkComplete lets a state with no Version pass. That is one that the caller
// built to judge a chain from elsewhere, or one with no certificates yet.
func checkComplete(cs tls.ConnectionState) error {
	if cs.Version != 0 && !cs.HandshakeComplete {
		return fmt.Errorf("%w; from inside a handshake, call Policy.VerifyServer or Policy.VerifyClient", ErrHandshakeIncomplete)
	}
	return nil
}

// authenticate verifies the chain that a peer presented for a role, which is
// serverAuth or clientAuth. The caller judges the Peer's identities.
func (p Policy) authenticate(presented []*x509.Certificate, role x509.ExtKeyUsage) (Peer, error) {
	if err := checkPresented(presented); err != nil {
		return Peer{}, err
	}
	ids := p.Identities(presented[0])
	chain, err := p.verifyChain(presented, func(chain []*x509.Certificate) error {
		if err := checkConstraints(chain, ids); err != nil {
			return err
		}
		if err := p.checkUsage(chain, role); err != nil {
			return err
		}
		if p.CheckChain != nil {
			if err := p.CheckChain(chain); err != nil {
				return fmt.Errorf("%w: Policy.CheckChain refused it: %w", ErrUntrustedChain, err)
			}
		}
		return nil
	})
	if err != nil {
		return Peer{}, err
	}
	return Peer{Identities: ids, Chain: chain, wildcards: p.AllowWildcards}, nil
}

func checkPresented(presented []*x509.Certificate) error {
	if len(presented) > fault.MaxChainLength {
		return fmt.Errorf("%w: a chain of %d certificates, over the limit of %d", ErrTooLarge, len(presented), fault.MaxChainLength)
	}
	if len(presented) == 0 || slices.Contains(presented, nil) {
		return ErrNoCertificate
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

// verifyChain returns the first path to a root that accept passes. A single
// path must pass every check: two that each fail a different one are no good.
func (p Policy) verifyChain(presented []*x509.Certificate, accept func([]*x509.Certificate) error) ([]*x509.Certificate, error) {
	now := p.now()
	key := p.Cache.key(presented, p.Roots)

	// The cache can only accept. A refusal falls through to path building,
	// which may find a path that was not valid when the entry was made.
	var tried [][]*x509.Certificate
	var refusals []error
	for _, path := range p.Cache.get(key) {
		chain := path.resolve(presented)
		if !validAt(chain, now) {
			continue
		}
		err := accept(chain)
		if err == nil {
			return chain, nil
		}
		tried, refusals = append(tried, chain), append(refusals, err)
	}

	paths, err := buildPaths(presented, p.Roots, now)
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
			p.Cache.put(key, paths)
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
		return nil, fmt.Errorf("%w: %w", ErrNameConstraint, fault.Clipped(err))
	}
	if roots == nil && errors.As(err, new(x509.UnknownAuthorityError)) {
		return nil, fmt.Errorf("%w: %w; Policy.Roots is nil, so the system's roots were used", ErrUntrustedChain, fault.Clipped(err))
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUntrustedChain, fault.Clipped(err))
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
