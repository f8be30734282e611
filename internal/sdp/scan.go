// Package sdp scans the lines of an SDP body that bear on addresses.
package sdp

import (
	"bytes"
	"fmt"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// Every stream can share one address, so work on it must be bounded.
const maxAddress = 300

// The address types, numbered as the root package's AddrType. Zero is neither.
const (
	IP4 = iota + 1
	IP6
)

// A Section is the session part of a body, or one m= line with what follows it.
// Its slices point into the body.
type Section struct {
	Line  int // of the m= line
	Media []byte
	Port  int
	Conn  Connection // its own first c= line
	Text  []byte     // all of its lines
}

// A Connection is a c= line.
type Connection struct {
	Line     int // 0 if there is none
	AddrType uint8
	Address  []byte
}

// A Scanner reads a body a section at a time. It looks into v=, m= and c=
// lines only, and does not allocate.
type Scanner struct {
	body    []byte
	pos     int
	line    int
	crlfs   int    // lines that ended in CRLF
	pending []byte // the value of the m= line that ended the last section
	More    bool   // whether there is one

	sawVersion, sawSDP bool
}

// Start reads the session part.
func (s *Scanner) Start(body []byte, session *Section) error {
	if len(body) > fault.MaxSDPSize {
		return fault.TooLarge("an SDP body", len(body), fault.MaxSDPSize)
	}
	s.body = body
	if len(body) < 2 || body[0] != 'v' || body[1] != '=' {
		part, err := findPart(body)
		if err != nil {
			return fmt.Errorf("%w: %w", fault.ErrMalformedSDP, err)
		}
		s.body, s.line = body[part.start:part.end], bytes.Count(body[:part.start], []byte{'\n'})
	}
	return s.readLines(session)
}

// Next reads a media section. Call it only while s.More is set.
func (s *Scanner) Next(section *Section) error {
	media, rest := cutField(s.pending)
	port, ok := ParsePort(rest)
	if !ok {
		return s.fail("an m= line needs a media type, and a port from 0 to 65535")
	}
	section.Line, section.Media, section.Port = s.line, media, port
	return s.readLines(section)
}

func (s *Scanner) readLines(section *Section) error {
	section.Conn.Line, section.Conn.AddrType = 0, 0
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
			if line = TrimLine(line); len(line) < 2 {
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
			s.pos, s.pending, s.More, s.sawSDP = pos, TrimLine(line[2:]), true, true
			section.Text = body[start:pos]
			return nil
		case 'c':
			if err := s.readConnection(TrimLine(line[2:]), &section.Conn); err != nil {
				return err
			}
		case 'v':
			if err := s.readVersion(line[2:]); err != nil {
				return err
			}
		}
	}
	s.More, section.Text = false, body[start:]
	// Parsers differ on whether a lone CR ends a line, so one could hide an m= line.
	if !s.sawSDP || bytes.Count(body, []byte{'\r'}) != s.crlfs {
		return s.failBody()
	}
	return nil
}

// readVersion catches bodies that would otherwise pass with the wrong streams.
func (s *Scanner) readVersion(version []byte) error {
	if s.sawVersion {
		return s.fail("a second v= line starts another body")
	}
	if len(version) > 1 && len(TrimLine(version)) > 1 {
		return s.fail("the v= line holds more than a version; the line breaks may be lost or escaped")
	}
	s.sawVersion, s.sawSDP = true, true
	return nil
}

func (s *Scanner) readConnection(value []byte, conn *Connection) error {
	var addrType uint8
	var rest []byte
	switch {
	case len(value) > 7 && string(value[:7]) == "IN IP4 ":
		addrType, rest = IP4, SkipBlanks(value[7:])
	case len(value) > 7 && string(value[:7]) == "IN IP6 ":
		addrType, rest = IP6, SkipBlanks(value[7:])
	default:
		var network, name []byte
		network, rest = cutField(value)
		name, rest = cutField(rest)
		if addrType = ParseAddrType(name); !syntax.EqualFold(network, "in") {
			addrType = 0 // such as a PSTN circuit
		} else if addrType == 0 {
			return s.fail("the address type in a c= line must be IP4 or IP6")
		}
	}
	switch {
	case len(rest) == 0 || bytes.IndexByte(rest, ' ') >= 0 || bytes.IndexByte(rest, '\t') >= 0:
		return s.fail("a c= line has three fields: the network type, the address type and the address")
	case len(rest) > maxAddress:
		return s.fail("the address in a c= line is longer than any host")
	case conn.Line == 0:
		conn.Line, conn.AddrType, conn.Address = s.line, addrType, rest
	case conn.AddrType != addrType: // several of one type are layered multicast
		return s.fail("two c= lines of one section differ in address type")
	}
	s.sawSDP = true
	return nil
}

func (s *Scanner) fail(problem string) error {
	if cause := encodingFault(s.body); cause != "" {
		return fmt.Errorf("%w: %s", fault.ErrMalformedSDP, cause)
	}
	return fmt.Errorf("%w: line %d: %s", fault.ErrMalformedSDP, s.line, problem)
}

func (s *Scanner) failBody() error {
	cause := encodingFault(s.body)
	switch {
	case cause != "":
	case len(TrimLine(s.body)) == 0:
		cause = "the body is empty"
	default:
		cause = "the body has no v=, m= or c= line"
	}
	return fmt.Errorf("%w: %s", fault.ErrMalformedSDP, cause)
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

// TrimLine drops padding, and the NUL and the Ctrl-Z that end some files.
func TrimLine(line []byte) []byte {
	if n := len(line); n > 0 && syntax.IsGraphicASCII(line[0]) && syntax.IsGraphicASCII(line[n-1]) {
		return line
	}
	return bytes.TrimFunc(line, func(r rune) bool { return syntax.IsPadding(r) || r == 0 || r == 0x1a })
}

// SkipBlanks drops leading spaces and tabs.
func SkipBlanks(b []byte) []byte {
	for len(b) > 0 && (b[0] == ' ' || b[0] == '\t') {
		b = b[1:]
	}
	return b
}

// cutField splits text that starts with a field at the blanks after it.
func cutField(b []byte) (field, rest []byte) {
	for i, c := range b {
		if c == ' ' || c == '\t' {
			return b[:i], SkipBlanks(b[i+1:])
		}
	}
	return b, nil
}

// ParsePort reads the port at the start of b, which "/count" may follow.
func ParsePort(b []byte) (port int, ok bool) {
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

// ParseAddrType reads "IP4" or "IP6" in any case, and returns 0 for anything else.
func ParseAddrType(name []byte) uint8 {
	switch {
	case syntax.EqualFold(name, "ip4"):
		return IP4
	case syntax.EqualFold(name, "ip6"):
		return IP6
	}
	return 0
}

// SameTypes reports whether two bodies can be read, and have the same address
// type in each stream. It walks them in step, and reads no attribute.
func SameTypes(offer, answer []byte) bool {
	var o, a Scanner
	var offered, answered Section
	if o.Start(offer, &offered) != nil || a.Start(answer, &answered) != nil {
		return false
	}
	offerDefault, answerDefault := offered.Conn.AddrType, answered.Conn.AddrType
	for o.More && a.More {
		if o.Next(&offered) != nil || a.Next(&answered) != nil ||
			offered.Conn.typeOr(offerDefault) != answered.Conn.typeOr(answerDefault) {
			return false
		}
	}
	return o.More == a.More
}

func (c *Connection) typeOr(inherited uint8) uint8 {
	if c.Line == 0 {
		return inherited
	}
	return c.AddrType
}
