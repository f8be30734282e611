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

func TestSpiralThroughAClearApplicationServer(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name                       string
		reinvites, theCallerEndsIt bool
	}{
		{"the caller hangs up", false, true},
		{"the callee hangs up", false, false},
		{"the caller hangs up after re-INVITEs", true, true},
		{"the callee hangs up after re-INVITEs", true, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			proxy, application, trunk := newRouter(t, "TLS", "TCP"), newRouter(t, "TCP"), calleeOn(t, "TLS")
			proxy.forward(t, func(req *sip.Request) (string, uint16) {
				if req.Transport() == "TLS" {
					return "TCP", application.port()
				}
				return "TLS", trunk.port()
			})
			application.forward(t, func(*sip.Request) (string, uint16) { return "TCP", proxy.ports["TCP"] })
			alice := newParty(newNode(t, nil).knowing("TLS", proxy), "sip:alice.invalid;transport=tls")
			calling := confirm(t, alice.invite(t, request(sip.INVITE, "sip:bob@b.test", "TLS")))
			called := take(t, trunk.answered)
			trunk.await(t, sip.ACK)

			want := of(sip.INVITE, sip.ACK)
			if tt.reinvites {
				reinvite(t, calling, trunk)
				reinvite(t, called, alice)
				want = slices.Repeat(want, 3)
			}
			if tt.theCallerEndsIt {
				require.NoError(t, calling.Bye(bounded(t)))
				trunk.await(t, sip.BYE)
			} else {
				require.NoError(t, called.Bye(bounded(t)))
				alice.await(t, sip.BYE)
			}
			var passed []sip.RequestMethod
			for len(application.arrivals) > 0 {
				passed = append(passed, take(t, application.arrivals).Method)
			}
			assert.Equal(t, append(want, sip.BYE), passed)
		})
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
				contact := newStage(t, transport, certFor("a.test", "pc.a.test").Config())
				dns := newDirectory().host("pc.a.test", "127.0.0.1").ranked("a.test", transport, contact.port()).ranked("c.test", transport, contact.port())
				bob := calleeOn(t, transport, dns.use)
				proxy := dialActor(t, bob.port(), transport, certFor("proxy.test"))
				var invite script
				for _, header := range tt.headers {
					invite.headers = append(invite.headers, strings.ReplaceAll(header, "PORT", fmt.Sprint(contact.port())))
				}
				_, called := proxy.call(t, bob, invite)

				ended := hangUp(t, called)
				bye := firstCue(t, proxy.requests, contact.requests)
				bye.reply(200)
				assert.Equal(t, tt.toContact, bye.actor != proxy)
				require.NoError(t, take(t, ended))
			})
		}
	})
}

func TestRestingContactIsNotTriedBeforeTheProxy(t *testing.T) {
	t.Parallel()
	contact := newSlammer(t)
	bob := calleeOn(t, "TLS", newDirectory().ranked("a.test", "TLS", contact.port()).use)
	proxy := dialActor(t, bob.port(), "TLS", certFor("proxy.test"))
	for range 2 {
		_, called := proxy.call(t, bob, script{headers: of(callersVia, "Contact: <sips:alice@a.test>")})
		ended := hangUp(t, called)
		take(t, proxy.requests).reply(200)
		require.NoError(t, take(t, ended))
		assert.Equal(t, 1, contact.count(), "only the first call tries it")
	}
}
