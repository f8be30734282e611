package accesstoken

import (
	"context"
	"sync"
)

// inquiries lets the callers who ask about one token at once share one request.
type inquiries struct {
	mu      sync.Mutex // guards running, and each inquiry's waiters
	running map[digest]*inquiry
	spare   int // up to this many may run with nobody waiting, since their answers fill the cache
}

// An inquiry's result does not change once done is closed.
type inquiry struct {
	done    chan struct{}
	cancel  context.CancelFunc
	waiters int
	answer  *accepted
	err     error
}

// share runs ask, unless it is running. It can outlive a caller who gives up, so it
// must have its own time limit.
func (all *inquiries) share(ctx context.Context, id digest, ask func(context.Context) (*accepted, error)) (*accepted, error) {
	if err := ctx.Err(); err != nil {
		return nil, unavailable(err)
	}
	one := all.join(ctx, id, ask)
	defer all.leave(id, one)
	select {
	case <-one.done:
		return one.answer, one.err
	case <-ctx.Done():
		return nil, unavailable(ctx.Err())
	}
}

func (all *inquiries) join(ctx context.Context, id digest, ask func(context.Context) (*accepted, error)) *inquiry {
	all.mu.Lock()
	defer all.mu.Unlock()
	one := all.running[id]
	if one == nil {
		ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
		one = &inquiry{done: make(chan struct{}), cancel: cancel}
		all.running[id] = one
		go func() {
			one.answer, one.err = ask(ctx)
			all.mu.Lock()
			defer all.mu.Unlock()
			all.endLocked(id, one)
			close(one.done)
		}()
	}
	one.waiters++
	return one
}

func (all *inquiries) leave(id digest, one *inquiry) {
	all.mu.Lock()
	defer all.mu.Unlock()
	one.waiters--
	if one.waiters == 0 && len(all.running) > all.spare {
		all.endLocked(id, one)
	}
}

func (all *inquiries) endLocked(id digest, one *inquiry) {
	one.cancel()
	if all.running[id] == one { // and not a later one for the same token
		delete(all.running, id)
	}
}
