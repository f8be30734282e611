package sipgotrust

import (
	"context"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/send"
)

// BearerConfig is the input to [WithBearer].
type BearerConfig struct {
	// Domains are the only ones that may see a token. Each is one domain, without its subdomains.
	Domains []string

	// Chooser says which authorization servers a challenge may name. With its DefaultServer, even
	// the first REGISTER has a token.
	Chooser siptrust.ChallengeChooser

	// Token gets a token for a challenge's server and scope. If the challenge has an ErrorCode, the
	// last token was refused, and Token must not return it again.
	//
	// Its context ends when no request waits for the token any more, when the Agent closes, or after
	// 32 seconds, the life of a SIP transaction. So let a user log in before you send.
	Token func(context.Context, siptrust.Challenge) (*oauth2.Token, error)

	// AllowFarEnd says whether the far end of a request may get a token. Set it if your domain's
	// users can call each other. A callee can answer with a 401 that looks like your server's, and
	// so get the token that registers you. For a phone, always return false.
	//
	// It is asked once about each request but REGISTER whose far end is in Domains, before the
	// request leaves. With false, no token goes in the Authorization header, and a 401 is left to
	// the caller. A 407 is still answered. nil allows every far end in Domains.
	//
	// Within a dialog, the far end has chosen the Request-URI and can change the To, so neither
	// says who it is. AllowFarEnd must not change the request, or keep it.
	AllowFarEnd func(req *sip.Request) bool
}

// WithBearer makes a client from [Agent.NewClient] answer Bearer challenges (RFC 8898). Unchanged
// sipgo and diago code then registers, calls, holds and hangs up by token. On any other client,
// or with a config that cannot work, the option fails with [siptrust.ErrConfig].
//
// A token goes only over TLS or WSS, to a peer that has proved a listed domain. To answer a 401,
// the Request-URI's domain must be listed too; within a dialog, the domain that it began with. No
// token goes on a CANCEL, or on a request that the client forwards for another.
//
// A callee can send a 401 or a 407 too, and a proxy relays it. So set AllowFarEnd, and have
// Chooser.Supports refuse all realms but yours. The proxy must remove both credentials headers from
// every request to a phone. That includes the ACK, which repeats its INVITE's credentials.
//
// A token is kept for its server, realm and scope, until it expires or is refused. It goes ahead
// of a challenge only where one was asked for before.
//
// Retries happen within the one transaction that the caller sees, and the caller's request gets
// no token. The CSeq on the wire may be higher than the caller's, but responses have the caller's.
// A request gives up when a new token is refused, when Token repeats itself, or after four tokens.
// An INVITE that waits long for its token gets a 100 from the client itself, so that it can be cancelled.
//
// A challenge that is not answered reaches the caller with Bearer last, so that Digest code can
// answer it. If Token fails and no other scheme is offered, the transaction ends with that error.
func WithBearer(config BearerConfig) sipgo.ClientOption {
	return func(client *sipgo.Client) error {
		if client == nil {
			return misconfigured("WithBearer needs a client")
		}
		plain, ok := client.TxRequester.(requester)
		if !ok {
			return misconfigured("WithBearer is an option for Agent.NewClient alone, and only once")
		}
		tokens, err := login.NewClient(plain.agent.ctx, login.Config(config), plain.agent.dialogs)
		if err != nil {
			return err
		}
		client.TxRequester = &bearerRequester{plain, tokens, recent.New[recent.Key, *bearerTransaction](send.MaxInvites)}
		return nil
	}
}

// A bearerRequester is the TxRequester of a client that has tokens.
type bearerRequester struct {
	requester
	login   *login.Client
	invites *recent.Map[recent.Key, *bearerTransaction] // those that are under way
}

func (r *bearerRequester) Request(ctx context.Context, req *sip.Request) (sip.ClientTransaction, error) {
	if err := r.agent.checkRequest(ctx, req); err != nil {
		return nil, err
	}
	switch {
	case login.IsForwarded(req):
		return r.requester.Request(ctx, req)
	case req.IsAck():
		ack := bridge.Snapshot(req)
		_, err := r.agent.sender.Send(ctx, ack, send.Terms{Credentials: r.login.Follow(ack)})
		return nil, err
	case req.IsCancel():
		return r.cancel(ctx, req)
	}
	return r.begin(ctx, req)
}

// begin sends the first try of a request that can be challenged.
func (r *bearerRequester) begin(ctx context.Context, req *sip.Request) (sip.ClientTransaction, error) {
	t := r.newBearerTransaction(ctx, req)
	var beginning login.Beginning
	if binding, _ := r.agent.dialogs.Find(time.Now(), t.request); binding.FromCaller {
		beginning.Caller = binding.Domain
	}

	release := r.login.Hold(t.request)
	t.OnTerminate(func(string, error) { release() })
	var (
		first *send.Transaction
		err   error
	)
	if t.exchange, err = r.login.Begin(ctx, t.request, beginning); err == nil {
		first, err = t.sendTry(ctx, bridge.Snapshot(t.request))
	}
	if err != nil {
		t.End(err)
		return nil, err
	}
	writeBack(req, first)
	if req.IsInvite() {
		key := send.InviteKey(t.request)
		r.invites.Put(key, t)
		t.OnTerminate(func(string, error) {
			r.invites.DeleteIf(key, func(current *bearerTransaction) bool { return current == t })
		})
	}
	t.follow(first)
	return t, nil
}

// cancel sends a CANCEL after the last try of its INVITE.
func (r *bearerRequester) cancel(ctx context.Context, req *sip.Request) (sip.ClientTransaction, error) {
	t := r.newBearerTransaction(ctx, req)
	if invite, ok := r.invites.Get(send.InviteKey(req)); ok && invite.cancelBetweenTries() {
		t.answerLocally(sip.StatusOK, "OK")
		return t, nil
	}
	cancel := bridge.Snapshot(req)
	r.login.Follow(cancel)
	try, err := r.agent.sender.Send(ctx, cancel, send.Terms{})
	if err != nil {
		t.stop()
		return nil, err
	}
	t.follow(try)
	return t, nil
}
