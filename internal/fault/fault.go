// Package fault is the ground floor of the library: its sentinel errors, its
// limits, and the quoting that makes a peer's text safe to log.
package fault

import "errors"

// The sentinels that the machinery returns. The root package documents each one
// under the same name.
var (
	ErrConfig          = errors.New("siptrust: invalid configuration")
	ErrTooLarge        = errors.New("siptrust: input too large")
	ErrInvalidURI      = errors.New("siptrust: invalid SIP URI or host")
	ErrMalformedHeader = errors.New("siptrust: malformed header value")
	ErrNoCertificate   = errors.New("siptrust: no certificate")
	ErrUntrustedChain  = errors.New("siptrust: certificate chain is not trusted")
	ErrNameConstraint  = errors.New("siptrust: name is outside the CA's constraints")
	ErrKeyUsage        = errors.New("siptrust: certificate is not for this use")
	ErrNoSIPServer     = errors.New("siptrust: no SIP server")
	ErrLookupFailed    = errors.New("siptrust: DNS lookup failed")
	ErrMalformedSDP    = errors.New("siptrust: malformed SDP")

	// ErrTransportNotListed is for certcheck. It stands beside ErrNoSIPServer in the Locator's error.
	ErrTransportNotListed = errors.New("not in Locator.Transports")

	ErrRevoked           = Reword(ErrUntrustedChain, "siptrust: certificate is revoked")
	ErrRevocationUnknown = Reword(ErrUntrustedChain, "siptrust: revocation status is unknown")
)
