package siptrust_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// A table is a Resolver that keeps the order of its records, which are addresses
// or "target:port". A record of "fail" fails the lookup.
type table map[string]string

func (z table) records(name string) ([]string, error) {
	switch records, ok := z[name]; {
	case !ok:
		return nil, &net.DNSError{Name: name, IsNotFound: true}
	case records == "fail":
		return nil, &net.DNSError{Name: name, Err: "server misbehaving"}
	default:
		return strings.Fields(records), nil
	}
}

func (z table) LookupSRV(_ context.Context, service, proto, name string) (_ string, srvs []*net.SRV, err error) {
	if service != "" {
		name = "_" + service + "._" + proto + "." + name
	}
	records, err := z.records(name)
	for _, record := range records {
		target, port, _ := strings.Cut(record, ":")
		srvs = append(srvs, &net.SRV{Target: target, Port: netip.MustParseAddrPort("0.0.0.0:" + port).Port()})
	}
	return name, srvs, err
}

func (z table) LookupNetIP(_ context.Context, _, name string) (addrs []netip.Addr, err error) {
	records, err := z.records(name)
	for _, record := range records {
		addrs = append(addrs, ip(record))
	}
	return addrs, err
}

// halfBroken reports "not found" for both families, though one has failed.
type halfBroken struct{ table }

func (halfBroken) LookupNetIP(_ context.Context, network, _ string) ([]netip.Addr, error) {
	return nil, &net.DNSError{Err: "no " + network, IsNotFound: network != "ip6"}
}

type naptrTable struct {
	table
	naptr []siptrust.NAPTR
	err   error
}

func (z naptrTable) LookupNAPTR(context.Context, string) ([]siptrust.NAPTR, error) {
	return z.naptr, z.err
}

// requireTargets wants the targets as "TLS 192.0.2.1:5061, ...", each for the
// domain of uri.
func requireTargets(t *testing.T, l siptrust.Locator, uri, want string) {
	t.Helper()
	targets, err := l.Locate(t.Context(), uri)
	require.NoError(t, err)
	var got []string
	for _, target := range targets {
		assert.True(t, siptrust.Equal(uri, target.Domain), target.Domain)
		got = append(got, fmt.Sprint(target.Transport, target.Addr))
	}
	assert.Equal(t, want, strings.Join(got, ", "))
}

var zone = table{
	"example.com.":            "192.0.2.9",
	"_sips._tcp.example.com.": "a.example.net.:5071",
	"_sip._tcp.example.com.":  "b.example.net.:5070",
	"_sip._udp.example.com.":  "b.example.net.:5060",
	"_other.example.net.":     "a.example.net.:5080",
	"a.example.net.":          "2001:db8::a ::ffff:192.0.2.10",
	"b.example.net.":          "192.0.2.11",
	"pbx":                     "192.0.2.12",

	"_sips._tcp.dead.example.":    "fail",
	"_sip._udp.dead.example.":     "gone.example.:1 broken.example.:1 b.example.net.:0 b.example.net.:1 B.example.net.:1",
	"broken.example.":             "fail",
	"_sips._tcp.flaky.example.":   "fail",
	"flaky.example.":              "192.0.2.9",
	"_sip._udp.lame.example.":     "gone.example.:1",
	"lame.example.":               "192.0.2.9",
	"_sips._tcp.clear.example.":   ".:0",
	"clear.example.":              "192.0.2.9",
	"_sips._tcp.numeric.example.": "192.0.2.9.:1",
	"numeric.example.":            "192.0.2.9",
	"_sips._tcp.web.example.":     "X.Invalid.:1",
	"_sips._tcp.half.example.":    "b.example.net.:1",
	"half.example.":               "192.0.2.9",
	"_sips._tcp.last.example.":    "b.example.net.:1 broken.example.:1",
	"_sips._tcp.blank.example.":   ":1",
	"blank.example.":              "192.0.2.9",
	"sinkhole.example.":           "0.0.0.0 ::",
}

