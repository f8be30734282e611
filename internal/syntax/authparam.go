package syntax

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/siptrust/siptrust/internal/fault"
)

var (
	token68Chars  = charsOf(letters + digits + "-._~+/") // RFC 6750's b64token, without its padding
	paddingChars  = charsOf("=")
	unquotedChars = visibleExcept(`",`) // wider than a token: peers leave URLs unquoted
)

// An AuthElement is one challenge or one set of credentials, in any scheme. The
// two share a grammar (RFC 3261, Section 25.1):
//
//	scheme [token68] [name = value] *("," name = value)
type AuthElement struct {
	Scheme, Token68 string
	Raw             string

	// Fault is what makes this item ambiguous, though its end is clear. Other
	// items of the same value can still be used.
	Fault error
}

// A ParamFunc takes a parameter that starts at an offset, and says if it is a repeat.
type ParamFunc func(name, value string, at int) (repeated error)

// IsBearer reports whether the scheme is Bearer.
func (item *AuthElement) IsBearer() bool { return EqualFold(item.Scheme, "bearer") }

// NextAuth consumes the next item of a list, and gives each of its parameters to
// param. It reports false at the end of the list.
func (r *Reader) NextAuth(item *AuthElement, param ParamFunc) (ok bool, err error) {
	later := r.i > 0
	if r.skipSeparators(); r.done() {
		return false, nil
	}
	start := r.i
	*item = AuthElement{Scheme: r.take(TokenChars)}
	switch {
	case item.Scheme == "":
		return false, r.expected("a scheme")
	case r.at(':'):
		return false, errors.New("the scheme is followed by a colon; pass the value without the header's name")
	case !r.skipSpace() && !r.atElementEnd():
		return false, r.expected("a space after the scheme")
	}
	item.Token68 = r.token68()
	bare := item.Token68 == "" && r.atElementEnd()
	for first := item.Token68 == "" && !bare; ; first = false {
		end := r.i
		r.skipSeparators()
		more, err := r.authParam(item, param)
		switch {
		case err != nil:
			return false, err
		case more && bare && later && !item.IsBearer(): // as in qop=auth, auth-int, nonce="n"
			return false, fmt.Errorf("the word at byte %d is among parameters; a value with a comma needs quotes", start)
		case more:
		case first:
			return false, r.expected(`a parameter, or a single token`)
		default: // the next item, if any, starts here
			r.i = end
			item.Raw = strings.TrimRight(r.s[start:end], " \t\r\n")
			return true, nil
		}
	}
}

// token68 consumes a token that is a whole list element, if there is one.
func (r *Reader) token68() string {
	start := r.i
	if r.take(token68Chars) != "" {
		r.take(paddingChars)
		if token := r.s[start:r.i]; r.atElementEnd() {
			return token
		}
	}
	r.i = start
	return ""
}

// authParam consumes "name = value", or reports false if no parameter is next.
func (r *Reader) authParam(item *AuthElement, param ParamFunc) (ok bool, err error) {
	start := r.i
	name := r.take(TokenChars)
	if name == "" && r.at('"') { // as in RFC 8898, Figure 1
		if name, err = r.quoted(); err != nil {
			return false, err
		}
	}
	if r.skipSpace(); !r.accept('=') {
		return false, nil
	}
	if r.s[start] == '"' && !TokenChars.Spells(name) || name == "" {
		return false, fmt.Errorf("expected a parameter's name at byte %d", start)
	}

	var value string
	if r.skipSpace(); r.at('"') {
		if value, err = r.quoted(); err != nil {
			return false, err
		}
	} else if r.done() || r.at('=') || !unquotedChars[r.s[r.i]] { // "x==" is a second token
		return false, r.expected("a parameter's value")
	} else if value = r.take(unquotedChars); r.skipUnquotedList() && item.IsBearer() {
		item.Fault = fmt.Errorf("the value of the parameter at byte %d has a comma, so needs quotes", start)
	}
	if !r.atElementEnd() {
		return false, r.expected("a comma")
	}
	if item.IsBearer() && !utf8.ValidString(value) {
		item.Fault = fmt.Errorf("the parameter at byte %d is not valid UTF-8", start)
	}
	item.Fault = cmp.Or(item.Fault, param(name, value, start))
	return true, nil
}

// skipUnquotedList consumes the rest of a value such as qop=auth,auth-int,
// whose later words could as well be schemes.
func (r *Reader) skipUnquotedList() (found bool) {
	for {
		start := r.i
		if !r.accept(',') {
			return found
		}
		if word := r.take(unquotedChars); word == "" || strings.Contains(word, "=") || !r.atElementEnd() {
			r.i = start
			return found
		}
		found = true
	}
}

// An AuthWriter builds a header value. It keeps the first error.
type AuthWriter struct {
	text strings.Builder
	next string // what goes before the next parameter
	err  error
}

var quotedPairs = strings.NewReplacer(`"`, `\"`, `\`, `\\`)

// NewAuthWriter starts a value with head. sep goes before the first parameter.
func NewAuthWriter(head, sep string) *AuthWriter {
	w := &AuthWriter{next: sep}
	w.text.WriteString(head)
	return w
}

// Refuse fails the value. The format has one verb, for name.
func (w *AuthWriter) Refuse(format string, name string) {
	if w.err == nil {
		w.err = fmt.Errorf("%w: "+format, fault.ErrMalformedHeader, name)
	}
}

// Param writes any text as a quoted string, so that it stays text.
func (w *AuthWriter) Param(name, value string) {
	if !utf8.ValidString(value) || strings.ContainsFunc(value, func(r rune) bool { return unicode.IsControl(r) && r != '\t' }) {
		w.Refuse("%s holds a line break, a control character or invalid UTF-8", fault.Quote(name))
	}
	w.text.WriteString(w.next + name + `="` + quotedPairs.Replace(value) + `"`)
	w.next = ", "
}

// Value returns what was written, or the first error.
func (w *AuthWriter) Value() (string, error) {
	value := w.text.String()
	if err := cmp.Or(w.err, fault.CheckValueSize(value)); err != nil {
		return "", err
	}
	return value, nil
}

// CheckToken refuses what RFC 6750 does not allow as a token.
func CheckToken(token string) error {
	body := strings.TrimRight(token, "=")
	switch n := token68Chars.Span(body); {
	case body == "":
		return errors.New("there is no token")
	case n < len(body):
		return fmt.Errorf("byte %d of the token is a character that RFC 6750, Section 2.1, rules out", n)
	}
	return nil
}
