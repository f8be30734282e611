package failover

import (
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// This file holds the rules for attempts that we gave up. The caller knows nothing of
// them, so a server that was only slow would go on ringing, or keep a call.

// maxForks bounds the calls that are ended for one abandoned INVITE.
const maxForks = 64

func (m *Machine) abandon(now time.Time, a *attempt) {
	isOver := a.terminated || a.endErr != nil || a.held503 != nil
	if m.Method != sip.INVITE || isOver {
		m.end(a)
		return
	}
	a.deadline = now.Add(m.Transaction)
	m.abandoned = append(m.abandoned, a)
	if a.answered && !a.final {
		m.cancelAbandoned(now, a)
	}
}

func (m *Machine) toAbandoned(now time.Time, id ID, event Event) {
	i := slices.IndexFunc(m.abandoned, func(a *attempt) bool { return a.Attempt == id })
	if i < 0 {
		return
	}
	a := m.abandoned[i]
	switch e := event.(type) {
	case Response:
		m.answeredLate(now, a, e.Response)
	case Ended:
		m.forget(a)
	}
}

func (m *Machine) answeredLate(now time.Time, a *attempt, res *sip.Response) {
	switch {
	case res.IsProvisional():
		m.cancelAbandoned(now, a)
	case res.IsSuccess():
		m.hangUp(now, a, res)
	default: // sipgo has sent the ACK
		m.forget(a)
	}
}

func (m *Machine) cancelAbandoned(now time.Time, a *attempt) {
	if !a.cancelSent && len(a.forks) == 0 {
		a.cancelSent, a.deadline = true, now.Add(m.Transaction)
		m.do(SendCancel{a.Attempt})
	}
}

// hangUp follows RFC 3261, Section 13.2.2.4: each 2xx gets an ACK, and each fork one BYE.
func (m *Machine) hangUp(now time.Time, a *attempt, res *sip.Response) {
	_, tag := route.Tags(res)
	isNewFork := !slices.Contains(a.forks, tag)
	if isNewFork {
		if len(a.forks) == maxForks {
			return
		}
		a.forks, a.deadline = append(a.forks, tag), now.Add(m.Transaction)
	}
	// A re-INVITE began no call. A BYE would end the one that the caller still has.
	m.do(SendAck{Attempt: a.Attempt, Response: res, ThenBye: isNewFork && !m.InDialog})
}

func (m *Machine) expireAbandoned(now time.Time) {
	for _, a := range slices.Clone(m.abandoned) {
		if isDue(a, now) {
			m.forget(a)
		}
	}
}

func (m *Machine) forget(a *attempt) {
	m.abandoned = slices.DeleteFunc(m.abandoned, func(other *attempt) bool { return other == a })
	m.end(a)
}
