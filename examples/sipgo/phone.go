package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/netip"
	"strings"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
)

var (
	alice         = sip.Uri{Scheme: "sips", User: "alice", Host: "a.test"}
	alicesContact = sip.ContactHeader{Address: sip.Uri{Scheme: "sips", User: "alice", Host: "phone.invalid"}}
)

// A phone is alice@a.test, who has only IPv4, no certificate, and no listener. Its client
// answers Bearer challenges, so the rest is plain sipgo code.
type phone struct {
	*node
	dialogs *sipgo.DialogClientCache
	https   *http.Client
	log     *log.Logger
}

func (p *phone) start(authzServer string) error {
	trusted, err := siptrust.NewTrustedServers(authzServer)
	if err != nil {
		return err
	}
	// A callee can send a 407 too. Only our own realm gets a token, since the proxy would pass on any other's.
	ourRealm := func(chosen siptrust.ChosenChallenge) bool { return chosen.Realm == "a.test" }
	p.client, err = p.NewClient(sipgotrust.WithBearer(sipgotrust.BearerConfig{
		Domains: []string{"a.test"},
		Chooser: siptrust.ChallengeChooser{Trusted: trusted, Supports: ourRealm},
		Token:   p.token,

		// A callee in a.test can send a 401 that looks like the registrar's.
		AllowFarEnd: func(*sip.Request) bool { return false },
	}))
	if err != nil {
		return err
	}
	p.dialogs = sipgo.NewDialogClientCache(p.client, alicesContact)
	p.server.OnBye(p.hungUp)
	return nil
}

// token is asked only about a server that the chooser trusts.
func (p *phone) token(ctx context.Context, challenge siptrust.Challenge) (*oauth2.Token, error) {
	metadata, err := accesstoken.Discover(ctx, p.https, challenge.AuthzServer)
	if err != nil {
		return nil, err
	}
	p.log.Printf("phone:  was challenged, and asks for a token for scope %q", challenge.Scope)
	oauth := clientcredentials.Config{ClientID: testauth.ClientID, ClientSecret: testauth.ClientSecret,
		TokenURL: metadata.TokenURL, Scopes: strings.Fields(challenge.Scope)}
	return oauth.Token(context.WithValue(ctx, oauth2.HTTPClient, p.https))
}

// newRequest returns a request from Alice, which goes by her domain's proxy.
func newRequest(method sip.RequestMethod, to sip.Uri) *sip.Request {
	req := sip.NewRequest(method, to)
	req.AppendHeader(&sip.FromHeader{Address: alice, Params: sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(8)}}})
	req.AppendHeader(alicesContact.Clone())
	req.AppendHeader(sip.NewHeader("Route", "<sips:a.test;lr>"))
	return req
}

// do sends a request, and wants a 200.
func (p *phone) do(ctx context.Context, req *sip.Request) error {
	res, err := p.client.Do(ctx, req)
	if err != nil {
		return err
	}
	if res.StatusCode != 200 {
		return fmt.Errorf("%s got %s", req.Method, res.StartLine())
	}
	p.log.Printf("phone:  %s got 200", req.Method)
	return nil
}

func (p *phone) register(ctx context.Context) error {
	req := newRequest(sip.REGISTER, sip.Uri{Scheme: "sips", Host: "a.test"})
	req.AppendHeader(&sip.ToHeader{Address: alice})
	return p.do(ctx, req)
}

// call returns once it has sent the ACK.
func (p *phone) call(ctx context.Context, to sip.Uri) error {
	offer, err := describe(netip.MustParseAddr("192.0.2.1"))
	if err != nil {
		return err
	}
	invite := newRequest(sip.INVITE, to)
	invite.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	invite.SetBody(offer)
	dialog, err := p.dialogs.WriteInvite(ctx, invite)
	if err != nil {
		return err
	}
	if err := dialog.WaitAnswer(ctx, sipgo.AnswerOptions{}); err != nil {
		return err
	}
	if err := siptrust.CheckAnswer(offer, dialog.InviteResponse.Body()); err != nil {
		return errors.Join(err, dialog.Ack(ctx), dialog.Bye(ctx)) // RFC 3261, Section 13.2.2.4
	}
	p.log.Printf("phone:  INVITE got 200, whose answer fits the offer; Record-Route %v", values(dialog.InviteResponse, "Record-Route"))
	return dialog.Ack(ctx)
}

func (p *phone) hungUp(req *sip.Request, tx sip.ServerTransaction) {
	if peer, err := p.Peer(tx); err != nil || !peer.Is("a.test") {
		respond(tx, req, 403, "Forbidden")
		return
	}
	dialog, err := p.dialogs.MatchRequestDialog(req)
	if err != nil {
		respond(tx, req, 481, "Call Does Not Exist")
		return
	}
	p.log.Print("phone:  BYE, over its own connection")
	if err := dialog.ReadBye(req, tx); err != nil {
		p.log.Printf("phone:  %v", err)
	}
}
