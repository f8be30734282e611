package route_test

import (
	"cmp"
	"fmt"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

const inDialog = "|To: <sip:b.test>;tag=1"

type transports = []siptrust.Transport

func TestNextHop(t *testing.T) {
	for _, tt := range []struct {
		name             string
		uri, headers     string
		via              string // the Via's transport, if not UDP
		set, destination string // by SetTransport and SetDestination
		allowed          transports
		dialog           siptrust.Transport

		want         string // the URI and the transports
		domain, host string // b.test, unless they are given
	}{
		{name: "a name", uri: "sip:bob@B.test", want: "sip:b.test []"},
		{name: "an IPv6 address", uri: "sip:[::1]:5070", want: "sip:[::1]:5070 []", domain: "::1", host: "::1"},
		{name: "a Route comes first", uri: "sip:c.test", headers: "|Route: <sips:b.test;lr>", want: "sip:b.test [TLS]"},
		{name: "a sips Request-URI secures a sip Route", uri: "sips:c.test", headers: "|Route: <sip:b.test;lr>", want: "sip:b.test [TLS]"},
		{name: "maddr moves the host alone", uri: "sip:b.test;MADDR=c.test", want: "sip:b.test;maddr=c.test []", host: "c.test"},
		{name: "a destination moves the host alone", uri: "sip:b.test", destination: "c.test:5070", want: "sip:c.test:5070 []", host: "c.test"},
		{name: "a destination with no port", uri: "sip:b.test", destination: "c.test:0", want: "sip:c.test []", host: "c.test"},
		{name: "tel, in the clear to a destination", uri: "tel:1", destination: "b.test:5070", want: "sip:b.test:5070 []"},

		{name: "a clone asks for nothing", uri: "sip:b.test:5070", set: "UDP", destination: "b.test:5070", want: "sip:b.test:5070 []"},
		{name: "a clone's default port is no port", uri: "sip:b.test", set: "TLS", destination: "b.test:5061", want: "sip:b.test [TLS]"},
		{name: "nor is 5060 on TLS", uri: "sip:b.test", set: "TLS", destination: "b.test:5060", want: "sip:b.test [TLS]"},
		{name: "a clone in a dialog keeps UDP", uri: "sip:b.test", set: "UDP", destination: "b.test:5060", headers: inDialog, want: "sip:b.test [UDP]"},
		{name: "a destination overrides the port", uri: "sip:b.test:5070", destination: "b.test:5060", want: "sip:b.test:5060 []"},
		{name: "a destination adds a port", uri: "sip:b.test", destination: "b.test:5070", want: "sip:b.test:5070 []"},

		{name: "nothing named leaves the Locator's list", uri: "sip:b.test", allowed: transports{tls, udp}, want: "sip:b.test [TLS UDP]"},
		{name: "UDP is set", uri: "sip:b.test", set: "UDP", allowed: transports{tls, udp}, want: "sip:b.test [UDP]"},
		{name: "UDP is set, but not allowed", uri: "sip:b.test", set: "UDP", allowed: transports{tls}, want: "sip:b.test [TLS]"},
		{name: "TCP is set", uri: "sip:b.test", set: "TCP", allowed: transports{tls, tcp}, want: "sip:b.test [TCP]"},
		{name: "the URI names UDP", uri: "sip:b.test;transport=udp", want: "sip:b.test;transport=UDP [UDP]"},
		{name: "the Via names TCP", uri: "sip:b.test", via: "TCP", want: "sip:b.test [TCP]"},
		{name: "SetTransport beats the URI", uri: "sip:b.test;transport=ws", set: "TCP", want: "sip:b.test;transport=TCP [TCP]"},
		{name: "but cannot undo TLS", uri: "sip:b.test;transport=tls", set: "TCP", want: "sip:b.test;transport=TLS [TLS]"},
		{name: "the Locator cannot rule out TLS", uri: "sips:b.test", allowed: transports{udp}, want: "sip:b.test [TLS]"},
		{name: "sips over ws is WSS", uri: "sips:b.test;transport=ws", want: "sip:b.test;transport=WSS [WSS]"},
		{name: "sips over udp is any secure one", uri: "sips:b.test;transport=udp", allowed: transports{wss, udp, tls}, want: "sip:b.test [WSS TLS]"},

		{name: "a dialog keeps WSS", uri: "sip:b.test", dialog: wss, want: "sip:b.test [WSS]"},
		{name: "even if UDP is set", uri: "sip:b.test", set: "UDP", dialog: wss, want: "sip:b.test [WSS]"},
		{name: "TCP in a secure dialog is TLS", uri: "sip:b.test", set: "TCP", dialog: wss, want: "sip:b.test [TLS]"},
		{name: "a clear dialog changes nothing", uri: "sip:b.test", dialog: ws, want: "sip:b.test []"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			req := options(tt.uri, tt.headers)
			req.Via().Transport = cmp.Or(tt.via, "UDP")
			req.SetTransport(tt.set)
			req.SetDestination(tt.destination)
			before := req.String()

			hop, err := route.NextHop(req, tt.allowed, tt.dialog)
			require.NoError(t, err)
			assert.Equal(t, tt.want, fmt.Sprintf("%s %v", hop.URI, hop.Transports))
			assert.Equal(t, cmp.Or(tt.domain, "b.test"), hop.Domain)
			assert.Equal(t, cmp.Or(tt.host, "b.test"), hop.Host)
			assert.Equal(t, before, req.String())
		})
	}
}

