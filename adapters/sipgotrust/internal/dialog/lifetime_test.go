package dialog_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A history gives a table whole transactions, as time passes.
type history struct {
	*dialog.Table
	now     time.Time
	pending map[string]*sip.Request // by direction and CSeq
	tag     string                  // the peer's
	callID  string
}

func newHistory(table *dialog.Table) *history {
	return &history{Table: table, now: start, pending: map[string]*sip.Request{}, tag: "2", callID: "x"}
}

func allOpen(route.Flow) bool { return true }

// run takes steps, which commas part. A "|" puts a header on the message. CSeq 1 is outside a dialog.
//
//	a send SUBSCRIBE 1|Expires: 0   our request leaves on the link a
//	a forward BYE 2                 the same, with another's Via below ours
//	a got 200 1                     we receive that response to our request 1
//	a take NOTIFY 7                 a request comes to us
//	a sent 200 7                    we send that response to it
//	a times-out 2, a is-left 2      our request 2 ends with no final response
//	wait 31s
//	fork 3                          the peer's tag is now 3
func (h *history) run(steps string) *history {
	for step := range strings.SplitSeq(strings.TrimSuffix(steps, ", "), ", ") {
		h.now = h.now.Add(time.Microsecond)
		text, _, _ := strings.Cut(step, "|")
		headers, words := step[len(text):], strings.Fields(text)
		switch words[0] {
		case "wait":
			h.now = h.now.Add(testpki.Must(time.ParseDuration(words[1])))
		case "fork":
			h.tag = words[1]
		default:
			h.exchange(links[words[0]], words[1], words[2:], headers)
		}
	}
	return h
}

func (h *history) exchange(link dialog.Link, verb string, words []string, headers string) {
	cseq := words[len(words)-1]
	switch verb {
	case "send", "forward":
		if verb == "forward" {
			headers += vias(1)
		}
		h.pending["out"+cseq] = h.request(words[0], cseq, "1", h.tag, headers)
		h.Leaving(h.now, h.pending["out"+cseq], link)
	case "take":
		h.pending["in"+cseq] = h.request(words[0], cseq, h.tag, "1", headers)
		h.Arrived(h.now, h.pending["in"+cseq], link)
	case "got":
		req := h.pending["out"+cseq]
		h.Received(h.now, req, answer(req, words[0], h.tag, headers), link)
	case "sent":
		h.Sent(h.now, answer(h.pending["in"+cseq], words[0], "1", headers), link)
	case "times-out", "is-left":
		h.Unanswered(h.now, h.pending["out"+cseq], verb == "times-out")
	default:
		panic("unknown verb: " + verb)
	}
}

func (h *history) request(method, cseq, fromTag, toTag, headers string) *sip.Request {
	to := "|To: <sip:a.test>"
	if cseq != "1" {
		to += ";tag=" + toTag
	}
	return request(method, fmt.Sprintf("|Via: SIP/2.0/TLS v.test;branch=z9-%s-%s|Call-ID: %s|CSeq: %[2]s %[4]s|From: <sip:a.test>;tag=%[1]s",
		fromTag, cseq, h.callID, method)+to+headers)
}

func answer(req *sip.Request, status, tag, headers string) *sip.Response {
	res := sip.NewResponseFromRequest(req, testpki.Must(strconv.Atoi(status)), "X", nil)
	if !route.InDialog(req) {
		res.To().Params.Add("tag", tag)
	}
	for header := range strings.SplitSeq(headers, "|") {
		if name, value, ok := strings.Cut(header, ": "); ok {
			res.AppendHeader(sip.NewHeader(name, value))
		}
	}
	return res
}

// way returns the connection that a request of ours within the dialog would take.
func (h *history) way(method string) string {
	binding, _ := h.Find(h.now, h.request(method, "99", "1", h.tag, ""))
	return binding.Flow.ID
}

