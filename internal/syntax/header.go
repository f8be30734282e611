package syntax

import (
	"errors"
	"fmt"
	"strings"
)

var (
	// What a quoted string holds without an escape or a fold.
	quotedChars = func() *charSet {
		set := visibleExcept(`"\`)
		set[' '], set['\t'] = true, true
		return set
	}()
	displayNameChars = visibleExcept(`"<>,;:@`)
	headerParamChars = visibleExcept(`"<>,`)
)

// A Reader walks the lexical elements that SIP header values share
// (RFC 3261, Section 25.1). Its errors give an offset and never the text,
// which may be a token.
type Reader struct {
	s string
	i int
}

// NewReader starts at the beginning of a header value.
func NewReader(value string) Reader { return Reader{s: value} }

func (r *Reader) done() bool { return r.i == len(r.s) }

func (r *Reader) at(c byte) bool { return r.i < len(r.s) && r.s[r.i] == c }

func (r *Reader) accept(c byte) bool {
	if !r.at(c) {
		return false
	}
	r.i++
	return true
}

// take consumes a run of characters from the set.
func (r *Reader) take(set *charSet) string {
	start := r.i
	r.i += set.Span(r.s[start:])
	return r.s[start:r.i]
}

// skipSpace consumes white space, folded lines included, and reports whether
// there was any.
func (r *Reader) skipSpace() bool {
	start := r.i
	for r.i < len(r.s) && r.s[r.i] <= ' ' {
		if c := r.s[r.i]; c == ' ' || c == '\t' {
			r.i++
		} else if n := foldLength(r.s[r.i:]); n > 0 {
			r.i += n
		} else {
			break
		}
	}
	return r.i > start
}

// skipSeparators consumes white space and commas, and so any empty list elements.
func (r *Reader) skipSeparators() {
	for r.skipSpace(); r.accept(','); {
		r.skipSpace()
	}
}

// atElementEnd skips white space, and reports whether a list element ends there.
func (r *Reader) atElementEnd() bool {
	r.skipSpace()
	return r.done() || r.at(',')
}

// foldLength is the length of the line break and indent at the start of s, or
// 0 if there is none: a line break with no indent starts another header.
func foldLength(s string) int {
	next, ok := strings.CutPrefix(strings.TrimPrefix(s, "\r"), "\n")
	rest := strings.TrimLeft(next, " \t")
	if !ok || len(rest) == len(next) {
		return 0
	}
	return len(s) - len(rest)
}

// expected reports that something else stands where what should.
func (r *Reader) expected(what string) error {
	switch {
	case r.done():
		return fmt.Errorf("the value ends before %s", what)
	case r.at('\r') || r.at('\n'):
		return fmt.Errorf("a bare line break at byte %d", r.i)
	case r.s[r.i] < ' ' || r.at(0x7f):
		return fmt.Errorf("a control character at byte %d", r.i)
	}
	return fmt.Errorf("expected %s at byte %d", what, r.i)
}

// quoted consumes the quoted string whose opening quote is next, and returns
// its content. It allocates only for an escape or a fold.
func (r *Reader) quoted() (string, error) {
	r.i++
	text := r.take(quotedChars)
	if r.accept('"') {
		return text, nil
	}
	decoded := []byte(text)
	for !r.accept('"') {
		if n := foldLength(r.s[r.i:]); n > 0 {
			r.i += n
			decoded = append(decoded, ' ')
		} else if r.accept('\\') && !r.done() && (quotedChars[r.s[r.i]] || r.at('"') || r.at('\\')) {
			decoded = append(decoded, r.s[r.i])
			r.i++
		} else {
			return "", r.expected("the closing quote")
		}
		decoded = append(decoded, r.take(quotedChars)...)
	}
	return string(decoded), nil
}

// skipWords consumes quoted strings, white space and characters from the set.
func (r *Reader) skipWords(set *charSet) error {
	for {
		if r.at('"') {
			if _, err := r.quoted(); err != nil {
				return err
			}
		} else if r.take(set) == "" && !r.skipSpace() {
			return nil
		}
	}
}

// nameAddr consumes one list element of the form
//
//	[display name] <URI> [;parameters]
//
// and parses its URI into u.
func (r *Reader) nameAddr(u *URI) error {
	if err := r.skipWords(displayNameChars); err != nil {
		return err
	}
	if !r.accept('<') {
		return r.expected(`the "<" that opens a URI`)
	}
	text, _, closed := strings.Cut(r.s[r.i:], ">")
	if !closed {
		return errors.New(`the "<" is not closed`)
	}
	r.i += len(text) + 1
	rest, ok := u.cutScheme(strings.Trim(text, " \t"))
	if !ok {
		return errScheme
	}
	if err := u.parseAfterScheme(rest); err != nil {
		return err
	}
	if r.skipSpace(); r.at(';') {
		if err := r.skipWords(headerParamChars); err != nil {
			return err
		}
	}
	if !r.atElementEnd() {
		return r.expected("a comma")
	}
	return nil
}
