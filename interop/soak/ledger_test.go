package soak

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A right is the test's own record of a certificate or a token: whose it is, and
// since when it must be refused. The product never sees it.
type right struct {
	id    string
	owner string        // a domain, or an address of record
	cert  *testpki.Cert // nil for a token
	token string
	since atomic.Int64 // the moment of its ban, or 0
}

// A ledger counts moments, and holds every right.
type ledger struct {
	moment  atomic.Int64
	rights  sync.Map
	invites sync.Map // the signature of the last INVITE with each From tag
}

func (l *ledger) enter(r *right) *right {
	r.id = fmt.Sprint(l.moment.Add(1))
	l.rights.Store(r.id, r)
	return r
}

func (l *ledger) ban(r *right) { r.since.Store(l.moment.Add(1)) }

// sign writes on a request who truly sends it, and when. One with no right is anonymous.
func (l *ledger) sign(req *sip.Request, r *right) {
	req.RemoveHeader("X-Sender")
	req.AppendHeader(sip.NewHeader("X-Sender", fmt.Sprint(l.moment.Add(1), " ", cmp.Or(r, &right{id: "nobody"}).id)))
	if req.IsInvite() {
		l.invites.Store(tagOf(req.From().Params), req.GetHeader("X-Sender"))
	}
}

// signature returns nil for a request that has none. An Agent that gives up an INVITE
// writes the CANCEL or the BYE itself, so those count as signed with that INVITE.
func (l *ledger) signature(req *sip.Request) sip.Header {
	header := req.GetHeader("X-Sender")
	if header == nil && (req.IsCancel() || req.Method == sip.BYE) {
		stored, _ := l.invites.Load(tagOf(req.From().Params))
		header, _ = stored.(sip.Header)
	}
	return header
}

// signed reads that back.
func (l *ledger) signed(req *sip.Request) (r *right, moment int64) {
	id := ""
	if header := l.signature(req); header != nil {
		_, _ = fmt.Sscan(header.Value(), &moment, &id) // or it is nobody's
	}
	return l.find(id), moment
}

func (l *ledger) find(id string) *right {
	r, _ := l.rights.Load(id)
	found, _ := r.(*right)
	return found
}

// holds reports whether a request that was sent at a moment may rest on the right.
func (r *right) holds(moment int64) bool {
	if r == nil {
		return false
	}
	since := r.since.Load()
	return since == 0 || moment < since
}

func (w *world) violation(format string, args ...any) {
	if w.violations.Add(1) <= 5 {
		w.t.Errorf("under %q: %s", *w.fault.Load(), fmt.Sprintf(format, args...))
	}
}

// checkPeer holds the peer that the service names against the true sender.
func (w *world) checkPeer(req *sip.Request, peer siptrust.Peer) {
	switch sender, moment := w.signed(req); {
	case sender == nil && req.IsAck() && peer.Is(req.From().Address.String()): // sipgo's own, for a failure
	case sender == nil || sender.cert == nil || !peer.Is(sender.owner):
		w.violation("a request is named for %v, who did not send it", peer.Identities)
	case !sender.holds(moment):
		w.violation("%s is taken after its ban", sender.owner)
	}
}

func (w *world) checkGrant(req *sip.Request, grant siptrust.Grant) {
	_, moment := w.signed(req)
	if token := w.find(grant.Claims.StringClaim("jti")); !token.holds(moment) || token.owner != grant.Claims.Subject {
		w.violation("a token of %s is granted against the record", grant.Claims.Subject)
	}
}
