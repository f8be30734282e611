package sipgotrust

import (
	"bytes"
	"errors"
	"io"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

func (c *conn) Write(p []byte) (int, error) {
	if c.carries(siptrust.WSS) { // each write is a frame, or part of one
		return c.Conn.Write(p)
	}
	return len(p), c.batch.write(c.Conn, p)
}

// write gives up on a peer that does not read.
func (c *conn) write(msg sip.Message) error {
	if c.isShut() {
		return c.closedError()
	}
	c.watchdog.begin(c)
	err := c.stream.Load().writer.WriteMsg(msg)
	if c.watchdog.ended.Add(1); err == nil {
		return nil
	}
	select { // the reader may be about to learn why
	case <-c.done:
	case <-time.After(farewell):
		c.shut(err)
	}
	return c.closedError()
}

// A watchdog closes a connection once a write has taken one to two Timeouts. A
// deadline for each write would cost a twentieth of a request's time.
type watchdog struct {
	begun, ended atomic.Uint64
	armed        atomic.Bool
}

func (w *watchdog) begin(c *conn) {
	w.begun.Add(1)
	w.arm(c)
}

func (w *watchdog) arm(c *conn) {
	if w.armed.Load() || w.armed.Swap(true) {
		return
	}
	due := w.begun.Load()
	time.AfterFunc(c.agent.timeout, func() {
		if w.ended.Load() < due {
			c.shut(errors.New("the peer does not read"))
		} else if w.armed.Store(false); w.ended.Load() < w.begun.Load() {
			w.arm(c)
		}
	})
}

// A batch joins the messages that goroutines write at the same time into one TLS
// record and one system call. That pays for the Agent's own work on a busy trunk.
type batch struct {
	mu     sync.Mutex
	queued *bytes.Buffer // nil while empty, so that an idle connection holds none
	joined bool          // the last write had company
	writes uint

	flushing sync.Mutex
	err      error
}

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// write returns once p has been written to w, by this goroutine or by another.
func (b *batch) write(w io.Writer, p []byte) error {
	b.mu.Lock()
	company := b.queued != nil
	if !company {
		b.queued = buffers.Get().(*bytes.Buffer)
	}
	b.queued.Write(p)
	b.writes++
	// Others can join only while we yield, which is wasted if there are none. So a
	// connection that has been quiet tries that only now and then.
	yield := company || b.joined || b.writes%16 == 0
	b.mu.Unlock()
	if yield {
		runtime.Gosched()
	}

	b.flushing.Lock()
	defer b.flushing.Unlock()
	b.mu.Lock()
	queued := b.queued
	if b.queued = nil; queued != nil {
		b.joined = queued.Len() > len(p)
	}
	b.mu.Unlock()
	if queued != nil && b.err == nil {
		_, b.err = queued.WriteTo(w) // which empties it
		if b.err == nil {
			buffers.Put(queued)
		}
	}
	return b.err
}
