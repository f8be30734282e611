package bridge

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A Way is where one attempt at a request goes.
type Way struct {
	Target siptrust.Target // its Addr is zero on a secure connection that the peer opened

	// On TLS and WSS, Conn is the connection and Domain is what its peer has proved for this
	// request. Domain is empty for an anonymous peer.
	Conn   *conns.Conn
	Domain string

	// On a clear transport, ClearFlow names a connection that must be taken. If it is zero,
	// sipgo finds or makes one.
	ClearFlow route.Flow
	clear     sip.Connection // that ClearFlow names

	Local sip.Addr // zero for any
}

// Flow names the way's connection. It is zero if sipgo is to find one.
func (w Way) Flow() route.Flow {
	if w.Conn != nil {
		return route.Flow{ID: w.Conn.ID()}
	}
	return w.ClearFlow
}

// An Outgoing is a request that sipgo is ready to write.
type Outgoing struct {
	// Tx is nil for an ACK, which has no transaction.
	Tx *sip.ClientTx

	bridge     *Bridge
	wire       *sip.Request
	way        Way
	connection sip.Connection
	filled     *sip.ContactHeader // the wire's Contact, if we have filled it in

	answeredOn atomic.Pointer[conns.Conn]
	repeats    *repeatHook // nil unless it is an INVITE
}

// Prepare makes sipgo's transaction for wire, and fills in what depends on the way. wire is
// ours to change. On a clear transport this may dial, within ctx and the Timeout.
//
// It writes nothing. The result must be ended.
func (b *Bridge) Prepare(ctx context.Context, wire *sip.Request, way Way) (*Outgoing, error) {
	o := &Outgoing{bridge: b, wire: wire, way: way}
	if wire.IsInvite() {
		o.repeats = new(repeatHook)
	}
	name := route.Name(way.Target.Transport)
	wire.Via().Transport = name
	wire.SetTransport(name)

	var err error
	if way.Conn != nil {
		err = o.openSecure(ctx)
	} else {
		err = o.openClear(ctx)
	}
	if err != nil {
		return nil, err
	}
	if b.shutdown.hasBegun() { // Close may have missed this transaction, and its connection
		_ = o.connection.Close()
		o.End()
		return nil, conns.ErrClosed
	}
	o.filled = fillContact(wire, b.isCallersWay(wire, way))
	return o, nil
}

// isCallersWay reports whether the peer knows us by the address that a request leaves from. It does
// on a secure connection that we dialled, and in a clear call that we began with no port in the Contact.
func (b *Bridge) isCallersWay(wire *sip.Request, way Way) bool {
	if way.Conn != nil {
		return way.Conn.IsDialled()
	}
	if contact := wire.Contact(); contact == nil || contact.Address.Port != 0 {
		return false
	}
	fromTag, _ := route.Tags(wire)
	call := recent.KeyOf(route.CallID(wire), fromTag)
	if wire.IsInvite() && !route.InDialog(wire) {
		b.portless.Put(call, struct{}{})
	}
	_, weBegan := b.portless.Get(call)
	return weBegan
}

func (o *Outgoing) openSecure(ctx context.Context) error {
	l := o.bridge.sources.of(o.way.Conn)
	if l == nil {
		return o.way.Conn.Err()
	}
	o.wire.SetDestination(l.destination)
	defer o.wire.SetDestination(l.conn.Address())
	if o.wire.IsAck() {
		return o.open(ctx)
	}

	key, err := sip.ClientTxKeyMake(o.wire)
	if err != nil {
		return err
	}
	awaited := &o.bridge.awaited
	if !awaited.add(key, o) {
		return fmt.Errorf("client transaction %q already exists; give each request a new branch", key)
	}
	err = o.open(ctx)
	if err != nil || !o.Tx.OnTerminate(func(string, error) { awaited.remove(key) }) {
		awaited.remove(key)
	}
	return err
}

func (o *Outgoing) openClear(ctx context.Context) error {
	address := o.way.Target.Addr.String()
	defer o.wire.SetDestination(address)
	o.bridge.dropSecurePort(o.wire.Via())

	// If a flow's connection left the pool just now, sipgo would dial its address. So it gets
	// an entry that only this request can find. UDP needs the real address, and dials nothing.
	if o.way.clear != nil && o.way.Target.Transport != siptrust.UDP {
		pool, destination := o.bridge.pool(o.way.Target.Transport), secretAddress()
		pool.Add(destination, o.way.clear)
		defer pool.Delete(destination)
		o.wire.SetDestination(destination)
		return o.open(ctx)
	}

	ctx, cancel := context.WithTimeout(ctx, o.bridge.config.Timeout)
	defer cancel()
	o.wire.SetDestination(address)
	// Given a local address, sipgo would take that socket, and not the one that has a UDP flow.
	if o.way.clear != nil {
		return o.open(ctx)
	}
	return o.openFromLocal(ctx)
}

func (o *Outgoing) open(ctx context.Context) (err error) {
	ua := o.bridge.ua
	if o.wire.IsAck() {
		o.connection, err = ua.TransportLayer().ClientRequestConnection(ctx, o.wire)
		return err
	}
	if o.Tx, err = ua.TransactionLayer().NewClientTransaction(ctx, o.wire); err != nil {
		return err
	}
	o.connection = o.Tx.Connection()
	return nil
}

// FilledContact returns a copy of the request's Contact, or nil if that is as the caller wrote it.
func (o *Outgoing) FilledContact() *sip.ContactHeader {
	if o.filled == nil {
		return nil
	}
	return o.filled.Clone()
}

// A repeatHook is all that sipgo holds of our INVITE once that has ended. sipgo keeps its own
// transaction for 32 seconds after a 2xx, and a closure there would keep all of ours.
type repeatHook struct {
	pass atomic.Pointer[func(*sip.Response)]
}

func (h *repeatHook) call(res *sip.Response) {
	if pass := h.pass.Load(); pass != nil {
		(*pass)(res)
	}
}

// OnRepeat gives hook each further 2xx to an INVITE, until [Outgoing.End]. Call it before Write.
func (o *Outgoing) OnRepeat(hook func(*sip.Response)) {
	o.repeats.pass.Store(new(func(res *sip.Response) {
		if o.CheckScreened(res) == nil {
			hook(res)
		}
	}))
	o.Tx.OnRetransmission(o.repeats.call)
}

// AnsweredOn returns the secure connection that brought the last response, or nil if none has
// come. It knows of a response before sipgo passes that on.
func (o *Outgoing) AnsweredOn() *conns.Conn { return o.answeredOn.Load() }

// End ends sipgo's transaction. Call it once.
func (o *Outgoing) End() {
	if o.Tx == nil {
		_, _ = o.connection.TryClose() // it only counts us out
		return
	}
	if o.repeats != nil {
		o.repeats.pass.Store(nil)
	}
	o.Tx.Terminate()
	// If sipgo is ending the transaction by itself, Terminate does not wait for that, but Err
	// does. After it, the caller can use the branch again.
	_ = o.Tx.Err()
}
