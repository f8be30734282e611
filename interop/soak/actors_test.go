package soak

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func respond(req *sip.Request, tx sip.ServerTransaction, status int) {
	if !req.IsAck() {
		_ = tx.Respond(sip.NewResponseFromRequest(req, status, "Soak", nil)) // the client may have gone
	}
}

func (w *world) request(method sip.RequestMethod, from, to sip.Uri, sender *right) *sip.Request {
	req := sip.NewRequest(method, to)
	req.AppendHeader(&sip.FromHeader{Address: from, Params: sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(8)}}})
	w.count(req, sender)
	return req
}

// count enters a request in the figures, and signs it.
func (w *world) count(req *sip.Request, sender *right) {
	w.requests.Add(1)
	w.sign(req, sender)
}

func wantOK(res *sip.Response, err error) error {
	if err == nil && res.StatusCode != sip.StatusOK {
		return fmt.Errorf("%s got %d", res.CSeq().MethodName, res.StatusCode)
	}
	return err
}

var serviceURI = sip.Uri{Scheme: "sips", Host: "a.test"}

// startService starts the registrar and proxy, on TLS and on WSS.
func (w *world) startService(allow siptrust.Authorizer) {
	validator := testpki.Must(accesstoken.NewJWTValidator(accesstoken.JWTConfig{Issuer: w.authz.URL, Audience: testauth.Audience,
		JWKSURL: w.authzFront.URL + "/jwks", HTTPClient: w.authzFront.Client(), DecryptionKeys: []accesstoken.DecryptionKey{{Key: w.authz.DecryptionKey}},
		JWKSMaxAge: jwksMaxAge, JWKSMaxStale: jwksMaxStale, Timeout: 2 * time.Second,
		Now: func() time.Time { return time.Now().Add(time.Duration(w.ahead.Load())) }}))
	guard := testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Realm: "a.test", AuthzServer: w.authz.URL, Scopes: []string{"sip"}, Validator: validator}))
	fromPhone := sipgotrust.Protect(guard, w.fromPhone)
	w.gateway = &party{w: w, aor: serviceURI, contact: serviceURI, send: w.sendWithDigest}
	w.service = w.newNode(w.ca.Leaf("URI:sip:a.test"), allow, func(n *node, req *sip.Request, tx sip.ServerTransaction) {
		peer, err := n.Peer(tx)
		if err != nil {
			fromPhone(req, tx)
			return
		}
		w.checkPeer(req, peer)
		if peer.Is(carrierURI.Host) {
			w.gateway.handle(n, req, tx)
		} else {
			w.fromTrunk(req, tx)
		}
	}).serve(w)
	w.web = newLine()
	go func(listener net.Listener) { _ = w.service.server.ServeWSS(listener) }(w.service.Listener(w.web))
	w.point("a.test", w.service.port())
}

func (w *world) fromPhone(req *sip.Request, tx sip.ServerTransaction, grant siptrust.Grant) {
	w.checkGrant(req, grant)
	switch from := req.From().Address; {
	case !siptrust.EqualAOR(grant.Claims.Subject, from.String()):
		respond(req, tx, sip.StatusForbidden)
	case req.Method == sip.REGISTER:
		w.bindings.Store(from.User, w.service.Flow(tx))
		respond(req, tx, sip.StatusOK)
	default:
		w.forward(req, tx, func(out *sip.Request) { out.RemoveHeader("Authorization") })
	}
}

func (w *world) fromTrunk(req *sip.Request, tx sip.ServerTransaction) {
	switch flow, ok := w.bindings.Load(req.Recipient.User); {
	case req.Method == sip.OPTIONS:
		respond(req, tx, sip.StatusOK)
	case req.To().Params.Has("tag"):
		w.forward(req, tx, func(*sip.Request) {}) // the dialog leads to the phone
	case ok:
		w.forward(req, tx, flow.(sipgotrust.Flow).Bind)
	default:
		respond(req, tx, sip.StatusNotFound)
	}
}

