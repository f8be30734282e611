package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"time"

	"github.com/siptrust/siptrust/internal/chain"
)

// A Policy says which TLS peers to believe. The zero value follows RFC 5922 and
// trusts the system's roots. Like most stacks, and unlike RFC 5924, it takes the
// web's serverAuth and clientAuth usages for SIP. A Policy is a plain value: copy
// it freely, and use it from any number of goroutines.
type Policy struct {
	// Roots are the trusted authorities; nil means the system's. Each can vouch for any
	// domain. To trust a CA for one domain, use [Policy.WithDomains]. To trust a peer's
	// self-signed certificate, use [Policy.WithPins].
	//
	// Use CheckChain in place of [x509.CertPool.AddCertWithConstraint], whose
	// callback sees no SIP URIs and is not asked about a cached chain.
	Roots *x509.CertPool

	// Now is the clock for validity periods; nil means [time.Now].
	Now func() time.Time

	// CRLs, if set, turns on revocation. It is asked at each authentication for the current
	// lists, so the Load method of an [sync/atomic.Pointer] fits. Each certificate below the root
	// must be shown to be good, or the error is [ErrRevoked] or [ErrRevocationUnknown].
	//
	// A leaf with the extension noRevAvail (RFC 9608) may stay unknown, if it is no CA and names
	// neither a CRL nor an OCSP responder. A CRL or CheckRevocation can still revoke it.
	CRLs func() *CRLSet

	// CheckRevocation, if set, also turns on revocation. It is asked about each certificate that
	// CRLs leaves unknown, from the root down. nil means good, [ErrRevoked] means revoked, and any
	// other error means unknown. The Check method of a crlfetch.Fetcher fits.
	//
	// So that strangers cause no fetch, it runs only after the chain, the usage, and the domain or
	// the [Authorizer] have passed. [Policy.AuthenticateClient] asks it as under [AllowAny]. It is
	// not asked about a certificate in Roots, or about one below a revoked one.
	CheckRevocation func(cert, issuer *x509.Certificate, now time.Time) error

	// CheckChain, if set, can refuse a chain that has passed every other check on chains,
	// revocation included. The chain runs from leaf to root, and must not be modified. CheckChain
	// is called on every authentication, even a cached or a resumed one. It is called for each path to
	// a root, until it accepts one. Under AllowUnknownRevocation, a path that it refuses may come twice.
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

	// AllowWildcards lets a DNS name such as *.example.com stand for a.example.com. The star is
	// exactly one label, and at least two labels must follow it. RFC 5922, Section 7.2, forbids
	// wildcards, but carriers deploy them. It never applies to a URI or a CN.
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

	// AllowUnverifiedClients lets a client whose certificate fails go on as an
	// anonymous one, for phones that send a factory certificate unasked. It
	// implies AllowAnonymousClients. [Policy.AuthenticateClient] still fails, and
	// says why. The [Authorizer]'s refusal stands. With CheckRevocation, that is so even
	// for a client whom that callback or CheckChain would have failed afterwards.
	//
	// A certificate that failed may pass later, as when a new CRL comes. The
	// Authorizer has not seen that client, so ask it about the Peer yourself.
	AllowUnverifiedClients bool

	// AllowUnknownRevocation accepts a certificate whose status is unknown. It never lets a
	// revoked one through.
	//
	// A CRL in [Policy.CRLs] may have the issuer's name, and a signature that cannot be verified.
	// A certificate that such a CRL lists is still refused, unless a verified CRL or
	// CheckRevocation clears it.
	AllowUnknownRevocation bool

	domains *domainTable // from WithDomains and WithPins; nil if none is listed

	// These are set only in a listed policy that has CRLs and CheckRevocation from the outer one.
	inheritsRevocation bool
	outerRoots         *x509.CertPool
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

// A ChainCache remembers the paths to a root that were found for a chain, so
// that a peer who comes back costs no signature checks. Validity periods,
// revocation, usage, the constraints on SIP names, the names themselves and
// [Policy.CheckChain] are checked every time. A verdict is therefore the same
// with a cache as without, and different policies can share one.
//
// Entries are keyed by a hash of the presented chain and by the root pool. To
// withdraw a root, use a new pool. Only chains that verify are kept, each for at
// most an hour. A ChainCache is safe for concurrent use. A nil or zero one
// keeps nothing.
type ChainCache struct{ paths *chain.Cache }

// NewChainCache returns a cache of at most size chains, which drops one at
// random when it is full. With a size below 1 it keeps nothing.
func NewChainCache(size int) *ChainCache { return &ChainCache{chain.NewCache(size)} }

// clone returns a clone of base, and the policy for its hooks.
func (p Policy) clone(base *tls.Config) (*tls.Config, Policy, error) {
	config := base.Clone()
	if config == nil {
		config = &tls.Config{}
	}
	if p.Roots == nil && (config.RootCAs != nil || config.ClientCAs != nil) {
		return nil, p, fmt.Errorf("%w: the tls.Config has a RootCAs or ClientCAs pool, which would be ignored "+
			"in favour of the system's roots; put the pool in Policy.Roots", ErrConfig)
	}
	if p.Now == nil {
		p.Now = config.Time
	}
	return config, p, nil
}
