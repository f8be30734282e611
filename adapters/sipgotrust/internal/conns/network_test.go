package conns_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// This file is a network in memory. Its addresses are only data.

const ping, pong = "\r\n\r\n", "\r\n"

// A list is a slice that goroutines share.
type list[T any] struct {
	mu    sync.Mutex
	items []T
}

func (l *list[T]) add(item T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.items = append(l.items, item)
}

func (l *list[T]) all() []T {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.items)
}

// A socket is one end of a connection.
type socket struct {
	net.Conn
	remote netip.AddrPort
	closed atomic.Bool
}

func (s *socket) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(s.remote) }

func (s *socket) Close() error {
	s.closed.Store(true)
	return s.Conn.Close()
}

// connect returns our end and the peer's. Like TCP and unlike [net.Pipe], it holds
// some data that has not been read yet.
func connect(remote netip.AddrPort) (ours *socket, theirs net.Conn) {
	near, nearWire := net.Pipe()
	theirs, farWire := net.Pipe()
	carry(nearWire, farWire)
	carry(farWire, nearWire)
	return &socket{Conn: near, remote: remote}, theirs
}

func carry(from, to net.Conn) {
	packets := make(chan []byte, 16)
	go func() {
		defer close(packets)
		for {
			packet := make([]byte, 4096)
			n, err := from.Read(packet)
			if err != nil {
				return
			}
			packets <- packet[:n]
		}
	}()
	go func() {
		defer to.Close()
		for packet := range packets {
			_, _ = to.Write(packet) // what comes after a close is lost
		}
	}()
}

// A peer is the far end of a TLS connection. It notes all that it reads.
type peer struct {
	*tls.Conn
	raw    net.Conn
	pongs  atomic.Bool // it answers pings
	pings  list[time.Time]
	heard  list[string] // all else
	sawEnd atomic.Bool
}

func (p *peer) read() {
	defer p.raw.Close()
	defer p.sawEnd.Store(true)
	buffer := make([]byte, 16384)
	for {
		n, err := p.Read(buffer)
		if err != nil {
			return
		}
		if string(buffer[:n]) != ping {
			p.heard.add(string(buffer[:n]))
			continue
		}
		p.pings.add(time.Now())
		if p.pongs.Load() {
			p.say(pong)
		}
	}
}

func (p *peer) say(text string) {
	_, _ = io.WriteString(p, text) // a test sees a failure by what does not arrive
}

// A host is what answers at an address.
type host struct {
	config  *tls.Config
	delay   time.Duration // of the TCP connection
	refuses bool
	mute    bool // it accepts, but never begins TLS
	stuck   bool // it reads nothing after the handshake

	peers list[*peer]
}

const never = 1000 * time.Hour

func (h *host) dial(ctx context.Context, addr netip.AddrPort, testEnds <-chan struct{}) (*socket, error) {
	select {
	case <-time.After(h.delay):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if h.refuses {
		return nil, syscall.ECONNREFUSED
	}
	ours, theirs := connect(addr)
	p := &peer{Conn: tls.Server(theirs, h.config), raw: theirs}
	h.peers.add(p)
	go func() {
		defer theirs.Close()
		switch {
		case h.mute:
			<-testEnds
		case h.stuck:
			_ = p.Handshake() // the client reports a failure
			<-testEnds
		default:
			p.read()
		}
	}()
	return ours, nil
}

// last returns the far end of the host's latest connection.
func (h *host) last() *peer {
	peers := h.peers.all()
	return peers[len(peers)-1]
}

// A port is a [net.Listener].
type port struct {
	sockets chan net.Conn
	errs    chan error
	closed  chan struct{}
	closing sync.Once
}

func newPort() *port {
	return &port{sockets: make(chan net.Conn), errs: make(chan error), closed: make(chan struct{})}
}

func (p *port) Accept() (net.Conn, error) {
	select {
	case conn := <-p.sockets:
		return conn, nil
	case err := <-p.errs:
		return nil, err
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *port) Close() error {
	p.closing.Do(func() { close(p.closed) })
	return nil
}

func (p *port) Addr() net.Addr { return new(net.TCPAddr) }
