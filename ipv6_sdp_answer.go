package siptrust

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/sdp"
)

// ErrAnswerMismatch reports an SDP answer that does not fit its offer.
var ErrAnswerMismatch = errors.New("siptrust: SDP answer does not fit the offer")

// An Exception is a case in which [CheckAnswer] lets the address types of a
// stream differ.
type Exception uint8

// The exceptions. List them, or join them with |.
const (
	// ExceptICE is for a stream that uses ICE on both sides, so that the c=
	// lines are only defaults. RFC 8839's own example needs it.
	ExceptICE Exception = 1 << iota

	// ExceptAltc is for a stream whose offer lists the answer's type in an altc
	// attribute (RFC 6947).
	ExceptAltc

	// ExceptRejected is for a stream that carries no media: its port is 0 on
	// either side, without bundle-only.
	ExceptRejected
)

// String returns the name of the constant.
func (e Exception) String() string {
	switch e {
	case ExceptICE:
		return "ExceptICE"
	case ExceptAltc:
		return "ExceptAltc"
	case ExceptRejected:
		return "ExceptRejected"
	}
	return fmt.Sprintf("Exception(%d)", uint8(e))
}

// An AnswerError reports a stream that was answered in another address type. It
// matches [ErrAnswerMismatch].
type AnswerError struct {
	Index         int    // into the result of Streams; the message counts from 1
	Media         string // as offered
	Offer, Answer AddrType
	Exception     Exception // one that would accept the stream, or 0
}

func (e *AnswerError) Error() string {
	text := fmt.Sprintf("%v: stream %d (%s) was offered as %v and answered as %v",
		ErrAnswerMismatch, e.Index+1, fault.Quote(e.Media), e.Offer, e.Answer)
	if e.Exception != 0 {
		text += "; " + e.Exception.String() + " would accept it"
	}
	return text
}

// Unwrap returns [ErrAnswerMismatch].
func (e *AnswerError) Unwrap() error { return ErrAnswerMismatch }

// CheckAnswer checks that an SDP answer has as many streams as its offer, and
// the same address type in each (RFC 6157, Section 4.1). Otherwise the error
// matches [ErrAnswerMismatch], and for a type is an [*AnswerError]. Bodies are
// read as by [Streams]. It compares nothing else: for an address that contradicts
// its type, see [SDPFaults].
func CheckAnswer(offer, answer []byte, except ...Exception) error {
	var allowed Exception
	for _, e := range except {
		if allowed |= e; e&^(ExceptICE|ExceptAltc|ExceptRejected) != 0 {
			return fmt.Errorf("%w: there is no %v", ErrConfig, e)
		}
	}
	if sdp.SameTypes(offer, answer) {
		return nil
	}
	return explainAnswer(offer, answer, allowed)
}

func explainAnswer(offerSDP, answerSDP []byte, allowed Exception) error {
	offer, err := parseSDP(offerSDP)
	if err != nil {
		return fmt.Errorf("in the offer: %w", err)
	}
	answer, err := parseSDP(answerSDP)
	if err != nil {
		return fmt.Errorf("in the answer: %w", err)
	}
	if o, a := len(offer.streams), len(answer.streams); o != a {
		longer := offer.streams
		if a > o {
			longer = answer.streams
		}
		return fmt.Errorf("%w: the offer has %d streams and the answer %d, so stream %d (%s) has no partner",
			ErrAnswerMismatch, o, a, min(o, a)+1, fault.Quote(longer[min(o, a)].Media))
	}
	altcHolds := !slices.ContainsFunc(offer.streams, func(s sdpStream) bool { return s.staleAltc })
	for i := range offer.streams {
		o, a := &offer.streams[i], &answer.streams[i]
		if o.Type == a.Type {
			continue
		}
		applicable := exceptionsFor(o, a, altcHolds)
		if !slices.ContainsFunc(applicable, func(e Exception) bool { return allowed&e != 0 }) {
			return &AnswerError{i, o.Media, o.Type, a.Type, append(applicable, 0)[0]}
		}
	}
	return nil
}

func exceptionsFor(offer, answer *sdpStream, altcHolds bool) (applicable []Exception) {
	if offer.Port == 0 && !offer.bundleOnly || answer.Port == 0 && !answer.bundleOnly {
		applicable = append(applicable, ExceptRejected)
	}
	if offer.ICE && answer.ICE && offer.Type != 0 && answer.Type != 0 {
		applicable = append(applicable, ExceptICE)
	}
	if offer.altc[answer.Type] && altcHolds {
		applicable = append(applicable, ExceptAltc)
	}
	return applicable
}

// ErrNeedsMediaRelay reports an offered stream that none of the answerer's own
// addresses can serve. It needs an address on a relay, such as a TURN server
// (RFC 6157, Section 4), or must be rejected.
var ErrNeedsMediaRelay = errors.New("siptrust: stream needs a media relay")

// AnswerAddr chooses the address with which to answer an offered stream: one
// of own that has the stream's type (RFC 6157, Section 4.1), or
// [ErrNeedsMediaRelay] if none has.
//
// own can be all the machine's addresses. AnswerAddr prefers those that have the offered
// address's scope, such as private or global. Among those, it takes the one that has the
// longest prefix in common with the offered address. That prefix must be long enough to show a
// shared network: 8 bits for private IPv4, 24 for global IPv4, and 48 for IPv6. Bits past /24
// or /64 do not count. Otherwise the order of own stands.
//
// A loopback or link-local address never answers one of a wider scope, a name, or an
// unspecified address.
func (s Stream) AnswerAddr(own ...netip.Addr) (netip.Addr, error) {
	if s.Type == 0 {
		return netip.Addr{}, fmt.Errorf("%w: the %s stream has no c= line of type IP4 or IP6", ErrMalformedSDP, fault.Quote(s.Media))
	}
	addr := sdp.Nearest(s.Addr, s.Type == IP4, own)
	if !addr.IsValid() || typeOf(addr) != s.Type {
		return netip.Addr{}, fmt.Errorf("%w: the %s stream is offered at the %v address %s, which none of [%s] can reach",
			ErrNeedsMediaRelay, fault.Quote(s.Media), s.Type, fault.Quote(s.Address), fault.ListSome(own, netip.Addr.String))
	}
	return addr, nil
}
