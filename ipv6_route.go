package siptrust

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/siptrust/siptrust/internal/syntax"
)

// A TLSRouteStyle is a way to write a TLS side in Record-Route. [TLSRouteSIPS] and
// [TLSRouteSIPSTCP] write a WSS side as <sips:host;transport=ws;lr>. The other styles write it as
// <sip:host;transport=wss;lr>.
type TLSRouteStyle uint8

// The styles.
const (
	// TLSRouteSIPS writes <sips:host;lr>. A stack that reads only the transport parameter follows
	// that over clear UDP, as sipgo does. Prefer TLSRouteSIPSTCP.
	TLSRouteSIPS TLSRouteStyle = iota

	// TLSRouteName writes <sip:name;lr>, for a name whose NAPTR or SRV records
	// lead to TLS (RFC 5658, Section 6.2). The side needs a Name and no Port,
	// since an address or a port would mean UDP.
	TLSRouteName

	// TLSRouteTransportParam writes <sip:host;transport=tls;lr>. RFC 5658 forbids
	// it, but many stacks understand nothing else.
	TLSRouteTransportParam

	// TLSRouteSIPSTCP writes <sips:host;transport=tcp;lr>, which means TLS over TCP (RFC 3261,
	// Section 26.2.2). Use it wherever a peer may be a Go stack: sipgo, livekit's fork of it and
	// gosip all follow it over TLS.
	TLSRouteSIPSTCP
)

func (s TLSRouteStyle) writesSIPS() bool { return s == TLSRouteSIPS || s == TLSRouteSIPSTCP }

// A Relay is the passage of one request through a proxy.
type Relay struct {
	In, Out  Side // where the request arrived, and where it leaves
	TLSStyle TLSRouteStyle

	// Policy is what peers are expected to apply to the names in a Side's
	// Certificate. Only its options for names count, such as AllowWildcards.
	Policy Policy
}

// NeedsRecordRoute reports whether the proxy must stay in the dialog's path,
// because the two ends may be unable to reach each other: the sides differ in
// address family (RFC 6157, Section 3.1.1) or in transport (RFC 5658, Section
// 6.2), or the family of one is unknown since it has no Addr. It cannot see
// other reasons, such as a side on a private network.
func (r Relay) NeedsRecordRoute() bool {
	return !syntax.IsUnicast(r.In.Addr) || !syntax.IsUnicast(r.Out.Addr) ||
		typeOf(r.In.Addr) != typeOf(r.Out.Addr) || r.In.Transport != r.Out.Transport
}

// RecordRoute returns the Record-Route values to put above those that the
// request has, topmost first: the outbound side and then the inbound, or one
// value if both spell the same URI (RFC 6157, Section 3.1.1).
//
// The host of a TLS or WSS side must be an identity in its Certificate, since
// peers will authenticate it by that host (RFC 5922, Section 7.5). One without
// a Certificate must have a Name. Every error matches [ErrConfig].
func (r Relay) RecordRoute() ([]string, error) {
	if r.TLSStyle > TLSRouteSIPSTCP {
		return nil, fmt.Errorf("%w: Relay.TLSStyle is not a TLSRouteStyle", ErrConfig)
	}
	out, err := r.entry(r.Out)
	if err != nil {
		return nil, fmt.Errorf("%w: Relay.Out: %w", ErrConfig, err)
	}
	in, err := r.entry(r.In)
	if err != nil {
		return nil, fmt.Errorf("%w: Relay.In: %w", ErrConfig, err)
	}
	if in == out {
		return []string{out}, nil
	}
	return []string{out, in}, nil
}

func (r Relay) entry(side Side) (string, error) {
	h, err := side.host()
	if err != nil {
		return "", err
	}
	hostport := h.Text
	if h.Addr.Is6() {
		hostport = "[" + h.Text + "]" // RFC 6157's Figure 1 leaves these out, in error
	}
	if side.Port != 0 {
		hostport += ":" + strconv.Itoa(int(side.Port))
	}

	scheme, param := "sip:", ";transport="+transports[side.Transport].param
	switch {
	case side.Transport == UDP && r.In.Transport == r.Out.Transport:
		param = ""
	case side.Transport == WSS && r.TLSStyle.writesSIPS():
		scheme, param = "sips:", ";transport=ws"
	case side.Transport != TLS:
	case r.TLSStyle == TLSRouteSIPS:
		scheme, param = "sips:", ""
	case r.TLSStyle == TLSRouteSIPSTCP:
		scheme, param = "sips:", ";transport=tcp"
	case r.TLSStyle == TLSRouteName && (h.Addr.IsValid() || side.Port != 0):
		return "", errors.New("TLSRouteName needs a Name and no Port, or peers would use UDP (RFC 3263, Section 4.1)")
	case r.TLSStyle == TLSRouteName:
		param = ""
	}
	if side.Transport.secure() {
		if err := r.checkIdentity(side.Certificate, h); err != nil {
			return "", err
		}
	}
	return "<" + scheme + hostport + param + ";lr>", nil
}

func (r Relay) checkIdentity(cert *x509.Certificate, h syntax.Host) (err error) {
	if cert != nil {
		_, err = r.Policy.Match(cert, h.Text)
	} else if h.Addr.IsValid() {
		err = errors.New("a TLS or WSS side needs a Name, or a Certificate for its address")
	}
	return err
}

