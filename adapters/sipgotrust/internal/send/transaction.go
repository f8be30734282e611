package send

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A Transaction is one request with all its attempts. The caller sees it as one
// [sip.ClientTransaction].
//
// It tells a [failover.Machine] what happens, and carries out what that answers. Whatever could
// block is left to the goroutine of an attempt. The machine hears of an attempt only once that has
// its connection: after a failed dial, the [finder] goes on to the next target by itself.
type Transaction struct {
	*bridge.Mailbox

	// These never change.
	sender      *Sender
	request     *sip.Request // our own copy
	terms       Terms
	keepsBranch bool // as each attempt at a CANCEL must
	finder      *finder
	findCtx     context.Context // ends with the transaction, or with the Agent
	stopFinding context.CancelFunc

	accepted chan struct{} // closed once the request has left
	first    *attempt      // set before that

	cancelAllowed chan struct{} // closed once a CANCEL may go
	cancelled     *attempt      // set before that
	settled       atomic.Bool   // a final response has come
	forks         forks         // only the goroutine that is looping uses it

	mu       sync.Mutex // guards all below
	machine  failover.Machine
	queue    []failover.Action // that are yet to be carried out
	looping  bool              // a goroutine is carrying them out
	attempts []*attempt        // by their ID, less one
	timer    *time.Timer
}

func (s *Sender) newTransaction(req *sip.Request, p *plan, terms Terms) *Transaction {
	t := &Transaction{sender: s, request: req, terms: terms, accepted: make(chan struct{})}
	t.Mailbox = bridge.NewMailbox(req, s.ctx.Done(), func() { t.leave(failover.Leave{Err: sip.ErrTransactionTerminated}) })
	t.finder = s.newFinder(p, route.CallID(req))
	t.findCtx, t.stopFinding = context.WithCancel(s.ctx)
	if req.IsInvite() {
		t.cancelAllowed = make(chan struct{})
	}
	t.machine.Request = failover.Request{
		Method:      req.Method,
		InDialog:    route.InDialog(req),
		Secure:      p.secure,
		Retry:       terms.IsRetry,
		Timeout:     s.config.Timeout,
		Transaction: sip.Timer_B,
	}
	return t
}

// Request returns the request, which is not to be changed.
func (t *Transaction) Request() *sip.Request { return t.request }

// Transport returns the one by which the request first left.
func (t *Transaction) Transport() siptrust.Transport { return t.first.Target.Transport }

// FilledContact returns the Contact with which the request first left, if that is not the caller's.
func (t *Transaction) FilledContact() *sip.ContactHeader { return t.first.outgoing.FilledContact() }

// Abandon is Terminate for a caller who has never been told of this transaction. An INVITE is
// then cancelled, or its call is ended.
func (t *Transaction) Abandon() {
	t.sender.forgetInvite(t)
	t.giveUp(sip.ErrTransactionCanceled)
}

// Terminate is as in [sip.ClientTransaction].
func (t *Transaction) Terminate() { t.leave(failover.Leave{Err: sip.ErrTransactionCanceled}) }

// giveUp is for a caller who will never know that the request has left.
func (t *Transaction) giveUp(err error) { t.leave(failover.Leave{Err: err, Unaware: true}) }

func (t *Transaction) leave(event failover.Leave) {
	t.handle(event)
	t.stopFinding()  // at once, so that no write begins after the caller has its error
	t.End(event.Err) // at once, though responses may be unread
}

// handle gives the machine an event, and carries out the actions that follow.
//
// Any goroutine may call it. The first runs the loop, and the others only add to its queue. So
// actions are carried out one at a time and in order, with no lock held.
func (t *Transaction) handle(event failover.Event) {
	t.mu.Lock()
	t.queue = append(t.queue, t.machine.Step(time.Now(), event)...)
	if t.looping {
		t.mu.Unlock()
		return
	}
	t.looping = true
	var repeats []*sip.Response
	for len(t.queue) > 0 {
		action := t.queue[0]
		t.queue = t.queue[1:]
		t.mu.Unlock()
		if repeat := t.carryOut(action); repeat != nil {
			repeats = append(repeats, repeat)
		}
		t.mu.Lock()
	}
	t.looping = false
	t.mu.Unlock()

	// The caller hears last, and outside the loop, since it may call us back at once.
	t.Flush()
	for _, res := range repeats {
		t.Repeat(res)
	}
}

// carryOut does one action. It returns the response of a [failover.Repeat], for its caller to pass on.
func (t *Transaction) carryOut(action failover.Action) (repeat *sip.Response) {
	switch action := action.(type) {
	case failover.Find:
		go t.runAttempt(action)
	case failover.Write:
		t.attempt(action.Attempt).mayWrite <- true
	case failover.End:
		t.attempt(action.Attempt).end()
	case failover.SetTimer:
		t.setTimer(action.At)

	case failover.Accept:
		t.first = t.attempt(action.Attempt)
		close(t.accepted)
	case failover.Deliver:
		t.learn(t.attempt(action.Attempt), action.Response)
		t.Put(action.Response)
	case failover.Repeat:
		t.learnDialog(t.attempt(action.Attempt), action.Response) // a fork makes another dialog
		return action.Response
	case failover.Finish:
		t.stopFinding()
		t.noteEnd(action.Err)
		t.PutEnd(cmp.Or(action.Err, sip.ErrTransactionTerminated))

	case failover.Rest:
		t.rest(t.attempt(action.Attempt), action)
	case failover.NoteSilence:
		t.noteSilence(t.attempt(action.Attempt), action.Sent)

	case failover.AllowCancel:
		t.cancelled = t.attempt(action.Attempt)
		close(t.cancelAllowed)
	case failover.SendCancel:
		go t.cancelAbandoned(t.attempt(action.Attempt))
	case failover.SendAck:
		go t.hangUpAbandoned(t.attempt(action.Attempt), action.Response, action.ThenBye)
	}
	return nil
}

func (t *Transaction) attempt(id failover.ID) *attempt {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.attempts[id-1]
}

func (t *Transaction) setTimer(at time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.timer != nil {
		t.timer.Stop()
	}
	if !at.IsZero() {
		t.timer = time.AfterFunc(time.Until(at), func() { t.handle(failover.Tick{}) })
	}
}
