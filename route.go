package siptrust

import (
	"fmt"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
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

type routeEntry struct {
	text string
	uri  sipURI
}

func parseRoutes(values []string) (routes []routeEntry, err error) {
	if err := fault.CheckListSize(values); err != nil {
		return nil, err
	}
	most := 0
	for _, value := range values {
		most += min(strings.Count(value, "<"), len(value)/len("<sip:a>"))
	}
	routes = slices.Grow(routes, most)
	for i, value := range values {
		if err := fault.CheckValueSize(value); err != nil {
			return nil, err
		}
		r := headerReader{s: value}
		for r.skipSeparators(); !r.done(); r.skipSeparators() {
			start := r.i
			var u sipURI
			if err := r.nameAddr(&u); err != nil {
				return nil, fmt.Errorf("%w: route value %d, %s: %w", ErrMalformedHeader, i+1, fault.Quote(withoutPassword(value[start:])), err)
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
	texts = slices.Grow(texts, len(routes))
	for _, route := range routes {
		texts = append(texts, route.text)
	}
	return texts
}
