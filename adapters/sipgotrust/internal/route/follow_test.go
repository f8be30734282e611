package route_test

import (
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// invite returns one that we forward as a proxy, with credentials.
func invite(to string) *sip.Request {
	return message[*sip.Request]("INVITE sip:bob@b.test SIP/2.0|Via: SIP/2.0/TLS us.test;branch=z9hG4bK1|Via: SIP/2.0/TLS a.test;branch=z9hG4bK0" +
		"|Max-Forwards: 69|From: <sip:a.test>;tag=1|Call-ID: x|CSeq: 7 INVITE|To: " + to +
		"|Route: <sip:edge.test;lr>|Record-Route: <sip:us.test;lr>|Authorization: Bearer a|Proxy-Authorization: Bearer p")
}

func TestCancelOf(t *testing.T) {
	want := message[*sip.Request]("CANCEL sip:bob@b.test SIP/2.0|Via: SIP/2.0/TLS us.test;branch=z9hG4bK1" +
		"|Max-Forwards: 69|From: <sip:a.test>;tag=1|Call-ID: x|CSeq: 7 CANCEL|To: <sip:b.test>|Route: <sip:edge.test;lr>")
	got := route.CancelOf(invite("<sip:b.test>"))
	assert.Equal(t, want.StartLine(), got.StartLine())
	assert.ElementsMatch(t, lines(want), lines(got))
}

func lines(req *sip.Request) (headers []string) {
	for _, header := range req.Headers() {
		headers = append(headers, header.String())
	}
	return headers
}

func TestWithinCall(t *testing.T) {
	const (
		contact  = "|Contact: <sip:phone.test>"
		recorded = "|Record-Route: <sip:far.test;lr>, <sip:near.test;lr>|Record-Route: <sip:us.test;lr>"
	)
	for _, tt := range []struct {
		name, to, headers string
		method            sip.RequestMethod
		uri, cseq         string
		routes            []string
	}{
		{"an ACK", "<sip:b.test>", contact + recorded, sip.ACK, "sip:phone.test", "7 ACK", []string{"<sip:near.test;lr>", "<sip:far.test;lr>"}},
		{"a BYE", "<sip:b.test>", contact + recorded, sip.BYE, "sip:phone.test", "8 BYE", []string{"<sip:near.test;lr>", "<sip:far.test;lr>"}},
		{"a 2xx with no Contact or Record-Route", "<sip:b.test>", "", sip.ACK, "sip:bob@b.test", "7 ACK", nil},
		{"a re-INVITE keeps its Route", "<sip:b.test>;tag=2", contact + recorded, sip.ACK, "sip:phone.test", "7 ACK", []string{"<sip:edge.test;lr>"}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			sent := invite(tt.to)
			req := route.WithinCall(sent, message[*sip.Response]("SIP/2.0 200 OK|To: <sip:b.test>;tag=2"+tt.headers), tt.method)
			assert.Equal(t, tt.uri, req.Recipient.String())
			assert.Equal(t, tt.cseq, req.CSeq().Value())
			assert.Equal(t, tt.routes, route.Values(req, "Route"))
			assert.Subset(t, lines(req), []string{
				"From: <sip:a.test>;tag=1", "To: <sip:b.test>;tag=2", "Call-ID: x", "Authorization: Bearer a", "Proxy-Authorization: Bearer p",
			})
			assert.Equal(t, 1, route.Vias(req))
			assert.NotEqual(t, route.Branch(sent), route.Branch(req))
			assert.Equal(t, invite(tt.to).String(), sent.String())
		})
	}
}
