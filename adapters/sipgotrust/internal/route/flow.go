package route

import (
	"net/netip"
	"strings"

	"github.com/siptrust/siptrust"
)

// A Flow names one connection, or one peer of a UDP socket. It is comparable. The zero Flow is none.
type Flow struct {
	ID string // that no other connection has had

	// These are set only on a clear transport, whose connections sipgo keeps by their source.
	Source    string
	Transport siptrust.Transport
}

// IsZero reports the zero Flow.
func (f Flow) IsZero() bool { return f == Flow{} }

// IsClear reports a flow on UDP, TCP or WS.
func (f Flow) IsClear() bool { return f.Source != "" }

// FlowMark parts an address from a flow's ID, in the destination of a request that is bound to
// that flow. sipgo by itself refuses such a destination.
const FlowMark = "#"

// Destination writes a flow as a request's destination, where it outlasts a Clone. That is
// "192.0.2.1:5061#17" for a secure flow, and "192.0.2.1:5060#TCP/17" for a clear one. The
// remote address of a secure flow is there only for logs.
func (f Flow) Destination(remote string) string {
	if f.IsClear() {
		return f.Source + FlowMark + Name(f.Transport) + "/" + f.ID
	}
	return remote + FlowMark + f.ID
}

// ParseFlow reads what [Flow.Destination] writes. isBound is false for any other destination.
func ParseFlow(destination string) (flow Flow, isBound bool) {
	source, id, isBound := strings.Cut(destination, FlowMark)
	name, serial, isClear := strings.Cut(id, "/")
	if !isClear {
		return Flow{ID: id}, isBound
	}
	transport, err := Named(name)
	if err != nil {
		return Flow{}, true
	}
	return Flow{ID: serial, Source: source, Transport: transport}, true
}

// Target returns where a clear flow leads. It reports false for any other.
func (f Flow) Target() (siptrust.Target, bool) {
	addr, err := netip.ParseAddrPort(f.Source)
	return siptrust.Target{Addr: addr, Transport: f.Transport}, err == nil
}