func TestLocate(t *testing.T) {
	web := siptrust.Locator{Family: siptrust.IP4, Transports: of(siptrust.TLS, siptrust.WSS, siptrust.WS)}
	for _, tt := range []struct {
		name, uri string
		locator   siptrust.Locator
		want      string
	}{
		{"RFC 5118, 4.1", "sip:[2001:db8::10]", siptrust.Locator{}, "UDP [2001:db8::10]:5060"},
		{"RFC 5118, 4.3: no port", "sip:[2001:db8::10:5070]", siptrust.Locator{}, "UDP [2001:db8::10:5070]:5060"},
		{"RFC 5118, 4.4: a port", "sip:[2001:db8::10]:5070", siptrust.Locator{}, "UDP [2001:db8::10]:5070"},
		{"RFC 5118, 4.9: mapped", "sip:ted@[::ffff:192.0.2.2]", siptrust.Locator{}, "UDP 192.0.2.2:5060"},
		{"RFC 5118, 4.10: three colons", "sip:user@[2001:db8:::192.0.2.1]", siptrust.Locator{}, "UDP [2001:db8::c000:201]:5060"},
		{"RFC 5118, 4.10: two colons", "sip:user@[2001:db8::192.0.2.1]", siptrust.Locator{}, "UDP [2001:db8::c000:201]:5060"},
		{"an address that ends like a port", "sip:[2001:db8::192]:5060", siptrust.Locator{}, "UDP [2001:db8::192]:5060"},
		{"numeric sips", "sips:192.0.2.1;transport=tcp", siptrust.Locator{}, "TLS 192.0.2.1:5061"},
		{"numeric, without UDP", "sip:192.0.2.1", siptrust.Locator{Transports: of(siptrust.TLS, siptrust.TCP)}, "TCP 192.0.2.1:5060"},
		{"numeric, with TLS alone", "sip:192.0.2.1", siptrust.Locator{Transports: of(siptrust.TLS)}, "TLS 192.0.2.1:5061"},
		{"numeric maddr", "sip:example.com;maddr=[2001:db8::1]", siptrust.Locator{}, "UDP [2001:db8::1]:5060"},
		{"named maddr", "sips:other.example;MADDR=example%2Ecom", siptrust.Locator{Family: siptrust.IP6}, "TLS [2001:db8::a]:5071"},
		{"a user or header is no parameter", "sip:u;maddr=x@192.0.2.1?a=b;transport=tcp", siptrust.Locator{}, "UDP 192.0.2.1:5060"},
		{"a port skips SRV", "sip:example.com:5060", siptrust.Locator{}, "UDP 192.0.2.9:5060"},
		{"sips takes SRV over A", "sips:example.com", siptrust.Locator{}, "TLS [2001:db8::a]:5071, TLS 192.0.2.10:5071"},
		{"every transport, TLS first", "example.com", siptrust.Locator{Family: siptrust.IP4}, "TLS 192.0.2.10:5071, TCP 192.0.2.11:5070, UDP 192.0.2.11:5060"},
		{"the caller's order", "sip:example.com", siptrust.Locator{Transports: of(siptrust.UDP, siptrust.SCTP, siptrust.TCP)}, "UDP 192.0.2.11:5060, TCP 192.0.2.11:5070"},
		{"the URI's transport", "sip:example.com;Transport=TCP", siptrust.Locator{}, "TCP 192.0.2.11:5070"},
		{"transport=tls", "sip:example.com;transport=tls", siptrust.Locator{Family: siptrust.IP4}, "TLS 192.0.2.10:5071"},
		{"no SRV", "sip:b.example.net", siptrust.Locator{}, "UDP 192.0.2.11:5060"},
		{"no SRV for sips", "sips:b.example.net", siptrust.Locator{}, "TLS 192.0.2.11:5061"},
		{"WS", "sip:example.com;transport=ws", web, "WS 192.0.2.9:80"},
		{"WSS", "sips:example.com;transport=ws", web, "WSS 192.0.2.9:443"},
		{"transport=wss", "sip:192.0.2.1:8443;transport=WSS", web, "WSS 192.0.2.1:8443"},
		{"a bare sips", "sips:example.com", web, "TLS 192.0.2.10:5071, WSS 192.0.2.9:443"},
		{"a bare sips, with no SRV", "sips:b.example.net", web, "TLS 192.0.2.11:5061, WSS 192.0.2.11:443"},
		{"a bare sips, with failing SRV", "sips:flaky.example", web, "WSS 192.0.2.9:443"},
		{"a bare sips, with a port", "sips:example.com:7", siptrust.Locator{Transports: of(siptrust.WSS, siptrust.TLS)}, "TLS 192.0.2.9:7"},
		{"a bare sips, with WSS alone", "sips:example.com:7", siptrust.Locator{Transports: of(siptrust.UDP, siptrust.WSS)}, "WSS 192.0.2.9:7"},
		{"sips over TCP", "sips:b.example.net;transport=tcp", web, "TLS 192.0.2.11:5061"},
		{"one label", "sip:pbx", siptrust.Locator{}, "UDP 192.0.2.12:5060"},
		{"dead targets hide nothing", "sip:dead.example", siptrust.Locator{}, "UDP 192.0.2.11:1"},
		{"SRV for one transport rules out the addresses", "sip:half.example", siptrust.Locator{}, "TLS 192.0.2.11:1"},
		{"the last target fails", "sips:last.example", siptrust.Locator{}, "TLS 192.0.2.11:1"},
		{"WS before failing SRV", "sip:flaky.example", siptrust.Locator{Transports: of(siptrust.WS, siptrust.TLS)}, "WS 192.0.2.9:80"},
		{"a dot is for its own transport", "sip:clear.example", siptrust.Locator{}, "UDP 192.0.2.9:5060"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			tt.locator.Resolver = zone
			requireTargets(t, tt.locator, tt.uri, tt.want)
		})
	}
}

