package siptrust

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// Domain returns the host of an AUS in the form that is compared: lower case,
// A-labels and no trailing dot, or an IP address as [net/netip] prints it,
// without brackets and with an IPv4-mapped address as IPv4.
//
// The AUS is the URI that the caller set out to reach (RFC 5922, Section 4). It
// may be a sip: or sips: URI, alone or in angle brackets as in a To or Route
// header, or a bare host with or without a port. Only the host counts: never
// the user, the port, maddr or another parameter.
func Domain(aus string) (string, error) {
	if n := syntax.CanonicalNameLength(aus); n > 0 && n == len(aus) {
		return aus, nil
	}
	var u syntax.URI
	if err := u.Parse(aus); err != nil {
		return "", err
	}
	return u.Host.Text, nil
}

// Equal reports whether a and b, each in any form that [Domain] reads, name the
// same SIP domain (RFC 5922, Section 7.2). It is false if either is invalid.
//
// It ignores the user: to compare addresses of record, use [EqualAOR].
func Equal(a, b string) bool {
	domainA, errA := Domain(a)
	domainB, errB := Domain(b)
	return errA == nil && errB == nil && domainA == domainB
}

// Match is [Policy.Match] under the zero Policy.
//
// Like [x509.Certificate.VerifyHostname], it checks names only. To authenticate
// a peer, use [Policy.AuthenticateServer] or [Policy.AuthenticateClient].
func Match(cert *x509.Certificate, aus string) (Identity, error) {
	return nameRules{}.match(cert, aus)
}

// Match returns the identity in cert that is the domain of aus, or a
// [*MismatchError] that says why none is. It does not verify the certificate.
//
// A domain of [Policy.WithDomains] is matched by its own policy's options. A domain of
// [Policy.WithPins] is matched by its pins alone, and a refusal is then [ErrUntrustedChain].
func (p Policy) Match(cert *x509.Certificate, aus string) (Identity, error) {
	if p.domains == nil {
		return p.nameRules().match(cert, aus)
	}
	domain, err := Domain(aus)
	if err != nil || !isListed(p.domains, domain) {
		return p.nameRules().match(cert, aus)
	}
	if p.domains.listings[domain].isPinned() {
		return p.domains.matchPinned(cert, domain)
	}
	id, err := p.policyFor(domain).nameRules().match(cert, domain)
	if err != nil {
		return Identity{}, err
	}
	return Identity{domain, id.Source}, nil // as in a Peer, even if a wildcard stands for it
}

func (r nameRules) match(cert *x509.Certificate, aus string) (Identity, error) {
	domain, err := Domain(aus)
	switch {
	case err != nil:
		return Identity{}, err
	case cert == nil:
		return Identity{}, ErrNoCertificate
	case len(cert.Raw) > fault.MaxChainSize:
		return Identity{}, fault.TooLarge("a certificate", len(cert.Raw), fault.MaxChainSize)
	}
	// The common case needs no extraction: with no URI to hide it, a DNS name
	// that equals a valid name is an identity. The last character rules out
	// IPv4 addresses, and some IPv6 ones; the colon rules out the rest.
	if len(cert.URIs) == 0 && !syntax.DigitChars[domain[len(domain)-1]] &&
		slices.Contains(cert.DNSNames, domain) && strings.IndexByte(domain, ':') < 0 {
		return Identity{domain, SourceDNS}, nil
	}
	if id, ok := r.find(cert, domain); ok {
		return id, nil
	}
	return Identity{}, r.mismatch(cert, domain)
}

// find prefers an exact identity to a wildcard.
func (r nameRules) find(cert *x509.Certificate, domain string) (best Identity, ok bool) {
	r.extract(cert, func(id Identity) {
		if best.Domain != domain && id.covers(domain, r.wildcards) {
			best, ok = id, true
		}
	}, nil)
	return best, ok
}

// covers reports whether id stands for a domain that is in canonical form.
func (id Identity) covers(domain string, wildcards bool) bool {
	if id.Domain == domain {
		return true
	}
	if !wildcards {
		return false
	}
	parent, ok := id.wildcardParent()
	return ok && parent == parentOf(domain)
}

// wildcardParent returns x for a DNS name "*.x" where x has two labels or more.
func (id Identity) wildcardParent() (string, bool) {
	parent, ok := strings.CutPrefix(id.Domain, "*.")
	return parent, ok && id.Source == SourceDNS && strings.Contains(parent, ".")
}

// parentOf drops the first label, or returns "" if there is none to drop. What
// it leaves of an IPv4 address ends in a number, so is no wildcard's parent.
func parentOf(domain string) string {
	label, parent, _ := strings.Cut(domain, ".")
	if label == "" {
		return ""
	}
	return parent
}

// Errors that a [*MismatchError] matches.
var (
	// ErrDomainMismatch reports a certificate that is not for the wanted domain.
	ErrDomainMismatch = errors.New("siptrust: certificate is not for this SIP domain")

	// ErrNoIdentity reports a certificate that names no SIP domain at all.
	ErrNoIdentity = errors.New("siptrust: certificate has no SIP identity")
)

// A MismatchError says why the names in a certificate were refused. It matches
// [ErrDomainMismatch] if a domain was wanted, and [ErrNoIdentity] if the
// certificate has no identity.
type MismatchError struct {
	Domain     string        // what was wanted; empty if any domain would have done
	Identities []Identity    // what was found
	Ignored    []IgnoredName // the other names in the certificate
	Option     string        // the Policy field that decides the refusal, if one does
}

func (e *MismatchError) Error() string {
	text := ErrNoIdentity.Error()
	if e.Domain != "" {
		found := "no SIP identity"
		if len(e.Identities) > 0 {
			found = fault.ListSome(e.Identities, Identity.quoted)
		}
		text = fmt.Sprintf("%v: wanted %s, found %s", ErrDomainMismatch, fault.Quote(e.Domain), found)
	}
	if len(e.Ignored) > 0 {
		text += "; ignored " + fault.ListSome(e.Ignored, IgnoredName.String)
	}
	return text + fault.Hint(e.Option)
}

// Is lets [errors.Is] match the two errors above.
func (e *MismatchError) Is(target error) bool {
	return target == ErrDomainMismatch && e.Domain != "" || target == ErrNoIdentity && len(e.Identities) == 0
}

// mismatch explains why cert is not for domain or, if that is empty, for any.
func (r nameRules) mismatch(cert *x509.Certificate, domain string) error {
	e := &MismatchError{Domain: domain, Identities: r.identities(cert), Ignored: r.ignoredNames(cert)}
	lenient := nameRules{wildcards: true, ipAddresses: true}
	id, ok := lenient.find(cert, domain)
	if ids := lenient.identities(cert); domain == "" && len(ids) > 0 {
		id, ok = ids[0], true
	}
	switch {
	case !ok:
	case id.Source == SourceIP:
		e.Option = fault.OptionIPAddresses
	case id.Source == SourceCommonName:
		e.Option = fault.OptionCommonName
	default:
		e.Option = fault.OptionWildcards
	}
	return e
}
