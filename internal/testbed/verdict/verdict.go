// Package verdict holds the assertion that the tests of every package share.
package verdict

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// Require wants no error if want is nil, and otherwise that error with
// each of the texts in its message.
func Require(t *testing.T, err, want error, texts ...string) {
	t.Helper()
	if want == nil {
		require.NoError(t, err)
		return
	}
	require.ErrorIs(t, err, want)
	for _, text := range texts {
		require.ErrorContains(t, err, text)
	}
}
