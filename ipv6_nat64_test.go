package siptrust_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// What a DNS64 server makes of 192.0.0.170, under two prefixes.
const (
	wellKnownPrefix = "64:ff9b::192.0.0.170"
	ownPrefix       = "2001:db8:64::192.0.0.170"
)

// A dns64 is a resolver with the given records for RFC 7050's name. It notes its address lookups.
type dns64 struct {
	table
	asked []string
}

func newDNS64(records string) *dns64 {
	return &dns64{table: table{"ipv4only.arpa.": records, "v4.example.": "192.0.2.1"}}
}

func (d *dns64) LookupNetIP(ctx context.Context, network, name string) ([]netip.Addr, error) {
	d.asked = append(d.asked, network+" "+name)
	return d.table.LookupNetIP(ctx, network, name)
}

func TestNAT64Addrs(t *testing.T) {
	for _, tt := range []struct{ name, records, addr, want string }{
		// The results are those of RFC 6052, Section 2.4.
		{"a /32", "2001:db8:c000:aa::", "192.0.2.33", "2001:db8:c000:221::"},
		{"a /40", "2001:db8:1c0:0:aa::", "192.0.2.33", "2001:db8:1c0:2:21::"},
		{"a /48", "2001:db8:122:c000:0:aa00::", "192.0.2.33", "2001:db8:122:c000:2:2100::"},
		{"a /56", "2001:db8:122:3c0:0:aa::", "192.0.2.33", "2001:db8:122:3c0:0:221::"},
		{"a /64", "2001:db8:122:344:c0:0:aa00:0", "192.0.2.33", "2001:db8:122:344:c0:2:2100:0"},
		{"a /96", "2001:db8:122:344::192.0.0.170", "192.0.2.33", "2001:db8:122:344::192.0.2.33"},
		{"the well-known prefix", wellKnownPrefix, "192.0.2.33", "64:ff9b::192.0.2.33"},

		// RFC 7050, Section 3.
		{"only the second well-known address", "64:ff9b::192.0.0.171", "192.0.2.33", "64:ff9b::192.0.2.33"},
		{"both addresses show one prefix", wellKnownPrefix + " 64:ff9b::192.0.0.171", "192.0.2.33", "64:ff9b::192.0.2.33"},
		{"every prefix, in the order received", ownPrefix + " " + wellKnownPrefix + " 2001:db8:64::192.0.0.171", "192.0.2.33",
			"2001:db8:64::192.0.2.33 64:ff9b::192.0.2.33"},
		{"a prefix that holds the first address", "2001:db8:c000:aa::192.0.0.170 2001:db8:c000:aa::192.0.0.171", "192.0.2.33",
			"2001:db8:c000:aa::192.0.2.33"},
		{"a prefix that holds the second address", "2001:db8:c000:ab::192.0.0.170 2001:db8:c000:ab::192.0.0.171", "192.0.2.33",
			"2001:db8:c000:ab::192.0.2.33"},
		{"no records", "", "192.0.2.33", ""},
		{"a captive portal's answer", "2001:db8::1", "192.0.2.33", ""},
		{"an address at no standard place", "2001:db8::c000:aa:0", "192.0.2.33", ""},
		{"the name's own IPv4 addresses", "192.0.0.170 ::ffff:192.0.0.171", "192.0.2.33", ""},

		{"a mapped address is IPv4", wellKnownPrefix, "::ffff:192.0.2.33", "64:ff9b::192.0.2.33"},
		{"an IPv6 address", ownPrefix, "2001:db8::1", ""},
		{"a private address needs a network's own prefix", wellKnownPrefix + " " + ownPrefix, "10.0.0.1", "2001:db8:64::10.0.0.1"},
		{"so does one behind a carrier's NAT", wellKnownPrefix, "100.64.0.1", ""},
		{"loopback", ownPrefix, "127.0.0.1", ""},
		{"link-local", ownPrefix, "169.254.0.1", ""},
		{"multicast", ownPrefix, "224.0.1.75", ""},
		{"unspecified", ownPrefix, "0.0.0.0", ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			var want []netip.Addr
			for addr := range strings.FieldsSeq(tt.want) {
				want = append(want, ip(addr))
			}
			got, err := siptrust.NAT64Addrs(t.Context(), newDNS64(tt.records), ip(tt.addr))
			require.NoError(t, err)
			assert.Equal(t, fmt.Sprint(want), fmt.Sprint(got))
		})
	}
}

func TestNAT64AddrsAsksForAAAARecordsOnly(t *testing.T) {
	resolver := newDNS64(ownPrefix)
	require.NoError(t, errorOf(siptrust.NAT64Addrs(t.Context(), resolver, ip("192.0.2.33"))))
	assert.Equal(t, of("ip6 ipv4only.arpa."), resolver.asked)
}

