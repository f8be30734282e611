package fault

import "fmt"

// The root package's comment and docs/guarantees.md state these limits.
const (
	MaxValueSize   = 64 << 10  // a URI, a URL or one header value
	MaxListSize    = 256 << 10 // all the header values of one call
	MaxSDPSize     = 256 << 10
	MaxChainSize   = 256 << 10 // the DER of a chain; crypto/tls reads no more
	MaxChainLength = 32
	MaxCRLFileSize = 128 << 20
)

// TooLarge reports input that is over a limit.
func TooLarge(what string, size, limit int) error {
	return fmt.Errorf("%w: %s of %d bytes, over the limit of %d", ErrTooLarge, what, size, limit)
}

// CheckValueSize refuses a header value that is over the limit.
func CheckValueSize(value string) error {
	if len(value) > MaxValueSize {
		return TooLarge("a header value", len(value), MaxValueSize)
	}
	return nil
}

// CheckListSize counts a separator with each value, so that empty values
// cannot add up to unbounded work.
func CheckListSize(lists ...[]string) error {
	size := 0
	for _, values := range lists {
		for _, value := range values {
			if size += len(value) + 1; size > MaxListSize {
				return fmt.Errorf("%w: header values of more than %d bytes in all", ErrTooLarge, MaxListSize)
			}
		}
	}
	return nil
}
