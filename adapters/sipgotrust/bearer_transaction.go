package sipgotrust

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/send"
)

// tryingDelay is how long an INVITE may go without a 100 (RFC 3261, Section 17.2.1).
const tryingDelay = 200 * time.Millisecond

// A bearerTransaction is one request with all its tries. Each try is a [send.Transaction], and the next
// follows when a challenge has been answered. The caller sees one [sip.ClientTransaction].
type bearerTransaction struct {
	*bridge.Mailbox

	// These never change.
	requester *bearerRequester
	request   *sip.Request    // our own copy, with the caller's CSeq
	ctx       context.Context // of the token and the retry; ends with the transaction, or with its CANCEL
	stop      context.CancelFunc

	// Only the one who sends the next try uses these.
	exchange *login.Exchange // nil for a CANCEL
	terms    send.Terms

	challenger  atomic.Pointer[bridge.Way] // of the last try
	hasResponse atomic.Bool                // the caller has been given one

	mu      sync.Mutex // guards all below
	state   bearerState
	current *send.Transaction // nil unless a server has a try
}

// A bearerState is how far a [bearerTransaction] has come.
type bearerState uint8

const (
	betweenTries bearerState = iota // no server has the request; a token or a connection is awaited
	trying                          // a server has the current try
	cancelling                      // the same, and the caller's CANCEL follows it, so no retry may
	answered                        // we have given the caller its last response or error ourselves
)

func (r *bearerRequester) newBearerTransaction(ctx context.Context, req *sip.Request) *bearerTransaction {
	t := &bearerTransaction{requester: r, request: bridge.Snapshot(req), terms: termsOf(ctx)}
	t.Mailbox = bridge.NewMailbox(req, r.agent.ctx.Done(), func() { t.End(sip.ErrTransactionTerminated) })
	t.ctx, t.stop = context.WithCancel(context.WithoutCancel(ctx))
	t.OnTerminate(func(string, error) {
		t.stop()
		t.mu.Lock()
		current := t.current
		t.mu.Unlock()
		if current != nil {
			current.Terminate()
		}
	})

	tellDo := t.terms.OnChallenge
	t.terms.OnChallenge = func(way bridge.Way) {
		t.challenger.Store(&way)
		if tellDo != nil {
			tellDo(way)
		}
	}
	return t
}

// Terminate is as in [sip.ClientTransaction].
func (t *bearerTransaction) Terminate() { t.End(sip.ErrTransactionCanceled) }

// sendTry sends one try.
func (t *bearerTransaction) sendTry(ctx context.Context, try *sip.Request) (*send.Transaction, error) {
	t.terms.Credentials = t.exchange.Credentials()
	t.requester.login.Number(try, t.terms.Credentials)
	return t.requester.agent.sender.Send(ctx, try, t.terms)
}

// follow makes a try the current one, and passes on its responses in the background.
func (t *bearerTransaction) follow(try *send.Transaction) {
	t.mu.Lock()
	isWanted := t.state == betweenTries && t.ctx.Err() == nil
	if isWanted {
		t.state, t.current = trying, try
	}
	t.mu.Unlock()
	if !isWanted { // the caller has been told that it is over
		try.Abandon()
		return
	}

	// A further 2xx must not overtake the first.
	settled := make(chan struct{})
	try.OnRetransmission(func(res *sip.Response) {
		<-settled
		t.requester.login.Answered(try.Request(), res)
		t.Repeat(t.asCallers(res))
	})
	go t.relay(try, sync.OnceFunc(func() { close(settled) }))
}

func (t *bearerTransaction) relay(try *send.Transaction, settle func()) {
	defer settle()
	for {
		select {
		case res := <-try.Responses():
			if route.IsChallenge(res) && t.beginRetry() {
				try.Terminate()
				t.retry(res)
				return
			}
			if route.IsChallenge(res) {
				login.PutBearerLast(res)
			}
			t.requester.login.Answered(try.Request(), res)
			t.hasResponse.Store(true)
			t.Put(t.asCallers(res))
			t.Flush()
			if !res.IsProvisional() {
				settle()
			}
		case <-try.Done():
			t.PutEnd(try.Err())
			t.Flush()
			return
		}
	}
}

