package siptrust

import (
	"errors"
	"strconv"
	"strings"
)

// Errors that any part of the package can return. Test for them, and for the
// others in this package, with [errors.Is]: the text around them is for people
// and may change.
var (
	// ErrConfig reports a setting or an argument that cannot work.
	ErrConfig = errors.New("siptrust: invalid configuration")

	// ErrTooLarge reports input beyond one of the limits in the package comment.
	ErrTooLarge = errors.New("siptrust: input too large")

	// ErrInvalidURI reports text that is not a SIP URI or a host.
	ErrInvalidURI = errors.New("siptrust: invalid SIP URI or host")

	// ErrMalformedHeader reports a header value that is ambiguous or broken,
	// or a field that cannot be written into one.
	ErrMalformedHeader = errors.New("siptrust: malformed header value")
)

// How much of a peer's text an error shows.
const (
	maxQuoted = 100 // bytes of one value
	maxListed = 5   // values of one list
	maxCause  = 400 // bytes of another package's message
)

// quote makes a peer's text safe to log: escaped, and cut short.
func quote(s string) string {
	if len(s) > maxQuoted {
		return strconv.Quote(s[:maxQuoted]) + "..."
	}
	return strconv.Quote(s)
}

// listSome joins the first few items, and counts the rest.
func listSome[T any](items []T, show func(T) string) string {
	var shown []string
	for _, item := range items[:min(len(items), maxListed)] {
		shown = append(shown, show(item))
	}
	if more := len(items) - len(shown); more > 0 {
		shown = append(shown, "and "+strconv.Itoa(more)+" more")
	}
	return strings.Join(shown, ", ")
}

// A rewordedError shows other text than the error it wraps, which errors.Is
// and errors.As still find.
type rewordedError struct {
	text string
	err  error
}

func (e *rewordedError) Error() string { return e.text }
func (e *rewordedError) Unwrap() error { return e.err }

// clipped wraps another package's error, which may repeat a peer's text at
// any length, so that it prints as one short line.
func clipped(err error) error {
	text := err.Error()
	if len(text) > maxCause {
		text = text[:maxCause] + "..."
	}
	return &rewordedError{strings.Map(func(r rune) rune {
		if !strconv.IsPrint(r) {
			return '?'
		}
		return r
	}, text), err}
}
