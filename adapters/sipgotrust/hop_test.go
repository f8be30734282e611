package sipgotrust

import (
	"fmt"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestHopOf(t *testing.T) {
	const inDialog = "|To: <sip:b.test>;tag=1"
	const udp, tcp, secure, wss = siptrust.UDP, siptrust.TCP, siptrust.TLS, siptrust.WSS
	for _, tt := range []struct {
		uri, headers, set, destination string
		allowed                        []siptrust.Transport
		dialog                         *siptrust.Transport
		want                           string
	}{
		{uri: "sip:b.test", want: "sip:b.test []"},
		{uri: "sip:[::1]:5070", want: "sip:[::1]:5070 []"},
		{uri: "sip:b.test", headers: "|Route: <sips:c.test;lr>", want: "sip:c.test [TLS]"},

		// What Clone and the dialog helpers fill in asks for nothing.
		{uri: "sip:b.test:5070", set: "UDP", destination: "b.test:5070", want: "sip:b.test:5070 []"},
		{uri: "sip:b.test", set: "TLS", destination: "b.test:5061", want: "sip:b.test [TLS]"},
		{uri: "sip:b.test", set: "UDP", destination: "b.test:5060", headers: inDialog, want: "sip:b.test [UDP]"},
		{uri: "sip:b.test:5070", destination: "b.test:5060", want: "sip:b.test:5060 []"},
		{uri: "sip:b.test", destination: "b.test:5070", want: "sip:b.test:5070 []"},

		{uri: "sip:b.test", set: "UDP", allowed: []siptrust.Transport{secure, udp}, want: "sip:b.test [UDP]"},
		{uri: "sip:b.test", set: "TCP", allowed: []siptrust.Transport{secure, tcp}, want: "sip:b.test [TCP]"},
		{uri: "sip:b.test;transport=ws", set: "TCP", want: "sip:b.test;transport=TCP [TCP]"},
		{uri: "sips:b.test;transport=udp", allowed: []siptrust.Transport{wss, udp, secure}, want: "sip:b.test [WSS TLS]"},

		{uri: "sip:b.test", dialog: new(wss), want: "sip:b.test [WSS]"},
		{uri: "sip:b.test", set: "UDP", dialog: new(wss), want: "sip:b.test [WSS]"},
		{uri: "sip:b.test", set: "TCP", dialog: new(wss), want: "sip:b.test [TLS]"},

		{uri: "tel:1", want: "add a Route"},
		{uri: "tel:1", destination: ":5060", want: "add a Route"},
		{uri: "sip:b..test", destination: "c.test:1", want: "empty label"},
	} {
		req := message[*sip.Request]("OPTIONS " + tt.uri + " SIP/2.0|Via: SIP/2.0/UDP a.test" + tt.headers)
		req.SetTransport(tt.set)
		req.SetDestination(tt.destination)
		h, err := hopOf(req, tt.allowed, tt.dialog)
		if err != nil {
			assert.ErrorContains(t, err, tt.want, tt)
			continue
		}
		assert.Equal(t, tt.want, fmt.Sprintf("%s %v", h.uri, h.transports), tt)
	}
}

func TestURIWithNoSchemeIsSIP(t *testing.T) {
	req := message[*sip.Request]("OPTIONS sip:b.test SIP/2.0|Via: SIP/2.0/UDP a.test")
	req.Recipient.Scheme = ""
	assert.Equal(t, "b.test", testpki.Must(hopOf(req, nil, nil)).domain)
}

func TestWhichContactIsFilledIn(t *testing.T) {
	const own, inDialog = "|Contact: <sip:a.test>", "|To: <sip:b.test>;tag=1"
	for _, tt := range []struct {
		headers         string
		dialled, filled bool
	}{
		{own, false, true},
		{own + "|Via: SIP/2.0/TLS behind.test", false, false},
		{own + own, false, false},
		{own + inDialog, false, false},
		{own + inDialog, true, true},
	} {
		req := message[*sip.Request]("INVITE sip:b.test SIP/2.0|Via: SIP/2.0/TLS a.test:7" + tt.headers)
		wire := copyOf(req)
		fillContact(wire, tt.dialled)
		assert.Equal(t, tt.filled, strings.Contains(wire.String(), "<sip:a.test:7>"), tt)
		assert.NotContains(t, req.String(), "<sip:a.test:7>")
	}
}

func TestCopyHasAViaOfItsOwn(t *testing.T) {
	parsed := message[*sip.Request]("OPTIONS sip:b.test SIP/2.0|Via: SIP/2.0/UDP a.test").Via()
	for _, via := range []sip.Header{parsed, sip.NewHeader("Via", parsed.Value()), sip.NewHeader("v", parsed.Value())} {
		req := message[*sip.Request]("OPTIONS sip:b.test SIP/2.0|Call-ID: x")
		req.AppendHeader(via)
		req.CompactHeaders = true
		before, wire := req.String(), copyOf(req)
		assert.Equal(t, before, wire.String())
		wire.Via().Transport = "TLS"
		assert.Equal(t, before, req.String())
		assert.Contains(t, wire.String(), "SIP/2.0/TLS")
	}
}
