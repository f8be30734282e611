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
	if cancelled := a.inviteOf(req); cancelled != nil {
		t.plan, t.via, err = cancelled.cancel(ctx, a)
	} else {
		t.plan, err = a.planFor(req)
	}
	if err != nil {
		return nil, err
	}
	if req.IsInvite() {
		t.invite, t.request = new(invite), req.Clone() // its attempts can outlive the caller's interest
	}
	if err := t.advance(ctx); err != nil || req.IsAck() {
		return nil, err
	}
	// The dialog helpers give each later request the INVITE's transport, which is
	// UDP unless it has been set.
	if req.IsInvite() && strings.EqualFold(req.Transport(), "UDP") {
		req.SetTransport(networks[t.current.target.Transport])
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

// release ends an attempt's use of its connection. One of ours that has brought
// nothing for a whole Timeout may be dead, and TCP would take minutes to say so. It
// takes no more requests unless it speaks again, and closes after the last that it has.
func (at *attempt) release(timeout time.Duration) {
	c := at.conn
	if c.dialled != nil && c.heard.Load() == at.heard && time.Since(at.began) >= timeout {
		c.deafAt.Store(at.heard + 1)
	}
	if c.pending.Add(-1) == 0 && c.isDeaf() {
		c.shut(errSilent)
	}
}

func (c *conn) isDeaf() bool { return c.deafAt.Load() == c.heard.Load()+1 }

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
		if r.conn != nil {
			r.conn.pending.Add(1)
			at.tx.OnTerminate(func(string, error) { at.release(a.timeout) })
		}
	}
	if err == nil {
		fillContact(wire, r.conn != nil && r.conn.dialled != nil)
	}
	return at, write, err
}

// fillContact completes a Contact from the Via, as sipgo's dialog helpers do on a
// client without a TxRequester. There the first INVITE's Contact serves the whole call.
func fillContact(wire *sip.Request, dialled bool) {
	contact, via := wire.Contact(), wire.Via()
	if contact == nil || contact.Address.Port != 0 || len(wire.GetHeaders("Via")) > 1 || len(wire.GetHeaders("Contact")) != 1 {
		return
	}
	if host := strings.Trim(contact.Address.Host, "[]"); host == "" || host == via.Host && (wire.IsInvite() && !inDialog(wire) || dialled && inDialog(wire)) {
		contact = contact.Clone()
		contact.Address.Host, contact.Address.Port = via.Host, via.Port
		wire.ReplaceHeader(contact)
	}
}
