package siptrust

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/syntax"
)

// DropOwnRoutes removes a proxy's own one or two entries from the top of a
// request's Route values (RFC 5658, Section 5). own lists all of its sides. A
// Side with only a Name is also an alias for the others, such as the domain that
// phones put in a preloaded Route.
//
// It returns the entries that remain, and the side that each dropped entry named;
// if there are two, the request should leave by the second. A bare name, with no
// port or transport, can fit several sides: list the likeliest first. The same
// side twice is a spiral, and loses one entry.
func DropOwnRoutes(route []string, own ...Side) (rest []string, dropped []Side, err error) {
	proxy := ownSides{own, make([]syntax.Host, len(own))}
	for i, side := range own {
		if proxy.hosts[i], err = side.host(); err != nil {
			return nil, nil, fmt.Errorf("%w: side %d of %d: %w", ErrConfig, i+1, len(own), err)
		}
	}
	routes, err := syntax.ParseRoutes(route)
	if err != nil {
		return nil, nil, err
	}
	var hops []hop
	var sides []int // what each hop leads to
	for _, route := range routes[:min(len(routes), 2)] {
		transport, fixed, err := uriTransport(&route.URI)
		h := hop{route.URI.Host, route.URI.Port, transport, fixed}
		side := proxy.find(h)
		if err != nil || side < 0 {
			break
		}
		hops, sides = append(hops, h), append(sides, side)
	}
	// Beside a clear transport that is spelled out, a bare name is how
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
	return routeTexts(routes[len(dropped):]), dropped, nil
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
		case (side.Transport == h.transport || h.bySRV()) && h.port == side.Port:
			return i // just as RecordRoute writes it
		case found < 0 || !h.bySRV() && side.Transport == h.transport:
			found = i
		}
	}
	return found
}
