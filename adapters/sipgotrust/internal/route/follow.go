package route

import (
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// CancelOf returns the CANCEL for an INVITE (RFC 3261, Section 9.1).
func CancelOf(invite *sip.Request) *sip.Request {
	cancel := following(invite, sip.CANCEL)
	sip.CopyHeaders("To", invite, cancel)
	sip.CopyHeaders("Route", invite, cancel)
	return cancel
}

// WithinCall returns the ACK or the BYE for the call that a 2xx has begun (RFC 3261, Section
// 12.2.1.1). It has the INVITE's credentials.
func WithinCall(invite *sip.Request, res *sip.Response, method sip.RequestMethod) *sip.Request {
	req := following(invite, method)
	req.Via().Params.Add("branch", sip.GenerateBranch())
	sip.CopyHeaders("To", res, req)
	sip.CopyHeaders("Authorization", invite, req)
	sip.CopyHeaders("Proxy-Authorization", invite, req)
	if method == sip.BYE {
		req.CSeq().SeqNo++
	}
	if contact := res.Contact(); contact != nil {
		req.Recipient = *contact.Address.Clone()
	}

	// A re-INVITE does not change its dialog's route set.
	if InDialog(invite) {
		sip.CopyHeaders("Route", invite, req)
		return req
	}
	// The entries that the INVITE had are of proxies behind us. What cannot be read is left out.
	behind, _ := siptrust.UACRouteSet(Values(invite, "Record-Route"))
	routes, _ := siptrust.UACRouteSet(Values(res, "Record-Route"))
	for _, entry := range routes[min(len(behind), len(routes)):] {
		req.AppendHeader(sip.NewHeader("Route", entry))
	}
	return req
}

// following returns what a CANCEL, an ACK and a BYE have in common with their INVITE.
func following(invite *sip.Request, method sip.RequestMethod) *sip.Request {
	req := sip.NewRequest(method, invite.Recipient)
	req.AppendHeader(invite.Via().Clone())
	for _, name := range []string{"Max-Forwards", "From", "Call-ID"} {
		sip.CopyHeaders(name, invite, req)
	}
	req.AppendHeader(&sip.CSeqHeader{SeqNo: invite.CSeq().SeqNo, MethodName: method})
	req.SetBody(nil)
	return req
}
