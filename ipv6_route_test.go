package siptrust_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestRecordRoute(t *testing.T) {
	const name = "p.example.com"
	cert := root.Leaf("DNS:"+name, "DNS:*.example.net", "IP:192.0.2.1").Certificate
	secure, plain := siptrust.Side{Addr: v6, Name: name, Transport: siptrust.TLS, Certificate: cert}, siptrust.Side{Addr: v6, Name: name}
	wss := siptrust.Side{Addr: v6, Name: name, Port: 8443, Transport: siptrust.WSS}
	for _, tt := range []struct {
		name   string
		relay  siptrust.Relay
		want   []string
		needed bool
	}{
		{"RFC 6157, Figure 1", siptrust.Relay{In: siptrust.Side{Addr: v4}, Out: siptrust.Side{Addr: v6}},
			of("<sip:[2001:db8::1];lr>", "<sip:192.0.2.1;lr>"), true},
		{"IPv4 UDP to IPv6 TCP", siptrust.Relay{In: siptrust.Side{Addr: v4, Port: 5060}, Out: siptrust.Side{Addr: v6, Port: 5070, Transport: siptrust.TCP}},
			of("<sip:[2001:db8::1]:5070;transport=tcp;lr>", "<sip:192.0.2.1:5060;transport=udp;lr>"), true},
		{"one name for both families, and no port", siptrust.Relay{In: siptrust.Side{Addr: v4, Name: "P.example.com."}, Out: plain},
			of("<sip:p.example.com;lr>"), true},
		{"a Unicode name on a wildcard socket", siptrust.Relay{In: siptrust.Side{Addr: ip("::"), Name: " bücher.example\n"}, Out: plain},
			of("<sip:p.example.com;lr>", "<sip:xn--bcher-kva.example;lr>"), true},
		{"a mapped address is IPv4", siptrust.Relay{In: siptrust.Side{Addr: ip("::ffff:192.0.2.1"), Transport: siptrust.SCTP}, Out: siptrust.Side{Addr: v4, Transport: siptrust.SCTP}},
			of("<sip:192.0.2.1;transport=sctp;lr>"), false},
		{"no zone", siptrust.Relay{In: siptrust.Side{Addr: ip("fe80::1%eth0")}, Out: siptrust.Side{Addr: v6}},
			of("<sip:[2001:db8::1];lr>", "<sip:[fe80::1];lr>"), false},
		{"TLS is sips", siptrust.Relay{In: plain, Out: secure},
			of("<sips:p.example.com;lr>", "<sip:p.example.com;transport=udp;lr>"), true},
		{"TLS by name", siptrust.Relay{In: secure, Out: secure, TLSStyle: siptrust.TLSRouteName}, of("<sip:p.example.com;lr>"), false},
		{"TLS by name, beside UDP", siptrust.Relay{In: plain, Out: secure, TLSStyle: siptrust.TLSRouteName},
			of("<sip:p.example.com;lr>", "<sip:p.example.com;transport=udp;lr>"), true},
		{"TLS by parameter", siptrust.Relay{In: secure, Out: secure, TLSStyle: siptrust.TLSRouteTransportParam},
			of("<sip:p.example.com;transport=tls;lr>"), false},
		{"TLS as sips over TCP, beside clear TCP", siptrust.Relay{In: siptrust.Side{Name: name, Transport: siptrust.TCP}, Out: secure, TLSStyle: siptrust.TLSRouteSIPSTCP},
			of("<sips:p.example.com;transport=tcp;lr>", "<sip:p.example.com;transport=tcp;lr>"), true},
		{"TLS as sips over TCP, beside WSS", siptrust.Relay{In: wss, Out: secure, TLSStyle: siptrust.TLSRouteSIPSTCP},
			of("<sips:p.example.com;transport=tcp;lr>", "<sips:p.example.com:8443;transport=ws;lr>"), true},
		{"TLS with a name and no certificate", siptrust.Relay{In: siptrust.Side{Name: name, Port: 5071, Transport: siptrust.TLS}, Out: secure},
			of("<sips:p.example.com;lr>", "<sips:p.example.com:5071;lr>"), true},
		{"a name on a wildcard socket, outbound", siptrust.Relay{In: plain, Out: siptrust.Side{Addr: ip("::"), Name: "q.example"}},
			of("<sip:q.example;lr>", "<sip:p.example.com;lr>"), true},
		{"TLS by parameter, with a port", siptrust.Relay{In: siptrust.Side{Name: name, Port: 5071, Transport: siptrust.TLS}, Out: secure, TLSStyle: siptrust.TLSRouteTransportParam},
			of("<sip:p.example.com;transport=tls;lr>", "<sip:p.example.com:5071;transport=tls;lr>"), true},
		{"WS", siptrust.Relay{In: siptrust.Side{Addr: v4, Transport: siptrust.WS}, Out: plain},
			of("<sip:p.example.com;transport=udp;lr>", "<sip:192.0.2.1;transport=ws;lr>"), true},
		{"WSS", siptrust.Relay{In: wss, Out: secure}, of("<sips:p.example.com;lr>", "<sips:p.example.com:8443;transport=ws;lr>"), true},
		{"WSS, in the style of a name", siptrust.Relay{In: wss, Out: wss, TLSStyle: siptrust.TLSRouteName}, of("<sip:p.example.com:8443;transport=wss;lr>"), false},
		{"TLS under a lenient policy", siptrust.Relay{Policy: siptrust.Policy{AllowWildcards: true, AllowIPAddresses: true},
			In: siptrust.Side{Addr: v4, Transport: siptrust.TLS, Certificate: cert}, Out: siptrust.Side{Addr: v4, Name: "p.example.net", Transport: siptrust.TLS, Certificate: cert}},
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
				rest, dropped, err := siptrust.DropOwnRoutes(append(slices.Clone(got), next), tt.relay.In, tt.relay.Out)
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
	relay := siptrust.Relay{In: siptrust.Side{Addr: v4, Port: 5060}, Out: siptrust.Side{Addr: v6, Port: 5070, Transport: siptrust.TCP}}
	entries, err := relay.RecordRoute()
	require.NoError(t, err)
	for i, side := range of(relay.Out, relay.In) {
		targets, err := siptrust.Locator{}.Locate(t.Context(), entries[i])
		require.NoError(t, err)
		assert.Equal(t, of(siptrust.Target{netip.AddrPortFrom(side.Addr, side.Port), side.Transport, side.Addr.String()}), targets)
	}
}

func TestRecordRouteRefuses(t *testing.T) {
	cert := root.Leaf("URI:sip:example.com", "IP:192.0.2.1").Certificate
	for _, tt := range []struct {
		name  string
		side  siptrust.Side
		style siptrust.TLSRouteStyle
		says  string
	}{
		{"zero", siptrust.Side{}, 0, "neither"},
		{"unspecified IPv4", siptrust.Side{Addr: ip("::ffff:0.0.0.0")}, 0, "no peer can reach"},
		{"unspecified IPv6", siptrust.Side{Addr: ip("::%eth0")}, 0, "no peer can reach"},
		{"unspecified as a name", siptrust.Side{Name: "0.0.0.0"}, 0, "no peer can reach"},
		{"multicast", siptrust.Side{Addr: ip("ff02::1")}, 0, "no peer can reach"},
		{"a wildcard", siptrust.Side{Name: "*.example.com"}, 0, "no peer can reach"},
		{"a name that adds a header", siptrust.Side{Name: "a>\r\nVia: x"}, 0, "not a host alone"},
		{"a name that adds a parameter", siptrust.Side{Name: "a;maddr=b"}, 0, "not a host alone"},
		{"a name with a port", siptrust.Side{Name: "a.example:5060"}, 0, "not a host alone"},
		{"an unknown transport", siptrust.Side{Addr: v4, Transport: 9}, 0, "Transport(9)"},
		{"an unknown style", siptrust.Side{Addr: v4}, siptrust.TLSRouteSIPSTCP + 1, "TLSStyle"},
		{"TLS with neither name nor certificate", siptrust.Side{Addr: v4, Transport: siptrust.TLS}, 0, "needs a Name"},
		{"WSS with a name outside the certificate", siptrust.Side{Name: "p.example.com", Transport: siptrust.WSS, Certificate: cert}, 0, `found "example.com"`},
		{"a name outside the certificate", siptrust.Side{Name: "p.example.com", Transport: siptrust.TLS, Certificate: cert}, siptrust.TLSRouteTransportParam, `found "example.com"`},
		{"an address in the certificate", siptrust.Side{Addr: v4, Transport: siptrust.TLS, Certificate: cert}, 0, "AllowIPAddresses"},
		{"TLS by name, with a port", siptrust.Side{Name: "example.com", Port: 5061, Transport: siptrust.TLS}, siptrust.TLSRouteName, "would use UDP"},
		{"TLS by name, with an address", siptrust.Side{Addr: v4, Transport: siptrust.TLS}, siptrust.TLSRouteName, "would use UDP"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, relay := range []siptrust.Relay{{In: tt.side, Out: siptrust.Side{Addr: v6}}, {In: siptrust.Side{Addr: v6}, Out: tt.side}} {
				relay.TLSStyle = tt.style
				got, err := relay.RecordRoute()
				verdict.Require(t, err, siptrust.ErrConfig, tt.says)
				assert.Nil(t, got)
			}
		})
	}
}

func TestRouteSets(t *testing.T) {
	const a, b = "<sip:[2001:db8::1];lr>", "<sip:192.0.2.1;lr>" // RFC 6157, Figure 1
	const named = `"Edge, \"<1>\"" <SIPS:u,v@p.example;lr;x=Y> ;note="a, b"`
	for _, tt := range []struct {
		name         string
		values, want []string
	}{
		{"none", nil, nil},
		{"a header each", of(a, b), of(a, b)},
		{"a list in one header", of(a + "," + b), of(a, b)},
		{"empty elements and white space", of(" , "+a+" ,\r\n\t"+b+" ,", ""), of(a, b)},
		{"commas in names, users and parameters", of(named+", Core "+a, b), of(named, "Core "+a, b)},
		{"a folded entry", of("Core\r\n " + a + "\r\n\t;x \r\n "), of("Core " + a + " ;x")},
	} {
		t.Run(tt.name, func(t *testing.T) {
			uas, err := siptrust.UASRouteSet(tt.values)
			require.NoError(t, err)
			assert.Equal(t, tt.want, uas)

			uac, err := siptrust.UACRouteSet(tt.values)
			require.NoError(t, err)
			slices.Reverse(tt.want)
			assert.Equal(t, tt.want, uac)
		})
	}
}

func TestRouteSetsRefuse(t *testing.T) {
	for value, says := range map[string]string{
		"sip:a.example;lr":                    `"<"`,
		"<sip:a.example;lr":                   "not closed",
		"<sip:a.example;lr, <sip:b.example>":  "cannot contain",
		`"Edge <sip:a.example>`:               "closing quote",
		"<sip:2001:db8::1;lr>":                "needs brackets",
		"<tel:1>":                             "scheme",
		"<sip:a.example>\r\n<sip:b.example>":  "bare line break",
		"<sip:a.example;x=\r\nVia:b.example>": "cannot contain",
	} {
		set, err := siptrust.UACRouteSet(of("<sip:good.example>", value))
		verdict.Require(t, err, siptrust.ErrMalformedHeader, "value 2", says)
		assert.Nil(t, set)
	}
}

func TestDropOwnRoutes(t *testing.T) {
	var (
		tcp    = siptrust.Side{Addr: v4, Port: 5060, Transport: siptrust.TCP}
		udp    = siptrust.Side{Addr: v4, Port: 5060}
		secure = siptrust.Side{Addr: v6, Name: "p.example", Port: 5071, Transport: siptrust.TLS}
	)
	const next = "<sip:next.example;lr>"
	for _, tt := range []struct {
		name    string
		route   []string
		dropped []siptrust.Side
	}{
		{"no route", nil, nil},
		{"ours is not on top", of(next, "<sip:192.0.2.1;lr>"), nil},
		{"the default port and transport", of("<sip:192.0.2.1;lr>", next), of(udp)},
		{"two, as another stack spells them", of("<sip:[2001:DB8:0::1]:5071;transport=TLS;r2=on;lr>", "<sip:192.0.2.1;transport=tcp;lr=on>"), of(secure, tcp)},
		{"a name without its port", of("<sip:P.example;lr>"), of(secure)},
		{"an alias", of("<sips:example.com;lr>", "<sip:example.com:5060;transport=tcp>"), of(secure, tcp)},
		{"an alias on another port", of("<sip:example.com:5062;lr>"), nil},
		{"never three", of("<sip:192.0.2.1>", "<sips:p.example:5071>", "<sip:192.0.2.1;transport=tcp>"), of(udp, secure)},
		{"a spiral", of("<sip:192.0.2.1;lr>", "<sip:192.0.2.1;lr>"), of(udp)},
		{"another port", of("<sip:192.0.2.1:5062;lr>"), nil},
		{"another transport", of("<sip:192.0.2.1;transport=sctp;lr>"), nil},
		{"an unknown transport", of("<sip:192.0.2.1;transport=quic;lr>"), nil},
		{"our name as a user", of("<sip:p.example@evil.example;lr>"), nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			rest, dropped, err := siptrust.DropOwnRoutes(tt.route, tcp, udp, secure, siptrust.Side{Name: "example.com"})
			require.NoError(t, err)
			assert.Equal(t, tt.dropped, dropped)
			assert.True(t, slices.Equal(tt.route[len(tt.dropped):], rest), rest)
		})
	}
	_, _, err := siptrust.DropOwnRoutes(of(next), siptrust.Side{})
	require.ErrorIs(t, err, siptrust.ErrConfig)
	_, _, err = siptrust.DropOwnRoutes(of("<sip:192.0.2.1>", "<"), udp)
	require.ErrorIs(t, err, siptrust.ErrMalformedHeader)
}

