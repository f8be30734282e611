package siptrust

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/sdp"
	"github.com/siptrust/siptrust/internal/syntax"
)

// ErrMalformedSDP reports a body whose streams or address types cannot be told.
var ErrMalformedSDP = fault.ErrMalformedSDP

// A Stream is one m= section of an SDP body, with the c= line that applies to it.
type Stream struct {
	Media string // such as "audio"
	Port  int

	// Type is the token in the c= line, whatever the address looks like. It is
	// zero if there is no c= line, or its network is not IN.
	Type    AddrType
	Address string     // as written, without a multicast "/ttl/count"
	Addr    netip.Addr // valid if Address is an IP address

	// ICE is set if the stream has an ice-ufrag, or shares one with the session
	// or its BUNDLE group, and has no ice-mismatch.
	ICE bool

	// CandidateTypes are the families of the stream's own ICE candidates, IP4
	// first. A dual-stack offer should have both (RFC 6157, Section 4.2).
	CandidateTypes []AddrType
}

// Streams returns the streams of an SDP body, in order.
//
// It reads only the lines that bear on addresses, and judges nothing else: any
// media, protocol or order of lines will do, as will LF line ends, a byte order
// mark, blank lines, stray spaces and any case in "IN IP4". What it cannot read
// is [ErrMalformedSDP]. For what it can read but is wrong, see [SDPFaults].
//
// Of a multipart body, it reads the application/sdp part alone.
func Streams(sdp []byte) (streams []Stream, err error) {
	body, err := parseSDP(sdp)
	streams = slices.Grow(streams, len(body.streams))
	for _, stream := range body.streams {
		streams = append(streams, stream.Stream)
	}
	return streams, err
}

// SDPConnectionLine returns the c= line for an address, without a line end. The
// unspecified IPv6 address is written as a name under .invalid (RFC 6157,
// Section 4.1). A mapped address is IPv4, and a zone is left out.
//
// The zero Addr is an error, as is IPv4 multicast, whose line needs a TTL.
func SDPConnectionLine(addr netip.Addr) (string, error) {
	switch addr = syntax.CanonicalAddr(addr); {
	case !addr.IsValid():
		return "", fmt.Errorf("%w: a c= line needs an address; use netip.IPv4Unspecified or IPv6Unspecified for none", ErrConfig)
	case addr.Is4() && addr.IsMulticast():
		return "", fmt.Errorf("%w: the c= line for the multicast address %v needs a TTL", ErrConfig, addr)
	case addr == netip.IPv6Unspecified():
		return "c=IN IP6 unspecified.invalid", nil
	}
	return "c=IN " + typeOf(addr).String() + " " + addr.String(), nil
}

// Unspecified reports whether the stream's Address says to send no media yet:
// 0.0.0.0, :: in any spelling, or a name under .invalid.
func (s Stream) Unspecified() bool {
	return syntax.CanonicalAddr(sdp.Literal(s.Address)).IsUnspecified() || syntax.IsInvalidName(s.Address)
}

type sdpBody struct {
	session sdpStream
	streams []sdpStream
}

type sdpStream struct {
	Stream
	line, connLine int // of the m= line, and of the c= line that applies or 0

	mid                     string
	iceMismatch, bundleOnly bool
	altc                    [IP6 + 1]bool // the types that altc offers
	staleAltc               bool
}

func parseSDP(text []byte) (body sdpBody, err error) {
	var (
		scanner sdp.Scanner
		section sdp.Section
		bundles = map[string]int{} // from a mid to its group, counted from 1
	)
	if err := scanner.Start(text, &section); err != nil {
		return sdpBody{}, err
	}
	body.session.read(&section, bundles)
	inherited := body.session
	// Streams are large, so regrowing a long list would cost more than reading it.
	body.streams = make([]sdpStream, 0, bytes.Count(text, []byte("\nm=")))
	for scanner.More {
		if err := scanner.Next(&section); err != nil {
			return sdpBody{}, err
		}
		stream := sdpStream{connLine: inherited.connLine,
			Stream: Stream{Type: inherited.Type, Address: inherited.Address, Addr: inherited.Addr, ICE: inherited.ICE}}
		stream.read(&section, nil)
		body.streams = append(body.streams, stream)
	}

	// In a bundle, one stream holds the ICE attributes for all (RFC 9143).
	iceBundles := map[int]bool{}
	for _, stream := range body.streams {
		if group := bundles[stream.mid]; group > 0 && stream.ICE {
			iceBundles[group] = true
		}
	}
	for i := range body.streams {
		stream := &body.streams[i]
		stream.ICE = (stream.ICE || iceBundles[bundles[stream.mid]]) && !stream.iceMismatch
	}
	return body, nil
}

// read fills s from a section, and bundles too unless that is nil.
func (s *sdpStream) read(section *sdp.Section, bundles map[string]int) {
	s.line, s.Media, s.Port = section.Line, string(section.Media), section.Port
	if conn := section.Conn; conn.Line > 0 {
		s.Address, _, _ = strings.Cut(string(conn.Address), "/")
		s.connLine, s.Type, s.Addr = conn.Line, AddrType(conn.AddrType), sdp.Literal(s.Address)
	}
	group := 0
	for line := range bytes.Lines(section.Text) {
		attribute, ok := bytes.CutPrefix(sdp.TrimLine(line), []byte("a="))
		if !ok {
			continue
		}
		switch name, value, _ := bytes.Cut(sdp.SkipBlanks(attribute), []byte(":")); {
		case syntax.EqualFold(name, "ice-ufrag"):
			s.ICE = true
		case syntax.EqualFold(name, "ice-mismatch"):
			s.iceMismatch = true
		case syntax.EqualFold(name, "bundle-only"):
			s.bundleOnly = true
		case syntax.EqualFold(name, "mid"):
			s.mid = string(sdp.SkipBlanks(value))
		case syntax.EqualFold(name, "candidate"):
			s.readCandidate(strings.Fields(string(value)))
		case syntax.EqualFold(name, "altc"):
			s.readAltc(strings.Fields(string(value)))
		case syntax.EqualFold(name, "group") && bundles != nil:
			if fields := strings.Fields(string(value)); len(fields) > 0 && syntax.EqualFold(fields[0], "bundle") {
				group++
				for _, mid := range fields[1:] {
					bundles[mid] = group
				}
			}
		}
	}
}

// readCandidate reads "foundation component transport priority address ...". A
// name, such as one from mDNS, shows no family.
func (s *sdpStream) readCandidate(fields []string) {
	if len(fields) < 5 {
		return
	}
	if t := typeOf(sdp.Literal(fields[4])); t != 0 && !slices.Contains(s.CandidateTypes, t) {
		s.CandidateTypes = append(s.CandidateTypes, t)
		slices.Sort(s.CandidateTypes)
	}
}

// readAltc reads "number type address port". One of the stream's own type
// repeats its c= and m= lines; if they differ, a middlebox has rewritten those,
// and no alternative in the body holds (RFC 6947, Section 4.2.1).
func (s *sdpStream) readAltc(fields []string) {
	if len(fields) < 4 {
		return
	}
	t := AddrType(sdp.ParseAddrType([]byte(fields[1])))
	port, ok := sdp.ParsePort([]byte(fields[3]))
	if t == 0 || !ok {
		return
	}
	s.altc[t] = true
	sameAddress := strings.EqualFold(fields[2], s.Address) || s.Addr.IsValid() && sdp.Literal(fields[2]) == s.Addr
	if t == s.Type && (port != s.Port || !sameAddress) {
		s.staleAltc = true
	}
}
