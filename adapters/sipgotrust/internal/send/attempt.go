package send

import (
	"cmp"
	"context"
	"errors"
	"net"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// An attempt is a request on its way to one target. Its fields never change.
type attempt struct {
	candidate
	id       failover.ID
	wire     *sip.Request // as it is sent
	outgoing *bridge.Outgoing
	mayWrite chan bool // gets true to write it, or false if it is ended first
}

// runAttempt is the goroutine of one attempt. It finds a way, writes the request, and reports
// what comes back.
func (t *Transaction) runAttempt(find failover.Find) {
	if find.After != 0 {
		t.finder.failed(t.attempt(find.After).candidate, find.Cause, find.Again)
	}
	at, err := t.nextAttempt()
	if err != nil {
		t.handle(failover.NotFound{Err: err})
		return
	}
	t.handle(failover.Found{Attempt: at.id, Target: at.Target, Pinned: at.pinned, Reused: at.reused})
	if !<-at.mayWrite {
		return
	}

	written := make(chan struct{})
	if at.wire.IsInvite() {
		at.outgoing.OnRepeat(func(res *sip.Response) {
			<-written
			t.handle(failover.Response{Attempt: at.id, Response: res})
		})
	}
	t.noteLeaving(at)
	err = t.write(at)
	wasCut := err != nil && at.Conn != nil && !at.Conn.IsOpen()
	t.handle(failover.Written{Attempt: at.id, Err: err, Cut: wasCut})
	close(written)
	if err == nil && !at.wire.IsAck() {
		t.watch(at)
	}
}

// write drops a request whose caller leaves while it waits for a slow peer. So no more can wait
// than there are callers.
func (t *Transaction) write(at *attempt) error {
	ctx := t.findCtx
	// Without these the peer would keep a call. So they outlast their callers, for a transaction's life.
	if method := t.request.Method; method == sip.ACK || method == sip.CANCEL || method == sip.BYE {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(t.sender.ctx, sip.Timer_B)
		defer cancel()
	}
	return at.outgoing.Write(ctx.Done())
}

// nextAttempt returns an attempt that is ready to be written.
func (t *Transaction) nextAttempt() (*attempt, error) {
	for {
		found, err := t.finder.next(t.findCtx)
		if err != nil {
			return nil, err
		}
		at := &attempt{candidate: found, wire: t.wireFor(found.Way), mayWrite: make(chan bool, 2)}
		// Others may wait for the same dial, so it does not end with this request.
		at.outgoing, err = t.sender.config.Bridge.Prepare(t.sender.ctx, at.wire, at.Way)
		if err == nil {
			t.add(at)
			return at, nil
		}

		// sipgo gives the failure of a WebSocket upgrade no type.
		netErr, isNetwork := errors.AsType[net.Error](err)
		if !isNetwork && at.Target.Transport != siptrust.WS {
			t.finder.stop(err)
			continue
		}
		t.finder.failed(found, err, false)
		if !found.pinned && found.Conn == nil {
			t.sender.targetFailed(found.Target, err, route.Failure{DeadPath: isNetwork && netErr.Timeout()})
		}
	}
}

// wireFor returns the request for one attempt. The first has the caller's branch, and each
// later one is a new transaction (RFC 3263, Section 4.3).
func (t *Transaction) wireFor(way bridge.Way) *sip.Request {
	wire := bridge.Wire(t.request)
	t.mu.Lock()
	isFirst := len(t.attempts) == 0
	t.mu.Unlock()
	if !isFirst && !t.keepsBranch {
		wire.Via().Params.Add("branch", sip.GenerateBranch())
	}
	if way.Conn != nil {
		t.terms.Credentials.For(way.Conn.Verdict().Peer).AddTo(wire)
	}
	return wire
}

func (t *Transaction) add(at *attempt) {
	if at.Conn != nil {
		at.Conn.Acquire()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.attempts = append(t.attempts, at)
	at.id = failover.ID(len(t.attempts))
}

func (at *attempt) end() {
	at.mayWrite <- false
	at.outgoing.End()
	if at.Conn != nil {
		at.Conn.Release()
	}
}

// watch reports what happens to an attempt, until sipgo's transaction for it ends.
func (t *Transaction) watch(at *attempt) {
	var cut, unresponsive <-chan struct{}
	if at.Conn != nil {
		cut, unresponsive = at.Conn.Done(), at.Conn.Unresponsive()
	}
	tx := at.outgoing.Tx
	for {
		select {
		case res := <-tx.Responses():
			if err := at.outgoing.CheckScreened(res); err != nil {
				t.handle(failover.Ended{Attempt: at.id, Err: err})
				return
			}
			t.handle(failover.Response{Attempt: at.id, Response: res})
		case <-cut:
			cut = nil
			t.handle(failover.Cut{Attempt: at.id, Err: at.Conn.Err(), Answered: at.outgoing.AnsweredOn() != nil})
		case <-unresponsive:
			unresponsive = nil
			t.handle(failover.Unresponsive{Attempt: at.id})
		case <-tx.Done():
			t.handle(failover.Ended{Attempt: at.id, Err: cmp.Or(t.sender.errIfClosed(), tx.Err(), sip.ErrTransactionTerminated)})
			return
		}
	}
}
