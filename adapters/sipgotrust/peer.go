package sipgotrust

import (
	"fmt"
	"iter"
	"net"
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// Peer returns who sent a request: the peer of the connection that carried it, and of no other.
// For a clear transport or an anonymous client, the error is [siptrust.ErrNoCertificate]. For an
// unverified client, it says why.
//
// Ask [siptrust.Peer.Is] before you believe the request's From.
func (a *Agent) Peer(tx sip.ServerTransaction) (siptrust.Peer, error) {
	served, transport, err := a.served(tx)
	if err != nil {
		return siptrust.Peer{}, err
	}
	if !route.IsSecure(transport) {
		return siptrust.Peer{}, fmt.Errorf("%w: the request came over %v", siptrust.ErrNoCertificate, transport)
	}
	c := a.bridge.CarrierOf(served)
	if c == nil {
		return siptrust.Peer{}, fmt.Errorf("%w: the request's connection has closed, "+
			"or came through neither Agent.Listener nor Agent.ServerConfig", siptrust.ErrNoCertificate)
	}
	verdict := c.Verdict()
	return copyOfPeer(verdict.Peer), verdict.Err
}

// copyOfPeer keeps a caller from changing a verdict.
func copyOfPeer(peer siptrust.Peer) siptrust.Peer {
	peer.Identities = slices.Clone(peer.Identities)
	return peer
}

func (a *Agent) served(tx sip.ServerTransaction) (bridge.ServerTransaction, siptrust.Transport, error) {
	served, ok := bridge.Served(tx)
	if !ok || a.UA() == nil {
		return nil, 0, misconfigured("it takes an Agent from New, and the transaction that sipgo gave to a handler")
	}
	transport, err := route.Named(served.Origin().Transport())
	return served, transport, err
}

// A Connection is an open TLS or WSS connection, or in [Config.OnClosed] one that was.
type Connection struct {
	Flow   Flow // equal to Agent.Flow of the requests that it carries
	Remote net.Addr
	Target siptrust.Target // what we dialled; zero if the peer came to us
	Peer   siptrust.Peer   // zero for an anonymous one
}

// Connections yields the open TLS and WSS connections, in no order. The loop's body may use the
// Agent.
func (a *Agent) Connections() iter.Seq[Connection] {
	return func(yield func(Connection) bool) {
		if a.check() != nil {
			return
		}
		for _, c := range a.pool.All() {
			if a.pool.Get(c.ID()) != nil && c.HasProvedKey() && !yield(connectionOf(c)) {
				return
			}
		}
	}
}

func connectionOf(c *conns.Conn) Connection {
	return Connection{Flow: flowOf(c), Remote: c.RemoteAddr(), Target: c.Target(), Peer: copyOfPeer(c.LastPeer())}
}

func (a *Agent) connectionClosed(c *conns.Conn) {
	a.bridge.Closed(c)
	if a.config.OnClosed != nil && a.ctx.Err() == nil && c.HasProvedKey() {
		go a.config.OnClosed(connectionOf(c), c.Cause())
	}
}
