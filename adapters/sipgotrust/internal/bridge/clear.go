package bridge

import (
	"net/netip"
	"runtime"
	"strings"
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

// FlowMark parts an address from a connection's id, in the destination of a request that is
// bound to a flow. sipgo by itself refuses such a destination.
const FlowMark = "#"

// ClearFlow returns the name of the clear connection that carried a transaction's request,
// such as "192.0.2.1:5060#TCP/17".
func (b *Bridge) ClearFlow(tx ServerTransaction, transport siptrust.Transport) string {
	return tx.Origin().MessageData.Source() + FlowMark + route.Name(transport) + "/" + b.serials.of(tx.Connection())
}

// IsClearFlow reports a name from [Bridge.ClearFlow].
func IsClearFlow(flow string) bool {
	_, id, _ := strings.Cut(flow, FlowMark)
	return strings.Contains(id, "/")
}

// ClearWay returns the way down a connection that [Bridge.ClearFlow] has named. It reports
// false if that has closed.
func (b *Bridge) ClearWay(flow string) (Way, bool) {
	source, id, _ := strings.Cut(flow, FlowMark)
	name, serial, isClear := strings.Cut(id, "/")
	if !isClear || serial == "" {
		return Way{}, false
	}
	transport, errTransport := route.Named(name)
	addr, errAddr := netip.ParseAddrPort(source)
	if errTransport != nil || errAddr != nil {
		return Way{}, false
	}
	pooled := b.pool(transport).Get(source)
	if pooled == nil {
		return Way{}, false
	}
	_, _ = pooled.TryClose() // Get has counted us as a user
	if b.serials.of(pooled) != serial {
		return Way{}, false
	}
	return Way{Target: siptrust.Target{Addr: addr, Transport: transport}, ClearFlow: flow, clear: pooled}, true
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