const (
	presence   = "|Event: presence"
	terminated = "|Subscription-State: terminated;reason=timeout"

	calling     = "a send INVITE 1, a got 200 1, "
	answering   = "a take INVITE 1, a sent 200 1, "
	hungUp      = "a send BYE 9, a got 200 9, "
	subscribing = "a send SUBSCRIBE 1" + presence + ", "
	subscribed  = subscribing + "a got 200 1|Expires: 60, "
	notifying   = "a take SUBSCRIBE 1" + presence + ", a sent 200 1|Expires: 60, "
	transferred = calling + "a send REFER 2, a got 202 2, "
)

func TestWhenADialogEnds(t *testing.T) {
	const lives, ended = true, false
	for _, tt := range []struct {
		name, steps string
		want        bool
	}{
		{"a call has no expiry", calling + "wait 1000h", lives},
		{"a 481 before the answer", "a send INVITE 1, a got 183 1, a send UPDATE 2, a got 481 2, a got 200 1", lives},
		{"a 2xx to our BYE", calling + hungUp, ended},
		{"our 2xx to a BYE, on any connection", answering + "b take BYE 2, b sent 200 2", ended},
		{"our BYE times out", calling + "a send BYE 2, a times-out 2", ended},
		{"its caller stops waiting", calling + "a send BYE 2, a is-left 2", ended},
		{"our BYE gets a 500", calling + "a send BYE 2, a got 500 2", ended},
		{"our BYE gets a 401", calling + "a send BYE 2, a got 401 2", lives},
		{"our BYE gets a 407", calling + "a send BYE 2, a got 407 2", lives},
		{"our BYE gets a 180", calling + "a send BYE 2, a got 180 2", lives},
		{"a BYE that we forward gets a 500", calling + "a forward BYE 2, a got 500 2", lives},
		{"it gets a 481", calling + "a forward BYE 2, a got 481 2", ended},
		{"it gets a 408", calling + "a forward BYE 2, a got 408 2", ended},
		{"it times out", calling + "a forward BYE 2, a times-out 2", ended},
		{"it is left", calling + "a forward BYE 2, a is-left 2", lives},
		{"we refuse a BYE with 403", calling + "a take BYE 2, a sent 403 2", lives},
		{"we refuse it with 481", calling + "a take BYE 2, a sent 481 2", ended},
		{"a re-INVITE gets a 481", calling + "a send INVITE 2, a got 481 2", ended},
		{"an UPDATE gets a 481", answering + "a take UPDATE 2, a sent 481 2", ended},
		{"a re-INVITE gets a 488", calling + "a send INVITE 2, a got 488 2", lives},
		{"a re-INVITE times out", calling + "a send INVITE 2, a times-out 2", lives},
		{"an INFO gets a 481", calling + "a send INFO 2, a got 481 2", lives},

		{"we refuse a stranger's BYE", calling + "b take BYE 2, b sent 481 2", lives},
		{"we refuse an anonymous re-INVITE", calling + "phone take INVITE 2, phone sent 481 2", lives},
		{"we refuse the domain's BYE on a new connection", calling + "a2 take BYE 2, a2 sent 481 2", ended},
		{"we refuse a stranger's NOTIFY", subscribed + "b take NOTIFY 7" + presence + ", b sent 481 7", lives},

		{"a subscription within its grace", subscribed + "wait 91s", lives},
		{"past its grace", subscribed + "wait 92s", ended},
		{"one that we serve", notifying + "wait 92s", ended},
		{"a refresh", subscribed + "wait 50s, a send SUBSCRIBE 2" + presence + ", a got 200 2|Expires: 60, wait 91s", lives},
		{"a refresh that shortens it", subscribed + "a send SUBSCRIBE 2" + presence + ", a got 200 2|Expires: 0, wait 32s", ended},
		{"a refresh gets a 481", subscribed + "a send SUBSCRIBE 2" + presence + ", a got 481 2", ended},
		{"a refresh gets a 500", subscribed + "a send SUBSCRIBE 2" + presence + ", a got 500 2", lives},
		{"a fetch within its grace", subscribing + "a got 200 1|Expires: 0, wait 31s", lives},
		{"a fetch, by the request's Expires", "a send SUBSCRIBE 1|Expires: 0, a got 200 1, wait 32s", ended},
		{"no expiry is an hour", subscribing + "a got 200 1, wait 1h31s", lives},
		{"and no more", subscribing + "a got 200 1|Expires: soon, wait 1h32s", ended},
		{"a huge expiry", subscribing + "a got 200 1|Expires: 99999999999999999999, wait 1000h", lives},
		{"a NOTIFY gives the expiry", subscribed + "a take NOTIFY 7|o: Presence|Subscription-State: active ; Expires = 5, a sent 200 7, wait 37s", ended},
		{"a NOTIFY gives none", subscribed + "a take NOTIFY 7" + presence + "|Subscription-State: active, a sent 200 7, wait 91s", lives},
		{"we accept the last NOTIFY", subscribed + "a take NOTIFY 7" + presence + terminated + ", a sent 200 7", ended},
		{"we have yet to", subscribed + "a take NOTIFY 7" + presence + terminated, lives},
		{"we refuse it", subscribed + "a take NOTIFY 7" + presence + terminated + ", a sent 403 7", lives},
		{"our last NOTIFY is accepted", notifying + "a send NOTIFY 7" + presence + terminated + ", a got 200 7", ended},
		{"our NOTIFY gets a 481", notifying + "a send NOTIFY 7" + presence + ", a got 481 7", ended},
		{"another event ends", subscribed + "a take NOTIFY 7|Event: dialog" + terminated + ", a sent 200 7", lives},
		{"another id ends", subscribed + "a take NOTIFY 7|Event: presence;id=2" + terminated + ", a sent 200 7", lives},
		{"the last NOTIFY overtakes the 2xx", subscribing + "a take NOTIFY 7" + presence + terminated + ", a sent 200 7, a got 200 1|Expires: 60", ended},
		{"an older NOTIFY follows the last", subscribed + "a take NOTIFY 8" + presence + terminated + ", a sent 200 8, a take NOTIFY 7" + presence + "|Subscription-State: active;expires=60, a sent 200 7", ended},
		{"a new SUBSCRIBE follows it", subscribed + "a take NOTIFY 7" + presence + terminated + ", a sent 200 7, a send SUBSCRIBE 2" + presence + ", a got 200 2, wait 1h", lives},

		{"a transfer outlives its call", transferred + hungUp, lives},
		{"until its last NOTIFY", transferred + hungUp + "a take NOTIFY 7|Event: refer;id=2" + terminated + ", a sent 200 7", ended},
		{"which need have no id", transferred + hungUp + "a take NOTIFY 7|Event: refer" + terminated + ", a sent 200 7", ended},
		{"a call outlives its transfer", transferred + "a take NOTIFY 7|Event: refer" + terminated + ", a sent 200 7, wait 2h", lives},
		{"a second transfer goes on", transferred + "a send REFER 3, a got 202 3, " + hungUp + "a take NOTIFY 7|Event: refer;id=2" + terminated + ", a sent 200 7", lives},
		{"two transfers end with no ids", transferred + "a send REFER 3, a got 202 3, " + hungUp + "a take NOTIFY 7|Event: refer" + terminated + ", a sent 200 7, a take NOTIFY 8|Event: refer" + terminated + ", a sent 200 8", ended},
		{"the BYE overtakes the 202", calling + "a send REFER 2, a take BYE 7, a sent 200 7, a got 202 2", lives},
		{"the last NOTIFY overtakes the 202", calling + "a send REFER 2, a take NOTIFY 7|Event: refer" + terminated + ", a sent 200 7, a got 202 2, " + hungUp, ended},
		{"an expiry overtakes the 202", calling + "a send REFER 2, a take NOTIFY 7|Event: refer|Subscription-State: active;expires=5, a sent 200 7, a got 202 2, " + hungUp + "wait 37s", ended},
		{"a transfer that we accept", answering + "a take REFER 2, a sent 202 2, " + hungUp + "a send NOTIFY 7|Event: refer;id=2" + terminated + ", a got 200 7", ended},
		{"a transfer with no subscription", calling + "a send REFER 2, a got 202 2|Refer-Sub: false, " + hungUp, ended},
		{"a NOTIFY that nobody asked for", calling + "a take NOTIFY 7|Event: talk|Subscription-State: active;expires=60, a sent 200 7, " + hungUp, ended},
	} {
		t.Run(tt.name, func(t *testing.T) {
			h := newHistory(dialog.NewTable(allOpen)).run(tt.steps)
			assert.Equal(t, tt.want, h.IsInUse(h.now, flow("a")))
			assert.Equal(t, tt.want, h.Live(h.now) == 1)
			assert.Equal(t, tt.want, h.Remnants() > 0)
			assert.Equal(t, "a", h.way("BYE"), "what has ended still finds its connection")
		})
	}
}

