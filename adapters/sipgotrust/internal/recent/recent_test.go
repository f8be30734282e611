package recent_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
)

const size = 10

// filled returns a Map that was given the keys from 0 to count-1, each as its own value.
func filled(count int) *recent.Map[int, int] {
	m := recent.New[int, int](size)
	for i := range count {
		m.Put(i, i)
	}
	return m
}

func TestMapKeepsTheLatestEntriesWithinItsBound(t *testing.T) {
	for count := size; count < 5*size; count++ {
		m := filled(count)
		assert.LessOrEqual(t, m.Len(), 2*size)
		assert.Len(t, m.Keys(), m.Len())
		for key := count - size; key < count; key++ {
			assert.Contains(t, m.Keys(), key, "after %d entries", count)
		}
	}
}

func TestGetCountsAsAUse(t *testing.T) {
	m := filled(2)
	for i := 2; i < 10*size; i++ {
		m.Put(i, i)
		value, kept := m.Get(1)
		require.True(t, kept)
		require.Equal(t, 1, value)
	}
	_, kept := m.Get(0)
	assert.False(t, kept, "an entry that nobody used")
}

func TestPutAndDeleteReachEntriesOfAnyAge(t *testing.T) {
	const count = size + 2
	for name, key := range map[string]int{"old": 0, "young": count - 1} {
		t.Run(name, func(t *testing.T) {
			m := filled(count)
			m.Put(key, -1)
			value, _ := m.Get(key)
			assert.Equal(t, -1, value)
			assert.Equal(t, count, m.Len())

			m = filled(count)
			m.Delete(key)
			_, kept := m.Get(key)
			assert.False(t, kept)
			assert.Equal(t, count-1, m.Len())
		})
	}
}

func TestEachValueIsKeptOrForgottenOnce(t *testing.T) {
	m := recent.New[int, int](size)
	var given, forgotten []int
	m.Forgotten = func(value int) { forgotten = append(forgotten, value) }
	for i := range 10 * size {
		given = append(given, i)
		m.Put(i, i)
		m.Get(0)
	}
	assert.ElementsMatch(t, given, append(m.Keys(), forgotten...))
}

func TestKeyOf(t *testing.T) {
	long := strings.Repeat("x", 1000)
	assert.Equal(t, recent.KeyOf("a", long), recent.KeyOf("a", "x"+long[1:]))
	assert.NotEqual(t, recent.KeyOf("ab", "c"), recent.KeyOf("a", "bc"), "where a text ends")
	assert.NotEqual(t, recent.KeyOf("a", "b"), recent.KeyOf("b", "a"), "the order")
	assert.NotEqual(t, recent.KeyOf(long+"a"), recent.KeyOf(long+"b"), "the end of a long text")
}

func TestDeleteIfSparesAnothersValue(t *testing.T) {
	for _, size := range []int{1, 10} { // with the first, each value is in the old generation
		m := recent.New[string, int](size)
		m.Put("key", 2)
		m.DeleteIf("key", func(value int) bool { return value == 1 })
		assert.Equal(t, 1, m.Len())
		m.DeleteIf("key", func(value int) bool { return value == 2 })
		assert.Zero(t, m.Len())
	}
}