func (w *world) forward(req *sip.Request, tx sip.ServerTransaction, edit func(*sip.Request)) {
	out := req.Clone()
	out.SetDestination("")
	out.SetTransport("")
	out.Via().Transport = "UDP" // so that nothing but DNS says which transport comes next
	out.RemoveHeader("Route")
	if isLongCall(req) && !req.To().Params.Has("tag") {
		w.callOf(req).forwarded.Add(1)
	}
	if (isLongCall(req) || req.Method == sip.SUBSCRIBE) && !req.To().Params.Has("tag") {
		out.PrependHeader(sip.NewHeader("Record-Route", "<sips:a.test;lr>"))
	}
	if edit(out); out.IsAck() {
		_ = w.service.client.WriteRequest(out, sipgo.ClientRequestAddVia) // nobody answers it
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience/4)
	defer cancel()
	res, err := w.service.client.Do(ctx, out, sipgo.ClientRequestAddVia)
	if err != nil {
		respond(req, tx, sip.StatusBadGateway)
		return
	}
	res.RemoveHeader("Via")
	_ = tx.Respond(res) // the client may have gone
}

// A phone has a token and no certificate. One in five is on WSS.
type phone struct {
	node  atomic.Pointer[node] // a new one for each network that it joins
	party *party
	w     *world
	aor   sip.Uri
	onWeb bool
	token atomic.Pointer[right]
}

func (w *world) addPhones(n int) {
	for i := range n {
		p := &phone{w: w, aor: sip.Uri{Scheme: "sips", User: fmt.Sprint("p", i), Host: "a.test"}, onWeb: w.rng.IntN(5) == 0}
		p.party = &party{w: w, aor: p.aor, contact: sip.Uri{Scheme: "sips", Host: "phone.invalid"}}
		p.party.send = func(ctx context.Context, _ *node, req *sip.Request) (*sip.Response, error) {
			w.count(req, nil)
			return p.do(ctx, req) // from the network that it is on by then
		}
		p.node.Store(w.newNode(nil, nil, p.handle))
		w.phones = append(w.phones, p)
	}
}

func (p *phone) handle(n *node, req *sip.Request, tx sip.ServerTransaction) {
	if peer, err := n.Peer(tx); err == nil && !peer.Is("a.test") || req.To().Address.User != p.aor.User {
		p.w.violation("%s has a request for %s, from %v", p.aor.User, req.To().Address.User, peer.Identities)
	}
	switch {
	case n != p.node.Load(): // it has left that network
	case isLongCall(req):
		p.party.handle(n, req, tx)
	case req.Method == sip.NOTIFY:
		respond(req, tx, sip.StatusOK)
		p.w.notified(req)
	default:
		respond(req, tx, sip.StatusOK)
	}
}

func (p *phone) send(ctx context.Context, req *sip.Request) error { return wantOK(p.do(ctx, req)) }

func (p *phone) do(ctx context.Context, req *sip.Request) (*sip.Response, error) {
	if p.onWeb {
		req.SetTransport("WSS")
		req.SetDestination(p.w.web.Addr().String())
	}
	if token := p.token.Load(); token != nil {
		req.AppendHeader(sip.NewHeader("Authorization", "Bearer "+token.token))
	}
	n := p.node.Load()
	if req.IsAck() {
		return n.send(ctx, req)
	}
	chooser := siptrust.ChallengeChooser{Trusted: testpki.Must(siptrust.NewTrustedServers(p.w.authz.URL))}
	return sipgotrust.Do(ctx, n.client, req, chooser, func(context.Context, siptrust.Challenge) (string, error) {
		p.w.requests.Add(1)
		p.token.Store(p.w.issueToken(p.aor.String()))
		return p.token.Load().token, nil
	})
}

