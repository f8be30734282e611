package sipgotrust_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A router is a proxy that record-routes, twice where it changes the transport (RFC 5658).
type router struct {
	*node
	ports map[string]uint16 // by transport
}

func newRouter(t *testing.T, transports ...string) router {
	r := router{newNode(t, certFor("b.test")), map[string]uint16{}}
	for i, transport := range transports {
		l := r.line
		if i > 0 {
			l = newLine(t)
		}
		r.listenOn(transport, l, nil)
		r.ports[transport] = l.port()
	}
	return r
}

func (r router) recordRoute(transport string) sip.Header {
	return &sip.RecordRouteHeader{Address: uriOf(fmt.Sprintf("sip:%s;transport=%s;lr", loopbackAt(r.ports[transport]), strings.ToLower(transport)))}
}

func (r router) isOwn(uri sip.Uri) bool {
	return int(r.ports[strings.ToUpper(uri.UriParams.GetOr("transport", ""))]) == uri.Port
}

// forward sends a new call where next says, and any other request by its Route.
func (r router) forward(t *testing.T, next func(*sip.Request) (transport string, port uint16)) {
	r.handle(func(req *sip.Request, tx sip.ServerTransaction) {
		out := req.Clone()
		if req.To().Params.Has("tag") {
			r.followRoute(out)
		} else {
			transport, port := next(req)
			for _, side := range slices.Compact(of(req.Transport(), transport)) {
				out.PrependHeader(r.recordRoute(side))
			}
			out.SetTransport(transport)
			out.SetDestination(loopbackAt(port))
		}
		if out.IsAck() {
			_ = r.client.WriteRequest(out, sipgo.ClientRequestAddVia) // the test waits for it
			return
		}
		res, err := r.client.Do(t.Context(), out, sipgo.ClientRequestAddVia)
		if err != nil {
			answering(500, sip.NewHeader("Warning", fmt.Sprintf("399 proxy %q", err)))(req, tx)
			return
		}
		res = res.Clone()
		res.RemoveHeader("Via")
		_ = tx.Respond(res) // the test waits for it
	})
}

func (r router) followRoute(req *sip.Request) {
	next := req.Recipient
	for _, header := range req.GetHeaders("Route") {
		uri := uriOf(strings.Trim(header.Value(), "<>"))
		if !r.isOwn(uri) {
			next = uri
			break
		}
		req.RemoveHeader("Route")
	}
	req.SetDestination("")
	req.SetTransport(strings.ToUpper(next.UriParams.GetOr("transport", "")))
}

// A callEnd is either end of a dialog.
type callEnd interface {
	Do(context.Context, *sip.Request) (*sip.Response, error)
	WriteRequest(*sip.Request) error
	Bye(context.Context) error
}

// reinvite sends a re-INVITE and its ACK, and sees that both reach the other party.
func reinvite(t *testing.T, from callEnd, to *party) {
	t.Helper()
	res, err := from.Do(bounded(t), sip.NewRequest(sip.INVITE, *to.contact.Address.Clone()))
	require.NoError(t, err)
	require.Equal(t, 200, res.StatusCode, res.GetHeader("Warning"))
	require.NoError(t, from.WriteRequest(sip.NewRequest(sip.ACK, *to.contact.Address.Clone())))
	to.await(t, sip.ACK)
}

// sipgo's helpers count from the first INVITE's CSeq at both ends. So the two re-INVITEs
// have the same CSeq, and their responses have different numbers of Vias, as in a spiral.
func TestReinvitesFromBothEndsAreNoSpiral(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name        string
			callerFirst bool
		}{{"the caller is first", true}, {"the callee is first", false}} {
			t.Run(tt.name, func(t *testing.T) {
				proxy, bob := newRouter(t, transport), calleeOn(t, transport)
				proxy.forward(t, func(*sip.Request) (string, uint16) { return transport, bob.port() })
				alice := newParty(newNode(t, nil).knowing(transport, proxy), "sip:alice.invalid;transport="+strings.ToLower(transport))
				calling := confirm(t, alice.invite(t, request(sip.INVITE, "sip:bob@b.test", transport)))
				called := take(t, bob.answered)
				bob.await(t, sip.ACK)

				if tt.callerFirst {
					reinvite(t, calling, bob)
					reinvite(t, called, alice)
					require.NoError(t, called.Bye(bounded(t)))
				} else {
					reinvite(t, called, alice)
					reinvite(t, calling, bob)
					require.NoError(t, calling.Bye(bounded(t)))
				}
				assert.Equal(t, of(1, 1), of(proxy.count(), bob.count()), "nobody has dialled again")
			})
		}
	})
}

// A spiral is a call that goes from alice through a proxy, an application server and the
// proxy again, to a trunk.
type spiral struct {
	alice, trunk *party
	application  router
	calling      *sipgo.DialogClientSession
	called       *sipgo.DialogServerSession
}

// partyAt returns a party whose Contact leads to it only in the clear. On TLS, only its connection does.
func partyAt(t *testing.T, transport string, n *node) *party {
	host := loopbackAt(n.listen(t, transport))
	if overTLS(transport) {
		host = "party.invalid"
	}
	return newParty(n, "sip:"+host+";transport="+strings.ToLower(transport))
}

