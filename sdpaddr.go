package siptrust

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/sdp"
	"github.com/siptrust/siptrust/internal/syntax"
)

// ErrNeedsMediaRelay reports an offered stream that none of the answerer's own
// addresses can serve. It needs an address on a relay, such as a TURN server
// (RFC 6157, Section 4), or must be rejected.
var ErrNeedsMediaRelay = errors.New("siptrust: stream needs a media relay")

// SDPConnectionLine returns the c= line for an address, without a line end. The
// unspecified IPv6 address is written as a name under .invalid (RFC 6157,
// Section 4.1). A mapped address is IPv4, and a zone is left out.
//
// The zero Addr is an error, as is IPv4 multicast, whose line needs a TTL.
func SDPConnectionLine(addr netip.Addr) (string, error) {
	switch addr = syntax.CanonicalAddr(addr); {
	case !addr.IsValid():
		return "", fmt.Errorf("%w: a c= line needs an address; use netip.IPv4Unspecified or IPv6Unspecified for none", ErrConfig)
	case addr.Is4() && addr.IsMulticast():
		return "", fmt.Errorf("%w: the c= line for the multicast address %v needs a TTL", ErrConfig, addr)
	case addr == netip.IPv6Unspecified():
		return "c=IN IP6 unspecified.invalid", nil
	}
	return "c=IN " + typeOf(addr).String() + " " + addr.String(), nil
}

// Unspecified reports whether the stream's Address says to send no media yet:
// 0.0.0.0, :: in any spelling, or a name under .invalid.
func (s Stream) Unspecified() bool {
	name := strings.ToLower(strings.TrimSuffix(s.Address, "."))
	return syntax.CanonicalAddr(sdp.Literal(s.Address)).IsUnspecified() || strings.HasSuffix("."+name, ".invalid")
}

// AnswerAddr chooses the address with which to answer an offered stream: the
// first of own that has the stream's type (RFC 6157, Section 4.1), or
// [ErrNeedsMediaRelay] if none has.
//
// own can be all the machine's addresses. One of the offered address's scope is
// preferred. A loopback or link-local one never answers a wider address, a name
// or an unspecified address.
func (s Stream) AnswerAddr(own ...netip.Addr) (netip.Addr, error) {
	if s.Type == 0 {
		return netip.Addr{}, fmt.Errorf("%w: the %s stream has no c= line of type IP4 or IP6", ErrMalformedSDP, fault.Quote(s.Media))
	}
	addr := sdp.Nearest(s.Addr, s.Type == IP4, own)
	if !addr.IsValid() || typeOf(addr) != s.Type {
		return netip.Addr{}, fmt.Errorf("%w: the %s stream is offered at the %v address %s, which none of [%s] can reach",
			ErrNeedsMediaRelay, fault.Quote(s.Media), s.Type, fault.Quote(s.Address), fault.ListSome(own, netip.Addr.String))
	}
	return addr, nil
}
