package sipgotrust

import (
	"context"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// An invite is where an INVITE went last. Its CANCEL must go there too, and with
// the same Via (RFC 3261, Section 9.1), though the caller knows only the first.
// The methods take nil, which is any other request.
type invite struct {
	mu         sync.Mutex
	via        *sip.ViaHeader
	conn       string // its id
	target     siptrust.Target
	domains    []string
	local      sip.Addr
	cancelled  bool
	unanswered chan struct{} // open while an attempt after the first has had no response
	settled    atomic.Bool   // a final response has come
}

func inviteKey(req *sip.Request) digest {
	return digestOf(req.CallID(), req.Via().Params.GetOr("branch", ""), "")
}

// send writes an attempt, unless a CANCEL has come first.
func (i *invite) send(at *attempt, via *sip.ViaHeader, p *plan, write func() error) error {
	if i == nil {
		return write()
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.cancelled {
		return sip.ErrTransactionCanceled
	}
	err := write()
	if err == nil {
		if i.via != nil && i.unanswered == nil {
			i.unanswered = make(chan struct{})
		}
		i.via, i.target, i.domains, i.local, i.conn = via, at.target, p.domains, p.local, ""
		if at.conn != nil {
			i.conn = at.conn.id
		}
	}
	return err
}

func (i *invite) isCancelled() bool {
	if i == nil {
		return false
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.cancelled
}

func (i *invite) noteAnswer() {
	if i == nil {
		return
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.unanswered != nil {
		close(i.unanswered)
		i.unanswered = nil
	}
}

func (i *invite) settle() {
	if i != nil {
		i.settled.Store(true)
	}
}

// watchInvite keeps an INVITE for a while past its transaction, which a caller may
// end before it sends the CANCEL.
func (t *transaction) watchInvite() {
	if t.invite == nil {
		return
	}
	table, key, i := t.agent.invites, inviteKey(t.request), t.invite
	table.put(key, i)
	t.OnTerminate(func(string, error) {
		i.noteAnswer() // none will come
		linger := sip.Timer_B
		if i.settled.Load() {
			linger = quarantine
		}
		time.AfterFunc(linger, func() {
			if current, _ := table.get(key); current == i {
				table.delete(key)
			}
		})
	})
}

// inviteOf returns nil unless req cancels an INVITE that the Agent sent.
func (a *Agent) inviteOf(req *sip.Request) (i *invite) {
	if req.IsCancel() {
		i, _ = a.invites.get(inviteKey(req))
	}
	return i
}

// cancel ends the failover, and returns the plan and the Via for a CANCEL. That must
// wait for a response, and the one that the caller has seen may be an earlier server's.
func (i *invite) cancel(ctx context.Context, a *Agent) (*plan, *sip.ViaHeader, error) {
	i.mu.Lock()
	unanswered := i.unanswered
	i.cancelled = true
	i.mu.Unlock() // nothing below changes from now on
	if unanswered != nil {
		select {
		case <-unanswered:
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
	p := &plan{agent: a, domains: i.domains, local: i.local}
	switch c := a.conns.open(i.conn); {
	case c != nil:
		p.first = new(routeOver(c))
	case !isSecure(i.target.Transport):
		p.first = &route{target: i.target, pinned: true}
	default:
		p.note(fmt.Errorf("sipgotrust: the INVITE's connection: %w", net.ErrClosed))
	}
	if isSecure(i.target.Transport) && i.target.Addr.IsValid() { // it was dialled, so can be again
		p.hop = hop{uri: "sip:" + i.target.Addr.String(), transports: []siptrust.Transport{i.target.Transport}}
	}
	return p, i.via, nil
}
