package accesstoken

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4/json"
)

const (
	defaultJWKSMaxAge = 10 * time.Minute

	// Anyone can make up a token, so this bounds the fetches that they cause.
	minFetchInterval = 10 * time.Second

	// A token that names no key is tried against each.
	maxJWKSKeys = 100
)

// A jwks caches the server's signing keys. The requests that use them refresh
// them, so it has no timer.
type jwks struct {
	endpoint         *endpoint
	maxAge, maxStale time.Duration

	answer atomic.Pointer[fetch] // the last that brought a set of keys

	mu      sync.Mutex // guards last and running
	last    *fetch     // the last that ended
	running *fetch
}

// A fetch is one request for the keys. It does not change once done is closed.
type fetch struct {
	done  chan struct{}
	ended time.Time
	keys  keyRing
	err   error
}

// age counts a clock that was set back as time gone by.
func (f *fetch) age(now time.Time) time.Duration { return now.Sub(f.ended).Abs() }

// current returns the keys that are good now, or nil. It never waits. From three
// quarters of their age it fetches new ones, which leaves time to try again.
func (s *jwks) current(ctx context.Context, now time.Time) *fetch {
	refreshAge := s.maxAge - s.maxAge/4
	if answer := s.answer.Load(); answer == nil || answer.age(now) < refreshAge {
		return answer
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	answer := s.answer.Load()
	pastMaxAge := answer.age(now) - s.maxAge
	hasFailedSince := s.last != answer
	mayServeStale := hasFailedSince && pastMaxAge < s.maxStale
	if pastMaxAge >= 0 && !mayServeStale {
		return nil
	}
	s.startLocked(ctx, min(minFetchInterval, s.maxAge/8), now)
	return answer
}

// refresh returns the outcome of the running fetch, a recent one or a new one.
func (s *jwks) refresh(ctx context.Context, now time.Time) (*fetch, error) {
	s.mu.Lock()
	s.startLocked(ctx, min(minFetchInterval, s.maxAge), now)
	f := cmp.Or(s.running, s.last)
	s.mu.Unlock()

	select {
	case <-f.done:
		return f, f.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// startLocked begins a fetch, unless one is running or it is too soon.
func (s *jwks) startLocked(ctx context.Context, interval time.Duration, now time.Time) {
	if s.running != nil {
		return
	}
	if s.last != nil {
		isPaused := s.endpoint.pause.check(now) != nil
		if isPaused || s.last.age(now) < interval {
			return
		}
	}
	s.running = &fetch{done: make(chan struct{})}
	// Others will wait for this too, so it outlives a caller who gives up. The
	// endpoint's time limit ends it.
	go s.run(context.WithoutCancel(ctx), s.running)
}

var errNoUsableKey = errors.New("has no usable key: a public one for signatures, in EC, Ed25519 or RSA of 2048 to 4096 bits")

func (s *jwks) run(ctx context.Context, f *fetch) {
	f.keys, f.err = s.download(ctx)
	f.ended = s.endpoint.now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last, s.running = f, nil
	if f.err == nil || errors.Is(f.err, errNoUsableKey) { // either way, the keys that it lacks are withdrawn
		s.answer.Store(f)
	}
	close(f.done)
}

// download skips the keys that it cannot use, as RFC 7517, Section 5, asks.
func (s *jwks) download(ctx context.Context) (keys keyRing, err error) {
	set, err := getJSON[struct {
		Keys []json.RawMessage `json:"keys"`
	}](ctx, s.endpoint)
	switch {
	case err != nil:
		return nil, err
	case set.Keys == nil:
		return nil, fmt.Errorf(`the answer from %s has no "keys"`, s.endpoint.url)
	case len(set.Keys) > maxJWKSKeys:
		return nil, fmt.Errorf("the answer from %s has more than %d keys", s.endpoint.url, maxJWKSKeys)
	}
	for _, text := range set.Keys {
		if key, ok := parseJWK(text); ok {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 && len(set.Keys) > 0 {
		return nil, fmt.Errorf("the answer from %s %w", s.endpoint.url, errNoUsableKey)
	}
	return keys, nil
}
