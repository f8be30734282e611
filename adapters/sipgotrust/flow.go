package sipgotrust

import (
	"cmp"
	"fmt"
	"net"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A Flow is the connection that a request came on, as a way back to a phone that does not
// listen. It is a small value that can be compared and kept, and it does not keep the connection
// open. The zero Flow leads nowhere. So does that of a closed connection, whoever has its
// address now.
type Flow struct {
	destination string // an address, bridge.FlowMark and an id

	// One of these says the transport. That of an accepted connection shows only with its
	// first message, and the Flow must be the same before and after.
	clearTransport string
	framing        *conns.Framing
}

// Flow returns the connection that carried a request, over any transport. If that cannot be
// told, it returns the zero Flow.
func (a *Agent) Flow(tx sip.ServerTransaction) Flow {
	served, transport, err := a.served(tx)
	if err != nil {
		return Flow{}
	}
	if !route.IsSecure(transport) {
		return Flow{destination: a.bridge.ClearFlow(served, transport), clearTransport: route.Name(transport)}
	}
	if c := a.bridge.CarrierOf(served); c != nil {
		return flowOf(c)
	}
	return Flow{}
}

func flowOf(c *conns.Conn) Flow {
	return Flow{destination: c.Address() + bridge.FlowMark + c.ID(), framing: c.Framing()}
}

// Bind sets req's transport and destination. The request then goes down the connection, whatever
// its URI and Route say, or it fails. If the connection has closed, the error is [net.ErrClosed].
// A clone of req is bound too.
func (f Flow) Bind(req *sip.Request) {
	if req == nil {
		return
	}
	req.SetTransport(f.clearTransport)
	if f.framing != nil {
		req.SetTransport(route.Name(f.framing.Transport()))
	}
	req.SetDestination(cmp.Or(f.destination, bridge.FlowMark))
}

// Within the adapter, a flow is a text: the id of a secure connection, or the name that bridge
// gives a clear one.

// boundFlow returns the flow that [Flow.Bind] has given a request. The zero Flow's is empty.
func boundFlow(req *sip.Request) (flow string, isBound bool) {
	destination := req.MessageData.Destination()
	_, id, isBound := strings.Cut(destination, bridge.FlowMark)
	if bridge.IsClearFlow(destination) {
		return destination, true
	}
	return id, isBound
}

// wayDown returns the way down a flow, or an error that matches [net.ErrClosed].
func (a *Agent) wayDown(flow string) (bridge.Way, error) {
	if way, ok := a.bridge.ClearWay(flow); ok {
		return way, nil
	}
	c := a.pool.Get(flow)
	if c == nil {
		return bridge.Way{}, fmt.Errorf("sipgotrust: the request's connection: %w", net.ErrClosed)
	}
	if !c.IsAttached() {
		return bridge.Way{}, fmt.Errorf("sipgotrust: the connection from %v has sent no message yet, so it may be TLS or WSS", c.RemoteAddr())
	}
	way := bridge.Way{Conn: c, Target: c.Target()}
	way.Target.Transport = c.Transport()
	return way, nil
}

func (a *Agent) isOpen(flow string) bool {
	_, err := a.wayDown(flow)
	return err == nil
}

// linkOver describes a secure connection to the dialog table.
func linkOver(c *conns.Conn, domain string) dialog.Link {
	return dialog.Link{Flow: c.ID(), Transport: c.Transport(), Peer: c.Verdict().Peer, Domain: domain}
}
