package soak

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A line is a listener whose connections can be cut, silenced or held up, and which can stop taking them.
type line struct {
	net.Listener
	stopped atomic.Bool
	slow    atomic.Bool // each read waits, and takes little
	open    sync.Map
}

func newLine() *line { return &line{Listener: testpki.Must(net.Listen("tcp", "127.0.0.1:0"))} }

func (l *line) Accept() (net.Conn, error) {
	for {
		raw, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		conn := &lineConn{Conn: raw, line: l, closed: make(chan struct{})}
		if l.open.Store(conn, true); !l.stopped.Load() {
			return conn, nil
		}
		_ = conn.Close()
	}
}

func (l *line) each(do func(*lineConn)) {
	for conn := range l.open.Range {
		do(conn.(*lineConn))
	}
}

func (l *line) cut() { l.each(func(c *lineConn) { _ = c.Close() }) }

// silence loses all that the open connections carry from here on, as a NAT does that has
// forgotten them. New connections work.
func (l *line) silence() { l.each(func(c *lineConn) { c.silent.Store(true) }) }

// cutSilent stands in for TCP's own keep-alive, which takes minutes.
func (l *line) cutSilent() {
	l.each(func(c *lineConn) {
		if c.silent.Load() {
			_ = c.Close()
		}
	})
}

type lineConn struct {
	net.Conn
	line      *line
	silent    atomic.Bool
	closeOnce sync.Once
	closed    chan struct{}

	mu      sync.Mutex // guards the writes, and all below
	holding bool
	held    []byte
}

func (c *lineConn) Read(p []byte) (int, error) {
	if c.line.slow.Load() {
		time.Sleep(10 * time.Millisecond)
		p = p[:min(len(p), 8<<10)]
	}
	for {
		n, err := c.Conn.Read(p)
		if !c.silent.Load() {
			return n, err
		}
		if err != nil {
			<-c.closed // the peer's close is lost too
			return 0, err
		}
	}
}

func (c *lineConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.silent.Load():
		return len(p), nil
	case c.holding:
		c.held = append(c.held, p...)
		return len(p), nil
	}
	return c.Conn.Write(p)
}

// hold keeps back what the server writes, until release.
func (c *lineConn) hold() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.holding = true
}

func (c *lineConn) release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.held) > 0 {
		// The client may have gone, and the deadline of the last write may have passed.
		_ = c.SetWriteDeadline(time.Now().Add(patience))
		_, _ = c.Conn.Write(c.held)
	}
	c.holding, c.held = false, nil
}

func (c *lineConn) Close() error {
	c.line.open.Delete(c)
	c.closeOnce.Do(func() { close(c.closed) })
	return c.Conn.Close()
}
