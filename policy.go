package siptrust

import (
	"crypto/x509"
	"time"
)

// A Policy says which TLS peers to believe. The zero value follows RFC 5922 and
// trusts the system's roots. Like most stacks, and unlike RFC 5924, it takes the
// web's serverAuth and clientAuth usages for SIP. A Policy is a plain value: copy
// it freely, and use it from any number of goroutines.
type Policy struct {
	// Roots are the trusted authorities; nil means the system's. Add a peer's
	// self-signed certificate to pin it, but see that it says CA:FALSE: the key of
	// a CA, or of a version 1 certificate, can vouch for any domain.
	//
	// Use CheckChain in place of [x509.CertPool.AddCertWithConstraint], whose
	// callback sees no SIP URIs and is not asked about a cached chain.
	Roots *x509.CertPool

	// Now is the clock for validity periods; nil means [time.Now].
	Now func() time.Time

	// CheckChain, if set, can refuse a chain that has passed every other check
	// on chains; use it for revocation. The chain runs from leaf to root and must
	// not be modified. It is called on every authentication, cached or resumed,
	// and once for each path to a root until it accepts one.
	CheckChain func(chain []*x509.Certificate) error

	// Cache, if set, saves the signature checks of chains that were seen
	// before. It changes no verdict.
	Cache *ChainCache

	// RejectCommonName stops the fall back to the subject's CN in a certificate
	// that has no subjectAltName.
	RejectCommonName bool

	// RequireSIPUsage demands id-kp-sipDomain (RFC 5924) in the leaf's extended
	// key usage. Public CAs do not issue it.
	RequireSIPUsage bool

	// AllowWildcards lets the DNS name "*.x" stand for any one whole label above
	// x, where x has at least two labels. RFC 5922, Section 7.2, forbids this,
	// but carriers deploy it. It never applies to a URI or a CN.
	AllowWildcards bool

	// AllowIPAddresses makes each iPAddress in the subjectAltName an identity,
	// which matches an AUS whose host is that address.
	AllowIPAddresses bool

	// AllowServerAuthClients takes serverAuth in place of clientAuth in a
	// client's chain, since public CAs are dropping clientAuth.
	AllowServerAuthClients bool

	// AllowAnonymousClients lets a handshake go on when the client sends no
	// certificate, as phones do. The [Authorizer] is not asked, and
	// [Policy.AuthenticateClient] still fails with [ErrNoCertificate]. A
	// certificate that is sent must pass as usual.
	AllowAnonymousClients bool
}

func (p Policy) nameRules() nameRules {
	return nameRules{wildcards: p.AllowWildcards, ipAddresses: p.AllowIPAddresses, noCommonName: p.RejectCommonName}
}

// now reads a zero time as the present, as x509.VerifyOptions does.
func (p Policy) now() time.Time {
	if p.Now != nil {
		if now := p.Now(); !now.IsZero() {
			return now
		}
	}
	return time.Now()
}
