// Package cache is the library's one bounded cache.
package cache

import (
	"container/list"
	"sync"
)

// A Cache holds a bounded number of values, and drops the least recently used.
// It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	size int

	mu      sync.Mutex
	entries map[K]*list.Element // of *entry
	recent  list.List           // most recently used first
}

type entry[K comparable, V any] struct {
	key   K
	value V
}

// New returns a cache of at most size values, which must be at least 1.
func New[K comparable, V any](size int) *Cache[K, V] {
	return &Cache[K, V]{size: size, entries: map[K]*list.Element{}}
}

// Get returns the value under a key.
func (c *Cache[K, V]) Get(key K) (value V, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	element, ok := c.entries[key]
	if !ok {
		return value, false
	}
	c.recent.MoveToFront(element)
	return element.Value.(*entry[K, V]).value, true
}

// Put adds a value, or replaces one.
func (c *Cache[K, V]) Put(key K, value V) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old, ok := c.entries[key]; ok {
		c.recent.Remove(old)
	} else if len(c.entries) >= c.size {
		delete(c.entries, c.recent.Remove(c.recent.Back()).(*entry[K, V]).key)
	}
	c.entries[key] = c.recent.PushFront(&entry[K, V]{key, value})
}

// Len is the number of values.
func (c *Cache[K, V]) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.entries)
}
