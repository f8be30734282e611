package conns_test

import (
	"net"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

func TestCloseEndsEverythingWhateverThePeersDo(t *testing.T) {
	inLab(t, func(l *lab) {
		idle, _, _ := l.dialled()
		l.accepted(nil)
		client(l.arrive(), nil, nil) // nobody has taken it from the listener
		l.arrive()                   // it says nothing
		l.pool.Probe(l.serve(l.hostsOf("mute")...))
		l.pool.Probe(l.serve(l.hostsOf("dead")...))
		stuck := l.connect(l.serve(&host{stuck: true}))
		var sender sync.WaitGroup
		sender.Go(func() { assert.ErrorIs(l, stuck.Send(tooMuch), conns.ErrClosed) })
		l.wait(0)

		l.pool.Close()
		assert.Len(l, l.closed.all(), 4, "by the time that Close returns")
		sender.Wait()
		assert.Less(l, l.elapsed(), time.Second)
		assert.Equal(l, conns.ErrClosed, idle.Cause())
		assert.Empty(l, l.refusals.all())
		assert.Empty(l, l.failures.all())
		assert.True(l, isClosed(l.port.closed))
		_, err := l.listener.Accept()
		assert.ErrorIs(l, err, net.ErrClosed)
	})
}

func TestCloseWaitsBrieflyForPeersThatDoNotTakeItsFarewell(t *testing.T) {
	inLab(t, func(l *lab) {
		for range 3 {
			c := l.connect(l.serve(&host{stuck: true}))
			for range 18 { // as many packets as the network holds
				require.NoError(l, c.Send([]byte("OPTIONS")))
			}
		}
		l.pool.Close()
		assert.Equal(l, 250*time.Millisecond, l.elapsed())
	})
}

func TestCloseEndsADialAndStartsNoOther(t *testing.T) {
	inLab(t, func(l *lab) {
		req := l.serve(l.hostsOf("dead good")...)
		time.AfterFunc(time.Millisecond, l.pool.Close)
		_, err := l.pool.Connect(l.Context(), req)
		assert.ErrorIs(l, err, conns.ErrClosed)
		assert.Equal(l, []string{"1 at 0s"}, l.dials.all())
	})
}

func TestNothingBeginsAfterClose(t *testing.T) {
	inLab(t, func(l *lab) {
		l.pool.Close()
		req := l.serve(new(host))
		l.pool.Probe(req)
		_, err := l.pool.Connect(l.Context(), req)
		require.ErrorIs(l, err, conns.ErrClosed)
		_, err = l.pool.Listen(newPort()).Accept()
		require.ErrorIs(l, err, conns.ErrClosed)
		assert.True(l, l.arriveExternally(nil).sawEnd.Load())
		assert.Empty(l, l.dials.all())
	})
}
