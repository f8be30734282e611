package sipgotrust

import (
	"cmp"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A Flow is the connection that a request came on, as a way back to a phone that does not
// listen. It is a small value that can be compared and kept, and it does not keep the connection
// open. The zero Flow leads nowhere. So does that of a closed connection, whoever has its
// address now.
type Flow struct {
	destination string // as route.Flow writes it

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
		return Flow{destination: a.bridge.ClearFlow(served, transport).Destination(""), clearTransport: route.Name(transport)}
	}
	if c := a.bridge.CarrierOf(served); c != nil {
		return flowOf(c)
	}
	return Flow{}
}

func flowOf(c *conns.Conn) Flow {
	return Flow{destination: route.Flow{ID: c.ID()}.Destination(c.Address()), framing: c.Framing()}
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
	req.SetDestination(cmp.Or(f.destination, route.FlowMark))
}
