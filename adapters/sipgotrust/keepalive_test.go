package sipgotrust_test

import (
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

const shortKeepAlive = 50 * time.Millisecond

func keepingAlive(interval time.Duration) func(*sipgotrust.Config) {
	return func(c *sipgotrust.Config) { c.KeepAlive = interval }
}

// idleAt returns the server's end of a connection that a phone has dialled, used once and left idle.
func idleAt(t *testing.T, server *scriptedServer, transport string, edits ...func(*sipgotrust.Config)) (*node, *scriptedConn) {
	t.Helper()
	phone := newNode(t, nil, append(edits, steady)...).knowing(transport, server)
	outcome := phone.later(t, request(sip.REGISTER, "sips:b.test", transport))
	register := take(t, server.requests)
	register.reply(200)
	require.Equal(t, "200", take(t, outcome))
	return phone, register.peer
}

func TestIdleConnectionIsPinged(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for name, pongs := range map[string]bool{"a server that pongs": true, "one that never does": false} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				server := scriptedB(t, transport)
				server.pongs.Store(pongs)
				phone, conn := idleAt(t, server, transport, keepingAlive(shortKeepAlive))
				time.Sleep(2 * steadyTimeout)
				eventually(t, func() bool { return conn.pings.Load() >= 3 })

				outcome := phone.later(t, options(transport))
				take(t, server.requests).reply(200)
				assert.Equal(t, "200", take(t, outcome))
				assert.Equal(t, 1, server.count(), "the connection is still in use")
			})
		}
	})
}

func TestServerThatStopsPongingIsLeft(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server, ends := scriptedB(t, transport), make(endings, 10)
		server.pongs.Store(true)
		_, conn := idleAt(t, server, transport, keepingAlive(shortKeepAlive), ends.record)
		eventually(t, func() bool { return conn.pings.Load() > 0 })
		server.pongs.Store(false)

		require.Error(t, take(t, ends).cause)
		take(t, conn.ended)
	})
}

func TestNoKeepAlive(t *testing.T) {
	t.Parallel()
	for name, interval := range map[string]time.Duration{"if it is negative": -time.Millisecond, "as soon as this by default": 0} {
		t.Run(name, func(t *testing.T) {
			_, conn := idleAt(t, scriptedB(t, "TLS"), "TLS", keepingAlive(interval))
			time.Sleep(steadyTimeout)
			assert.Zero(t, conn.pings.Load())
		})
	}
	t.Run("on a connection that we accepted", func(t *testing.T) {
		server := newNode(t, certFor("b.test"), keepingAlive(shortKeepAlive)).serve("TLS")
		phone := dialScripted(t, server.port(), "TLS", nil)
		phone.ask(t, rawRequest{method: sip.REGISTER})
		time.Sleep(lull)
		assert.Zero(t, phone.pings.Load())
	})
}

// sipgo knows a ping or a pong only when it is read alone, and these get between messages.
func TestKeepAlivesDoNotDisturbRequests(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test")).serve(transport)
		phone := newNode(t, nil, keepingAlive(time.Millisecond)).knowing(transport, server)
		for i := range 100 {
			require.NoError(t, phone.ping(t, transport))
			require.NoError(t, server.within(t, patience, downFlow(take(t, server.arrivals).flow, sip.OPTIONS)))
			time.Sleep(time.Duration(i) * 20 * time.Microsecond)
		}
		assert.Equal(t, 1, server.count())
	})
}
