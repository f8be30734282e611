package sipgotrust

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// Peer returns who sent a request: the peer of the connection that carried it, and
// of no other. For a clear transport or an anonymous client the error is
// [siptrust.ErrNoCertificate], and for an unverified one it says why.
//
// Ask [siptrust.Peer.Is] before you believe the request's From.
func (a *Agent) Peer(tx sip.ServerTransaction) (siptrust.Peer, error) {
	s, transport, err := a.served(tx)
	if err != nil {
		return siptrust.Peer{}, err
	}
	if !isSecure(transport) {
		return siptrust.Peer{}, fmt.Errorf("%w: the request came over %v", siptrust.ErrNoCertificate, transport)
	}
	c := a.carrierOf(s)
	if c == nil {
		return siptrust.Peer{}, fmt.Errorf("%w: the request's connection has closed, "+
			"or came through neither Agent.Listener nor Agent.ServerConfig", siptrust.ErrNoCertificate)
	}
	v := *c.current()
	v.peer.Identities = slices.Clone(v.peer.Identities)
	return v.peer, v.err
}

func (a *Agent) served(tx sip.ServerTransaction) (served, siptrust.Transport, error) {
	s, ok := tx.(served)
	if plain, isPlain := tx.(*sip.ServerTx); !ok || isPlain && plain == nil || s.Origin() == nil || a.UA() == nil {
		return nil, 0, misconfigured("it takes an Agent from New, and the transaction that sipgo gave to a handler")
	}
	transport, err := transportNamed(s.Origin().Transport())
	return s, transport, err
}

// A Flow is the connection that a request came on, as a way back to a phone that
// does not listen. It is a small value that can be compared and kept, and does not
// keep the connection open. The zero Flow leads nowhere.
type Flow struct {
	transport, destination string
}

// flowMark parts a source from the connection's id in a destination, which sipgo
// by itself then refuses.
const flowMark = "#"

// Flow returns the connection that carried a request, over any transport. If that
// cannot be told, it returns the zero Flow.
func (a *Agent) Flow(tx sip.ServerTransaction) Flow {
	s, transport, err := a.served(tx)
	switch {
	case err != nil:
		return Flow{}
	case !isSecure(transport):
		return Flow{networks[transport], s.Origin().MessageData.Source() + flowMark + clearID(s.Connection())}
	}
	if c := a.carrierOf(s); c != nil {
		return Flow{networks[transport], c.address + flowMark + c.id}
	}
	return Flow{}
}

func clearID(c sip.Connection) string { return fmt.Sprintf("%p", c) }

// Bind sets req's transport and destination so that it goes down the connection,
// whatever its URI and Route say, or fails. If the connection has closed, the error
// is [net.ErrClosed]. A clone of req is bound too.
func (f Flow) Bind(req *sip.Request) {
	if req != nil {
		req.SetTransport(f.transport)
		req.SetDestination(cmp.Or(f.destination, flowMark))
	}
}

// flowRoute returns the route of a request that [Flow.Bind] has given a destination.
func (a *Agent) flowRoute(req *sip.Request, source, id string) (route, error) {
	if id == "" {
		return route{}, misconfigured("the request is bound to the zero Flow")
	}
	if c := a.conns.open(id); c != nil && c.stream.Load() != nil {
		return routeOver(c), nil
	}
	transport, errTransport := transportNamed(req.Transport())
	addr, errAddr := netip.ParseAddrPort(source)
	if errTransport == nil && errAddr == nil && !isSecure(transport) {
		if pooled := a.pool(transport).Get(source); pooled != nil {
			if _, _ = pooled.TryClose(); clearID(pooled) == id { // Get has counted us as a user
				return route{target: siptrust.Target{Addr: addr, Transport: transport}, pinned: true}, nil
			}
		}
	}
	return route{}, fmt.Errorf("sipgotrust: the flow from %s: %w", source, net.ErrClosed)
}