func TestLocateRefuses(t *testing.T) {
	l := siptrust.Locator{Resolver: zone}
	for _, tt := range []struct {
		name, uri string
		locator   siptrust.Locator
		want      error
		says      string
	}{
		{"RFC 5118, 4.2", "sip:2001:db8::10", l, siptrust.ErrInvalidURI, "brackets"},
		{"sips over UDP", "sips:example.com;transport=udp", l, siptrust.ErrInvalidURI, "needs TLS"},
		{"an unknown transport", "sip:example.com;transport=quic", l, siptrust.ErrNoSIPServer, `"quic"`},
		{"WebSocket is not a default", "sips:example.com;transport=ws", l, siptrust.ErrNoSIPServer, "needs WSS"},
		{"a name that needs a search domain", "sip:kamailio.voice", l, siptrust.ErrNoSIPServer, "search domains are not applied"},
		{"an SRV target that is an address", "sips:numeric.example", l, siptrust.ErrNoSIPServer, "SRV record's target is an IP address"},
		{"a failure leads to no clear WebSocket", "sip:flaky.example", siptrust.Locator{Resolver: zone, Transports: of(siptrust.TLS, siptrust.WS)}, siptrust.ErrLookupFailed, ""},
		{"a failed NAPTR lookup, with nothing behind it", "sips:gone.example", siptrust.Locator{Resolver: naptrTable{zone, nil, net.ErrClosed}}, siptrust.ErrLookupFailed, "closed"},
		{"two transports", "sip:example.com;transport=tls;%74ransport=udp", l, siptrust.ErrInvalidURI, "repeated"},
		{"an empty maddr", "sip:example.com;maddr", l, siptrust.ErrInvalidURI, "empty"},
		{"a bad maddr", "sip:example.com;maddr=a..b", l, siptrust.ErrInvalidURI, "maddr"},
		{"a wildcard", "sip:*.example.com", l, siptrust.ErrInvalidURI, "wildcard"},
		{"sips without TLS", "sips:example.com", siptrust.Locator{Resolver: zone, Transports: of(siptrust.TCP, siptrust.UDP)}, siptrust.ErrNoSIPServer, "needs TLS"},
		{"another family", "sip:192.0.2.1", siptrust.Locator{Family: siptrust.IP6}, siptrust.ErrNoSIPServer, "Family"},
		{"no records", "sip:gone.example", l, siptrust.ErrNoSIPServer, "no usable address"},
		{"unspecified addresses", "sip:sinkhole.example", l, siptrust.ErrNoSIPServer, "no usable address"},
		{"SRV records forbid the fall back", "sip:lame.example", l, siptrust.ErrNoSIPServer, ""},
		{"so does a dot", "sips:clear.example", l, siptrust.ErrNoSIPServer, "no such service"},
		{"and an empty target", "sips:blank.example", l, siptrust.ErrNoSIPServer, "no such service"},
		{"a name under .invalid needs no resolver", "sip:a.invalid", siptrust.Locator{}, siptrust.ErrNoSIPServer, ".invalid"},
		{"so does a failure", "sip:flaky.example", l, siptrust.ErrLookupFailed, "misbehaving"},
		{"a failed NAPTR lookup, with only addresses behind it", "sip:b.example.net", siptrust.Locator{Resolver: naptrTable{zone, nil, net.ErrClosed}}, siptrust.ErrLookupFailed, "closed"},
		{"a failed NAPTR lookup, with only clear transports", "sip:example.com",
			siptrust.Locator{Resolver: naptrTable{zone, nil, net.ErrClosed}, Transports: of(siptrust.TCP, siptrust.UDP)}, siptrust.ErrLookupFailed, "closed"},
		{"a failure in one family", "sip:a.example:5060", siptrust.Locator{Resolver: halfBroken{}}, siptrust.ErrLookupFailed, "no ip6"},
		{"no resolver", "sip:example.com", siptrust.Locator{}, siptrust.ErrConfig, "Resolver"},
		{"an unknown family", "sip:192.0.2.1", siptrust.Locator{Family: 3}, siptrust.ErrConfig, "Family"},
		{"an unknown Transport", "sip:192.0.2.1", siptrust.Locator{Transports: of[siptrust.Transport](9)}, siptrust.ErrConfig, "Transports"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			targets, err := tt.locator.Locate(t.Context(), tt.uri)
			verdict.Require(t, err, tt.want, tt.says)
			assert.Nil(t, targets)
		})
	}
	for _, uri := range of("sip:lame.example", "sip:sinkhole.example") {
		assert.NotContains(t, errorOf(l.Locate(t.Context(), uri)).Error(), "search domains", "which are not the cause")
	}
	hostsFile := siptrust.Locator{Resolver: odd{}, Family: siptrust.IP6}
	require.ErrorIs(t, errorOf(hostsFile.Locate(t.Context(), "sip:a.example")), siptrust.ErrNoSIPServer)
}

