package conns_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

// ask begins a transaction that waits for an answer.
func ask(c *conns.Conn) {
	c.Acquire()
	c.Expect()
}

func TestSilenceAfterARequest(t *testing.T) {
	inLab(t, func(l *lab) {
		c, server, req := l.dialled()
		ask(c)
		unresponsive := c.Unresponsive()
		l.wait(time.Second)
		c.Expect() // a later request puts nothing off

		l.wait(timeout - time.Second - 1)
		assert.Equal(l, []float64{2}, l.pingsOf(server))
		assert.True(l, c.IsResponsive())
		assert.False(l, isClosed(unresponsive))

		l.wait(1)
		assert.False(l, c.IsResponsive())
		assert.True(l, isClosed(unresponsive))
		assert.Nil(l, l.find(req))

		l.wait(time.Minute)
		assert.Equal(l, []string{"1 dead"}, l.failures.all())
		assert.Equal(l, []float64{2}, l.pingsOf(server))
		assert.Same(l, c, l.pool.Get(c.ID()), "it is a dialog's last resort")
	})
}

func TestAnyByteShowsASoundConnection(t *testing.T) {
	for _, tt := range []struct {
		name  string
		after time.Duration
		says  string
		pings []float64
	}{
		{"a response in time needs no ping", time.Second, "SIP/2.0 100 Trying", nil},
		{"a pong", 3 * time.Second, pong, []float64{2}},
		{"a late response", 3 * time.Second, "S", []float64{2}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				c, server, req := l.dialled()
				ask(c)
				l.wait(tt.after)
				server.say(tt.says)
				l.wait(time.Minute)
				c.Release()
				assert.Same(l, c, l.find(req))
				assert.Equal(l, tt.pings, l.pingsOf(server))
				assert.Empty(l, l.failures.all())
			})
		})
	}
}

func TestSilenceOutlastsACallerWithAShortDeadline(t *testing.T) {
	inLab(t, func(l *lab) {
		c, server, _ := l.dialled()
		ask(c)
		l.wait(time.Second)
		c.Release()
		l.wait(timeout - time.Second)
		assert.Equal(l, []string{"1 dead"}, l.failures.all())
		assert.True(l, server.sawEnd.Load())
		assert.ErrorContains(l, c.Cause(), "neither requests nor pings")
	})
}

func TestUnresponsiveConnectionClosesAfterItsLastTransaction(t *testing.T) {
	inLab(t, func(l *lab) {
		c, _, _ := l.dialled()
		ask(c)
		ask(c)
		l.wait(timeout)
		c.Release()
		assert.True(l, c.IsOpen())
		c.Release()
		assert.False(l, c.IsOpen())
	})
}

func TestUnresponsiveConnectionThatSpeaksAgainIsAsGoodAsNew(t *testing.T) {
	inLab(t, func(l *lab) {
		c, server, req := l.dialled()
		ask(c)
		l.wait(timeout)
		server.say("SIP/2.0 200 OK")
		l.wait(0)
		c.Release()
		assert.Same(l, c, l.find(req))
		assert.False(l, isClosed(c.Unresponsive()))

		ask(c)
		l.wait(timeout)
		assert.True(l, isClosed(c.Unresponsive()))
	})
}

func TestAcceptedConnectionIsNeverClosedForSilence(t *testing.T) {
	inLab(t, func(l *lab) {
		c, phone := l.accepted(nil)
		l.wait(time.Hour)
		assert.Empty(l, l.pingsOf(phone), "keep-alives are the phone's to send")

		ask(c)
		l.wait(timeout)
		assert.False(l, c.IsResponsive())
		c.Release()
		l.wait(time.Hour)
		assert.Equal(l, []float64{3602}, l.pingsOf(phone))
		assert.Same(l, c, l.pool.Get(c.ID()))
		assert.Empty(l, l.failures.all())
	})
}

func TestKeepAliveFollowsSilence(t *testing.T) {
	for name, pongs := range map[string]bool{"a server that pongs": true, "one that never does": false} {
		t.Run(name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				c, server, req := l.dialled()
				server.pongs.Store(pongs)
				l.wait(100 * time.Second)
				server.say("OPTIONS")
				l.wait(200 * time.Second)
				assert.Equal(l, []float64{90, 190, 280}, l.pingsOf(server))
				assert.Same(l, c, l.find(req))
			})
		})
	}
}

func TestKeepAliveCountsOnceAServerHasPonged(t *testing.T) {
	inLab(t, func(l *lab) {
		c, server, _ := l.dialled()
		server.pongs.Store(true)
		l.wait(keepAlive)
		server.pongs.Store(false)
		l.wait(keepAlive + timeout - 1)
		assert.True(l, c.IsOpen())
		l.wait(1)
		assert.False(l, c.IsOpen())
		assert.Equal(l, []string{"1 dead"}, l.failures.all())
	})
}

func TestLineBreakBeforeAnyPingIsNoPong(t *testing.T) {
	inLab(t, func(l *lab) {
		c, server, _ := l.dialled()
		server.say(pong)
		l.wait(time.Hour)
		assert.True(l, c.IsOpen())
	})
}

func TestKeepAliveDoesNotReportAnUnresponsiveConnectionAgain(t *testing.T) {
	inLab(t, func(l *lab) {
		c, server, _ := l.dialled()
		server.pongs.Store(true)
		l.wait(keepAlive)
		server.pongs.Store(false)
		ask(c)
		l.wait(time.Hour)
		assert.Equal(l, []string{"1 dead"}, l.failures.all())
	})
}

func TestKeepAliveCanBeOff(t *testing.T) {
	inLab(t, func(l *lab) {
		l.reconfigure(func(config *conns.Config) { config.KeepAlive = 0 })
		c, server, _ := l.dialled()
		l.wait(time.Hour)
		ask(c)
		l.wait(timeout)
		assert.Equal(l, []float64{3602}, l.pingsOf(server), "a request's ping alone")
	})
}
