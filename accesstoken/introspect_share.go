package accesstoken

import (
	"context"
	"sync"
)

// inquiries lets the callers who ask about one token at once share one request.
type inquiries struct {
	mu      sync.Mutex
	running map[digest]*inquiry
}

// An inquiry does not change once done is closed.
type inquiry struct {
	done   chan struct{}
	answer *accepted
	err    error
}

// share runs ask, unless it is running. It outlives a caller who gives up, so it
// must have its own time limit.
func (all *inquiries) share(ctx context.Context, id digest, ask func(context.Context) (*accepted, error)) (*accepted, error) {
	all.mu.Lock()
	one := all.running[id]
	if one == nil && ctx.Err() == nil {
		one = &inquiry{done: make(chan struct{})}
		all.running[id] = one
		go func() {
			one.answer, one.err = ask(context.WithoutCancel(ctx))
			all.mu.Lock()
			defer all.mu.Unlock()
			delete(all.running, id)
			close(one.done)
		}()
	}
	all.mu.Unlock()
	if one != nil {
		select {
		case <-one.done:
			return one.answer, one.err
		case <-ctx.Done():
		}
	}
	return nil, unavailable(ctx.Err())
}