// odd gives a nil record, and the error for a name that the hosts file has in the other family.
type odd struct{}

func (odd) LookupSRV(context.Context, string, string, string) (string, []*net.SRV, error) {
	return "", of[*net.SRV](nil), nil
}

func (odd) LookupNetIP(_ context.Context, network, _ string) ([]netip.Addr, error) {
	if network != "ip6" {
		return nil, net.ErrClosed
	}
	return nil, &net.AddrError{Err: "no suitable address found"}
}

func TestLocateByNAPTR(t *testing.T) {
	l := siptrust.Locator{Family: siptrust.IP4, Resolver: naptrTable{table: zone, naptr: []siptrust.NAPTR{
		{20, 2, "S", "sips+d2t", "", "_other.example.net"},
		{20, 1, "s", "SIP+D2U", "", "_sip._udp.example.com."},
		{10, 9, "s", "SIP+D2T", "", "_sip._tcp.example.com."},
		{1, 1, "s", "SIP+D2S", "", "_sip._tcp.example.com."},
		{1, 1, "s", "SIPS+D2U", "", "_sip._udp.example.com."},
		{1, 1, "u", "SIP+D2U", "", "_other.example.net."},
		{1, 1, "s", "SIP+D2U", "!.*!x!", "_other.example.net."},
	}}}
	requireTargets(t, l, "sip:example.com", "TCP 192.0.2.11:5070, UDP 192.0.2.11:5060, TLS 192.0.2.10:5080")
	requireTargets(t, l, "sips:example.com", "TLS 192.0.2.10:5080")
	requireTargets(t, l, "sip:example.com;transport=tls", "TLS 192.0.2.10:5071")

	l.Resolver = naptrTable{table: zone, naptr: []siptrust.NAPTR{{1, 1, "s", "SIPS+D2T", "", "gone.example."}}}
	requireTargets(t, l, "sip:example.com", "TLS 192.0.2.9:5061")
	l.Resolver = naptrTable{table: zone, naptr: []siptrust.NAPTR{{1, 1, "s", "E2U+email", "", "gone.example."}, {1, 1, "s", "SIPS+D2T", "", "."}}}
	requireTargets(t, l, "sips:example.com", "TLS 192.0.2.10:5071")

	l.Resolver = naptrTable{table: zone, err: net.ErrClosed}
	requireTargets(t, l, "sips:example.com", "TLS 192.0.2.10:5071")
	requireTargets(t, l, "sip:example.com", "TLS 192.0.2.10:5071")
	l.Transports = of(siptrust.UDP, siptrust.WS, siptrust.TLS)
	requireTargets(t, l, "sip:example.com", "TLS 192.0.2.10:5071")
	l.Transports = of(siptrust.TLS, siptrust.WSS)
	requireTargets(t, l, "sip:b.example.net", "TLS 192.0.2.11:5061, WSS 192.0.2.11:443")

	l.Transports = of(siptrust.TLS, siptrust.WSS, siptrust.WS)
	l.Resolver = naptrTable{table: zone, naptr: []siptrust.NAPTR{{2, 1, "s", "SIPS+D2W", "", "_other.example.net."}, {1, 1, "s", "SIP+D2W", "", "_sip._tcp.example.com."}}}
	requireTargets(t, l, "sip:example.com", "WS 192.0.2.11:5070, WSS 192.0.2.10:5080")
	requireTargets(t, l, "sips:example.com", "WSS 192.0.2.10:5080")
}

