package sipgotrust

import (
	"context"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// This file sends the requests that must go where an INVITE went: the caller's CANCEL, and those
// with which we end an INVITE that we gave up.

// maxInvites bounds the INVITEs that a CANCEL can follow.
const maxInvites = 100_000

// inviteKey is the same for an INVITE and for its CANCEL.
func inviteKey(req *sip.Request) recent.Key {
	return recent.KeyOf(route.CallID(req), route.Branch(req))
}

// watchInvite keeps an INVITE for a while past its transaction, which a caller may end before it
// sends the CANCEL.
func (a *Agent) watchInvite(t *transaction) {
	a.invites.Put(inviteKey(t.request), t)
	forgetLater := func(string, error) {
		linger := sip.Timer_B
		if t.settled.Load() {
			linger = bridge.Quarantine
		}
		time.AfterFunc(linger, func() { a.forgetInvite(t) })
	}
	if !t.OnTerminate(forgetLater) {
		forgetLater("", nil)
	}
}

func (a *Agent) forgetInvite(t *transaction) {
	key := inviteKey(t.request)
	if current, _ := a.invites.Get(key); current == t {
		a.invites.Delete(key)
	}
}

// inviteOf returns nil unless req cancels an INVITE that the Agent has sent.
func (a *Agent) inviteOf(req *sip.Request) *transaction {
	if !req.IsCancel() {
		return nil
	}
	invite, _ := a.invites.Get(inviteKey(req))
	return invite
}

// cancelWith sends the caller's CANCEL, once failover allows. It goes where the last attempt went,
// and with that attempt's Via (RFC 3261, Section 9.1), though the caller knows only the first.
func (t *transaction) cancelWith(ctx context.Context, cancel *sip.Request) (*transaction, error) {
	t.handle(failover.Cancel{})
	select {
	case <-t.cancelAllowed:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	*cancel.Via() = *t.cancelled.wire.Via().Clone()
	return t.sendAlong(ctx, t.cancelled, cancel)
}

func (t *transaction) sendAlong(ctx context.Context, at *attempt, req *sip.Request) (*transaction, error) {
	next := t.agent.newTransaction(req, t.finder.plan.along(at.Way), terms{})
	next.keepsBranch = req.IsCancel()
	if err := next.start(ctx); err != nil {
		return nil, err
	}
	return next, nil
}

func (t *transaction) cancelAbandoned(at *attempt) { t.sendUnheeded(at, route.CancelOf(at.wire)) }

func (t *transaction) hangUpAbandoned(at *attempt, res *sip.Response, thenBye bool) {
	t.sendUnheeded(at, route.WithinCall(at.wire, res, sip.ACK))
	if thenBye {
		t.sendUnheeded(at, route.WithinCall(at.wire, res, sip.BYE))
	}
}

// sendUnheeded sends a request whose outcome nobody could act on.
func (t *transaction) sendUnheeded(at *attempt, req *sip.Request) {
	next, err := t.sendAlong(t.agent.ctx, at, req)
	if err != nil {
		return
	}
	defer next.Terminate()
	for {
		select {
		case res := <-next.Responses():
			if !res.IsProvisional() {
				return
			}
		case <-next.Done():
			return
		}
	}
}
