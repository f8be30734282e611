package soak

import (
	"context"
	"flag"
	"log/slog"
	"os"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	whole = flag.Bool("whole", false, "run 2,000 phones and 20 trunks")
	tenth = flag.Bool("tenth", false, "run a tenth of them")
	seed  = flag.Uint64("seed", 1, "for the order of the faults, and whom they strike")
)

const (
	patience = 40 * time.Second // for a good client to get through, and for resources to come down
	hurry    = time.Second      // for a request while a fault lasts
)

func TestSoak(t *testing.T) {
	if !*whole && !*tenth {
		t.Skip("it loads the machine for minutes, so runs only with -whole or -tenth")
	}
	slog.SetDefault(slog.New(slog.DiscardHandler))
	sip.SetTimers(100*time.Millisecond, 400*time.Millisecond, 500*time.Millisecond) // so that transactions leave within seconds
	// An Agent can end a call that it has given up only until Timer B, so that must be well past its Timeout.
	sip.Timer_B = patience / 2
	phones, trunks := 200, 2
	if *whole {
		phones, trunks = 2000, 20
	}
	time.Sleep(time.Millisecond) // the first timer opens the runtime's poller, whose two descriptors never close
	began, before := time.Now(), measure(t)
	w := newWorld(t, trunks)
	w.pass(strict)
	idle := measure(t)
	w.addPhones(phones)
	w.pass(strict)
	loaded := measure(t)

	struck := 0
	for range 2 {
		all := w.faults()
		w.rng.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
		for _, f := range all {
			w.placeCalls()
			w.fault.Store(&f.name)
			callsTried := w.tryCalls()
			var traffic sync.WaitGroup
			traffic.Go(func() { w.pass(lenient) })
			traffic.Go(func() { w.talk(lenient) })
			end := f.begin()
			traffic.Wait()
			traffic.Go(func() { w.talk(lenient) })
			w.pass(lenient)
			traffic.Wait()
			end()
			w.pass(strict)
			callsTried()
			w.talk(strict)
			w.hangUp()
			w.closeDead()
			w.checkNoCallIsUp()
			require.False(t, t.Failed(), "under %q", f.name)
			struck++
		}
	}
	w.checkNoDialogIsLeft()
	w.checkNoRetiredConnectionIsLeft()
	took, peak := time.Since(began), measure(t)

	for i := range w.carrier.servers {
		assert.Positive(t, w.carrier.granted[i].Load(), "the carrier's server %d had a share", i)
	}

	w.dismiss()
	// An Agent keeps its last SUBSCRIBEs, REFERs and ended dialogs until newer ones push them out.
	// The service's tables fill up. Each trunk's hold only its own share, which grows with the run.
	const serviceTables, perDialog = 8 << 20, 2 << 10
	remembered := serviceTables + perDialog*int(w.subscriptions.Load()+w.transfers.Load())
	comesDown(t, "once the phones have gone", usage{idle.goroutines + 20*trunks, idle.sockets + 10*trunks, idle.heap + (peak.heap-idle.heap)/8 + remembered})
	w.close()
	w.service, w.trunks, w.carrier = nil, nil, nil // a closed Agent keeps its tables for as long as we keep it
	comesDown(t, "once the service has closed", usage{before.goroutines, before.sockets, before.heap + (peak.heap-idle.heap)/8 + 2<<20})

	assert.Positive(t, w.refused.Load(), "the intruders got as far as a refusal")
	assert.Positive(t, w.lateAnswersEnded.Load(), "an Agent had to end a call that was answered late")
	assert.Positive(t, w.dropped.Load(), "requests had to wait for the slow trunk")
	t.Logf("seed %d: %d phones, %d trunks, %d faults, %d requests in %v", *seed, phones, trunks, struck, w.requests.Load(), took.Round(time.Second))
	t.Logf("%d failed while a fault lasted, %d needed another try after one, and intruders were refused %d times",
		w.failed.Load(), w.retried.Load(), w.refused.Load())
	t.Logf("%d long calls with %d re-INVITEs; Agents ended %d that were answered late, and %d callees' answers were lost",
		w.placed.Load(), w.reinvites.Load(), w.lateAnswersEnded.Load(), w.answersLost.Load())
	t.Logf("%d subscriptions and %d transfers; %d requests for a slow trunk were dropped", w.subscriptions.Load(), w.transfers.Load(), w.dropped.Load())
	t.Logf("heap: %d KB for each phone, with both ends; %d MB after the faults, and %d MB at the end",
		(loaded.heap-idle.heap)/phones/1000, peak.heap/1e6, measure(t).heap/1e6)
}

type usage struct{ goroutines, sockets, heap int }

func measure(t *testing.T) usage {
	t.Helper()
	var stats runtime.MemStats
	// The sockets first, since the collector closes those that were dropped.
	descriptors, err := os.ReadDir("/dev/fd")
	require.NoError(t, err)
	runtime.GC()
	runtime.GC() // which empties the pools
	runtime.ReadMemStats(&stats)
	return usage{runtime.NumGoroutine(), len(descriptors), int(stats.HeapAlloc)}
}

func comesDown(t *testing.T, when string, limit usage) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(200 * time.Millisecond) {
		now := measure(t)
		if now.goroutines <= limit.goroutines && now.sockets <= limit.sockets && now.heap <= limit.heap {
			return
		}
		require.True(t, time.Now().Before(deadline), "%s: %+v, over %+v", when, now, limit)
	}
}

// A mode says whether good clients must get through.
type mode bool

const strict, lenient mode = true, false

// pass has each phone register, some be called back, and some call out or subscribe. Each
// trunk sends a request, the service registers with its carrier, and each intruder tries its luck.
func (w *world) pass(m mode) {
	w.passes++
	var jobs []func(context.Context) error
	for i, p := range w.phones {
		trunk := w.trunks[(i/10+w.passes)%len(w.trunks)]
		jobs = append(jobs, func(ctx context.Context) error {
			err := p.register(ctx)
			switch turn := (i + w.passes) % 10; {
			case err != nil:
			case turn < 2:
				err = trunk.call(ctx, p)
			case turn == 2:
				err = p.message(ctx, trunk)
			case turn == 3:
				err = p.subscribe(ctx, trunk)
			}
			return err
		})
	}
	for _, trunk := range w.trunks {
		jobs = append(jobs, trunk.ping, func(ctx context.Context) error { return w.registerWithCarrier(ctx, m) })
	}
	var wg sync.WaitGroup
	wg.Go(w.intrude)
	slots := make(chan struct{}, len(jobs)/10+1)
	for _, job := range jobs {
		slots <- struct{}{}
		wg.Go(func() { w.run(job, m); <-slots })
	}
	wg.Wait()
}

func (w *world) run(job func(context.Context) error, m mode) {
	try := func(limit time.Duration) error {
		ctx, cancel := context.WithTimeout(context.Background(), limit)
		defer cancel()
		return job(ctx)
	}
	if m == lenient {
		if try(hurry) != nil {
			w.failed.Add(1)
		}
		return
	}
	for deadline, tries := time.Now().Add(patience), 0; !w.t.Failed(); time.Sleep(100 * time.Millisecond) {
		err := try(patience / 4)
		if err == nil {
			return
		}
		if tries++; tries == 1 {
			w.retried.Add(1)
		}
		if time.Now().After(deadline) {
			w.violation("a good client is still refused: %v", err)
		}
	}
}
