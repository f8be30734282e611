package bridge

import (
	"context"
	"net"
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/internal/errno"
)

// This file chooses the local address of a request. A sipgo client has one address and one Via for
// all transports, so the ports that it names are only preferences.

// LocalFor returns the address to leave from on a transport, given the caller's choice. The port of
// a UDP socket that sipgo has is meant for that socket alone.
func (b *Bridge) LocalFor(transport siptrust.Transport, chosen sip.Addr) sip.Addr {
	socket, isUDPs := b.udpSocketAt(chosen)
	switch {
	case !isUDPs:
		return chosen
	case transport == siptrust.UDP:
		return socket
	}
	chosen.Port = 0
	return chosen
}

// udpSocketAt returns the address under which sipgo pools the UDP socket that has a local address.
// Go names a socket on 0.0.0.0 as one on ::, if it is open to both families.
func (b *Bridge) udpSocketAt(local sip.Addr) (sip.Addr, bool) {
	if local.IP == nil || local.Port == 0 {
		return sip.Addr{}, false
	}
	for _, ip := range []net.IP{local.IP, net.IPv6unspecified, net.IPv4zero} {
		address := sip.Addr{IP: ip, Port: local.Port}
		socket := b.peek(siptrust.UDP, address.String())
		if socket != nil && socket.LocalAddr().String() == address.String() { // or else the address is a peer's
			return address, true
		}
	}
	return sip.Addr{}, false
}

// openFromLocal has sipgo find or make a clear connection. If the local port is taken, it takes another.
func (o *Outgoing) openFromLocal(ctx context.Context) error {
	chosen := o.way.Local
	local := o.bridge.LocalFor(o.way.Target.Transport, chosen)
	if via := o.wire.Via(); via.Host == "" && !local.IP.Equal(chosen.IP) && !chosen.IP.IsUnspecified() {
		via.Host = chosen.IP.String() // or sipgo would write the socket's own, which is unspecified
	}
	o.wire.Laddr = local
	err := o.open(ctx)
	if local.Port != 0 && errno.IsInUse(err) {
		o.wire.Laddr.Port = 0
		err = o.open(ctx)
	}
	return err
}

// dropSecurePort takes our TLS port out of the Via of a clear request. sipgo then writes the port
// that the request leaves from, which is where a response is to go.
func (b *Bridge) dropSecurePort(via *sip.ViaHeader) {
	if via.Port == 0 {
		return
	}
	layer := b.ua.TransportLayer()
	isServedOn := func(transport string) bool { return slices.Contains(layer.ListenPorts(transport), via.Port) }
	if (isServedOn("tls") || isServedOn("wss")) && !isServedOn(via.Transport) {
		via.Port = 0
	}
}