func FuzzRoutes(f *testing.F) {
	f.Add(`"a, \"b" <sips:u@[2001:db8::1]:5061;lr>;x="y",` + "\r\n <sip:192.0.2.1;transport=udp>")
	f.Add("<sip:p.example")
	f.Fuzz(func(t *testing.T, value string) {
		passed, _, _ := siptrust.DropOwnRoutes(of("<sip:a>", value))
		require.NotRegexp(t, "[\r\n]", strings.Join(passed, ""))
		set, err := siptrust.UASRouteSet(of(value))
		if err != nil {
			require.Nil(t, set)
			return
		}
		require.NotRegexp(t, "[\r\n]", strings.Join(set, ""))
		require.Equal(t, set, testpki.Must(siptrust.UASRouteSet(set)))
		rest, dropped, err := siptrust.DropOwnRoutes(of(value), siptrust.Side{Addr: v4}, siptrust.Side{Addr: v6, Transport: siptrust.TLS})
		require.NoError(t, err)
		require.True(t, slices.Equal(set[len(dropped):], rest))
	})
}

func TestWhatIsWrittenComesBackAsTheSameSide(t *testing.T) {
	rng := seeded(1)
	for _, ports := range of(false, true) {
		var own []siptrust.Side
		for transport := range siptrust.WSS + 1 {
			own = append(own, siptrust.Side{Addr: v4, Name: "p.example", Transport: transport})
			if ports && transport != siptrust.TLS {
				own[transport].Port = 7000 + uint16(transport)
			}
		}
		for style := range siptrust.TLSRouteSIPSTCP + 1 {
			for _, in := range own {
				for _, out := range own {
					entries := testpki.Must(siptrust.Relay{In: in, Out: out, TLSStyle: style}.RecordRoute())
					want, listed := slices.Compact(of(out, in)), slices.Clone(own)
					rng.Shuffle(len(listed), func(i, j int) { listed[i], listed[j] = listed[j], listed[i] })
					if len(entries) == 1 && entries[0] == "<sip:p.example;lr>" { // a bare name: the likeliest goes first, but for WebSocket
						listed = slices.Concat(own[siptrust.WS:], want, own[:siptrust.WS])
					}
					for range 2 {
						rest, dropped, err := siptrust.DropOwnRoutes(entries, listed...)
						require.NoError(t, err)
						require.Empty(t, rest)
						require.Equal(t, want, dropped, entries)
						slices.Reverse(entries)
						slices.Reverse(want)
					}
				}
			}
		}
	}
}

