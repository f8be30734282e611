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
	"time"

	"github.com/siptrust/siptrust/adapters/internal/errno"
)

const (
	// maxHandshakes bounds a listener's handshakes, whether they run or wait.
	maxHandshakes = 16384

	// descriptorWait is how long a listener waits when the process has no descriptor left.
	descriptorWait = 50 * time.Millisecond
)

var (
	errCrowdedOut = fmt.Errorf("it was the oldest of %d handshakes under way", maxHandshakes)
	errNoTurn     = errors.New("its handshake had no turn in time")
)

// A Listener runs TLS over another listener, and passes on the clients that are admitted.
//
// After a restart, every phone comes at once. A listener that answered each ClientHello as it
// came would finish them all late, and sign for phones that had given up. So each waits for its
// turn in a queue, and the newest goes first: its phone is the surest to be there still.
//
// A client joins the queue only with its ClientHello. Until then it costs no work, so to pace
// the sockets would pace nothing.
type Listener struct {
	pool  *Pool
	inner net.Listener
	ctx   context.Context // ends when the listener stops
	stop  context.CancelCauseFunc

	queued chan struct{} // holds a value when the queue may have grown
	ready  chan *Conn

	mu         sync.Mutex // guards all below
	handshakes list.List  // each one's context.CancelCauseFunc, oldest first
	queue      list.List  // a chan struct{} to close for each one that waits, oldest first
	warnedAt   time.Time
}

// Listen starts to accept. The listener stops when the pool closes.
func (p *Pool) Listen(inner net.Listener) *Listener {
	l := &Listener{pool: p, inner: inner, queued: make(chan struct{}, 1), ready: make(chan *Conn)}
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
	var pacer sync.WaitGroup
	pacer.Go(l.giveTurns)
	l.stop(l.acceptAll())
	pacer.Wait()
}

func (l *Listener) acceptAll() error {
	for {
		raw, err := l.inner.Accept()
		switch {
		case errno.IsExhausted(err):
			time.Sleep(descriptorWait) // to pass this error on would end the serving for good
		case err != nil:
			return err
		case !l.pool.spawn(func() { l.serve(raw) }):
			_ = raw.Close()
		}
	}
}

func (l *Listener) serve(raw net.Conn) {
	limitUnacknowledgedBelow(raw)
	secure, err := l.handshake(raw)
	if err != nil {
		_ = raw.Close()
		// A load balancer's health check connects, and leaves before any ClientHello.
		isHealthCheck := isHangUp(err) && secure.ConnectionState().Version == 0
		switch {
		case l.ctx.Err() != nil || isHealthCheck:
		case errors.Is(err, errNoTurn):
			l.warnOfStorm()
		default:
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

// handshake gives a client one Timeout to get its turn, and another to finish.
func (l *Listener) handshake(raw net.Conn) (*tls.Conn, error) {
	ctx, end := context.WithCancelCause(l.ctx)
	defer end(nil)
	defer l.enter(end)()
	timeout := l.pool.config.Timeout
	timer := time.AfterFunc(timeout, func() { end(context.DeadlineExceeded) })
	defer timer.Stop()

	// This is the first callback after the ClientHello, and it comes before any costly work.
	server := l.pool.config.Judge.trust.Load().server
	config, missedTurn := server.Clone(), false
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if !l.awaitTurn(ctx) {
			missedTurn = true
			return nil, errNoTurn
		}
		timer.Reset(timeout)
		if server.GetConfigForClient != nil {
			if chosen, err := server.GetConfigForClient(hello); chosen != nil || err != nil {
				return chosen, err
			}
		}
		return server, nil // so that the connection does not keep this handshake's state alive
	}
	secure := tls.Server(raw, config)
	err := secure.HandshakeContext(ctx)
	switch {
	case missedTurn:
		err = errNoTurn
	case err != nil && ctx.Err() != nil:
		err = context.Cause(ctx)
	}
	return secure, err
}

// enter makes room by ending the oldest handshake, so that silent clients cannot keep others out.
func (l *Listener) enter(end context.CancelCauseFunc) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	entry := l.handshakes.PushBack(end)
	if l.handshakes.Len() > maxHandshakes {
		endOldest := l.handshakes.Remove(l.handshakes.Front()).(context.CancelCauseFunc)
		endOldest(errCrowdedOut)
	}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.handshakes.Remove(entry)
	}
}

// awaitTurn reports false if ctx ends first.
func (l *Listener) awaitTurn(ctx context.Context) bool {
	turn := make(chan struct{})
	l.mu.Lock()
	entry := l.queue.PushBack(turn)
	l.mu.Unlock()
	select {
	case l.queued <- struct{}{}:
	default:
	}

	select {
	case <-turn:
		return true
	case <-ctx.Done():
		l.mu.Lock()
		defer l.mu.Unlock()
		l.queue.Remove(entry)
		return false
	}
}

func (l *Listener) giveTurns() {
	for {
		select {
		case <-l.queued:
		case <-l.ctx.Done():
			return
		}
		for turn := l.takeNewest(); turn != nil; turn = l.takeNewest() {
			close(turn)
			// We run again once all that can run has done so. That paces the handshakes by the
			// processor itself.
			runtime.Gosched()
		}
	}
}

// takeNewest returns nil if the queue is empty.
func (l *Listener) takeNewest() chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.queue.Len() == 0 {
		return nil
	}
	return l.queue.Remove(l.queue.Back()).(chan struct{})
}

// warnOfStorm logs once in a Timeout. A report for each client would add to the load.
func (l *Listener) warnOfStorm() {
	l.mu.Lock()
	isDue := time.Since(l.warnedAt) > l.pool.config.Timeout
	if isDue {
		l.warnedAt = time.Now()
	}
	l.mu.Unlock()
	if isDue {
		slog.Warn("sipgotrust: clients come faster than their handshakes can be done, so the oldest are dropped", "listener", l.inner.Addr())
	}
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