// RFC 6761, Section 6.3: such a name has addresses, and no other record.
func TestLocalhostIsAskedOnlyForItsAddresses(t *testing.T) {
	for uri, name := range map[string]string{"sip:localhost": "localhost", "sip:bob@LocalHost.": "localhost", "sip:pbx.localhost": "pbx.localhost."} {
		w := &witness{naptrTable: naptrTable{table: table{name: "127.0.0.1"}, err: net.ErrClosed}}
		requireTargets(t, siptrust.Locator{Resolver: w}, uri, "UDP 127.0.0.1:5060")
		for _, call := range w.calls {
			assert.True(t, strings.HasPrefix(call, name+" "), call)
		}
	}
	other := table{"_sip._udp.localhost.example.": "a.example.:5070", "a.example.": "192.0.2.1"}
	requireTargets(t, siptrust.Locator{Resolver: other}, "sip:localhost.example", "UDP 192.0.2.1:5070")
}

// A witness notes each call of a resolver, with the minutes that it was given.
type witness struct {
	naptrTable
	calls []string
}

func (w *witness) note(ctx context.Context, what string) {
	deadline, _ := ctx.Deadline()
	w.calls = append(w.calls, fmt.Sprint(what, " ", time.Until(deadline).Round(time.Minute).Minutes()))
}

