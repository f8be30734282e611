package bridge

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
)

// This file closes the user agent so that nothing is left behind.
//
// sipgo dispatches each request in a new goroutine, and its Close neither waits for those nor
// stops them. A request that comes late finds the pool empty, so sipgo dials its Via. It also
// gets a transaction that nothing ends, so its handler may wait for ever.

const (
	// maxRecentSources bounds the sources that may still have a request on its way.
	maxRecentSources = 4096

	// dispatchTime is what a request is given to reach its transaction before the pools empty.
	dispatchTime = 50 * time.Millisecond

	// sweepTime bounds the wait for the transactions to end.
	sweepTime = time.Second
)

// A poolKey is a source in the pool of one transport.
type poolKey struct {
	transport siptrust.Transport
	source    string
}

type shutdown struct {
	begin sync.Once
	begun chan struct{}

	lastRequest atomic.Int64 // when, in nanoseconds
	sources     *recent.Map[poolKey, struct{}]
}

func (s *shutdown) hasBegun() bool {
	select {
	case <-s.begun:
		return true
	default:
		return false
	}
}

// admit notes a request that is on its way to sipgo's transaction layer, or stops it.
func (s *shutdown) admit(req *sip.Request, transport siptrust.Transport) {
	// Noted first, so that Close either sees this request or is seen by it.
	s.sources.Put(poolKey{transport, req.MessageData.Source()}, struct{}{})
	if s.hasBegun() {
		req.SetTransport("of a closed Agent") // a hook cannot drop a message, but sipgo refuses this one
		return
	}
	s.lastRequest.Store(time.Now().UnixNano())
}

// Stop keeps further requests from their handlers. It is the first step of closing.
func (b *Bridge) Stop() { b.shutdown.begin.Do(func() { close(b.shutdown.begun) }) }

// Close closes sipgo's connections and ends its transactions. Call it after [Bridge.Stop].
func (b *Bridge) Close() {
	sinceRequest := time.Since(time.Unix(0, b.shutdown.lastRequest.Load()))
	time.Sleep(min(dispatchTime, dispatchTime-sinceRequest))

	// The connections go first. To end a transaction waits for its write, which may be stuck.
	// The secure pools are not emptied yet: package conns has closed our connections there, and
	// sipgo's WSS has no dialer that could refuse.
	for _, transport := range []siptrust.Transport{siptrust.UDP, siptrust.TCP, siptrust.WS} {
		_ = b.pool(transport).Clear() // its errors are of connections that were closed already
	}
	for _, key := range b.shutdown.sources.Keys() {
		pool := b.pool(key.transport)
		if displaced := pool.Get(key.source); displaced != nil {
			_, _ = displaced.TryClose() // gives back the reference that Get took
			go displaced.Close()        //nolint:errcheck // it may be from a listener that is not ours, and be slow to close
		}
		pool.Add(key.source, closedConnection(key.transport))
	}

	// A connection that another has displaced from the pool is still open, and may be stuck.
	swept := make(chan struct{})
	go func() {
		b.ua.TransactionLayer().Close()
		close(swept)
	}()
	select {
	case <-swept:
	case <-time.After(sweepTime):
	}
	sweepAfter(b.ua.TransactionLayer(), dispatchTime)
	time.AfterFunc(sweepTime, func() {
		_ = b.pool(siptrust.TLS).Clear()
		_ = b.pool(siptrust.WSS).Clear()
	})
}

// sweepAfter ends the transactions of requests that are later still. Nothing tells us of those, so it
// looks ever less often, for as long as a transaction can last.
func sweepAfter(transactions *sip.TransactionLayer, wait time.Duration) {
	time.AfterFunc(wait, func() {
		transactions.Close()
		if wait < sip.Timer_B/2 {
			sweepAfter(transactions, 2*wait)
		}
	})
}

// closedConnection returns what stands in an emptied pool, so that sipgo dials nothing for a late
// request. It is of sipgo's own type for the transport, because sipgo asserts that type of what it
// finds there just before a dial.
func closedConnection(transport siptrust.Transport) sip.Connection {
	switch transport {
	case siptrust.UDP:
		return &sip.UDPConnection{PacketConn: closedSocket{}}
	case siptrust.WS, siptrust.WSS:
		return &sip.WSConnection{Conn: closedSocket{}}
	}
	return &sip.TCPConnection{Conn: closedSocket{}}
}

// A closedSocket is a [net.Conn] and a [net.PacketConn] on which nothing can be read or written.
type closedSocket struct{}

func (closedSocket) Read([]byte) (int, error)               { return 0, conns.ErrClosed }
func (closedSocket) Write([]byte) (int, error)              { return 0, conns.ErrClosed }
func (closedSocket) ReadFrom([]byte) (int, net.Addr, error) { return 0, nil, conns.ErrClosed }
func (closedSocket) WriteTo([]byte, net.Addr) (int, error)  { return 0, conns.ErrClosed }
func (closedSocket) Close() error                           { return nil }
func (closedSocket) LocalAddr() net.Addr                    { return new(net.TCPAddr) }
func (closedSocket) RemoteAddr() net.Addr                   { return new(net.TCPAddr) }
func (closedSocket) SetDeadline(time.Time) error            { return conns.ErrClosed }
func (closedSocket) SetReadDeadline(time.Time) error        { return conns.ErrClosed }
func (closedSocket) SetWriteDeadline(time.Time) error       { return conns.ErrClosed }
