package failover_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// TestEventsInAnyOrder plays the loop, the servers and the caller at random. It keeps
// only two promises to the machine: each Find and each Write is answered once, and
// nothing is heard of an attempt before it has left.
func TestEventsInAnyOrder(t *testing.T) {
	seen := map[string]bool{}
	for seed := range uint64(10_000) {
		w := newWorld(t, seed, seen)
		w.feed("start")
		for range w.random.IntN(40) {
			w.feed(w.randomEvent())
		}
		w.settle()
	}
	// The rules prove nothing unless the runs come to each kind of action.
	for _, kind := range strings.Fields("find-again deliver repeat give-up allow-cancel send-cancel ack ack-and-bye") {
		if !seen[kind] {
			t.Errorf("no run came to %q", kind)
		}
	}
}

// A world is all that surrounds one machine. It checks each action as it comes.
type world struct {
	*player
	t       *testing.T
	seed    uint64
	random  *rand.Rand
	request failover.Request
	log     []string        // a script that repeats the run
	seen    map[string]bool // the kinds of action, over all runs

	attempts []*attempt // by their ID, less one
	finding  bool
	writing  failover.ID
	latest   failover.ID // the last attempt that left while the caller was there

	mustBeSecure, accepted, cancelled, allowed, hasFinal, finished bool
}

// An attempt is what the world knows of one.
type attempt struct {
	secure, left, answered bool
	over                   bool // its Ended has been fed
	ended, cancelSent      bool
}

func newWorld(t *testing.T, seed uint64, seen map[string]bool) *world {
	w := &world{t: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), seen: seen}
	w.request = pick(w, invite, invite, invite, retry, reinvite, options, bye, cancel, ack)
	w.request.Secure = w.random.IntN(3) == 0
	w.player, w.mustBeSecure = newPlayer(w.request), w.request.Secure
	return w
}

func pick[T any](w *world, choices ...T) T { return choices[w.random.IntN(len(choices))] }

func (w *world) must(holds bool, rule string) {
	if !holds {
		w.t.Fatalf("seed %d, %+v: %s\n%s", w.seed, w.request, rule, strings.Join(w.log, "\n"))
	}
}

func (w *world) randomEvent() string {
	roll := w.random.IntN(100)
	switch {
	case roll < 45 && (w.finding || w.writing != 0):
		return w.randomAnswer()
	case roll < 80:
		return w.randomNews()
	case roll < 85 && w.request.Method == sip.INVITE:
		return "cancel"
	case roll < 87:
		return pick(w, "leave", "leave unaware")
	}
	return pick(w, "tick", "wait 1s", "wait 5s", "wait 5s", "wait 32s")
}

// randomAnswer answers the Write or the Find that is under way.
func (w *world) randomAnswer() string {
	if w.writing != 0 {
		return fmt.Sprintf(pick(w, "written %d", "written %d", "written %d", "written %d", "unwritten %d", "unwritten %d cut"), w.writing)
	}
	if w.random.IntN(6) == 0 {
		return "not-found"
	}
	kind := pick(w, "", "", "reused", "reused", "udp", "tcp", "pinned", "pinned accepted", "pinned udp")
	return fmt.Sprintf("found %d %s", len(w.attempts)+1, kind)
}

// randomNews is about any attempt that has left, even one that has been ended.
func (w *world) randomNews() string {
	var left []int
	for i, a := range w.attempts {
		if a.left {
			left = append(left, i+1)
		}
	}
	if len(left) == 0 {
		return "tick"
	}
	format := pick(w,
		"got %d:100", "got %d:180", "got %d:200 a", "got %d:200 b", "got %d:486", "got %d:503", "got %d:503",
		"cut %d", "cut %d answered", "unresponsive %d", "ended %d timeout", "ended %d transport", "ended %d terminated")
	return fmt.Sprintf(format, pick(w, left...))
}

// settle does what must happen in the end, without the caller's help: each Find and
// Write is answered, sipgo ends each transaction that is still going, and time passes.
func (w *world) settle() {
	for range 100 {
		going := slices.IndexFunc(w.attempts, func(a *attempt) bool { return a.left && !a.over && !a.ended })
		switch {
		case w.writing != 0:
			w.feed(w.randomAnswer())
		case w.finding:
			w.feed("not-found")
		case !w.timer.IsZero():
			w.feed("wait 32s")
		case going >= 0:
			w.feed(fmt.Sprintf("ended %d timeout", going+1))
		default:
			w.must(w.finished, "the caller gets an outcome")
			w.must(!slices.ContainsFunc(w.attempts, func(a *attempt) bool { return !a.ended }), "each attempt is ended")
			return
		}
	}
	w.must(false, "the machine comes to rest")
}

