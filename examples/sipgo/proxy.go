package main

import (
	"context"
	"errors"
	"log"
	"slices"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// A proxy is a.test's registrar and outbound proxy. It has only what the call
// needs: no location service, forking or CANCEL.
type proxy struct {
	*node
	registrar, gate *siptrust.Guard
	relay           siptrust.Relay
	log             *log.Logger
}

// authorize answers the request itself, unless its token belongs to aor.
func (p *proxy) authorize(ctx context.Context, guard *siptrust.Guard, req *sip.Request, tx sip.ServerTransaction, aor sip.Uri) bool {
	header := guard.CredentialsHeader()
	values := Values(req, header)
	grant, err := guard.Check(ctx, values)
	if challenge, ok := errors.AsType[*siptrust.ChallengeError](err); ok {
		respond(tx, req, challenge.Status, challenge.Reason, sip.NewHeader(challenge.Header, challenge.Value))
	} else if err != nil {
		respond(tx, req, 503, "Service Unavailable")
	} else if !siptrust.EqualAOR(grant.Claims.Subject, aor.String()) {
		respond(tx, req, 403, "Forbidden")
	} else {
		setHeaders(req, header, slices.Delete(values, grant.Index, grant.Index+1)) // the token goes no further
		return true
	}
	return false
}

func (p *proxy) register(req *sip.Request, tx sip.ServerTransaction) {
	if req.To() != nil && p.authorize(context.Background(), p.registrar, req, tx, req.To().Address) {
		p.log.Printf("proxy:  the token's owner is %s", &req.To().Address)
		respond(tx, req, 200, "OK")
	}
}

func (p *proxy) forward(received *sip.Request, tx sip.ServerTransaction) {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	req := received.Clone()
	req.SetDestination("") // Clone fixes it at the top Route, which is us
	if req.From() == nil || req.To() == nil || !p.authorize(ctx, p.gate, req, tx, req.From().Address) {
		return
	}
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
	route, dropped, err := siptrust.DropOwnRoutes(Values(req, "Route"), p.relay.In, p.relay.Out, domain)
	if err != nil {
		return nil, err
	}
	setHeaders(req, "Route", route)
	p.log.Printf("proxy:  relaying %s; own Route entries dropped: %d", req.Method, len(dropped))

	if req.IsInvite() && !req.To().Params.Has("tag") && p.relay.NeedsRecordRoute() {
		entries, err := p.relay.RecordRoute()
		if err != nil {
			return nil, err
		}
		setHeaders(req, "Record-Route", append(entries, Values(req, "Record-Route")...))
	}
	if req.IsAck() {
		return nil, p.client.WriteRequest(req, sipgo.ClientRequestAddVia, sipgo.ClientRequestDecreaseMaxForward)
	}
	return p.client.Do(ctx, req, sipgo.ClientRequestAddVia, sipgo.ClientRequestDecreaseMaxForward)
}
