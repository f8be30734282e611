package accesstoken

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

// maxPause keeps one answer from ending the service for longer.
const maxPause = time.Minute

// A pause is a server's request to be left alone (RFC 9110, Section 10.2.3).
type pause struct{ current atomic.Pointer[pausedUntil] }

type pausedUntil struct {
	end    time.Time
	answer *statusError
}

// begin reads an answer's Retry-After, which is seconds or a date.
func (p *pause) begin(answer *statusError, retryAfter string, now time.Time) {
	if answer.status != http.StatusTooManyRequests && answer.status != http.StatusServiceUnavailable {
		return
	}
	if length := lengthOf(retryAfter, now); length > 0 {
		p.current.Store(&pausedUntil{now.Add(min(length, maxPause)), answer})
	}
}

// lengthOf returns 0 for a value that cannot be read.
func lengthOf(retryAfter string, now time.Time) time.Duration {
	seconds, err := strconv.ParseUint(retryAfter, 10, 16)
	if err == nil || errors.Is(err, strconv.ErrRange) { // too large a number gives the largest
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(retryAfter); err == nil {
		return date.Sub(now)
	}
	return 0
}

// check returns an error while the pause lasts.
func (p *pause) check(now time.Time) error {
	until := p.current.Load()
	if until == nil {
		return nil
	}
	left := until.end.Sub(now)
	clockWasSetBack := left > maxPause
	if left <= 0 || clockWasSetBack {
		return nil
	}
	return fmt.Errorf("%w, and by its Retry-After is not asked until %s", until.answer, fault.Time(until.end))
}
