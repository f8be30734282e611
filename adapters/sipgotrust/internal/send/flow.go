package send

import (
	"fmt"
	"net"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

var errFlowClosed = fmt.Errorf("sipgotrust: the request's connection: %w", net.ErrClosed)

// wayDown returns the way down a flow, or an error that matches [net.ErrClosed].
func (s *Sender) wayDown(flow route.Flow) (bridge.Way, error) {
	if flow.IsClear() {
		if way, ok := s.config.Bridge.ClearWay(flow); ok {
			return way, nil
		}
		return bridge.Way{}, errFlowClosed
	}
	c := s.config.Pool.Get(flow.ID)
	if c == nil {
		return bridge.Way{}, errFlowClosed
	}
	if !c.IsAttached() {
		return bridge.Way{}, fmt.Errorf("sipgotrust: the connection from %v has sent no message yet, so it may be TLS or WSS", c.RemoteAddr())
	}
	way := bridge.Way{Conn: c, Target: c.Target()}
	way.Target.Transport = c.Transport()
	return way, nil
}

// IsOpen reports whether a flow can take a request.
func (s *Sender) IsOpen(flow route.Flow) bool {
	_, err := s.wayDown(flow)
	return err == nil
}

// LinkOver describes a secure connection to the dialog table.
func LinkOver(c *conns.Conn, domain string) dialog.Link {
	return dialog.Link{Flow: route.Flow{ID: c.ID()}, Transport: c.Transport(), Peer: c.Verdict().Peer, Domain: domain}
}
