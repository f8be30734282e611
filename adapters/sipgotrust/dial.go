package sipgotrust

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

const maxDialled = 10_000

// A place is where a connection goes, and from where.
type place struct {
	addr      netip.AddrPort
	transport siptrust.Transport
	local     netip.AddrPort // zero for any
}

// A dial does not change once done is closed.
type dial struct {
	place
	domain string // the first of those that it may prove
	done   chan struct{}
	conn   *conn
	err    error
}

// A dialTable holds the dials that are under way, and those whose connection is open.
type dialTable struct {
	mu      sync.Mutex
	byPlace map[place][]*dial // replaced, never changed
	byConn  map[*conn]*dial
}

// connect returns a connection whose peer proves one of the domains, and whether
// it is a new one. However many ask, it is dialled once.
func (a *Agent) connect(ctx context.Context, to place, domains []string) (c *conn, fresh bool, err error) {
	for waited := false; ; waited = true {
		var wait *dial
		dials := a.dialled.at(to)
		for _, d := range dials {
			select {
			case <-d.done:
				if d.conn != nil && !d.conn.isDeaf() && d.conn.proves(domains) {
					return d.conn, waited, nil
				}
			default: // one for another domain may prove ours too, which is worth one wait
				if d.domain == domains[0] || wait == nil && !waited {
					wait = d
				}
			}
		}
		if wait == nil {
			if c := a.conns.from(to.addr.String()); c != nil && c.carries(to.transport) && c.proves(domains) {
				return c, false, nil // the peer came to us from there (RFC 5923)
			}
			if wait = a.startDial(to, domains, dials); wait == nil {
				continue
			}
		}
		select {
		case <-wait.done:
		case <-ctx.Done():
			return nil, false, ctx.Err()
		}
		if wait.domain == domains[0] && (wait.err != nil || slices.Contains(domains, wait.conn.dialled.Domain)) {
			return wait.conn, true, wait.err
		}
	}
}

func (t *dialTable) at(to place) []*dial {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byPlace[to]
}

// startDial returns nil if the dials to that place are no longer those that the caller saw.
func (a *Agent) startDial(to place, domains []string, seen []*dial) *dial {
	t, d := &a.dialled, &dial{place: to, domain: domains[0], done: make(chan struct{})}
	t.mu.Lock()
	if !slices.Equal(t.byPlace[to], seen) {
		t.mu.Unlock()
		return nil
	}
	if t.byPlace == nil {
		t.byPlace, t.byConn = map[place][]*dial{}, map[*conn]*dial{}
	}
	t.byPlace[to] = append(slices.Clip(seen), d)
	t.mu.Unlock()

	// Others may wait for this too, so it outlives a caller who gives up.
	if !a.spawn(func() {
		if d.conn, d.err = a.dial(to, domains); d.err != nil {
			a.noteFailure(siptrust.Target{Addr: to.addr, Transport: to.transport, Domain: domains[0]})
		}
		t.finish(d)
	}) {
		d.err = errAgentClosed
		t.finish(d)
	}
	return d
}

func (t *dialTable) finish(d *dial) {
	var idlest *conn
	t.mu.Lock()
	if d.err != nil || d.conn.isShut() {
		t.remove(d)
	} else {
		if len(t.byConn) >= maxDialled {
			idlest = t.idlest()
			t.remove(t.byConn[idlest])
		}
		t.byConn[d.conn] = d
	}
	close(d.done)
	t.mu.Unlock()
	if idlest != nil {
		idlest.shut(errors.New("it made room for another"))
	}
}

// idlest looks at a few connections, from a random start.
func (t *dialTable) idlest() (found *conn) {
	seen := 0
	for c := range t.byConn {
		if found == nil || c.used.Load() < found.used.Load() {
			found = c
		}
		if seen++; seen == 64 {
			break
		}
	}
	return found
}

func (t *dialTable) drop(c *conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if d := t.byConn[c]; d != nil {
		t.remove(d)
	}
}

func (t *dialTable) remove(d *dial) {
	delete(t.byConn, d.conn)
	t.byPlace[d.place] = slices.DeleteFunc(slices.Clone(t.byPlace[d.place]), func(other *dial) bool { return other == d })
	if len(t.byPlace[d.place]) == 0 {
		delete(t.byPlace, d.place)
	}
}

// dial asks for each domain in turn, since a server may choose its certificate by the name.
func (a *Agent) dial(to place, domains []string) (*conn, error) {
	dialer := net.Dialer{Timeout: a.timeout}
	if to.local.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(to.local)
	}
	for i := 0; ; i++ {
		raw, err := dialer.DialContext(a.ctx, "tcp", to.addr.String())
		if err != nil {
			return nil, err
		}
		c, err := a.handshake(raw, siptrust.Target{Addr: to.addr, Transport: to.transport, Domain: domains[i]})
		if err == nil {
			return c, cmp.Or(c.admit(), a.handOver(c))
		}
		_ = raw.Close()
		if i == len(domains)-1 || !errors.Is(err, siptrust.ErrDomainMismatch) {
			err = fmt.Errorf("%v handshake with %s: %w", to.transport, domains[i], err)
			a.refused(raw.RemoteAddr(), err)
			return nil, err
		}
	}
}

func (a *Agent) handshake(raw net.Conn, target siptrust.Target) (*conn, error) {
	trust := a.trust.Load()
	config, err := trust.policy.ClientConfig(target.Domain, trust.own)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(a.ctx, a.timeout)
	defer cancel()
	secure := tls.Client(raw, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, err
	}
	var above net.Conn = secure
	if target.Transport == siptrust.WSS {
		if above, err = upgrade(ctx, secure, target); err != nil {
			return nil, err
		}
	}
	c := a.newConn(raw, above, secure.ConnectionState())
	c.dialled = &target
	c.used.Store(time.Now().UnixNano())
	c.stream.Store(&stream{transport: target.Transport, writer: &sip.TCPConnection{Conn: c}})
	return c, nil
}

func (c *conn) carries(transport siptrust.Transport) bool {
	s := c.stream.Load()
	return s != nil && s.transport == transport
}
