package send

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

// MaxInvites bounds the INVITEs that a CANCEL can follow.
const MaxInvites = 100_000

// InviteKey is the same for an INVITE and for its CANCEL.
func InviteKey(req *sip.Request) recent.Key {
	return recent.KeyOf(route.CallID(req), route.Branch(req))
}

// watchInvite keeps an INVITE for a while past its transaction, which a caller may end before it
// sends the CANCEL.
func (s *Sender) watchInvite(t *Transaction) {
	s.invites.Put(InviteKey(t.request), t)
	forgetLater := func(string, error) {
		linger := sip.Timer_B
		if t.settled.Load() {
			linger = bridge.Quarantine
		}
		time.AfterFunc(linger, func() { s.forgetInvite(t) })
	}
	if !t.OnTerminate(forgetLater) {
		forgetLater("", nil)
	}
}

func (s *Sender) forgetInvite(t *Transaction) {
	s.invites.DeleteIf(InviteKey(t.request), func(current *Transaction) bool { return current == t })
}

// Invites counts those that a CANCEL can follow.
func (s *Sender) Invites() int { return s.invites.Len() }

// inviteOf returns nil unless req cancels an INVITE that the Agent has sent.
func (s *Sender) inviteOf(req *sip.Request) *Transaction {
	if !req.IsCancel() {
		return nil
	}
	invite, _ := s.invites.Get(InviteKey(req))
	return invite
}

// cancelWith sends the caller's CANCEL, once failover allows. It goes where the last attempt went,
// and with that attempt's Via (RFC 3261, Section 9.1), though the caller knows only the first.
func (t *Transaction) cancelWith(ctx context.Context, cancel *sip.Request) (*Transaction, error) {
	t.handle(failover.Cancel{})
	select {
	case <-t.cancelAllowed:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	*cancel.Via() = *t.cancelled.wire.Via().Clone()
	return t.sendAlong(ctx, t.cancelled, cancel)
}

func (t *Transaction) sendAlong(ctx context.Context, at *attempt, req *sip.Request) (*Transaction, error) {
	next := t.sender.newTransaction(req, t.finder.plan.along(at.Way), Terms{})
	next.keepsBranch = req.IsCancel()
	if err := next.start(ctx); err != nil {
		return nil, err
	}
	return next, nil
}

func (t *Transaction) cancelAbandoned(at *attempt) { t.sendUnheeded(at, route.CancelOf(at.wire)) }

func (t *Transaction) hangUpAbandoned(at *attempt, res *sip.Response, thenBye bool) {
	t.sendUnheeded(at, route.WithinCall(at.wire, res, sip.ACK))
	if thenBye {
		t.sendUnheeded(at, route.WithinCall(at.wire, res, sip.BYE))
	}
}

// sendUnheeded sends a request whose outcome nobody could act on.
func (t *Transaction) sendUnheeded(at *attempt, req *sip.Request) {
	next, err := t.sendAlong(t.sender.ctx, at, req)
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
