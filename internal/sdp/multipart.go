package sdp

import (
	"bytes"
	"errors"
	"mime"
	"slices"
	"strings"
)

const maxNesting = 4

// A part is where some of a multipart body lies (RFC 2046, Section 5.1).
type part struct {
	start, end int
	aside      bool // its disposition is not "session", as with early media (RFC 3959)
}

// findPart returns the SDP of a multipart body, and the whole of any other. The
// caller has no Content-Type to give, so the boundary is taken from the body.
// mime/multipart would not say where a part lies, which line numbers need.
func findPart(body []byte) (part, error) {
	whole, search := part{end: len(body)}, partSearch{body: body}
	if delimiter := outerDelimiter(body); delimiter != "" {
		// A second body in the epilogue may be the real one, after a preamble that imitates it.
		rest := part{start: search.split(whole, delimiter, 1), end: len(body)}
		if other := outerDelimiter(body[rest.start:]); other != "" && other != delimiter {
			search.split(rest, other, 1)
		}
	}
	if len(search.found) > 1 {
		search.found = slices.DeleteFunc(search.found, func(p part) bool { return p.aside })
	}
	switch {
	case !search.typed:
		return whole, nil
	case search.tooDeep:
		return part{}, errors.New("multipart bodies are nested more than four deep")
	case len(search.found) == 0:
		return part{}, errors.New("the multipart body has no application/sdp part for the session")
	case len(search.found) > 1:
		return part{}, errors.New("the multipart body has more than one application/sdp part for the session")
	}
	return search.found[0], nil
}

// outerDelimiter picks among the lines that start with two hyphens, before SDP
// starts: a preamble may have such lines too. It takes the first that a Content-
// header follows or that is closed, and failing that the last.
func outerDelimiter(body []byte) (last string) {
	var closed map[string]bool
	for line := range bytes.Lines(body) {
		switch line = TrimLine(line); {
		case bytes.HasPrefix(line, []byte("v=")):
			return last
		case last != "" && bytes.EqualFold(line[:min(len(line), 8)], []byte("content-")):
			return last
		case len(line) > 2 && bytes.HasPrefix(line, []byte("--")):
			if closed == nil {
				closed = closedDelimiters(body)
			}
			if last = string(line); closed[last] {
				return last
			}
		}
	}
	return last
}

func closedDelimiters(body []byte) map[string]bool {
	closed := map[string]bool{}
	for line := range bytes.Lines(body) {
		if delimiter, ok := bytes.CutSuffix(TrimLine(line), []byte("--")); ok {
			closed[string(delimiter)] = true
		}
	}
	return closed
}

type partSearch struct {
	body           []byte
	found          []part
	typed, tooDeep bool // some part has a Content-Type
}

// split visits the parts within outer, and returns where they end. The last one may
// lack its closing delimiter.
func (s *partSearch) split(outer part, delimiter string, depth int) int {
	if depth > maxNesting {
		s.tooDeep = true
		return outer.end
	}
	start, at := -1, outer.start
	for line := range bytes.Lines(s.body[outer.start:outer.end]) {
		end := at
		at += len(line)
		if start < 0 {
			line = TrimLine(line) // the first may follow a byte order mark
		}
		rest, ok := bytes.CutPrefix(bytes.TrimRight(line, " \t\r\n"), []byte(delimiter))
		if !ok || len(rest) > 0 && string(rest) != "--" {
			continue
		}
		if start >= 0 {
			s.visit(part{start: start, end: end}, depth)
		}
		if len(rest) > 0 {
			return at
		}
		start = at
	}
	if start >= 0 {
		s.visit(part{start: start, end: outer.end}, depth)
	}
	return outer.end
}

func (s *partSearch) visit(p part, depth int) {
	var contentType, disposition strings.Builder
	var value *strings.Builder // of the header that a folded line continues
	for line := range bytes.Lines(s.body[p.start:p.end]) {
		p.start += len(line)
		if len(bytes.TrimSpace(line)) == 0 {
			break
		}
		if line[0] != ' ' && line[0] != '\t' {
			var name []byte
			name, line, _ = bytes.Cut(line, []byte(":"))
			switch strings.ToLower(string(bytes.TrimSpace(name))) {
			case "content-type", "c":
				value = &contentType
			case "content-disposition":
				value = &disposition
			default:
				value = nil
			}
		}
		if value != nil {
			value.Write(bytes.TrimRight(line, "\r\n"))
		}
	}
	s.typed = s.typed || contentType.Len() > 0
	switch kind := mainValue(contentType.String()); {
	case kind == "application/sdp":
		p.aside = disposition.Len() > 0 && mainValue(disposition.String()) != "session"
		s.found = append(s.found, p)
	case strings.HasPrefix(kind, "multipart/"):
		if _, params, err := mime.ParseMediaType(contentType.String()); err == nil && params["boundary"] != "" {
			s.split(p, "--"+params["boundary"], depth+1)
		}
	}
}

// mainValue drops a header's parameters.
func mainValue(header string) string {
	value, _, _ := strings.Cut(header, ";")
	return strings.ToLower(strings.TrimSpace(value))
}
