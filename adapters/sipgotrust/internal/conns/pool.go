// Package conns owns the TLS and WSS connections. It accepts and dials them, decides
// who each peer is and whether it may stay (see [Judge]), watches each for silence, and
// closes it.
//
// It may use sockets, goroutines and timers. It knows nothing of sipgo or of SIP
// messages, and tells the rest of the adapter of events through [Config]'s callbacks.
// It holds no mutex across a read or a write.
package conns

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/siptrust/siptrust"
)

// maxDialled bounds the connections that we have dialled.
const maxDialled = 10_000

// ErrClosed is the cause of all that fails because the [Pool] has closed.
var ErrClosed = fmt.Errorf("sipgotrust: the Agent is closed: %w", net.ErrClosed)

// Config is what a [Pool] needs. The callbacks are called from many goroutines, with
// no lock held.
type Config struct {
	Judge *Judge

	// Dial makes a TCP connection. local is zero for any address.
	Dial func(ctx context.Context, local, remote netip.AddrPort) (net.Conn, error)

	// Upgrade turns a TLS connection that we dialled into a WebSocket.
	Upgrade func(conn net.Conn, target siptrust.Target, path string) (net.Conn, error)

	Timeout   time.Duration // of a dial with its handshake, of a write, and of silence
	KeepAlive time.Duration // the silence after which a dialled connection is pinged; 0 for never

	// Opened is told of a connection whose peer has passed, before anyone else has it.
	// It must see that the connection is read. Its error refuses the connection.
	Opened func(*Conn) error

	// Closed is told once of each connection that Opened was told of.
	Closed func(*Conn)

	// Refused is told of a failed handshake, or of a peer that no longer passes.
	Refused func(remote net.Addr, err error)

	// Failed is told of a target that could not be connected to, or has gone silent.
	Failed func(Failure)

	// HasDialog reports whether a dialog still needs a connection.
	HasDialog func(id string) bool
}

// A Failure is why a target is of no use.
type Failure struct {
	Target   siptrust.Target
	Err      error
	DeadPath bool              // nothing came back at all
	Server   []siptrust.Target // if a connection has gone silent, the addresses that it was dialled among
}

// A Pool holds the connections. It is safe for concurrent use.
type Pool struct {
	config  Config
	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	workers sync.WaitGroup // the goroutines that Close waits for

	mu       sync.Mutex // guards the tables, and keeps spawn from racing Close
	byID     map[string]*Conn
	accepted map[string][]*Conn  // by remote address; each slice is replaced, never changed
	dialled  map[dialKey][]*Conn // the same
	races    map[dialKey][]*race // the dials under way, under each of their addresses
	retired  map[*Conn]bool      // those of dialled that show an old certificate
	ours     int                 // how many connections dialled holds
}

// NewPool returns an empty Pool.
func NewPool(config Config) *Pool {
	p := &Pool{
		config:   config,
		byID:     map[string]*Conn{},
		accepted: map[string][]*Conn{},
		dialled:  map[dialKey][]*Conn{},
		races:    map[dialKey][]*race{},
		retired:  map[*Conn]bool{},
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

// Get returns the connection with an id, or nil unless it is open and its peer passes.
func (p *Pool) Get(id string) *Conn {
	p.mu.Lock()
	c := p.byID[id]
	p.mu.Unlock()
	if c == nil || !c.IsOpen() || c.Verdict().refused {
		return nil
	}
	return c
}

// All returns the connections, of which some may just have closed.
func (p *Pool) All() []*Conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Values(p.byID))
}

// Entries counts all that the tables hold.
func (p *Pool) Entries() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.byID) + len(p.accepted) + len(p.dialled) + len(p.races) + len(p.retired) + p.ours
}

// Review holds each connection against the Judge's present trust. It closes those whose
// peer fails, and retires those that show a certificate which is no longer ours.
func (p *Pool) Review() {
	for _, c := range p.All() {
		if c.IsOpen() {
			c.judge()
			c.retireIfOutdated()
		}
	}
}

// Close closes every connection and listener, and ends every dial.
func (p *Pool) Close() {
	p.mu.Lock()
	p.cancel()
	p.mu.Unlock()
	var closing sync.WaitGroup
	for _, c := range p.All() {
		closing.Go(func() { c.Shut(ErrClosed) })
	}
	closing.Wait()
	p.workers.Wait()
}

// spawn runs work that Close waits for. Once Close has begun, it reports false instead.
func (p *Pool) spawn(work func()) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.spawnLocked(work)
}

func (p *Pool) spawnLocked(work func()) bool {
	if p.ctx.Err() != nil {
		return false
	}
	p.workers.Go(work)
	return true
}

func (p *Pool) refused(remote net.Addr, err error) {
	if p.ctx.Err() == nil {
		p.config.Refused(remote, err)
	}
}

func (p *Pool) failed(failure Failure) {
	if p.ctx.Err() == nil {
		p.config.Failed(failure)
	}
}

// admit puts a connection in the tables, if its peer passes.
func (p *Pool) admit(c *Conn) error {
	judgedBy := p.config.Judge.trust.Load()
	if verdict := c.judge(); verdict.refused {
		return verdict.Err
	}
	c.admitted.Store(true)
	if err := p.config.Opened(c); err != nil {
		c.Shut(err)
		return err
	}
	evicted, err := p.add(c)
	if err != nil {
		c.Shut(err)
		return c.Err()
	}
	if evicted != nil {
		evicted.Shut(errors.New("it made room for another"))
	}
	c.startWatch()
	// A Review that ran before add has missed this connection.
	if p.config.Judge.trust.Load() != judgedBy {
		if verdict := c.judge(); verdict.refused {
			return verdict.Err
		}
	}
	c.retireIfOutdated()
	return nil
}

// add returns the connection that must close to make room, if one must.
func (p *Pool) add(c *Conn) (evicted *Conn, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		return nil, ErrClosed
	}
	if c.isShut() {
		return nil, net.ErrClosed
	}
	if c.IsDialled() && p.ours >= maxDialled {
		evicted = p.idlestLocked()
		p.removeLocked(evicted)
	}
	p.byID[c.id] = c
	if c.IsDialled() {
		p.ours++
		addTo(p.dialled, c.key, c)
	} else {
		addTo(p.accepted, c.address, c)
	}
	return evicted, nil
}

// idlestLocked looks at a few connections. The runtime starts each walk of a map at random.
func (p *Pool) idlestLocked() (idlest *Conn) {
	const sampleSize = 64
	seen := 0
	for _, list := range p.dialled {
		for _, c := range list {
			if idlest == nil || c.lastUsed.Load() < idlest.lastUsed.Load() {
				idlest = c
			}
		}
		seen += len(list)
		if seen >= sampleSize {
			break
		}
	}
	return idlest
}

func (p *Pool) remove(c *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.removeLocked(c)
}

func (p *Pool) removeLocked(c *Conn) {
	if p.byID[c.id] == nil {
		return
	}
	delete(p.byID, c.id)
	if c.IsDialled() {
		p.ours--
		delete(p.retired, c)
		removeFrom(p.dialled, c.key, c)
	} else {
		removeFrom(p.accepted, c.address, c)
	}
}

// addTo never changes the elements that an earlier reader of the list can see.
func addTo[K, V comparable](table map[K][]V, key K, value V) { table[key] = append(table[key], value) }

func removeFrom[K, V comparable](table map[K][]V, key K, value V) {
	rest := slices.DeleteFunc(slices.Clone(table[key]), func(other V) bool { return other == value })
	if len(rest) == 0 {
		delete(table, key)
	} else {
		table[key] = rest
	}
}
