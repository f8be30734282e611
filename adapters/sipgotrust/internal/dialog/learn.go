package dialog

import (
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// maxPasses bounds the passes of one spiral.
const maxPasses = 8

func (t *Table) learn(now time.Time, o observation) {
	oldIsOpen := o.res.IsSuccess() && t.hasOpenConnection(now, o.key)

	t.lock(now)
	defer t.mu.Unlock()
	if isAboutSubscriptions(o.method) && !o.res.IsProvisional() {
		t.settleInitialLocked(now, o)
	}
	if !o.hasDialog {
		return
	}
	r := t.getLocked(o.key)
	if isRefusal := !o.res.IsProvisional() && !o.res.IsSuccess(); isRefusal {
		t.refusedLocked(now, r, o)
		return
	}

	switch {
	case r == nil && route.MakesDialog(o.method):
		r = newRecord(o, o.pass)
		t.beginLocked(r, o)
	case r == nil && o.method == sip.NOTIFY && o.res.IsSuccess():
		r = t.madeByNotifyLocked(now, o)
	case r == nil:
	case r.began(o):
		// The connection that it rang on may have been cut before the answer.
		isSamePass := r.passes[0].vias == o.pass.vias
		if !r.isConfirmed && o.res.IsSuccess() && isSamePass && !oldIsOpen && r.mayMove(o, oldIsOpen) {
			r.moveTo(o)
		}
		t.beginLocked(r, o)
	case o.res.IsSuccess() && o.method != sip.BYE && o.method != sip.NOTIFY:
		if r.mayMove(o, oldIsOpen) {
			r.moveTo(o)
		}
		r.isConfirmed = r.isConfirmed || o.method == sip.INVITE
	}
	if r == nil {
		return
	}
	if o.res.IsSuccess() {
		r.accept(now, o)
	}
	t.putLocked(now, r)
}

// hasOpenConnection takes the lock and gives it back, since isOpen is not to be called under it.
func (t *Table) hasOpenConnection(now time.Time, key recent.Key) bool {
	t.lock(now)
	r := t.getLocked(key)
	if r == nil {
		t.mu.Unlock()
		return false
	}
	flow := r.passes[0].Flow
	t.mu.Unlock()
	return t.isOpen(flow)
}

// refusedLocked learns from a final response other than a 2xx. r is nil if the dialog is not known.
func (t *Table) refusedLocked(now time.Time, r *record, o observation) {
	// Anyone who knows a dialog's tags can make us refuse a request.
	if r == nil || !slices.ContainsFunc(r.passes, func(p pass) bool { return p.leadsTo(o) }) {
		return
	}
	if r.began(o) {
		if !r.isConfirmed && !r.isLive(now) {
			t.deleteLocked(r)
		}
		return
	}
	r.refuse(now, o)
	t.putLocked(now, r)

	// A proxy may have made this response itself. Its other record of the call has then seen none.
	if reverse := t.reverseLocked(r, o); reverse != nil && r.call == callOver {
		reverse.call = callOver
		t.putLocked(now, reverse)
	}
}

// leadsTo reports a response that is on the pass's connection, or whose peer proves its domain.
func (p pass) leadsTo(o observation) bool {
	return p.Flow == o.pass.Flow || p.Domain != "" && o.peer.Is(p.Domain)
}

// reverseLocked returns a proxy's record of the other direction, or nil.
func (t *Table) reverseLocked(r *record, o observation) *record {
	reverse := t.getLocked(o.reverseKey)
	if reverse == nil || reverse.cseq != r.cseq || reverse.sent == r.sent {
		return nil
	}
	return reverse
}

// began reports whether a response answers the request that began the dialog. The two
// ends count their CSeqs apart, so the direction must agree as well as the number.
func (r *record) began(o observation) bool {
	return r.cseq == o.cseq && r.sent == o.sent && route.MakesDialog(o.method)
}

// beginLocked learns the way of a dialog from a response to its first request.
func (t *Table) beginLocked(r *record, o observation) {
	// A response loses a Via at each proxy. So one that has been here before had more, and among
	// them the one that is now on top. A stranger's request with the same tags has another branch.
	cameBefore := func(r *record) bool {
		last := r.passes[len(r.passes)-1]
		return last.vias > o.pass.vias && last.hasCarried(o)
	}
	reverse := t.reverseLocked(r, o)

	// Only a response that we receive can show a spiral, since it answers a request of
	// our own. A stranger can make us send one, with as many Vias as it likes.
	if !o.sent && (cameBefore(r) || reverse != nil && cameBefore(reverse)) {
		r.spiral = true
		if reverse != nil {
			reverse.spiral = true
		}
	}
	if reverse != nil && reverse.spiral {
		r.spiral = true
	}
	if r.spiral && cameBefore(r) && len(r.passes) < maxPasses {
		r.passes = append(slices.Clip(r.passes), o.pass)
	}
	if o.res.IsSuccess() {
		r.confirm(o)
	}
}

// confirm takes a pass's route set from the 2xx, as RFC 3261, Section 13.2.2.4, asks.
func (r *record) confirm(o observation) {
	r.isConfirmed = true
	r.passes = slices.Clone(r.passes)
	for i, p := range r.passes {
		if p.vias == o.pass.vias && p.leadsTo(o) {
			r.passes[i].routes = o.pass.routes
		}
	}
}

// mayMove decides whether a 2xx within the dialog takes it to that response's connection.
func (r *record) mayMove(o observation, oldIsOpen bool) bool {
	old := r.passes[0]
	switch {
	case r.spiral || o.pass.Flow.IsZero():
		return false
	case o.exchange() == r.leftBehind: // a copy of a 2xx that got no ACK on the old connection
		return false
	case route.IsSecure(old.Transport) && !route.IsSecure(o.pass.Transport):
		return false
	case old.Domain != "":
		return o.peer.Is(old.Domain)
	}
	// Nothing tells one anonymous peer from another. But the application has accepted
	// this one's target refresh, and SIP takes that for enough (RFC 3261, Section 12.2.2).
	acceptedRefresh := o.sent && (o.method == sip.INVITE || o.method == sip.UPDATE)
	return acceptedRefresh || !oldIsOpen
}

// moveTo keeps the domain that the dialog began with.
func (r *record) moveTo(o observation) {
	moved := r.passes[0]
	if moved.Flow != o.pass.Flow {
		moved.Bypass = moved.Bypass && o.pass.Bypass
		r.leftBehind = r.latest
	}
	moved.Flow, moved.Transport = o.pass.Flow, o.pass.Transport
	r.passes, r.latest = []pass{moved}, o.exchange()
}
