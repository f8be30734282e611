package dialog

import (
	"slices"
	"sync"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

const (
	maxCalls  = 100_000
	maxOthers = 10_000
	maxEnded  = 2_000 // each is wanted for a few seconds at most
)

// A Table holds the dialogs. It is safe for concurrent use.
//
// Each direction of a dialog has a record of its own, under the Call-ID, From tag and
// To tag of the requests that go that way. So a proxy has two for a call.
type Table struct {
	isOpen func(flow route.Flow) bool

	mu sync.Mutex // guards all below, and makes each change one step

	// calls has the confirmed dialogs that keep a connection. The ended ones and the rest are
	// kept apart, so that a flood of those cannot push out a call.
	calls, ended, others *recent.Map[recent.Key, record]
	callsOn              map[route.Flow]int // how many of calls are on each connection

	// arrivals counts the Record-Route entries of the requests that may begin a dialog.
	arrivals *recent.Map[recent.Key, int]
}

// NewTable returns an empty Table. isOpen says whether a connection is still open;
// it is called with no lock held.
func NewTable(isOpen func(flow route.Flow) bool) *Table {
	t := &Table{
		isOpen:   isOpen,
		calls:    recent.New[recent.Key, record](maxCalls),
		ended:    recent.New[recent.Key, record](maxEnded),
		others:   recent.New[recent.Key, record](maxOthers),
		callsOn:  map[route.Flow]int{},
		arrivals: recent.New[recent.Key, int](maxOthers),
	}
	t.calls.Forgotten = func(r record) { t.countLocked(r, -1) }
	return t
}

// A phase is how far a dialog has come.
type phase uint8

const (
	early phase = iota
	confirmed
	ended // it may yet carry a transfer's NOTIFY
)

// A record is one direction of a dialog. Its passes are replaced, never changed.
type record struct {
	phase phase

	// The response that began the dialog: its CSeq, and whether we sent it.
	cseq uint32
	sent bool

	// A spiral is a dialog that passes us more than once. Any other has one pass.
	spiral bool
	passes []pass // in the order that the response came by, so with ever fewer Vias

	// The last 2xx within the dialog: on its connection, and on the one before that.
	latest, leftBehind exchange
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
}

func (r record) isCall() bool {
	return r.phase == confirmed && slices.ContainsFunc(r.passes, func(p pass) bool { return !p.Flow.IsZero() })
}

// Find returns the binding of a request's dialog, if it has one.
func (t *Table) Find(req *sip.Request) (Binding, bool) {
	from, to := route.Tags(req)
	if to == "" {
		return Binding{}, false
	}
	r, known := t.get(recent.KeyOf(route.CallID(req), from, to))
	if !known {
		return Binding{}, false
	}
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

// HasCall reports whether a confirmed dialog keeps a connection.
func (t *Table) HasCall(flow route.Flow) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.callsOn[flow] > 0
}

// Calls counts the records of confirmed dialogs that keep a connection.
func (t *Table) Calls() int { return t.calls.Len() }

func (t *Table) get(key recent.Key) (record, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.getLocked(key)
}

func (t *Table) getLocked(key recent.Key) (record, bool) {
	if r, ok := t.calls.Get(key); ok {
		return r, true
	}
	if r, ok := t.ended.Get(key); ok {
		return r, true
	}
	return t.others.Get(key)
}

func (t *Table) putLocked(key recent.Key, r record) {
	t.deleteLocked(key)
	switch {
	case r.isCall():
		t.countLocked(r, +1)
		t.calls.Put(key, r)
	case r.phase == ended:
		t.ended.Put(key, r)
	default:
		t.others.Put(key, r)
	}
}

func (t *Table) deleteLocked(key recent.Key) {
	if r, ok := t.calls.Get(key); ok {
		t.countLocked(r, -1)
		t.calls.Delete(key)
	}
	t.ended.Delete(key)
	t.others.Delete(key)
}

func (t *Table) countLocked(r record, change int) {
	for _, p := range r.passes {
		t.callsOn[p.Flow] += change
		if t.callsOn[p.Flow] == 0 {
			delete(t.callsOn, p.Flow)
		}
	}
}
