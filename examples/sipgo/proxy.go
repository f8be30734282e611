package main

import (
	"context"
	"log"
	"slices"
	"sync"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// A proxy is a.test's registrar and outbound proxy. It has only what the call
// needs: no expiry of bindings, provisional responses, forking or CANCEL.
type proxy struct {
	*node
	relay siptrust.Relay
	log   *log.Logger

	mu     sync.Mutex
	phones map[string]sipgotrust.Flow // by user
}

func (p *proxy) register(req *sip.Request, tx sip.ServerTransaction, grant siptrust.Grant) {
	to := req.To()
	if to == nil || !siptrust.Equal(to.Address.Host, "a.test") || !siptrust.EqualAOR(grant.Claims.Subject, to.Address.String()) {
		respond(tx, req, 403, "Forbidden")
		return
	}
	p.log.Printf("proxy:  the token's owner is %s", &to.Address)
	p.mu.Lock()
	p.phones[to.Address.User] = p.Flow(tx)
	p.mu.Unlock()
	respond(tx, req, 200, "OK")
}

// fromPhone forwards the request of a user whose token is its own.
func (p *proxy) fromPhone(received *sip.Request, tx sip.ServerTransaction, grant siptrust.Grant) {
	if from := received.From(); from == nil || !siptrust.EqualAOR(grant.Claims.Subject, from.Address.String()) {
		respond(tx, received, 403, "Forbidden")
		return
	}
	req := received.Clone()
	req.SetDestination("") // Clone fixes it at the top Route, which is us
	// The token goes no further.
	setHeaders(req, "Proxy-Authorization", slices.Delete(values(req, "Proxy-Authorization"), grant.Index, grant.Index+1))
	p.forward(req, received, tx)
}

// fromDomain takes a request from one of a peer's own users, for one of our phones.
func (p *proxy) fromDomain(received *sip.Request, tx sip.ServerTransaction, peer siptrust.Peer) {
	p.mu.Lock()
	flow, registered := p.phones[received.Recipient.User]
	p.mu.Unlock()
	switch {
	case received.From() == nil || !peer.Is(received.From().Address.String()):
		respond(tx, received, 403, "Forbidden")
	case !registered:
		respond(tx, received, 480, "Temporarily Unavailable")
	default:
		req := received.Clone()
		flow.Bind(req)
		p.forward(req, received, tx)
	}
}

func (p *proxy) forward(req, received *sip.Request, tx sip.ServerTransaction) {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	res, err := p.relayRequest(ctx, req)
	if err != nil {
		p.log.Printf("proxy:  %v", err)
		respond(tx, received, 502, "Bad Gateway")
	} else if res != nil {
		res.RemoveHeader("Via")
		send(tx, res)
	}
}

func (p *proxy) relayRequest(ctx context.Context, req *sip.Request) (*sip.Response, error) {
	// A phone's preloaded Route names the domain, and not one of its hosts.
	domain := siptrust.Side{Name: "a.test"}
	route, dropped, err := siptrust.DropOwnRoutes(values(req, "Route"), p.relay.In, p.relay.Out, domain)
	if err != nil {
		return nil, err
	}
	setHeaders(req, "Route", route)
	p.log.Printf("proxy:  relaying %s; own Route entries dropped: %d", req.Method, len(dropped))

	if req.IsInvite() && req.To() != nil && !req.To().Params.Has("tag") && p.relay.NeedsRecordRoute() {
		entries, err := p.relay.RecordRoute()
		if err != nil {
			return nil, err
		}
		setHeaders(req, "Record-Route", append(entries, values(req, "Record-Route")...))
	}
	if req.IsAck() {
		return nil, p.client.WriteRequest(req, sipgo.ClientRequestAddVia, sipgo.ClientRequestDecreaseMaxForward)
	}
	return p.client.Do(ctx, req, sipgo.ClientRequestAddVia, sipgo.ClientRequestDecreaseMaxForward)
}
