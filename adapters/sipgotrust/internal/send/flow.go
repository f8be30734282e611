package send

import (
	"fmt"
	"net"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
)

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
func (s *Sender) wayDown(flow string) (bridge.Way, error) {
	if way, ok := s.config.Bridge.ClearWay(flow); ok {
		return way, nil
	}
	c := s.config.Pool.Get(flow)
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

// IsOpen reports whether a flow can take a request.
func (s *Sender) IsOpen(flow string) bool {
	_, err := s.wayDown(flow)
	return err == nil
}

// LinkOver describes a secure connection to the dialog table.
func LinkOver(c *conns.Conn, domain string) dialog.Link {
	return dialog.Link{Flow: c.ID(), Transport: c.Transport(), Peer: c.Verdict().Peer, Domain: domain}
}
