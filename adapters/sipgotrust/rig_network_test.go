package sipgotrust_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A line is a listener that counts its connections, and can cut them.
type line struct {
	net.Listener
	mu    sync.Mutex
	conns []net.Conn
}

func newLine(t testing.TB) *line {
	l := &line{Listener: testpki.Must(net.Listen("tcp", "127.0.0.1:0"))}
	t.Cleanup(func() { _ = l.Close(); l.cut() })
	return l
}

func (l *line) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.conns = append(l.conns, conn)
	}
	return conn, err
}

func (l *line) port() uint16 { return netip.MustParseAddrPort(l.Addr().String()).Port() }

func (l *line) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.conns)
}

func (l *line) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.conns {
		_ = conn.Close()
	}
}

// requireClosed reads until the other end has closed.
func requireClosed(t *testing.T, conn net.Conn) {
	t.Helper()
	_, err := io.Copy(io.Discard, conn)
	require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
}

// A wrapping listener passes its connections through a function.
type wrapping struct {
	net.Listener
	wrap func(net.Conn) net.Conn
}

func (l wrapping) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return l.wrap(conn), nil
}

// A translated connection comes from another address, as through a NAT.
type translated struct {
	net.Conn
	from net.Addr
}

func (c translated) RemoteAddr() net.Addr { return c.from }

// allFrom makes every connection of a listener come from one address.
func allFrom(from net.Addr, listener net.Listener) net.Listener {
	return wrapping{listener, func(conn net.Conn) net.Conn { return translated{conn, from} }}
}

// accepting runs a function for each connection of a line.
func accepting(l *line, serve func(net.Conn)) *line {
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go serve(conn)
		}
	}()
	return l
}

// newSink returns a line that accepts and then says nothing. To TLS, that is a black hole.
func newSink(t *testing.T) *line { return accepting(newLine(t), func(net.Conn) {}) }

// newSlammer returns a line that hangs up at once. Unlike a closed port, no other process can take it.
func newSlammer(t *testing.T) *line {
	return accepting(newLine(t), func(conn net.Conn) { _ = conn.Close() })
}

// A gate holds up a listener's connections while it is shut.
type gate struct {
	mu      sync.Mutex
	opened  chan struct{} // nil while the gate is open
	waiting chan struct{} // gets a value for each connection that is held up
}

func newGate(t *testing.T) *gate {
	g := &gate{waiting: make(chan struct{}, 100)}
	t.Cleanup(g.open)
	return g
}

func (g *gate) shut() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.opened = make(chan struct{})
}

func (g *gate) open() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.opened != nil {
		close(g.opened)
		g.opened = nil
	}
}

func (g *gate) isShut() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.opened != nil
}

// pass returns once the gate is open.
func (g *gate) pass() {
	g.mu.Lock()
	opened := g.opened
	g.mu.Unlock()
	if opened != nil {
		g.waiting <- struct{}{}
		<-opened
	}
}

// A heldPacketConn stops at a gate between reading a datagram and handing it to sipgo.
type heldPacketConn struct {
	net.PacketConn
	gate *gate
}

func (c heldPacketConn) ReadFrom(p []byte) (int, net.Addr, error) {
	n, from, err := c.PacketConn.ReadFrom(p)
	if err == nil {
		c.gate.pass()
	}
	return n, from, err
}

func (n *node) serveHeldUDP(t *testing.T, held *gate) uint16 {
	socket := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = socket.Close() })
	go func() { _ = n.server.ServeUDP(heldPacketConn{socket, held}) }()
	return netip.MustParseAddrPort(socket.LocalAddr().String()).Port()
}

// A cable carries TCP connections to a port, and can fail without closing them.
type cable struct {
	*line
	*gate                    // while it is shut, nothing more is read, so writes get stuck
	deadThrough atomic.Int64 // the connections up to this number lose all that is sent
}

func newCable(t *testing.T, port uint16) *cable {
	c := &cable{line: newLine(t), gate: newGate(t)}
	var count atomic.Int64
	accepting(c.line, func(near net.Conn) {
		number := count.Add(1)
		far, err := net.Dial("tcp", loopbackAt(port))
		if err != nil {
			return
		}
		context.AfterFunc(t.Context(), func() { _ = far.Close() })
		go c.carry(number, near, far)
		c.carry(number, far, near)
	})
	return c
}

func (c *cable) carry(number int64, from, to net.Conn) {
	buffer := make([]byte, 4096)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			break
		}
		c.pass()
		if number > c.deadThrough.Load() {
			_, _ = to.Write(buffer[:n]) // the other direction notices a failure
		}
	}
	if number > c.deadThrough.Load() {
		_ = to.Close()
	}
}

// loseOpen black-holes the connections that are open, as a NAT does that has forgotten them.
func (c *cable) loseOpen() { c.deadThrough.Store(int64(c.count())) }

// loseAll black-holes later connections too.
func (c *cable) loseAll() { c.deadThrough.Store(1 << 30) }

func loopbackAt(port uint16) string { return fmt.Sprint("127.0.0.1:", port) }
