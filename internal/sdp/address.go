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

var (
	sharedSpace     = netip.MustParsePrefix("100.64.0.0/10") // behind a carrier's NAT (RFC 6598)
	translatorSpace = netip.MustParsePrefix("192.0.0.0/29")  // a host's own, under 464XLAT or DS-Lite (RFC 7335)
)

func scopeOf(addr netip.Addr) scope {
	switch {
	case addr.IsLoopback():
		return scopeLoopback
	case addr.IsLinkLocalUnicast():
		return scopeLink
	case addr.IsPrivate(), sharedSpace.Contains(addr.Unmap()), translatorSpace.Contains(addr.Unmap()):
		return scopePrivate
	}
	return scopeGlobal
}

// Nearest returns the address of own that best answers the offered one, which is
// invalid if a name was offered. The result is invalid if none can reach it.
func Nearest(offered netip.Addr, is4 bool, own []netip.Addr) (best netip.Addr) {
	bestRank := 0
	for _, addr := range own {
		rank := 0
		switch addr = syntax.CanonicalAddr(addr); {
		case addr.Is4() != is4 || !syntax.IsUnicast(addr):
		case scopeOf(addr) == scopeOf(offered):
			rank = 2 + sharedBits(addr, offered)
		case scopeOf(addr) >= min(scopeOf(offered), scopePrivate):
			rank = 1
		}
		if rank > bestRank {
			best, bestRank = addr, rank
		}
	}
	return best
}

// sharedBits is the length of the common prefix, without the host's part, or 0
// if it is too short to show a shared network.
func sharedBits(own, offered netip.Addr) int {
	least, most := 48, 64
	if own.Is4() {
		least, most = 8, 24
		if scopeOf(own) == scopeGlobal {
			least = 24
		}
	}
	for bits := most; bits >= least; bits-- {
		if netip.PrefixFrom(own, bits).Contains(offered.WithZone("")) {
			return bits
		}
	}
	return 0
}
