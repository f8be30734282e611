package dialog_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// These tests are of rare orders of messages. Each row rests on one condition of one rule.

// eachOf repeats steps for some numbers, which take the place of each "#".
func eachOf(first, last int, steps string) (all string) {
	for n := first; n <= last; n++ {
		all += strings.ReplaceAll(steps, "#", fmt.Sprint(n))
	}
	return all
}

func TestRareLifetimes(t *testing.T) {
	const announces = "a take NOTIFY #|Event: e#|Subscription-State: active;expires=600, a sent 200 #, "
	for name, tt := range map[string]struct {
		steps string
		lives bool
	}{
		"a late NOTIFY does not stand in the way of a new SUBSCRIBE": {subscribed + "a take NOTIFY 8" + presence + terminated + ", a sent 200 8, " +
			"a take NOTIFY 7" + presence + "|Subscription-State: active;expires=600, a sent 200 7, a send SUBSCRIBE 2" + presence + ", a got 200 2|Expires: 60", true},
		"a 17th subscription pushes out the one that expires first": {subscribed + eachOf(10, 25, "a send SUBSCRIBE #|Event: e#, a got 200 #|Expires: 600, ") +
			eachOf(10, 25, "a take NOTIFY #|Event: e#"+terminated+", a sent 200 #, "), false},
		"but not while another is only announced": {subscribed + eachOf(10, 25, announces), true},
		"a REFER whose first NOTIFY had no id is still told from the next": {calling + "a send REFER 2, a take NOTIFY 7|Event: refer, a sent 200 7, a got 202 2, " +
			"a send REFER 3, a got 202 3, " + hungUp + "a take NOTIFY 8|Event: refer;id=2" + terminated + ", a sent 200 8", true},
		"a provisional response to a NOTIFY makes no dialog":     {subscribing + "a take NOTIFY 7" + presence + ", a sent 182 7", false},
		"nor does a 2xx to another request":                      {subscribing + "a take UPDATE 7, a sent 200 7", false},
		"a provisional response to a SUBSCRIBE refuses nothing":  {subscribing + "a got 182 1, fork 3, a take NOTIFY 7" + presence + ", a sent 200 7", true},
		"a transfer in an early dialog outlasts the INVITE":      {"a send INVITE 1, a got 183 1, a send REFER 2, a got 202 2, a got 486 1", true},
		"a SUBSCRIBE within an unknown dialog matches no NOTIFY": {"a take SUBSCRIBE 2" + presence + ", a send NOTIFY 7" + presence + ", a got 200 7", false},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHistory(dialog.NewTable(allOpen)).run(tt.steps)
			assert.Equal(t, tt.lives, h.IsInUse(h.now, flow("a")))
		})
	}
}

func TestRareWays(t *testing.T) {
	for name, tt := range map[string]struct{ steps, want string }{
		"an answer stays where it rang, while that is open":   {"a got 180 INVITE 1, a2 got 200 INVITE 1", "a"},
		"a copy of the answer moves nothing":                  {"a got 200 INVITE 1, a closes, a2 got 200 INVITE 1", "a"},
		"nor does more ringing":                               {"a got 180 INVITE 1, a closes, a2 got 183 INVITE 1", "a"},
		"nor an answer from another pass":                     {"a got 180 INVITE 1, a closes, a2 got 200 INVITE 1 3", "a"},
		"nor a BYE":                                           {"a got 200 INVITE 1, a2 sent 200 BYE 5", "a"},
		"an ended call outlasts a late refusal of its INVITE": {"a got 200 INVITE 1, a got 200 BYE 2, a got 486 INVITE 1", "a"},
		"a re-INVITE's 2xx confirms an early dialog":          {"a got 180 INVITE 1, a got 200 INVITE 2, a got 200 BYE 3, a got 486 INVITE 1", "a"},
		"an UPDATE leaves a dialog confirmed":                 {"a got 200 INVITE 1, a got 200 UPDATE 2, a closes, a2 got 200 INVITE 1", "a"},
		"an UPDATE with the INVITE's CSeq is no answer":       {"a got 180 INVITE 1, a got 500 UPDATE 1", "a"},
	} {
		t.Run(name, func(t *testing.T) { assert.Equal(t, tt.want, flowFor(play(tt.steps), outward, 0)) })
	}
}