func TestWebSocketRoutesOfOtherStacks(t *testing.T) {
	ws, wss := siptrust.Side{Addr: v4, Port: 8080, Transport: siptrust.WS}, siptrust.Side{Addr: v4, Name: "p.example", Transport: siptrust.WSS}
	udp := siptrust.Side{Name: "p.example", Port: 5070}
	for entry, want := range map[string][]siptrust.Side{
		"<sip:192.0.2.1:8080;transport=WS;lr>":  of(ws),
		"<sip:192.0.2.1:443;transport=ws;lr>":   of(wss),
		"<sips:192.0.2.1;transport=wss;lr>":     of(wss),
		"<sips:p.example;lr>":                   of(wss),
		"<sips:192.0.2.1:443;lr>":               of(wss),
		"<sip:p.example;lr>":                    of(udp),
		"<sip:192.0.2.1:443;lr>":                of(wss),
		"<sip:p.example:443;transport=tcp;lr>":  nil,
		"<sips:192.0.2.1;lr>":                   nil,
		"<sips:p.example;transport=tcp;lr>":     nil,
		"<sips:192.0.2.1:8080;transport=ws;lr>": nil,
		"<sip:192.0.2.1:8080;transport=wss;lr>": nil,
	} {
		_, dropped, err := siptrust.DropOwnRoutes(of(entry), ws, wss, udp)
		require.NoError(t, err)
		assert.Equal(t, want, dropped, entry)
	}
}

