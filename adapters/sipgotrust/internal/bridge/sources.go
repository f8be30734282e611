package bridge

import (
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

// A sourceTable gives each connection a source of its own. A source is the text by which
// sipgo pools a connection, and which it puts in the Source of each message.
//
// sipgo's pool has one slot for each remote address. But two connections can have the same
// one: behind a load balancer, or when we dial one server for two domains.
type sourceTable struct {
	mu       sync.RWMutex // guards all below, and each link's sources and zeros
	byConn   map[*conns.Conn]*link
	bySource map[string]*link

	// padded holds, for an address that several have, who has one zero, who has two, and so on.
	padded map[string][]*link
}

var errAddressInUse = errors.New("sipgotrust: another connection has the same remote address, " +
	"and only Agent.Listener can keep the two apart")

// add gives a new link the remote address that sipgo is to see.
func (t *sourceTable) add(l *link) error {
	c := l.conn
	if c.IsExternal() && t.blocksExternal(c.Address()) {
		return errAddressInUse
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byConn == nil {
		t.byConn, t.bySource, t.padded = map[*conns.Conn]*link{}, map[string]*link{}, map[string][]*link{}
	}
	source := c.Address()
	switch {
	case c.IsDialled():
		// The suffix only keeps dialled connections to one address apart. No handler sees it: see requestSource.
		source += "#" + c.ID()
	case !c.IsExternal():
		source = t.freeSourceLocked(l)
	}
	l.remote = c.RemoteAddr()
	if source != c.Address() {
		l.remote = textAddr(source)
	}
	t.byConn[c] = l
	t.giveLocked(l, source)
	return nil
}

// blocksExternal reports whether an address is taken. We cannot change the remote address of
// an external connection, so it would get the other one's requests.
func (t *sourceTable) blocksExternal(address string) bool {
	other := t.from(address)
	if other == nil || other.conn.IsDialled() {
		return false
	}
	// If we closed it, the stack may still be passing on its requests.
	return other.conn.IsOpen() || !errors.Is(other.conn.Cause(), conns.ErrClosedByStack)
}

// freeSourceLocked returns the link's address, if no other has that. Otherwise it puts zeros
// before the port. That makes another key for sipgo, and the same address for a parser.
func (t *sourceTable) freeSourceLocked(l *link) string {
	address := l.conn.Address()
	if t.bySource[address] == nil {
		return address
	}
	t.unpadLocked(l)
	holders := t.padded[address]
	free := slices.Index(holders, nil)
	if free < 0 {
		free = len(holders)
		holders = append(holders, nil)
	}
	holders[free], l.zeros = l, free+1
	t.padded[address] = holders

	port := strings.LastIndexByte(address, ':') + 1
	return address[:port] + strings.Repeat("0", l.zeros) + address[port:]
}

func (t *sourceTable) unpadLocked(l *link) {
	if l.zeros == 0 {
		return
	}
	address := l.conn.Address()
	holders := t.padded[address]
	holders[l.zeros-1], l.zeros = nil, 0
	for len(holders) > 0 && holders[len(holders)-1] == nil {
		holders = holders[:len(holders)-1]
	}
	t.padded[address] = holders
	if len(holders) == 0 {
		delete(t.padded, address)
	}
}

func (t *sourceTable) giveLocked(l *link, source string) {
	t.bySource[source] = l
	l.sources = slices.DeleteFunc(l.sources, func(earlier string) bool { return earlier == source })
	l.sources = append(l.sources, source)
}

// give makes a link the owner of a source. It reports false for a link that has been removed.
func (t *sourceTable) give(l *link, source string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byConn[l.conn] == nil {
		return false
	}
	t.giveLocked(l, source)
	return true
}

// requestSource returns the source for a request on a connection that we dialled. That is its
// remote address, or the nearest to it that is free. It is empty if the link has been removed.
func (t *sourceTable) requestSource(l *link) (source string, isNew bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byConn[l.conn] == nil {
		return "", false
	}
	// The first source is the one that sipgo reads under.
	if last := l.sources[len(l.sources)-1]; len(l.sources) > 1 && t.bySource[last] == l {
		return last, false
	}
	source = t.freeSourceLocked(l)
	t.giveLocked(l, source)
	return source, true
}

func (t *sourceTable) from(source string) *link {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.bySource[source]
}

func (t *sourceTable) of(c *conns.Conn) *link {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byConn[c]
}

// remove returns the sources that the link has had.
func (t *sourceTable) remove(l *link) []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byConn, l.conn)
	t.unpadLocked(l)
	for _, source := range l.sources {
		if t.bySource[source] == l {
			delete(t.bySource, source)
		}
	}
	return l.sources
}

func (t *sourceTable) entries() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.byConn) + len(t.bySource) + len(t.padded)
}

// A textAddr is a remote address that is not spelled as package net would.
type textAddr string

func (textAddr) Network() string  { return "tcp" }
func (a textAddr) String() string { return string(a) }
