package sipgotrust

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// Protect returns a handler that calls next for a request that the guard grants,
// and answers any other with 401, 407 or 503. It is still for next to hold the
// grant's owner against the request, by [siptrust.EqualAOR].
//
// An ACK or a CANCEL cannot be challenged (RFC 3261, Section 22.1): without a good
// token, the first is dropped and the second gets 481. Refusals are logged by slog,
// a challenge at the debug level.
func Protect(guard *siptrust.Guard, next func(*sip.Request, sip.ServerTransaction, siptrust.Grant)) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		if req == nil || tx == nil {
			return
		}
		grant, err := guard.Check(until{context.Background(), tx.Done()}, values(req, guard.CredentialsHeader()))
		if next == nil {
			err = misconfigured("Protect needs a function to call")
		}
		if err == nil {
			next(req, tx, grant)
			return
		}
		level, res := slog.LevelDebug, sip.NewResponseFromRequest(req, sip.StatusServiceUnavailable, "Service Unavailable", nil)
		switch challenge, ok := errors.AsType[*siptrust.ChallengeError](err); {
		case !ok:
			level = slog.LevelWarn
		case req.IsCancel():
			res.StatusCode, res.Reason = sip.StatusCallTransactionDoesNotExists, "Call/Transaction Does Not Exist"
		default:
			res.StatusCode, res.Reason = challenge.Status, challenge.Reason
			res.AppendHeader(sip.NewHeader(challenge.Header, challenge.Value))
		}
		slog.Log(context.Background(), level, "sipgotrust: request refused", "method", req.Method, "source", req.Source(), "error", err)
		if !req.IsAck() {
			_ = tx.Respond(res) // the client may have gone
		}
	}
}

// values is GetHeaders, which would allocate to lower the case of each name.
func values(msg interface{ Headers() []sip.Header }, name string) (texts []string) {
	for _, header := range msg.Headers() {
		if strings.EqualFold(header.Name(), name) {
			texts = append(texts, header.Value())
		}
	}
	return texts
}

const maxTokens = 4

// Do is [sipgo.Client.Do] that answers Bearer challenges from the chooser's trusted
// servers, over TLS or WSS only. token is asked for each; if the challenge has an
// ErrorCode, the last token was no good, and it must get a new one.
//
// Do asks for at most four tokens. When it gives up, or a challenge is not one that
// it answers, it returns the last 401 or 407 and no error; one that it did not try
// is logged by slog. It leaves req with the CSeq that was sent last, and without the
// tokens: to send it again, add one to that.
func Do(ctx context.Context, client *sipgo.Client, req *sip.Request, chooser siptrust.ChallengeChooser,
	token func(context.Context, siptrust.Challenge) (string, error),
) (*sip.Response, error) {
	if ctx == nil || client == nil || client.UserAgent == nil || req == nil || token == nil {
		return nil, misconfigured("Do needs a context, a client, a request and a token function")
	}
	if req.Via() == nil {
		defer req.RemoveHeader("Via") // so that it gets a new branch next time
	}
	res, err := client.Do(ctx, req)
	for last, asked := req, 0; err == nil && (res.StatusCode == sip.StatusUnauthorized || res.StatusCode == sip.StatusProxyAuthRequired); {
		transport, _ := transportNamed(res.Transport()) // an unknown one is not secure
		chosen, skipped, errChoose := chooser.Choose(values(res, "WWW-Authenticate"), values(res, "Proxy-Authenticate"))
		if errors.Is(errChoose, siptrust.ErrConfig) {
			return nil, errChoose
		}
		chosen = slices.DeleteFunc(chosen, func(c siptrust.ChosenChallenge) bool { return c.Scheme != "Bearer" })
		if asked += len(chosen); !isSecure(transport) || len(chosen) == 0 || asked > maxTokens {
			slog.WarnContext(ctx, "sipgotrust: challenge not answered", "status", res.StatusCode, "transport", res.Transport(),
				"tokens", asked, "skipped", errors.Join(skipped...))
			break
		}
		retry, changed := retryOf(req, last, transport), false
		for _, challenge := range chosen {
			credentials := siptrust.Credentials{}
			if credentials.Token, err = token(ctx, challenge.Bearer); err != nil {
				return nil, fmt.Errorf("sipgotrust: getting a token from %s: %w", challenge.Bearer.AuthzServer, err)
			}
			// RFC 6750's form has no realm, but each of several proxies must find its own.
			if res.StatusCode == sip.StatusProxyAuthRequired || len(chosen) > 1 {
				credentials.Realm = challenge.Realm
			}
			isNew, err := withCredentials(retry, challenge, credentials)
			if err != nil {
				return nil, err
			}
			changed = changed || isNew
		}
		if !changed {
			break
		}
		req.ReplaceHeader(sip.HeaderClone(retry.CSeq()))
		last = retry
		res, err = client.Do(ctx, retry)
	}
	return res, err
}

// retryOf returns the request that follows last, for a secure transport alone.
func retryOf(first, last *sip.Request, transport siptrust.Transport) *sip.Request {
	retry := last.Clone()
	retry.SetDestination(first.MessageData.Destination())
	retry.SetTransport(networks[transport])
	retry.CSeq().SeqNo++
	retry.Via().Transport = networks[transport]
	retry.Via().Params.Add("branch", sip.GenerateBranch())
	return retry
}

// withCredentials puts credentials in the place of the Bearer ones that a challenge
// has refused, and reports whether their token is another.
func withCredentials(req *sip.Request, challenge siptrust.ChosenChallenge, credentials siptrust.Credentials) (isNew bool, err error) {
	value, err := credentials.HeaderValue()
	if err != nil {
		return false, err
	}
	isNew = true
	for _, header := range req.GetHeaders(challenge.AnswerHeader) {
		req.RemoveHeader(header.Name())
		if old, err := siptrust.ParseCredentials(header.Value()); err != nil || old.Realm != "" && old.Realm != challenge.Realm {
			req.AppendHeader(header)
		} else if old.Token == credentials.Token {
			isNew = false
		}
	}
	req.AppendHeader(sip.NewHeader(challenge.AnswerHeader, value))
	return isNew, nil
}
