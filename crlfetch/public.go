package crlfetch

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"syscall"
)

// publicClient returns a client that a certificate cannot aim at our own network. It judges the
// address that is about to be dialled, and not the name, so that DNS cannot fool it.
func publicClient() *http.Client {
	dialer := net.Dialer{Control: func(_, address string, _ syscall.RawConn) error { return checkPublic(address) }}
	return &http.Client{Transport: &http.Transport{
		DialContext:            dialer.DialContext,
		DisableKeepAlives:      true, // the next request is an hour away
		MaxResponseHeaderBytes: 64 << 10,
	}}
}

func checkPublic(address string) error {
	addr, err := netip.ParseAddrPort(address)
	if err != nil || addr.Port() != 80 || !isPublic(addr.Addr()) {
		return fmt.Errorf("%s is not port 80 of a public address; for a CA on your own network, set crlfetch.Config.Client", address)
	}
	return nil
}

var (
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	nat64      = netip.MustParsePrefix("64:ff9b::/96")

	// The ranges of RFC 6890 that netip's own methods take for global.
	special = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),
		netip.MustParsePrefix("100.64.0.0/10"),
		netip.MustParsePrefix("192.0.0.0/24"),
		netip.MustParsePrefix("192.0.2.0/24"),
		netip.MustParsePrefix("198.18.0.0/15"),
		netip.MustParsePrefix("198.51.100.0/24"),
		netip.MustParsePrefix("203.0.113.0/24"),
		netip.MustParsePrefix("240.0.0.0/4"),
		netip.MustParsePrefix("2001::/23"),
		netip.MustParsePrefix("2001:db8::/32"),
		netip.MustParsePrefix("2002::/16"),
	}
)

func isPublic(addr netip.Addr) bool {
	addr = addr.Unmap()
	if nat64.Contains(addr) { // it leads to the IPv4 address in its last four bytes
		bytes := addr.As16()
		addr = netip.AddrFrom4([4]byte(bytes[12:]))
	}
	if addr.Is6() && !globalIPv6.Contains(addr) {
		return false
	}
	isSpecial := slices.ContainsFunc(special, func(prefix netip.Prefix) bool { return prefix.Contains(addr) })
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !isSpecial
}
