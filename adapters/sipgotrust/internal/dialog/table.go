package dialog

import (
	"container/heap"
	"slices"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

const (
	maxLive   = 100_000 // calls, and as many subscriptions
	maxOthers = 10_000
	maxEnded  = 2_000 // each is wanted for a few seconds at most
)

// A Table holds the dialogs. It is safe for concurrent use.
//
// Each direction of a dialog has a record of its own, under the Call-ID, From tag and
// To tag of the requests that go that way. So a proxy has two for a call.
type Table struct {
	isOpen func(route.Flow) bool

	mu sync.Mutex // guards all below and each record, and makes each change one step

	// Each record is in one of these. They are apart so that a flood of one kind pushes out no other.
	calls         *recordMap // that are up, and keep a connection
	subscriptions *recordMap // the same, until they expire
	expired       *recordMap // subscriptions that were within their grace when they were last heard of
	ended         *recordMap // they may yet carry a last NOTIFY, or a repeated BYE
	others        *recordMap // early dialogs, and those with no connection

	expiries expiryQueue
	liveOn   map[route.Flow]int      // how many live dialogs each connection has
	sides    map[recent.Key]liveSide // by Call-ID and our tag

	// The facts of requests that await their responses, by transaction.
	invites, events *recent.Map[recent.Key, requestFacts]

	initials *recent.Map[recent.Key, []initialRequest] // by initialKey
}

type recordMap = recent.Map[recent.Key, *record]

// A liveSide is the live dialogs of one Call-ID and one From tag. A request that forks makes several.
type liveSide struct {
	dialogs int
	onEnd   []func()
}

// NewTable returns an empty Table. isOpen says whether a connection is still open;
// it is called with no lock held.
func NewTable(isOpen func(route.Flow) bool) *Table { return newTable(isOpen, maxLive, maxOthers) }

func newTable(isOpen func(route.Flow) bool, live, others int) *Table {
	t := &Table{
		isOpen:   isOpen,
		liveOn:   map[route.Flow]int{},
		sides:    map[recent.Key]liveSide{},
		invites:  recent.New[recent.Key, requestFacts](others),
		events:   recent.New[recent.Key, requestFacts](others),
		initials: recent.New[recent.Key, []initialRequest](others),
	}
	newMap := func(size int) *recordMap {
		records := recent.New[recent.Key, *record](size)
		records.Forgotten = t.forgetLocked
		return records
	}
	t.calls, t.subscriptions = newMap(live), newMap(live)
	t.expired, t.others, t.ended = newMap(others), newMap(others), newMap(maxEnded)
	return t
}

// A record is one direction of a dialog. Its passes are replaced, never changed.
type record struct {
	key, sideKey recent.Key

	usages
	isConfirmed bool // a 2xx has made it, and not only a provisional response

	// The response that began the dialog: its CSeq, and whether we sent it.
	cseq uint32
	sent bool

	// A spiral is a dialog that passes us more than once. Any other has one pass.
	spiral bool
	passes []pass // in the order that the response came by, so with ever fewer Vias

	// The last 2xx within the dialog: on its connection, and on the one before that.
	latest, leftBehind exchange

	// How the Table has filed it.
	home    *recordMap
	counted []pass // its passes as they are in liveOn; nil unless it is live
	queued  int    // its place in the expiryQueue, from 1; 0 for none
	ends    time.Time
}

func newRecord(o observation, first pass) *record {
	return &record{key: o.key, sideKey: o.sideKey, cseq: o.cseq, sent: o.sent, passes: []pass{first}}
}

// An exchange names a request within a dialog, and the connection that carried it.
type exchange struct {
	flow route.Flow
	cseq uint32
	sent bool // we sent the response
}

// A pass is one passage of a dialog through us.
type pass struct {
	Binding
	vias   int // of the first response, at this pass
	routes int // the Route entries that a request has left when it leaves by this pass

	branches []uint64 // of the first response's Vias; see branchesOf
}

func (r *record) keepsConnection() bool {
	return slices.ContainsFunc(r.passes, func(p pass) bool { return !p.Flow.IsZero() })
}

// Find returns the binding of a request's dialog, if it has one.
func (t *Table) Find(now time.Time, req *sip.Request) (Binding, bool) {
	from, to := route.Tags(req)
	if to == "" {
		return Binding{}, false
	}
	key := recent.KeyOf(route.CallID(req), from, to)
	t.lock(now)
	defer t.mu.Unlock()

	var initials []initialRequest
	if req.Method == sip.NOTIFY {
		initials = t.matchesLocked(now, req, incoming)
	}
	if isSpiral(initials) { // its record may not have every pass yet
		return followRoute(req, initials)
	}
	if r := t.getLocked(key); r != nil {
		return r.bindingFor(req)
	}
	if len(initials) > 0 {
		return initials[0].pass.Binding, true
	}
	return Binding{}, false
}

func (r *record) bindingFor(req *sip.Request) (Binding, bool) {
	if !r.spiral {
		return r.passes[0].Binding, true
	}
	// In a spiral, only the Route entries that are left show which pass this is.
	routes := route.Entries(req, "Route")
	var matches []Binding
	for _, p := range r.passes {
		if p.routes == routes {
			matches = append(matches, p.Binding)
		}
	}
	if len(matches) == 0 {
		return Binding{}, false
	}
	// Of several, take the one nearest to the request's far end: no hop between them record-routed.
	if r.sent {
		return matches[len(matches)-1], true
	}
	return matches[0], true
}

// IsInUse reports whether a live dialog keeps a connection.
func (t *Table) IsInUse(now time.Time, flow route.Flow) bool {
	t.lock(now)
	defer t.mu.Unlock()
	return t.liveOn[flow] > 0
}

// Live counts the records of live dialogs that keep a connection.
func (t *Table) Live(now time.Time) int {
	t.lock(now)
	defer t.mu.Unlock()
	return t.calls.Len() + t.subscriptions.Len() + t.expired.Len()
}

// Watch reports whether a live dialog has a request's Call-ID and From tag. If one has, onEnd is
// called once they have all ended, or have been pushed out. It must not use the Table.
func (t *Table) Watch(now time.Time, req *sip.Request, onEnd func()) bool {
	from, _ := route.Tags(req)
	key := recent.KeyOf(route.CallID(req), from)
	t.lock(now)
	defer t.mu.Unlock()
	side, isLive := t.sides[key]
	if isLive {
		side.onEnd = append(side.onEnd, onEnd)
		t.sides[key] = side
	}
	return isLive
}

// lock also ends the dialogs whose time has come. The Table has no timer to do that.
func (t *Table) lock(now time.Time) {
	t.mu.Lock()
	for len(t.expiries) > 0 && !now.Before(t.expiries[0].ends) {
		t.putLocked(now, t.expiries[0])
	}
}

// getLocked returns nil for a dialog that is not known.
func (t *Table) getLocked(key recent.Key) *record {
	for _, records := range [...]*recordMap{t.calls, t.subscriptions, t.others, t.expired, t.ended} {
		if r, ok := records.Get(key); ok {
			return r
		}
	}
	return nil
}

// putLocked files a record that is new, or has changed.
func (t *Table) putLocked(now time.Time, r *record) {
	home := t.homeOf(now, r)
	if r.home != nil && r.home != home {
		r.home.Delete(r.key)
	}
	r.home = home

	t.unqueueLocked(r)
	if r.isLive(now) {
		t.countLocked(r, r.passes)
		if r.call != callUp {
			r.ends = r.lastExpiry().Add(grace)
			heap.Push(&t.expiries, r)
		}
	} else {
		t.countLocked(r, nil)
	}
	home.Put(r.key, r)
}

func (t *Table) homeOf(now time.Time, r *record) *recordMap {
	isLive := r.isLive(now)
	switch {
	case !isLive && r.isConfirmed:
		return t.ended
	case !isLive || !r.keepsConnection():
		return t.others
	case r.call == callUp:
		return t.calls
	case now.Before(r.lastExpiry()):
		return t.subscriptions
	}
	return t.expired
}

func (t *Table) deleteLocked(r *record) {
	r.home.Delete(r.key)
	t.forgetLocked(r)
}

// forgetLocked takes a record out of all but its map.
func (t *Table) forgetLocked(r *record) {
	t.unqueueLocked(r)
	t.countLocked(r, nil)
}

func (t *Table) unqueueLocked(r *record) {
	if r.queued > 0 {
		heap.Remove(&t.expiries, r.queued-1)
	}
}

// countLocked counts a live record by its passes. With none, it counts the record out.
func (t *Table) countLocked(r *record, passes []pass) {
	for _, p := range passes {
		t.liveOn[p.Flow]++
	}
	for _, p := range r.counted {
		t.liveOn[p.Flow]--
		if t.liveOn[p.Flow] == 0 {
			delete(t.liveOn, p.Flow)
		}
	}
	wasLive, isLive := r.counted != nil, passes != nil
	r.counted = passes
	switch {
	case isLive && !wasLive:
		t.changeSideLocked(r.sideKey, +1)
	case wasLive && !isLive:
		t.changeSideLocked(r.sideKey, -1)
	}
}

func (t *Table) changeSideLocked(key recent.Key, change int) {
	side := t.sides[key]
	side.dialogs += change
	if side.dialogs > 0 {
		t.sides[key] = side
		return
	}
	delete(t.sides, key)
	for _, onEnd := range side.onEnd {
		onEnd()
	}
}
