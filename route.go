package siptrust

import (
	"slices"

	"github.com/siptrust/siptrust/internal/syntax"
)

// UASRouteSet returns the route set of the side that received a request, from
// that request's Record-Route values: one entry each, in order (RFC 3261,
// Section 12.1.1). A value may list several entries. Each is kept as it was
// written, but on one line, and is ready to be a Route value.
func UASRouteSet(recordRoute []string) ([]string, error) {
	routes, err := syntax.ParseRoutes(recordRoute)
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

func routeTexts(routes []syntax.Route) (texts []string) {
	texts = slices.Grow(texts, len(routes))
	for _, route := range routes {
		texts = append(texts, route.Text)
	}
	return texts
}
