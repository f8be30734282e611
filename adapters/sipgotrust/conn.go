package sipgotrust

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

const (
	// How long a closing connection tries to say so in TLS.
	farewell = 250 * time.Millisecond

	// How long a closed connection keeps its place in the tables, for the sake of
	// the requests that it carried and that sipgo has yet to dispatch.
	quarantine = 2 * time.Second
)

// lastID counts across Agents, so that one's Flow is nothing to another.
var lastID atomic.Uint64

// A conn is a TLS or WSS connection that the Agent has accepted or dialled, or has
// borrowed: one that a stack accepted by itself, with [Agent.ServerConfig].
type conn struct {
	net.Conn // the SIP or WebSocket bytes; nil if borrowed

	agent     *Agent
	id        string
	raw       net.Conn // below TLS
	remote    net.Addr
	address   string           // remote, as text
	key       net.Addr         // what sipgo takes for the remote address
	dialled   *siptrust.Target // nil if the peer came to us
	presented []*x509.Certificate

	judging sync.Mutex
	verdict atomic.Pointer[verdict]
	stream  atomic.Pointer[stream] // for an accepted one, known from its first message

	delivering atomic.Bool   // sipgo is between two reads, so may be passing on a message
	heard      atomic.Uint64 // how many messages have come
	deafAt     atomic.Uint64 // one more than that, when a request last went unanswered
	pending    atomic.Int64  // client transactions
	used       atomic.Int64  // when a request last went, in nanoseconds
	batch      batch
	watchdog   watchdog

	shutting sync.Once
	done     chan struct{}
	cause    error // set before done is closed
}

// A stream is how messages are written to a connection.
type stream struct {
	transport siptrust.Transport
	source    string // what its requests have as their Source
	writer    sip.Connection
}

func (a *Agent) newConn(raw, above net.Conn, state tls.ConnectionState) *conn {
	return &conn{Conn: above, agent: a, id: strconv.FormatUint(lastID.Add(1), 10), raw: raw, remote: raw.RemoteAddr(), address: raw.RemoteAddr().String(),
		presented: state.PeerCertificates, done: make(chan struct{})}
}

// admit puts a connection in the table, if its peer passes. It judges before and,
// after an Update that missed the connection, again.
func (c *conn) admit() error {
	judgedBy := c.agent.trust.Load()
	if v := c.judge(); v.refused {
		return v.err
	}
	err := c.agent.conns.add(c)
	if err = cmp.Or(err, c.agent.check()); err != nil {
		c.shut(err)
		return err
	}
	if c.agent.trust.Load() != judgedBy && c.judge().refused {
		return c.cause
	}
	return nil
}

func (c *conn) isBorrowed() bool { return c.Conn == nil }

func (c *conn) isShut() bool {
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// isOpen asks the socket of a borrowed connection, whose end nobody tells us of.
func (c *conn) isOpen() bool {
	if c.isBorrowed() && !c.isShut() && c.raw.SetWriteDeadline(time.Time{}) != nil {
		c.shut(errClosedByStack)
	}
	return !c.isShut()
}

var errClosedByStack = errors.New("the stack has closed it")

func (c *conn) RemoteAddr() net.Addr { return c.key }

// Read reports every end as EOF, or sipgo would log it as an error.
func (c *conn) Read(p []byte) (int, error) {
	c.delivering.Store(false)
	n, err := c.Conn.Read(p)
	if n > 0 || err == nil { // an error comes again
		c.delivering.Store(true)
		return n, nil
	}
	// Under TLS 1.3, a server refuses our certificate after our handshake is done.
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" && c.dialled != nil && c.heard.Load() == 0 {
		err = fmt.Errorf("the server refused our certificate: %w", err)
		c.agent.refused(c.remote, err)
	}
	c.shut(err)
	return 0, io.EOF
}

func (c *conn) closedError() error {
	return fmt.Errorf("the connection to %v has ended: %w (%w)", c.remote, c.cause, net.ErrClosed)
}

// Close does not block: sipgo calls it under its pool's lock.
func (c *conn) Close() error {
	c.shut(errClosedByStack)
	return nil
}

func (c *conn) shut(cause error) {
	c.shutting.Do(func() {
		c.cause = cause
		close(c.done)
		if !c.agent.spawn(c.hangUp) {
			c.hangUp()
		}
		time.AfterFunc(quarantine, func() { c.agent.conns.forget(c) })
	})
}

func (c *conn) hangUp() {
	if !c.isBorrowed() {
		defer time.AfterFunc(farewell, func() { _ = c.raw.Close() }).Stop()
		_ = c.Conn.Close()
	}
	_ = c.raw.Close()
	if c.dialled != nil {
		c.agent.dialled.drop(c)
	}
}