func TestNAT64AddrsWithoutAnAnswer(t *testing.T) {
	var noContext context.Context
	for _, tt := range []struct {
		name     string
		ctx      context.Context
		resolver siptrust.Resolver
		addr     netip.Addr
		want     error
	}{
		{"no such name means no DNS64", t.Context(), table{}, ip("192.0.2.33"), nil},
		{"a failure does not", t.Context(), newDNS64("fail"), ip("192.0.2.33"), siptrust.ErrLookupFailed},
		{"the zero address needs no lookup", t.Context(), newDNS64("fail"), netip.Addr{}, nil},
		{"no resolver", t.Context(), nil, ip("192.0.2.33"), siptrust.ErrConfig},
		{"no context", noContext, newDNS64(ownPrefix), ip("192.0.2.33"), siptrust.ErrConfig},
	} {
		t.Run(tt.name, func(t *testing.T) {
			addrs, err := siptrust.NAT64Addrs(tt.ctx, tt.resolver, tt.addr)
			verdict.Require(t, err, tt.want)
			assert.Empty(t, addrs)
		})
	}
}

func TestLocateThroughNAT64(t *testing.T) {
	const translated = "[2001:db8:64::c000:221]"
	for _, tt := range []struct {
		name, uri, records string
		family             siptrust.AddrType
		want               string
	}{
		{"the literal, and then its translation", "sip:192.0.2.33", ownPrefix, 0, "UDP 192.0.2.33:5060, UDP " + translated + ":5060"},
		{"with the URI's port and transport", "sips:192.0.2.33:7", ownPrefix, 0, "TLS 192.0.2.33:7, TLS " + translated + ":7"},
		{"a maddr", "sip:example.com;maddr=192.0.2.33", ownPrefix, 0, "UDP 192.0.2.33:5060, UDP " + translated + ":5060"},
		{"every prefix, for a host with IPv6 alone", "sip:192.0.2.33", ownPrefix + " " + wellKnownPrefix, siptrust.IP6,
			"UDP " + translated + ":5060, UDP [64:ff9b::c000:221]:5060"},
		{"no DNS64", "sip:192.0.2.33", "", 0, "UDP 192.0.2.33:5060"},
		{"a failed lookup does not hide the literal", "sip:192.0.2.33", "fail", 0, "UDP 192.0.2.33:5060"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			requireTargets(t, siptrust.Locator{Resolver: newDNS64(tt.records), NAT64: true, Family: tt.family}, tt.uri, tt.want)
		})
	}
}

func TestLocateThroughNAT64Refuses(t *testing.T) {
	for _, tt := range []struct {
		name     string
		resolver siptrust.Resolver
		want     error
	}{
		{"no DNS64", newDNS64(""), siptrust.ErrNoSIPServer},
		{"a failed lookup", newDNS64("fail"), siptrust.ErrLookupFailed},
		{"no resolver", nil, siptrust.ErrConfig},
	} {
		t.Run(tt.name, func(t *testing.T) {
			l := siptrust.Locator{Resolver: tt.resolver, NAT64: true, Family: siptrust.IP6}
			require.ErrorIs(t, errorOf(l.Locate(t.Context(), "sip:192.0.2.33")), tt.want)
		})
	}
}

func TestNAT64PrefixesAreLookedUpOnlyWhenNeeded(t *testing.T) {
	for _, tt := range []struct {
		name, uri string
		locator   siptrust.Locator
		want      string
	}{
		{"the option is off", "sip:192.0.2.33", siptrust.Locator{}, "UDP 192.0.2.33:5060"},
		{"the host has IPv4 alone", "sip:192.0.2.33", siptrust.Locator{NAT64: true, Family: siptrust.IP4}, "UDP 192.0.2.33:5060"},
		{"an IPv6 literal", "sip:[2001:db8::1]", siptrust.Locator{NAT64: true}, "UDP [2001:db8::1]:5060"},
		{"a name, which DNS64 translates", "sip:v4.example:5060", siptrust.Locator{NAT64: true}, "UDP 192.0.2.1:5060"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			resolver := newDNS64(ownPrefix)
			tt.locator.Resolver = resolver
			requireTargets(t, tt.locator, tt.uri, tt.want)
			assert.NotContains(t, strings.Join(resolver.asked, " "), "ipv4only.arpa")
		})
	}

	t.Run("the caller is content with the literal", func(t *testing.T) {
		resolver := newDNS64(ownPrefix)
		for _, err := range (siptrust.Locator{Resolver: resolver, NAT64: true}).Targets(t.Context(), "sip:192.0.2.33") {
			require.NoError(t, err)
			break
		}
		assert.Empty(t, resolver.asked)
	})
}
