package sipgotrust

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRecentKeepsWhatIsUsed(t *testing.T) {
	r := newRecent[int, int](10)
	r.put(-1, -1)
	for i := range 100 {
		r.put(i, i)
		_, kept := r.get(-1)
		require.True(t, kept)
		require.Less(t, len(r.young)+len(r.old), 20)
	}
	for key := range r.old {
		r.delete(key)
		_, kept := r.get(key)
		require.False(t, kept)
		break
	}
	r.delete(-1)
	for key, want := range map[int]bool{-1: false, 0: false, 99: true} {
		_, kept := r.get(key)
		assert.Equal(t, want, kept, key)
	}
}
