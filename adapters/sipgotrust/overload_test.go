package sipgotrust_test

import (
	"context"
	"runtime"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// stalled returns a client whose one connection is stuck in the middle of a write, and the peer
// that will read on once the cable opens.
func stalled(t *testing.T, transport string) (*node, *cable, *scriptedServer) {
	t.Helper()
	server := scriptedB(t, transport)
	cable := newCable(t, server.port())
	client := clientOf(t, transport, endless, cable.port())
	t.Cleanup(cable.cut)
	outcome := client.later(t, options(transport))
	take(t, server.requests).reply(200)
	require.Equal(t, "200", take(t, outcome))

	cable.shut()
	go func() { // until the test ends
		for t.Context().Err() == nil {
			filler := request(sip.ACK, "sip:b.test", transport)
			filler.SetBody(make([]byte, 30_000))
			if client.client.WriteRequest(filler) != nil || !cable.isShut() {
				return
			}
		}
	}()
	eventually(t, func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), lull)
		defer cancel()
		return errorOf(client.client.TransactionRequest(ctx, options(transport))) != nil
	})
	return client, cable, server
}

// This test counts goroutines, so it runs alone.
func TestRequestWhoseCallerGotAnErrorIsNotSent(t *testing.T) {
	for _, transport := range streams {
		t.Run(transport, func(t *testing.T) {
			client, cable, server := stalled(t, transport)
			giveUp := func(method sip.RequestMethod) {
				require.ErrorIs(t, client.within(t, time.Millisecond, request(method, "sip:b.test", transport)), context.DeadlineExceeded)
			}
			before := runtime.NumGoroutine()
			for range 50 {
				giveUp(sip.MESSAGE)
				giveUp(sip.INVITE)
			}
			assert.Eventually(t, func() bool { return runtime.NumGoroutine() < before+10 }, time.Second, time.Millisecond, "nothing waits for them")

			for _, method := range of(sip.BYE, sip.CANCEL) {
				require.Error(t, client.within(t, lull, request(method, "sip:b.test", transport)))
			}
			cable.open()
			last := goAndReport(func() error {
				return errorOf(client.client.TransactionRequest(bounded(t), request(sip.INFO, "sip:b.test", transport)))
			})
			seen := map[sip.RequestMethod]int{}
			for seen[sip.INFO] == 0 || seen[sip.BYE] == 0 || seen[sip.CANCEL] == 0 { // those two are always written
				seen[take(t, server.requests).Method]++
			}
			require.NoError(t, take(t, last))
			assert.Zero(t, seen[sip.MESSAGE]+seen[sip.INVITE])
		})
	}
}

func TestEndedCallKeepsNoTransactionAlive(t *testing.T) {
	t.Parallel()
	client := newNode(t, nil).knowing("TLS", newNode(t, certFor("b.test")).serve("TLS"))
	collected := make(chan struct{})
	func() {
		tx := testpki.Must(client.client.TransactionRequest(t.Context(), request(sip.INVITE, "sips:b.test", "")))
		held := new([64]byte) // as a caller's hook holds its whole dialog
		runtime.AddCleanup(held, func(done chan struct{}) { close(done) }, collected)
		tx.OnRetransmission(func(*sip.Response) { held[0]++ })
		require.Equal(t, 200, take(t, tx.Responses()).StatusCode)
		tx.Terminate()
	}()
	// sipgo keeps its own transaction for 32 seconds, which is longer than our patience.
	require.Eventually(t, func() bool {
		runtime.GC()
		select {
		case <-collected:
			return true
		default:
			return false
		}
	}, patience, lull)
}
