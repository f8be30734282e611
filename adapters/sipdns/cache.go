package sipdns

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/miekg/dns"
)

// The package comment states these.
const (
	maxAnswers   = 10_000
	maxBytes     = 16 << 20
	maxOnTheWire = 512

	// grace is how long a question is waited for when there is reason to do without it.
	grace = 250 * time.Millisecond

	// staleAfter is how long a question is waited for when a stale answer could serve (RFC 8767,
	// Section 5).
	staleAfter = 1800 * time.Millisecond
)

// A question has its name in lower case, with the trailing dot.
type question struct {
	name string
	kind uint16
}

// An answer is the outcome of putting one question on the wire.
type answer struct {
	done    chan struct{} // the four below do not change once this is closed
	packed  []byte
	found   bool // it has records of the kind that was asked for
	err     error
	expires time.Time

	// All who wait for an answer share its deadlines. So only the first of them waits that long.
	overdue     deadline // after it, callers take a stale answer or fail
	afterFamily deadline // after it, callers who have the other family's addresses do without
}

// A deadline passes some time after it is first started.
type deadline struct {
	starting sync.Once
	passed   chan struct{}
}

func (d *deadline) start(after time.Duration) {
	d.starting.Do(func() { time.AfterFunc(after, func() { close(d.passed) }) })
}

// A cache holds answers, and puts each question on the wire once however many
// ask. It is not siptrust's internal one, since a program may join this module to
// any later release of that.
type cache struct {
	// These never change.
	ask      func(question) (*dns.Msg, error)
	now      func() time.Time
	maxStale time.Duration
	slots    chan struct{} // holds a value for each question on the wire

	mu       sync.Mutex // guards all below
	kept     map[question]*answer
	size     int // of the kept answers
	pending  map[question]*answer
	timedOut map[question]bool // the last time that they were asked
	isSilent bool              // a question is overdue, and none has been answered since
}

func newCache(ask func(question) (*dns.Msg, error)) *cache {
	return &cache{
		ask:      ask,
		now:      time.Now,
		slots:    make(chan struct{}, maxOnTheWire),
		kept:     map[question]*answer{},
		pending:  map[question]*answer{},
		timedOut: map[question]bool{},
	}
}

// get returns an answer that is done, and has no error.
func (c *cache) get(ctx context.Context, q question) (*answer, error) {
	a, err := c.start(ctx, q)
	if err != nil {
		return nil, err
	}
	return c.wait(ctx, q, a, nil)
}

// start returns an answer that is fresh or on its way. It waits only if the wire is full.
func (c *cache) start(ctx context.Context, q question) (*answer, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if a := c.find(q, false); a != nil {
		return a, nil
	}
	if len(c.slots) == cap(c.slots) { // as it soon is in an outage
		if stale := c.stale(q); stale != nil {
			return stale, nil
		}
	}
	select {
	case c.slots <- struct{}{}:
		return c.find(q, true), nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// wait returns an answer once it is done, or a stale one in its place. otherFamily may be nil. It
// closes when the same lookup has an address in the other family.
func (c *cache) wait(ctx context.Context, q question, a *answer, otherFamily <-chan struct{}) (*answer, error) {
	err := a.wait(ctx, otherFamily)
	if err == nil {
		return a, nil
	}
	if errors.Is(err, context.Canceled) {
		return nil, err
	}
	if errors.Is(err, errOverdue) {
		c.noteSilence()
	}
	if stale := c.stale(q); stale != nil {
		return stale, nil
	}
	return nil, err
}

var (
	errOverdue    = noAnswer{timeout("DNS has not answered this question of late, and has not now")}
	errLateFamily = noAnswer{timeout("only the other address family was answered in time")}
)

func (a *answer) wait(ctx context.Context, otherFamily <-chan struct{}) error {
	var (
		late <-chan struct{}
		err  error
	)
	for err == nil {
		select {
		case <-a.done:
			return a.err
		case <-otherFamily:
			a.afterFamily.start(grace)
			otherFamily, late = nil, a.afterFamily.passed
		case <-late:
			err = errLateFamily
		case <-a.overdue.passed:
			err = errOverdue
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	select { // a kept answer's deadlines may have passed long ago
	case <-a.done:
		return a.err
	default:
		return err
	}
}

func (c *cache) noteSilence() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.isSilent = true
}

// stale returns the kept answer if it is within MaxStale, or else nil.
func (c *cache) stale(q question) *answer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.staleLocked(q)
}

func (c *cache) staleLocked(q question) *answer {
	if a := c.kept[q]; a != nil && c.now().Sub(a.expires) < c.maxStale {
		return a
	}
	return nil
}

// find returns an answer that is fresh or on its way. A caller who has a slot always gets one:
// find asks the question if need be, and sees that the slot is freed.
func (c *cache) find(q question, hasSlot bool) *answer {
	c.mu.Lock()
	defer c.mu.Unlock()
	a := c.kept[q]
	if a == nil || !c.now().Before(a.expires) {
		a = c.pending[q]
	}
	switch {
	case !hasSlot:
		return a
	case a != nil: // another has asked since
		<-c.slots
		return a
	}

	a = &answer{done: make(chan struct{})}
	a.overdue.passed, a.afterFamily.passed = make(chan struct{}), make(chan struct{})
	hasStale := c.staleLocked(q) != nil
	switch {
	case c.timedOut[q], hasStale && c.isSilent:
		a.overdue.start(grace)
	case hasStale:
		a.overdue.start(staleAfter)
	}
	c.pending[q] = a
	go c.fetch(q, a) // which outlives a caller who gives up
	return a
}

func (c *cache) fetch(q question, a *answer) {
	asked := c.now()
	reply, err := c.ask(q)
	mayKeep := false
	if err == nil {
		ttl, isStated := lifetime(q, reply)
		a.found, a.expires = hasRecords(q, reply), asked.Add(ttl)
		a.packed, err = pack(q, reply)
		// A TTL of 0 forbids even stale use (RFC 8767, Section 7). A reply that states none does not.
		mayKeep = ttl > 0 || !isStated && c.maxStale > 0
	}
	a.err = err

	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, q)
	c.noteOutcomeLocked(q, err)
	if err == nil || c.staleLocked(q) == nil {
		c.dropLocked(q)
	}
	if err == nil && mayKeep {
		c.keepLocked(q, a)
	}
	<-c.slots
	close(a.done)
}

func (c *cache) noteOutcomeLocked(q question, err error) {
	delete(c.timedOut, q)
	if err == nil {
		c.isSilent = false
	}
	if failure, ok := errors.AsType[noAnswer](err); !ok || !failure.Timeout() {
		return
	}
	if len(c.timedOut) >= maxAnswers {
		clear(c.timedOut) // each will cost one more wait
	}
	c.timedOut[q] = true
}

func (c *cache) keepLocked(q question, a *answer) {
	for len(c.kept) >= maxAnswers || c.size+len(a.packed) > maxBytes {
		c.evictLocked()
	}
	c.kept[q] = a
	c.size += len(a.packed)
}

// evictLocked drops an expired answer if it soon finds one, and otherwise one at
// random. The runtime starts each walk of a map at random.
func (c *cache) evictLocked() {
	const sampleSize = 16
	now, left := c.now(), min(sampleSize, len(c.kept))
	for q, a := range c.kept {
		left--
		if left == 0 || !now.Before(a.expires) {
			c.dropLocked(q)
			return
		}
	}
}

func (c *cache) dropLocked(q question) {
	if a := c.kept[q]; a != nil {
		c.size -= len(a.packed)
		delete(c.kept, q)
	}
}
