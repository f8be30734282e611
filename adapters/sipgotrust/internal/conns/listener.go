package conns

import (
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"sync"
	"syscall"
	"time"
)

const (
	// maxHandshakes bounds a listener's handshakes under way, and also those that wait.
	maxHandshakes = 16384

	// descriptorWait is how long a listener waits when the process has no descriptor left.
	descriptorWait = 50 * time.Millisecond
)

var errCrowdedOut = fmt.Errorf("it was the oldest of %d handshakes under way", maxHandshakes)

// A Listener runs TLS over another listener, and passes on the clients that are admitted.
//
// After a restart, every phone comes at once. A listener that started every handshake
// would finish them all late, and sign for phones that had given up. So accepted sockets
// wait in a queue, and the newest goes first: its phone is the surest to be there still.
type Listener struct {
	pool  *Pool
	inner net.Listener
	ctx   context.Context // ends when the listener stops
	stop  context.CancelCauseFunc

	arrived chan struct{} // holds a value when the queue may have grown
	ready   chan *Conn

	mu       sync.Mutex // guards all below
	queue    []arrival  // oldest first
	running  list.List  // each handshake's context.CancelCauseFunc, oldest first
	warnedAt time.Time
}

type arrival struct {
	raw net.Conn
	at  time.Time
}

// Listen starts to accept. The listener stops when the pool closes.
func (p *Pool) Listen(inner net.Listener) *Listener {
	l := &Listener{pool: p, inner: inner, arrived: make(chan struct{}, 1), ready: make(chan *Conn)}
	l.ctx, l.stop = context.WithCancelCause(context.Background())
	if !p.spawn(l.run) {
		l.stop(ErrClosed)
	}
	return l
}

// Accept returns a connection whose handshake is done.
func (l *Listener) Accept() (*Conn, error) {
	select {
	case c := <-l.ready:
		return c, nil
	case <-l.ctx.Done():
		return nil, context.Cause(l.ctx)
	}
}

// Close closes the inner listener, and ends the handshakes under way.
func (l *Listener) Close() error {
	l.stop(net.ErrClosed)
	return l.inner.Close()
}

func (l *Listener) run() {
	defer context.AfterFunc(l.pool.ctx, func() { _ = l.Close() })()
	var starter sync.WaitGroup
	starter.Go(l.startHandshakes)
	l.stop(l.acceptAll())
	starter.Wait()
	for _, waiting := range l.queue { // which nobody else touches by now
		_ = waiting.raw.Close()
	}
}

func (l *Listener) acceptAll() error {
	for {
		raw, err := l.inner.Accept()
		switch {
		case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
			time.Sleep(descriptorWait) // to pass this error on would end the serving for good
		case err != nil:
			return err
		default:
			l.enqueue(raw)
		}
	}
}

func (l *Listener) enqueue(raw net.Conn) {
	l.mu.Lock()
	l.queue = append(l.queue, arrival{raw, time.Now()})
	l.mu.Unlock()
	l.dropOverdue()
	select {
	case l.arrived <- struct{}{}:
	default:
	}
}

// dropOverdue closes the sockets that have waited for a Timeout, or that overfill the queue.
func (l *Listener) dropOverdue() {
	now, timeout := time.Now(), l.pool.config.Timeout
	var dropped []net.Conn
	l.mu.Lock()
	for len(l.queue) > 0 && (len(l.queue) > maxHandshakes || now.Sub(l.queue[0].at) > timeout) {
		dropped = append(dropped, l.queue[0].raw)
		l.queue[0] = arrival{}
		l.queue = l.queue[1:]
	}
	warn := len(dropped) > 0 && now.Sub(l.warnedAt) > timeout
	if warn {
		l.warnedAt = now
	}
	l.mu.Unlock()

	for _, raw := range dropped {
		_ = raw.Close()
	}
	if warn {
		slog.Warn("sipgotrust: clients come faster than their handshakes can be done, so the oldest are dropped", "listener", l.inner.Addr())
	}
}

// takeNewest returns nil if the queue is empty.
func (l *Listener) takeNewest() net.Conn {
	l.dropOverdue()
	l.mu.Lock()
	defer l.mu.Unlock()
	last := len(l.queue) - 1
	if last < 0 {
		return nil
	}
	raw := l.queue[last].raw
	l.queue[last] = arrival{}
	l.queue = l.queue[:last]
	return raw
}

func (l *Listener) startHandshakes() {
	for l.ctx.Err() == nil {
		raw := l.takeNewest()
		if raw == nil {
			select {
			case <-l.arrived:
			case <-l.ctx.Done():
			}
			continue
		}
		if !l.pool.spawn(func() { l.serve(raw) }) {
			_ = raw.Close()
		}
		// We run again once all that can run has done so. That paces the handshakes by the
		// processor itself. A silent client takes no processor time, so delays nobody.
		runtime.Gosched()
	}
}

func (l *Listener) serve(raw net.Conn) {
	limitUnacknowledged(raw)
	secure := tls.Server(raw, l.pool.config.Judge.trust.Load().server)
	if err := l.handshake(secure); err != nil {
		_ = raw.Close()
		// A load balancer's health check connects, and leaves before any ClientHello.
		isHealthCheck := isHangUp(err) && secure.ConnectionState().Version == 0
		if l.ctx.Err() == nil && !isHealthCheck {
			l.pool.refused(raw.RemoteAddr(), clientFailed(err))
		}
		return
	}
	c := l.pool.newConn(raw, secure, secure.ConnectionState().PeerCertificates)
	if err := l.pool.admit(c); err != nil {
		c.Shut(err)
		return
	}
	select {
	case l.ready <- c:
	case <-l.ctx.Done():
		c.Shut(net.ErrClosed)
	}
}

// handshake makes room by ending the oldest handshake, so that silent clients cannot
// keep others out.
func (l *Listener) handshake(secure *tls.Conn) error {
	ctx, end := context.WithCancelCause(l.ctx)
	defer end(nil)
	ctx, cancel := context.WithTimeout(ctx, l.pool.config.Timeout)
	defer cancel()

	l.mu.Lock()
	entry := l.running.PushBack(end)
	if l.running.Len() > maxHandshakes {
		endOldest := l.running.Remove(l.running.Front()).(context.CancelCauseFunc)
		endOldest(errCrowdedOut)
	}
	l.mu.Unlock()

	err := secure.HandshakeContext(ctx)

	l.mu.Lock()
	l.running.Remove(entry)
	l.mu.Unlock()
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// clientFailed words the error of a client's handshake.
func clientFailed(err error) error {
	if record, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		switch string(record.RecordHeader[:]) {
		case "PROXY", "\r\n\r\n\x00": // how versions 1 and 2 begin
			return fmt.Errorf("TLS handshake with a client: it sent a header of the PROXY protocol; turn that off at the load balancer, "+
				"or give Agent.Listener a listener that reads it: %w", err)
		}
	}
	return fmt.Errorf("TLS handshake with a client: %w", err)
}
