package route

import (
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
)

const (
	maxEntries = 10_000 // of each table

	usualRest   = 30 * time.Second // of a target that failed
	longestRest = time.Hour        // that a Retry-After can ask for
	familyLeads = 10 * time.Minute // after it has answered
)

// A History is what earlier requests have shown of the targets: which of them rest,
// which address family works, and who has challenged a call. It is safe for
// concurrent use.
type History struct {
	mu          sync.Mutex // guards all below, and makes each change one step
	rests       *recent.Map[siptrust.Target, rest]
	silences    *recent.Map[siptrust.Target, silence]
	answered    *recent.Map[netip.Addr, time.Time] // for the addresses of dual-stack servers
	lastFamily  siptrust.AddrType                  // in which a dual-stack server answered last
	lastAnswer  time.Time                          // and when
	challengers *recent.Map[recent.Key, siptrust.Target]
}

// NewHistory returns a History that knows nothing.
func NewHistory() *History {
	return &History{
		rests:       recent.New[siptrust.Target, rest](maxEntries),
		silences:    recent.New[siptrust.Target, silence](maxEntries),
		answered:    recent.New[netip.Addr, time.Time](maxEntries),
		challengers: recent.New[recent.Key, siptrust.Target](maxEntries),
	}
}

// A rest is the record of a target that has failed, and has not answered since.
type rest struct {
	until    time.Time
	reported time.Time // when a failure was last news
	asked    bool      // by Retry-After
}

// A Failure is why a target is to rest.
type Failure struct {
	// DeadPath says that nothing came back at all. The address then rests for every
	// domain, and not only for the one that was wanted.
	DeadPath bool

	// Server is set if a secure server has gone silent. Its other addresses then rest too, or each
	// would keep a caller from the backup for another Timeout.
	Server Server

	// Unavailable is the target's 503, if it sent one.
	Unavailable *sip.Response
}

// pathOf is the key of a target's address, whatever the domain.
func pathOf(target siptrust.Target) siptrust.Target {
	target.Domain = ""
	return target
}

// Failed puts a target to rest. It reports whether that is news: a target that goes
// on failing is news once in each usual rest.
func (h *History) Failed(now time.Time, target siptrust.Target, failure Failure) (isNews bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	forDomain, _ := h.rests.Get(target)
	forPath, _ := h.rests.Get(pathOf(target))
	reported := later(forDomain.reported, forPath.reported)
	isNews = now.Sub(reported) >= usualRest
	if isNews {
		reported = now
	}

	key, record := target, forDomain
	if failure.DeadPath {
		key, record = pathOf(target), forPath
	}
	record.reported = reported
	if length, ok := retryAfter(failure.Unavailable); ok {
		record.until, record.asked = now.Add(length), true
	} else if end := now.Add(usualRest); end.After(record.until) {
		record.until, record.asked = end, false
	}
	h.rests.Put(key, record)

	for _, sibling := range failure.Server {
		if sibling.Addr != target.Addr {
			h.restSiblingLocked(now, sibling)
		}
	}
	return isNews
}

// restSiblingLocked rests an address that has not been tried. So nothing about it is reported.
func (h *History) restSiblingLocked(now time.Time, target siptrust.Target) {
	record, _ := h.rests.Get(target)
	if end := now.Add(usualRest); end.After(record.until) {
		record.until, record.asked = end, false
		h.rests.Put(target, record)
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// retryAfter reads the seconds of a Retry-After, which a comment and parameters may
// follow (RFC 3261, Section 20.33).
func retryAfter(res *sip.Response) (length time.Duration, ok bool) {
	if res == nil {
		return 0, false
	}
	values := Values(res, "Retry-After")
	if len(values) == 0 {
		return 0, false
	}
	digits := strings.TrimSpace(values[0])
	if end := strings.IndexAny(digits, " \t(;"); end >= 0 {
		digits = digits[:end]
	}
	if digits == "" || strings.Trim(digits, "0123456789") != "" {
		return 0, false
	}
	seconds, _ := strconv.ParseUint(digits, 10, 16) // too large a number gives the largest
	return min(time.Duration(seconds)*time.Second, longestRest), true
}

// Answered ends a target's rest, unless the target itself asked for that rest.
func (h *History) Answered(now time.Time, target siptrust.Target) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.rests.Delete(pathOf(target))
	h.silences.Delete(target)
	record, _ := h.rests.Get(target)
	if stillAsked := record.asked && now.Before(record.until); !stillAsked {
		h.rests.Delete(target)
	}
}

// A silence is how long callers have waited for a target, with no answer.
type silence struct {
	total time.Duration
	last  time.Time // when the last of them gave up
}

// GaveUp notes that a caller waited for a clear target from sent until now, in vain.
// It returns how long the target has been silent, over all the callers of late. So
// callers with short deadlines find a dead target between them.
func (h *History) GaveUp(now, sent time.Time, target siptrust.Target) time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	record, _ := h.silences.Get(target)
	if sent.Sub(record.last) > usualRest {
		record = silence{}
	}
	record.total += now.Sub(later(sent, record.last)) // callers who wait together count once
	record.last = now
	h.silences.Put(target, record)
	return record.total
}

// A condition is how far a target can be relied on, best first.
type condition uint8

const (
	healthy    condition = iota
	rested               // its rest is over, but it has not answered since
	restedDead           // the same, after a failure that kept a caller waiting
	resting
)

func (h *History) conditionOf(now time.Time, target siptrust.Target) condition {
	h.mu.Lock()
	defer h.mu.Unlock()
	forDomain, failed := h.rests.Get(target)
	forPath, wasDead := h.rests.Get(pathOf(target))
	switch {
	case now.Before(forDomain.until) || now.Before(forPath.until):
		return resting
	case wasDead:
		return restedDead
	case failed:
		return rested
	}
	return healthy
}

// Reached notes which address of a dual-stack server has answered.
func (h *History) Reached(now time.Time, addr netip.Addr) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.answered.Put(addr, now)
	h.lastFamily, h.lastAnswer = familyOf(addr), now
}

// leadingFamily is the family in which this server answered of late. Failing that,
// it is the one in which any dual-stack server did, or else the resolver's first.
func (h *History) leadingFamily(now time.Time, server Server) siptrust.AddrType {
	h.mu.Lock()
	defer h.mu.Unlock()
	tooOld := now.Add(-familyLeads)
	family := familyOf(server[0].Addr.Addr())
	if h.lastAnswer.After(tooOld) {
		family = h.lastFamily
	}
	latest := tooOld
	for _, target := range server {
		if when, _ := h.answered.Get(target.Addr.Addr()); when.After(latest) {
			family, latest = familyOf(target.Addr.Addr()), when
		}
	}
	return family
}

// Challenged notes that a target has answered a call with 401 or 407. Only that
// server may know the nonce that it sent.
func (h *History) Challenged(callID string, target siptrust.Target) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.challengers.Put(recent.KeyOf(callID), pathOf(target))
}

// TakeChallenger returns the target that has challenged a call, and forgets it. The
// result is zero if there is none.
func (h *History) TakeChallenger(callID string) siptrust.Target {
	h.mu.Lock()
	defer h.mu.Unlock()
	key := recent.KeyOf(callID)
	target, _ := h.challengers.Get(key)
	h.challengers.Delete(key)
	return target
}
