package bridge

import (
	"runtime"
	"sync"
	"weak"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// This file names the connections of the clear transports, which are sipgo's own.
//
// sipgo gives them no id. An address will not do, since another phone may come from it. Nor
// will a pointer, since the runtime uses the memory again.

// ClearFlow names the clear connection that carried a transaction's request.
func (b *Bridge) ClearFlow(tx ServerTransaction, transport siptrust.Transport) route.Flow {
	return route.Flow{ID: b.serials.of(tx.Connection()), Source: tx.Origin().MessageData.Source(), Transport: transport}
}

// ClearWay returns the way down a connection that [Bridge.ClearFlow] has named. It reports
// false if that has closed.
func (b *Bridge) ClearWay(flow route.Flow) (Way, bool) {
	target, ok := flow.Target()
	if !ok || flow.ID == "" {
		return Way{}, false
	}
	pooled := b.peek(flow.Transport, flow.Source)
	if pooled == nil || b.serials.of(pooled) != flow.ID {
		return Way{}, false
	}
	return Way{Target: target, ClearFlow: flow, clear: pooled}, true
}

// A serialTable numbers sipgo's connections. It keeps none of them alive.
type serialTable struct {
	mu      sync.Mutex // guards serials
	serials map[weakConnection]string
}

// A weakConnection has one field set. Weak pointers to two objects are never equal, even if
// the second takes the memory of the first.
type weakConnection struct {
	udp weak.Pointer[sip.UDPConnection]
	tcp weak.Pointer[sip.TCPConnection]
	ws  weak.Pointer[sip.WSConnection]
}

// of returns "" for a connection of any other kind.
func (t *serialTable) of(connection sip.Connection) string {
	switch c := connection.(type) {
	case *sip.UDPConnection:
		return serialOf(t, c, weakConnection{udp: weak.Make(c)})
	case *sip.TCPConnection:
		return serialOf(t, c, weakConnection{tcp: weak.Make(c)})
	case *sip.WSConnection:
		return serialOf(t, c, weakConnection{ws: weak.Make(c)})
	}
	return ""
}

func serialOf[C sip.UDPConnection | sip.TCPConnection | sip.WSConnection](t *serialTable, connection *C, key weakConnection) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.serials[key] == "" {
		if t.serials == nil {
			t.serials = map[weakConnection]string{}
		}
		t.serials[key] = conns.NewID()
		runtime.AddCleanup(connection, t.forget, key)
	}
	return t.serials[key]
}

func (t *serialTable) forget(key weakConnection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.serials, key)
}
