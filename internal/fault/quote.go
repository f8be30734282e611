package fault

import (
	"strconv"
	"strings"
)

// How much of a peer's text an error shows.
const (
	maxQuoted = 100 // bytes of one value
	MaxListed = 5   // values of one list
	maxCause  = 400 // bytes of another package's message
)

// Quote makes a peer's text safe to log: escaped, and cut short.
func Quote(s string) string {
	if len(s) > maxQuoted {
		return strconv.Quote(s[:maxQuoted]) + "..."
	}
	return strconv.Quote(s)
}

// ListSome joins the first few items, and counts the rest.
func ListSome[T any](items []T, show func(T) string) string {
	var shown []string
	for _, item := range items[:min(len(items), MaxListed)] {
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

// Reword returns err under other text.
func Reword(err error, text string) error { return &rewordedError{text, err} }

// Clipped wraps another package's error, which may repeat a peer's text at
// any length, so that it prints as one short line.
func Clipped(err error) error {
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
