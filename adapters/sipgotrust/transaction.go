package sipgotrust

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// A transaction is what the caller sees of a request's attempts: one
// [sip.ClientTransaction], with the responses of the last.
type transaction struct {
	agent   *Agent
	request *sip.Request
	via     *sip.ViaHeader // of the INVITE, if this is its CANCEL
	invite  *invite        // if this is one
	plan    *plan

	responses chan *sip.Response
	done      chan struct{}

	mu               sync.Mutex
	current          *attempt
	attempts         int
	err              error
	onTerminate      []sip.FnTxTerminate
	onRetransmission []sip.FnTxResponse
}

// advance sends the request by the next route that takes it.
func (t *transaction) advance(ctx context.Context) error {
	for {
		r, err := t.plan.next(ctx)
		if err != nil {
			return err
		}
		wire, err := t.nextWire()
		if err != nil {
			return err
		}
		at, write, err := t.agent.prepare(ctx, wire, r, t.plan.local)
		if _, isNetwork := errors.AsType[net.Error](err); err != nil && (!isNetwork && r.target.Transport != siptrust.WS || ctx.Err() != nil) {
			return err // which is not the target's fault
		}
		if err == nil {
			if t.invite != nil {
				at.tx.OnRetransmission(func(res *sip.Response) { t.retransmitted(res, at) })
			}
			if err = t.invite.send(at, wire.Via(), t.plan, write); err == nil {
				t.adopt(at)
				return nil
			}
			if at.tx != nil {
				at.tx.Terminate()
			}
		}
		if errors.Is(err, sip.ErrTransactionCanceled) {
			return err
		}
		t.plan.failed(r, err)
	}
}

// nextWire returns the request for one attempt. The first has the caller's branch.
func (t *transaction) nextWire() (*sip.Request, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err != nil { // the caller may be changing the headers that we share
		return nil, t.err
	}
	wire := copyOf(t.request)
	if t.attempts++; t.attempts > 1 {
		wire = wire.Clone()
		wire.Via().Params.Add("branch", sip.GenerateBranch())
	}
	if t.via != nil {
		*wire.Via() = *t.via.Clone()
	}
	return wire, nil
}

func (t *transaction) adopt(at *attempt) {
	t.mu.Lock()
	old, ended := t.current, t.err != nil
	t.current = at
	t.mu.Unlock()
	if old != nil {
		go t.agent.abandon(old)
	}
	if ended {
		go t.agent.abandon(at)
	}
}

// failOver reports whether another route has taken the request. If not, err says why.
func (t *transaction) failOver(cause error) (ok bool, err error) {
	t.plan.failed(t.current.route, cause)
	if t.via != nil && t.current.conn != nil && t.current.conn.isShut() {
		t.current.tx.Terminate() // the next CANCEL has the same branch
	}
	if t.invite.isCancelled() {
		return false, cause
	}
	err = t.advance(until{context.Background(), t.done})
	return err == nil, err
}

var (
	errSilent      = fmt.Errorf("the server is silent: %w", sip.ErrTransactionTimeout)
	errUnavailable = errors.New("the server answered 503")
)

// run passes on the responses, until the transaction ends.
func (t *transaction) run() {
	timer := time.NewTimer(t.agent.timeout)
	defer timer.Stop()
	for t.follow(t.current, timer) {
		timer.Reset(t.agent.timeout)
	}
}

