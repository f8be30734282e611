//go:build linux

package storm

import (
	"context"
	"flag"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const (
	maxPhones = 10_000

	// patience is how long a phone waits for its 200. Then it hangs up and dials again.
	patience = 4 * time.Second

	// redialPause keeps a phone that is turned away at once from spinning.
	redialPause = 100 * time.Millisecond

	// stormLimit ends a storm that the registrar does not get through.
	stormLimit = 45 * time.Second

	// calmCallers keep the registrar's core busy, and make no queue to speak of.
	calmCallers = 8

	// calmLimit is for a slow machine: the calm must end with every phone registered.
	calmLimit = 3 * time.Minute
)

var phonesFlag = flag.Int("phones", 200, "the number of phones, up to 10000")

func phoneCount(tb testing.TB) int {
	tb.Helper()
	require.Positive(tb, *phonesFlag, "-phones")
	require.LessOrEqual(tb, *phonesFlag, maxPhones, "-phones")
	return *phonesFlag
}

// A crowd is the phones that have registered, and are still connected.
type crowd struct {
	phones []*phone
	took   time.Duration
}

// rate is in phones a second.
func (c crowd) rate() float64 { return float64(len(c.phones)) / c.took.Seconds() }

func (c crowd) hangUp() {
	for _, p := range c.phones {
		_ = p.Close()
	}
}

// comeCalmly registers all the phones, a few at a time.
func (r *registrar) comeCalmly(count int) crowd {
	r.tb.Helper()
	c := r.come(count, calmCallers, calmLimit)
	require.Equal(r.tb, count, len(c.phones), "phones that registered")
	return c
}

// comeAtOnce starts all the phones together. Some may not have registered when it ends.
func (r *registrar) comeAtOnce(count int) crowd {
	return r.come(count, count, stormLimit)
}

func (r *registrar) come(count, atOnce int, limit time.Duration) crowd {
	waiting := make(chan int, count)
	for i := range count {
		waiting <- i + 1
	}
	close(waiting)
	registered := make(chan *phone, count)

	ctx, cancel := context.WithTimeout(r.tb.Context(), limit)
	defer cancel()
	start := time.Now()
	var callers sync.WaitGroup
	for range atOnce {
		callers.Go(func() {
			for number := range waiting {
				if p := r.keepTrying(ctx, number); p != nil {
					registered <- p
				}
			}
		})
	}
	callers.Wait()
	close(registered)

	c := crowd{took: time.Since(start)}
	for p := range registered {
		c.phones = append(c.phones, p)
	}
	return c
}

// keepTrying returns a phone that has registered, or nil once the context ends.
func (r *registrar) keepTrying(ctx context.Context, number int) *phone {
	for ctx.Err() == nil {
		attempt, cancel := context.WithTimeout(ctx, patience)
		p, err := r.connect(attempt, number)
		cancel()
		if err == nil {
			return p
		}
		time.Sleep(redialPause)
	}
	return nil
}
