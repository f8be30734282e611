package syntax

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"github.com/siptrust/siptrust/internal/fault"
)

const (
	maxLabelLength = 63
	maxNameLength  = 253

	// Punycode takes quadratic time, so its input is bounded first. A
	// character is at most four bytes, and adds at least one to an A-label.
	maxUnicodeName = 4 * maxNameLength
)

// idnaProfile is the non-transitional mapping of UTS 46, which keeps IDNA2008's
// reading of ß and ς. Which ASCII characters may appear is left to parseName,
// so that it is the same with a Unicode label in the name as without one.
var idnaProfile = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.Transitional(false),
	idna.StrictDomainName(false), idna.CheckHyphens(false))

// A Host is a DNS name or an IP address.
type Host struct {
	Text string     // the form that is compared
	Addr netip.Addr // valid for an IP address
}

// CanonicalAddr is an address as another machine sees it: IPv4 if it is mapped,
// and without a zone.
func CanonicalAddr(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

// HostOf returns the Host for an address.
func HostOf(addr netip.Addr) Host {
	addr = CanonicalAddr(addr)
	return Host{addr.String(), addr}
}

// IsPlainName reports a name that DNS could resolve: not an address, and not
// one of the literal names "*.x" and ".x".
func (h Host) IsPlainName() bool {
	return !h.Addr.IsValid() && h.Text[0] != '*' && h.Text[0] != '.'
}

// CanonicalNameLength is the length of the DNS name at the start of s, if that
// name needs no change to be compared, and otherwise 0.
func CanonicalNameLength(s string) int {
	for start := 0; ; {
		n := labelChars.Span(s[start:])
		end := start + n
		if n == 0 || n > maxLabelLength || end > maxNameLength {
			return 0
		}
		if end == len(s) || s[end] != '.' {
			if DigitChars.Spells(s[start:end]) {
				return 0
			}
			return end
		}
		start = end + 1
	}
}

// ParseHost reads a host as people write it, so a name may be in Unicode.
func ParseHost(s string) (Host, error) {
	if isASCII(s) {
		return parseASCIIHost(s)
	}
	if len(s) > maxUnicodeName {
		return Host{}, errNameLength
	}
	if !utf8.ValidString(s) {
		return Host{}, errors.New("the host is not valid UTF-8")
	}
	ascii, err := idnaProfile.ToASCII(s)
	if err != nil {
		return Host{}, fmt.Errorf("the host is not a valid internationalized name: %w", fault.Clipped(err))
	}
	return parseName(ascii)
}

// parseASCIIHost reads a name, or an IP address with or without brackets.
func parseASCIIHost(s string) (Host, error) {
	if n := CanonicalNameLength(s); n > 0 && n == len(s) {
		return Host{Text: s}, nil
	}
	if inner, ok := strings.CutPrefix(s, "["); ok {
		if inner, ok = strings.CutSuffix(inner, "]"); !ok {
			return Host{}, errors.New(`the "[" is not closed at the end of the host`)
		}
		return parseIPv6(inner)
	}
	if strings.Contains(s, ":") {
		return parseIPv6(s)
	}
	if s != "" && DigitChars[s[0]] {
		if addr, err := netip.ParseAddr(strings.TrimSuffix(s, ".")); err == nil {
			return HostOf(addr), nil
		}
	}
	return parseName(s)
}

func parseIPv6(s string) (Host, error) {
	// RFC 3261's grammar allows a third colon before a dotted quad, and RFC
	// 5118, Section 4.10, asks parsers to tolerate it.
	if head, quad, ok := strings.Cut(s, ":::"); ok && strings.Contains(quad, ".") && !strings.Contains(quad, ":") {
		s = head + "::" + quad
	}
	addr, err := netip.ParseAddr(s)
	switch {
	case err != nil || !addr.Is6():
		return Host{}, errors.New("the host is not an IPv6 address")
	case addr.Zone() != "":
		return Host{}, errors.New("an IPv6 zone means nothing to another machine")
	}
	return HostOf(addr), nil
}

var errNameLength = errors.New("the host is longer than 253 characters")

// parseName folds the case of an ASCII name and drops one trailing dot. A
// leading "*." or "." stays, as literal text (RFC 5922, Section 7.2).
func parseName(s string) (Host, error) {
	s = strings.TrimSuffix(s, ".")
	switch {
	case s == "":
		return Host{}, errors.New("there is no host")
	case len(s) > maxNameLength:
		return Host{}, errNameLength
	case !isASCII(s):
		return Host{}, errors.New("the name is not ASCII")
	}
	s = strings.ToLower(s)
	labels, ok := strings.CutPrefix(s, "*.")
	if !ok {
		labels = strings.TrimPrefix(s, ".")
	}
	last := ""
	for label := range strings.SplitSeq(labels, ".") {
		switch n := labelChars.Span(label); {
		case n < len(label):
			return Host{}, fmt.Errorf("a host cannot contain %q", label[n])
		case n == 0:
			return Host{}, errors.New("the host has an empty label")
		case n > maxLabelLength:
			return Host{}, errors.New("the host has a label longer than 63 characters")
		}
		last = label
	}
	// Resolvers disagree on whether 127.1 and 010.0.0.1 are addresses.
	if DigitChars.Spells(last) {
		return Host{}, errors.New("the host ends in a number but is not an IPv4 address")
	}
	return Host{Text: s}, nil
}

// ParseDNSName reads a DNS name of a certificate, which is never Unicode-mapped.
func ParseDNSName(name string) (Host, error) {
	h, err := parseASCIIHost(name)
	switch {
	case err != nil:
		return parseName(name) // says what is wrong with it as a name, not as an address
	case h.Addr.IsValid():
		return Host{}, errors.New("it spells an IP address")
	}
	return h, nil
}

// IsUnicast reports an address at which one machine can be reached.
func IsUnicast(addr netip.Addr) bool {
	addr = CanonicalAddr(addr)
	return addr.IsValid() && !addr.IsUnspecified() && !addr.IsMulticast()
}

// IsInvalidName reports a name under .invalid, which never resolves (RFC 6761, Section 6.4).
func IsInvalidName(name string) bool { return EqualFold(lastLabel(name), "invalid") }

// IsLocalhost reports localhost or a name under it, which has no record but its addresses
// (RFC 6761, Section 6.3).
func IsLocalhost(name string) bool { return EqualFold(lastLabel(name), "localhost") }

func lastLabel(name string) string {
	name = strings.TrimSuffix(name, ".")
	return name[strings.LastIndexByte(name, '.')+1:]
}
