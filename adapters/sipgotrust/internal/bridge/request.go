package bridge

import (
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// Snapshot returns a copy of a request that shares nothing with it. sipgo's Clone will not do,
// because it sets a transport and a destination that the caller never chose.
func Snapshot(req *sip.Request) *sip.Request {
	snapshot := copyWith(req, cloneHeader)
	snapshot.SetBody(slices.Clone(req.Body()))
	snapshot.SetTransport(req.MessageData.Transport())
	snapshot.SetDestination(req.MessageData.Destination())
	snapshot.SetSource(req.MessageData.Source())
	snapshot.Laddr = req.Laddr
	return snapshot
}

// cloneHeader mends sipgo's HeaderClone, which returns these four as they are.
func cloneHeader(header sip.Header) sip.Header {
	switch h := header.(type) {
	case *sip.CallIDHeader:
		return new(*h)
	case *sip.MaxForwardsHeader:
		return new(*h)
	case *sip.ExpiresHeader:
		return new(*h)
	case *sip.ContentTypeHeader:
		return new(*h)
	}
	return sip.HeaderClone(header)
}

// Wire returns the request for one attempt. It has a top Via of its own, and shares the other
// headers and the body with req. It has no transport and no destination.
func Wire(req *sip.Request) *sip.Request {
	wire := copyWith(req, func(header sip.Header) sip.Header { return header })
	wire.SetBody(req.Body())
	return wire
}

// copyWith gives the copy a parsed top Via. If that header is plain text, sipgo's Via method
// returns a parsed copy, and changes to that never reach the wire.
func copyWith(req *sip.Request, copyHeader func(sip.Header) sip.Header) *sip.Request {
	clone := sip.NewRequest(req.Method, req.Recipient)
	clone.SipVersion, clone.CompactHeaders = req.SipVersion, req.CompactHeaders
	top := req.Via()
	for _, header := range req.Headers() {
		if top != nil && route.IsVia(header) {
			clone.AppendHeader(top.Clone())
			top = nil
		} else {
			clone.AppendHeader(copyHeader(header))
		}
	}
	return clone
}

// fillContact completes a Contact from the Via. sipgo's dialog helpers do that for a call's
// first INVITE, and reuse the result for the whole call, but not on a client that has a
// TxRequester. It returns the new header, or nil if it has changed nothing.
func fillContact(wire *sip.Request, isCallersWay bool) *sip.ContactHeader {
	contact, via := wire.Contact(), wire.Via()
	if contact == nil || contact.Address.Port != 0 {
		return nil
	}
	isOurs := route.Vias(wire) == 1 && len(route.Values(wire, "Contact")) == 1
	beginsCall := wire.IsInvite() && !route.InDialog(wire)
	continuesOurCall := isCallersWay && route.InDialog(wire)

	host := strings.Trim(contact.Address.Host, "[]")
	lacksOnlyPort := host == via.Host && (beginsCall || continuesOurCall)
	needsFilling := host == "" || lacksOnlyPort
	if !isOurs || !needsFilling {
		return nil
	}
	contact = contact.Clone()
	contact.Address.Host, contact.Address.Port = via.Host, via.Port
	wire.ReplaceHeader(contact)
	return contact
}
