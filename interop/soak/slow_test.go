package soak

import (
	"context"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"
)

// A flood is the large MESSAGEs that impatient callers send to a trunk which reads slowly.
type flood struct {
	failed  sync.Map // the Call-IDs of those whose callers got an error
	arrived sync.Map
}

// readSlowly also checks that what its callers have given up is dropped. One whose write had begun is not.
func (w *world) readSlowly() func() {
	const callers, rounds = 30, 30
	t, f := w.trunks[w.rng.IntN(len(w.trunks))], new(flood)
	t.flood.Store(f)
	setSlow := func(on bool) {
		for _, server := range t.servers {
			server.line.slow.Store(on)
		}
	}
	setSlow(true)

	var wg sync.WaitGroup
	body := make([]byte, 30_000)
	for i := range body {
		body[i] = 'x' // sipgo drops a read that is all NUL bytes
	}
	for range callers {
		wg.Go(func() {
			for range rounds {
				req := w.request(sip.MESSAGE, serviceURI, sip.Uri{Scheme: "sips", Host: t.domain}, nil)
				req.SetBody(body)
				ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
				if tx, err := w.service.client.TransactionRequest(ctx, req); err == nil {
					tx.Terminate()
				} else {
					f.failed.Store(req.CallID().Value(), true)
				}
				cancel()
			}
		})
	}
	return func() {
		wg.Wait()
		setSlow(false)
		// This one is answered once all before it have been read.
		w.run(func(ctx context.Context) error {
			return wantOK(w.service.client.Do(ctx, w.request(sip.OPTIONS, serviceURI, sip.Uri{Scheme: "sips", Host: t.domain}, nil)))
		}, strict)
		t.flood.Store(nil)

		failed, sentAnyway := 0, 0
		for callID := range f.failed.Range {
			failed++
			if _, ok := f.arrived.Load(callID); ok {
				sentAnyway++
			}
		}
		w.dropped.Add(int64(failed - sentAnyway))
		if sentAnyway > failed/2+callers {
			w.violation("%d of %d requests were sent after their callers had got an error", sentAnyway, failed)
		}
	}
}