func TestWhichOfSeveralSidesAnEntryNames(t *testing.T) {
	side := func(transport siptrust.Transport, port uint16) siptrust.Side {
		return siptrust.Side{Name: "p.example", Addr: v4, Transport: transport, Port: port}
	}
	const udp, tcp, secure, ws = siptrust.UDP, siptrust.TCP, siptrust.TLS, siptrust.WS
	for _, tt := range []struct {
		route     string
		own, want []siptrust.Side
	}{
		{"<sip:p.example>", of(side(tcp, 1), side(udp, 2)), of(side(tcp, 1))},
		{"<sip:p.example>", of(side(ws, 1), side(ws, 2)), of(side(ws, 1))},
		{"<sip:p.example:1>", of(side(tcp, 1), side(udp, 1)), of(side(udp, 1))},
		{"<sip:p.example:1>", of(side(tcp, 1), side(secure, 1)), of(side(tcp, 1))},
		{"<sip:p.example:5061>, <sip:p.example;transport=tcp>", of(side(secure, 1), side(udp, 5061), side(tcp, 0)), of(side(udp, 5061), side(tcp, 0))},
		{"<sip:p.example>, <sip:p.example;transport=tcp>", of(side(secure, 1), side(udp, 0), side(tcp, 0)), of(side(secure, 1), side(tcp, 0))},
		{"<sip:p.example>, <sips:p.example>", of(side(udp, 0), side(secure, 0)), of(side(udp, 0), side(secure, 0))},
		{"<sip:p.example:2>", of(side(udp, 1), siptrust.Side{Addr: v6, Port: 2}), nil},
		{"<tel:1>", of(side(udp, 0), siptrust.Side{Name: "q.example"}), nil},
		{"<sips:p.example:1>", of(side(siptrust.WSS, 1)), of(side(siptrust.WSS, 1))},
	} {
		_, dropped, err := siptrust.DropOwnRoutes(of(tt.route), tt.own...)
		require.NoError(t, err)
		assert.Equal(t, tt.want, dropped, tt.route)
	}
}

func TestOthersRoutesPassAsWritten(t *testing.T) {
	const ours, next = "<sip:192.0.2.1;lr>", "<sip:next.test;lr>"
	drop := func(entries ...string) ([]string, error) {
		rest, _, err := siptrust.DropOwnRoutes(of(strings.Join(entries, ", ")), siptrust.Side{Addr: v4})
		return rest, err
	}
	for _, want := range of(of("<tel:+15555550100>", ours), of(next, "<tel:+15555550100>", `"a, b" <sip:2001:db8::1;x=a,b>;y`, `<x:a"b>`, "sip:bare.test;lr", "<sip:open, x")) {
		assert.Equal(t, want, testpki.Must(drop(append(of(ours), want...)...)))
	}
	for _, last := range of("<tel:1>\r\nVia: x", "<tel:1\n>", "<tel:1>\r", "<tel:\x00>", "<tel:\x7f>", `"open <tel:1>`) {
		require.ErrorIs(t, errorOf(drop(ours, next, last)), siptrust.ErrMalformedHeader, last)
	}
	require.ErrorIs(t, errorOf(drop(ours, "<sip:2001:db8::1>")), siptrust.ErrMalformedHeader, "the next hop may be ours")
}
