package cache_test

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/internal/cache"
)

func has(c *cache.Cache[int, int], key int) bool {
	_, ok := c.Get(key)
	return ok
}

func TestBounds(t *testing.T) {
	for _, tt := range []struct {
		name                          string
		maxCount, maxSize, size, want int
	}{
		{"by count", 10, 1000, 1, 10},
		{"by size", 1000, 30, 3, 10},
		{"a value of the whole size", 10, 30, 30, 1},
		{"a value that cannot fit", 10, 30, 31, 0},
		{"no room at all", 0, 30, 1, 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			c := cache.New[int, int](tt.maxCount, tt.maxSize)
			var wg sync.WaitGroup
			for key := range 100 {
				wg.Go(func() { c.Put(key, key, tt.size, nil) })
			}
			wg.Wait()
			c.Put(-1, 0, tt.size, nil)
			assert.Equal(t, tt.want, c.Len())
			assert.Equal(t, tt.want > 0, has(c, -1), "the newest is kept")
		})
	}
}

func TestReplacingAndDeletingFreeRoom(t *testing.T) {
	c := cache.New[int, int](2, 10)
	c.Put(1, 1, 5, nil)
	for value := range 50 {
		c.Put(2, value, 5, nil)
	}
	value, _ := c.Get(2)
	assert.Equal(t, 49, value)
	c.Delete(2)
	assert.False(t, has(c, 2))
	c.Put(3, 3, 5, nil)
	assert.True(t, has(c, 1) && has(c, 3))
}

func TestMostHitWhenTooManyTakeTurns(t *testing.T) {
	for _, size := range []int{10, 100, 10_000} {
		for name, stale := range map[string]func(int) bool{"plain": nil, "sampled": func(int) bool { return false }} {
			c, keys, hits := cache.New[int, int](size, 0), size+size/10, 0
			for i := range 101 * keys {
				if has(c, i%keys) {
					hits++
				} else {
					c.Put(i%keys, 0, 0, stale)
				}
			}
			assert.Greater(t, hits, 70*keys, "%s, of size %d", name, size)
		}
	}
}

func TestStaleValuesGoFirst(t *testing.T) {
	c := cache.New[int, int](10, 0)
	for key := range 20 {
		c.Put(key, key, 0, func(value int) bool { return value < 10 })
	}
	for key := range 20 {
		assert.Equal(t, key >= 10, has(c, key), key)
	}
}