// UASRouteSet returns the route set of the side that received a request, from
// that request's Record-Route values: one entry each, in order (RFC 3261,
// Section 12.1.1). A value may list several entries. Each is kept as it was
// written, but on one line, and is ready to be a Route value.
func UASRouteSet(recordRoute []string) ([]string, error) {
	return syntax.SIPRoutes(recordRoute)
}

// UACRouteSet returns the route set of the side that sent a request, from the
// Record-Route values of the response: the reverse of [UASRouteSet] (RFC 3261,
// Section 12.1.2).
func UACRouteSet(recordRoute []string) ([]string, error) {
	set, err := UASRouteSet(recordRoute)
	slices.Reverse(set)
	return set, err
}

// DropOwnRoutes removes a proxy's own one or two entries from the top of a
// request's Route values (RFC 5658, Section 5). own lists all of its sides. A
// Side with only a Name is also an alias for the others, such as the domain that
// phones put in a preloaded Route.
//
// It returns the entries that remain, and the side that each dropped entry named. If two were
// dropped, the request should leave by the second side. If both entries name the same side,
// the request is in a spiral, and only one entry is dropped.
//
// A bare name, with no port or transport, can fit several sides, so list the likeliest first.
// A sip: entry with transport=ws names a WSS side if no WS side fits.
//
// Each entry that remains is a value of its own, as it was written. Those beyond the next hop
// are not parsed. They are refused only for an open quote, a bare line break or another
// control character.
func DropOwnRoutes(route []string, own ...Side) (rest []string, dropped []Side, err error) {
	proxy := ownSides{own, make([]syntax.Host, len(own))}
	for i, side := range own {
		if proxy.hosts[i], err = side.host(); err != nil {
			return nil, nil, fmt.Errorf("%w: side %d of %d: %w", ErrConfig, i+1, len(own), err)
		}
	}
	entries, err := syntax.SplitRoutes(route)
	if err != nil {
		return nil, nil, err
	}
	var hops []hop
	var sides []int // what each hop leads to
	for i, entry := range entries {
		u, err := syntax.ParseRoute(entry)
		if err != nil {
			return nil, nil, err
		}
		h, side := proxy.findURI(&u)
		if side < 0 || i == 2 {
			break
		}
		hops, sides = append(hops, h), append(sides, side)
	}
	// Beside another transport that is spelled out, a bare name is how
	// TLSRouteName writes TLS.
	for i, h := range hops {
		if other := hops[len(hops)-1-i]; h.bySRV() && !h.fixed && other.fixed && other.transport != TLS {
			if side := proxy.find(hop{h.host, 0, TLS, true}); side >= 0 {
				sides[i] = side
			}
		}
	}
	for _, side := range slices.Compact(sides) {
		dropped = append(dropped, own[side])
	}
	return append(rest, entries[len(dropped):]...), dropped, nil
}

// A hop is where a route entry leads.
type hop struct {
	host      syntax.Host
	port      uint16
	transport Transport
	fixed     bool // whether the entry demands that transport
}

// bySRV reports that DNS chooses the port.
func (h hop) bySRV() bool { return h.port == 0 && !h.host.Addr.IsValid() }

type ownSides struct {
	sides []Side
	hosts []syntax.Host // as each side is written
}

// findURI returns where u leads, and the index of that side or -1.
func (o ownSides) findURI(u *syntax.URI) (h hop, side int) {
	transport, fixed, err := uriTransport(u)
	if err != nil || u.Host.Text == "" {
		return hop{}, -1
	}
	h = hop{u.Host, u.Port, transport, fixed}
	// RFC 7118 writes ws for both, and a bare sips: URI may lead to WSS.
	named, _ := u.Param("transport")
	if side = o.find(h); side < 0 && (transport == WS || u.Secure && named == "" && (h.bySRV() || h.port != 0)) {
		h.transport = WSS
		side = o.find(h)
	}
	return h, side
}

// find returns the index of the side that h leads to, or -1.
func (o ownSides) find(h hop) int {
	named := func(i int) bool { return h.host == o.hosts[i] || h.host == syntax.HostOf(o.sides[i].Addr) }
	if i := o.best(h, named); i >= 0 {
		return i
	}
	isAlias := func(side Side) bool { return side.Name != "" && side == Side{Name: side.Name} }
	for i, side := range o.sides {
		if isAlias(side) && named(i) {
			return o.best(h, func(i int) bool { return !isAlias(o.sides[i]) })
		}
	}
	return -1
}

// best chooses by port and transport among the eligible sides.
func (o ownSides) best(h hop, eligible func(int) bool) int {
	found := -1
	for i, side := range o.sides {
		switch {
		case !eligible(i):
		case h.fixed && side.Transport != h.transport:
		case !h.bySRV() && cmp.Or(h.port, transports[h.transport].port) != cmp.Or(side.Port, transports[side.Transport].port):
		case (side.Transport == h.transport || h.bySRV() && !side.Transport.webSocket()) && h.port == side.Port:
			return i // just as RecordRoute writes it
		case found < 0, !h.bySRV() && side.Transport == h.transport, o.sides[found].Transport.webSocket() && !side.Transport.webSocket():
			found = i
		}
	}
	return found
}
