package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
)

// maxStored bounds the tokens, since a peer chooses the realm and the scope.
const maxStored = 1000

// fetchTime bounds one call of the token function. Requests that overlap would otherwise wait for a
// hung call for ever, each keeping it alive for the next.
const fetchTime = 32 * time.Second

var errSlowToken = fmt.Errorf("BearerConfig.Token has not returned within %v: %w", fetchTime, context.DeadlineExceeded)

// A tokenKey is what a token is kept for: a server, a realm and a scope.
type tokenKey = recent.Key

func keyOf(challenge siptrust.Challenge) tokenKey {
	return recent.KeyOf(challenge.AuthzServer, challenge.Realm, challenge.Scope)
}

// A store keeps tokens, and shares the calls for them.
type store struct {
	ctx   context.Context // ends with the Agent
	token func(context.Context, siptrust.Challenge) (*oauth2.Token, error)

	mu      sync.Mutex // guards all below, and each fetch's waiters
	stored  *recent.Map[tokenKey, storedToken]
	fetches map[tokenKey]*fetch
}

type storedToken struct {
	token   oauth2.Token
	refused bool
}

// A fetch is one call of the token function.
type fetch struct {
	waiters int
	ctx     context.Context
	cancel  context.CancelFunc

	done  chan struct{} // the outcome below does not change once this is closed
	token string
	err   error
}

func newStore(ctx context.Context, token func(context.Context, siptrust.Challenge) (*oauth2.Token, error)) *store {
	return &store{ctx: ctx, token: token, stored: recent.New[tokenKey, storedToken](maxStored), fetches: map[tokenKey]*fetch{}}
}

// refuse ends the use of a token. It spares a newer one, which another request may have fetched.
func (s *store) refuse(challenge siptrust.Challenge, token string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := keyOf(challenge)
	if stored, ok := s.stored.Get(key); ok && stored.token.AccessToken == token {
		stored.refused = true
		s.stored.Put(key, stored)
	}
}

// get returns the token for a challenge, and whether it had to be fetched.
func (s *store) get(ctx context.Context, challenge siptrust.Challenge) (token string, isNew bool, err error) {
	key := keyOf(challenge)
	s.mu.Lock()
	stored, _ := s.stored.Get(key)
	if stored.token.Valid() && !stored.refused {
		s.mu.Unlock()
		return stored.token.AccessToken, false, nil
	}
	if stored.refused {
		challenge.ErrorCode = cmp.Or(challenge.ErrorCode, invalidToken)
	}
	f := s.joinLocked(ctx, key, challenge)
	s.mu.Unlock()

	defer s.leave(key, f)
	select {
	case <-f.done:
		return f.token, true, f.err
	case <-f.ctx.Done(): // for a token function that does not heed it
		return "", false, context.Cause(f.ctx)
	case <-ctx.Done():
		return "", false, ctx.Err()
	case <-s.ctx.Done():
		return "", false, net.ErrClosed
	}
}

// joinLocked returns the fetch that is under way, or starts one.
func (s *store) joinLocked(ctx context.Context, key tokenKey, challenge siptrust.Challenge) *fetch {
	f := s.fetches[key]
	if f == nil || f.ctx.Err() != nil {
		// It keeps the first caller's values, such as oauth2.HTTPClient, but may outlast that caller.
		ctx, cancel := context.WithTimeoutCause(context.WithoutCancel(ctx), fetchTime, errSlowToken)
		f = &fetch{ctx: ctx, cancel: cancel, done: make(chan struct{})}
		s.fetches[key] = f
		go s.run(ctx, key, challenge, f)
	}
	f.waiters++
	return f
}

// leave ends a fetch that nobody waits for any more.
func (s *store) leave(key tokenKey, f *fetch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f.waiters--
	if f.waiters == 0 {
		f.cancel()
		s.dropLocked(key, f)
	}
}

func (s *store) dropLocked(key tokenKey, f *fetch) {
	if s.fetches[key] == f {
		delete(s.fetches, key)
	}
}

func (s *store) run(ctx context.Context, key tokenKey, challenge siptrust.Challenge, f *fetch) {
	token, err := s.token(ctx, challenge)
	if err == nil {
		err = checkToken(token)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	f.err = err
	if err == nil {
		f.token = token.AccessToken
		// A fetch that all have left may end after a later one, whose token is then the newer.
		if stored, _ := s.stored.Get(key); s.fetches[key] == f || !stored.token.Valid() {
			s.stored.Put(key, storedToken{token: oauth2.Token{AccessToken: token.AccessToken, Expiry: token.Expiry}})
		}
	}
	s.dropLocked(key, f)
	close(f.done)
}

// checkToken keeps out of the store what could never be sent.
func checkToken(token *oauth2.Token) error {
	if token == nil {
		return errors.New("BearerConfig.Token returned neither a token nor an error")
	}
	_, err := siptrust.Credentials{Token: token.AccessToken}.HeaderValue()
	return err
}
