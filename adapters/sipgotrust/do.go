package sipgotrust

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/send"
)

// Do is [sipgo.Client.Do] that answers Bearer challenges, over TLS or WSS only. A challenge must
// name one of the chooser's trusted servers. token is asked on each challenge. If the challenge
// has an ErrorCode, the last token was no good, and token must get a new one.
//
// Any far end that names your realm and your server gets the token, even through a proxy. So use
// Do only for requests whose far end you trust, such as a REGISTER. [WithBearer] has a list of
// domains, keeps tokens, and serves whole calls.
//
// On a client from [Agent.NewClient], the request is repeated only to a peer that proves the
// domain which challenged it.
//
// Do asks for at most four tokens. When it gives up, or does not answer a challenge, it returns
// that 401 or 407 and no error, and logs why by slog. The Bearer challenges come last there, so
// that DoDigestAuth can answer the others.
//
// It leaves req with the CSeq that was sent last, and without the tokens. To send req again, add
// one to that CSeq.
func Do(ctx context.Context, client *sipgo.Client, req *sip.Request, chooser siptrust.ChallengeChooser,
	token func(context.Context, siptrust.Challenge) (string, error),
) (*sip.Response, error) {
	if ctx == nil || client == nil || client.UserAgent == nil || req == nil || token == nil {
		return nil, misconfigured("Do needs a context, a client, a request and a token function")
	}
	if req.Via() == nil {
		defer req.RemoveHeader("Via") // so that it gets a new branch next time
	}
	var challenger atomic.Pointer[bridge.Way] // stays nil on a client that is not an Agent's
	terms := send.Terms{OnChallenge: func(way bridge.Way) { challenger.Store(&way) }}
	exchange := login.NewExchange(req, chooser, token)

	for try := req; ; {
		res, err := client.Do(withTerms(ctx, terms), try)
		if err != nil || !route.IsChallenge(res) {
			return res, err
		}
		transport, _ := route.Named(res.Transport()) // an unknown one is not secure
		if way := challenger.Load(); way != nil {
			transport = way.Target.Transport
			if terms.Only == nil && way.Conn != nil {
				terms.Only = &send.Audience{Domain: way.Domain, Flow: way.Flow()}
			}
		}
		err = exchange.Answer(ctx, res, login.Challenger{Secure: route.IsSecure(transport)})
		if errors.Is(err, login.ErrDeclined) {
			login.PutBearerLast(res)
			logDeclined(ctx, res, err)
			return res, nil
		}
		if err != nil {
			return nil, err
		}
		req.ReplaceHeader(&sip.CSeqHeader{SeqNo: req.CSeq().SeqNo + 1, MethodName: req.CSeq().MethodName})
		try = retryOf(req, transport)
		exchange.Credentials().AddTo(try)
	}
}

// retryOf returns a copy of a request as a new transaction, held to the secure transport on which
// it was challenged.
func retryOf(req *sip.Request, transport siptrust.Transport) *sip.Request {
	retry := bridge.Snapshot(req)
	retry.SetTransport(route.Name(transport))
	retry.Via().Transport = route.Name(transport)
	retry.Via().Params.Add("branch", sip.GenerateBranch())
	return retry
}

func logDeclined(ctx context.Context, res *sip.Response, why error) {
	slog.WarnContext(ctx, "sipgotrust: challenge not answered", "status", res.StatusCode, "transport", res.Transport(), "error", why)
}

// Do's terms travel in the context, because sipgo's client stands between Do and the Agent.
type termsKey struct{}

func withTerms(ctx context.Context, t send.Terms) context.Context {
	return context.WithValue(ctx, termsKey{}, t)
}

func termsOf(ctx context.Context) send.Terms {
	t, _ := ctx.Value(termsKey{}).(send.Terms)
	return t
}
