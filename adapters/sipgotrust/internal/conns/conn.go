package conns

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/siptrust/siptrust"
)

// farewell is how long a closing connection tries to say so in TLS.
const farewell = 250 * time.Millisecond

// ErrClosedByStack is the cause for a connection that the SIP stack has closed.
var ErrClosedByStack = errors.New("the stack has closed it")

// lastID counts across pools, so that an id of one means nothing to another.
var lastID atomic.Uint64

// NewID returns an id that no connection has had.
func NewID() string { return strconv.FormatUint(lastID.Add(1), 10) }

// A Conn is a TLS or WSS connection. We have dialled it or accepted it, or else it is
// external: a stack has accepted it by itself, with [Pool.ServerConfig].
type Conn struct {
	// These never change.
	pool      *Pool
	id        string
	raw       net.Conn // below TLS
	stream    net.Conn // above TLS, and above WebSocket if we dialled that; nil if external
	remote    net.Addr
	address   string // remote, as text
	presented []*x509.Certificate
	framing   *Framing
	made      time.Time

	// These are set only if we dialled it, and never change.
	target siptrust.Target
	server []siptrust.Target // the addresses that were raced
	key    dialKey
	offer  *certificateOffer
	probe  bool // nobody was waiting for it

	admitted atomic.Bool  // Config.Opened has been told of it
	lastUsed atomic.Int64 // when a request last left, in nanoseconds

	judging sync.Mutex // lets one judge at a time, so that an older policy's verdict cannot come last
	verdict atomic.Pointer[Verdict]

	writer atomic.Pointer[io.Writer] // set by Attach
	turn   chan struct{}             // holds a value while someone writes

	watch watch

	shutting sync.Once
	done     chan struct{}
	cause    error // set before done is closed
}

func (p *Pool) newConn(raw, stream net.Conn, presented []*x509.Certificate) *Conn {
	remote := raw.RemoteAddr()
	c := &Conn{
		pool: p, id: NewID(), raw: raw, stream: stream, remote: remote, address: remote.String(),
		presented: presented, framing: new(Framing), made: time.Now(), turn: make(chan struct{}, 1), done: make(chan struct{}),
	}
	c.lastUsed.Store(time.Now().UnixNano())
	c.watch.lastHeard = time.Now()
	c.watch.unresponsive = make(chan struct{})
	return c
}

// A Framing says whether a connection is TLS or WSS. For one that we accepted, only
// its first message shows that. A Framing does not keep its connection alive.
type Framing struct{ webSocket atomic.Bool }

// Transport is TLS until the connection is known to be WSS.
func (f *Framing) Transport() siptrust.Transport {
	if f.webSocket.Load() {
		return siptrust.WSS
	}
	return siptrust.TLS
}

// ID returns a text that no other connection has had.
func (c *Conn) ID() string { return c.id }

// RemoteAddr returns the peer's address.
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

// LocalAddr returns our address.
func (c *Conn) LocalAddr() net.Addr { return c.raw.LocalAddr() }

// Address returns the peer's address as text.
func (c *Conn) Address() string { return c.address }

// Target returns what we dialled. It is zero if the peer came to us.
func (c *Conn) Target() siptrust.Target { return c.target }

// IsDialled reports whether we dialled the connection.
func (c *Conn) IsDialled() bool { return c.target.Addr.IsValid() }

// IsExternal reports whether a stack has accepted the connection by itself.
func (c *Conn) IsExternal() bool { return c.stream == nil }

// Framing returns the connection's own Framing.
func (c *Conn) Framing() *Framing { return c.framing }

// Transport is TLS or WSS.
func (c *Conn) Transport() siptrust.Transport { return c.framing.Transport() }

// Attach says how messages are written to the connection. Each Write is one message.
func (c *Conn) Attach(transport siptrust.Transport, writer io.Writer) {
	c.framing.webSocket.Store(transport == siptrust.WSS)
	c.writer.Store(&writer)
}

// IsAttached reports whether messages can be sent on the connection.
func (c *Conn) IsAttached() bool { return c.writer.Load() != nil }

// HasProvedKey reports whether the handshake is known to have finished. That of an
// external connection is out of our sight, so only its first message shows it.
func (c *Conn) HasProvedKey() bool { return !c.IsExternal() || c.IsAttached() }

// Stream returns the connection for the SIP stack to read. Its Close does not block.
func (c *Conn) Stream() net.Conn { return stream{c.stream, c} }

type stream struct {
	net.Conn
	conn *Conn
}

