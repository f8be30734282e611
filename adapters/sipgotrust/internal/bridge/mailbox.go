package bridge

import (
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"
)

// maxUnread bounds the provisional responses that wait for a caller who is not reading.
const maxUnread = 64

// A Mailbox is the caller's side of a [sip.ClientTransaction]. It lacks only Terminate. It is
// safe for concurrent use, and none of its methods waits for the caller.
//
// sipgo's helpers select on Responses and Done together. So a response must be taken before
// Done closes, and a buffered channel will not do.
type Mailbox struct {
	// These never change.
	key       string
	closed    <-chan struct{}
	onUnread  func()
	responses chan *sip.Response
	done      chan struct{}

	mu               sync.Mutex // guards all below
	unread           []*sip.Response
	last             error // to end with, once all is read
	flushing         bool  // a goroutine is passing on what is unread
	err              error // set when done closes
	onTerminate      []sip.FnTxTerminate
	onRetransmission []sip.FnTxResponse
}

// NewMailbox returns the Mailbox for a request. It calls onUnread if a response is not taken
// within Timer B, or before closed closes. The caller of WriteRequest never takes one.
func NewMailbox(req *sip.Request, closed <-chan struct{}, onUnread func()) *Mailbox {
	key, _ := sip.ClientTxKeyMake(req) // Prepare reports a request that has none
	return &Mailbox{key: key, closed: closed, onUnread: onUnread, responses: make(chan *sip.Response), done: make(chan struct{})}
}

// Put queues a response for [Mailbox.Flush].
func (m *Mailbox) Put(res *sip.Response) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.unread) < maxUnread || !res.IsProvisional() {
		m.unread = append(m.unread, res)
	}
}

// PutEnd queues the transaction's end for [Mailbox.Flush].
func (m *Mailbox) PutEnd(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.last = err
}

// Flush passes on what is queued, in order.
func (m *Mailbox) Flush() {
	m.mu.Lock()
	isOurTurn := !m.flushing
	m.flushing = true
	m.mu.Unlock()
	if !isOurTurn {
		return
	}
	for res := m.next(); res != nil; res = m.next() {
		select {
		case m.responses <- res:
		default:
			go m.flushSlowly(res)
			return
		}
	}
}

// flushSlowly is the rest of Flush, for a caller who is not waiting yet.
func (m *Mailbox) flushSlowly(res *sip.Response) {
	for ; res != nil; res = m.next() {
		select {
		case m.responses <- res:
		case <-m.done:
		case <-m.closed:
			m.onUnread()
		case <-time.After(sip.Timer_B):
			m.onUnread()
		}
	}
}

// next returns the next response to pass on. If there is none, it ends this flush, and also the
// transaction if that is due.
func (m *Mailbox) next() *sip.Response {
	m.mu.Lock()
	if len(m.unread) > 0 && m.err == nil {
		res := m.unread[0]
		m.unread = m.unread[1:]
		m.mu.Unlock()
		return res
	}
	m.unread, m.flushing = nil, false
	last := m.last
	m.mu.Unlock()
	if last != nil {
		m.End(last)
	}
	return nil
}

// End ends the transaction at once, whatever is unread. Only the first error counts.
func (m *Mailbox) End(err error) {
	m.mu.Lock()
	if m.err != nil {
		m.mu.Unlock()
		return
	}
	m.err = err
	close(m.done)
	hooks := m.onTerminate
	m.mu.Unlock()
	for _, hook := range hooks {
		hook(m.key, err)
	}
}

// Repeat gives the caller's hooks a further 2xx to its INVITE.
func (m *Mailbox) Repeat(res *sip.Response) {
	m.mu.Lock()
	hooks := m.onRetransmission
	m.mu.Unlock()
	for _, hook := range hooks {
		hook(res)
	}
}

// Responses is as in [sip.ClientTransaction].
func (m *Mailbox) Responses() <-chan *sip.Response { return m.responses }

// Done is as in [sip.ClientTransaction].
func (m *Mailbox) Done() <-chan struct{} { return m.done }

// Err is as in [sip.ClientTransaction].
func (m *Mailbox) Err() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.err
}

// OnTerminate is as in [sip.ClientTransaction].
func (m *Mailbox) OnTerminate(hook sip.FnTxTerminate) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.onTerminate = append(m.onTerminate, hook)
	return m.err == nil
}

// OnRetransmission is as in [sip.ClientTransaction].
func (m *Mailbox) OnRetransmission(hook sip.FnTxResponse) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.onRetransmission = append(m.onRetransmission, hook)
	return m.err == nil
}
