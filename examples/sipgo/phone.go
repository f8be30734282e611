package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/netip"
	"strings"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
)

var alice = sip.Uri{Scheme: "sips", User: "alice", Host: "a.test"}

// A phone is alice@a.test, who has only IPv4, and no certificate.
type phone struct {
	*node
	chooser siptrust.ChallengeChooser
	https   *http.Client
	log     *log.Logger
}

func newRequest(method sip.RequestMethod, to sip.Uri) *sip.Request {
	req := sip.NewRequest(method, to)
	req.AppendHeader(&sip.FromHeader{Address: alice, Params: sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(8)}}})
	req.AppendHeader(&sip.ContactHeader{Address: sip.Uri{Scheme: "sips", User: "alice", Host: "127.0.0.1"}})
	return req
}

// do sends a request, answers one challenge, and wants a 200. It also returns
// the request as it was last sent.
func (p *phone) do(ctx context.Context, req *sip.Request) (*sip.Request, *sip.Response, error) {
	res, err := p.client.Do(ctx, req)
	if err == nil && (res.StatusCode == 401 || res.StatusCode == 407) {
		p.log.Printf("phone:  %s got %d", req.Method, res.StatusCode)
		req = req.Clone() // sipgo may still be reading it, to send its ACK
		req.RemoveHeader("Via")
		req.CSeq().SeqNo++
		if err = p.answer(ctx, req, res); err == nil {
			res, err = p.client.Do(ctx, req)
		}
	}
	if err != nil {
		return nil, nil, err
	}
	if res.StatusCode != 200 {
		return nil, nil, fmt.Errorf("%s got %s", req.Method, res.StartLine())
	}
	p.log.Printf("phone:  %s got 200", req.Method)
	return req, res, nil
}

// answer adds a token for each challenge that names a trusted server.
func (p *phone) answer(ctx context.Context, req *sip.Request, res *sip.Response) error {
	chosen, _, err := p.chooser.Choose(Values(res, "WWW-Authenticate"), Values(res, "Proxy-Authenticate"))
	if err != nil {
		return err
	}
	for _, challenge := range chosen {
		metadata, err := accesstoken.Discover(ctx, p.https, challenge.Bearer.AuthzServer)
		if err != nil {
			return err
		}
		oauth := clientcredentials.Config{ClientID: testauth.ClientID, ClientSecret: testauth.ClientSecret,
			TokenURL: metadata.TokenURL, Scopes: strings.Fields(challenge.Bearer.Scope)}
		token, err := oauth.Token(context.WithValue(ctx, oauth2.HTTPClient, p.https))
		if err != nil {
			return err
		}
		value, err := siptrust.Credentials{Token: token.AccessToken, Realm: challenge.Realm}.HeaderValue()
		if err != nil {
			return err
		}
		p.log.Printf("phone:  got a token for scope %q from a trusted server", challenge.Bearer.Scope)
		req.AppendHeader(sip.NewHeader(challenge.AnswerHeader, value))
	}
	return nil
}

func (p *phone) register(ctx context.Context) error {
	req := newRequest(sip.REGISTER, sip.Uri{Scheme: "sips", Host: "a.test"})
	req.AppendHeader(&sip.ToHeader{Address: alice})
	_, _, err := p.do(ctx, req)
	return err
}

// call hangs up as soon as the callee has the ACK.
func (p *phone) call(ctx context.Context, to sip.Uri, acked <-chan struct{}) error {
	offer, err := describe(netip.MustParseAddr("192.0.2.1"))
	if err != nil {
		return err
	}
	invite := newRequest(sip.INVITE, to)
	invite.AppendHeader(sip.NewHeader("Route", "<sips:a.test;lr>"))
	invite.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	invite.SetBody(offer)
	invite, res, err := p.do(ctx, invite)
	if err != nil {
		return err
	}
	if err := siptrust.CheckAnswer(offer, res.Body()); err != nil {
		return err
	}
	route, err := siptrust.UACRouteSet(Values(res, "Record-Route"))
	if err != nil {
		return err
	}
	p.log.Printf("phone:  the answer fits the offer; route set %v", route)

	inDialog := func(method sip.RequestMethod, step uint32) *sip.Request {
		req := sip.NewRequest(method, res.Contact().Address)
		for _, name := range []string{"From", "To", "Call-ID"} {
			sip.CopyHeaders(name, res, req)
		}
		sip.CopyHeaders("Proxy-Authorization", invite, req)
		req.AppendHeader(&sip.CSeqHeader{SeqNo: res.CSeq().SeqNo + step, MethodName: method})
		setHeaders(req, "Route", route)
		return req
	}
	if err := p.client.WriteRequest(inDialog(sip.ACK, 0)); err != nil {
		return err
	}
	select {
	case <-acked:
	case <-ctx.Done():
		return ctx.Err()
	}
	_, _, err = p.do(ctx, inDialog(sip.BYE, 1))
	return err
}
