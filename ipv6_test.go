package siptrust

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	ip     = netip.MustParseAddr
	v4, v6 = ip("192.0.2.1"), ip("2001:db8::1")
)

func TestRecordRoute(t *testing.T) {
	const name = "p.example.com"
	cert := root.Leaf("DNS:"+name, "DNS:*.example.net", "IP:192.0.2.1").Certificate
	secure, plain := Side{Addr: v6, Name: name, Transport: TLS, Certificate: cert}, Side{Addr: v6, Name: name}
	for _, tt := range []struct {
		name   string
		relay  Relay
		want   []string
		needed bool
	}{
		{"RFC 6157, Figure 1", Relay{In: Side{Addr: v4}, Out: Side{Addr: v6}},
			of("<sip:[2001:db8::1];lr>", "<sip:192.0.2.1;lr>"), true},
		{"IPv4 UDP to IPv6 TCP", Relay{In: Side{Addr: v4, Port: 5060}, Out: Side{Addr: v6, Port: 5070, Transport: TCP}},
			of("<sip:[2001:db8::1]:5070;transport=tcp;lr>", "<sip:192.0.2.1:5060;transport=udp;lr>"), true},
		{"one name for both families, and no port", Relay{In: Side{Addr: v4, Name: "P.example.com."}, Out: plain},
			of("<sip:p.example.com;lr>"), true},
		{"a Unicode name on a wildcard socket", Relay{In: Side{Addr: ip("::"), Name: " bücher.example\n"}, Out: plain},
			of("<sip:p.example.com;lr>", "<sip:xn--bcher-kva.example;lr>"), true},
		{"a mapped address is IPv4", Relay{In: Side{Addr: ip("::ffff:192.0.2.1"), Transport: SCTP}, Out: Side{Addr: v4, Transport: SCTP}},
			of("<sip:192.0.2.1;transport=sctp;lr>"), false},
		{"no zone", Relay{In: Side{Addr: ip("fe80::1%eth0")}, Out: Side{Addr: v6}},
			of("<sip:[2001:db8::1];lr>", "<sip:[fe80::1];lr>"), false},
		{"TLS is sips", Relay{In: plain, Out: secure},
			of("<sips:p.example.com;lr>", "<sip:p.example.com;transport=udp;lr>"), true},
		{"TLS by name", Relay{In: secure, Out: secure, TLSStyle: TLSRouteName}, of("<sip:p.example.com;lr>"), false},
		{"TLS by name, beside UDP", Relay{In: plain, Out: secure, TLSStyle: TLSRouteName},
			of("<sip:p.example.com;lr>", "<sip:p.example.com;transport=udp;lr>"), true},
		{"TLS by parameter", Relay{In: secure, Out: secure, TLSStyle: TLSRouteTransportParam},
			of("<sip:p.example.com;transport=tls;lr>"), false},
		{"TLS with a name and no certificate", Relay{In: Side{Name: name, Port: 5071, Transport: TLS}, Out: secure},
			of("<sips:p.example.com;lr>", "<sips:p.example.com:5071;lr>"), true},
		{"TLS under a lenient policy", Relay{Policy: Policy{AllowWildcards: true, AllowIPAddresses: true},
			In: Side{Addr: v4, Transport: TLS, Certificate: cert}, Out: Side{Addr: v4, Name: "p.example.net", Transport: TLS, Certificate: cert}},
			of("<sips:p.example.net;lr>", "<sips:192.0.2.1;lr>"), false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			got, err := tt.relay.RecordRoute()
			require.NoError(t, err)
			assert.Equal(t, tt.want, got)
			assert.Equal(t, tt.needed, tt.relay.NeedsRecordRoute())

			// What is written is recognized again, from either end of the dialog.
			next := "<sip:next.example;lr>"
			for range 2 {
				rest, dropped, err := DropOwnRoutes(append(slices.Clone(got), next), tt.relay.In, tt.relay.Out)
				require.NoError(t, err)
				assert.Equal(t, of(next), rest)
				if len(got) == 2 {
					assert.Equal(t, got[0] == tt.want[0], dropped[1] == tt.relay.In)
				}
				slices.Reverse(got)
			}
		})
	}
}

func TestEachEntryLeadsBackToItsSide(t *testing.T) {
	relay := Relay{In: Side{Addr: v4, Port: 5060}, Out: Side{Addr: v6, Port: 5070, Transport: TCP}}
	entries, err := relay.RecordRoute()
	require.NoError(t, err)
	for i, side := range of(relay.Out, relay.In) {
		targets, err := Locator{}.Locate(t.Context(), entries[i])
		require.NoError(t, err)
		assert.Equal(t, of(Target{netip.AddrPortFrom(side.Addr, side.Port), side.Transport, side.Addr.String()}), targets)
	}
}

func TestRecordRouteRefuses(t *testing.T) {
	cert := root.Leaf("URI:sip:example.com", "IP:192.0.2.1").Certificate
	for _, tt := range []struct {
		name  string
		side  Side
		style TLSRouteStyle
		says  string
	}{
		{"zero", Side{}, 0, "neither"},
		{"unspecified IPv4", Side{Addr: ip("::ffff:0.0.0.0")}, 0, "no peer can reach"},
		{"unspecified IPv6", Side{Addr: ip("::%eth0")}, 0, "no peer can reach"},
		{"unspecified as a name", Side{Name: "0.0.0.0"}, 0, "no peer can reach"},
		{"multicast", Side{Addr: ip("ff02::1")}, 0, "no peer can reach"},
		{"a wildcard", Side{Name: "*.example.com"}, 0, "no peer can reach"},
		{"a name that adds a header", Side{Name: "a>\r\nVia: x"}, 0, "not a host alone"},
		{"a name that adds a parameter", Side{Name: "a;maddr=b"}, 0, "not a host alone"},
		{"a name with a port", Side{Name: "a.example:5060"}, 0, "not a host alone"},
		{"an unknown transport", Side{Addr: v4, Transport: 9}, 0, "Transport(9)"},
		{"an unknown style", Side{Addr: v4}, 9, "TLSStyle"},
		{"TLS with neither name nor certificate", Side{Addr: v4, Transport: TLS}, 0, "needs a Name"},
		{"a name outside the certificate", Side{Name: "p.example.com", Transport: TLS, Certificate: cert}, TLSRouteTransportParam, `found "example.com"`},
		{"an address in the certificate", Side{Addr: v4, Transport: TLS, Certificate: cert}, 0, "AllowIPAddresses"},
		{"TLS by name, with a port", Side{Name: "example.com", Port: 5061, Transport: TLS}, TLSRouteName, "would use UDP"},
		{"TLS by name, with an address", Side{Addr: v4, Transport: TLS}, TLSRouteName, "would use UDP"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, relay := range []Relay{{In: tt.side, Out: Side{Addr: v6}}, {In: Side{Addr: v6}, Out: tt.side}} {
				relay.TLSStyle = tt.style
				got, err := relay.RecordRoute()
				requireVerdict(t, err, ErrConfig, tt.says)
				assert.Nil(t, got)
			}
		})
	}
}

func TestNames(t *testing.T) {
	assert.Equal(t, "UDP SCTP none IP6 AddrType(3) ExceptAltc Exception(0) SDPFaultKind(0)",
		fmt.Sprint(UDP, SCTP, AddrType(0), IP6, AddrType(3), ExceptAltc, Exception(0), SDPFaultKind(0)))
}
