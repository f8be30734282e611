package dialog

import (
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// maxPasses bounds the passes of one spiral.
const maxPasses = 8

// A Link is the connection, or the clear transport, on which a response went.
type Link struct {
	Flow      route.Flow // zero if there is no connection to keep
	Transport siptrust.Transport
	Peer      siptrust.Peer // zero unless it has proved a domain
	Domain    string        // that the connection or the request was for, if there is one
}

// Arrived notes a request that has come on a secure connection. It binds nothing. It
// keeps what a proxy's response will no longer show: who had record-routed by then.
func (t *Table) Arrived(req *sip.Request, flow route.Flow) {
	if route.BeginsDialog(req) {
		t.arrivals.Put(arrivalKey(req, flow), route.Entries(req, "Record-Route"))
	}
}

func arrivalKey(msg sip.Message, flow route.Flow) recent.Key {
	return recent.KeyOf(flow.ID, route.CallID(msg), route.Branch(msg))
}

// Sent learns from a response that we send.
func (t *Table) Sent(res *sip.Response, link Link) {
	o, ok := observe(res, link, true)
	if !ok {
		return
	}
	routes, ok := t.arrivals.Get(arrivalKey(res, link.Flow))
	if !ok {
		routes = route.Entries(res, "Record-Route")
	}
	o.pass.routes = routes
	o.pass.FromCaller = o.pass.vias == 1
	o.pass.Bypass = o.pass.vias > 1 && routes == 0

	from, _ := siptrust.Domain(res.From().Address.Host) // empty for a tel: URI
	from = strings.Clone(from)                          // or it would keep the whole header alive
	o.pass.Domain = ProvedDomain(link.Peer, from, link.Domain)
	if o.pass.Domain == "" && !strings.HasSuffix(from, ".invalid") {
		o.pass.ClaimedDomain = from
	}
	t.learn(o)
}

// Received learns from the response to a request of ours.
func (t *Table) Received(req *sip.Request, res *sip.Response, link Link) {
	o, ok := observe(res, link, false)
	if !ok {
		return
	}
	o.pass.routes = route.Entries(res, "Record-Route") - route.Entries(req, "Record-Route")
	o.pass.Domain = ProvedDomain(link.Peer, link.Domain)
	t.learn(o)
}

// An observation is a response that bears on a dialog.
type observation struct {
	res    *sip.Response
	method sip.RequestMethod
	cseq   uint32
	sent   bool
	peer   siptrust.Peer

	key, reverseKey recent.Key // of our requests to this peer, and of its requests to us
	pass            pass       // what the response shows
}

func observe(res *sip.Response, link Link, sent bool) (observation, bool) {
	cseq := res.CSeq()
	if cseq == nil || res.StatusCode == sip.StatusTrying {
		return observation{}, false
	}
	method := cseq.MethodName
	if !route.MakesDialog(method) && method != sip.UPDATE && method != sip.BYE {
		return observation{}, false
	}
	ours, theirs := route.Tags(res)
	if theirs == "" {
		return observation{}, false
	}
	if sent {
		ours, theirs = theirs, ours
	}
	return observation{
		res: res, method: method, cseq: cseq.SeqNo, sent: sent, peer: link.Peer,
		key:        recent.KeyOf(route.CallID(res), ours, theirs),
		reverseKey: recent.KeyOf(route.CallID(res), theirs, ours),
		pass:       pass{Binding: Binding{Flow: link.Flow, Transport: link.Transport}, vias: route.Vias(res)},
	}, true
}

func (t *Table) learn(o observation) {
	// Asked first, because it is not to be called under the lock.
	oldIsOpen := false
	if r, known := t.get(o.key); known {
		oldIsOpen = t.isOpen(r.passes[0].Flow)
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	r, known := t.getLocked(o.key)
	refused := !o.res.IsProvisional() && !o.res.IsSuccess()
	switch {
	case o.method == sip.BYE:
		// RFC 3261, Section 15.1.1.
		isGone := o.res.StatusCode == sip.StatusCallTransactionDoesNotExists || o.res.StatusCode == sip.StatusRequestTimeout
		if known && (o.res.IsSuccess() || isGone) {
			r.phase = ended
			t.putLocked(o.key, r)
		}
	case refused:
		if known && r.phase == early && r.began(o) {
			t.deleteLocked(o.key)
		}
	case !known && o.method == sip.UPDATE:
	case !known:
		t.beginLocked(record{cseq: o.cseq, sent: o.sent, passes: []pass{o.pass}}, o)
	case r.began(o):
		// The connection that it rang on may have been cut before the answer.
		isSamePass := r.passes[0].vias == o.pass.vias
		if r.phase == early && o.res.IsSuccess() && isSamePass && !oldIsOpen && r.mayMove(o, oldIsOpen) {
			r.moveTo(o)
		}
		t.beginLocked(r, o)
	case o.res.IsSuccess():
		if r.mayMove(o, oldIsOpen) {
			r.moveTo(o)
		}
		if r.phase == early && o.method == sip.INVITE {
			r.phase = confirmed
		}
		t.putLocked(o.key, r)
	}
}

// began reports whether a response answers the request that began the dialog. The two
// ends count their CSeqs apart, so the direction must agree as well as the number.
func (r record) began(o observation) bool {
	return r.cseq == o.cseq && r.sent == o.sent && route.MakesDialog(o.method)
}

// beginLocked learns from a response to the dialog's first request.
func (t *Table) beginLocked(r record, o observation) {
	// A response loses a Via at each proxy. So one that has been here before had more.
	cameBefore := func(r record) bool { return r.passes[len(r.passes)-1].vias > o.pass.vias }
	reverse, hasReverse := t.getLocked(o.reverseKey)
	hasReverse = hasReverse && reverse.cseq == o.cseq && reverse.sent != o.sent

	// Only a response that we receive can show a spiral, since it answers a request of
	// our own. A stranger can make us send one, with as many Vias as it likes.
	if !o.sent && (cameBefore(r) || hasReverse && cameBefore(reverse)) {
		r.spiral = true
		if hasReverse {
			reverse.spiral = true
			t.putLocked(o.reverseKey, reverse)
		}
	}
	if hasReverse && reverse.spiral {
		r.spiral = true
	}
	if r.spiral && cameBefore(r) && len(r.passes) < maxPasses {
		r.passes = append(slices.Clip(r.passes), o.pass)
	}
	if o.res.IsSuccess() {
		r.confirm(o.pass)
	}
	t.putLocked(o.key, r)
}

// confirm takes a pass's route set from the 2xx, as RFC 3261, Section 13.2.2.4, asks.
func (r *record) confirm(by pass) {
	if r.phase == early {
		r.phase = confirmed
	}
	r.passes = slices.Clone(r.passes)
	for i, p := range r.passes {
		if p.vias == by.vias {
			r.passes[i].routes = by.routes
		}
	}
}

// mayMove decides whether a 2xx within the dialog takes it to that response's connection.
func (r record) mayMove(o observation, oldIsOpen bool) bool {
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

func (o observation) exchange() exchange { return exchange{o.pass.Flow, o.cseq, o.sent} }