func newSpiral(t *testing.T, fromCaller, toApplication, toTrunk string) spiral {
	t.Helper()
	proxy := newRouter(t, "TLS", "TCP")
	s := spiral{application: newRouter(t, toApplication), trunk: partyAt(t, toTrunk, newNode(t, certFor("b.test")))}
	s.alice = partyAt(t, fromCaller, newNode(t, nil, newZone().ranked("b.test", fromCaller, proxy.ports[fromCaller]).use))
	proxy.forward(t, func(req *sip.Request) (string, uint16) {
		if len(req.GetHeaders("Via")) == 1 {
			return toApplication, s.application.port()
		}
		return toTrunk, s.trunk.port()
	})
	s.application.forward(t, func(*sip.Request) (string, uint16) { return toApplication, proxy.ports[toApplication] })

	s.calling = confirm(t, s.alice.invite(t, request(sip.INVITE, "sip:bob@b.test", fromCaller)))
	s.called = take(t, s.trunk.answered)
	s.trunk.await(t, sip.ACK)
	return s
}

func TestSpiralFollowsItsRoute(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct{ name, fromCaller, toApplication, toTrunk string }{
		{"the application server is in the clear", "TLS", "TCP", "TLS"},
		{"the caller is in the clear", "TCP", "TLS", "TLS"},
		{"the trunk is in the clear", "TLS", "TLS", "TCP"},
		{"only the caller has TLS", "TLS", "TCP", "TCP"},
		{"only the application server has TLS", "TCP", "TLS", "TCP"},
		{"only the trunk has TLS", "TCP", "TCP", "TLS"},
		{"all have TLS", "TLS", "TLS", "TLS"},
	} {
		for _, hangsUp := range of("the caller", "the callee") {
			t.Run(tt.name+", and "+hangsUp+" hangs up", func(t *testing.T) {
				t.Parallel()
				s := newSpiral(t, tt.fromCaller, tt.toApplication, tt.toTrunk)
				reinvite(t, s.calling, s.trunk)
				reinvite(t, s.called, s.alice)
				if hangsUp == "the caller" {
					require.NoError(t, s.calling.Bye(bounded(t)))
					s.trunk.await(t, sip.BYE)
				} else {
					require.NoError(t, s.called.Bye(bounded(t)))
					s.alice.await(t, sip.BYE)
				}

				var passed []sip.RequestMethod
				for len(s.application.arrivals) > 0 {
					passed = append(passed, take(t, s.application.arrivals).Method)
				}
				assert.Equal(t, of(sip.INVITE, sip.ACK, sip.INVITE, sip.ACK, sip.INVITE, sip.ACK, sip.BYE), passed)
			})
		}
	}
}

// callersVia is the Via below a proxy's.
const callersVia = "Via: SIP/2.0/TLS alice.invalid;branch=z9hG4bKalice"

func TestProxyThatDidNotRecordRouteIsLeftOut(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name      string
			headers   []string
			toContact bool
		}{
			{"two Vias and a name", of(callersVia, "Contact: <sips:alice@a.test>"), true},
			{"a name with a port", of(callersVia, "Contact: <sips:alice@pc.a.test:PORT>"), true},
			{"an address may be behind a NAT", of(callersVia, "Contact: <sips:alice@127.0.0.1:PORT>"), false},
			{"a name that DNS does not know", of(callersVia, "Contact: <sips:alice@alice.invalid>"), false},
			{"a name whose server proves another", of(callersVia, "Contact: <sips:alice@c.test>"), false},
			{"one Via shows no proxy", of("Contact: <sips:alice@a.test>"), false},
			{"the proxy record-routes", of(callersVia, "Contact: <sips:alice@a.test>", "Record-Route: <sips:a.test;lr>"), false},
		} {
			t.Run(tt.name, func(t *testing.T) {
				contact := newScriptedServer(t, transport, certFor("a.test", "pc.a.test").Config())
				dns := newZone().host("pc.a.test", "127.0.0.1").ranked("a.test", transport, contact.port()).ranked("c.test", transport, contact.port())
				bob := calleeOn(t, transport, dns.use)
				proxy := dialScripted(t, bob.port(), transport, certFor("proxy.test"))
				var invite rawRequest
				for _, header := range tt.headers {
					invite.headers = append(invite.headers, strings.ReplaceAll(header, "PORT", fmt.Sprint(contact.port())))
				}
				_, called := proxy.call(t, bob, invite)

				ended := hangUp(t, called)
				bye := firstReceived(t, proxy.requests, contact.requests)
				bye.reply(200)
				assert.Equal(t, tt.toContact, bye.peer != proxy)
				require.NoError(t, take(t, ended))
			})
		}
	})
}

func TestContactInTheClearDoesNotTakeADialogOffTLS(t *testing.T) {
	t.Parallel()
	contact := newSink(t)
	bob := calleeOn(t, "TLS", newZone().ranked("a.test", "TCP", contact.port()).use)
	proxy := dialScripted(t, bob.port(), "TLS", certFor("proxy.test"))
	_, called := proxy.call(t, bob, rawRequest{headers: of(callersVia, "Contact: <sip:alice@a.test;transport=tcp>")})
	ended := hangUp(t, called)
	take(t, proxy.requests).reply(200)
	require.NoError(t, take(t, ended))
	assert.Zero(t, contact.count())
}

func TestRestingContactIsNotTriedBeforeTheProxy(t *testing.T) {
	t.Parallel()
	contact := newSlammer(t)
	bob := calleeOn(t, "TLS", newZone().ranked("a.test", "TLS", contact.port()).use)
	proxy := dialScripted(t, bob.port(), "TLS", certFor("proxy.test"))
	for range 2 {
		_, called := proxy.call(t, bob, rawRequest{headers: of(callersVia, "Contact: <sips:alice@a.test>")})
		ended := hangUp(t, called)
		take(t, proxy.requests).reply(200)
		require.NoError(t, take(t, ended))
		assert.Equal(t, 1, contact.count(), "only the first call tries it")
	}
}