func (w *witness) LookupNAPTR(ctx context.Context, name string) ([]siptrust.NAPTR, error) {
	w.note(ctx, "NAPTR")
	return w.naptrTable.LookupNAPTR(ctx, name)
}

func (w *witness) LookupSRV(ctx context.Context, service, proto, name string) (string, []*net.SRV, error) {
	w.note(ctx, "SRV")
	return w.naptrTable.LookupSRV(ctx, service, proto, name)
}

func (w *witness) LookupNetIP(ctx context.Context, network, name string) ([]netip.Addr, error) {
	w.note(ctx, name)
	return w.naptrTable.LookupNetIP(ctx, network, name)
}

func TestTargetsAreLazy(t *testing.T) {
	w := &witness{naptrTable: naptrTable{table: zone, naptr: []siptrust.NAPTR{
		{1, 1, "s", "SIP+D2T", "", "_sip._tcp.example.com."}, {2, 1, "s", "SIPS+D2T", "", "broken.example."}, {3, 1, "s", "SIPS+D2T", "", "_other.example.net."}}}}
	targets := siptrust.Locator{Resolver: w}.Targets(t.Context(), "sip:example.com")
	assert.Empty(t, w.calls)
	for wanted, calls := range of(3, 4, 6, 6) {
		w.calls = nil
		var failed []bool
		for _, err := range targets {
			if failed = append(failed, errors.Is(err, siptrust.ErrLookupFailed)); len(failed) > wanted {
				break
			}
		}
		assert.Equal(t, of(false, true, false, false)[:wanted+1], failed)
		assert.Len(t, w.calls, calls)
	}
}

func TestTargetsYieldNoErrorWhereNothingFailed(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for _, want := range of(nil, context.Canceled) {
		var last error
		for _, last = range (siptrust.Locator{Resolver: zone}).Targets(ctx, "sip:192.0.2.1") {
			continue
		}
		require.ErrorIs(t, last, want)
		cancel()
	}
}

func TestTargetsEndWithLocatesError(t *testing.T) {
	l := siptrust.Locator{Resolver: table{"_sips._tcp.a.example.": "fail", "_sip._udp.a.example.": "fail"}}
	for uri, count := range map[string]int{"sips:a.example": 1, "sip:a.example": 3, "sip:gone.example": 1, "tel:1": 1} {
		var errs []error
		for target, err := range l.Targets(t.Context(), uri) {
			assert.Zero(t, target)
			errs = append(errs, err)
		}
		require.Len(t, errs, count)
		require.EqualError(t, errs[count-1], errorOf(l.Locate(t.Context(), uri)).Error())
	}
}

func TestWhichLookupsAreMadeAndHowLongEachMayTake(t *testing.T) {
	z := table{"_sips._tcp.two.example.": "a.:1 b.:1 B.:2", "a.": "192.0.2.1", "b.": "192.0.2.2"}
	maps.Copy(z, zone)
	for uri, want := range map[string]string{
		"sip:example.com:5070":          "example.com. 60",
		"sips:example.com":              "NAPTR 30, SRV 60, a.example.net. 60",
		"sip:example.com":               "NAPTR 30, SRV 30, a.example.net. 30, SRV 30, b.example.net. 30, SRV 60",
		"sip:two.example;transport=tls": "SRV 60, a. 30, b. 60",
		"sip:u@df7jal23ls0d.invalid":    "",
		"sip:a.example;maddr=INVALID.":  "",
		"sips:web.example":              "NAPTR 30, SRV 60",
	} {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		w := &witness{naptrTable: naptrTable{table: z}}
		_, err := siptrust.Locator{Resolver: w}.Locate(ctx, uri)
		cancel()
		assert.Equal(t, want, strings.Join(w.calls, ", "), uri)
		if err != nil {
			verdict.Require(t, err, siptrust.ErrNoSIPServer, "under .invalid")
		}
	}
}

