package sipgotrust

import (
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// abandon ends an attempt that another has replaced, and that the caller knows
// nothing of. A server that was only slow would go on ringing, or keep a call.
func (a *Agent) abandon(at *attempt) {
	defer at.tx.Terminate()
	invite := at.tx.Origin()
	for cancelled := false; invite.IsInvite(); cancelled = true {
		select {
		case res := <-at.tx.Responses():
			if res.IsSuccess() { // RFC 3261, Section 13.2.2.4
				a.followUp(at, withinCall(invite, res, sip.ACK))
				a.followUp(at, withinCall(invite, res, sip.BYE))
			}
			if !res.IsProvisional() {
				return
			}
			if !cancelled {
				go a.followUp(at, following(invite, invite, sip.CANCEL))
			}
		case <-time.After(sip.Timer_B):
			return
		case <-at.tx.Done():
			return
		}
	}
}

// following returns a request as a CANCEL is made, with the To of a message.
func following(invite *sip.Request, to sip.Message, method sip.RequestMethod) *sip.Request {
	req := sip.NewRequest(method, invite.Recipient)
	req.AppendHeader(invite.Via().Clone())
	for _, name := range []string{"Route", "Max-Forwards", "From", "Call-ID"} {
		sip.CopyHeaders(name, invite, req)
	}
	sip.CopyHeaders("To", to, req)
	req.AppendHeader(&sip.CSeqHeader{SeqNo: invite.CSeq().SeqNo, MethodName: method})
	req.SetBody(nil)
	return req
}

func withinCall(invite *sip.Request, res *sip.Response, method sip.RequestMethod) *sip.Request {
	req := following(invite, res, method)
	req.Via().Params.Add("branch", sip.GenerateBranch())
	if method == sip.BYE {
		req.CSeq().SeqNo++
	}
	if contact := res.Contact(); contact != nil {
		req.Recipient = contact.Address
	}
	for _, route := range req.GetHeaders("Route") {
		req.RemoveHeader(route.Name())
	}
	// Those that the INVITE had are of proxies behind us. What cannot be read is left out.
	behind, _ := siptrust.UACRouteSet(values(invite, "Record-Route"))
	routes, _ := siptrust.UACRouteSet(values(res, "Record-Route"))
	for _, route := range routes[min(len(behind), len(routes)):] {
		req.AppendHeader(sip.NewHeader("Route", route))
	}
	return req
}

// followUp sends a request the way that an attempt went, and drops its answer.
func (a *Agent) followUp(at *attempt, req *sip.Request) {
	next, write, err := a.prepare(a.ctx, req, at.route, at.tx.Origin().Laddr)
	if err != nil {
		return
	}
	if err = write(); next.tx == nil {
		return
	}
	defer next.tx.Terminate()
	if err == nil {
		select {
		case <-next.tx.Responses():
		case <-next.tx.Done():
		case <-a.ctx.Done():
		}
	}
}
