package bridge

import (
	"errors"
	"log/slog"
	"sync"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// An awaitedTable holds the requests that have left over TLS or WSS and await responses.
//
// sipgo matches a response to its request by the branch alone. So anyone who has read the
// branch could answer, even over clear UDP.
type awaitedTable struct {
	mu    sync.RWMutex         // guards byKey
	byKey map[string]*Outgoing // under sipgo's key for the transaction
}

// add reports false if another request has the key.
func (t *awaitedTable) add(key string, o *Outgoing) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byKey[key] != nil {
		return false
	}
	if t.byKey == nil {
		t.byKey = map[string]*Outgoing{}
	}
	t.byKey[key] = o
	return true
}

func (t *awaitedTable) remove(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byKey, key)
}

// screen keeps a response from its transaction, unless it comes from whom we asked. carrier is
// nil unless the response came on a secure connection of ours.
func (t *awaitedTable) screen(res *sip.Response, carrier *conns.Conn) {
	key, err := sip.ClientTxKeyMake(res)
	if err != nil {
		return // sipgo drops it
	}
	t.mu.RLock()
	o := t.byKey[key]
	t.mu.RUnlock()
	switch {
	case o == nil:
	case o.mayBeAnsweredOn(carrier):
		o.answeredOn.Store(carrier)
		res.SetDestination(screened)
	default:
		slog.Debug("sipgotrust: a response is ignored, because it is not from the peer that was asked", "source", res.Source())
		// A hook cannot drop a message. With a branch that nobody can have used, it matches nothing.
		res.Via().Params.Add("branch", route.Branch(res)+" ignored")
	}
}

// screened marks a response that screen has passed. It stands in a field that no peer can fill, and
// that sipgo does not read in a response which it has received.
const screened = "screened by sipgotrust"

var errUnscreened = errors.New("sipgotrust: sipgo has passed on a response that the Agent had not seen, so it may be a stranger's; " +
	"this version of sipgo may not work with the Agent")

// CheckScreened returns an error for a response that may not count. Call it once for each.
//
// To spoil a stranger's branch works only while sipgo calls our hook before its own. This check
// does not rest on that.
func (o *Outgoing) CheckScreened(res *sip.Response) error {
	if o.way.Conn == nil {
		return nil // a request in the clear may be answered from anywhere
	}
	if res.MessageData.Destination() != screened {
		return errUnscreened
	}
	res.SetDestination("")
	return nil
}

// mayBeAnsweredOn allows another connection to the same domain, because a server whose
// connection was cut opens a new one (RFC 3261, Section 18.2.2).
func (o *Outgoing) mayBeAnsweredOn(carrier *conns.Conn) bool {
	if carrier == nil {
		return false
	}
	// The verdict outlasts the connection, which may have closed just after this response.
	return carrier == o.way.Conn || carrier.Verdict().Peer.Is(o.way.Domain)
}