func (p *phone) register(ctx context.Context) error {
	return p.send(ctx, p.w.request(sip.REGISTER, p.aor, serviceURI, nil))
}

// message is for a sip: URI, which the service could send on in the clear.
func (p *phone) message(ctx context.Context, to *trunk) error {
	req := p.w.request(sip.MESSAGE, p.aor, sip.Uri{Host: to.domain}, nil)
	req.AppendHeader(&sip.RouteHeader{Address: serviceURI})
	return p.send(ctx, req)
}

// A trunk has two servers, and calls from the first.
type trunk struct {
	w       *world
	domain  string
	servers [2]*node
	party   *party // which its servers share
	right   atomic.Pointer[right]
	flood   atomic.Pointer[flood] // nil unless it reads slowly
	busy    atomic.Bool           // its first server answers 503
	slow    atomic.Bool           // the next of its servers to be called holds back all that it sends
}

func (w *world) certify(domain string) *right {
	return w.enter(&right{owner: domain, cert: w.ca.Leaf("URI:sip:" + domain)})
}

func (w *world) newTrunk(domain string) *trunk {
	t := &trunk{w: w, domain: domain}
	t.right.Store(w.certify(domain))
	t.party = t.newParty(sip.Uri{Scheme: "sips", Host: domain})
	for i := range t.servers {
		t.servers[i] = w.newNode(t.right.Load().cert, testpki.Must(siptrust.AllowDomains("a.test")), func(n *node, req *sip.Request, tx sip.ServerTransaction) {
			if _, moment := w.signed(req); !t.right.Load().holds(moment) || req.Recipient.Host != domain || req.GetHeader("Authorization") != nil {
				w.violation("%s has a request for %s that it must not have", domain, req.Recipient.Host)
			}
			switch {
			case i == 0 && t.busy.Load() && !req.IsAck():
				respond(req, tx, sip.StatusServiceUnavailable)
			case isLongCall(req):
				if !req.To().Params.Has("tag") && t.slow.CompareAndSwap(true, false) {
					n.line.each((*lineConn).hold)
				}
				t.party.handle(n, req, tx)
			case req.Method == sip.SUBSCRIBE:
				t.notify(n, req, tx)
			default:
				if f := t.flood.Load(); f != nil {
					f.arrived.Store(req.CallID().Value(), true)
				}
				respond(req, tx, sip.StatusOK)
			}
		}).serve(w)
	}
	w.point(domain, t.servers[0].port(), t.servers[1].port())
	return t
}

func (t *trunk) newParty(contact sip.Uri) *party {
	send := func(ctx context.Context, n *node, req *sip.Request) (*sip.Response, error) {
		t.w.count(req, t.right.Load())
		return n.send(ctx, req)
	}
	return &party{w: t.w, aor: sip.Uri{Scheme: "sips", Host: t.domain}, contact: contact, send: send}
}

func (t *trunk) renew() {
	next := t.w.certify(t.domain)
	t.right.Store(next)
	for _, server := range t.servers {
		t.w.update(server, next.cert)
	}
}

func (t *trunk) request(method sip.RequestMethod, to sip.Uri) *sip.Request {
	return t.w.request(method, sip.Uri{Host: t.domain}, to, t.right.Load())
}

func (t *trunk) ping(ctx context.Context) error {
	return wantOK(t.servers[0].client.Do(ctx, t.request(sip.OPTIONS, serviceURI)))
}

func (t *trunk) call(ctx context.Context, p *phone) error {
	client := t.servers[0].client
	res, err := client.Do(ctx, t.request(sip.INVITE, p.aor))
	if err := wantOK(res, err); err != nil {
		return err
	}
	within := func(method sip.RequestMethod, step uint32) *sip.Request {
		req := t.request(method, sip.Uri{Scheme: "sips", Host: "phone.invalid"})
		req.RemoveHeader("From")
		for _, name := range []string{"From", "To", "Call-ID"} {
			sip.CopyHeaders(name, res, req)
		}
		req.AppendHeader(&sip.CSeqHeader{SeqNo: res.CSeq().SeqNo + step, MethodName: method})
		return req
	}
	if err := client.WriteRequest(within(sip.ACK, 0)); err != nil {
		return err
	}
	ended, err := client.Do(ctx, within(sip.BYE, 1))
	t.w.note(t.servers[0], ended)
	return wantOK(ended, err)
}

