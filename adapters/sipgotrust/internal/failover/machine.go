// Package failover decides what becomes of one request: when it goes to another
// server (RFC 3263, Section 4.3), which responses the caller sees, when its CANCEL
// may go, and how an INVITE that we gave up is ended.
//
// It is pure: it has no socket, goroutine or timer. [Machine.Step] takes the time and
// an [Event], and returns the [Action] values that its caller is to carry out.
//
// An attempt is the request on its way to one target. It is first written, then
// current, and abandoned if another takes its place.
package failover

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A Request is what failover needs to know of a request.
type Request struct {
	Method   sip.RequestMethod
	InDialog bool
	Secure   bool // it must never leave in the clear

	// Retry says that the caller has seen responses to an earlier form of this request,
	// which was challenged.
	Retry bool

	Timeout     time.Duration // how long a server may be silent before the next is tried
	Transaction time.Duration // how long SIP waits for an answer in all: Timer B
}

// Why an attempt fails, besides the errors that events bring.
var (
	ErrSilent      = fmt.Errorf("the server is silent: %w", sip.ErrTransactionTimeout)
	ErrUnavailable = errors.New("the server answered 503")
	errClear       = errors.New("a request that wants TLS cannot go to a clear target")
)

// maxHeld bounds the responses that wait for a write, since a peer can cause any number.
const maxHeld = 64

// A Machine is the state of one request. It is not safe for concurrent use.
type Machine struct {
	Request

	current   *attempt   // whose responses the caller sees; nil until one has left
	writing   *attempt   // takes the place of current, if its write succeeds
	held      []Event    // of current, until that write's outcome says whose they are
	abandoned []*attempt // INVITEs that are still to be ended

	finding   bool // a Find has not been answered yet
	wantsNext bool // and its attempt is still wanted
	exhausted bool // a Find has found nothing
	excused   bool // one closed idle connection has been forgiven

	cancelled     bool // the caller has a CANCEL
	cancelAllowed bool
	finished      bool

	timer   time.Time // as last asked for
	actions []Action  // of the present step
}

type attempt struct {
	Found
	first    bool      // no other has left before it
	sent     time.Time // when it left
	deadline time.Time // zero for none

	answered   bool
	final      bool          // a final response has been delivered
	held503    *sip.Response // its 503, held back while a backup is sought
	failed     bool          // its target has been blamed, and is not to be again
	cutErr     error         // why its connection closed
	endErr     error         // why it can bring no more responses
	terminated bool          // End has been asked for

	unwanted   bool     // the caller left while it was being written
	cancelSent bool     // after it was abandoned
	forks      []string // the To tags of the calls that we have ended since
}

func (a *attempt) isSecure() bool { return route.IsSecure(a.Target.Transport) }

// Step takes one event, and returns what to do about it, in order.
func (m *Machine) Step(now time.Time, event Event) []Action {
	m.actions = nil
	m.handle(now, event)
	m.allowCancel()
	m.setTimer()
	return m.actions
}

func (m *Machine) do(action Action) { m.actions = append(m.actions, action) }

func (m *Machine) handle(now time.Time, event Event) {
	switch e := event.(type) {
	case Start:
		m.find(Find{})
	case Found:
		m.found(e)
	case NotFound:
		m.notFound(now, e.Err)
	case Written:
		m.written(now, e)
	case Tick:
		m.tick(now)
	case Cancel:
		m.cancel(now)
	case Leave:
		m.leave(now, e)
	case Response:
		m.toAttempt(now, e.Attempt, e)
	case Cut:
		m.toAttempt(now, e.Attempt, e)
	case Unresponsive:
		m.toAttempt(now, e.Attempt, e)
	case Ended:
		m.toAttempt(now, e.Attempt, e)
	}
}

// toAttempt gives an event to the attempt that it is about, unless that has been ended.
func (m *Machine) toAttempt(now time.Time, id ID, event Event) {
	switch {
	case m.current == nil || m.current.Attempt != id:
		m.toAbandoned(now, id, event)
	case m.writing == nil:
		m.toCurrent(now, event)
	case len(m.held) < maxHeld || !m.isSpare(event):
		m.held = append(m.held, event)
	}
}

// isSpare reports an event that can be lost: a provisional response, or a second final one.
func (m *Machine) isSpare(event Event) bool {
	isFinal := func(event Event) bool {
		e, isResponse := event.(Response)
		return isResponse && !e.Response.IsProvisional()
	}
	_, isResponse := event.(Response)
	return isResponse && (!isFinal(event) || slices.ContainsFunc(m.held, isFinal))
}

func (m *Machine) find(find Find) {
	m.wantsNext = true
	if !m.finding {
		m.finding = true
		m.do(find)
	}
}

func (m *Machine) found(e Found) {
	m.finding = false
	next := &attempt{Found: e, first: m.current == nil}
	switch {
	case !m.wantsNext: // the slow server has answered after all, or the caller has gone
		m.end(next)
	case m.Secure && !next.isSecure():
		m.end(next)
		m.find(Find{After: e.Attempt, Cause: errClear})
	default:
		m.Secure = next.isSecure() // so that it never goes from TLS to the clear
		m.wantsNext, m.writing = false, next
		m.do(Write{e.Attempt})
	}
}

