package sipgotrust

import (
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"
	"weak"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/send"
)

// grantedInvites are the INVITEs that one guard has granted, and whose ACK may yet come.
type grantedInvites struct {
	grants *recent.Map[recent.Key, *siptrust.Grant]
}

// The INVITE and its ACK pass through different handlers, which have only the guard in common. A
// Guard keeps no state, so this table holds it. An entry goes when its guard does.
var (
	grantedMu      sync.Mutex // guards grantedByGuard
	grantedByGuard = map[weak.Pointer[siptrust.Guard]]grantedInvites{}
)

func grantedInvitesOf(guard *siptrust.Guard) grantedInvites {
	key := weak.Make(guard)
	grantedMu.Lock()
	defer grantedMu.Unlock()
	invites, ok := grantedByGuard[key]
	if ok {
		return invites
	}
	invites = grantedInvites{recent.New[recent.Key, *siptrust.Grant](send.MaxInvites)}
	if guard != nil {
		grantedByGuard[key] = invites
		runtime.AddCleanup(guard, forgetGuard, key)
	}
	return invites
}

func forgetGuard(key weak.Pointer[siptrust.Guard]) {
	grantedMu.Lock()
	defer grantedMu.Unlock()
	delete(grantedByGuard, key)
}

// grantKey is the same for an INVITE and for the ACK that repeats its credentials.
func grantKey(req *sip.Request, credentials string) recent.Key {
	from, _ := route.Tags(req)
	cseq := ""
	if header := req.CSeq(); header != nil {
		cseq = strconv.FormatUint(uint64(header.SeqNo), 10)
	}
	return recent.KeyOf(route.CallID(req), from, cseq, credentials)
}

// add keeps a grant until the INVITE's transaction has ended, and the wait for its ACK too.
func (g grantedInvites) add(invite *sip.Request, tx sip.ServerTransaction, credentials string, grant siptrust.Grant) {
	key, kept := grantKey(invite, credentials), copyOfGrant(grant)
	g.grants.Put(key, &kept)
	forgetLater := func(string, error) {
		time.AfterFunc(sip.Timer_H, func() {
			g.grants.DeleteIf(key, func(current *siptrust.Grant) bool { return current == &kept })
		})
	}
	if !tx.OnTerminate(forgetLater) {
		forgetLater("", nil)
	}
}

// grantFor returns the grant of the INVITE that a request acknowledges, if it does.
func (g grantedInvites) grantFor(req *sip.Request, credentials []string) (siptrust.Grant, bool) {
	if !req.IsAck() {
		return siptrust.Grant{}, false
	}
	for i, value := range credentials {
		if kept, ok := g.grants.Get(grantKey(req, value)); ok {
			grant := copyOfGrant(*kept)
			grant.Index = i
			return grant, true
		}
	}
	return siptrust.Grant{}, false
}

// copyOfGrant keeps one handler from changing the scopes that another sees.
func copyOfGrant(grant siptrust.Grant) siptrust.Grant {
	grant.Claims.Scopes = slices.Clone(grant.Claims.Scopes)
	return grant
}
