package sipgotrust

import (
	"context"
	"errors"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A requester is the TxRequester of an Agent's clients. Each outgoing request begins here.
type requester struct{ agent *Agent }

// Request returns once the request has left. An ACK has no transaction.
func (r requester) Request(ctx context.Context, req *sip.Request) (sip.ClientTransaction, error) {
	if err := r.agent.checkRequest(ctx, req); err != nil {
		return nil, err
	}
	t, err := r.agent.send(ctx, bridge.Snapshot(req), termsOf(ctx))
	if err != nil || req.IsAck() {
		return nil, err
	}
	keepTransport(req, t)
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

// keepTransport writes the transport that was located into the caller's INVITE. The dialog
// helpers give each later request the INVITE's transport, which is UDP unless it has been set.
func keepTransport(req *sip.Request, t *transaction) {
	if req.IsInvite() && strings.EqualFold(req.Transport(), "UDP") {
		req.SetTransport(route.Name(t.first.Target.Transport))
	}
}

// terms are what a request with tokens needs beyond its own headers. The zero value is any other request.
type terms struct {
	credentials login.Credentials // each goes only on the attempts whose peer may see it
	only        *audience         // if set, nobody else gets the request
	isRetry     bool              // the caller has seen responses to an earlier form of it

	// onChallenge, if set, is told who has sent a 401 or a 407, before the caller gets it.
	onChallenge func(bridge.Way)
}

// send starts a transaction for req, which is ours to keep. It waits until the request has left,
// or ctx has ended.
func (a *Agent) send(ctx context.Context, req *sip.Request, terms terms) (*transaction, error) {
	if invite := a.inviteOf(req); invite != nil {
		return invite.cancelWith(ctx, req)
	}
	p, err := a.planFor(req, terms.only)
	if err != nil {
		return nil, err
	}
	t := a.newTransaction(req, p, terms)
	if err := t.start(ctx); err != nil {
		return nil, err
	}
	if req.IsInvite() {
		a.watchInvite(t)
	}
	return t, nil
}

// start waits until the request has left.
func (t *transaction) start(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		t.stopFinding()
		return err
	}
	t.handle(failover.Start{})
	select {
	case <-t.accepted:
		return nil
	case <-t.Done():
	case <-ctx.Done():
		t.giveUp(ctx.Err())
		return errors.Join(t.finder.failuresSoFar(), ctx.Err())
	}
	select { // it may have left and ended since
	case <-t.accepted:
		return nil
	default:
		return t.Err()
	}
}
