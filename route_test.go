package siptrust

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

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
			uas, err := UASRouteSet(tt.values)
			require.NoError(t, err)
			assert.Equal(t, tt.want, uas)

			uac, err := UACRouteSet(tt.values)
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
		set, err := UACRouteSet(of("<sip:good.example>", value))
		requireVerdict(t, err, ErrMalformedHeader, "value 2", says)
		assert.Nil(t, set)
	}
}

func TestDropOwnRoutes(t *testing.T) {
	var (
		tcp    = Side{Addr: v4, Port: 5060, Transport: TCP}
		udp    = Side{Addr: v4, Port: 5060}
		secure = Side{Addr: v6, Name: "p.example", Port: 5071, Transport: TLS}
	)
	const next = "<sip:next.example;lr>"
	for _, tt := range []struct {
		name    string
		route   []string
		dropped []Side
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
		{"an unknown transport", of("<sip:192.0.2.1;transport=ws;lr>"), nil},
		{"our name as a user", of("<sip:p.example@evil.example;lr>"), nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			rest, dropped, err := DropOwnRoutes(tt.route, tcp, udp, secure, Side{Name: "example.com"})
			require.NoError(t, err)
			assert.Equal(t, tt.dropped, dropped)
			assert.True(t, slices.Equal(tt.route[len(tt.dropped):], rest), rest)
		})
	}
	_, _, err := DropOwnRoutes(of(next), Side{})
	require.ErrorIs(t, err, ErrConfig)
	_, _, err = DropOwnRoutes(of("<sip:192.0.2.1>", "<"), udp)
	require.ErrorIs(t, err, ErrMalformedHeader)
}
