// Package syntax is SIP's grammar: hosts, URIs, header lists and auth-params. It
// reads and writes text, and decides nothing about trust.
package syntax

import (
	"strings"
	"unicode"
)

// A charSet is a set of bytes.
type charSet [256]bool

const (
	digits  = "0123456789"
	lowers  = "abcdefghijklmnopqrstuvwxyz"
	letters = lowers + "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
)

// These tables are never written after initialization.
var (
	DigitChars = charsOf(digits)
	labelChars = charsOf(lowers + digits + "-_")

	// RFC 3261's token, with the few more characters of HTTP's.
	TokenChars = charsOf(letters + digits + "-.!%*_+`'~#$&^|")
)

func charsOf(members string) *charSet {
	var set charSet
	for i := range len(members) {
		set[members[i]] = true
	}
	return &set
}

// visibleExcept is every byte but space, the ASCII controls and those given.
func visibleExcept(excluded string) *charSet {
	var set charSet
	for c := '!'; c <= 0xff; c++ {
		set[c] = c != 0x7f && strings.IndexByte(excluded, byte(c)) < 0
	}
	return &set
}

// Span is the length of the run of members at the start of s.
func (set *charSet) Span(s string) int {
	for i := range len(s) {
		if !set[s[i]] {
			return i
		}
	}
	return len(s)
}

// Spells reports whether s is one or more members and nothing else.
func (set *charSet) Spells(s string) bool { return s != "" && set.Span(s) == len(s) }

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] > unicode.MaxASCII {
			return false
		}
	}
	return true
}

// EqualFold compares s with a lower-case ASCII word. Unlike strings.EqualFold,
// it does not take the Kelvin sign for a k, or the long s for an s.
func EqualFold[T string | []byte](s T, word string) bool {
	if len(s) != len(word) {
		return false
	}
	for i := range len(word) {
		c := s[i]
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		if c != word[i] {
			return false
		}
	}
	return true
}

// IsPadding reports the invisible characters that editors and the clipboard
// leave around a value: white space, a byte order mark, a zero-width space.
func IsPadding(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

// TrimPadding drops padding from both ends.
func TrimPadding(s string) string { return strings.TrimFunc(s, IsPadding) }

// PlainChars is printable ASCII that needs no escape. It is also RFC 6749's NQSCHAR, of which
// error codes and scopes are made.
var PlainChars = charsOf(letters + digits + " !#$%&'()*+,-./:;<=>?@[]^_`{|}~")
