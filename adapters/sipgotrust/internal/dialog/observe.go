package dialog

import (
	"hash/maphash"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// This file is the way in: it reads the messages that pass us. learn.go draws the conclusions.

// A Link is the connection, or the clear transport, on which a message went.
type Link struct {
	Flow      route.Flow // zero if there is no connection to keep
	Transport siptrust.Transport
	Peer      siptrust.Peer // zero unless it has proved a domain
	Domain    string        // that the connection or the request was for, if there is one
}

// A direction is that of a request.
type direction string

const (
	incoming direction = "in"
	outgoing direction = "out"
)

// transactionKey is the same for a request and its responses. flow is zero for a request of ours,
// which may be answered on another connection.
func transactionKey(msg sip.Message, branch string, flow route.Flow) recent.Key {
	return recent.KeyOf(flow.ID, route.CallID(msg), branch)
}

// Concerns reports whether requests of a method, or their responses, can bear on a dialog.
func Concerns(method sip.RequestMethod) bool {
	return method == sip.INVITE || method == sip.UPDATE || method == sip.BYE || isAboutSubscriptions(method)
}

// Arrived notes a request that has come on a secure connection. It makes no dialog.
func (t *Table) Arrived(now time.Time, req *sip.Request, link Link) {
	isFirstInvite := req.IsInvite() && !route.InDialog(req)
	if !isFirstInvite && !isAboutSubscriptions(req.Method) {
		return
	}
	// We know a response by its CSeq, so would not see such a request refused.
	if cseq := req.CSeq(); cseq != nil && cseq.MethodName != req.Method {
		return
	}
	facts, transaction := factsOf(now, req), transactionKey(req, route.Branch(req), link.Flow)
	t.lock(now)
	defer t.mu.Unlock()
	if isFirstInvite {
		t.invites.Put(transaction, facts)
		return
	}
	t.events.Put(transaction, facts)
	if route.BeginsDialog(req) && req.From() != nil && req.CSeq() != nil {
		t.addInitialLocked(now, req, incoming, initialRequest{pass: passBack(req, link, facts.routes), transaction: transaction, facts: facts})
	}
}

// ByeInClear ends a call that we made down a clear flow, if its BYE has come from that flow's peer.
// sipgo does not show us the response.
func (t *Table) ByeInClear(now time.Time, bye *sip.Request, transport siptrust.Transport) {
	theirs, ours := route.Tags(bye)
	isFromPeer := func(p pass) bool { return p.Flow.Source == bye.Source() && p.Flow.Transport == transport }
	t.lock(now)
	defer t.mu.Unlock()
	if r := t.getLocked(recent.KeyOf(route.CallID(bye), ours, theirs)); r != nil && slices.ContainsFunc(r.passes, isFromPeer) {
		r.call = callOver
		t.putLocked(now, r)
	}
}

// Leaving notes a request of ours that is about to be written. It makes no dialog.
func (t *Table) Leaving(now time.Time, wire *sip.Request, link Link) {
	if !isAboutSubscriptions(wire.Method) {
		return
	}
	facts, transaction := factsOf(now, wire), transactionKey(wire, route.Branch(wire), route.Flow{})
	t.lock(now)
	defer t.mu.Unlock()
	t.events.Put(transaction, facts)
	if route.BeginsDialog(wire) {
		t.addInitialLocked(now, wire, outgoing, initialRequest{pass: passOnward(wire, link, 0), transaction: transaction, facts: facts})
	}
}

// Sent learns from a response that we send.
func (t *Table) Sent(now time.Time, res *sip.Response, link Link) {
	o, ok := observe(res, link, true)
	if !ok {
		return
	}
	if o.request, ok = t.factsFor(o); !ok {
		o.request = requestFacts{at: now, routes: route.Entries(res, "Record-Route")}
	}
	o.pass = passBack(res, link, o.request.routes)
	o.pass.branches = branchesOf(res)
	t.learn(now, o)
}

// Received learns from the response to a request of ours.
func (t *Table) Received(now time.Time, req *sip.Request, res *sip.Response, link Link) {
	o, ok := observe(res, link, false)
	if !ok {
		return
	}
	if o.request, ok = t.factsFor(o); !ok {
		o.request = factsOf(now, req)
	}
	o.pass = passOnward(res, link, route.Entries(res, "Record-Route")-o.request.routes)
	o.pass.branches = branchesOf(res)
	t.learn(now, o)
}

// Unanswered learns from a request of ours that has ended with no final response. timedOut says
// that nobody answered in time, as against that its caller left or it could not be sent.
func (t *Table) Unanswered(now time.Time, req *sip.Request, timedOut bool) {
	// For a proxy, a timeout is a 408 (RFC 3261, Section 8.1.3.1).
	isOurOwn := route.Vias(req) == 1
	if req.Method != sip.BYE || !isOurOwn && !timedOut {
		return
	}
	from, to := route.Tags(req)
	t.lock(now)
	defer t.mu.Unlock()
	if r := t.getLocked(recent.KeyOf(route.CallID(req), from, to)); r != nil {
		r.call = callOver
		t.putLocked(now, r)
	}
}

// factsFor returns those of the request that a response answers, if they were noted.
func (t *Table) factsFor(o observation) (requestFacts, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o.sent && o.method == sip.INVITE {
		return t.invites.Get(o.transaction) // they stay, since a 2xx may be sent again
	}
	facts, ok := t.events.Get(o.transaction)
	if !o.res.IsProvisional() {
		t.events.Delete(o.transaction)
	}
	return facts, ok
}

// passBack returns the way to the sender of a request. msg is that request, or our response to it.
func passBack(msg route.Message, link Link, routes int) pass {
	p := pass{Binding: Binding{Flow: link.Flow, Transport: link.Transport}, vias: route.Vias(msg), routes: routes}
	p.FromCaller = p.vias == 1
	p.Bypass = p.vias > 1 && routes == 0

	from, _ := siptrust.Domain(msg.From().Address.Host) // empty for a tel: URI
	from = strings.Clone(from)                          // or it would keep the whole header alive
	p.Domain = ProvedDomain(link.Peer, from, link.Domain)
	if p.Domain == "" && !strings.HasSuffix(from, ".invalid") {
		p.ClaimedDomain = from
	}
	return p
}

// passOnward returns the way that a request of ours took. msg is that request, or a response to it.
func passOnward(msg route.Message, link Link, routes int) pass {
	binding := Binding{Flow: link.Flow, Transport: link.Transport, Domain: ProvedDomain(link.Peer, link.Domain)}
	return pass{Binding: binding, vias: route.Vias(msg), routes: routes}
}

var branchSeed = maphash.MakeSeed()

// maxBranches is the most hops that a request may take (RFC 3261, Section 8.1.1.6).
const maxBranches = 70

// branchesOf returns a hash of the branch in each Via, from the top. With one Via it returns
// none, since no other pass can come after that one.
func branchesOf(res *sip.Response) (hashes []uint64) {
	if route.Vias(res) < 2 {
		return nil
	}
	for branch := range route.Branches(res) {
		if len(hashes) == maxBranches {
			break
		}
		hashes = append(hashes, maphash.String(branchSeed, branch))
	}
	return hashes
}

// hasCarried reports whether the request that a response answers went on through this pass.
func (p pass) hasCarried(o observation) bool {
	return slices.Contains(p.branches, maphash.String(branchSeed, route.Branch(o.res)))
}

// An observation is a response that may bear on a dialog.
type observation struct {
	res    *sip.Response
	method sip.RequestMethod
	cseq   uint32
	sent   bool
	peer   siptrust.Peer

	transaction recent.Key
	request     requestFacts
	pass        pass // what the response shows

	hasDialog       bool       // it has a To tag
	key, reverseKey recent.Key // of our requests to this peer, and of its requests to us
	sideKey         recent.Key
}

func observe(res *sip.Response, link Link, sent bool) (observation, bool) {
	cseq := res.CSeq()
	if cseq == nil || res.From() == nil || res.StatusCode == sip.StatusTrying || !Concerns(cseq.MethodName) {
		return observation{}, false
	}
	o := observation{res: res, method: cseq.MethodName, cseq: cseq.SeqNo, sent: sent, peer: link.Peer}
	ours, theirs := route.Tags(res)
	o.hasDialog = theirs != ""
	var flow route.Flow
	if sent {
		ours, theirs, flow = theirs, ours, link.Flow
	}
	o.transaction = transactionKey(res, route.Branch(res), flow)
	o.key = recent.KeyOf(route.CallID(res), ours, theirs)
	o.reverseKey = recent.KeyOf(route.CallID(res), theirs, ours)
	o.sideKey = recent.KeyOf(route.CallID(res), ours)
	return o, true
}

// direction returns that of the request which the response answers.
func (o observation) direction() direction {
	if o.sent {
		return incoming
	}
	return outgoing
}

// isOurOwn reports the response to a request that we began, and did not only forward.
func (o observation) isOurOwn() bool { return !o.sent && o.pass.vias == 1 }

func (o observation) exchange() exchange { return exchange{o.pass.Flow, o.cseq, o.sent} }
