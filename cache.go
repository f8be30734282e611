package siptrust

import (
	"container/list"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"sync"
	"time"
)

// maxCacheAge bounds how long a change to the platform's trust store can go
// unseen. It is measured on the real clock, since policies with different
// clocks may share a cache.
const maxCacheAge = time.Hour

// A ChainCache remembers the paths to a root that were found for a chain, so
// that a peer who comes back costs no signature checks. Validity periods,
// usage, the constraints on SIP names, the names themselves and
// [Policy.CheckChain] are checked every time. A verdict is therefore the same
// with a cache as without, and different policies can share one.
//
// Entries are keyed by a hash of the presented chain and by the root pool. To
// withdraw a root, use a new pool. Only chains that verify are kept, each for at
// most an hour. A ChainCache is safe for concurrent use. A nil or zero one
// keeps nothing.
type ChainCache struct {
	size int

	mu      sync.Mutex
	entries map[cacheKey]*list.Element // of *cacheEntry
	recent  list.List                  // most recently used first
}

type cacheKey struct {
	chain [sha256.Size]byte
	roots *x509.CertPool // a pool can only grow, so its paths stay good
}

type cacheEntry struct {
	key   cacheKey
	paths []path // never modified
	added time.Time
}

// NewChainCache returns a cache of at most size chains, which drops the least
// recently used. With a size below 1 it keeps nothing.
func NewChainCache(size int) *ChainCache {
	return &ChainCache{size: size, entries: map[cacheKey]*list.Element{}}
}

func (c *ChainCache) enabled() bool { return c != nil && c.size > 0 }

func (c *ChainCache) key(presented []*x509.Certificate, roots *x509.CertPool) cacheKey {
	key := cacheKey{roots: roots}
	if c.enabled() {
		hash := sha256.New()
		for _, cert := range presented {
			// With its length, so that different chains never join into the same bytes.
			hash.Write(binary.AppendUvarint(key.chain[:0], uint64(len(cert.Raw))))
			hash.Write(cert.Raw)
		}
		hash.Sum(key.chain[:0])
	}
	return key
}

func (c *ChainCache) get(key cacheKey) []path {
	if !c.enabled() {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	element, ok := c.entries[key]
	if !ok {
		return nil
	}
	entry := element.Value.(*cacheEntry)
	if time.Since(entry.added) > maxCacheAge {
		c.remove(element)
		return nil
	}
	c.recent.MoveToFront(element)
	return entry.paths
}

func (c *ChainCache) put(key cacheKey, paths []path) {
	if !c.enabled() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if old, ok := c.entries[key]; ok {
		c.remove(old)
	} else if len(c.entries) >= c.size {
		c.remove(c.recent.Back())
	}
	c.entries[key] = c.recent.PushFront(&cacheEntry{key, paths, time.Now()})
}

func (c *ChainCache) remove(element *list.Element) {
	delete(c.entries, c.recent.Remove(element).(*cacheEntry).key)
}
