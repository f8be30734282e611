package dialog_test

import (
	"fmt"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
)

func TestWhichConnectionADialogHas(t *testing.T) {
	const (
		called    = "a got 200 INVITE 1, "
		answered  = "a sent 200 INVITE 1, "
		anonymous = "phone sent 200 INVITE 1, "
	)
	for _, tt := range []struct {
		name, steps string
		flow        string // empty if there is no dialog
		isCall      bool
	}{
		{"a call that we made", called, "a", true},
		{"a call that we answered", answered, "a", true},
		{"a subscription", "a got 200 SUBSCRIBE 1", "a", true},
		{"a transfer", "a sent 202 REFER 1", "a", true},
		{"trying", "a got 100 INVITE 1", "", false},
		{"ringing", "a got 180 INVITE 1", "a", false},
		{"ringing, and then answered", "a got 180 INVITE 1, a got 200 INVITE 1", "a", true},
		{"ringing, and then a stranger", "a got 180 INVITE 1, b got 180 INVITE 1", "a", false},
		{"answered on a new connection after a cut", "a got 180 INVITE 1, a closes, a2 got 200 INVITE 1", "a2", true},
		{"but not by a stranger", "a got 180 INVITE 1, a closes, b got 200 INVITE 1", "a", true},
		{"busy", "a got 180 INVITE 1, a got 486 INVITE 1", "", false},
		{"a refusal after the answer", called + "a got 486 INVITE 1", "a", true},
		{"an early UPDATE is refused", "a got 180 INVITE 1, a got 491 UPDATE 2", "a", false},
		{"an early UPDATE is accepted", "a got 180 INVITE 1, a got 200 UPDATE 2", "a", false},
		{"a later INVITE confirms it", "a got 180 INVITE 1, a got 200 INVITE 2", "a", true},
		{"a method that makes no dialog", "a got 200 OPTIONS 1", "", false},
		{"the UPDATE of no dialog", "a got 200 UPDATE 1", "", false},
		{"the BYE of no dialog", "a got 200 BYE 1", "", false},

		{"a BYE leaves the way for a last NOTIFY", called + "a got 200 BYE 2", "a", false},
		{"the peer's BYE", called + "a sent 200 BYE 1", "a", false},
		{"a BYE that comes too late", called + "a got 481 BYE 2", "a", false},
		{"a BYE that times out beyond the proxy", called + "a got 408 BYE 2", "a", false},
		{"a BYE that is challenged", called + "a got 407 BYE 2", "a", true},
		{"a copy of the 2xx after the BYE", called + "a got 200 BYE 2, a got 200 INVITE 1", "a", false},
		{"a re-INVITE's 2xx after the BYE", called + "a got 200 BYE 3, a got 200 INVITE 2", "a", false},

		{"we accept the domain's re-INVITE", answered + "a2 sent 200 INVITE 2", "a2", true},
		{"we accept its UPDATE", answered + "a2 sent 200 UPDATE 2", "a2", true},
		{"it accepts ours", called + "a2 got 200 INVITE 2", "a2", true},
		{"its first CSeq is the same as ours", called + "a2 sent 200 INVITE 1", "a2", true},
		{"a refusal moves nothing", answered + "a2 sent 488 INVITE 2", "a", true},
		{"nor does ringing", answered + "a2 sent 180 INVITE 2", "a", true},
		{"nor does a copy of the first 2xx", answered + "a2 sent 200 INVITE 2, a sent 200 INVITE 1", "a2", true},
		{"nor a copy of a later one", answered + "a sent 200 INVITE 2, a2 sent 200 INVITE 3, a2 sent 200 INVITE 3, a sent 200 INVITE 2", "a2", true},
		{"the peer may move back", answered + "a sent 200 INVITE 2, a2 sent 200 INVITE 3, a sent 200 INVITE 4", "a", true},
		{"another domain does not take it", answered + "a closes, b sent 200 INVITE 2", "a", true},
		{"nor does an anonymous peer", answered + "a closes, phone sent 200 INVITE 2", "a", true},
		{"a stranger repeats the first response", called + "b got 200 INVITE 1", "a", true},

		{"a phone re-INVITEs from a new network", anonymous + "phone2 sent 200 INVITE 2", "phone2", true},
		{"or sends an UPDATE", anonymous + "phone2 sent 200 UPDATE 2", "phone2", true},
		{"a REFER refreshes no target", anonymous + "phone2 sent 202 REFER 2", "phone", true},
		{"a 2xx that we receive leaves an open connection", anonymous + "phone2 got 200 INVITE 7", "phone", true},
		{"but not a closed one", anonymous + "phone closes, phone2 got 200 INVITE 7", "phone2", true},
		{"never from TLS to the clear", anonymous + "phone closes, ws sent 200 INVITE 2", "phone", true},
		{"a clear connection is kept", "ws got 200 INVITE 1, udp sent 200 INVITE 7", "ws", true},
		{"from the clear to TLS", "udp sent 200 INVITE 1, phone sent 200 INVITE 2", "phone", true},

		{"another request with fewer Vias is no spiral", "a got 200 INVITE 1 3, b got 200 INVITE 2 1, a2 got 200 INVITE 3", "a2", true},
		{"nor is a re-INVITE from each end", "a sent 200 INVITE 1 3, a got 200 INVITE 1 1, a2 sent 200 INVITE 2", "a2", true},
		{"a stranger imitates a spiral", "a sent 200 INVITE 1 3, b sent 200 INVITE 1 1, a2 sent 200 INVITE 2", "a2", true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			table := play(tt.steps)
			binding, found := table.Find(start, request("BYE", outward))
			assert.Equal(t, tt.flow != "", found)
			assert.Equal(t, tt.flow, binding.Flow.ID)
			assert.Equal(t, links[tt.flow].Transport, binding.Transport)
			for id := range links {
				assert.Equal(t, tt.isCall && id == tt.flow, table.IsInUse(start, flow(id)), id)
			}
		})
	}
}

