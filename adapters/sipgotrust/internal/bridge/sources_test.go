package bridge

import (
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

func TestConnectionsFromOneAddressGetTheFewestZerosThatAreFree(t *testing.T) {
	inRig(t, func(r *rig) {
		table, links := &r.bridge.sources, map[string]*link{}
		arrive := func(wantPort string) {
			r.Helper()
			l := r.link(r.accepted("b.test"))
			require.Equal(r, "192.0.2.1:"+wantPort, l.RemoteAddr().String())
			links[wantPort] = l
		}
		arrive("5061")
		arrive("05061")
		arrive("005061")
		table.remove(links["05061"])
		arrive("05061")
		arrive("0005061")
		table.remove(links["5061"])
		arrive("5061")

		for port, l := range links {
			assert.Same(r, l, table.from("192.0.2.1:"+port))
			assert.Same(r, l, table.of(l.conn))
			assert.Equal(r, []string{"192.0.2.1:" + port}, table.remove(l))
		}
		assert.Zero(r, table.entries())
	})
}

func TestDialledConnectionTakesAnAddressOnlyForARequest(t *testing.T) {
	inRig(t, func(r *rig) {
		table := &r.bridge.sources
		first, second := r.link(r.dialled()), r.link(r.dialled())
		assert.NotEqual(r, first.RemoteAddr().String(), second.RemoteAddr().String())
		assert.Nil(r, table.from(shared))

		check := func(l *link, want string, wantNew bool) {
			r.Helper()
			source, isNew := table.requestSource(l)
			assert.Equal(r, want, source)
			assert.Equal(r, wantNew, isNew)
		}
		check(second, shared, true)
		check(first, "192.0.2.1:05061", true)
		check(second, shared, false)

		// An external connection cannot have another address, so the dialled one gives way.
		c, _ := r.external()
		external := r.link(c)
		check(second, "192.0.2.1:005061", true)
		table.remove(second)
		assert.Same(r, external, table.from(shared))
		check(second, "", false)

		table.remove(first)
		table.remove(external)
		assert.Zero(r, table.entries())
	})
}

func TestExternalConnectionFromAnAddressThatIsTaken(t *testing.T) {
	for _, tt := range []struct {
		name        string
		cause, want error
	}{
		{"the other is open", nil, errAddressInUse},
		{"we closed the other, whose requests may be on their way", siptrust.ErrRevoked, errAddressInUse},
		{"the stack has finished with the other", conns.ErrClosedByStack, nil},
	} {
		inRig(t, func(r *rig) {
			first, _ := r.external()
			require.NoError(r, r.bridge.Opened(first))
			if tt.cause != nil {
				first.Shut(tt.cause)
			}
			second, _ := r.external()
			assert.Equal(r, tt.want, r.bridge.Opened(second), tt.name)
		})
	}
}

func TestClosedConnectionKeepsItsPlaceForTheQuarantine(t *testing.T) {
	inRig(t, func(r *rig) {
		l := r.link(r.accepted("b.test"))
		l.attach(siptrust.TLS, io.Discard)
		l.takeAnswers(shared)
		entries := r.bridge.Entries()
		r.bridge.Closed(l.conn)

		time.Sleep(Quarantine - time.Millisecond)
		assert.Equal(r, entries, r.bridge.Entries())
		time.Sleep(time.Millisecond)
		synctest.Wait()
		assert.Zero(r, r.bridge.Entries())
	})
}

func TestEndOfAQuarantineSparesANewerConnection(t *testing.T) {
	inRig(t, func(r *rig) {
		arrive := func() *link {
			c, _ := r.external()
			l := r.link(c)
			l.takeAnswers(shared)
			return l
		}
		older := arrive()
		older.conn.Shut(conns.ErrClosedByStack)
		r.bridge.Closed(older.conn)
		newer := arrive()

		time.Sleep(2 * Quarantine)
		assert.Same(r, newer, r.bridge.sources.from(shared))
		assert.True(r, r.bridge.pool(siptrust.TLS).Get(shared) == answerEntry{newer})
	})
}
