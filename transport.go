package siptrust

import (
	"errors"
	"fmt"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// A Transport is a protocol that carries SIP.
type Transport uint8

// The transports. TLS is over TCP.
const (
	UDP Transport = iota
	TCP
	TLS
	SCTP
)

// How URIs, SRV and NAPTR spell each transport (RFC 3261 and RFC 3263).
var transports = [...]struct {
	param, service, proto, naptr string
	port                         uint16
}{
	UDP:  {"udp", "sip", "udp", "sip+d2u", 5060},
	TCP:  {"tcp", "sip", "tcp", "sip+d2t", 5060},
	TLS:  {"tls", "sips", "tcp", "sips+d2t", 5061},
	SCTP: {"sctp", "sip", "sctp", "sip+d2s", 5060},
}

func (t Transport) valid() bool { return int(t) < len(transports) }

// String returns the name that a Via header uses, such as "TLS".
func (t Transport) String() string {
	if !t.valid() {
		return fmt.Sprintf("Transport(%d)", uint8(t))
	}
	return strings.ToUpper(transports[t].param)
}

var errOtherTransport = errors.New("the transport is not udp, tcp, tls or sctp")

// uriTransport returns the transport that u demands, if it demands one. That of a
// sips: URI is always TLS.
func uriTransport(u *syntax.URI) (t Transport, fixed bool, err error) {
	name, err := u.Param("transport")
	switch {
	case err != nil:
		return 0, false, err
	case u.Secure && (name == "" || syntax.EqualFold(name, "tcp") || syntax.EqualFold(name, "tls")):
		return TLS, true, nil
	case u.Secure:
		return 0, false, fmt.Errorf("sips: needs TLS over TCP, not the transport %s", fault.Quote(name))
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
