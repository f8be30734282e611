package route_test

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const udp, tcp, tls, ws, wss = siptrust.UDP, siptrust.TCP, siptrust.TLS, siptrust.WS, siptrust.WSS

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// message parses a start line and headers, which "|" parts.
func message[T sip.Message](text string) T {
	wire := strings.ReplaceAll(text, "|", "\r\n") + "\r\nContent-Length: 0\r\n\r\n"
	return testpki.Must(sip.ParseMessage([]byte(wire))).(T)
}

// options returns a request with the Via that sipgo writes by default.
func options(uri, headers string) *sip.Request {
	return message[*sip.Request]("OPTIONS " + uri + " SIP/2.0|Via: SIP/2.0/UDP a.test" + headers)
}

// address reads a short name: "a1" is an IPv4 address, and "q1" an IPv6 one (a quad-A).
func address(name string) netip.Addr {
	if name[0] == 'q' {
		return netip.MustParseAddr("2001:db8::" + name[1:])
	}
	return netip.MustParseAddr("192.0.2." + name[1:])
}

func nameOf(addr netip.Addr) string {
	return strings.NewReplacer("2001:db8::", "q", "192.0.2.", "a").Replace(addr.String())
}

// server reads a transport and addresses, such as "TLS q1 a1".
func server(text string) (targets route.Server) {
	words := strings.Fields(text)
	for _, name := range words[1:] {
		targets = append(targets, siptrust.Target{
			Addr:      netip.AddrPortFrom(address(name), 5060),
			Transport: testpki.Must(route.Named(words[0])),
			Domain:    "b.test",
		})
	}
	return targets
}

func target(text string) siptrust.Target { return server(text)[0] }

// describe writes a server as [server] reads it. It adds any other port than 5060.
func describe(targets route.Server) string {
	text := route.Name(targets[0].Transport)
	for _, target := range targets {
		text += " " + nameOf(target.Addr.Addr())
	}
	if port := targets[0].Addr.Port(); port != 5060 {
		text += fmt.Sprintf(" :%d", port)
	}
	return text
}