func TestFirstInviteFailsOnlyByItsOwnPeer(t *testing.T) {
	assert.Empty(t, newHistory(dialog.NewTable(allOpen)).run("a send INVITE 1, a got 180 1, a got 486 1").way("UPDATE"))
	assert.Equal(t, "a", newHistory(dialog.NewTable(allOpen)).run("a take INVITE 1, a sent 180 1, b take INVITE 1, b sent 486 1").way("UPDATE"))
}

func TestProxysOwnRefusalOfAByeEndsBothDirections(t *testing.T) {
	table := proxy([]pass{{in: "phone", out: "a", vias: 1}}, "200")
	table.Sent(start, response([]string{"408", "BYE", "2"}, outward+vias(1)), links["phone"])
	assert.Zero(t, table.Live(start))
}

func TestDialogKeepsABoundedNumberOfSubscriptions(t *testing.T) {
	h := newHistory(dialog.NewTable(allOpen)).run(subscribing + "a got 200 1|Expires: 600")
	for i := range 100 {
		h.run(fmt.Sprintf("a send SUBSCRIBE 2|Event: e%d, a got 200 2|Expires: 10", i))
		h.run(fmt.Sprintf("a take NOTIFY 7|Event: unasked%d, a sent 200 7", i))
	}
	assert.True(t, h.run("wait 10m").IsInUse(h.now, flow("a")), "the one that lasts longest stays")
	assert.False(t, h.run("a take NOTIFY 7"+presence+terminated+", a sent 200 7").IsInUse(h.now, flow("a")))
}

