package sipgotrust

import (
	"context"
	"errors"
	"log/slog"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// Protect returns a handler that calls next for a request that the guard grants. It answers any
// other with 401, 407 or 503. It is still for next to hold the grant's owner against the request,
// by [siptrust.EqualAOR].
//
// An ACK or a CANCEL cannot be challenged (RFC 3261, Section 22.1). Without a good token, an ACK
// is dropped and a CANCEL gets 481. An ACK also passes if it repeats the credentials of an INVITE
// that any Protect of this guard has granted, even if they have lapsed while the phone rang.
//
// It never offers Digest beside Bearer. Refusals are logged by slog, a challenge at the debug level.
func Protect(guard *siptrust.Guard, next func(*sip.Request, sip.ServerTransaction, siptrust.Grant)) sipgo.RequestHandler {
	invites := grantedInvitesOf(guard)
	return func(req *sip.Request, tx sip.ServerTransaction) {
		if req == nil || tx == nil {
			return
		}
		if next == nil {
			refuse(req, tx, misconfigured("Protect needs a function to call"))
			return
		}
		credentials := route.Values(req, guard.CredentialsHeader())
		if grant, ok := invites.grantFor(req, credentials); ok {
			next(req, tx, grant)
			return
		}
		grant, err := check(guard, tx, credentials)
		if err != nil {
			refuse(req, tx, err)
			return
		}
		if req.IsInvite() {
			invites.add(req, tx, credentials[grant.Index], grant)
		}
		next(req, tx, grant)
	}
}

// check asks the guard, for no longer than the transaction lasts. sipgo's ServerTransactionContext
// will not do, because it is cancelled from the start.
func check(guard *siptrust.Guard, tx sip.ServerTransaction, credentials []string) (siptrust.Grant, error) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if !tx.OnTerminate(func(string, error) { cancel() }) {
		cancel()
	}
	return guard.Check(ctx, credentials)
}

func refuse(req *sip.Request, tx sip.ServerTransaction, why error) {
	challenge, isChallenge := errors.AsType[*siptrust.ChallengeError](why)
	level := slog.LevelWarn
	if isChallenge {
		level = slog.LevelDebug
	}
	slog.Log(context.Background(), level, "sipgotrust: request refused", "method", req.Method, "source", req.Source(), "error", why)

	var res *sip.Response
	switch {
	case req.IsAck():
		return
	case !isChallenge:
		res = sip.NewResponseFromRequest(req, sip.StatusServiceUnavailable, "Service Unavailable", nil)
	case req.IsCancel():
		res = sip.NewResponseFromRequest(req, sip.StatusCallTransactionDoesNotExists, "Call/Transaction Does Not Exist", nil)
	default:
		res = sip.NewResponseFromRequest(req, challenge.Status, challenge.Reason, nil)
		res.AppendHeader(sip.NewHeader(challenge.Header, challenge.Value))
	}
	_ = tx.Respond(res) // the client may have gone
}
