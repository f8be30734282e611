// Package cache is the library's one bounded cache.
package cache

import "sync"

// How many values a full cache looks at, in search of a stale one to drop.
const sampleSize = 16

// A Cache holds values up to a count and up to a size. It is safe for concurrent use.
//
// When it is full it drops a value at random. Peers come back in turn, so the
// least recently used is always the next one wanted: with one peer too many,
// dropping that one would make every lookup miss.
type Cache[K comparable, V any] struct {
	maxCount, maxSize int

	mu      sync.RWMutex
	entries map[K]entry[V]
	size    int
}

type entry[V any] struct {
	value V
	size  int
}

// New returns a cache of at most maxCount values, whose sizes add up to at most maxSize.
func New[K comparable, V any](maxCount, maxSize int) *Cache[K, V] {
	return &Cache[K, V]{maxCount: maxCount, maxSize: maxSize, entries: map[K]entry[V]{}}
}

// Get returns the value under a key.
func (c *Cache[K, V]) Get(key K) (value V, ok bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	found, ok := c.entries[key]
	return found.value, ok
}

// Put adds a value, or replaces one. To make room it prefers the values that
// stale reports; stale may be nil, and must not use the cache.
func (c *Cache[K, V]) Put(key K, value V, size int, stale func(V) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(key)
	if c.maxCount < 1 || size > c.maxSize {
		return
	}
	for len(c.entries) >= c.maxCount || c.size+size > c.maxSize {
		c.remove(c.victim(stale))
	}
	c.entries[key] = entry[V]{value, size}
	c.size += size
}

// victim relies on the runtime, which starts each walk of a map at a random slot.
func (c *Cache[K, V]) victim(stale func(V) bool) (last K) {
	seen := 0
	for key, e := range c.entries {
		last = key
		if seen++; stale == nil || seen == sampleSize || stale(e.value) {
			break
		}
	}
	return last
}

// Delete drops the value under a key, if there is one.
func (c *Cache[K, V]) Delete(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(key)
}

func (c *Cache[K, V]) remove(key K) {
	c.size -= c.entries[key].size
	delete(c.entries, key)
}

// Len is the number of values.
func (c *Cache[K, V]) Len() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.entries)
}
