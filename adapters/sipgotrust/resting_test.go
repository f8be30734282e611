package sipgotrust_test

import (
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// An overloaded is a client whose best server has just answered 503, and whose backup has taken over.
type overloaded struct {
	client, backup *node
	best           *scriptedServer
	since          time.Time // no later than the 503
}

func overload(t *testing.T, transport, retryAfter string) overloaded {
	t.Helper()
	o := overloaded{best: scriptedB(t, transport), backup: newNode(t, certFor("b.test"))}
	o.client = clientOf(t, transport, endless, o.best.port(), o.backup.listen(t, transport))
	outcome := o.client.later(t, options(transport))
	asked := take(t, o.best.requests)
	o.since = time.Now()
	asked.reply(503, sip.NewHeader("Retry-After", retryAfter))
	require.Equal(t, "200", take(t, outcome))
	return o
}

// reachesBest sends one request, and reports whether the best server got it.
func (o overloaded) reachesBest(t *testing.T, transport string) bool {
	t.Helper()
	outcome := o.client.later(t, options(transport))
	select {
	case asked := <-o.best.requests:
		asked.reply(200)
		require.Equal(t, "200", take(t, outcome))
		return true
	case status := <-outcome:
		require.Equal(t, "200", status)
		return false
	}
}

// askUntil sends requests until a condition holds. It gives up before a rest of the default length is over.
func (o overloaded) askUntil(t *testing.T, condition func() bool) {
	t.Helper()
	for !condition() {
		require.Less(t, time.Since(o.since), patience, "the server still rests")
		time.Sleep(20 * time.Millisecond)
	}
}

func TestRetryAfterSetsTheRest(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct{ name, transport, value string }{
		{"seconds", "TLS", "1"},
		{"with a comment and a parameter", "WSS", "1 (back soon);duration=3600"},
		{"in the clear", "TCP", "1;duration=3600"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			o := overload(t, tt.transport, tt.value)
			o.askUntil(t, func() bool { return o.reachesBest(t, tt.transport) })
			assert.GreaterOrEqual(t, time.Since(o.since), time.Second)
		})
	}
}

func TestServerRestsWhateverItsRetryAfter(t *testing.T) {
	t.Parallel()
	// 9223372037 seconds is the least that overflows a time.Duration.
	for _, value := range of("300", "9223372037", "99999999999999999999999", "-1", "soon") {
		assert.False(t, overload(t, "TLS", value).reachesBest(t, "TLS"), value)
	}
}

func TestRestingServerIsNotLeftOut(t *testing.T) {
	t.Parallel()
	o := overload(t, "TLS", "300")
	o.backup.handle(answering(503))
	assert.True(t, o.reachesBest(t, "TLS"))
}

func TestRestedServerIsDialledInTheBackground(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		o := overload(t, transport, "1")
		o.best.shut()
		o.best.cut()

		// The dial hangs, and no caller waits for it.
		o.askUntil(t, func() bool {
			require.False(t, o.reachesBest(t, transport))
			return len(o.best.waiting) > 0
		})
		for range 3 {
			require.False(t, o.reachesBest(t, transport))
		}
		assert.Len(t, o.best.waiting, 1, "it is dialled once")

		o.best.open()
		o.askUntil(t, func() bool { return o.reachesBest(t, transport) })
		assert.Equal(t, 2, o.best.count())
	})
}