func TestAddressOrderOfRFC7984(t *testing.T) {
	const (
		first  = "2001:db8:58:c02::face 2001:db8:c:a06::2:cafe 2001:db8:44:204::d1ce 192.0.2.45 203.0.113.109 198.51.100.24"
		second = "2001:db8:58:c02::dead 2001:db8:c:a06::2:beef 2001:db8:44:204::c0de 192.0.2.75 203.0.113.38 198.51.100.140"
	)
	targets, err := siptrust.Locator{Resolver: table{
		"_sip._tcp.example.com.": "sip-1.example.com.:5060 sip-2.example.com.:5060",
		"sip-1.example.com.":     first, "sip-2.example.com.": second,
	}}.Locate(t.Context(), "sip:example.com;transport=tcp")
	require.NoError(t, err)
	var got []string
	for _, target := range targets {
		got = append(got, target.Addr.Addr().String())
	}
	assert.Equal(t, first+" "+second, strings.Join(got, " "))
}

func TestOrderOfRFC6157AppendixA(t *testing.T) {
	const byPriority = "sip2.example.com.:5060 sip1.example.com.:5060"
	l := siptrust.Locator{Resolver: table{
		"_sip._tcp.example.com.": byPriority, "_sip._udp.example.com.": byPriority,
		"sip1.example.com.": "2001:db8::1 192.0.2.1", "sip2.example.com.": "2001:db8::2 192.0.2.2",
	}}
	const tcp = "TCP [2001:db8::2]:5060, TCP 192.0.2.2:5060, TCP [2001:db8::1]:5060, TCP 192.0.2.1:5060"
	requireTargets(t, l, "sip:example.com", tcp+", "+strings.ReplaceAll(tcp, "TCP", "UDP"))
}

func TestLocateBoundsItsWork(t *testing.T) {
	z := table{}
	for i := range 1000 {
		z["_sips._tcp.names.example."] += fmt.Sprintf("%d.example.:1 ", i)
		z[fmt.Sprintf("%d.example.", i)] = fmt.Sprintf("2001:db8::%d", i)
		z["_sips._tcp.ports.example."] += fmt.Sprintf("0.example.:%d ", i+1)
	}
	for uri, want := range map[string]int{"sips:names.example": 64 - 1, "sips:ports.example": 256} {
		targets, err := siptrust.Locator{Resolver: z}.Locate(t.Context(), uri)
		require.NoError(t, err)
		assert.Len(t, targets, want)
	}
}

func TestTargetsSayThatTheDeadlineCutThemShort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		var errs []error
		for _, err := range (siptrust.Locator{Resolver: zone}).Targets(ctx, "sip:example.com") {
			errs = append(errs, err)
			time.Sleep(time.Minute)
		}
		require.NoError(t, errs[len(errs)-2])
		require.ErrorIs(t, errs[len(errs)-1], context.DeadlineExceeded)
	})
}

func TestLocateAsksNothingAfterTheDeadline(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), -1)
	defer cancel()
	_, err := siptrust.Locator{Resolver: zone}.Locate(ctx, "sip:example.com") // a table would answer
	require.ErrorIs(t, err, context.DeadlineExceeded)

	var none context.Context
	_, err = siptrust.Locator{Resolver: zone}.Locate(none, "sip:example.com")
	require.ErrorIs(t, err, siptrust.ErrConfig)
}

