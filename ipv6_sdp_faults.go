package siptrust

import (
	"fmt"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/syntax"
)

// An SDPFaultKind is a way in which a body gets its addresses wrong.
type SDPFaultKind uint8

// The kinds of fault.
const (
	SDPUnspecifiedIPv6 SDPFaultKind = iota + 1 // :: outside ICE (RFC 6157, Section 4.1)
	SDPTypeMismatch                            // IP4 with an IPv6 address, or the reverse
	SDPBrackets                                // an address in brackets (RFC 5118, Section 4.6)
	SDPNoConnection                            // a stream with no c= line (RFC 8866, Section 5.7)
	SDPBadAddress                              // neither an IP address nor a name, such as one with a port
)

// String says what is wrong.
func (k SDPFaultKind) String() string {
	switch k {
	case SDPUnspecifiedIPv6:
		return "the address :: needs to be a name under .invalid"
	case SDPTypeMismatch:
		return "the address is not of the type that the line states"
	case SDPBrackets:
		return "an address in SDP has no brackets"
	case SDPNoConnection:
		return "no c= line applies to the stream"
	case SDPBadAddress:
		return "the address is neither an IP address nor a name"
	}
	return fmt.Sprintf("SDPFaultKind(%d)", uint8(k))
}

// An SDPFault is one fault of a body.
type SDPFault struct {
	Kind SDPFaultKind
	Line int // from 1, in the whole body: the c= line, or the m= line that lacks one
}

// String returns the line number and what is wrong there.
func (f SDPFault) String() string { return fmt.Sprintf("line %d: %v", f.Line, f.Kind) }

// SDPFaults returns what is wrong with the addresses of a body, in line order. It
// looks at the first c= line of the session and of each stream. The error is for
// a body that [Streams] cannot read.
func SDPFaults(sdp []byte) (faults []SDPFault, err error) {
	body, err := parseSDP(sdp)
	if err != nil {
		return nil, err
	}
	// Trickle ICE uses :: on purpose. The session's line is under ICE if each
	// stream that uses it is.
	session := body.session
	uses := func(s sdpStream) bool { return s.connLine == session.connLine }
	session.ICE = (session.ICE || slices.ContainsFunc(body.streams, func(s sdpStream) bool { return s.ICE })) &&
		!slices.ContainsFunc(body.streams, func(s sdpStream) bool { return uses(s) && !s.ICE })
	faults = session.appendFaults(faults)

	for _, stream := range body.streams {
		if stream.connLine == 0 {
			faults = append(faults, SDPFault{SDPNoConnection, stream.line})
		} else if !uses(stream) {
			faults = stream.appendFaults(faults)
		}
	}
	return faults, nil
}

func (s *sdpStream) appendFaults(faults []SDPFault) []SDPFault {
	if s.Addr.Is6() && s.Addr.WithZone("").IsUnspecified() && !s.ICE {
		faults = append(faults, SDPFault{SDPUnspecifiedIPv6, s.connLine})
	}
	if s.Type == IP4 && s.Addr.Is6() || s.Type == IP6 && s.Addr.Is4() {
		faults = append(faults, SDPFault{SDPTypeMismatch, s.connLine})
	}
	if strings.ContainsAny(s.Address, "[]") {
		faults = append(faults, SDPFault{SDPBrackets, s.connLine})
	}
	if s.Type != 0 && !s.Addr.IsValid() {
		if h, err := syntax.ParseHost(s.Address); err != nil || !h.IsPlainName() {
			faults = append(faults, SDPFault{SDPBadAddress, s.connLine})
		}
	}
	return faults
}
