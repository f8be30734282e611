package send

import (
	"cmp"
	"errors"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// This file records what one request has shown, for the sake of later ones.

// learn takes a response that is about to reach the caller.
func (t *Transaction) learn(at *attempt, res *sip.Response) {
	if !res.IsProvisional() {
		t.settled.Store(true)
	}
	t.learnDialog(at, res)
	if !at.pinned {
		t.learnTarget(at, res)
	}
	if at.Conn != nil && t.request.Method == sip.REGISTER && res.IsSuccess() {
		at.Conn.Registered(at.Domain)
	}
	if route.IsChallenge(res) && t.terms.OnChallenge != nil {
		t.terms.OnChallenge(at.Way)
	}
}

func (t *Transaction) learnDialog(at *attempt, res *sip.Response) {
	link := dialog.Link{Flow: at.ClearFlow, Transport: at.Target.Transport}
	if at.Conn != nil {
		link = LinkOver(cmp.Or(at.outgoing.AnsweredOn(), at.Conn), at.Domain)
	}
	t.sender.config.Dialogs.Received(t.request, res, link)
}

func (t *Transaction) learnTarget(at *attempt, res *sip.Response) {
	history, now := t.sender.config.History, time.Now()
	if at.dualStack {
		history.Reached(now, at.Target.Addr.Addr())
	}
	if res.StatusCode != sip.StatusServiceUnavailable {
		history.Answered(now, at.Target)
	}
	if route.IsChallenge(res) {
		history.Challenged(route.CallID(t.request), at.Target)
	}
}

func (t *Transaction) rest(at *attempt, why failover.Rest) {
	// A secure connection finds out by itself whether its path is dead.
	deadPath := at.Conn == nil && errors.Is(why.Cause, sip.ErrTransactionTimeout)
	t.sender.TargetFailed(at.Target, why.Cause, route.Failure{DeadPath: deadPath, Unavailable: why.Unavailable})
}

// noteSilence lets callers with short deadlines find a dead clear target between them.
func (t *Transaction) noteSilence(at *attempt, sent time.Time) {
	if t.sender.config.History.GaveUp(time.Now(), sent, at.Target) >= t.sender.config.Timeout {
		t.sender.TargetFailed(at.Target, failover.ErrSilent, route.Failure{DeadPath: true})
	}
}
