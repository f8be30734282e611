package siptrust

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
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

// transport returns the transport that u demands, if it demands one. That of a
// sips: URI is always TLS.
func (u *sipURI) transport() (t Transport, fixed bool, err error) {
	name, err := u.param("transport")
	switch {
	case err != nil:
		return 0, false, err
	case u.secure && (name == "" || equalFold(name, "tcp") || equalFold(name, "tls")):
		return TLS, true, nil
	case u.secure:
		return 0, false, fmt.Errorf("sips: needs TLS over TCP, not the transport %s", fault.Quote(name))
	case name == "":
		return UDP, false, nil
	}
	for t := UDP; t.valid(); t++ {
		if equalFold(name, transports[t].param) {
			return t, true, nil
		}
	}
	return 0, false, fmt.Errorf("%w: %s", errOtherTransport, fault.Quote(name))
}

// param returns the unescaped value of a parameter, or "" if it is absent.
func (u *sipURI) param(name string) (found string, err error) {
	params, _, _ := strings.Cut(u.tail, "?")
	for param := range strings.SplitSeq(params, ";") {
		key, value, _ := strings.Cut(param, "=")
		if key, _ = url.PathUnescape(key); !equalFold(key, name) { // a bad escape gives ""
			continue
		}
		if found != "" {
			return "", fmt.Errorf("the %s parameter is repeated", name)
		}
		if found, _ = url.PathUnescape(value); found == "" {
			return "", fmt.Errorf("the %s parameter is empty or badly escaped", name)
		}
	}
	return found, nil
}
