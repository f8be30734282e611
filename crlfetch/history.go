package crlfetch

import (
	"crypto/sha256"
	"sync"
	"time"
)

// maxHistories is 16 times as many CRLs as the default MaxBytes holds.
const maxHistories = 16 * defaultMaxBytes / leastBytes

// A history is what outlasts a source that is dropped to make room.
//
// OnFetch has the user check every peer again. If their CRLs do not all fit, that drops some and
// fetches others. Were each of those reported as new, it would never end.
type history struct {
	outcome outcome       // of the last fetch
	backoff time.Duration // the wait after the next failure
}

// An outcome is all that a fetch can change about a verdict.
type outcome struct {
	failed  bool
	entries [sha256.Size]byte // zero with no copy
}

// histories are kept by file name. The zero value is ready.
type histories struct {
	mu     sync.Mutex
	byFile map[string]history
}

func (h *histories) get(file string) (last history, found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	last, found = h.byFile[file]
	return last, found
}

func (h *histories) put(file string, last history) {
	h.mu.Lock()
	defer h.mu.Unlock()
	// To forget costs one needless report for each CRL that comes back.
	if h.byFile == nil || len(h.byFile) >= maxHistories {
		h.byFile = map[string]history{}
	}
	h.byFile[file] = last
}
