package sipdns

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
)

// The package comment states these.
const (
	maxAnswers     = 10_000
	maxBytes       = 16 << 20
	maxTTL         = 24 * 60 * 60
	maxNegativeTTL = 3 * 60 * 60 // RFC 2308, Section 5
	maxOnTheWire   = 512
)

// A question has its name in lower case, with the trailing dot.
type question struct {
	name string
	kind uint16
}

// An answer does not change once done is closed.
type answer struct {
	done    chan struct{}
	packed  []byte
	err     error
	expires time.Time
}

// A cache holds answers, and puts each question on the wire once however many
// ask. It is not siptrust's internal one, since a program may join this module to
// any later release of that.
type cache struct {
	ask   func(question) (*dns.Msg, error)
	now   func() time.Time
	slots chan struct{}

	mu            sync.Mutex
	kept, pending map[question]*answer
	size          int
}

func newCache(ask func(question) (*dns.Msg, error)) *cache {
	return &cache{ask: ask, now: time.Now, slots: make(chan struct{}, maxOnTheWire), kept: map[question]*answer{}, pending: map[question]*answer{}}
}

// get returns a packed reply, which must not be changed.
func (c *cache) get(ctx context.Context, q question) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	a := c.find(q, false)
	if a == nil {
		select {
		case c.slots <- struct{}{}:
			a = c.find(q, true)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	select {
	case <-a.done:
		return a.packed, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// find returns an answer that is fresh or on its way. Given a slot, it asks for
// one if there is none, and sees that the slot is freed.
func (c *cache) find(q question, hasSlot bool) *answer {
	c.mu.Lock()
	defer c.mu.Unlock()
	a := c.kept[q]
	if a == nil || !c.now().Before(a.expires) {
		a = c.pending[q]
	}
	switch {
	case !hasSlot:
	case a != nil:
		<-c.slots
	default:
		a = &answer{done: make(chan struct{})}
		c.pending[q] = a
		go c.fetch(q, a) // which outlives a caller who gives up
	}
	return a
}

func (c *cache) fetch(q question, a *answer) {
	asked, ttl := c.now(), uint32(0)
	reply, err := c.ask(q)
	if a.err = err; err == nil {
		ttl = lifetime(q, reply)
		a.packed, a.err = pack(q, reply)
	}
	a.expires = asked.Add(time.Duration(ttl) * time.Second)

	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, q)
	c.drop(q)
	if a.err == nil && ttl > 0 {
		for len(c.kept) >= maxAnswers || c.size+len(a.packed) > maxBytes {
			c.evict()
		}
		c.kept[q], c.size = a, c.size+len(a.packed)
	}
	<-c.slots
	close(a.done)
}

// evict drops an expired answer if it soon finds one, and otherwise one at
// random, which is where the runtime starts each walk of a map.
func (c *cache) evict() {
	now, seen := c.now(), 0
	for q, a := range c.kept {
		if seen++; seen == min(16, len(c.kept)) || !now.Before(a.expires) {
			c.drop(q)
			return
		}
	}
}

func (c *cache) drop(q question) {
	if a := c.kept[q]; a != nil {
		c.size -= len(a.packed)
		delete(c.kept, q)
	}
}

// lifetime is how many seconds a reply may be kept.
func lifetime(q question, reply *dns.Msg) uint32 {
	ttl, found := uint32(maxTTL), false
	within := func(limit uint32) {
		if ttl = min(ttl, limit); limit > math.MaxInt32 { // RFC 2181, Section 8
			ttl = 0
		}
	}
	for _, record := range reply.Answer {
		within(record.Header().Ttl)
		found = found || record.Header().Rrtype == q.kind
	}
	if found && reply.Rcode == dns.RcodeSuccess {
		return ttl
	}
	for _, record := range reply.Ns { // with no SOA it is not kept (RFC 2308, Section 5)
		if soa, ok := record.(*dns.SOA); ok {
			within(soa.Hdr.Ttl)
			within(soa.Minttl)
			return min(ttl, maxNegativeTTL)
		}
	}
	return 0
}

// pack keeps what package net reads of a reply.
func pack(q question, reply *dns.Msg) ([]byte, error) {
	kept := dns.Msg{MsgHdr: dns.MsgHdr{Response: true, RecursionAvailable: true, Rcode: reply.Rcode}, Compress: true,
		Question: []dns.Question{{Name: q.name, Qtype: q.kind, Qclass: dns.ClassINET}}}
	if reply.Rcode == dns.RcodeSuccess {
		kept.Answer = reply.Answer
	}
	packed, err := kept.Pack()
	if len(packed) > dns.MaxMsgSize {
		return nil, errors.New("the answer is too large")
	}
	return slices.Clone(packed), err // without the room that compression saved
}
