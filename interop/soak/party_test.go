package soak

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// A party is a user agent in long calls. It keeps its own record of the calls that it has up.
type party struct {
	w       *world
	aor     sip.Uri
	contact sip.Uri

	// send signs a request, and sends it from a node with the party's credentials.
	// An ACK has no response.
	send func(context.Context, *node, *sip.Request) (*sip.Response, error)

	legs sync.Map // by the party's own tag
}

// A leg is one end of a dialog (RFC 3261, Section 12).
type leg struct {
	party         *party
	call          *call
	node          atomic.Pointer[node] // that it sends from
	local, remote sip.FromHeader       // each with its tag
	target        sip.Uri
	route         []sip.Header  // the Record-Route: none, or the service
	cseq          atomic.Uint32 // the last that it sent

	// These two are for the end that was called.
	flow    sipgotrust.Flow // that the INVITE came on
	isKnown atomic.Bool     // its 200 has reached the caller, or an ACK has come
}

func tagOf(params sip.HeaderParams) string { return params.GetOr("tag", "") }

func (p *party) find(tag string) *leg {
	found, _ := p.legs.Load(tag)
	l, _ := found.(*leg)
	return l
}

func (l *leg) begin(n *node, cseq uint32) {
	l.node.Store(n)
	// Both ends count on from the INVITE, as sipgo's do. So their re-INVITEs share a CSeq.
	l.cseq.Store(cseq)
	l.party.legs.Store(tagOf(l.local.Params), l)
	l.party.w.legsUp.Store(l, true)
}

func (l *leg) end() {
	l.party.legs.Delete(tagOf(l.local.Params))
	l.party.w.legsUp.Delete(l)
}

func (l *leg) isUp() bool { return l.party.find(tagOf(l.local.Params)) != nil }

// invite makes a call from a node, and returns the caller's leg.
func (p *party) invite(ctx context.Context, n *node, c *call, to sip.Uri, route ...sip.Header) (*leg, error) {
	req := sip.NewRequest(sip.INVITE, to)
	req.AppendHeader(&sip.FromHeader{Address: p.aor, Params: sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(16)}}})
	req.AppendHeader(new(sip.CallIDHeader(c.id)))
	req.AppendHeader(&sip.ContactHeader{Address: p.contact})
	for _, header := range route {
		req.AppendHeader(header)
	}
	res, err := p.send(ctx, n, req)
	if err := wantOK(res, err); err != nil {
		return nil, err
	}
	l := &leg{party: p, call: c, local: *res.From(), remote: res.To().AsFrom(), target: res.Contact().Address, route: res.GetHeaders("Record-Route")}
	l.begin(n, res.CSeq().SeqNo)
	_ = l.ack(ctx, res) // the call is up even if the ACK is lost
	return l, nil
}

func (l *leg) request(method sip.RequestMethod, cseq uint32) *sip.Request {
	req := sip.NewRequest(method, l.target)
	req.AppendHeader(sip.HeaderClone(&l.local))
	req.AppendHeader(new(l.remote.AsTo()))
	req.AppendHeader(new(sip.CallIDHeader(l.call.id)))
	req.AppendHeader(&sip.CSeqHeader{SeqNo: cseq, MethodName: method})
	req.AppendHeader(&sip.ContactHeader{Address: l.party.contact})
	for _, entry := range l.route {
		req.AppendHeader(sip.NewHeader("Route", entry.Value()))
	}
	return req
}

func (l *leg) do(ctx context.Context, method sip.RequestMethod) (*sip.Response, error) {
	req := l.request(method, l.cseq.Add(1))
	res, err := l.party.send(ctx, l.node.Load(), req)
	l.party.w.note(l.node.Load(), res)
	l.cseq.Store(req.CSeq().SeqNo) // which each challenge has raised
	return res, err
}

func (l *leg) ack(ctx context.Context, res *sip.Response) error {
	_, err := l.party.send(ctx, l.node.Load(), l.request(sip.ACK, res.CSeq().SeqNo))
	return err
}

func (l *leg) reinvite(ctx context.Context) error {
	res, err := l.do(ctx, sip.INVITE)
	if err = wantOK(res, err); err == nil {
		err = l.ack(ctx, res)
	}
	return l.explain(err)
}

func (l *leg) hangUp(ctx context.Context) error {
	res, err := l.do(ctx, sip.BYE)
	// A 481 says that the answer to an earlier try was lost. The check of the other end shows if it lies.
	if err == nil && res.StatusCode == sip.StatusCallTransactionDoesNotExists {
		l.end()
		return nil
	}
	if err = wantOK(res, err); err == nil {
		l.end()
	}
	return l.explain(err)
}

func (l *leg) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%v: %w", l, err)
}

func (l *leg) String() string {
	return fmt.Sprintf("%s, at %s, with %s", l.call.id, &l.local.Address, &l.remote.Address)
}

// handle answers a request of a long call, which has come to a node.
func (p *party) handle(n *node, req *sip.Request, tx sip.ServerTransaction) {
	tag := tagOf(req.To().Params)
	switch l := p.find(tag); {
	case tag == "" && req.IsInvite():
		p.answer(n, req, tx)
	case req.Method == sip.NOTIFY: // a transfer outlives its call
		respond(req, tx, sip.StatusOK)
	case l == nil:
		respond(req, tx, sip.StatusCallTransactionDoesNotExists)
	case req.IsAck():
		l.isKnown.Store(true)
	case req.Method == sip.REFER:
		res := p.accept(req)
		res.AppendHeader(soon)
		_ = tx.Respond(res) // the client may have gone
	case req.Method == sip.BYE:
		if req.GetHeader("X-Sender") == nil { // so an Agent has sent it by itself
			p.w.lateAnswersEnded.Add(1)
		}
		l.end()
		respond(req, tx, sip.StatusOK)
	default:
		p.w.reinvites.Add(1)
		_ = tx.Respond(p.accept(req)) // the client may have gone
	}
}

func (p *party) accept(req *sip.Request) *sip.Response {
	res := sip.NewResponseFromRequest(req, sip.StatusOK, "Soak", nil)
	res.AppendHeader(&sip.ContactHeader{Address: p.contact})
	return res
}

func (p *party) answer(n *node, req *sip.Request, tx sip.ServerTransaction) {
	res := p.accept(req)
	l := &leg{party: p, call: p.w.callOf(req), local: res.To().AsFrom(), remote: *req.From(), target: req.Contact().Address,
		route: req.GetHeaders("Record-Route"), flow: n.Flow(tx)}
	l.begin(n, req.CSeq().SeqNo)
	if tx.Respond(res) != nil {
		l.end()
	}
}
