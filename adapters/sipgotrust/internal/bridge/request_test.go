package bridge

import (
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
)

func TestWhichContactIsFilledIn(t *testing.T) {
	const own, inDialog = "|Contact: <sip:a.test>", "|To: <sip:b.test>;tag=1"
	for _, tt := range []struct {
		name, method, headers string
		dialled               bool
		want                  string
	}{
		{"a call's first INVITE", "INVITE", own, false, "<sip:a.test:7>"},
		{"one that we forward", "INVITE", own + "|Via: SIP/2.0/TLS behind.test", false, "<sip:a.test>"},
		{"one with two Contacts", "INVITE", own + own, false, "<sip:a.test>"},
		{"one with another host", "INVITE", "|Contact: <sip:c.test>", false, "<sip:c.test>"},
		{"one with a port", "INVITE", "|Contact: <sip:a.test:9>", false, "<sip:a.test:9>"},
		{"a call that came to us", "INVITE", own + inDialog, false, "<sip:a.test>"},
		{"a call that we dialled", "INVITE", own + inDialog, true, "<sip:a.test:7>"},
		{"a REGISTER", "REGISTER", own, true, "<sip:a.test>"},
	} {
		req := message[*sip.Request](tt.method + " sip:b.test SIP/2.0|Via: SIP/2.0/TLS a.test:7" + tt.headers)
		before, wire := req.String(), Wire(req)
		fillContact(wire, tt.dialled)
		assert.Equal(t, tt.want, wire.Contact().Value(), tt.name)
		assert.Equal(t, before, req.String(), tt.name)
	}
}

func TestContactWithNoHostIsAlwaysFilledIn(t *testing.T) {
	wire := message[*sip.Request]("REGISTER sip:b.test SIP/2.0|Via: SIP/2.0/TLS a.test:7|Contact: <sip:alice@c.test>")
	wire.Contact().Address.Host = ""
	fillContact(wire, false)
	assert.Contains(t, wire.String(), "<sip:alice@a.test:7>")
}

func TestCopyHasAViaOfItsOwn(t *testing.T) {
	parsed := message[*sip.Request]("OPTIONS sip:b.test SIP/2.0|Via: SIP/2.0/UDP a.test").Via()
	for _, copyOf := range []func(*sip.Request) *sip.Request{Wire, Snapshot} {
		for _, via := range []sip.Header{parsed, sip.NewHeader("Via", parsed.Value()), sip.NewHeader("v", parsed.Value())} {
			req := message[*sip.Request]("OPTIONS sip:b.test SIP/2.0|Call-ID: x")
			req.AppendHeader(via)
			req.AppendHeader(sip.NewHeader(via.Name(), "SIP/2.0/TCP behind.test"))
			req.SetBody([]byte("v=0"))
			req.CompactHeaders = true
			before, wire := req.String(), copyOf(req)
			assert.Equal(t, before, wire.String())
			wire.Via().Transport = "TLS"
			assert.Equal(t, before, req.String())
			assert.Contains(t, wire.String(), "SIP/2.0/TLS")
		}
	}
}

func TestSnapshotSharesNothing(t *testing.T) {
	req := message[*sip.Request]("INVITE sip:b.test;user=phone SIP/2.0|Via: SIP/2.0/UDP a.test;branch=1|Via: SIP/2.0/UDP c.test;branch=2" +
		"|From: <sip:a.test>;tag=1|To: <sip:b.test>|Call-ID: x|CSeq: 1 INVITE|Max-Forwards: 70|Contact: <sip:a.test;ob>|Route: <sip:c.test;lr>")
	req.SetBody([]byte("v=0"))
	before, snapshot := req.String(), Snapshot(req)

	req.Recipient.UriParams.Add("user", "ip")
	req.From().Params.Add("tag", "2")
	req.To().Address.Host = "d.test"
	*req.CallID() = "y"
	req.CSeq().SeqNo++
	req.MaxForwards().Dec()
	req.Contact().Address.UriParams.Add("ob", "1")
	req.Route().Address.UriParams.Add("lr", "on")
	req.Body()[0] = 'x'
	assert.Equal(t, before, snapshot.String())
}

func TestSnapshotKeepsOnlyWhatTheCallerChose(t *testing.T) {
	choices := func(req *sip.Request) []any {
		return []any{req.MessageData.Transport(), req.MessageData.Destination(), req.MessageData.Source(), req.Laddr.Port}
	}
	req := message[*sip.Request]("OPTIONS sip:b.test SIP/2.0|Via: SIP/2.0/UDP a.test")
	assert.Equal(t, []any{"", "", "", 0}, choices(Snapshot(req)))

	req.SetTransport("TLS")
	req.SetDestination("c.test:1")
	req.SetSource("a.test:2")
	req.Laddr.Port = 3
	assert.Equal(t, []any{"TLS", "c.test:1", "a.test:2", 3}, choices(Snapshot(req)))
	assert.Equal(t, []any{"", "", "", 0}, choices(Wire(req)))
}
