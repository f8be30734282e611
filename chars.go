package siptrust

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
	digitChars = charsOf(digits)
	labelChars = charsOf(lowers + digits + "-_")

	// RFC 3261's token, with the few more characters of HTTP's.
	tokenChars = charsOf(letters + digits + "-.!%*_+`'~#$&^|")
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

// span is the length of the run of members at the start of s.
func (set *charSet) span(s string) int {
	for i := range len(s) {
		if !set[s[i]] {
			return i
		}
	}
	return len(s)
}

// spells reports whether s is one or more members and nothing else.
func (set *charSet) spells(s string) bool { return s != "" && set.span(s) == len(s) }

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] > unicode.MaxASCII {
			return false
		}
	}
	return true
}

// equalFold compares s with a lower-case ASCII word. Unlike strings.EqualFold,
// it does not take the Kelvin sign for a k, or the long s for an s.
func equalFold[T string | []byte](s T, word string) bool {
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

// isPadding reports the invisible characters that editors and the clipboard
// leave around a value: white space, a byte order mark, a zero-width space.
func isPadding(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

func trimPadding(s string) string { return strings.TrimFunc(s, isPadding) }
