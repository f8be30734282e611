package soak

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// A call is one INVITE of a long call: one that outlasts a fault, with re-INVITEs from both ends.
type call struct {
	id     string
	failed atomic.Bool // its caller got no 200

	// forwarded counts the copies of the INVITE that the service has passed on. The service
	// is a caller's only target, so a second copy shows that the first one's connection was lost.
	forwarded atomic.Int32
}

const longCallPrefix = "long-"

func isLongCall(req *sip.Request) bool {
	return strings.HasPrefix(req.CallID().Value(), longCallPrefix)
}

func (w *world) callOf(req *sip.Request) *call {
	id := req.CallID().Value()
	c, _ := w.calls.LoadOrStore(id, &call{id: id})
	return c.(*call)
}

// A conversation is the two ends of a call that is up.
type conversation struct {
	// first sends the first re-INVITE. It is the phone, if there is one: nothing else
	// can tell the service of the phone's new connection.
	first, second *leg
}

// A dialler says who calls whom.
type dialler struct {
	from       *party
	node       func() *node
	to         sip.Uri
	route      []sip.Header
	calleeLead bool // the callee is the phone
}

// diallers pairs one phone in twenty with a trunk, in each direction by turns. The service calls the carrier.
func (w *world) diallers() (all []dialler) {
	for i := range len(w.phones) / 20 {
		p, t := w.phones[w.rng.IntN(len(w.phones))], w.trunks[w.rng.IntN(len(w.trunks))]
		if i%2 == 0 {
			all = append(all, p.calling(t))
		} else {
			all = append(all, dialler{from: t.party, node: func() *node { return t.servers[0] }, to: p.aor, calleeLead: true})
		}
	}
	for range w.trunks {
		all = append(all, dialler{from: w.gateway, node: func() *node { return w.service }, to: carrierURI})
	}
	return all
}

func (p *phone) calling(t *trunk) dialler {
	return dialler{from: p.party, node: p.node.Load, to: t.party.aor, route: []sip.Header{&sip.RouteHeader{Address: serviceURI}}}
}

// place makes one call, and adds it to the conversations.
func (w *world) place(ctx context.Context, d dialler) error {
	c := &call{id: fmt.Sprint(longCallPrefix, w.moment.Add(1))}
	w.calls.Store(c.id, c)
	caller, err := d.from.invite(ctx, d.node(), c, d.to, d.route...)
	if err != nil {
		c.failed.Store(true)
		return fmt.Errorf("%s, from %s to %s: %w", c.id, &d.from.aor, &d.to, err)
	}
	callee := w.otherEnd(caller)
	if callee == nil {
		w.violation("%v: the callee has answered, and has no such call", caller)
		return nil
	}
	callee.isKnown.Store(true)
	talk := conversation{caller, callee}
	if d.calleeLead {
		talk = conversation{callee, caller}
	}
	w.placed.Add(1)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.conversations = append(w.conversations, talk)
	return nil
}

func (w *world) otherEnd(l *leg) *leg {
	for other := range w.legsUp.Range {
		if other := other.(*leg); tagOf(other.local.Params) == tagOf(l.remote.Params) {
			return other
		}
	}
	return nil
}

// placeCalls makes calls that must all get through.
func (w *world) placeCalls() {
	var wg sync.WaitGroup
	for _, d := range w.diallers() {
		wg.Go(func() { w.run(func(ctx context.Context) error { return w.place(ctx, d) }, strict) })
	}
	wg.Wait()
}

// tryCalls makes calls while a fault strikes. Their callers are patient, so that failover has time to work.
func (w *world) tryCalls() (wait func()) {
	var wg sync.WaitGroup
	for i, d := range w.diallers() {
		wg.Go(func() {
			time.Sleep(time.Duration(i%4) * hurry / 4) // some meet the fault's start, and some its middle
			w.tryCall(d)
		})
	}
	return wg.Wait
}

func (w *world) tryCall(d dialler) {
	ctx, cancel := context.WithTimeout(context.Background(), patience/2)
	defer cancel()
	if w.place(ctx, d) != nil {
		w.failed.Add(1)
	}
}

func (w *world) eachConversation(do func(i int, c conversation)) {
	w.mu.Lock()
	all := w.conversations
	w.mu.Unlock()
	var wg sync.WaitGroup
	for i, c := range all {
		wg.Go(func() { do(i, c) })
	}
	wg.Wait()
}

// talk has each end of each call send a re-INVITE.
func (w *world) talk(m mode) {
	w.eachConversation(func(_ int, c conversation) {
		w.run(c.first.reinvite, m)
		w.run(c.second.reinvite, m)
	})
}

// hangUp ends each call, from one end or the other. One in three is transferred.
func (w *world) hangUp() {
	w.eachConversation(func(i int, c conversation) {
		legs := []*leg{c.first, c.second}
		if from, to := legs[i%2], legs[1-i%2]; i%3 == 0 {
			w.transfer(from, to)
		} else {
			w.run(from.hangUp, strict)
		}
	})
	w.mu.Lock()
	defer w.mu.Unlock()
	w.conversations = nil
}

// checkNoCallIsUp looks at every party's own record.
func (w *world) checkNoCallIsUp() {
	if w.t.Failed() {
		return // after a failure nobody hangs up
	}
	deadline := time.Now().Add(patience)
	for up := range w.legsUp.Range {
		l := up.(*leg)
		for l.isUp() && !l.answerWasLost() && time.Now().Before(deadline) {
			time.Sleep(100 * time.Millisecond)
		}
		switch {
		case !l.isUp():
		case l.answerWasLost():
			w.answersLost.Add(1)
		default:
			w.violation("a call is left up: %v", l)
		}
		l.end()
	}
	w.calls.Clear()
}

// answerWasLost reports whether a callee's 200 cannot have reached anyone who could end
// the call. It gets no ACK, and so ends the call itself (RFC 3261, Section 13.3.1.4).
func (l *leg) answerWasLost() bool {
	isCallee := l.flow != sipgotrust.Flow{}
	if !isCallee || l.isKnown.Load() {
		return false
	}
	if l.call.failed.Load() || l.call.forwarded.Load() > 1 {
		return true
	}
	// Another server has taken the call. That excuses this one only if its connection has gone.
	for c := range l.node.Load().Connections() {
		if c.Flow == l.flow {
			return false
		}
	}
	return true
}
