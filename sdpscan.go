package siptrust

import (
	"bytes"
	"fmt"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// ErrMalformedSDP reports a body whose streams or address types cannot be told.
var ErrMalformedSDP = fault.ErrMalformedSDP

// Every stream can share one address, so work on it must be bounded.
const maxSDPAddress = 300

// An sdpSection is the session part of a body, or one m= line with what follows
// it. Its slices point into the body.
type sdpSection struct {
	line  int // of the m= line
	media []byte
	port  int
	conn  sdpConnection // its own first c= line
	text  []byte        // all of its lines
}

type sdpConnection struct {
	line     int // 0 if there is none
	addrType AddrType
	address  []byte
}

// An sdpScanner reads a body a section at a time. It looks into v=, m= and c=
// lines only, and does not allocate.
type sdpScanner struct {
	body    []byte
	pos     int
	line    int
	crlfs   int    // lines that ended in CRLF
	pending []byte // the value of the m= line that ended the last section
	more    bool   // whether there is one

	sawVersion, sawSDP bool
}

// start reads the session part.
func (s *sdpScanner) start(body []byte, session *sdpSection) error {
	if len(body) > fault.MaxSDPSize {
		return fault.TooLarge("an SDP body", len(body), fault.MaxSDPSize)
	}
	s.body = body
	return s.readLines(session)
}

// next reads a media section. Call it only while s.more is set.
func (s *sdpScanner) next(section *sdpSection) error {
	media, rest := cutField(s.pending)
	port, ok := parseSDPPort(rest)
	if !ok {
		return s.fail("an m= line needs a media type, and a port from 0 to 65535")
	}
	section.line, section.media, section.port = s.line, media, port
	return s.readLines(section)
}

func (s *sdpScanner) readLines(section *sdpSection) error {
	section.conn.line, section.conn.addrType = 0, 0
	body, start := s.body, s.pos
	for pos := start; pos < len(body); {
		line := body[pos:]
		if end := bytes.IndexByte(line, '\n'); end >= 0 {
			line = line[:end]
			pos++
		}
		pos += len(line)
		s.line++
		if n := len(line) - 1; n >= 0 && line[n] == '\r' {
			line = line[:n]
			s.crlfs++
		}
		if len(line) < 2 || line[1] != '=' || line[0] < 'a' {
			if line = trimSDPLine(line); len(line) < 2 {
				continue
			}
			if kind := line[0] | 0x20; (kind == 'm' || kind == 'c') && (line[0] != kind || line[1] != '=') &&
				bytes.HasPrefix(bytes.TrimLeft(line[1:], " \t"), []byte("=")) {
				return s.fail(`an m= or c= line starts in lower case, with no space before the "="`)
			}
			if line[1] != '=' {
				continue
			}
		}
		switch line[0] {
		case 'm':
			s.pos, s.pending, s.more, s.sawSDP = pos, trimSDPLine(line[2:]), true, true
			section.text = body[start:pos]
			return nil
		case 'c':
			if err := s.readConnection(trimSDPLine(line[2:]), &section.conn); err != nil {
				return err
			}
		case 'v':
			if err := s.readVersion(line[2:]); err != nil {
				return err
			}
		}
	}
	s.more, section.text = false, body[start:]
	// Parsers differ on whether a lone CR ends a line, so one could hide an m= line.
	if !s.sawSDP || bytes.Count(body, []byte{'\r'}) != s.crlfs {
		return s.failBody()
	}
	return nil
}

// readVersion catches bodies that would otherwise pass with the wrong streams.
func (s *sdpScanner) readVersion(version []byte) error {
	if s.sawVersion {
		return s.fail("a second v= line starts another body")
	}
	if len(version) > 1 && len(trimSDPLine(version)) > 1 {
		return s.fail("the v= line holds more than a version; the line breaks may be lost or escaped")
	}
	s.sawVersion, s.sawSDP = true, true
	return nil
}

func (s *sdpScanner) readConnection(value []byte, conn *sdpConnection) error {
	var addrType AddrType
	var rest []byte
	switch {
	case len(value) > 7 && string(value[:7]) == "IN IP4 ":
		addrType, rest = IP4, skipBlanks(value[7:])
	case len(value) > 7 && string(value[:7]) == "IN IP6 ":
		addrType, rest = IP6, skipBlanks(value[7:])
	default:
		var network, name []byte
		network, rest = cutField(value)
		name, rest = cutField(rest)
		if addrType = parseAddrType(name); !syntax.EqualFold(network, "in") {
			addrType = 0 // such as a PSTN circuit
		} else if addrType == 0 {
			return s.fail("the address type in a c= line must be IP4 or IP6")
		}
	}
	switch {
	case len(rest) == 0 || bytes.IndexByte(rest, ' ') >= 0 || bytes.IndexByte(rest, '\t') >= 0:
		return s.fail("a c= line has three fields: the network type, the address type and the address")
	case len(rest) > maxSDPAddress:
		return s.fail("the address in a c= line is longer than any host")
	case conn.line == 0:
		conn.line, conn.addrType, conn.address = s.line, addrType, rest
	case conn.addrType != addrType: // several of one type are layered multicast
		return s.fail("two c= lines of one section differ in address type")
	}
	s.sawSDP = true
	return nil
}

func (s *sdpScanner) fail(problem string) error {
	if cause := encodingFault(s.body); cause != "" {
		return fmt.Errorf("%w: %s", ErrMalformedSDP, cause)
	}
	return fmt.Errorf("%w: line %d: %s", ErrMalformedSDP, s.line, problem)
}

func (s *sdpScanner) failBody() error {
	cause := encodingFault(s.body)
	switch {
	case cause != "":
	case len(trimSDPLine(s.body)) == 0:
		cause = "the body is empty"
	default:
		cause = "the body has no v=, m= or c= line"
	}
	return fmt.Errorf("%w: %s", ErrMalformedSDP, cause)
}

// encodingFault names a fault in how a body was saved, which explains any other.
func encodingFault(body []byte) string {
	switch {
	case bytes.HasPrefix(body, []byte{0x1f, 0x8b}):
		return "the body is compressed with gzip"
	case bytes.Contains(body, []byte("\x00=\x00")):
		return "the body is UTF-16 or UTF-32, but SDP is UTF-8"
	case bytes.Count(bytes.TrimSuffix(body, []byte{'\r'}), []byte{'\r'}) != bytes.Count(body, []byte("\r\n")):
		return "the body has a CR with no LF after it, but lines end in CRLF or LF"
	}
	return ""
}

// trimSDPLine also drops the NUL and the Ctrl-Z that end some files.
func trimSDPLine(line []byte) []byte {
	if n := len(line); n > 0 && syntax.IsGraphicASCII(line[0]) && syntax.IsGraphicASCII(line[n-1]) {
		return line
	}
	return bytes.TrimFunc(line, func(r rune) bool { return syntax.IsPadding(r) || r == 0 || r == 0x1a })
}

func skipBlanks(b []byte) []byte {
	for len(b) > 0 && (b[0] == ' ' || b[0] == '\t') {
		b = b[1:]
	}
	return b
}

// cutField splits text that starts with a field at the blanks after it.
func cutField(b []byte) (field, rest []byte) {
	for i, c := range b {
		if c == ' ' || c == '\t' {
			return b[:i], skipBlanks(b[i+1:])
		}
	}
	return b, nil
}

// parseSDPPort reads the port at the start of b, which "/count" may follow.
func parseSDPPort(b []byte) (port int, ok bool) {
	for i, c := range b {
		if c-'0' > 9 {
			return port, i > 0 && (c == ' ' || c == '\t' || c == '/')
		}
		if port = port*10 + int(c-'0'); port > 65535 {
			return 0, false
		}
	}
	return port, len(b) > 0
}

func parseAddrType(name []byte) AddrType {
	switch {
	case syntax.EqualFold(name, "ip4"):
		return IP4
	case syntax.EqualFold(name, "ip6"):
		return IP6
	}
	return 0
}
