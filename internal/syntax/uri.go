package syntax

import (
	"errors"
	"fmt"
	"net/url"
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

// A URI holds the parts of a SIP URI (RFC 3261, Section 19.1.1).
type URI struct {
	Secure bool   // sips:
	User   string // with any password, still escaped
	Host   Host
	Port   uint16 // 0 if none is written
	tail   string // the parameters and headers, from the first ";" or "?"
}

// Parse reads an AUS: a SIP URI, alone or in angle brackets, or a bare host.
func (u *URI) Parse(aus string) error {
	if len(aus) > fault.MaxValueSize {
		return fault.TooLarge("a URI", len(aus), fault.MaxValueSize)
	}
	if err := u.parseAnyForm(aus); err != nil {
		return fmt.Errorf("%w %s: %w", fault.ErrInvalidURI, fault.Quote(WithoutPassword(aus)), err)
	}
	return nil
}

func (u *URI) parseAnyForm(s string) error {
	if s != "" && (!IsGraphicASCII(s[0]) || !IsGraphicASCII(s[len(s)-1])) {
		s = TrimPadding(s)
	}
	if rest, ok := u.cutScheme(s); ok {
		return u.parseAfterScheme(rest)
	}
	if strings.Contains(s, "<") {
		r := Reader{s: s}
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

// IsGraphicASCII reports a visible ASCII character.
func IsGraphicASCII(c byte) bool { return '!' <= c && c <= '~' }

func (u *URI) cutScheme(s string) (rest string, ok bool) {
	switch {
	case len(s) >= 4 && EqualFold(s[:4], "sip:"):
		return s[4:], true
	case len(s) >= 5 && EqualFold(s[:5], "sips:"):
		u.Secure = true
		return s[5:], true
	}
	return "", false
}

func (u *URI) parseAfterScheme(s string) error {
	if strings.HasPrefix(s, "//") {
		return errors.New(`a SIP URI has no "//"`)
	}
	// A user may hold ";", "?" and "/", but only its end is an "@", so that is
	// found first.
	if at := strings.IndexByte(s, '@'); at >= 0 {
		u.User, s = s[:at], s[at+1:]
		if !userChars.Spells(u.User) {
			return errors.New("the user is empty, or holds a space, a quote or an angle bracket")
		}
	}
	end := CanonicalNameLength(s)
	if end > 0 && (end == len(s) || s[end] == ';') {
		u.Host.Text = s[:end]
	} else {
		if end = strings.IndexAny(s, ";?"); end < 0 {
			end = len(s)
		}
		if err := u.parseHostPort(s[:end]); err != nil {
			return err
		}
	}
	u.tail = s[end:]
	if n := tailChars.Span(u.tail); n < len(u.tail) {
		return fmt.Errorf("a parameter cannot contain %q", u.tail[n])
	}
	return nil
}

func (u *URI) parseBareHost(s string) (err error) {
	scheme, rest, _ := strings.Cut(s, ":")
	switch {
	case rest != "" && (EqualFold(scheme, "tel") || EqualFold(scheme, "urn")): // tel:911 is not a host and a port
		return errScheme
	case strings.Count(s, ":") > 1 && s[0] != '[' && !strings.Contains(s, "/"):
		u.Host, err = parseIPv6(s)
		return err
	case rest != "" && !DigitChars[rest[0]] && !strings.ContainsAny(scheme, ".["):
		return errScheme
	case strings.ContainsAny(s, "@;"):
		return errors.New("a user or a parameter needs the sip: or sips: scheme")
	}
	return u.parseHostPort(s)
}

func (u *URI) parseHostPort(s string) (err error) {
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
		s, u.Port = s[:colon], uint16(port)
	}
	u.Host, err = ParseHost(s)
	return err
}

// WithoutPassword hides the password of a URI or URL that is about to be
// logged. The text may be malformed, so it errs towards hiding a user.
func WithoutPassword(s string) string {
	at := strings.LastIndexByte(s, '@')
	if at < 0 {
		return s
	}
	scheme, userinfo, _ := strings.Cut(s[:at], ":")
	if user, _, ok := strings.Cut(userinfo, ":"); ok {
		return scheme + ":" + user + ":xxxxx" + s[at:]
	}
	if _, isSIP := new(URI).cutScheme(strings.TrimLeft(s, "< ")); userinfo != "" && !isSIP {
		return scheme + ":xxxxx" + s[at:]
	}
	return s
}

// Param returns the unescaped value of a parameter, or "" if it is absent.
func (u *URI) Param(name string) (found string, err error) {
	params, _, _ := strings.Cut(u.tail, "?")
	for param := range strings.SplitSeq(params, ";") {
		key, value, _ := strings.Cut(param, "=")
		if key, _ = url.PathUnescape(key); !EqualFold(key, name) { // a bad escape gives ""
			continue
		}
		if found != "" {
			return "", fmt.Errorf("the %s parameter is repeated", name)
		}
		if found, _ = url.PathUnescape(value); found == "" {
			return "", fmt.Errorf("the %s parameter is empty or badly escaped", name)
		}
	}
	return found, nil
}

// Contact returns the host to look up: the maddr if there is one.
func (u *URI) Contact() (Host, error) {
	h := u.Host
	maddr, err := u.Param("maddr")
	if err != nil {
		return Host{}, err
	}
	if maddr != "" {
		if h, err = ParseHost(maddr); err != nil {
			return Host{}, fmt.Errorf("maddr: %w", err)
		}
	}
	if !h.Addr.IsValid() && !h.IsPlainName() {
		return Host{}, errors.New("a wildcard is not a host that can be reached")
	}
	return h, nil
}

// ParseCertificateURI reads a sip: or sips: URI that net/url has taken apart by
// the web's rules. It cuts at "?" and "#", which a SIP user may hold, so the
// pieces are joined again to find an "@" in any of them.
func ParseCertificateURI(uri *url.URL) (u URI, err error) {
	text := uri.Opaque
	if text == "" || uri.RawQuery != "" || uri.Fragment != "" {
		_, text, _ = strings.Cut(uri.String(), ":")
	}
	if !isASCII(text) {
		return u, errors.New("the URI is not ASCII")
	}
	err = u.parseAfterScheme(text)
	return u, err
}
