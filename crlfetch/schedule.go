package crlfetch

import (
	"context"
	"errors"
	"time"
)

// After a failure the wait doubles, from the first to the longest.
const (
	firstBackoff   = time.Second
	longestBackoff = 5 * time.Minute
)

// run keeps a source's copy fresh, until the source is dropped or the Fetcher closes.
func (s *source) run() {
	defer s.tried()
	s.load()
	config := s.fetcher.config
	last, isReturning := s.fetcher.histories.get(s.file)
	backoff, wasWoken := max(last.backoff, firstBackoff), false
	for {
		changed, err := s.refresh()
		if s.ctx.Err() != nil {
			if errors.Is(context.Cause(s.ctx), errDropped) {
				s.fetcher.folder.remove([]string{s.file}) // it may have been saved since
			}
			return
		}
		hasFailed := err != nil && !errors.Is(err, errNotSaved)

		// A fetch that a check has started counts like a failure, since the next check may start another.
		pause := backoff
		if hasFailed || wasWoken {
			backoff = max(firstBackoff, min(2*backoff, longestBackoff, config.Refresh))
		} else {
			pause, backoff = firstBackoff, firstBackoff
		}

		current := outcome{hasFailed, s.entries}
		checksHaveWaited := s.firstTry.Err() == nil
		isOldNews := isReturning && checksHaveWaited && current == last.outcome
		s.fetcher.histories.put(s.file, history{current, backoff})
		s.failure.Store(&err)
		s.tried() // before OnFetch, which may check certificates itself
		if !isOldNews {
			s.report(changed, err)
		}

		if hasFailed {
			s.sleep(pause)
		} else {
			wasWoken = s.awaitRefresh(pause)
		}
		if s.ctx.Err() != nil {
			return
		}
	}
}

func (s *source) report(changed bool, err error) {
	if changed {
		s.fetcher.config.OnFetch(s.url, nil)
	}
	if err != nil {
		s.fetcher.config.OnFetch(s.url, err)
	}
}

func (s *source) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-s.ctx.Done():
	}
}

// awaitRefresh waits until the next fetch is due. A check can bring that forward, but to no sooner than pause.
func (s *source) awaitRefresh(pause time.Duration) (wasWoken bool) {
	select {
	case <-s.wake: // the last fetch has seen to it
	default:
	}
	halfway := time.Until(s.held.Load().NextUpdate) / 2
	untilDue := min(s.fetcher.config.Refresh, max(halfway, firstBackoff))
	pause = min(pause, untilDue)
	s.sleep(pause)
	select {
	case <-s.wake:
		return true
	case <-time.After(untilDue - pause):
	case <-s.ctx.Done():
	}
	return false
}

// wakeIfStale asks for a fetch. Timers stand still while the machine sleeps, so the one for the
// refresh may be far behind the clock.
func (s *source) wakeIfStale(now time.Time) {
	if held := s.held.Load(); held != nil && now.After(held.NextUpdate) {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}
