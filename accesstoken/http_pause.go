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
	var length time.Duration
	if seconds, err := strconv.ParseUint(retryAfter, 10, 16); err == nil || errors.Is(err, strconv.ErrRange) {
		length = time.Duration(seconds) * time.Second
	} else if date, err := http.ParseTime(retryAfter); err == nil {
		length = date.Sub(now)
	}
	if length > 0 {
		p.current.Store(&pausedUntil{now.Add(min(length, maxPause)), answer})
	}
}

// check returns an error while the pause lasts. A clock that is set back cannot stretch it.
func (p *pause) check(now time.Time) error {
	if until := p.current.Load(); until != nil && now.Before(until.end) && until.end.Sub(now) <= maxPause {
		return fmt.Errorf("%w, and by its Retry-After is not asked until %s", until.answer, fault.Time(until.end))
	}
	return nil
}
