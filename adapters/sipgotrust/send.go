package sipgotrust

import (
	"context"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"
)

// A requester is the TxRequester of an Agent's clients.
type requester struct{ agent *Agent }

// Request returns once the request has been written. An ACK has no transaction.
func (r requester) Request(ctx context.Context, req *sip.Request) (sip.ClientTransaction, error) {
	a := r.agent
	if err := a.check(); err != nil {
		return nil, err
	}
	if ctx == nil || req.Via() == nil || req.CSeq() == nil {
		return nil, misconfigured("a request needs a context, a Via and a CSeq; see sipgo.ClientRequestBuild")
	}
	t := &transaction{agent: a, request: req, responses: make(chan *sip.Response), done: make(chan struct{})}
	var err error
	if t.plan, t.via = a.planCancel(req); t.plan == nil {
		if t.plan, err = a.planFor(req); err != nil {
			return nil, err
		}
	}
	if req.IsInvite() {
		t.invite, t.request = new(invite), req.Clone() // its attempts can outlive the caller's interest
	}
	if err := t.advance(ctx); err != nil || req.IsAck() {
		return nil, err
	}
	t.watchInvite()
	go t.run()
	return t, nil
}

// copyOf returns a request that shares the headers and the body of req, but for the
// top Via. It has no transport and no destination.
func copyOf(req *sip.Request) *sip.Request {
	clone, top := sip.NewRequest(req.Method, req.Recipient), req.Via()
	clone.SipVersion, clone.CompactHeaders = req.SipVersion, req.CompactHeaders
	for _, header := range req.Headers() {
		if top != nil && (strings.EqualFold(header.Name(), "Via") || strings.EqualFold(header.Name(), "v")) {
			header, top = top.Clone(), nil
		}
		clone.AppendHeader(header)
	}
	clone.SetBody(req.Body())
	return clone
}

// An attempt is a request on one route.
type attempt struct {
	route
	tx    *sip.ClientTx // nil for an ACK
	heard uint64        // by the connection, before the request
	began time.Time
}

// prepare makes sipgo's transaction for wire, which is ours to change, and fills in
// what depends on the route. It writes nothing.
func (a *Agent) prepare(ctx context.Context, wire *sip.Request, r route, local sip.Addr) (at *attempt, write func() error, err error) {
	at = &attempt{route: r, began: time.Now()}
	wire.Via().Transport, wire.Laddr = networks[r.target.Transport], local
	wire.SetTransport(networks[r.target.Transport])
	if r.conn != nil {
		at.heard = r.conn.heard.Load()
		r.conn.used.Store(at.began.UnixNano())
		defer r.conn.lend(wire)()
	} else {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, a.timeout) // of sipgo's dial
		defer cancel()
		wire.SetDestination(r.target.Addr.String())
	}
	if wire.IsAck() {
		var conn sip.Connection
		conn, err = a.ua.TransportLayer().ClientRequestConnection(ctx, wire)
		write = func() error {
			defer conn.TryClose() //nolint:errcheck // it only counts us out
			return conn.WriteMsg(wire)
		}
	} else if at.tx, err = a.ua.TransactionLayer().NewClientTransaction(ctx, wire); err == nil {
		write = at.tx.Init
	}
	if err == nil {
		fillContact(wire)
	}
	return at, write, err
}

// fillContact completes a Contact from the Via, as sipgo's dialog helpers do on a
// client without a TxRequester.
func fillContact(wire *sip.Request) {
	contact, via := wire.Contact(), wire.Via()
	if contact == nil || contact.Address.Port != 0 || len(wire.GetHeaders("Via")) > 1 || len(wire.GetHeaders("Contact")) != 1 {
		return
	}
	if host := strings.Trim(contact.Address.Host, "[]"); host == "" || host == via.Host && (wire.IsInvite() || inDialog(wire)) {
		contact = contact.Clone()
		contact.Address.Host, contact.Address.Port = via.Host, via.Port
		wire.ReplaceHeader(contact)
	}
}
