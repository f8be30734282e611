package siptrust

import "fmt"

// The package comment and docs/guarantees.md state these limits.
const (
	maxValueSize   = 64 << 10  // a URI, a URL or one header value
	maxListSize    = 256 << 10 // all the header values of one call
	maxSDPSize     = 256 << 10
	maxChainSize   = 256 << 10 // the DER of a chain; crypto/tls reads no more
	maxChainLength = 32
)

func errSize(what string, size, limit int) error {
	return fmt.Errorf("%w: %s of %d bytes, over the limit of %d", ErrTooLarge, what, size, limit)
}

func checkValueSize(value string) error {
	if len(value) > maxValueSize {
		return errSize("a header value", len(value), maxValueSize)
	}
	return nil
}

// checkListSize counts a separator with each value, so that empty values
// cannot add up to unbounded work.
func checkListSize(lists ...[]string) error {
	size := 0
	for _, values := range lists {
		for _, value := range values {
			if size += len(value) + 1; size > maxListSize {
				return fmt.Errorf("%w: header values of more than %d bytes in all", ErrTooLarge, maxListSize)
			}
		}
	}
	return nil
}
