package sipgotrust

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
func (t *transaction) learn(at *attempt, res *sip.Response) {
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
	if route.IsChallenge(res) && t.terms.onChallenge != nil {
		t.terms.onChallenge(at.Way)
	}
}

func (t *transaction) learnDialog(at *attempt, res *sip.Response) {
	link := dialog.Link{Flow: at.ClearFlow, Transport: at.Target.Transport}
	if at.Conn != nil {
		link = linkOver(cmp.Or(at.outgoing.AnsweredOn(), at.Conn), at.Domain)
	}
	t.agent.dialogs.Received(t.request, res, link)
}

func (t *transaction) learnTarget(at *attempt, res *sip.Response) {
	history, now := t.agent.history, time.Now()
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

func (t *transaction) rest(at *attempt, why failover.Rest) {
	// A secure connection finds out by itself whether its path is dead.
	deadPath := at.Conn == nil && errors.Is(why.Cause, sip.ErrTransactionTimeout)
	t.agent.targetFailed(at.Target, why.Cause, route.Failure{DeadPath: deadPath, Unavailable: why.Unavailable})
}

// noteSilence lets callers with short deadlines find a dead clear target between them.
func (t *transaction) noteSilence(at *attempt, sent time.Time) {
	if t.agent.history.GaveUp(time.Now(), sent, at.Target) >= t.agent.config.Timeout {
		t.agent.targetFailed(at.Target, failover.ErrSilent, route.Failure{DeadPath: true})
	}
}