func TestRefusedReInviteEndsNeitherDirectionOfAProxy(t *testing.T) {
	table := proxy([]pass{{in: "phone", out: "a", vias: 1}}, "200")
	table.Received(start, request("INVITE", ""), response([]string{"488", "INVITE", "2"}, outward+vias(2)), links["a"])
	assert.True(t, table.IsInUse(start, flow("phone")))
}

// A proxy has received one of its two responses, and has sent the other.
func TestTwoCallsOfOursWithMirroredTagsAreNotOneProxiedCall(t *testing.T) {
	table := play("a got 200 INVITE 1")
	table.Received(start, request("INVITE", ""), response([]string{"200", "INVITE", "1"}, inward+vias(1)), links["b"])
	table.Received(start, request("BYE", ""), response([]string{"481", "BYE", "2"}, inward+vias(1)), links["b"])
	assert.True(t, table.IsInUse(start, flow("a")))
}

func TestOnlyAnEarlierPassOfASpiralIsAdded(t *testing.T) {
	assert.False(t, play("a got 200 INVITE 1 5, a2 got 200 INVITE 1 3, b got 200 INVITE 1 4").IsInUse(start, flow("b")))
	assert.False(t, play("a sent 200 INVITE 1 3, b sent 200 INVITE 1 2").IsInUse(start, flow("b")), "what we send shows no spiral")
}

func TestSpiralOverOneConnectionKeepsEachPassesRoute(t *testing.T) {
	table := proxy([]pass{{in: "phone", out: "b", vias: 1}, {in: "b", out: "b", vias: 3, routes: 2}}, "200")
	for _, routes := range []int{0, 2} {
		assert.Equal(t, "b", flowFor(table, outward, routes))
	}
}

func TestSubscribeThatLacksAHeaderIsPassedOver(t *testing.T) {
	for _, headers := range []string{"|CSeq: 1 SUBSCRIBE", "|From: <sip:a.test>;tag=2"} {
		table := dialog.NewTable(allOpen)
		table.Arrived(start, request("SUBSCRIBE", vias(1)+"|Call-ID: x|To: <sip:us.test>"+headers), links["a"])
		_, found := table.Find(start, request("NOTIFY", outward))
		assert.False(t, found)
	}
}

func TestCallDownAClearFlow(t *testing.T) {
	clearLink := func(id string) dialog.Link {
		return dialog.Link{Flow: route.Flow{ID: id, Source: "192.0.2.1:" + id, Transport: siptrust.WS}, Transport: siptrust.WS}
	}
	table := dialog.NewTable(func(route.Flow) bool { return false })
	isUpAfterBye := func(source string, transport siptrust.Transport) bool {
		bye := request(string(sip.BYE), inward)
		bye.SetSource(source)
		table.ByeInClear(start, bye, transport)
		return table.Live(start) > 0
	}
	assert.False(t, isUpAfterBye("192.0.2.1:1", siptrust.WS), "there is no call yet")

	for cseq, id := range []string{"1", "2"} { // the re-INVITE moves it
		table.Received(start, request("INVITE", ""), response([]string{"200", "INVITE", fmt.Sprint(cseq + 1)}, outward+vias(1)), clearLink(id))
	}
	assert.True(t, isUpAfterBye("192.0.2.1:1", siptrust.WS))
	assert.True(t, isUpAfterBye("192.0.2.1:2", siptrust.UDP))
	assert.False(t, isUpAfterBye("192.0.2.1:2", siptrust.WS))
}
