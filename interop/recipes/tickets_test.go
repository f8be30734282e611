package recipes_test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// withTicketKeys returns a copy of own, for Config.TLS or Agent.Update, with the keys in a file.
// Each key is 32 random bytes. The first seals new tickets, and all of them open old ones.
func withTicketKeys(own *tls.Config, file string) (*tls.Config, error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	if len(data) == 0 || len(data)%32 != 0 {
		return nil, fmt.Errorf("%s has %d bytes, and must have one or more keys of 32", file, len(data))
	}
	var keys [][32]byte
	for key := range slices.Chunk(data, 32) {
		keys = append(keys, [32]byte(key))
	}
	own = own.Clone()
	own.SetSessionTicketKeys(keys)
	return own, nil
}

// The recipe ends here.

// ticketFile has one key for each letter.
func ticketFile(t *testing.T, letters string) string {
	t.Helper()
	var data []byte
	for _, letter := range []byte(letters) {
		data = append(data, bytes.Repeat([]byte{letter}, 32)...)
	}
	file := filepath.Join(t.TempDir(), "tickets")
	require.NoError(t, os.WriteFile(file, data, 0o600))
	return file
}

// resumes connects as a phone that has these sessions, and reports whether it resumed one.
func resumes(t *testing.T, sessions tls.ClientSessionCache, address string) bool {
	t.Helper()
	resumed := make(chan bool, 1)
	own := &tls.Config{ClientSessionCache: sessions, VerifyConnection: func(state tls.ConnectionState) error {
		resumed <- state.DidResume
		return nil
	}}
	require.NoError(t, newNode(t, sipgotrust.Config{Policy: publicPolicy(), TLS: own}).ping(t, "example.test", address))
	return receive(t, resumed)
}

func TestTicketKeys(t *testing.T) {
	own := publicCA.Leaf("DNS:example.test").Config()
	withKeys := func(t *testing.T, letters string) *tls.Config {
		if letters == "" {
			return own
		}
		return testpki.Must(withTicketKeys(own, ticketFile(t, letters)))
	}
	start := func(t *testing.T, letters string) *node {
		return newNode(t, sipgotrust.Config{Policy: phonesPolicy(), TLS: withKeys(t, letters)})
	}

	for _, tt := range []struct {
		name, before, after string
		want                bool
	}{
		{"with no shared keys a restart voids the tickets", "", "", false},
		{"with the same key a phone resumes", "a", "a", true},
		{"a new key is added at the end", "a", "ab", true},
		{"the new key moves to the front", "ab", "ba", true},
		{"a server that is a step behind opens the new tickets", "ba", "ab", true},
		{"a key that was dropped opens nothing", "ab", "b", false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			sessions := tls.NewLRUClientSessionCache(1)
			require.False(t, resumes(t, sessions, start(t, tt.before).serve(t)))
			assert.Equal(t, tt.want, resumes(t, sessions, start(t, tt.after).serve(t)))
		})
	}

	t.Run("Update takes in new keys", func(t *testing.T) {
		sessions, site := tls.NewLRUClientSessionCache(1), start(t, "a")
		require.False(t, resumes(t, sessions, start(t, "b").serve(t)))
		require.NoError(t, site.Update(phonesPolicy(), withKeys(t, "ab")))
		assert.True(t, resumes(t, sessions, site.serve(t)))
	})

	t.Run("a file with no whole key is refused", func(t *testing.T) {
		for _, size := range []int64{0, 33} {
			file := ticketFile(t, "ab")
			require.NoError(t, os.Truncate(file, size))
			_, err := withTicketKeys(own, file)
			assert.ErrorContains(t, err, "keys of 32")
		}
	})
}
