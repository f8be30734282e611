package siptrust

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

// An authItem is one challenge or one set of credentials, in any scheme. The
// two share a grammar (RFC 3261, Section 25.1):
//
//	scheme [token68] [name = value] *("," name = value)
type authItem struct {
	scheme, token68 string
	params          Challenge
	raw             string

	// fault is what makes this item ambiguous, though its end is clear. Other
	// items of the same value can still be used.
	fault error

	known uint8           // which of the named fields of params have been set
	other map[string]bool // the other names, in lower case
}

func (item *authItem) isBearer() bool { return equalFold(item.scheme, "bearer") }

// authItem consumes the next item of a list, or reports false at its end.
func (r *headerReader) authItem(item *authItem) (ok bool, err error) {
	later := r.i > 0
	if r.skipSeparators(); r.done() {
		return false, nil
	}
	start := r.i
	*item = authItem{scheme: r.take(tokenChars)}
	switch {
	case item.scheme == "":
		return false, r.expected("a scheme")
	case r.at(':'):
		return false, errors.New("the scheme is followed by a colon; pass the value without the header's name")
	case !r.skipSpace() && !r.atElementEnd():
		return false, r.expected("a space after the scheme")
	}
	item.token68 = r.token68()
	bare := item.token68 == "" && r.atElementEnd()
	for first := item.token68 == "" && !bare; ; first = false {
		end := r.i
		r.skipSeparators()
		more, err := r.authParam(item)
		switch {
		case err != nil:
			return false, err
		case more && bare && later && !item.isBearer(): // as in qop=auth, auth-int, nonce="n"
			return false, fmt.Errorf("the word at byte %d is among parameters; a value with a comma needs quotes", start)
		case more:
		case first:
			return false, r.expected(`a parameter, or a single token`)
		default: // the next item, if any, starts here
			r.i = end
			item.raw = strings.TrimRight(r.s[start:end], " \t\r\n")
			return true, nil
		}
	}
}

// token68 consumes a token that is a whole list element, if there is one.
func (r *headerReader) token68() string {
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

// authParam consumes "name = value" into item, or reports false if no parameter
// is next.
func (r *headerReader) authParam(item *authItem) (ok bool, err error) {
	start := r.i
	name := r.take(tokenChars)
	if name == "" && r.at('"') { // as in RFC 8898, Figure 1
		if name, err = r.quoted(); err != nil {
			return false, err
		}
	}
	if r.skipSpace(); !r.accept('=') {
		return false, nil
	}
	if r.s[start] == '"' && !tokenChars.spells(name) || name == "" {
		return false, fmt.Errorf("expected a parameter's name at byte %d", start)
	}

	var value string
	if r.skipSpace(); r.at('"') {
		if value, err = r.quoted(); err != nil {
			return false, err
		}
	} else if r.done() || r.at('=') || !unquotedChars[r.s[r.i]] { // "x==" is a second token
		return false, r.expected("a parameter's value")
	} else if value = r.take(unquotedChars); r.skipUnquotedList() && item.isBearer() {
		item.fault = fmt.Errorf("the value of the parameter at byte %d has a comma, so needs quotes", start)
	}
	if !r.atElementEnd() {
		return false, r.expected("a comma")
	}
	if item.isBearer() && !utf8.ValidString(value) {
		item.fault = fmt.Errorf("the parameter at byte %d is not valid UTF-8", start)
	}
	if !item.set(name, value) && item.fault == nil {
		item.fault = fmt.Errorf("the parameter at byte %d is repeated", start)
		if field, _ := item.params.field(name); field != nil {
			item.fault = fmt.Errorf("%s is repeated", strings.ToLower(name))
		}
	}
	return true, nil
}

// skipUnquotedList consumes the rest of a value such as qop=auth,auth-int,
// whose later words could as well be schemes.
func (r *headerReader) skipUnquotedList() (found bool) {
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

// set stores a parameter, or reports false if the item already has it.
func (item *authItem) set(name, value string) bool {
	if field, bit := item.params.field(name); field != nil {
		repeated := item.known&bit != 0
		*field, item.known = value, item.known|bit
		return !repeated
	}
	key := strings.ToLower(name)
	if item.other[key] {
		return false
	}
	if item.other == nil {
		item.other = map[string]bool{}
	}
	item.other[key] = true
	item.params.Params = append(item.params.Params, ChallengeParam{name, value})
	return true
}

// errUnreadable explains a value that broke off in item. If that is another
// scheme's and no Bearer came before it, the value is also not Bearer.
func errUnreadable(item *authItem, sawBearer bool, err error) error {
	if !sawBearer && !item.isBearer() {
		return fmt.Errorf("%w: %w: %w", ErrNotBearer, ErrMalformedHeader, err)
	}
	return fmt.Errorf("%w: %w", ErrMalformedHeader, err)
}

// An authWriter builds a header value. It keeps the first error.
type authWriter struct {
	text strings.Builder
	next string // what goes before the next parameter
	err  error
}

var quotedPairs = strings.NewReplacer(`"`, `\"`, `\`, `\\`)

func (w *authWriter) refuse(format string, name string) {
	if w.err == nil {
		w.err = fmt.Errorf("%w: "+format, ErrMalformedHeader, name)
	}
}

// param writes any text as a quoted string, so that it stays text.
func (w *authWriter) param(name, value string) {
	if !utf8.ValidString(value) || strings.ContainsFunc(value, func(r rune) bool { return unicode.IsControl(r) && r != '\t' }) {
		w.refuse("%s holds a line break, a control character or invalid UTF-8", fault.Quote(name))
	}
	w.text.WriteString(w.next + name + `="` + quotedPairs.Replace(value) + `"`)
	w.next = ", "
}

func (w *authWriter) value() (string, error) {
	value := w.text.String()
	if err := cmp.Or(w.err, fault.CheckValueSize(value)); err != nil {
		return "", err
	}
	return value, nil
}
