package siptrust

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
)

// Outside the host, a URI may hold anything that cannot be mistaken for its
// end or for a second URI. Dial strings such as *21# are common as users.
var (
	userChars = visibleExcept(`<>"`)
	tailChars = visibleExcept(`<>"@,#`)
)

var errScheme = errors.New("the scheme is not sip or sips")

// A sipURI holds the parts of a SIP URI (RFC 3261, Section 19.1.1).
type sipURI struct {
	secure bool   // sips:
	user   string // with any password, still escaped
	host   host
	port   uint16 // 0 if none is written
	tail   string // the parameters and headers, from the first ";" or "?"
}

// parse reads an AUS: a SIP URI, alone or in angle brackets, or a bare host.
func (u *sipURI) parse(aus string) error {
	if len(aus) > fault.MaxValueSize {
		return fault.TooLarge("a URI", len(aus), fault.MaxValueSize)
	}
	if err := u.parseAnyForm(aus); err != nil {
		return fmt.Errorf("%w %s: %w", ErrInvalidURI, fault.Quote(withoutPassword(aus)), err)
	}
	return nil
}

func (u *sipURI) parseAnyForm(s string) error {
	if s != "" && (!isGraphicASCII(s[0]) || !isGraphicASCII(s[len(s)-1])) {
		s = trimPadding(s)
	}
	if rest, ok := u.cutScheme(s); ok {
		return u.parseAfterScheme(rest)
	}
	if strings.Contains(s, "<") {
		r := headerReader{s: s}
		if err := r.nameAddr(u); err != nil {
			return err
		}
		if !r.done() {
			return errors.New("there is more than one address")
		}
		return nil
	}
	return u.parseBareHost(s)
}

func isGraphicASCII(c byte) bool { return '!' <= c && c <= '~' }

func (u *sipURI) cutScheme(s string) (rest string, ok bool) {
	switch {
	case len(s) >= 4 && equalFold(s[:4], "sip:"):
		return s[4:], true
	case len(s) >= 5 && equalFold(s[:5], "sips:"):
		u.secure = true
		return s[5:], true
	}
	return "", false
}

func (u *sipURI) parseAfterScheme(s string) error {
	if strings.HasPrefix(s, "//") {
		return errors.New(`a SIP URI has no "//"`)
	}
	// A user may hold ";", "?" and "/", but only its end is an "@", so that is
	// found first.
	if at := strings.IndexByte(s, '@'); at >= 0 {
		u.user, s = s[:at], s[at+1:]
		if !userChars.spells(u.user) {
			return errors.New("the user is empty, or holds a space, a quote or an angle bracket")
		}
	}
	end := canonicalNameLength(s)
	if end > 0 && (end == len(s) || s[end] == ';') {
		u.host.text = s[:end]
	} else {
		if end = strings.IndexAny(s, ";?"); end < 0 {
			end = len(s)
		}
		if err := u.parseHostPort(s[:end]); err != nil {
			return err
		}
	}
	u.tail = s[end:]
	if n := tailChars.span(u.tail); n < len(u.tail) {
		return fmt.Errorf("a parameter cannot contain %q", u.tail[n])
	}
	return nil
}

func (u *sipURI) parseBareHost(s string) (err error) {
	scheme, rest, _ := strings.Cut(s, ":")
	switch {
	case rest != "" && (equalFold(scheme, "tel") || equalFold(scheme, "urn")): // tel:911 is not a host and a port
		return errScheme
	case strings.Count(s, ":") > 1 && s[0] != '[' && !strings.Contains(s, "/"):
		u.host, err = parseIPv6(s)
		return err
	case rest != "" && !digitChars[rest[0]] && !strings.ContainsAny(scheme, ".["):
		return errScheme
	case strings.ContainsAny(s, "@;"):
		return errors.New("a user or a parameter needs the sip: or sips: scheme")
	}
	return u.parseHostPort(s)
}

func (u *sipURI) parseHostPort(s string) (err error) {
	colon := strings.LastIndexByte(s, ':')
	bracketed := strings.HasPrefix(s, "[")
	if !bracketed && strings.IndexByte(s, ':') != colon {
		return errors.New("an IPv6 address in a URI needs brackets (RFC 5118, Section 4.2)")
	}
	if colon >= 0 && (!bracketed || s[colon-1] == ']') {
		port, err := strconv.ParseUint(s[colon+1:], 10, 16)
		if err != nil || port == 0 {
			return errors.New("the port is not a number from 1 to 65535")
		}
		s, u.port = s[:colon], uint16(port)
	}
	u.host, err = parseHost(s)
	return err
}

// withoutPassword hides the password of a URI or URL that is about to be
// logged. The text may be malformed, so it errs towards hiding a user.
func withoutPassword(s string) string {
	at := strings.LastIndexByte(s, '@')
	if at < 0 {
		return s
	}
	scheme, userinfo, _ := strings.Cut(s[:at], ":")
	if user, _, ok := strings.Cut(userinfo, ":"); ok {
		return scheme + ":" + user + ":xxxxx" + s[at:]
	}
	if _, isSIP := new(sipURI).cutScheme(strings.TrimLeft(s, "< ")); userinfo != "" && !isSIP {
		return scheme + ":xxxxx" + s[at:]
	}
	return s
}
