package sipgotrust

import (
	"crypto/tls"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
)

// Entries counts what an Agent and its pools hold for connections.
func Entries(a *Agent) int {
	a.conns.mu.Lock()
	defer a.conns.mu.Unlock()
	a.dialled.mu.Lock()
	defer a.dialled.mu.Unlock()
	return len(a.conns.byID) + len(a.conns.bySource) + len(a.conns.sources) + len(a.dialled.byConn) + len(a.dialled.byPlace) +
		a.pool(siptrust.TLS).Size() + a.pool(siptrust.WSS).Size()
}

// Dialogs counts the confirmed ones.
func Dialogs(a *Agent) int {
	a.dialogs.confirmed.mu.Lock()
	defer a.dialogs.confirmed.mu.Unlock()
	return len(a.dialogs.confirmed.young)
}

func TestRecentKeepsWhatIsUsed(t *testing.T) {
	r := newRecent[int, int](10)
	r.put(-1, -1)
	for i := range 100 {
		r.put(i, i)
		_, kept := r.get(-1)
		require.True(t, kept)
		require.Less(t, len(r.young)+len(r.old), 20)
	}
	r.delete(-1)
	for key, want := range map[int]bool{-1: false, 0: false, 91: true} {
		_, kept := r.get(key)
		assert.Equal(t, want, kept, key)
	}
}

func TestFailedTargetIsForgiven(t *testing.T) {
	a := &Agent{failed: newRecent[siptrust.Target, time.Time](2)}
	a.failed.put(siptrust.Target{}, time.Now().Add(-failedFor))
	assert.False(t, a.hasFailed(siptrust.Target{}))
}

func TestDialledConnectionsAreBounded(t *testing.T) {
	a, err := New(Config{})
	require.NoError(t, err)
	var busy []*conn
	a.dialled.byPlace, a.dialled.byConn = map[place][]*dial{}, map[*conn]*dial{}
	for i := range maxDialled + 50 {
		raw, _ := net.Pipe()
		d := &dial{conn: a.newConn(raw, raw, tls.ConnectionState{}), done: make(chan struct{})}
		if i%2 == 0 {
			d.conn.used.Store(1)
			busy = append(busy, d.conn)
		}
		a.dialled.finish(d)
	}
	assert.Len(t, a.dialled.byConn, maxDialled)
	assert.False(t, slices.ContainsFunc(busy, (*conn).isShut))
	require.NoError(t, a.Close())
}
