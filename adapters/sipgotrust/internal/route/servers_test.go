package route_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A zone is a resolver for b.test, whose SRV records are all for TLS.
type zone struct {
	srv   []*net.SRV
	hosts map[string][]netip.Addr // the lookup of any other host fails
	asked []string
}

func (z *zone) LookupSRV(_ context.Context, service, _, name string) (string, []*net.SRV, error) {
	if service == "sips" || strings.HasPrefix(name, "_sips.") {
		return "", z.srv, nil
	}
	return "", nil, nil
}

func (z *zone) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	z.asked = append(z.asked, host)
	addrs, ok := z.hosts[host]
	if !ok {
		return nil, errors.New("SERVFAIL")
	}
	return addrs, nil
}

func srv(host string, port uint16) *net.SRV { return &net.SRV{Target: host, Port: port} }

func addresses(names string) (addrs []netip.Addr) {
	for name := range strings.FieldsSeq(names) {
		addrs = append(addrs, address(name))
	}
	return addrs
}

var secureHop = route.Hop{URI: "sip:b.test", Transports: transports{tls}}

// walk describes all of a hop's servers, with "error" for a failed lookup.
func walk(t *testing.T, locator siptrust.Locator, hop route.Hop) (got []string) {
	for server, err := range route.Servers(t.Context(), locator, hop, "proved.test") {
		if err != nil {
			got = append(got, "error")
			continue
		}
		got = append(got, describe(server))
		for _, target := range server {
			assert.Equal(t, "proved.test", target.Domain)
		}
	}
	return got
}

func TestServersKeepEachHostsAddressesTogether(t *testing.T) {
	hosts := map[string][]netip.Addr{
		"one":     addresses("q1 a1"),
		"two":     addresses("a2 q2 a3"),
		"overlap": addresses("q1 a4"),
		"untidy": {
			netip.IPv4Unspecified(), netip.MustParseAddr("::ffff:192.0.2.5"), {}, netip.IPv6Unspecified(),
			netip.MustParseAddr("::ffff:192.0.2.6"), address("a5"), address("a6"),
		},
	}
	for _, tt := range []struct {
		name   string
		srv    []*net.SRV
		family siptrust.AddrType
		want   []string
	}{
		{name: "two hosts", srv: []*net.SRV{srv("one", 5060), srv("two", 5060)}, want: []string{"TLS q1 a1", "TLS a2 q2 a3"}},
		{name: "one family", srv: []*net.SRV{srv("one", 5060), srv("two", 5060)}, family: siptrust.IP4, want: []string{"TLS a1", "TLS a2 a3"}},
		{name: "one host on two ports", srv: []*net.SRV{srv("one", 1), srv("one", 2)}, want: []string{"TLS q1 a1 :1", "TLS q1 a1 :2"}},
		{name: "a failed lookup keeps its place", srv: []*net.SRV{srv("broken", 5060), srv("one", 5060)}, want: []string{"error", "TLS q1 a1"}},
		{name: "mapped, unspecified and repeated addresses", srv: []*net.SRV{srv("untidy", 5060)}, want: []string{"TLS a5 a6"}},
		{name: "hosts that share an address", srv: []*net.SRV{srv("one", 1), srv("overlap", 2)}, want: []string{"TLS q1 a1 :1", "TLS q1 a4 :2"}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			locator := siptrust.Locator{Resolver: &zone{srv: tt.srv, hosts: hosts}, Family: tt.family}
			assert.Equal(t, tt.want, walk(t, locator, secureHop))
		})
	}
}

func TestServersHaveOnlyTargetsThatDNSNames(t *testing.T) {
	locator := siptrust.Locator{Transports: transports{tls}, Resolver: &zone{
		srv:   []*net.SRV{srv("one", 1), srv("two", 2), srv("one", 3)},
		hosts: map[string][]netip.Addr{"one": addresses("a1 a2"), "two": addresses("a1 a3")},
	}}
	want, err := locator.Locate(t.Context(), "sip:b.test")
	require.NoError(t, err)
	var got []siptrust.Target
	for server, err := range route.Servers(t.Context(), locator, secureHop, "b.test") {
		require.NoError(t, err)
		got = append(got, server...)
	}
	assert.Equal(t, want, got)
}

func TestServersAreLookedUpOnlyWhenWanted(t *testing.T) {
	for _, first := range []string{"one", "broken"} {
		dns := &zone{srv: []*net.SRV{srv(first, 1), srv("two", 1)}, hosts: map[string][]netip.Addr{"one": addresses("a1 q1")}}
		for _, err := range route.Servers(t.Context(), siptrust.Locator{Resolver: dns}, secureHop, "b.test") {
			assert.Equal(t, first == "broken", err != nil)
			break
		}
		assert.Equal(t, []string{first}, dns.asked)
	}
}

func TestHostWithManyAddressesIsSeveralServers(t *testing.T) {
	var names []string
	for i := range 40 {
		names = append(names, fmt.Sprint("a", i+1))
	}
	dns := &zone{srv: []*net.SRV{srv("one", 5060)}, hosts: map[string][]netip.Addr{"one": addresses(strings.Join(names, " "))}}
	want := []string{"TLS " + strings.Join(names[:32], " "), "TLS " + strings.Join(names[32:], " ")}
	assert.Equal(t, want, walk(t, siptrust.Locator{Resolver: dns}, secureHop))
}

type zoneWithNAPTR struct{ *zone }

func (zoneWithNAPTR) LookupNAPTR(context.Context, string) ([]siptrust.NAPTR, error) {
	return []siptrust.NAPTR{{Flags: "s", Service: "SIPS+D2W", Replacement: "_sips._ws.b.test."}}, nil
}

func TestServersFollowNAPTRIfTheResolverHasIt(t *testing.T) {
	dns := &zone{srv: []*net.SRV{srv("one", 443)}, hosts: map[string][]netip.Addr{"one": addresses("a1 q1")}}
	hop := route.Hop{URI: "sip:b.test", Transports: transports{tls, wss}}
	assert.Equal(t, []string{"WSS a1 q1 :443"}, walk(t, siptrust.Locator{Resolver: zoneWithNAPTR{dns}}, hop))
}

func TestNameWithNoResolverIsAnError(t *testing.T) {
	assert.Equal(t, []string{"error"}, walk(t, siptrust.Locator{}, secureHop))
}