func (s stream) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n > 0 || err == nil { // an error that came with bytes comes again
		s.conn.Heard(p[:n])
		return n, nil
	}
	s.conn.readFailed(err)
	return 0, err
}

func (s stream) Close() error {
	s.conn.Shut(ErrClosedByStack)
	return nil
}

func (c *Conn) readFailed(err error) {
	// Under TLS 1.3, a server refuses our certificate after our handshake is done.
	if c.IsDialled() && !c.isShut() && !c.hasSpoken() {
		err = c.offer.explain(err)
		if isAlert(err) {
			c.pool.refused(c.remote, err)
		}
		// No request is there to blame the target. But a server may close an idle connection.
		if c.probe && time.Since(c.made) < c.pool.config.Timeout {
			c.pool.failed(Failure{Target: c.target, Err: err})
		}
	}
	c.Shut(err)
}

// ErrDropped is the error of a message that was no longer wanted when its turn came.
var ErrDropped = errors.New("the request was dropped before it was written")

// Send writes one message. It closes a connection whose peer does not take the message
// within the Timeout.
func (c *Conn) Send(message []byte) error {
	if err := c.TakeTurn(nil); err != nil {
		return err
	}
	return c.SendInTurn(message)
}

// TakeTurn waits until nobody else writes, or until drop is closed. After it has succeeded,
// call [Conn.SendInTurn] once.
func (c *Conn) TakeTurn(drop <-chan struct{}) error {
	select {
	case c.turn <- struct{}{}:
	case <-drop:
		return ErrDropped
	case <-c.done:
		return c.Err()
	}
	select {
	case <-drop: // both were ready
		<-c.turn
		return ErrDropped
	default:
		return nil
	}
}

// SendInTurn is [Conn.Send] for a caller who has the turn. It gives the turn up.
func (c *Conn) SendInTurn(message []byte) error {
	err := c.write(message)
	<-c.turn
	if err == nil {
		return nil
	}
	select { // the reader may be about to learn why
	case <-c.done:
	case <-time.After(farewell):
		c.Shut(err)
	}
	return c.Err()
}

// write needs the turn. It leaves no deadline behind, because TLS and the stack also
// write by themselves, as when they answer a key update or a ping.
func (c *Conn) write(message []byte) error {
	if c.isShut() {
		return net.ErrClosed
	}
	_ = c.raw.SetWriteDeadline(time.Now().Add(c.pool.config.Timeout)) // a closed socket fails the write too
	_, err := (*c.writer.Load()).Write(message)
	_ = c.raw.SetWriteDeadline(time.Time{})
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.Shut(fmt.Errorf("the peer does not read: %w", err))
	}
	return err
}

// Done is closed when the connection is.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Cause says why the connection has closed. Call it only after that.
func (c *Conn) Cause() error { return c.cause }

// Err is [Conn.Cause] as the error of a request. It matches [net.ErrClosed].
func (c *Conn) Err() error {
	return fmt.Errorf("the connection to %v has ended: %w (%w)", c.remote, c.cause, net.ErrClosed)
}

func (c *Conn) isShut() bool {
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// IsOpen reports whether the connection is open.
func (c *Conn) IsOpen() bool {
	if c.IsExternal() && !c.isShut() && c.socketIsClosed() {
		c.Shut(ErrClosedByStack)
	}
	return !c.isShut()
}

// socketIsClosed is for an external connection, whose end nobody tells us of. Setting a
// deadline is the one call of a net.Conn that fails on a closed socket and never blocks.
func (c *Conn) socketIsClosed() bool {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
		return c.raw.SetWriteDeadline(time.Time{}) != nil
	default: // a write is under way, and needs its deadline; it will find out by itself
		return false
	}
}

// Shut closes the connection, and does not block. Only the first cause counts.
func (c *Conn) Shut(cause error) {
	first := false
	c.shutting.Do(func() {
		first, c.cause = true, cause
		close(c.done)
	})
	if !first {
		return
	}
	c.stopWatch()
	if !c.pool.spawn(c.hangUp) {
		c.hangUp() // the pool is closing, and waits for this call instead
	}
}

func (c *Conn) hangUp() {
	if !c.IsExternal() {
		timer := time.AfterFunc(farewell, func() { _ = c.raw.Close() })
		_ = c.stream.Close()
		timer.Stop()
	}
	_ = c.raw.Close()
	c.pool.remove(c)
	if c.admitted.Load() {
		c.pool.config.Closed(c)
	}
}
