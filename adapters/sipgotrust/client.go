package sipgotrust

import (
	"context"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/send"
)

// A requester is the TxRequester of an Agent's clients. Each outgoing request begins here.
type requester struct{ agent *Agent }

// Request returns once the request has left. An ACK has no transaction.
func (r requester) Request(ctx context.Context, req *sip.Request) (sip.ClientTransaction, error) {
	if err := r.agent.checkRequest(ctx, req); err != nil {
		return nil, err
	}
	t, err := r.agent.sender.Send(ctx, bridge.Snapshot(req), termsOf(ctx))
	if err != nil || req.IsAck() {
		return nil, err
	}
	writeBack(req, t)
	return t, nil
}

func (a *Agent) checkRequest(ctx context.Context, req *sip.Request) error {
	if err := a.check(); err != nil {
		return err
	}
	if ctx == nil || req == nil || req.Via() == nil || req.CSeq() == nil {
		return misconfigured("a request needs a context, a Via and a CSeq; see sipgo.ClientRequestBuild")
	}
	return nil
}

// writeBack gives the caller's INVITE what was chosen when it left, as plain sipgo would. The
// dialog helpers and diago take both from the INVITE for the rest of the call.
func writeBack(req *sip.Request, t *send.Transaction) {
	if !req.IsInvite() {
		return
	}
	if strings.EqualFold(req.Transport(), "UDP") { // which it is unless it has been set
		req.SetTransport(route.Name(t.Transport()))
	}
	// The header is replaced, and not changed, since a DialogUA gives the same one to each call.
	if filled := t.FilledContact(); filled != nil {
		req.ReplaceHeader(filled)
	}
}