func TestNoKindOfDialogPushesOutAnother(t *testing.T) {
	kinds := map[string]string{
		"a call": calling, "a subscription": subscribed, "a fetch": subscribing + "a got 200 1|Expires: 0",
		"an ended call": calling + hungUp, "an early one": "a send INVITE 1, a got 180 1",
	}
	for kept, keptSteps := range kinds {
		h := newHistory(dialog.NewSmallTable(size)).run(keptSteps)
		for name, steps := range kinds {
			for i := 0; i < 3*size && name != kept; i++ {
				h.callID = fmt.Sprint(name, i)
				h.run(steps)
			}
		}
		h.callID = "x"
		assert.Equal(t, "a", h.way("BYE"), kept)
	}
}

func TestExpiredSubscriptionsPushOutNoLiveOne(t *testing.T) {
	h := newHistory(dialog.NewSmallTable(size)).run(subscribing + "a got 200 1|Expires: 100000")
	for i := range 5 * size {
		h.callID = strconv.Itoa(i)
		h.run(subscribed + "wait 92s")
	}
	assert.Equal(t, 1, h.Live(h.now))
}

func TestWatchWaitsForTheLastDialogOfARequest(t *testing.T) {
	h, calls := newHistory(dialog.NewSmallTable(size)).run("a send INVITE 1, a got 180 1"), 0
	watch := func() bool { return h.Watch(h.now, h.pending["out1"], func() { calls++ }) }
	require.False(t, watch(), "an early dialog is not live")

	h.run("a got 200 1, fork 3, a got 200 1")
	require.True(t, watch())
	h.run(hungUp)
	assert.Zero(t, calls)
	h.run("fork 2, a send REFER 2, a got 202 2, " + hungUp)
	assert.Zero(t, calls)
	h.run("wait 2h").Live(h.now)
	assert.Equal(t, 1, calls)
	require.False(t, watch())

	h.callID = "pushed out"
	h.run(calling)
	require.True(t, watch())
	flood(h.Table, 3*size, "200", "b")
	assert.Equal(t, 2, calls)
}
