package bridge

import (
	"net"
	"sync"
	"sync/atomic"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

// A handover is the listener through which sipgo gets the connections that we dial. Only
// from a listener does sipgo read a connection that it did not make.
//
// WSS connections come this way too, as a plain stream of messages, because ServeWSS would
// take the peer for a client.
type handover struct {
	links   chan *link
	done    <-chan struct{}
	serving sync.Once
	addr    atomic.Pointer[net.Addr] // of our first real listener
}

func (b *Bridge) handOver(l *link) error {
	h := &b.handover
	h.serving.Do(func() {
		go b.ua.TransportLayer().ServeTLS(h) //nolint:errcheck // it ends only when the Bridge closes
	})
	select {
	case h.links <- l:
		return nil
	case <-h.done:
		return conns.ErrClosed
	}
}

func (h *handover) Accept() (net.Conn, error) {
	select {
	case l := <-h.links:
		return l, nil
	case <-h.done:
		return nil, net.ErrClosed
	}
}

// Addr is that of a real listener, if we have one. sipgo takes its listening port from
// whatever is served first, and that may be the handover.
func (h *handover) Addr() net.Addr {
	if addr := h.addr.Load(); addr != nil {
		return *addr
	}
	return new(net.TCPAddr)
}

func (h *handover) Close() error { return nil }

// Listener returns a listener that gives sipgo the connections that we accept.
//
// Their handshakes are done by then. sipgo calls RemoteAddr in its accept loop, and that of
// a wrapper may wait for the peer.
func (b *Bridge) Listener(accepting *conns.Listener, addr net.Addr) net.Listener {
	if _, _, err := sip.ParseAddr(addr.String()); err == nil {
		b.handover.addr.CompareAndSwap(nil, &addr)
	}
	return &listener{accepting, b, addr}
}

type listener struct {
	*conns.Listener
	bridge *Bridge
	addr   net.Addr
}

func (l *listener) Addr() net.Addr { return l.addr }

func (l *listener) Accept() (net.Conn, error) {
	for {
		c, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if link := l.bridge.sources.of(c); link != nil { // or else it has long been closed
			return link, nil
		}
	}
}