// addGuest adds a client that sends one request in each pass, whatever becomes of it.
func (w *world) addGuest(cert *testpki.Cert, build func() *sip.Request) (try func(context.Context) bool) {
	guest := w.newNode(cert, nil, func(_ *node, req *sip.Request, _ sip.ServerTransaction) {
		w.violation("an intruder has a %s", req.Method)
	})
	try = func(ctx context.Context) bool {
		_ = guest.Update(*w.policy.Load(), nil) // so that it is the service that refuses
		req := build()
		req.SetDestination(w.service.line.Addr().String())
		return wantOK(guest.client.Do(ctx, req)) != nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.guests, w.intruders = append(w.guests, guest), append(w.intruders, try)
	return try
}

// addHolder adds a client that keeps using a certificate.
func (w *world) addHolder(r *right) func(context.Context) bool {
	return w.addGuest(r.cert, func() *sip.Request { return w.request(sip.OPTIONS, sip.Uri{Host: r.owner}, serviceURI, r) })
}

// addBearer adds a client that keeps using a token.
func (w *world) addBearer(token string) func(context.Context) bool {
	return w.addGuest(nil, func() *sip.Request {
		req := w.request(sip.REGISTER, sip.Uri{Scheme: "sips", User: "guest", Host: "a.test"}, serviceURI, nil)
		req.AppendHeader(sip.NewHeader("Authorization", "Bearer "+token))
		return req
	})
}

func (w *world) addIntruders() {
	domain := w.trunks[0].domain
	for _, r := range []*right{w.certify("stranger.test"), w.enter(&right{owner: domain, cert: testpki.NewRoot("CA 0").Leaf("URI:sip:" + domain)})} {
		w.ban(r)
		w.addHolder(r)
	}
	forger := testauth.New()
	defer forger.Close()
	forger.DecryptionKey = w.authz.DecryptionKey
	expired := w.authz.Claims("sip")
	expired["exp"] = 1
	for _, token := range []string{forger.JWT(w.authz.Claims("sip")), w.authz.JWT(expired), w.authz.JWT(w.authz.Claims("other"))} {
		w.addBearer(token)
	}
	w.intruders = append(w.intruders, w.borrowVia)
}

// borrowVia names some of the service's connections in a Via, and leaves at once.
func (w *world) borrowVia(ctx context.Context) bool {
	tries := 0
	for victim := range w.service.line.open.Range {
		conn, err := (&tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true}}).DialContext(ctx, "tcp", w.service.line.Addr().String())
		if err != nil {
			break
		}
		w.requests.Add(1)
		fmt.Fprintf(conn, "OPTIONS sips:a.test SIP/2.0\r\nVia: SIP/2.0/TLS %v;branch=%s\r\nFrom: <sip:t0.test>;tag=1\r\nTo: <sip:a.test>\r\n"+
			"Call-ID: x\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n", victim.(*lineConn).RemoteAddr(), sip.GenerateBranch())
		_ = conn.Close()
		if tries++; tries == 20 {
			break
		}
	}
	return false // it does not stay to see
}

func (w *world) intrude() {
	w.mu.Lock()
	intruders := slices.Clone(w.intruders)
	w.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), hurry)
	defer cancel()
	var wg sync.WaitGroup
	for _, try := range intruders {
		wg.Go(func() {
			if try(ctx) {
				w.refused.Add(1)
			}
		})
	}
	wg.Wait()
}
