package siptrust

import "github.com/siptrust/siptrust/internal/fault"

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
