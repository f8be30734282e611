package sdp

import (
	"net/netip"
	"strings"

	"github.com/siptrust/siptrust/internal/syntax"
)

// Literal reads an IP address, even in the brackets that SDP does not have.
func Literal(address string) netip.Addr {
	addr, _ := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(address, "["), "]")) // invalid for a name
	return addr
}

// A scope grows with the reach of an address.
type scope uint8

const (
	scopeLoopback scope = iota
	scopeLink
	scopePrivate // which NAT may carry further
	scopeGlobal
)

func scopeOf(addr netip.Addr) scope {
	switch {
	case addr.IsLoopback():
		return scopeLoopback
	case addr.IsLinkLocalUnicast():
		return scopeLink
	case addr.IsPrivate():
		return scopePrivate
	}
	return scopeGlobal
}

// Nearest returns the address of own that best answers the offered one, which is
// invalid if a name was offered. The result is invalid if none can reach it.
func Nearest(offered netip.Addr, is4 bool, own []netip.Addr) (fallback netip.Addr) {
	for _, addr := range own {
		switch addr = syntax.CanonicalAddr(addr); {
		case addr.Is4() != is4 || !syntax.IsUnicast(addr):
		case scopeOf(addr) == scopeOf(offered):
			return addr
		case !fallback.IsValid() && scopeOf(addr) >= min(scopeOf(offered), scopePrivate):
			fallback = addr
		}
	}
	return fallback
}
