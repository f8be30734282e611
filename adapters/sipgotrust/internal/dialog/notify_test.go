package dialog_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
)

func TestWhereANotifyWithNoDialogGoes(t *testing.T) {
	const asked = "phone take SUBSCRIBE 1, "
	for _, tt := range []struct{ name, steps, want string }{
		{"before the 2xx", asked, "phone"},
		{"for a REFER", "phone take REFER 1", "phone"},
		{"not for an INVITE", "phone take INVITE 1", ""},
		{"not for a request of ours", "phone send SUBSCRIBE 1", ""},
		{"not for another subscriber's tag", asked + "fork 3", ""},
		{"not once it is refused", asked + "phone sent 403 1", ""},
		{"not long after it got no answer", asked + "wait 33s", ""},
		{"a stranger repeats it", asked + "b take SUBSCRIBE 1", "phone"},
		{"and is refused", asked + "b take SUBSCRIBE 1, b sent 403 1", "phone"},
		{"a stranger comes between a challenge and its answer", asked + "phone sent 401 1, b take SUBSCRIBE 1, phone take SUBSCRIBE 1", "phone"},
		{"it is answered from a new connection", asked + "phone sent 401 1, phone2 take SUBSCRIBE 1", "phone2"},
		{"a stranger imitates a spiral", asked + "b take SUBSCRIBE 1|Via: SIP/2.0/TLS v.test;branch=guess", "phone"},
		{"a known dialog comes first", asked + "phone sent 200 1, phone2 take UPDATE 2, phone2 sent 200 2", "phone2"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			assert.Equal(t, tt.want, newHistory(dialog.NewTable(allOpen)).run(tt.steps).way("NOTIFY"))
		})
	}
	assert.Empty(t, newHistory(dialog.NewTable(allOpen)).run(asked).way("INFO"), "only a NOTIFY is matched so")
}

// forkNotify is a NOTIFY for the subscriber with tag 2, from a notifier whose 2xx we have not seen.
func forkNotify(h *history, routes int) string {
	binding, _ := h.Find(h.now, h.request("NOTIFY", "7", "fork", "2", entries("Route", routes)))
	return binding.Flow.ID
}

func TestAForksNotifyIsMatchedFor32SecondsAfterThe2xx(t *testing.T) {
	h := newHistory(dialog.NewTable(allOpen)).run("phone take SUBSCRIBE 1, wait 20s, phone sent 200 1, wait 31s")
	assert.Equal(t, "phone", forkNotify(h, 0))
	assert.Empty(t, forkNotify(h.run("wait 2s"), 0))
}

func TestNotifyInASpiralFollowsItsRoute(t *testing.T) {
	// The SUBSCRIBE goes from a phone through us to a, and through us again.
	h := newHistory(dialog.NewTable(allOpen)).run("phone take SUBSCRIBE 1")
	forwarded := h.request("SUBSCRIBE", "1", "2", "", "")
	forwarded.Via().Params.Add("branch", "ours")
	h.Leaving(h.now, forwarded, links["a"])
	h.run("b take SUBSCRIBE 1" + entries("Record-Route", 1)) // a stranger, who does not know our branch
	h.run("a take SUBSCRIBE 1|Via: SIP/2.0/TLS us.test;branch=ours" + entries("Record-Route", 2))

	for routes, want := range []string{"phone", "", "a"} {
		assert.Equal(t, want, forkNotify(h, routes))
	}
	h.run("a send NOTIFY 7, a got 200 7, phone send NOTIFY 7, phone got 200 7")
	assert.Zero(t, h.Live(h.now), "only the 2xx to the SUBSCRIBE shows each pass")
}

func TestSpiralThatComesBackOnItsFirstConnectionHasTwoPasses(t *testing.T) {
	h := newHistory(dialog.NewTable(allOpen)).run("a take SUBSCRIBE 1")
	forwarded := h.request("SUBSCRIBE", "1", "2", "", "")
	forwarded.Via().Params.Add("branch", "ours")
	h.Leaving(h.now, forwarded, links["a"])
	h.run("a take SUBSCRIBE 1|Via: SIP/2.0/TLS us.test;branch=ours" + entries("Record-Route", 2))
	for routes, want := range []string{"a", "", "a"} {
		assert.Equal(t, want, forkNotify(h, routes))
	}
}

func TestWhichNotifyMakesADialog(t *testing.T) {
	const (
		sent     = "a send SUBSCRIBE 1|Expires: 60, "
		answered = sent + "a got 200 1, fork 3, "
	)
	for _, tt := range []struct{ name, steps, want string }{
		{"one on the request's connection", sent + "a take NOTIFY 7, a sent 200 7", "a"},
		{"a fork's", answered + "a take NOTIFY 7, a sent 200 7", "a"},
		{"one from the same domain", answered + "a2 take NOTIFY 7, a2 sent 200 7", "a2"},
		{"one for a REFER", "a send REFER 1, a take NOTIFY 7, a sent 200 7", "a"},
		{"one that we send", "phone take SUBSCRIBE 1|Expires: 60, phone send NOTIFY 7, phone got 200 7", "phone"},
		{"not one that we sent to a stranger", "phone take SUBSCRIBE 1, b take SUBSCRIBE 1, b send NOTIFY 7, b got 200 7", ""},
		{"not another domain's", answered + "b take NOTIFY 7, b sent 200 7", ""},
		{"not an anonymous peer's", "phone send SUBSCRIBE 1, phone2 take NOTIFY 7, phone2 sent 200 7", ""},
		{"not one that we refuse", answered + "a take NOTIFY 7, a sent 403 7", ""},
		{"not one for no request", "a take NOTIFY 7, a sent 200 7", ""},
		{"not one for a refused request", sent + "a got 403 1, a take NOTIFY 7, a sent 200 7", ""},
		{"not a late one", answered + "wait 33s, a take NOTIFY 7, a sent 200 7", ""},
		{"a known dialog is not moved", sent + "a got 200 1, a2 take NOTIFY 7, a2 sent 200 7", "a"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			h := newHistory(dialog.NewTable(allOpen)).run(tt.steps)
			assert.Equal(t, tt.want, h.way("SUBSCRIBE"))
			if tt.want != "" {
				assert.True(t, h.IsInUse(h.now, flow(tt.want)))
				assert.Zero(t, h.run("wait 2h").Live(h.now))
			}
		})
	}
}

// Our refusal of it would have that other method, and so would not be seen to settle it.
func TestSubscribeWhoseCSeqNamesAnotherMethodMatchesNoNotify(t *testing.T) {
	h := newHistory(dialog.NewTable(allOpen))
	req := h.request("SUBSCRIBE", "1", h.tag, "", presence)
	req.CSeq().MethodName = "OPTIONS"
	h.Arrived(h.now, req, links["phone"])
	assert.Empty(t, h.way("NOTIFY"))
}
