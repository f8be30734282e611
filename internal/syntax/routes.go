package syntax

import (
	"errors"
	"fmt"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
)

// SIPRoutes returns each entry of the values on one line. All must be SIP URIs.
func SIPRoutes(values []string) ([]string, error) {
	return routes(values, func(r *Reader) error { return r.nameAddr(new(URI)) })
}

// SplitRoutes returns each entry of the values on one line, and reads none of them.
func SplitRoutes(values []string) ([]string, error) { return routes(values, (*Reader).skipElement) }

func routes(values []string, consume func(*Reader) error) (entries []string, err error) {
	if err := fault.CheckListSize(values); err != nil {
		return nil, err
	}
	for i, value := range values {
		if err := fault.CheckValueSize(value); err != nil {
			return nil, err
		}
		r := Reader{s: value}
		for r.skipSeparators(); !r.done(); r.skipSeparators() {
			start := r.i
			if err := consume(&r); err != nil {
				return nil, fmt.Errorf("%w: route value %d, %s: %w", fault.ErrMalformedHeader, i+1, fault.Quote(WithoutPassword(value[start:])), err)
			}
			entries = append(entries, unfold(value[start:r.i]))
		}
	}
	return entries, nil
}

// skipElement stops at a comma that is in neither quotes nor angle brackets.
func (r *Reader) skipElement() error {
	for inURI := false; !r.done() && (inURI || !r.at(',')); {
		switch c := r.s[r.i]; {
		case r.skipSpace():
		case c == '"' && !inURI:
			if _, err := r.quoted(); err != nil {
				return err
			}
		case c < ' ' || c == 0x7f:
			return r.expected("text")
		default:
			inURI = c == '<' || inURI && c != '>'
			r.i++
		}
	}
	return nil
}

// ParseRoute reads one entry. A URI of another scheme than SIP's is the zero URI.
func ParseRoute(entry string) (u URI, err error) {
	r := Reader{s: entry}
	if err := r.nameAddr(&u); errors.Is(err, errScheme) {
		return URI{}, nil
	} else if err != nil {
		return URI{}, fmt.Errorf("%w: the route %s: %w", fault.ErrMalformedHeader, fault.Quote(WithoutPassword(entry)), err)
	}
	return u, nil
}

// unfold puts text that a Reader has accepted on one line.
func unfold(text string) string {
	lines := strings.Split(strings.TrimRight(text, " \t\r\n"), "\n")
	for i, line := range lines {
		lines[i] = strings.Trim(line, " \t\r")
	}
	return strings.Join(lines, " ")
}