// follow watches one attempt, and reports whether another has taken its place.
func (t *transaction) follow(at *attempt, timer *time.Timer) (replaced bool) {
	var cut <-chan struct{}
	if at.conn != nil {
		cut = at.conn.done
	}
	answered, wasCut := false, false
	for {
		select {
		case res := <-at.tx.Responses():
			t.invite.noteAnswer()
			if res.StatusCode == sip.StatusServiceUnavailable {
				if ok, _ := t.failOver(errUnavailable); ok {
					return true
				}
			} else if !answered {
				t.agent.failed.delete(at.target)
			}
			if answered = true; !res.IsProvisional() {
				t.invite.settle() // before the caller can end the transaction
			}
			if !t.deliver(res, at, timer) {
				return false
			}
			switch {
			case res.IsProvisional() && wasCut:
				timer.Reset(sip.Timer_B)
			case res.IsProvisional():
			case t.invite == nil && at.conn != nil: // nothing can follow
				t.end(sip.ErrTransactionTerminated)
				return false
			default:
				cut, wasCut = nil, false
			}
		case <-cut:
			cut, wasCut = nil, true
			switch {
			case answered: // the server may come back on a new connection
				timer.Reset(sip.Timer_B)
			case at.conn.heard.Load() != at.heard: // sipgo may still be passing on the response
				timer.Reset(farewell)
			default:
				timer.Reset(0)
			}
		case <-timer.C:
			cause := errSilent
			if wasCut {
				cause = fmt.Errorf("%w: %w", at.conn.closedError(), sip.ErrTransactionTransport)
			}
			if !answered {
				var ok bool
				if ok, cause = t.failOver(cause); ok {
					return true
				}
			}
			if wasCut {
				t.end(cause)
				return false
			}
		case <-at.tx.Done():
			err := cmp.Or(at.tx.Err(), sip.ErrTransactionTerminated)
			if !answered && (errors.Is(err, sip.ErrTransactionTransport) || errors.Is(err, sip.ErrTransactionTimeout)) {
				if ok, _ := t.failOver(err); ok {
					return true
				}
			}
			t.end(err)
			return false
		}
	}
}

// deliver leaves the timer stopped. It does not wait for ever, since the caller of
// WriteRequest never reads.
func (t *transaction) deliver(res *sip.Response, at *attempt, timer *time.Timer) bool {
	if at.conn != nil {
		t.agent.noteResponse(res, at.conn, received, at.target.Domain)
	}
	defer timer.Stop()
	select {
	case t.responses <- res:
		return true
	default:
		timer.Reset(sip.Timer_B)
	}
	select {
	case t.responses <- res:
		return true
	case <-t.done:
	case <-timer.C:
	case <-t.agent.ctx.Done():
	}
	t.end(sip.ErrTransactionTerminated)
	return false
}

func (t *transaction) retransmitted(res *sip.Response, at *attempt) {
	if at.conn != nil {
		t.agent.noteResponse(res, at.conn, received, at.target.Domain) // a fork makes another dialog
	}
	t.mu.Lock()
	hooks := t.onRetransmission
	t.mu.Unlock()
	for _, hook := range hooks {
		hook(res)
	}
}

func (t *transaction) end(err error) {
	t.mu.Lock()
	at, hooks, first := t.current, t.onTerminate, t.err == nil
	if first {
		t.err = err
		close(t.done)
	}
	t.mu.Unlock()
	if first {
		at.tx.Terminate()
		for _, hook := range hooks {
			hook(at.tx.Key(), err)
		}
	}
}

func (t *transaction) Terminate()                      { t.end(sip.ErrTransactionCanceled) }
func (t *transaction) Responses() <-chan *sip.Response { return t.responses }
func (t *transaction) Done() <-chan struct{}           { return t.done }

func (t *transaction) Err() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.err
}

func (t *transaction) OnTerminate(hook sip.FnTxTerminate) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.onTerminate = append(t.onTerminate, hook)
	return t.err == nil
}

func (t *transaction) OnRetransmission(hook sip.FnTxResponse) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.onRetransmission = append(t.onRetransmission, hook)
	return t.err == nil
}

// until is a context that ends with a transaction. sipgo's ServerTransactionContext
// is cancelled from the start.
type until struct {
	context.Context
	done <-chan struct{}
}

func (u until) Done() <-chan struct{} { return u.done }

func (u until) Err() error {
	select {
	case <-u.done:
		return context.Canceled
	default:
		return nil
	}
}
