package main

import (
	"context"
	"log"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// A proxy is a.test's registrar and outbound proxy. It has only what the call
// needs: no expiry of bindings, provisional responses, forking or CANCEL. It takes
// requests only over TLS. docs/operating.md links to a fuller one.
type proxy struct {
	*node
	tls, udp siptrust.Side // both have one name, which has addresses in both families
	socket   *net.UDPAddr  // the dual-stack one that serves UDP
	log      *log.Logger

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
		// On UDP sipgo would read the address from the next Via, and it cannot read an IPv6 one.
		res.SetDestination(received.Source())
		send(tx, res)
	}
}

func (p *proxy) relayRequest(ctx context.Context, req *sip.Request) (*sip.Response, error) {
	route, dropped, err := siptrust.DropOwnRoutes(values(req, "Route"), p.tls, p.udp)
	if err != nil {
		return nil, err
	}
	setHeaders(req, "Route", route)

	// No token goes further. The next hop may be a phone, which could use it to pass for the sender.
	setHeaders(req, "Authorization", nil)
	setHeaders(req, "Proxy-Authorization", nil)

	out := p.tls
	if asksForUDP(req) {
		out = p.udp
		req.SetTransport("UDP")
		// Without this, sipgo opens another socket, whose port no peer knows.
		req.Laddr = sip.Addr{IP: p.socket.IP, Port: p.socket.Port}
	}
	p.log.Printf("proxy:  relaying %s over %v; own Route entries dropped: %d", req.Method, out.Transport, len(dropped))

	// The Agent picks the address family after the headers are fixed. So we cannot know whether the
	// two ends could reach each other, and always stay in the path (RFC 6157, Section 3.1.1).
	if req.To() != nil && !req.To().Params.Has("tag") {
		entries, err := siptrust.Relay{In: p.tls, Out: out, TLSStyle: siptrust.TLSRouteSIPSTCP}.RecordRoute()
		if err != nil {
			return nil, err
		}
		setHeaders(req, "Record-Route", append(entries, values(req, "Record-Route")...))
	}

	addVia := func(client *sipgo.Client, req *sip.Request) error {
		err := sipgo.ClientRequestAddVia(client, req)
		req.Via().Host = out.Name // the dual-stack socket's own address is [::]
		return err
	}
	if req.IsAck() {
		return nil, p.client.WriteRequest(req, addVia, sipgo.ClientRequestDecreaseMaxForward)
	}
	return p.client.Do(ctx, req, addVia, sipgo.ClientRequestDecreaseMaxForward)
}

// asksForUDP reports a last hop such as sip:gateway.a.test;transport=udp. A request that is
// bound to a phone's Flow takes that connection, whatever its URI says.
func asksForUDP(req *sip.Request) bool {
	uri := req.Recipient
	isBound := req.MessageData.Destination() != ""
	return !isBound && req.Route() == nil && !uri.IsEncrypted() && strings.EqualFold(uri.UriParams.GetOr("transport", ""), "udp")
}
