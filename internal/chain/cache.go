package chain

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"time"

	"github.com/siptrust/siptrust/internal/cache"
)

// maxCacheAge bounds how long a change to the platform's trust store can go
// unseen. It is measured on the real clock, since policies with different
// clocks may share a cache.
const maxCacheAge = time.Hour

// A Cache remembers the paths that were found for a chain. A nil one keeps nothing.
type Cache struct {
	entries *cache.Cache[cacheKey, cacheEntry]
}

// NewCache returns a cache of at most size chains, or nil for a size below 1.
func NewCache(size int) *Cache {
	if size < 1 {
		return nil
	}
	return &Cache{cache.New[cacheKey, cacheEntry](size, 0)}
}

type cacheEntry struct {
	paths []path // never modified
	added time.Time
}

func (e cacheEntry) stale() bool { return time.Since(e.added) > maxCacheAge }

type cacheKey struct {
	chain [sha256.Size]byte
	roots *x509.CertPool // a pool can only grow, so its paths stay good
}

func (c *Cache) key(presented []*x509.Certificate, roots *x509.CertPool) cacheKey {
	key := cacheKey{roots: roots}
	if c != nil {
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

func (c *Cache) get(key cacheKey) []path {
	if c != nil {
		if entry, ok := c.entries.Get(key); ok && !entry.stale() {
			return entry.paths
		}
	}
	return nil
}

func (c *Cache) put(key cacheKey, paths []path) {
	if c != nil {
		c.entries.Put(key, cacheEntry{paths, time.Now()}, 0, cacheEntry.stale)
	}
}
