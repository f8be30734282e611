package bridge

import (
	"net"
	"syscall"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

// clearTransports returns sipgo's TCP and WS transports with dialers of ours. A user's options for
// the transport layer replace them, so they only add to what shutdown.go does.
func (b *Bridge) clearTransports() sip.TransportsConfig {
	tcp := func(local net.Addr) net.Dialer {
		return net.Dialer{Timeout: time.Minute, LocalAddr: local, Control: b.prepareSocket} // sipgo's own time limit
	}
	webSocket := func(local net.Addr) ws.Dialer {
		dialer := tcp(local)
		return ws.Dialer{Protocols: sip.WebSocketProtocols, NetDial: dialer.DialContext}
	}
	return sip.TransportsConfig{TCP: &sip.TransportTCP{DialerCreate: tcp}, WS: &sip.TransportWS{DialerCreate: webSocket}}
}

func (b *Bridge) prepareSocket(_, _ string, socket syscall.RawConn) error {
	if b.shutdown.hasBegun() {
		return conns.ErrClosed
	}
	conns.LimitUnacknowledged(socket)
	return nil
}

// unpooledSecureDials keeps sipgo from looking in its pool a second time, when it is about to dial TLS
// or WSS. It asserts its own type of what it finds then, and would panic on an entry of ours that has
// just come. Each transport takes the layer's setting when it is given to the layer.
func unpooledSecureDials(layer *sip.TransportLayer) {
	sip.WithTransportLayerConnectionReuse(false)(layer)
	sip.WithTransportLayerTransports(sip.TransportsConfig{
		TLS: &sip.TransportTLS{TransportTCP: new(sip.TransportTCP)},
		WSS: &sip.TransportWSS{TransportWS: new(sip.TransportWS)},
	})(layer)
	sip.WithTransportLayerConnectionReuse(true)(layer)
}
