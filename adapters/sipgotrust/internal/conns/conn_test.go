package conns_test

import (
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

// tooMuch is more than the network holds for a peer that does not read.
var tooMuch = make([]byte, 1<<20)

func TestMessagesAreWrittenWhole(t *testing.T) {
	inLab(t, func(l *lab) {
		c, server, _ := l.dialled()
		one, other := strings.Repeat("a", 100_000), strings.Repeat("b", 100_000)
		var senders sync.WaitGroup
		for _, message := range []string{one, other} {
			senders.Go(func() { assert.NoError(l, c.Send([]byte(message))) })
		}
		senders.Wait()
		l.wait(0)
		heard := strings.Join(server.heard.all(), "")
		assert.True(l, heard == one+other || heard == other+one)
	})
}

func TestSendLeavesNoDeadlineForTheStacksOwnWrites(t *testing.T) {
	inLab(t, func(l *lab) {
		c, _, _ := l.dialled()
		require.NoError(l, c.Send([]byte("OPTIONS")))
		l.wait(2 * timeout)
		_, err := io.WriteString(c.Stream(), pong)
		assert.NoError(l, err)
	})
}

func TestPeerThatDoesNotReadIsClosedAfterATimeout(t *testing.T) {
	inLab(t, func(l *lab) {
		c := l.connect(l.serve(&host{stuck: true}))
		var senders sync.WaitGroup
		for range 3 { // those that wait behind the first do not put its deadline off
			senders.Go(func() {
				err := c.Send(tooMuch)
				assert.ErrorIs(l, err, net.ErrClosed)
				assert.ErrorIs(l, err, os.ErrDeadlineExceeded)
				assert.Equal(l, timeout, l.elapsed())
			})
			l.wait(time.Second)
		}
		senders.Wait()
		assert.ErrorContains(l, c.Cause(), "does not read")
		l.wait(time.Second)
		assert.Zero(l, l.openSockets())
	})
}

type brokenWriter struct{}

func (brokenWriter) Write([]byte) (int, error) { return 0, assert.AnError }

func TestFailedWriteClosesTheConnection(t *testing.T) {
	inLab(t, func(l *lab) {
		c, _, _ := l.dialled()
		c.Attach(c.Transport(), brokenWriter{})
		require.ErrorIs(l, c.Send([]byte("OPTIONS")), assert.AnError)
		assert.False(l, c.IsOpen())
	})
}

func TestFailedWriteReportsWhatTheReaderLearns(t *testing.T) {
	inLab(t, func(l *lab) {
		c, server, _ := l.dialled()
		c.Attach(c.Transport(), brokenWriter{})
		time.AfterFunc(time.Millisecond, func() { _ = server.Close() })
		assert.ErrorIs(l, c.Send([]byte("OPTIONS")), io.EOF)
	})
}

func TestConnectionEndsOnceWithItsFirstCause(t *testing.T) {
	for _, tt := range []struct {
		name string
		end  func(*conns.Conn, *peer)
		want error
	}{
		{"the peer closes", func(_ *conns.Conn, p *peer) { _ = p.Close() }, io.EOF},
		{"the stack closes", func(c *conns.Conn, _ *peer) { _ = c.Stream().Close() }, conns.ErrClosedByStack},
		{"we close", func(c *conns.Conn, _ *peer) { c.Shut(assert.AnError) }, assert.AnError},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				c, server, req := l.dialled()
				tt.end(c, server)
				l.wait(0)
				c.Shut(io.ErrNoProgress)

				assert.True(l, isClosed(c.Done()))
				assert.Equal(l, tt.want, c.Cause())
				assert.ErrorIs(l, c.Send([]byte("OPTIONS")), net.ErrClosed)
				assert.False(l, c.Proves("b.test"))
				assert.Nil(l, l.pool.Get(c.ID()))
				assert.Len(l, l.closed.all(), 1)
				assert.Zero(l, l.pool.Entries())
				assert.Empty(l, l.refusals.all())
				assert.Empty(l, l.failures.all())
				assert.NotEqual(l, c.ID(), l.connect(req).ID())
			})
		})
	}
}