func TestRequestsThatHaveNoNextHop(t *testing.T) {
	for _, tt := range []struct {
		name                         string
		uri, set, destination, route string
		allowed                      transports
		want                         error
		says                         string
	}{
		{name: "tel", uri: "tel:1", want: siptrust.ErrInvalidURI, says: "add a Route"},
		{name: "a clone of tel", uri: "tel:1", destination: ":5060", want: siptrust.ErrInvalidURI, says: "add a Route"},
		{name: "tel over TLS", uri: "tel:1", set: "TLS", destination: "b.test:5061", want: siptrust.ErrInvalidURI, says: "add a Route"},
		{name: "a bad domain", uri: "sip:b..test", destination: "c.test:1", want: siptrust.ErrInvalidURI, says: "empty label"},
		{name: "an unknown transport in the URI", uri: "sip:b.test;transport=quic", want: sip.ErrTransportNotSuported, says: `"quic"`},
		{name: "an unknown transport is set", uri: "sip:b.test", set: "SCTP", want: siptrust.ErrConfig, says: `"SCTP"`},
		{name: "a transport that is ruled out", uri: "sip:b.test;transport=tcp", allowed: transports{tls}, want: siptrust.ErrNoSIPServer, says: "Locator.Transports"},
		{name: "a Route that does not end", uri: "sip:b.test", route: "<sip:c.test", want: siptrust.ErrMalformedHeader},
		{name: "a blank Route", uri: "sip:b.test", route: " ", want: siptrust.ErrMalformedHeader},
	} {
		t.Run(tt.name, func(t *testing.T) {
			req := options(tt.uri, "")
			req.SetTransport(tt.set)
			req.SetDestination(tt.destination)
			if tt.route != "" {
				req.AppendHeader(sip.NewHeader("Route", tt.route))
			}
			_, err := route.NextHop(req, tt.allowed, 0)
			require.ErrorIs(t, err, tt.want)
			assert.ErrorContains(t, err, tt.says)
		})
	}
}

func TestURIWithNoSchemeIsSIP(t *testing.T) {
	req := options("sip:b.test", "")
	req.Recipient.Scheme = ""
	hop, err := route.NextHop(req, nil, 0)
	require.NoError(t, err)
	assert.Equal(t, "b.test", hop.Domain)
}

func TestNextHopIsTheFirstEntryOfARouteThatListsSeveral(t *testing.T) {
	req := options("sip:b.test", "")
	req.AppendHeader(sip.NewHeader("Route", `"x, y" <sip:c.test:5070;lr>, <sips:d.test;lr>`))
	hop, err := route.NextHop(req, nil, 0)
	require.NoError(t, err)
	assert.Equal(t, route.Hop{URI: "sip:c.test:5070", Domain: "c.test", Host: "c.test"}, hop)
}

func TestWantsTLS(t *testing.T) {
	for name, tt := range map[string]struct {
		req  *sip.Request
		want bool
	}{
		"sip":             {options("sip:b.test;transport=ws", ""), false},
		"sips":            {options("sips:b.test", ""), true},
		"a parameter":     {options("sip:b.test;transport=WSS", ""), true},
		"the top Route":   {options("sip:b.test", "|Route: <sips:c.test;lr>"), true},
		"a Route further": {options("sip:b.test", "|Route: <sip:c.test;lr>|Route: <sips:d.test;lr>"), false},
		"the Via":         {message[*sip.Request]("OPTIONS sip:b.test SIP/2.0|Via: SIP/2.0/TLS a.test"), true},
	} {
		got, err := route.WantsTLS(tt.req)
		require.NoError(t, err, name)
		assert.Equal(t, tt.want, got, name)
	}
}

func TestHopToLeadsToItsTargetAlone(t *testing.T) {
	for _, text := range []string{"TLS a1", "WSS q1", "UDP a1"} {
		hop := route.HopTo(target(text))
		assert.Equal(t, []string{text}, walk(t, siptrust.Locator{Resolver: new(zone)}, hop))
		assert.Equal(t, "b.test", hop.Domain)
		assert.True(t, route.IsAddress(hop.Host))
	}
}

func TestDomainsPutsServerNamesFirst(t *testing.T) {
	got := route.Domains("*.a.test", "", "192.0.2.1", "b.test", "::1", "c.test", "b.test")
	assert.Equal(t, []string{"b.test", "c.test", "*.a.test", "192.0.2.1", "::1"}, got)
}

func TestHopIsSecureOnlyIfEachTransportIs(t *testing.T) {
	assert.True(t, route.Hop{Transports: transports{wss, tls}}.IsSecure())
	assert.False(t, route.Hop{Transports: transports{tls, tcp}}.IsSecure())
	assert.False(t, route.Hop{}.IsSecure(), "the Locator's default has clear ones")
}

func TestNextDomain(t *testing.T) {
	assert.Equal(t, "b.test", route.NextDomain(options("sips:bob@B.test:5061", "")))
	assert.Equal(t, "c.test", route.NextDomain(options("tel:1", "|Route: <sip:c.test;lr>")))
	assert.Empty(t, route.NextDomain(options("mailto:bob@b.test", "")))

	unreadable := options("sip:b.test", "")
	unreadable.AppendHeader(sip.NewHeader("Route", "<sip:c.test"))
	assert.Empty(t, route.NextDomain(unreadable))
}
