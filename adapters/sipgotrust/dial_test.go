package sipgotrust

import (
	"crypto/tls"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestDialledConnectionsAreBounded(t *testing.T) {
	a := bareAgent(t)
	var busy, idle []*conn
	a.dialled.byPlace, a.dialled.byConn = map[place][]*dial{}, map[*conn]*dial{}
	for i := range maxDialled + 50 {
		raw, _ := net.Pipe()
		d := &dial{conn: a.newConn(raw, raw, tls.ConnectionState{}), done: make(chan struct{})}
		if i%2 == 0 {
			d.conn.used.Store(1)
			busy = append(busy, d.conn)
		} else {
			idle = append(idle, d.conn)
		}
		a.dialled.finish(d)
	}
	assert.Len(t, a.dialled.byConn, maxDialled)
	assert.False(t, slices.ContainsFunc(busy, (*conn).isShut))
	assert.Len(t, slices.DeleteFunc(idle, (*conn).isOpen), 50)
}

func TestDialsThatLeaveNothing(t *testing.T) {
	a := bareAgent(t)
	assert.Nil(t, a.startDial(place{}, []string{"b.test"}, []*dial{{}}), "the table has changed since")
	require.NoError(t, a.Close())
	d := a.startDial(place{}, []string{"b.test"}, nil)
	<-d.done
	require.ErrorIs(t, d.err, errAgentClosed)

	d = &dial{conn: a.pipe(), done: make(chan struct{})}
	require.NoError(t, d.conn.Close())
	a.dialled.finish(d)
	assert.Zero(t, len(a.dialled.byPlace)+len(a.dialled.byConn))
}

func TestDefaults(t *testing.T) {
	transports := []siptrust.Transport{siptrust.TLS}
	a := testpki.Must(New(Config{Locator: siptrust.Locator{Transports: transports}}))
	defer a.Close()
	transports[0] = siptrust.UDP
	assert.Equal(t, siptrust.TLS, a.locator.Transports[0])
	assert.IsType(t, new(sipdns.Resolver), a.locator.Resolver)
	assert.NotNil(t, a.trust.Load().policy.Cache)
	assert.NotPanics(t, func() { a.refused(nil, io.EOF) })
}

func TestWhenAConnectionIsTakenForDeaf(t *testing.T) {
	a := bareAgent(t)
	for _, tt := range []struct {
		name           string
		dialled, heard bool
		waited         time.Duration
		want           bool
	}{
		{"silent", true, false, time.Hour, true},
		{"not for long", true, false, 0, false},
		{"it has spoken", true, true, time.Hour, false},
		{"a phone's, which we could not dial again", false, false, time.Hour, false},
	} {
		c := a.pipe()
		if c.pending.Add(1); tt.dialled {
			c.dialled = new(siptrust.Target)
		}
		if tt.heard {
			c.heard.Add(2)
		}
		(&attempt{route: route{conn: c}, began: time.Now().Add(-tt.waited), heard: 0}).release(time.Minute)
		assert.Equal(t, tt.want, c.isShut(), tt.name)
	}
}
