package siptrust

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// UASRouteSet returns the route set of the side that received a request, from
// that request's Record-Route values: one entry each, in order (RFC 3261,
// Section 12.1.1). A value may list several entries. Each is kept as it was
// written, but on one line, and is ready to be a Route value.
func UASRouteSet(recordRoute []string) ([]string, error) {
	routes, err := parseRoutes(recordRoute)
	return routeTexts(routes), err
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
// request's Route values (RFC 5658, Section 5). own lists all of its sides,
// and a Side for each other name that leads to it, such as its domain.
//
// It returns the entries that remain, and the side that each dropped entry named;
// if there are two, the request should leave by the second. An entry that is a
// bare name, with no port or transport, is the first side in own with that Name.
// The same side twice is a spiral, and loses one entry.
func DropOwnRoutes(route []string, own ...Side) (rest []string, dropped []Side, err error) {
	hosts := make([]host, len(own))
	for i, side := range own {
		if hosts[i], err = side.host(); err != nil {
			return nil, nil, fmt.Errorf("%w: side %d of %d: %w", ErrConfig, i+1, len(own), err)
		}
	}
	routes, err := parseRoutes(route)
	if err != nil {
		return nil, nil, err
	}
	for previous := -1; len(dropped) < 2 && len(routes) > 0; routes = routes[1:] {
		i := sideOf(&routes[0].uri, own, hosts)
		if i < 0 || i == previous {
			break
		}
		dropped, previous = append(dropped, own[i]), i
	}
	return routeTexts(routes), dropped, nil
}

// sideOf returns the index of the side that u leads to, or -1.
func sideOf(u *sipURI, sides []Side, hosts []host) int {
	transport, fixed, err := u.transport()
	if err != nil {
		return -1 // no side has such a transport
	}
	bySRV := u.port == 0 && !u.host.addr.IsValid() // so DNS may lead to any port
	found := -1
	for i, side := range sides {
		standard := transports[side.Transport].port
		switch {
		case u.host != hosts[i] && u.host != hostOf(side.Addr):
		case !bySRV && cmp.Or(u.port, transports[transport].port) != cmp.Or(side.Port, standard):
		case fixed && side.Transport != transport:
		case (side.Transport == transport || bySRV) && u.port == side.Port:
			return i // just as RecordRoute writes it
		case found < 0 || !bySRV && side.Transport == transport:
			found = i
		}
	}
	return found
}

type routeEntry struct {
	text string
	uri  sipURI
}

func parseRoutes(values []string) (routes []routeEntry, err error) {
	if err := checkListSize(values); err != nil {
		return nil, err
	}
	for i, value := range values {
		if len(value) > maxValueSize {
			return nil, errSize("a header value", len(value), maxValueSize)
		}
		r := headerReader{s: value}
		for r.skipSeparators(); !r.done(); r.skipSeparators() {
			start := r.i
			var u sipURI
			if err := r.nameAddr(&u); err != nil {
				return nil, fmt.Errorf("%w: route value %d, %s: %w", ErrMalformedHeader, i+1, quote(withoutPassword(value[start:])), err)
			}
			routes = append(routes, routeEntry{unfold(value[start:r.i]), u})
		}
	}
	return routes, nil
}

// unfold puts text that a headerReader has accepted on one line.
func unfold(text string) string {
	lines := strings.Split(strings.TrimRight(text, " \t\r\n"), "\n")
	for i, line := range lines {
		lines[i] = strings.Trim(line, " \t\r")
	}
	return strings.Join(lines, " ")
}

func routeTexts(routes []routeEntry) (texts []string) {
	for _, route := range routes {
		texts = append(texts, route.text)
	}
	return texts
}
