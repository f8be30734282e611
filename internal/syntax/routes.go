package syntax

import (
	"fmt"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
)

// A Route is one entry of a Route or Record-Route header.
type Route struct {
	Text string
	URI  URI
}

// ParseRoutes reads every entry of the values, in order.
func ParseRoutes(values []string) (routes []Route, err error) {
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
		r := Reader{s: value}
		for r.skipSeparators(); !r.done(); r.skipSeparators() {
			start := r.i
			var u URI
			if err := r.nameAddr(&u); err != nil {
				return nil, fmt.Errorf("%w: route value %d, %s: %w", fault.ErrMalformedHeader, i+1, fault.Quote(WithoutPassword(value[start:])), err)
			}
			routes = append(routes, Route{unfold(value[start:r.i]), u})
		}
	}
	return routes, nil
}

// unfold puts text that a Reader has accepted on one line.
func unfold(text string) string {
	lines := strings.Split(strings.TrimRight(text, " \t\r\n"), "\n")
	for i, line := range lines {
		lines[i] = strings.Trim(line, " \t\r")
	}
	return strings.Join(lines, " ")
}