func TestLocateThroughNetResolver(t *testing.T) {
	srv := func(targets ...string) (records testdns.Records) {
		for i, target := range targets { // the best is served last
			records.SRV = append(of(net.SRV{Priority: uint16(i), Port: 5071, Target: target}), records.SRV...)
		}
		return records
	}
	cancelled, cancel := context.WithCancel(t.Context())
	defer cancel()
	own := testdns.Records{Addrs: of("127.0.0.9")}
	resolver, stop, err := testdns.Serve(testdns.Zone{
		"example.com.":            own,
		"_sips._tcp.example.com.": srv("two.example.", "gone.example.", "fail.example.", "one.example."),
		"one.example.":            {Addrs: of("127.0.0.1")},
		"two.example.":            {Addrs: of("127.0.0.2", "::1")},
		"fail.example.":           {ServFail: true},

		"flaky.example.": own, "_sips._tcp.flaky.example.": {ServFail: true},
		"closed.example.": own, "_sips._tcp.closed.example.": srv("."),
		"nodata.example.": own, "_sips._tcp.nodata.example.": {},

		"numeric.example.": own, "_sips._tcp.numeric.example.": srv("127.0.0.7."),
		"_sips._tcp.mixed.example.": srv("127.0.0.7.", "one.example."),

		"_sips._tcp.slow.example.": srv("silent.example.", "one.example."), "silent.example.": {Silent: func() {}},
		"_sips._tcp.left.example.": srv("one.example.", "cancel.example."), "cancel.example.": {Silent: cancel},
	})
	require.NoError(t, err)
	defer stop()
	l := siptrust.Locator{Resolver: resolver}

	requireTargets(t, siptrust.Locator{Resolver: resolver, Family: siptrust.IP4}, "sips:example.com", "TLS 127.0.0.2:5071, TLS 127.0.0.1:5071")
	requireTargets(t, siptrust.Locator{Resolver: resolver, Family: siptrust.IP6}, "sips:example.com", "TLS [::1]:5071")
	requireTargets(t, l, "sips:one.example", "TLS 127.0.0.1:5061")
	requireTargets(t, l, "sips:mixed.example", "TLS 127.0.0.1:5071")
	requireTargets(t, l, "sips:nodata.example", "TLS 127.0.0.9:5061")

	t.Run("the resolver's own address order", func(t *testing.T) {
		addrs, err := resolver.LookupNetIP(t.Context(), "ip", "two.example.")
		require.NoError(t, err)
		targets, err := l.Locate(t.Context(), "sips:example.com")
		require.NoError(t, err)
		require.Len(t, targets, 3)
		assert.Equal(t, of(addrs[0].Unmap(), addrs[1].Unmap()), of(targets[0].Addr.Addr(), targets[1].Addr.Addr()))
	})
	for uri, want := range map[string]error{
		"sips:gone.example":    siptrust.ErrNoSIPServer,
		"sips:numeric.example": siptrust.ErrNoSIPServer,
		"sips:closed.example":  siptrust.ErrNoSIPServer,
		"sips:flaky.example":   siptrust.ErrLookupFailed,
		"sips:fail.example":    siptrust.ErrLookupFailed,
	} {
		_, err := l.Locate(t.Context(), uri)
		require.ErrorIs(t, err, want, uri)
	}
	t.Run("cancelled midway, then from the start", func(t *testing.T) {
		for _, uri := range of("sips:left.example", "sips:example.com") {
			targets, err := l.Locate(cancelled, uri)
			require.ErrorIs(t, err, siptrust.ErrLookupFailed)
			require.ErrorIs(t, err, context.Canceled)
			assert.Nil(t, targets)
		}
	})
	t.Run("a silent target leaves time for the next", func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		targets, err := l.Locate(ctx, "sips:slow.example")
		require.NoError(t, err)
		assert.Len(t, targets, 1)
	})
}

func FuzzLocate(f *testing.F) {
	f.Add("sips:a@example.com;maddr=[2001:db8::1];transport=tcp?x=y")
	f.Add("<sip:example.com:5060;%74ransport=SCTP>")
	f.Fuzz(func(t *testing.T, uri string) {
		targets, err := siptrust.Locator{Resolver: zone}.Locate(t.Context(), uri)
		require.Equal(t, err == nil, len(targets) > 0)
		for _, target := range targets {
			require.True(t, siptrust.Equal(uri, target.Domain))
			require.True(t, target.Transport == siptrust.TLS || !strings.HasPrefix(strings.ToLower(uri), "sips:"))
		}
	})
}
