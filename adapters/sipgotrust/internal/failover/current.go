package failover

import (
	"errors"
	"fmt"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// This file holds the rules for the current attempt.

func (m *Machine) toCurrent(now time.Time, event Event) {
	a := m.current
	if m.finished {
		return
	}
	switch e := event.(type) {
	case Response:
		m.responded(now, a, e.Response)
	case Cut:
		m.wasCut(now, a, e)
	case Unresponsive:
		m.unresponsive(a)
	case Ended:
		m.ended(now, a, e.Err)
	}
}

func (m *Machine) responded(now time.Time, a *attempt, res *sip.Response) {
	if a.final || a.held503 != nil {
		if a.final && res.IsSuccess() && m.Method == sip.INVITE {
			m.do(Repeat{a.Attempt, res})
		}
		return
	}
	if a.endErr != nil && res.IsProvisional() {
		return // no final response could follow it
	}
	a.answered, a.deadline = true, time.Time{}
	// A pinned request has reached the only server that can take it, so its 503 stands.
	if res.StatusCode == sip.StatusServiceUnavailable && !a.Pinned {
		a.held503 = res
		if !m.failOver(a, ErrUnavailable) {
			m.makeDo(now)
		}
		return
	}
	m.wantsNext = false // nothing has gone to a backup yet, so this answer stands
	m.deliver(now, a, res)
}

func (m *Machine) deliver(now time.Time, a *attempt, res *sip.Response) {
	m.do(Deliver{a.Attempt, res})
	if res.IsProvisional() {
		if a.cutErr != nil {
			a.deadline = now.Add(m.Transaction)
		}
		return
	}
	a.final = true
	// An INVITE may yet get another fork's 2xx, and UDP may bring a copy.
	moreMayCome := m.Method == sip.INVITE || a.Target.Transport == siptrust.UDP
	if a.endErr != nil || !moreMayCome {
		m.finish(sip.ErrTransactionTerminated)
	}
}

// makeDo settles for the current attempt, when no other is to be had.
func (m *Machine) makeDo(now time.Time) {
	switch a := m.current; {
	case a.held503 != nil && !a.final:
		m.deliver(now, a, a.held503)
	case a.cutErr != nil && !a.answered:
		m.finish(a.cutErr)
	case a.endErr != nil:
		m.finish(a.endErr)
	}
	// Otherwise it is only slow. As the last target, it gets the transaction's full time.
}

func (m *Machine) timedOut(now time.Time, a *attempt) {
	switch {
	case a.cutErr != nil: // it had answered, and has not come back on another connection
		m.finish(a.cutErr)
	case m.mayLeaveSilent(a):
		if !m.failOver(a, ErrSilent) {
			m.makeDo(now)
		}
	}
}

// mayLeaveSilent reports whether silence alone sends the request elsewhere. Within a
// dialog, a sound connection shows that the peer has the request and is only slow.
func (m *Machine) mayLeaveSilent(a *attempt) bool {
	waitsForConnection := m.InDialog && a.isSecure()
	return !a.Pinned && !waitsForConnection
}

func (m *Machine) unresponsive(a *attempt) {
	if a.answered || a.failed {
		return
	}
	if m.Method == sip.CANCEL {
		// A CANCEL can only be sent again to the same server, and only if we dialled that.
		if !a.Pinned || !a.Target.Addr.IsValid() {
			return
		}
		m.freeBranch(a, ErrSilent)
	}
	a.deadline = time.Time{}
	m.failOver(a, ErrSilent)
}

func (m *Machine) wasCut(now time.Time, a *attempt, e Cut) {
	if a.final || a.held503 != nil {
		return
	}
	a.cutErr = fmt.Errorf("%w: %w", e.Err, sip.ErrTransactionTransport)
	if a.answered || e.Answered {
		// The server may send the rest on a new connection (RFC 3261, Section 18.2.2).
		a.deadline = now.Add(m.Transaction)
		return
	}
	a.deadline = time.Time{}
	if m.Method == sip.CANCEL {
		m.freeBranch(a, a.cutErr)
	}
	if !m.failOver(a, a.cutErr) {
		m.makeDo(now)
	}
}

// freeBranch ends an attempt at a CANCEL before the next is made. Each must have its
// INVITE's branch, and a branch can have only one transaction.
func (m *Machine) freeBranch(a *attempt, cause error) {
	a.endErr = cause
	m.end(a)
}

func (m *Machine) ended(now time.Time, a *attempt, err error) {
	if a.endErr != nil {
		return
	}
	a.endErr, a.deadline = err, time.Time{}
	if m.wantsNext {
		return // the search for a backup decides
	}
	lostInTransit := errors.Is(err, sip.ErrTransactionTransport)
	timedOut := errors.Is(err, sip.ErrTransactionTimeout) && m.mayLeaveSilent(a)
	if !a.answered && (lostInTransit || timedOut) && m.failOver(a, err) {
		return
	}
	m.makeDo(now)
}
