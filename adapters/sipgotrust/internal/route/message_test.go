package route_test

import (
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

func TestViasAreCountedInEveryForm(t *testing.T) {
	req := options("sip:b.test", "|v: SIP/2.0/UDP c.test;branch=1, SIP/2.0/UDP d.test;branch=2")
	req.AppendHeader(sip.NewHeader("V", "SIP/2.0/UDP e.test"))
	assert.Equal(t, 4, route.Vias(req))
}

func TestEntries(t *testing.T) {
	for _, tt := range []struct {
		name   string
		values []string
		want   int
	}{
		{"none", nil, 0},
		{"several in one header", []string{`"a, b" <sip:a.test;lr>, <sip:b.test;lr>`, "<sip:c.test;lr>"}, 3},
		{"one for each header if they cannot be read", []string{"<sip:a.test", "<sip:b.test"}, 2},
	} {
		req := options("sip:b.test", "")
		for _, value := range tt.values {
			req.AppendHeader(sip.NewHeader("record-route", value))
		}
		assert.Equal(t, tt.want, route.Entries(req, "Record-Route"), tt.name)
	}
}

func TestIdentifiers(t *testing.T) {
	req := message[*sip.Request]("BYE sip:b.test SIP/2.0|Via: SIP/2.0/UDP a.test;branch=z9|Call-ID: x|From: <sip:a.test>;tag=1|To: <sip:b.test>;tag=2")
	from, to := route.Tags(req)
	assert.Equal(t, []string{"x", "z9", "1", "2"}, []string{route.CallID(req), route.Branch(req), from, to})
	assert.True(t, route.InDialog(req))
}

func TestMissingHeadersReadAsEmpty(t *testing.T) {
	for _, headers := range []string{"", "|From: <sip:a.test>;tag=1", "|To: <sip:b.test>"} {
		req := message[*sip.Request]("BYE sip:b.test SIP/2.0" + headers)
		from, to := route.Tags(req)
		assert.Empty(t, route.CallID(req)+route.Branch(req)+from+to, headers)
		assert.False(t, route.InDialog(req), headers)
	}
}

func TestIsChallenge(t *testing.T) {
	for code, want := range map[int]bool{401: true, 407: true, 403: false, 200: false} {
		assert.Equal(t, want, route.IsChallenge(sip.NewResponse(code, "")), code)
	}
}