func TestDialogKeepsTheDomainThatItBeganWith(t *testing.T) {
	for steps, want := range map[string]string{
		"a got 200 INVITE 1, a2 got 200 INVITE 2":      "a.test",
		"a2 sent 200 INVITE 1":                         "a.test", // its From, among those that it proved
		"b sent 200 INVITE 1":                          "b.test",
		"phone sent 200 INVITE 1, b sent 200 INVITE 2": "",
	} {
		binding, found := play(steps).Find(start, request("BYE", outward))
		require.True(t, found, steps)
		assert.Equal(t, want, binding.Domain, steps)
	}
}

func TestDialogsDomainIsTheOneThatWeAskedFor(t *testing.T) {
	table, link := dialog.NewTable(nil), links["a2"]
	link.Domain = "a.test"
	table.Received(start, request("INVITE", ""), response([]string{"200", "INVITE", "1"}, outward+vias(1)), link)
	binding, _ := table.Find(start, request("BYE", outward))
	assert.Equal(t, "a.test", binding.Domain)
}

func TestWhatACallThatWeAnswerShows(t *testing.T) {
	const ok = "SIP/2.0 200 OK|CSeq: 1 INVITE|Call-ID: x|To: <sip:us.test>;tag=1|From: <%s>;tag=2"
	for _, tt := range []struct {
		name, link, from string
		vias             int
		routes, ours     int // the Record-Route entries that it came with, and that we added
		want             dialog.Binding
	}{
		{name: "straight from a phone", link: "phone", from: "sip:A.test", vias: 1, want: dialog.Binding{FromCaller: true, ClaimedDomain: "a.test"}},
		{name: "a verified caller claims nothing", link: "b", from: "sip:a.test", vias: 1, want: dialog.Binding{FromCaller: true, Domain: "b.test"}},
		{name: "an anonymous From", link: "phone", from: "sip:anonymous.invalid", vias: 1, want: dialog.Binding{FromCaller: true}},
		{name: "a tel From", link: "phone", from: "tel:+15551234567", vias: 1, want: dialog.Binding{FromCaller: true}},
		{name: "a proxy that record-routes", link: "a", from: "sip:a.test", vias: 2, routes: 1, want: dialog.Binding{Domain: "a.test"}},
		{name: "a proxy that does not", link: "a", from: "sip:a.test", vias: 2, want: dialog.Binding{Domain: "a.test", Bypass: true}},
		{name: "though we do", link: "a", from: "sip:a.test", vias: 2, ours: 1, want: dialog.Binding{Domain: "a.test", Bypass: true}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			table, link := dialog.NewTable(nil), links[tt.link]
			table.Arrived(start, request("INVITE", "|Call-ID: x"+vias(tt.vias)+entries("Record-Route", tt.routes)), link)
			table.Sent(start, message[*sip.Response](fmt.Sprintf(ok, tt.from)+vias(tt.vias)+entries("Record-Route", tt.routes+tt.ours)), link)

			binding, _ := table.Find(start, request("BYE", outward))
			tt.want.Flow, tt.want.Transport = link.Flow, link.Transport
			assert.Equal(t, tt.want, binding)
		})
	}
}

func TestRecordRouteOfTheResponseServesIfNoArrivalWasNoted(t *testing.T) {
	table := dialog.NewTable(nil)
	table.Arrived(start, request("INVITE", "|Call-ID: x"+vias(2)), links["b"]) // the same branch, on another connection
	table.Sent(start, response([]string{"200", "INVITE", "1"}, inward+vias(2)+entries("Record-Route", 1)), links["a"])
	binding, found := table.Find(start, request("BYE", outward))
	require.True(t, found)
	assert.False(t, binding.Bypass)
}

func TestBypassEndsWhenThePeerComesDirectly(t *testing.T) {
	for steps, want := range map[string]bool{
		"a sent 200 INVITE 1 2, a2 sent 200 INVITE 2 1": false,
		"a sent 200 INVITE 1 2, a2 sent 200 INVITE 2 2": true,
		"a sent 200 INVITE 1 2, a got 200 INVITE 7 1":   true,
		"a sent 200 INVITE 1 1, a2 sent 200 INVITE 2 2": false, // a re-INVITE need not have a Record-Route
		"a got 200 INVITE 1 2":                          false,
	} {
		binding, found := play(steps).Find(start, request("BYE", outward))
		require.True(t, found, steps)
		assert.Equal(t, want, binding.Bypass, steps)
	}
}

func TestResponsesThatLackAHeaderTeachNothing(t *testing.T) {
	table := dialog.NewTable(nil)
	for _, headers := range []string{
		"",
		outward,
		"|CSeq: 1 INVITE|To: <sip:b.test>;tag=2",
		"|CSeq: 1 INVITE|From: <sip:a.test>;tag=1",
		"|CSeq: 1 INVITE|From: <sip:a.test>;tag=1|To: <sip:b.test>",
	} {
		res := message[*sip.Response]("SIP/2.0 200 OK" + headers)
		table.Received(start, request("INVITE", ""), res, links["a"])
		table.Sent(start, res, links["a"])
	}
	assert.Zero(t, table.Live(start))
}
