package dialog

import (
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// This file is for a NOTIFY that has no dialog yet. It may overtake the 2xx to its SUBSCRIBE or its
// REFER, or come from a fork whose 2xx never will (RFC 6665, Sections 4.1.2.4 and 4.4.1). It is
// matched to that request by its Call-ID and the subscriber's tag.

// notifyWait is how long a request matches: after it has come or left, and again after its 2xx.
const notifyWait = 32 * time.Second

// An initialRequest is a SUBSCRIBE or a REFER outside any dialog.
type initialRequest struct {
	pass        pass // the way to the other end
	transaction recent.Key
	cseq        uint32
	facts       requestFacts

	until     time.Time
	isRefused bool // it matches nothing, but keeps its place for a retry with credentials
	cameBack  bool // it has come to us with a Via of ours, so it is in a spiral
}

// initialKey is the same for a request and for its NOTIFYs.
func initialKey(msg sip.Message, subscribersTag string, dir direction) recent.Key {
	return recent.KeyOf(string(dir), route.CallID(msg), subscribersTag)
}

// addInitialLocked keeps the requests in the order of their coming. So one that a stranger
// repeats stands behind the subscriber's own.
func (t *Table) addInitialLocked(now time.Time, req *sip.Request, dir direction, added initialRequest) {
	tag, _ := route.Tags(req)
	key := initialKey(req, tag, dir)
	list, _ := t.initials.Get(key)
	list = slices.DeleteFunc(list, func(r initialRequest) bool { return now.After(r.until) })

	added.cseq, added.until = req.CSeq().SeqNo, now.Add(notifyWait)
	added.cameBack = dir == incoming && t.hasPassedLocked(req, tag)
	isRetried := func(r initialRequest) bool { return r.pass.Flow == added.pass.Flow && r.pass.vias == added.pass.vias }
	if i := slices.IndexFunc(list, isRetried); i >= 0 {
		list[i] = added
	} else if len(list) < maxPasses {
		list = append(list, added)
	}
	t.initials.Put(key, list)
}

// hasPassedLocked reports a request that has the Via of one which we sent. A stranger does not know that branch.
func (t *Table) hasPassedLocked(req *sip.Request, tag string) bool {
	sent, _ := t.initials.Get(initialKey(req, tag, outgoing))
	if len(sent) == 0 {
		return false
	}
	for branch := range route.Branches(req) {
		transaction := transactionKey(req, branch, route.Flow{})
		if slices.ContainsFunc(sent, func(r initialRequest) bool { return r.transaction == transaction }) {
			return true
		}
	}
	return false
}

// settleInitialLocked learns from the final response to a SUBSCRIBE or a REFER.
func (t *Table) settleInitialLocked(now time.Time, o observation) {
	tag, _ := route.Tags(o.res)
	list, _ := t.initials.Get(initialKey(o.res, tag, o.direction()))
	for i := range list {
		if list[i].transaction == o.transaction {
			list[i].until, list[i].isRefused = now.Add(notifyWait), !o.res.IsSuccess()
		}
	}
}

// matchesLocked returns the requests that a NOTIFY, or a response to one, may belong to.
func (t *Table) matchesLocked(now time.Time, notify sip.Message, dir direction) (matches []initialRequest) {
	_, subscribersTag := route.Tags(notify)
	list, _ := t.initials.Get(initialKey(notify, subscribersTag, dir))
	for _, r := range list {
		if !r.isRefused && !now.After(r.until) {
			matches = append(matches, r)
		}
	}
	return matches
}

func isSpiral(requests []initialRequest) bool {
	return slices.ContainsFunc(requests, func(r initialRequest) bool { return r.cameBack })
}

// followRoute returns the pass of a spiral that a NOTIFY is on, by the Route entries that it has left.
func followRoute(notify *sip.Request, requests []initialRequest) (Binding, bool) {
	routes := route.Entries(notify, "Route")
	for i, r := range requests {
		isRepeat := i > 0 && !r.cameBack
		if !isRepeat && r.pass.routes == routes {
			return r.pass.Binding, true
		}
	}
	return Binding{}, false
}

// madeByNotifyLocked returns the record of the dialog that a 2xx to a NOTIFY makes, or nil. In a
// spiral it makes none, since only the responses to the request show each pass.
func (t *Table) madeByNotifyLocked(now time.Time, o observation) *record {
	received := t.matchesLocked(now, o.res, incoming)
	if isSpiral(received) {
		return nil
	}
	// We accept the NOTIFYs of requests that we sent, and send those of the first that we received.
	candidates := received[:min(len(received), 1)]
	if o.sent {
		candidates = t.matchesLocked(now, o.res, outgoing)
	}
	i := slices.IndexFunc(candidates, func(r initialRequest) bool { return r.pass.leadsTo(o) })
	if i < 0 {
		return nil
	}
	initial := candidates[i]
	first := initial.pass
	first.Flow, first.Transport = o.pass.Flow, o.pass.Transport

	r := newRecord(o, first)
	r.cseq, r.sent, r.isConfirmed = initial.cseq, !o.sent, true
	r.subscribe(now, initial.facts, initial.facts.expiry)
	return r
}