func (m *Machine) notFound(now time.Time, err error) {
	m.finding, m.exhausted = false, true
	if !m.wantsNext {
		return
	}
	m.wantsNext = false
	if m.current == nil {
		m.finish(err)
		return
	}
	if m.current.cutErr != nil {
		m.current.cutErr = err // which says why each server failed
	}
	m.makeDo(now)
}

func (m *Machine) written(now time.Time, e Written) {
	next := m.writing
	m.writing = nil
	if e.Err == nil {
		m.adopt(now, next)
	} else {
		m.writeFailed(now, next, e)
	}
	held := m.held
	m.held = nil
	for _, event := range held {
		m.handle(now, event)
	}
}

// adopt makes an attempt that has left the current one.
func (m *Machine) adopt(now time.Time, next *attempt) {
	next.sent = now
	if m.current != nil {
		m.abandon(now, m.current)
	}
	if next.unwanted {
		m.abandon(now, next)
		return
	}
	m.current = next
	next.deadline = now.Add(m.Timeout)
	if next.first {
		m.do(Accept{next.Attempt})
	}
	if m.Method == sip.ACK { // nothing answers it
		m.finish(nil)
	}
}

func (m *Machine) writeFailed(now time.Time, failed *attempt, e Written) {
	m.end(failed)
	if m.finished {
		return
	}
	if e.Cut {
		failed.cutErr = e.Err
	}
	if !m.failOver(failed, e.Err) {
		m.makeDo(now)
	}
}

// failOver blames an attempt's target, and reports whether a backup is being sought.
func (m *Machine) failOver(a *attempt, cause error) bool {
	// A server may close an idle connection just as we use it. That is no failure, once.
	wasIdle := a.cutErr != nil && a.Reused && !a.answered
	again := wasIdle && !a.Pinned && !a.failed && !m.excused
	switch {
	case again:
		m.excused = true
	case !a.Pinned && (!a.failed || a.held503 != nil):
		m.do(Rest{a.Attempt, cause, a.held503})
	}
	a.failed = true
	if m.cancelled || m.exhausted {
		return false
	}
	m.find(Find{After: a.Attempt, Cause: cause, Again: again})
	return true
}

func (m *Machine) cancel(now time.Time) {
	if m.current == nil {
		return // nothing has left yet; a caller who has changed its mind sends Leave
	}
	m.cancelled = true
	if m.wantsNext {
		m.wantsNext = false
		m.makeDo(now)
	}
}

// allowCancel follows RFC 3261, Section 9.1: a CANCEL waits for a response from the
// server that it goes to. For the first attempt the caller sees to that. For a later one
// it cannot, because the response that it has seen may be an earlier server's.
func (m *Machine) allowCancel() {
	mayYetMove := m.writing != nil && !m.finished
	if !m.cancelled || m.cancelAllowed || m.current == nil || mayYetMove {
		return
	}
	callerKnows := m.current.first && !m.Retry
	if callerKnows || m.current.answered || m.finished {
		m.cancelAllowed = true
		m.do(AllowCancel{m.current.Attempt})
	}
}

func (m *Machine) leave(now time.Time, e Leave) {
	if m.finished {
		return
	}
	if m.writing != nil {
		m.writing.unwanted = true
	}
	if a := m.current; a != nil {
		if !a.answered && !a.failed && !a.Pinned && !a.isSecure() {
			m.do(NoteSilence{a.Attempt, a.sent})
		}
		if e.Unaware {
			m.abandon(now, a)
			m.current = nil
		}
	}
	m.finish(e.Err)
}

func (m *Machine) finish(err error) {
	m.finished, m.wantsNext = true, false
	if m.current != nil {
		m.end(m.current)
	}
	m.do(Finish{err})
}

func (m *Machine) end(a *attempt) {
	a.deadline = time.Time{}
	if !a.terminated {
		a.terminated = true
		m.do(End{a.Attempt})
	}
}

func (m *Machine) tick(now time.Time) {
	m.expireAbandoned(now)
	if a := m.current; a != nil && m.writing == nil && isDue(a, now) {
		a.deadline = time.Time{}
		m.timedOut(now, a)
	}
}

func isDue(a *attempt, now time.Time) bool { return !a.deadline.IsZero() && !now.Before(a.deadline) }

// setTimer asks for a Tick at the earliest deadline.
func (m *Machine) setTimer() {
	var earliest time.Time
	consider := func(a *attempt) {
		if !a.deadline.IsZero() && (earliest.IsZero() || a.deadline.Before(earliest)) {
			earliest = a.deadline
		}
	}
	if m.current != nil && m.writing == nil {
		consider(m.current)
	}
	for _, a := range m.abandoned {
		consider(a)
	}
	if !earliest.Equal(m.timer) {
		m.timer = earliest
		m.do(SetTimer{earliest})
	}
}