// asCallers gives a response the CSeq that the caller knows.
func (t *bearerTransaction) asCallers(res *sip.Response) *sip.Response {
	res.CSeq().SeqNo = t.request.CSeq().SeqNo // sipgo has matched it, so it has one
	return res
}

// beginRetry reports whether a challenge is ours to answer.
func (t *bearerTransaction) beginRetry() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.exchange == nil || t.state != trying {
		return false
	}
	t.state, t.current = betweenTries, nil
	return true
}

// retry answers a challenge with a new try, or else ends the transaction.
func (t *bearerTransaction) retry(challenge *sip.Response) {
	if t.request.IsInvite() {
		timer := time.AfterFunc(tryingDelay, t.sayTrying)
		defer timer.Stop()
	}

	way := t.challenger.Load()
	from := login.Challenger{Secure: way.Conn != nil, Domain: way.Domain}
	if way.Conn != nil {
		from.Peer = way.Conn.Verdict().Peer
	}
	if err := t.exchange.Answer(t.ctx, challenge, from); err != nil {
		t.handBack(challenge, err)
		return
	}

	t.terms.IsRetry = true
	if t.terms.Only == nil {
		t.terms.Only = &send.Audience{Domain: t.exchange.Audience()}
	}
	try, err := t.sendTry(t.ctx, retryOf(t.request, way.Target.Transport))
	if err != nil {
		t.finish(nil, err)
		return
	}
	t.follow(try)
}

// sayTrying lets the caller hang up while a token is slow to come. It may not send a CANCEL before
// it has had a response (RFC 3261, Section 9.1), and the challenge has been kept from it.
func (t *bearerTransaction) sayTrying() {
	t.mu.Lock()
	if t.state == betweenTries && !t.hasResponse.Swap(true) {
		t.Put(t.localResponse(sip.StatusTrying, "Trying")) // under the lock, so that it follows no final one
	}
	t.mu.Unlock()
	t.Flush()
}

// handBack ends the transaction with a challenge that was not answered, or with why there is no token.
func (t *bearerTransaction) handBack(challenge *sip.Response, why error) {
	hasBearer, hasOther := login.PutBearerLast(challenge)
	if !errors.Is(why, login.ErrDeclined) && !hasOther {
		t.finish(nil, why)
		return
	}
	if hasBearer && t.ctx.Err() == nil {
		logDeclined(t.ctx, challenge, why)
	}
	t.finish(t.asCallers(challenge), sip.ErrTransactionTerminated)
}

// finish ends the transaction between two tries, unless a CANCEL has done so. last may be nil.
func (t *bearerTransaction) finish(last *sip.Response, err error) {
	t.mu.Lock()
	wasCancelled := t.state == answered
	t.state = answered // so that a later CANCEL adds no 487
	t.mu.Unlock()
	if wasCancelled {
		return
	}
	if last != nil {
		t.Put(last)
	}
	t.PutEnd(err)
	t.Flush()
}

// cancelBetweenTries stops the retries of an INVITE. It reports true if no server has the INVITE
// just now. There is then nobody to send a CANCEL to, so we answer as a server would.
func (t *bearerTransaction) cancelBetweenTries() bool {
	t.mu.Lock()
	was := t.state
	hasTry := was == trying || was == cancelling
	if hasTry {
		t.state = cancelling
	} else {
		t.state = answered
	}
	t.mu.Unlock()

	if was == betweenTries {
		t.stop()
		t.answerLocally(sip.StatusRequestTerminated, "Request Terminated")
	}
	return !hasTry
}

func (t *bearerTransaction) answerLocally(status int, reason string) {
	t.Put(t.localResponse(status, reason))
	t.PutEnd(sip.ErrTransactionTerminated)
	t.Flush()
}

func (t *bearerTransaction) localResponse(status int, reason string) *sip.Response {
	return sip.NewResponseFromRequest(bridge.Snapshot(t.request), status, reason, nil)
}
