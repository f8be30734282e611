// Package recent is the bounded map behind each table that a peer can grow. It
// decides which entries to forget, and touches nothing outside itself.
package recent

import (
	"crypto/sha256"
	"sync"
)

// A Map keeps at least the size entries that were used last, and at most twice as
// many. It is safe for concurrent use.
//
// Entries live in two generations. When the young one is full, the old one is
// forgotten and the young one takes its place.
type Map[K comparable, V any] struct {
	// Forgotten, if set, is told of each value that is dropped to make room. Set it
	// before the first use. It must not use the Map.
	Forgotten func(V)

	size int

	mu         sync.Mutex // guards young and old
	young, old map[K]V
}

// New returns an empty Map.
func New[K comparable, V any](size int) *Map[K, V] {
	return &Map[K, V]{size: size, young: map[K]V{}}
}

// Get returns the value under a key, which counts as a use.
func (m *Map[K, V]) Get(key K) (value V, ok bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if value, ok = m.young[key]; ok {
		return value, true
	}
	if value, ok = m.old[key]; ok {
		m.putLocked(key, value)
	}
	return value, ok
}

// Put adds a value, or replaces one.
func (m *Map[K, V]) Put(key K, value V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.putLocked(key, value)
}

func (m *Map[K, V]) putLocked(key K, value V) {
	delete(m.old, key)
	m.young[key] = value
	if len(m.young) < m.size {
		return
	}
	if m.Forgotten != nil {
		for _, dropped := range m.old {
			m.Forgotten(dropped)
		}
	}
	m.young, m.old = map[K]V{}, m.young
}

// Delete drops the value under a key, if there is one.
func (m *Map[K, V]) Delete(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.young, key)
	delete(m.old, key)
}

// DeleteIf drops the value under a key, if isMine says so. That is one step, so it spares a value
// which another has put there since. isMine must not use the Map.
func (m *Map[K, V]) DeleteIf(key K, isMine func(V) bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, generation := range []map[K]V{m.young, m.old} {
		if value, ok := generation[key]; ok && isMine(value) {
			delete(generation, key)
		}
	}
}

// Len is the number of entries.
func (m *Map[K, V]) Len() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.young) + len(m.old)
}

// Keys returns the keys, in no order.
func (m *Map[K, V]) Keys() (keys []K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, generation := range []map[K]V{m.young, m.old} {
		for key := range generation {
			keys = append(keys, key)
		}
	}
	return keys
}

// A Key stands for some texts whose length a peer chooses, such as a Call-ID and
// its tags. It has a fixed size, so a bound on entries is a bound on memory.
type Key [sha256.Size]byte

// KeyOf returns the Key of texts that have no line break, as header values have none.
func KeyOf(texts ...string) Key {
	joined := make([]byte, 0, 256)
	for _, text := range texts {
		joined = append(joined, text...)
		joined = append(joined, '\n')
	}
	return sha256.Sum256(joined)
}
