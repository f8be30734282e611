package sipgotrust

import (
	"errors"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
)

// A connTable holds the connections. It gives each a source of its own: the text
// by which sipgo pools a connection, and which it puts in the Source of messages.
type connTable struct {
	mu       sync.RWMutex
	byID     map[string]*conn
	bySource map[string]*conn
	sources  map[*conn][]string

	added, sweepAt int // borrowed connections since the last sweep, and before the next
}

var errAddressInUse = errors.New("sipgotrust: another connection has the same remote address, " +
	"and only Agent.Listener can keep the two apart")

func (t *connTable) add(c *conn) error {
	source := c.address
	if c.isBorrowed() {
		t.sweep()
		if other := t.from(source); other != nil && other.dialled == nil && (other.isOpen() || !errors.Is(other.cause, errClosedByStack)) {
			return errAddressInUse
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byID == nil {
		t.byID, t.bySource, t.sources = map[string]*conn{}, map[string]*conn{}, map[*conn][]string{}
	}
	switch {
	case c.dialled != nil:
		source += "#" + c.id // its requests get a source of their own, from alias
	case !c.isBorrowed():
		source = t.free(source)
	}
	if c.key = c.remote; source != c.address {
		c.key = keyAddr(source)
	}
	t.byID[c.id] = c
	t.give(c, source)
	return nil
}

// free returns the address if no connection has it. Otherwise it puts zeros before
// the port, which makes another key for sipgo, and the same address for a parser.
func (t *connTable) free(address string) string {
	for port := strings.LastIndexByte(address, ':') + 1; t.bySource[address] != nil; {
		address = address[:port] + "0" + address[port:]
	}
	return address
}

func (t *connTable) give(c *conn, source string) {
	if t.bySource[source] = c; !slices.Contains(t.sources[c], source) {
		t.sources[c] = append(t.sources[c], source)
	}
}

type keyAddr string

func (keyAddr) Network() string  { return "tcp" }
func (k keyAddr) String() string { return string(k) }

// claim makes c the connection that answers requests from a source. An empty one
// means the remote address, or the nearest to it that is free.
func (t *connTable) claim(c *conn, s stream) (ok bool) {
	t.mu.Lock()
	if ok = t.byID[c.id] != nil; ok {
		if s.source == "" {
			s.source = t.free(c.address)
		}
		t.give(c, s.source)
		c.stream.Store(&s)
	}
	t.mu.Unlock()
	if ok {
		c.enterPool()
	}
	return ok
}

func (t *connTable) from(source string) *conn {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.bySource[source]
}

// open returns the connection with an id, or nil if it has closed.
func (t *connTable) open(id string) *conn {
	t.mu.RLock()
	c := t.byID[id]
	t.mu.RUnlock()
	if c == nil || !c.isOpen() || c.current().refused {
		return nil
	}
	return c
}

func (t *connTable) all() []*conn {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Values(t.byID))
}

// sweep finds the borrowed connections that have closed. It lets the table grow by
// half before each walk, which so costs each connection little.
func (t *connTable) sweep() {
	t.mu.Lock()
	t.added++
	due := t.added >= t.sweepAt
	if due {
		t.sweepAt = math.MaxInt
	}
	t.mu.Unlock()
	if due {
		open := len(slices.DeleteFunc(t.all(), func(c *conn) bool { return !c.isOpen() }))
		t.mu.Lock()
		defer t.mu.Unlock()
		t.added, t.sweepAt = 0, open/2+16
	}
}

func (t *connTable) forget(c *conn) {
	t.mu.Lock()
	sources := t.sources[c]
	delete(t.byID, c.id)
	delete(t.sources, c)
	for _, source := range sources {
		if t.bySource[source] == c {
			delete(t.bySource, source)
		}
	}
	t.mu.Unlock()
	c.leavePool(sources)
}
