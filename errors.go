package siptrust

import (
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/siptrust/siptrust/internal/fault"
)

// Errors that any part of the package can return. Test for them, and for the
// others in this package, with [errors.Is]: the text around them is for people
// and may change.
var (
	// ErrConfig reports a setting or an argument that cannot work.
	ErrConfig = fault.ErrConfig

	// ErrTooLarge reports input beyond one of the limits in the package comment.
	ErrTooLarge = fault.ErrTooLarge

	// ErrInvalidURI reports text that is not a SIP URI or a host.
	ErrInvalidURI = fault.ErrInvalidURI

	// ErrMalformedHeader reports a header value that is ambiguous or broken,
	// or a field that cannot be written into one.
	ErrMalformedHeader = fault.ErrMalformedHeader
)

// The rest of this file words the refusals of the accept path. It decides nothing.

// explain adds what package chain does not know: whose chain it is, and which domains are listed.
func (pr *proof) explain(err error) error {
	// Among many peers, a date alone does not tell.
	invalid, ok := errors.AsType[x509.CertificateInvalidError](err)
	if ok && invalid.Reason == x509.Expired && len(pr.ids) > 0 {
		return fmt.Errorf("%w (the leaf is for %s)", err, fault.ListSome(pr.ids, Identity.quoted))
	}

	unknown, ok := errors.AsType[x509.UnknownAuthorityError](err)
	switch {
	case ok && pr.listed != "":
		return fmt.Errorf("%w; the certificate is for %s, and that domain has a policy of its own: "+
			"add a CA to its Roots only if that CA may vouch for the domain", err, fault.Quote(pr.listed))
	case ok && pr.policy.domains != nil && pr.policy.Roots.Equal(x509.NewCertPool()):
		// Here an empty pool is no mistake. To load a root into it would trust that CA for every domain.
		return fmt.Errorf("%w: %w; Policy.Roots is empty, so only the domains of WithDomains are trusted, and those of WithPins%s",
			ErrUntrustedChain, fault.Clipped(unknown), whyUnlisted(pr.ids))
	}
	return err
}

func whyUnlisted(ids []Identity) string {
	if len(ids) == 0 {
		return ""
	}
	why := ", and the certificate is for " + fault.ListSome(ids, Identity.quoted)
	for _, id := range ids {
		if _, isWildcard := id.wildcardParent(); isWildcard {
			return why + "; a wildcard covers a listed domain only if that domain's policy has AllowWildcards"
		}
	}
	return why
}

// explainWrongServer adds the domain that a pin proves, where another was wanted.
func (a *authentication) explainWrongServer(err error) error {
	if len(a.pinned) == 0 {
		return err
	}
	return fmt.Errorf("wanted %s, and the leaf is pinned only for %s: dial that domain, or pin it for both: %w",
		fault.Quote(a.wanted), fault.ListSome(a.pinned, Identity.quoted), err)
}

// explainNotAllowed adds a name that was not proved. The Authorizer may have wanted just that one.
func (a *authentication) explainNotAllowed(err error) error {
	if len(a.pinned) > 0 { // whose other names are seldom of any account
		return fmt.Errorf("%w; a pin proves its domain, and the Authorizer must still admit that", err)
	}
	for _, pr := range a.proofs {
		if !pr.holds() && len(pr.ids) > 0 {
			return fmt.Errorf("%w; its certificate names %s, but does not prove that: %w", err, pr.ids[0].quoted(), pr.err)
		}
	}
	if mismatch := a.namedPinMismatch(); mismatch != nil {
		return fmt.Errorf("%w; its certificate names a domain that it does not prove: %w", err, mismatch)
	}
	return err
}

// explainNoProof returns the error for a client that has matched no pin, and whose proofs have all failed.
func (a *authentication) explainNoProof() error {
	first := a.proofs[0]
	err := first.err
	if mismatch := a.namedPinMismatch(); mismatch != nil {
		if len(first.ids) == 0 {
			return mismatch
		}
		return fmt.Errorf("%w; nor does it prove %s: %w", mismatch, first.ids[0].quoted(), err)
	}
	if !a.policy.hasPins() {
		return err
	}
	// A client does not say which domain it means to be. It may be a pinned one with a new certificate.
	return fmt.Errorf("%w; the leaf matches no pin either: %s", err, describePins(a.presented[0]))
}

// namedPinMismatch is for a leaf that has matched no pin. It returns the error for a pinned domain
// that the leaf names, or nil.
func (a *authentication) namedPinMismatch() error {
	if !a.policy.hasPins() {
		return nil
	}
	leaf := a.presented[0]
	if domain := a.policy.domains.pinnedDomainIn(leaf); domain != "" {
		return pinMismatch(leaf, domain)
	}
	return nil
}
