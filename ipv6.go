package siptrust

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/sdp"
	"github.com/siptrust/siptrust/internal/syntax"
)

// An AddrType is an IP address family, under its name in SDP. The zero AddrType
// is none.
type AddrType uint8

// The address types.
const (
	IP4 AddrType = sdp.IP4
	IP6 AddrType = sdp.IP6
)

// String returns "IP4", "IP6" or "none".
func (t AddrType) String() string {
	switch t {
	case 0:
		return "none"
	case IP4:
		return "IP4"
	case IP6:
		return "IP6"
	}
	return fmt.Sprintf("AddrType(%d)", uint8(t))
}

// typeOf takes a mapped address for IPv4, as a dual-stack socket means it.
func typeOf(addr netip.Addr) AddrType {
	switch {
	case !addr.IsValid():
		return 0
	case addr.Unmap().Is4():
		return IP4
	}
	return IP6
}

// A Transport is a protocol that carries SIP.
type Transport uint8

// The transports. TLS is over TCP, and WSS is WebSocket over TLS (RFC 7118).
const (
	UDP Transport = iota
	TCP
	TLS
	SCTP
	WS
	WSS
)

// How URIs, SRV and NAPTR spell each transport (RFC 3261, 3263 and 7118).
// WebSocket has no SRV prefix.
var transports = [...]struct {
	param, service, proto, naptr string
	port                         uint16
}{
	UDP:  {"udp", "sip", "udp", "sip+d2u", 5060},
	TCP:  {"tcp", "sip", "tcp", "sip+d2t", 5060},
	TLS:  {"tls", "sips", "tcp", "sips+d2t", 5061},
	SCTP: {"sctp", "sip", "sctp", "sip+d2s", 5060},
	WS:   {"ws", "", "", "sip+d2w", 80},
	WSS:  {"wss", "", "", "sips+d2w", 443},
}

func (t Transport) valid() bool { return int(t) < len(transports) }

func (t Transport) secure() bool { return t == TLS || t == WSS }

func (t Transport) webSocket() bool { return t == WS || t == WSS }

// String returns the name that a Via header uses, such as "TLS".
func (t Transport) String() string {
	if !t.valid() {
		return fmt.Sprintf("Transport(%d)", uint8(t))
	}
	return strings.ToUpper(transports[t].param)
}

var errOtherTransport = errors.New("the transport is not udp, tcp, tls, sctp, ws or wss")

// uriTransport returns the transport that u demands, if it demands one. That of a
// sips: URI is TLS, unless it names WebSocket.
func uriTransport(u *syntax.URI) (t Transport, fixed bool, err error) {
	name, err := u.Param("transport")
	switch {
	case err != nil:
		return 0, false, err
	case u.Secure && (name == "" || syntax.EqualFold(name, "tcp") || syntax.EqualFold(name, "tls")):
		return TLS, true, nil
	case u.Secure && (syntax.EqualFold(name, "ws") || syntax.EqualFold(name, "wss")):
		return WSS, true, nil
	case u.Secure:
		return 0, false, fmt.Errorf("sips: needs TLS over TCP or WebSocket, not the transport %s", fault.Quote(name))
	case name == "":
		return UDP, false, nil
	}
	for t := UDP; t.valid(); t++ {
		if syntax.EqualFold(name, transports[t].param) {
			return t, true, nil
		}
	}
	return 0, false, fmt.Errorf("%w: %s", errOtherTransport, fault.Quote(name))
}

// A Side is one of a proxy's own interfaces, as its peers reach it.
type Side struct {
	Addr        netip.Addr
	Port        uint16 // 0: none is written, so that SRV still applies
	Name        string // a name that resolves to this side; written instead of Addr
	Transport   Transport
	Certificate *x509.Certificate // what this side presents over TLS or WSS
}

// host returns the host that is written for s.
func (s Side) host() (syntax.Host, error) {
	if !s.Transport.valid() {
		return syntax.Host{}, fmt.Errorf("%v is not a transport", s.Transport)
	}
	h := syntax.HostOf(s.Addr)
	if s.Name != "" {
		var err error
		if h, err = syntax.ParseHost(syntax.TrimPadding(s.Name)); err != nil {
			return syntax.Host{}, fmt.Errorf("the Name %s is not a host alone (a port goes in Port): %w", fault.Quote(s.Name), err)
		}
	} else if !s.Addr.IsValid() {
		return syntax.Host{}, errors.New("it has neither an Addr nor a Name")
	}
	if !h.IsPlainName() && !syntax.IsUnicast(h.Addr) {
		return syntax.Host{}, fmt.Errorf("no peer can reach %s; give the address or the name that peers use", fault.Quote(h.Text))
	}
	return h, nil
}
