package chain

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

// explain adds the cause and the cure to an error from [x509.Certificate.Verify].
func explain(err error, presented []*x509.Certificate, roots *x509.CertPool, now time.Time) error {
	kind, cause := fault.ErrUntrustedChain, ""
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok {
		switch invalid.Reason {
		case x509.CANotAuthorizedForThisName:
			kind = fault.ErrNameConstraint
		case x509.Expired:
			cause = "; " + outOfDate(invalid.Cert, presented, now)
			if isSelfIssued(presented[0]) {
				cause += "; it is self-signed, so you may pin it with Policy.WithPins, for which dates do not count"
			}
		}
	}
	if unknown, ok := errors.AsType[x509.UnknownAuthorityError](err); ok && unknown.Cert != nil {
		cause = "; " + noIssuer(unknown, presented, roots)
		if roots == nil {
			cause += "; Policy.Roots is nil, so the system's roots were used"
		}
	}
	// For a CA, Verify gives this error only as the text of a hint.
	if strings.Contains(err.Error(), x509.UnhandledCriticalExtension{}.Error()) {
		cause = "; " + unhandledExtension(presented)
	}
	return fmt.Errorf("%w: %w%s", kind, fault.Clipped(err), cause)
}

// unhandledExtension says whose critical extension crypto/x509 does not know.
func unhandledExtension(presented []*x509.Certificate) string {
	const cure = "have it reissued without that, or with the extension not critical"
	for i, cert := range presented {
		switch unhandled := cert.UnhandledCriticalExtensions; {
		case slices.ContainsFunc(unhandled, oidNameConstraints.Equal):
			return fault.Link(presented, i) + " has a critical constraint on directory names, or on another type of name that Go cannot check: " + cure
		case len(unhandled) > 0:
			return fmt.Sprintf("%s has the critical extension %s, which Go does not know: %s", fault.Link(presented, i), fault.Quote(unhandled[0].String()), cure)
		}
	}
	// A pool does not show its certificates, so we have only the name.
	top := presented[len(presented)-1]
	return "the CA " + fault.Name(top.Issuer) + " in Policy.Roots has a critical extension that Go cannot check, such as a constraint on directory names: " + cure
}

func outOfDate(cert *x509.Certificate, presented []*x509.Certificate, now time.Time) string {
	name, cure := "the root "+fault.Name(cert.Subject), "put its successor in Policy.Roots"
	if i := slices.IndexFunc(presented, cert.Equal); i == 0 || i > 0 && !isSelfIssued(cert) {
		name, cure = fault.Link(presented, i), "the peer must send a renewed one"
	}
	if now.Before(cert.NotBefore) {
		return fmt.Sprintf("%s is not valid until %s: check both clocks", name, fault.Time(cert.NotBefore))
	}
	return fmt.Sprintf("%s expired on %s: %s", name, fault.Time(cert.NotAfter), cure)
}

// noIssuer says why the search ended at the error's certificate. An issuer that
// is nowhere may be an intermediate or a root, so the likelier cure comes first.
func noIssuer(err x509.UnknownAuthorityError, presented []*x509.Certificate, roots *x509.CertPool) string {
	top := err.Cert
	at := max(0, slices.IndexFunc(presented, top.Equal))
	name, issuer := fault.Link(presented, at), fault.Name(top.Issuer)
	hasHint := err.Error() != x509.UnknownAuthorityError{}.Error() // about a candidate for the issuer
	if why := unsupportedAlgorithm(top, name, presented); why != "" {
		return why
	}
	switch {
	case isSelfIssued(top) && at == 0 && (top.IsCA || top.Version < 3):
		return fmt.Sprintf("the peer's certificate is self-signed, by %s, and in Policy.Roots it could vouch for any domain: "+
			"pin it with Policy.WithPins, or make it the Roots of its own domain alone with Policy.WithDomains", issuer)
	case isSelfIssued(top) && at == 0:
		return fmt.Sprintf("the peer's certificate is self-signed, by %s: pin it with Policy.WithPins, or have a CA issue one", issuer)
	case roots.Equal(x509.NewCertPool()):
		return fmt.Sprintf("Policy.Roots is an empty pool, so nobody is trusted: load the root of %s into it, "+
			"and check what AppendCertsFromPEM returns", issuer)
	case isSelfIssued(top):
		return fmt.Sprintf("the chain ends at the root %s, which is not in Policy.Roots: add it if you trust it", issuer)
	case slices.Contains([]x509.SignatureAlgorithm{x509.SHA1WithRSA, x509.ECDSAWithSHA1, x509.DSAWithSHA1, x509.MD5WithRSA}, top.SignatureAlgorithm):
		return fmt.Sprintf("%s is signed with %v, and Go trusts neither SHA-1 nor MD5: have %s reissue it with SHA-256",
			name, top.SignatureAlgorithm, issuer)
	case hasHint:
		return fmt.Sprintf("a certificate named %s is at hand, but did not or may not sign %s: "+
			"if that CA has a new key, use its new certificate", issuer, name)
	case hasSubject(roots, top.RawIssuer):
		// crypto/x509 passes over a CA whose key it cannot read, and leaves no hint. A pool does not
		// show its certificates, so only the signature tells what kind of key that is.
		return fmt.Sprintf("%s is in Policy.Roots, but has signed with %s, by a kind of key that Go cannot use: %s",
			issuer, signatureName(top), cureForCAKey)
	case at > 0:
		return fmt.Sprintf("the issuer of %s is %s, which is not in Policy.Roots: add it if you trust it; "+
			"if it is no root, the peer must send it", name, issuer)
	}
	return fmt.Sprintf("the leaf's issuer %s was not sent: the peer must send each intermediate certificate after its own; "+
		"if the issuer is a root, add it to Policy.Roots", issuer)
}

func isSelfIssued(cert *x509.Certificate) bool { return bytes.Equal(cert.RawIssuer, cert.RawSubject) }
