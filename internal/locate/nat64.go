package locate

import (
	"context"
	"net/netip"
	"slices"
)

// A DNS64 server gives this name IPv6 addresses, though it has only the two IPv4 ones below. So
// the answer shows how the network embeds an IPv4 address (RFC 7050, Section 3).
const ipv4Only = "ipv4only.arpa."

var wellKnownAddrs = [...][4]byte{{192, 0, 0, 170}, {192, 0, 0, 171}}

// The lengths that a prefix may have (RFC 6052, Section 2.2).
var prefixLengths = [...]int{32, 40, 48, 56, 64, 96}

// maxPrefixes bounds the result. A network has one or two.
const maxPrefixes = 16

var (
	wellKnownPrefix = netip.MustParsePrefix("64:ff9b::/96")

	// Ranges that are neither private nor global.
	sharedSpace   = netip.MustParsePrefix("100.64.0.0/10")
	protocolSpace = netip.MustParsePrefix("192.0.0.0/24")
)

// CanTranslate reports an IPv4 address that could lie beyond a translator.
func CanTranslate(addr netip.Addr) bool { return addr.Unmap().Is4() && addr.IsGlobalUnicast() }

// NAT64 returns the IPv6 addresses at which the network's translators offer an IPv4 address.
func NAT64(ctx context.Context, resolver Resolver, addr netip.Addr) ([]netip.Addr, error) {
	if !CanTranslate(addr) {
		return nil, nil
	}
	answers, err := resolver.LookupNetIP(ctx, "ip6", ipv4Only)
	if err != nil && !isNoRecords(err) {
		return nil, err
	}
	addr = addr.Unmap()
	isGlobal := !addr.IsPrivate() && !sharedSpace.Contains(addr) && !protocolSpace.Contains(addr)
	var addrs []netip.Addr
	for _, prefix := range prefixesIn(answers) {
		if isGlobal || prefix != wellKnownPrefix { // RFC 6052, Section 3.1
			addrs = append(addrs, embed(prefix, addr.As4()))
		}
	}
	return addrs, nil
}

// prefixesIn looks for the first well-known address. If a prefix happens to hold those bits too,
// it looks for the second.
func prefixesIn(answers []netip.Addr) []netip.Prefix {
	for _, known := range wellKnownAddrs {
		if prefixes, ambiguous := prefixesOf(known, answers); !ambiguous && len(prefixes) > 0 {
			return prefixes
		}
	}
	return nil
}

func prefixesOf(known [4]byte, answers []netip.Addr) (prefixes []netip.Prefix, ambiguous bool) {
	for _, answer := range answers {
		if !answer.Is6() || answer.Is4In6() {
			continue
		}
		var found []netip.Prefix
		for _, length := range prefixLengths {
			if extract(answer, length) == known {
				found = append(found, netip.PrefixFrom(answer, length).Masked())
			}
		}
		if len(found) > 1 {
			return nil, true
		}
		if len(found) == 1 && !slices.Contains(prefixes, found[0]) && len(prefixes) < maxPrefixes {
			prefixes = append(prefixes, found[0])
		}
	}
	return prefixes, false
}

// positions returns where the four bytes of an IPv4 address go after a prefix. Byte 8 is reserved.
func positions(length int) (at [4]int) {
	next := length / 8
	for i := range at {
		if next == 8 {
			next++
		}
		at[i] = next
		next++
	}
	return at
}

func extract(addr netip.Addr, length int) (v4 [4]byte) {
	bytes := addr.As16()
	for i, at := range positions(length) {
		v4[i] = bytes[at]
	}
	return v4
}

func embed(prefix netip.Prefix, v4 [4]byte) netip.Addr {
	bytes := prefix.Addr().As16()
	for i, at := range positions(prefix.Bits()) {
		bytes[at] = v4[i]
	}
	return netip.AddrFrom16(bytes)
}
