package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// maxTokens bounds the tokens that are asked for on the challenges to one request.
const maxTokens = 4

const invalidToken = "invalid_token"

// ErrDeclined reports a challenge that is not to be answered. The caller is to get it as it is.
var ErrDeclined = errors.New("the challenge is not answered")

func declined(why string) error { return fmt.Errorf("%w: %s", ErrDeclined, why) }

// An Exchange follows one request through its challenges. It is not safe for concurrent use.
type Exchange struct {
	chooser siptrust.ChallengeChooser

	// Tokens come from the client's store, or else straight from this function.
	client *Client
	token  func(context.Context, siptrust.Challenge) (string, error)

	// These are set only with a client.
	nextDomain   string
	mayAuthorize bool                  // a 401 may be answered
	places       map[string]recent.Key // by header
	failures     map[tokenKey]error    // so that a server that is down is asked once

	own      []credential // those that the caller has put on the request
	held     Credentials
	audience string // of the last challenge that was answered
	asked    int
}

// NewExchange returns an Exchange that has no list of domains and keeps no token. It asks the
// token function on each challenge.
func NewExchange(req *sip.Request, chooser siptrust.ChallengeChooser, token func(context.Context, siptrust.Challenge) (string, error)) *Exchange {
	return &Exchange{chooser: chooser, token: token, own: ownCredentials(req), mayAuthorize: true}
}

// Credentials returns those for the next try.
func (e *Exchange) Credentials() Credentials { return e.held }

// Audience returns the domain that has challenged the request. Only a peer that proves it may
// get the next try. It is empty for an Exchange with no [Client].
func (e *Exchange) Audience() string { return e.audience }

// A Challenger is who has sent a challenge.
type Challenger struct {
	Secure bool          // the request went over TLS or WSS
	Peer   siptrust.Peer // zero unless it has proved a domain
	Domain string        // the one that the request was verified for
}

// Answer gets the tokens that a 401 or a 407 asks for. With no error, the request is to be
// tried again. Otherwise the error is [ErrDeclined], or says why there is no token.
func (e *Exchange) Answer(ctx context.Context, res *sip.Response, from Challenger) error {
	questions, err := e.questionsOf(res, from)
	if err != nil {
		return err
	}
	sent := slices.Concat(e.held, e.own)
	if e.client != nil {
		sent = slices.Concat(e.held.For(from.Peer), e.own)
		if err := e.learn(questions, sent); err != nil {
			return err
		}
	}
	e.asked += len(questions)
	if e.asked > maxTokens {
		return declined("it would take more than four tokens")
	}

	held, anyDiffers := e.held, false
	for _, question := range questions {
		refused := refusedBy(question, sent)
		// Some servers, such as Flexisip, never say why they refuse a token.
		if refused.token != "" {
			question.challenge.ErrorCode = cmp.Or(question.challenge.ErrorCode, invalidToken)
		}
		answer, err := e.fetch(ctx, question)
		if err != nil {
			return err
		}
		anyDiffers = anyDiffers || answer.token != refused.token
		held = append(slices.DeleteFunc(slices.Clone(held), answer.replaces), answer)
	}
	if !anyDiffers {
		return declined("the token function gave the token that has just been refused")
	}
	e.held, e.audience = held, questions[0].audience
	return nil
}

// refusedBy returns the credential that a challenge refuses, or zero.
func refusedBy(question credential, sent []credential) credential {
	if i := slices.IndexFunc(sent, question.refuses); i >= 0 {
		return sent[i]
	}
	return credential{}
}

// questionsOf returns the Bearer challenges that may be answered. There is at least one.
func (e *Exchange) questionsOf(res *sip.Response, from Challenger) ([]credential, error) {
	chosen, skipped, err := e.chooser.Choose(route.Values(res, wwwAuthenticate), route.Values(res, proxyAuthenticate))
	if errors.Is(err, siptrust.ErrConfig) {
		return nil, err
	}
	chosen = slices.DeleteFunc(chosen, func(c siptrust.ChosenChallenge) bool { return c.Scheme != "Bearer" })
	if len(chosen) == 0 {
		return nil, errors.Join(declined("it has no Bearer challenge to choose"), errors.Join(skipped...))
	}
	audience, err := e.audienceOf(from)
	if err != nil {
		return nil, err
	}

	var questions []credential
	for _, c := range chosen {
		if c.AnswerHeader == proxyAuthorization || e.mayAuthorize {
			namesRealm := c.AnswerHeader == proxyAuthorization || len(chosen) > 1
			questions = append(questions, credential{header: c.AnswerHeader, challenge: c.Bearer, audience: audience, namesRealm: namesRealm})
		}
	}
	if len(questions) == 0 {
		return nil, declined("a 401 comes from the far end, which BearerConfig.Domains or AllowFarEnd rules out")
	}
	return questions, nil
}

// audienceOf returns the listed domain that a challenger has proved.
func (e *Exchange) audienceOf(from Challenger) (string, error) {
	if !from.Secure {
		return "", declined("a token goes only over TLS or WSS")
	}
	if e.client == nil {
		return "", nil
	}
	for _, domain := range slices.Concat([]string{e.audience, from.Domain, e.nextDomain}, e.client.domains) {
		if e.client.isListed(domain) && from.Peer.Is(domain) {
			return domain, nil
		}
	}
	return "", declined(fmt.Sprintf("the peer %.100q has proved no domain in BearerConfig.Domains", from.Domain))
}

// learn tells the client what a challenge shows: who asks for tokens, and which are no good. It
// declines if a new token is among those, since another would fare no better.
func (e *Exchange) learn(questions, sent []credential) (err error) {
	for _, question := range questions {
		e.client.noteAsked(e.places[question.header], question)

		refused := refusedBy(question, sent)
		wasForThis := keyOf(refused.challenge) == keyOf(question.challenge)
		// A token for a smaller scope is still good for what it was fetched for.
		wantsMoreScope := !wasForThis && question.challenge.ErrorCode == "invalid_scope"
		if refused.token == "" || wantsMoreScope {
			continue
		}
		e.client.tokens.refuse(refused.challenge, refused.token)
		if refused.isNew && wasForThis && !refused.isGuess {
			err = declined("a new token from " + question.challenge.AuthzServer + " has been refused")
		}
	}
	return err
}

// fetch returns a question with its token.
func (e *Exchange) fetch(ctx context.Context, question credential) (credential, error) {
	answer, key := question, keyOf(question.challenge)
	err := e.failures[key]
	switch {
	case err != nil:
	case e.client != nil:
		answer.token, answer.isNew, err = e.client.tokens.get(ctx, question.challenge)
	default:
		answer.token, err = e.token(ctx, question.challenge)
	}
	if err != nil {
		if e.failures == nil {
			e.failures = map[tokenKey]error{}
		}
		e.failures[key] = err
		return credential{}, fmt.Errorf("sipgotrust: getting a token from %s: %w", question.challenge.AuthzServer, err)
	}

	credentials := siptrust.Credentials{Token: answer.token}
	if answer.namesRealm {
		credentials.Realm = answer.challenge.Realm
	}
	answer.value, err = credentials.HeaderValue()
	return answer, err
}