func (w *world) feed(text string) {
	w.log = append(w.log, text+" =>")
	var actions []failover.Action
	if length, ok := strings.CutPrefix(text, "wait "); ok {
		duration, _ := time.ParseDuration(length)
		actions = w.wait(duration)
	} else {
		event := parseEvent(text)
		w.note(event)
		actions = w.step(event)
	}
	for _, action := range actions {
		description := describe(action)
		w.log[len(w.log)-1] += " " + description + ","
		kind, _, _ := strings.Cut(description, " ")
		w.seen[kind] = true
		w.check(action)
	}
}

func (w *world) attempt(id failover.ID) *attempt { return w.attempts[id-1] }

func (w *world) note(event failover.Event) {
	switch e := event.(type) {
	case failover.Found:
		w.finding = false
		w.attempts = append(w.attempts, &attempt{secure: route.IsSecure(e.Target.Transport)})
	case failover.NotFound:
		w.finding = false
	case failover.Written:
		w.writing = 0
		w.attempt(e.Attempt).left = e.Err == nil
		if e.Err == nil && !w.finished {
			w.latest = e.Attempt
		}
	case failover.Response:
		w.attempt(e.Attempt).answered = true
	case failover.Ended:
		w.attempt(e.Attempt).over = true
	case failover.Cancel:
		// Before its first request has left, a caller has nothing to cancel.
		w.cancelled = w.cancelled || w.accepted
	}
}

func (w *world) check(action failover.Action) {
	switch a := action.(type) {
	case failover.Find:
		w.must(!w.finding && w.writing == 0, "one Find or Write at a time")
		w.must(!w.finished && !w.hasFinal && !w.cancelled, "no search once the matter is settled")
		w.finding = true
	case failover.Write:
		w.checkWrite(a.Attempt)
	case failover.Accept:
		w.must(!w.accepted && !w.finished && a.Attempt == w.latest, "the caller is told once that the request has left")
		w.accepted = true
	case failover.Deliver:
		w.must(w.accepted && !w.hasFinal && !w.finished, "nothing is delivered after a final outcome")
		w.must(a.Attempt == w.latest, "the caller hears only the latest attempt")
		w.hasFinal = !a.Response.IsProvisional()
	case failover.Repeat:
		w.must(w.hasFinal && !w.finished && a.Attempt == w.latest, "only the answer that stood is repeated")
	case failover.Finish:
		w.must(!w.finished, "the caller's transaction ends once")
		w.must(a.Err != nil || w.request.Method == sip.ACK, "it ends with a reason")
		w.finished = true
	case failover.End:
		w.must(!w.attempt(a.Attempt).ended && a.Attempt != w.writing, "an attempt is ended once, and not within its write")
		w.attempt(a.Attempt).ended = true
	case failover.AllowCancel:
		w.checkAllowCancel(a.Attempt)
	case failover.SendCancel:
		w.checkGivenUp(a.Attempt)
		w.must(!w.attempt(a.Attempt).cancelSent, "an INVITE is cancelled once")
		w.attempt(a.Attempt).cancelSent = true
	case failover.SendAck:
		w.checkGivenUp(a.Attempt)
		w.must(!a.ThenBye || !w.request.InDialog, "a re-INVITE's call is not ended")
	}
}

func (w *world) checkWrite(id failover.ID) {
	a := w.attempt(id)
	w.must(a.secure || !w.mustBeSecure, "no secure request goes to a clear target")
	w.must(!a.ended && w.writing == 0, "one live attempt is written at a time")
	w.must(!w.finished && !w.hasFinal && !w.cancelled, "nothing is sent once the matter is settled")
	w.mustBeSecure, w.writing = a.secure, id
}

func (w *world) checkAllowCancel(id failover.ID) {
	w.must(w.cancelled && !w.allowed, "a CANCEL is allowed once, when there is one")
	w.must(id == w.latest, "a CANCEL goes where its INVITE went last")
	first := slices.IndexFunc(w.attempts, func(a *attempt) bool { return a.left }) == int(id)-1
	callerHasWaited := first && !w.request.Retry
	w.must(callerHasWaited || w.attempt(id).answered || w.finished, "a CANCEL waits for a response")
	w.allowed = true
}

func (w *world) checkGivenUp(id failover.ID) {
	a := w.attempt(id)
	w.must(w.request.Method == sip.INVITE && a.left && a.answered && !a.ended, "a CANCEL or an ACK goes only where its INVITE went, and was answered")
	callerHasLeft := strings.Contains(strings.Join(w.log, "\n"), "leave unaware")
	w.must(id != w.latest || callerHasLeft, "the caller's own call is left alone")
}
