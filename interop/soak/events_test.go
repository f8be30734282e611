package soak

import (
	"context"
	"errors"
	"fmt"

	"github.com/emiago/sipgo/sip"
)

// This file has the subscriptions and the transfers.

// soon is the Expires of each. One whose last NOTIFY a fault has lost then ends within the soak's patience.
var soon = sip.NewHeader("Expires", "1")

// subscribe has a phone subscribe to a trunk through the service, and wait for the last NOTIFY.
func (p *phone) subscribe(ctx context.Context, to *trunk) error {
	req := p.w.request(sip.SUBSCRIBE, p.aor, sip.Uri{Scheme: "sips", Host: to.domain}, nil)
	req.AppendHeader(&sip.RouteHeader{Address: serviceURI})
	req.AppendHeader(&sip.ContactHeader{Address: p.party.contact})
	req.AppendHeader(sip.NewHeader("Event", "presence"))

	notified := make(chan struct{}, 1)
	p.w.subscribers.Store(tagOf(req.From().Params), notified)
	defer p.w.subscribers.Delete(tagOf(req.From().Params))
	if err := p.send(ctx, req); err != nil {
		return err
	}
	select {
	case <-notified:
		p.w.subscriptions.Add(1)
		return nil
	case <-ctx.Done():
		return errors.New("a subscription got no NOTIFY")
	}
}

func (w *world) notified(req *sip.Request) {
	if subscriber, ok := w.subscribers.Load(tagOf(req.To().Params)); ok {
		select {
		case subscriber.(chan struct{}) <- struct{}{}:
		default:
		}
	}
}

// notify answers a SUBSCRIBE. Its one NOTIFY races the 200.
func (t *trunk) notify(n *node, req *sip.Request, tx sip.ServerTransaction) {
	res := sip.NewResponseFromRequest(req, sip.StatusOK, "Soak", nil)
	res.AppendHeader(soon)
	l := &leg{party: t.party, call: &call{id: req.CallID().Value()}, local: res.To().AsFrom(), remote: *req.From(),
		target: req.Contact().Address, route: req.GetHeaders("Record-Route")}
	l.node.Store(n)
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience/4)
		defer cancel()
		_ = l.lastNotify(ctx, "presence") // or the subscriber misses it
	}()
	_ = tx.Respond(res) // the client may have gone
}

func (l *leg) lastNotify(ctx context.Context, event string) error {
	req := l.request(sip.NOTIFY, l.cseq.Add(1))
	req.AppendHeader(sip.NewHeader("Event", event))
	req.AppendHeader(sip.NewHeader("Subscription-State", "terminated;reason=noresource"))
	return l.explain(wantOK(l.party.send(ctx, l.node.Load(), req)))
}

// transfer ends a call by a REFER, whose last NOTIFY comes after the BYE.
func (w *world) transfer(from, to *leg) {
	w.run(func(ctx context.Context) error { return from.explain(wantOK(from.do(ctx, sip.REFER))) }, strict)
	event := fmt.Sprint("refer;id=", from.cseq.Load())
	w.run(from.hangUp, strict)
	w.run(func(ctx context.Context) error { return to.lastNotify(ctx, event) }, strict)
	w.transfers.Add(1)
}
