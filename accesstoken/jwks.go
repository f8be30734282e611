package accesstoken

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/json"
)

const (
	defaultJWKSMaxAge = 10 * time.Minute

	// Anyone can make up a key id, so this bounds the fetches that they cause.
	minFetchInterval = 10 * time.Second

	// A token that names no key is tried against each.
	maxJWKSKeys = 100
)

// A jwks caches the server's signing keys.
type jwks struct {
	endpoint *endpoint
	maxAge   time.Duration
	now      func() time.Time

	mu      sync.Mutex
	good    *fetch // the last that succeeded
	last    *fetch // the last that ended
	running *fetch
}

// A fetch is one request for the keys. It does not change once done is closed.
type fetch struct {
	done  chan struct{}
	ended time.Time
	keys  keyRing
	err   error
}

func (f *fetch) within(age time.Duration, now time.Time) bool {
	return f != nil && now.Sub(f.ended).Abs() < age
}

// cached returns the keys, unless there are none that are young enough. Old
// keys are not used even while the server is down: one may have been withdrawn.
func (s *jwks) cached() *fetch {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.good.within(s.maxAge, s.now()) {
		return s.good
	}
	return nil
}

// refresh returns the outcome of the running fetch, a recent one or a new one.
func (s *jwks) refresh(ctx context.Context) (*fetch, error) {
	s.mu.Lock()
	f := s.running
	if f == nil && s.last.within(min(minFetchInterval, s.maxAge), s.now()) {
		f = s.last
	} else if f == nil {
		f = &fetch{done: make(chan struct{})}
		s.running = f
		// Others will wait for this too, so it outlives a caller who gives up.
		// The endpoint's time limit ends it.
		go s.run(context.WithoutCancel(ctx), f)
	}
	s.mu.Unlock()

	select {
	case <-f.done:
		return f, f.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (s *jwks) run(ctx context.Context, f *fetch) {
	f.keys, f.err = s.download(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	f.ended = s.now()
	s.last, s.running = f, nil
	if f.err == nil {
		s.good = f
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
		var key jose.JSONWebKey
		if key.UnmarshalJSON(text) == nil && (key.Use == "" || key.Use == "sig") && checkPublicKey(key.Key) == nil {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 && len(set.Keys) > 0 { // an empty set withdraws every key
		return nil, fmt.Errorf("the answer from %s has no usable key: a public one for signatures, "+
			"in EC, Ed25519 or RSA of 2048 to 4096 bits", s.endpoint.url)
	}
	return keys, nil
}
