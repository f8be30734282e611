package send

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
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
	// sipgo matches a response by its branch and method alone. The rest could name another's dialog.
	if dialog.Concerns(t.request.Method) && route.Echoes(res, t.request) && t.forks.admit(res) {
		t.sender.config.Dialogs.Received(time.Now(), t.request, res, at.link())
	}
}

// The most dialogs that one request may make. A callee could otherwise fill the table with made-up tags.
const (
	maxEarlyForks    = 64
	maxAnsweredForks = 16
)

// forks are the To tags of a request's responses. Those that ring leave room for those that answer.
type forks struct{ early, answered []recent.Key }

// admit reports whether a response is within the limits.
func (f *forks) admit(res *sip.Response) bool {
	tags, limit := &f.answered, maxAnsweredForks
	if res.IsProvisional() {
		tags, limit = &f.early, maxEarlyForks
	}
	_, to := route.Tags(res)
	tag := recent.KeyOf(to)
	if slices.Contains(*tags, tag) {
		return true
	}
	if len(*tags) == limit {
		return false
	}
	*tags = append(*tags, tag)
	return true
}

func (t *Transaction) noteLeaving(at *attempt) {
	if dialog.Concerns(t.request.Method) {
		t.sender.config.Dialogs.Leaving(time.Now(), at.wire, at.link())
	}
}

// noteEnd takes the error with which the transaction is about to end.
func (t *Transaction) noteEnd(err error) {
	if !t.settled.Load() && dialog.Concerns(t.request.Method) {
		t.sender.config.Dialogs.Unanswered(time.Now(), t.request, errors.Is(err, sip.ErrTransactionTimeout))
	}
}

// link describes the attempt's way to the dialog table. A response may have come on another connection.
func (at *attempt) link() dialog.Link {
	if at.Conn == nil {
		return dialog.Link{Flow: at.ClearFlow, Transport: at.Target.Transport}
	}
	return LinkOver(cmp.Or(at.outgoing.AnsweredOn(), at.Conn), at.Domain)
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
	failure := route.Failure{Unavailable: why.Unavailable}
	if errors.Is(why.Cause, sip.ErrTransactionTimeout) {
		if at.Conn == nil {
			failure.DeadPath = true
		} else { // which finds out by itself whether its path is dead
			failure.Server = at.server
		}
	}
	t.sender.targetFailed(at.Target, why.Cause, failure)
}

// noteSilence lets callers with short deadlines find a dead clear target between them.
func (t *Transaction) noteSilence(at *attempt, sent time.Time) {
	if t.sender.config.History.GaveUp(time.Now(), sent, at.Target) >= t.sender.config.Timeout {
		t.sender.targetFailed(at.Target, failover.ErrSilent, route.Failure{DeadPath: true})
	}
}
