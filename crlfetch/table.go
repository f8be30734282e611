package crlfetch

import (
	"bytes"
	"crypto/x509"
	"slices"
	"sync"
	"sync/atomic"
)

// A table holds the sources, within Config.MaxBytes. Its methods return the names of the files that
// are to go, so that no lock is held over the disk.
type table struct {
	clock atomic.Int64 // counts uses, to tell which was longest ago

	mu       sync.RWMutex // guards all below, and each source's size
	maxBytes int
	bytes    int
	byURL    map[string][]*source // one for each issuer

	// unused are the files from before the restart that no check has asked for, oldest first. They
	// count too, or the folder would grow for ever.
	unused []savedFile
}

func (t *table) init(maxBytes int, files []savedFile) {
	t.maxBytes, t.byURL, t.unused = maxBytes, map[string][]*source{}, files
	for _, file := range files {
		t.bytes += max(file.size, leastBytes)
	}
}

func (t *table) exclusively(work func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	work()
}

// find returns nil if there is no such source. It counts as a use.
func (t *table) find(url string, issuer *x509.Certificate) *source {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.findLocked(url, issuer)
}

func (t *table) findLocked(url string, issuer *x509.Certificate) *source {
	for _, s := range t.byURL[url] {
		sameKey := bytes.Equal(s.issuer.RawSubjectPublicKeyInfo, issuer.RawSubjectPublicKeyInfo)
		if sameKey && bytes.Equal(s.issuer.RawSubject, issuer.RawSubject) {
			s.lastUsed.Store(t.clock.Add(1))
			return s
		}
	}
	return nil
}

// findOrAdd calls newSource under the lock. If that returns nil, so does findOrAdd.
func (t *table) findOrAdd(url string, issuer *x509.Certificate, newSource func() *source) (s *source, dropped []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s = t.findLocked(url, issuer); s != nil {
		return s, nil
	}
	if s = newSource(); s == nil {
		return nil, nil
	}
	s.lastUsed.Store(t.clock.Add(1))
	t.byURL[url] = append(t.byURL[url], s)
	if i := slices.IndexFunc(t.unused, func(file savedFile) bool { return file.name == s.file }); i >= 0 {
		t.bytes -= max(t.unused[i].size, leastBytes)
		t.unused = slices.Delete(t.unused, i, i+1)
	}
	return s, t.resizeLocked(s, 0)
}

// resize notes the size of a source's copy, and makes room for it.
func (t *table) resize(s *source, size int) (dropped []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !slices.Contains(t.byURL[s.url], s) {
		return nil // it has been dropped itself
	}
	return t.resizeLocked(s, size)
}

func (t *table) resizeLocked(s *source, size int) (dropped []string) {
	size = max(size, leastBytes)
	t.bytes += size - s.size
	s.size = size
	for t.bytes > t.maxBytes && len(t.unused) > 0 {
		t.bytes -= max(t.unused[0].size, leastBytes)
		dropped = append(dropped, t.unused[0].name)
		t.unused = t.unused[1:]
	}
	// New has seen to it that one source always fits.
	for t.bytes > t.maxBytes {
		oldest := t.oldestLocked(s)
		t.removeLocked(oldest)
		dropped = append(dropped, oldest.file)
	}
	return dropped
}

func (t *table) oldestLocked(except *source) (oldest *source) {
	for _, sources := range t.byURL {
		for _, s := range sources {
			if s != except && (oldest == nil || s.lastUsed.Load() < oldest.lastUsed.Load()) {
				oldest = s
			}
		}
	}
	return oldest
}

func (t *table) removeLocked(s *source) {
	s.drop(errDropped)
	t.bytes -= s.size
	t.byURL[s.url] = slices.DeleteFunc(t.byURL[s.url], func(other *source) bool { return other == s })
	if len(t.byURL[s.url]) == 0 {
		delete(t.byURL, s.url)
	}
}
