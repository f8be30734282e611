package main

import (
	"context"
	"errors"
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
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
)

var alice = sip.Uri{Scheme: "sips", User: "alice", Host: "a.test"}

// A phone is alice@a.test, who has only IPv4, no certificate, and no listener.
type phone struct {
	*node
	chooser siptrust.ChallengeChooser
	https   *http.Client
	log     *log.Logger
	last    string // token
}

func newRequest(method sip.RequestMethod, to sip.Uri) *sip.Request {
	req := sip.NewRequest(method, to)
	req.AppendHeader(&sip.FromHeader{Address: alice, Params: sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(8)}}})
	req.AppendHeader(&sip.ContactHeader{Address: sip.Uri{Scheme: "sips", User: "alice", Host: "phone.invalid"}})
	return req
}

// do sends a request, answers its challenges, and wants a 200.
func (p *phone) do(ctx context.Context, req *sip.Request) (*sip.Response, error) {
	res, err := sipgotrust.Do(ctx, p.client, req, p.chooser, p.token)
	if err != nil {
		return nil, err
	}
	if res.StatusCode != 200 {
		return nil, fmt.Errorf("%s got %s", req.Method, res.StartLine())
	}
	p.log.Printf("phone:  %s got 200", req.Method)
	return res, nil
}

// token is asked only about a server that the chooser trusts.
func (p *phone) token(ctx context.Context, challenge siptrust.Challenge) (string, error) {
	metadata, err := accesstoken.Discover(ctx, p.https, challenge.AuthzServer)
	if err != nil {
		return "", err
	}
	oauth := clientcredentials.Config{ClientID: testauth.ClientID, ClientSecret: testauth.ClientSecret,
		TokenURL: metadata.TokenURL, Scopes: strings.Fields(challenge.Scope)}
	token, err := oauth.Token(context.WithValue(ctx, oauth2.HTTPClient, p.https))
	if err != nil {
		return "", err
	}
	p.log.Printf("phone:  was challenged, and got a token for scope %q", challenge.Scope)
	p.last = token.AccessToken
	return p.last, nil
}

func (p *phone) register(ctx context.Context) error {
	req := newRequest(sip.REGISTER, sip.Uri{Scheme: "sips", Host: "a.test"})
	req.AppendHeader(&sip.ToHeader{Address: alice})
	_, err := p.do(ctx, req)
	return err
}

func (p *phone) call(ctx context.Context, to sip.Uri) error {
	offer, err := describe(netip.MustParseAddr("192.0.2.1"))
	if err != nil {
		return err
	}
	invite := newRequest(sip.INVITE, to)
	invite.AppendHeader(sip.NewHeader("Route", "<sips:a.test;lr>"))
	invite.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	invite.SetBody(offer)
	res, err := p.do(ctx, invite)
	if err != nil {
		return err
	}
	if err := siptrust.CheckAnswer(offer, res.Body()); err != nil {
		return err
	}
	route, err := siptrust.UACRouteSet(values(res, "Record-Route"))
	if err != nil {
		return err
	}
	p.log.Printf("phone:  the answer fits the offer; route set %v", route)

	// An ACK cannot be challenged, so it brings the INVITE's token (RFC 3261, Section 22.1).
	credentials, err := siptrust.Credentials{Token: p.last, Realm: "a.test"}.HeaderValue()
	if err != nil {
		return err
	}
	if res.Contact() == nil {
		return errors.New("the answer has no Contact")
	}
	ack := sip.NewRequest(sip.ACK, res.Contact().Address)
	for _, name := range []string{"From", "To", "Call-ID"} {
		sip.CopyHeaders(name, res, ack)
	}
	ack.AppendHeader(&sip.CSeqHeader{SeqNo: res.CSeq().SeqNo, MethodName: sip.ACK})
	ack.AppendHeader(sip.NewHeader("Proxy-Authorization", credentials))
	setHeaders(ack, "Route", route)
	return p.client.WriteRequest(ack)
}

func (p *phone) hungUp(req *sip.Request, tx sip.ServerTransaction) {
	if peer, err := p.Peer(tx); err != nil || !peer.Is("a.test") {
		respond(tx, req, 403, "Forbidden")
		return
	}
	p.log.Print("phone:  BYE, over its own connection")
	respond(tx, req, 200, "OK")
}
