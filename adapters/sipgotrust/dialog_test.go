package sipgotrust_test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// A callee answers each INVITE with a dialog.
type callee struct {
	*node
	dialogs chan *sipgo.DialogServerSession
}

func newCallee(t *testing.T, transport, contact string, headers ...sip.Header) callee {
	c := callee{newNode(t, certFor("b.test")).serve(transport), make(chan *sipgo.DialogServerSession, 1)}
	here := strings.NewReplacer("PORT", fmt.Sprint(c.port()))
	cache := sipgo.NewDialogServerCache(c.client, sip.ContactHeader{Address: uriOf(here.Replace(contact))})
	c.handle(func(req *sip.Request, tx sip.ServerTransaction) {
		switch req.Method {
		case sip.INVITE:
			dialog := testpki.Must(cache.ReadInvite(req, tx))
			var added []sip.Header
			for _, header := range headers {
				added = append(added, sip.NewHeader(header.Name(), here.Replace(header.Value())))
			}
			if dialog.Respond(200, "OK", nil, added...) == nil { // which waits for the ACK
				c.dialogs <- dialog
			}
		case sip.ACK:
			_ = cache.ReadAck(req, tx) // or the call is never confirmed
		default:
			answering(200)(req, tx)
		}
	})
	return c
}

func (n *node) call(t *testing.T, transport, contact string, to callee) (*sipgo.DialogClientSession, *sipgo.DialogServerSession) {
	t.Helper()
	dialogs := sipgo.DialogUA{Client: n.knowing(transport, to).client, ContactHDR: sip.ContactHeader{Address: uriOf(contact)}}
	req := request(sip.INVITE, "sips:bob@b.test", strings.TrimPrefix(transport, "TLS"))
	dialog, err := dialogs.WriteInvite(t.Context(), req)
	require.NoError(t, err)
	require.NoError(t, dialog.WaitAnswer(t.Context(), sipgo.AnswerOptions{}))
	require.NoError(t, dialog.Ack(t.Context()))
	n.zone.point(transport) // so that only the dialog leads there
	return dialog, take(t, to.dialogs)
}

func TestDialogTakesItsConnection(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for name, bob := range map[string]func(*testing.T) callee{
			"an address":  func(t *testing.T) callee { return newCallee(t, transport, "sips:127.0.0.1:PORT") },
			"an SRV host": func(t *testing.T) callee { return newCallee(t, transport, "sip:host.test:PORT") },
			"a Record-Route": func(t *testing.T) callee {
				return newCallee(t, transport, "sips:x.invalid", sip.NewHeader("Record-Route", "<sip:127.0.0.1:PORT;lr>"))
			},
		} {
			t.Run(name, func(t *testing.T) {
				alice, bob := newNode(t, nil), bob(t)
				calling, _ := alice.call(t, transport, "sips:alice.invalid", bob)
				require.NoError(t, calling.Bye(t.Context()))
				_, called := alice.call(t, transport, "sips:alice.invalid", bob)
				require.NoError(t, called.Bye(t.Context()), "to a caller that does not listen")
				assert.Equal(t, sip.BYE, take(t, alice.arrivals).Method)
				assert.Equal(t, 1, bob.count())

				calling, _ = alice.call(t, transport, "sips:alice.invalid", bob)
				bob.cut()
				require.NoError(t, calling.Bye(t.Context()), "the same domain at that address")

				calling, _ = alice.call(t, transport, "sips:alice.invalid", bob)
				require.NoError(t, bob.Update(trusting, certFor("stranger.test").Config()))
				bob.cut()
				require.ErrorIs(t, calling.Bye(t.Context()), siptrust.ErrDomainMismatch)
				assert.Len(t, alice.refusals, 1)
			})
		}
	})
}

func TestAfterACutTheContactsOwnDomainWillDo(t *testing.T) {
	t.Parallel()
	alice, bob := newNode(t, nil), newCallee(t, "TLS", "sips:host.test:PORT")
	calling, _ := alice.call(t, "TLS", "sips:alice.invalid", bob)
	require.NoError(t, bob.Update(trusting, certFor("host.test").Config()))
	bob.cut()
	require.NoError(t, calling.Bye(t.Context()))
	assert.Empty(t, alice.refusals)
}

func TestCalleeFindsItsCallerAfterACut(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for domain, want := range map[string]error{"a.test": nil, "stranger.test": siptrust.ErrDomainMismatch} {
			alice, bob := newNode(t, certFor("a.test")).serve(transport), newCallee(t, transport, "sips:b.test")
			_, called := alice.call(t, transport, "sip:"+alice.Addr().String(), bob)
			require.NoError(t, alice.Update(trusting, certFor(domain).Config()))
			bob.cut()
			verdict.Require(t, called.Bye(t.Context()), want)
		}
	})
}

func TestOnlyTheSamePeerTakesADialogAlong(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name          string
		caller, other *testpki.Cert
		cut, moves    bool
	}{
		{"the same domain", certFor("a.test"), certFor("a.test"), false, true},
		{"a stranger", certFor("a.test"), certFor("c.test"), false, false},
		{"a stranger, after a cut", certFor("a.test"), nil, true, false},
		{"a phone whose re-INVITE the application accepts", nil, nil, false, true},
		{"a phone, after a cut", nil, nil, true, true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			alice, bob := newNode(t, tt.caller), newCallee(t, "TLS", "sips:b.test")
			calling, called := alice.call(t, "TLS", "sips:alice.invalid", bob)
			if bob.handle(answering(200)); tt.cut {
				bob.cut()
			}
			other, again := newNode(t, tt.other).knowing("TLS", bob), request(sip.INVITE, "sips:b.test", "")
			for _, name := range of("From", "To", "Call-ID") {
				sip.CopyHeaders(name, calling.InviteResponse, again)
			}
			testpki.Must(other.do(t, again))
			_ = called.Bye(t.Context()) // where it goes is under test
			assert.Equal(t, tt.moves, len(other.arrivals) == 1)
		})
	}
}

func TestEndedDialogLeavesTheTableButStillCarriesANotify(t *testing.T) {
	t.Parallel()
	alice, bob := newNode(t, nil), newCallee(t, "TLS", "sip:bob.invalid")
	calling, called := alice.call(t, "TLS", "sip:alice.invalid", bob)
	assert.Equal(t, 2, sipgotrust.Dialogs(alice.Agent)+sipgotrust.Dialogs(bob.Agent))
	require.NoError(t, calling.Bye(t.Context()))
	assert.Zero(t, sipgotrust.Dialogs(alice.Agent)+sipgotrust.Dialogs(bob.Agent))
	require.NoError(t, errorOf(called.Do(t.Context(), request(sip.NOTIFY, "sip:alice.invalid", ""))))
}

func TestDialogHelpersKeepTheTransportThatWasLocated(t *testing.T) {
	t.Parallel()
	for _, transport := range of("TLS", "TCP") {
		server, client := newNode(t, certFor("b.test")), newNode(t, nil)
		server.serveOn(transport, map[string]net.Listener{"TLS": server.Agent.Listener(newLine(t)), "TCP": server.line}[transport])
		eventually(t, func() bool { return len(server.UA().TransportLayer().ListenPorts(transport)) > 0 })
		client.zone.point(transport, uint16(server.UA().TransportLayer().ListenPorts(transport)[0]))
		client.zone.point("UDP", server.serveUDP(t))
		server.handle(answering(401, sip.NewHeader("WWW-Authenticate", `Digest realm="r", nonce="n"`)))
		dialog := testpki.Must((&sipgo.DialogUA{Client: client.client}).Invite(t.Context(), uriOf("sip:b.test"), nil))
		require.ErrorContains(t, dialog.WaitAnswer(t.Context(), sipgo.AnswerOptions{Username: "a", Password: "b"}), "401")
		require.GreaterOrEqual(t, len(server.arrivals), 3)
		for len(server.arrivals) > 0 {
			assert.Equal(t, transport, take(t, server.arrivals).Transport())
		}
	}
}

// proxying record-routes, and sends an initial INVITE where the test says.
func proxying(n *node, name string, route func(*sip.Request)) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		out := req.Clone()
		out.SetDestination("")
		out.RemoveHeader("Route")
		if !req.To().Params.Has("tag") {
			out.PrependHeader(&sip.RecordRouteHeader{Address: uriOf(fmt.Sprintf("sips:%s:%d;maddr=127.0.0.1;lr", name, n.port()))})
			route(out)
		}
		if out.IsAck() {
			_ = n.client.WriteRequest(out, sipgo.ClientRequestAddVia) // the callee waits for it
		} else if res, err := n.client.Do(context.Background(), out, sipgo.ClientRequestAddVia, sipgo.ClientRequestDecreaseMaxForward); err == nil {
			res = res.Clone()
			res.RemoveHeader("Via")
			_ = tx.Respond(res)
		}
	}
}

func TestDialogThatPassesAProxyTwice(t *testing.T) {
	t.Parallel()
	alice, bob := newNode(t, nil), newCallee(t, "TLS", "sips:bob.invalid")
	edge, core := newNode(t, certFor("b.test")).serve("TLS"), newNode(t, certFor("b.test")).serve("TLS")
	edge.handle(proxying(edge, "b.test", func(req *sip.Request) {
		req.SetDestination(map[bool]*node{true: core, false: bob.node}[len(req.GetHeaders("Via")) == 1].Addr().String())
	}))
	core.handle(proxying(core, "b.test", func(req *sip.Request) { req.SetDestination(edge.Addr().String()) }))
	calling, called := alice.call(t, "TLS", "sips:alice.invalid", callee{edge, bob.dialogs})
	assert.Equal(t, 200, testpki.Must(calling.Do(t.Context(), request(sip.INFO, "sips:bob.invalid", ""))).StatusCode)
	require.NoError(t, called.Bye(t.Context()))
	for _, method := range of(sip.INVITE, sip.ACK, sip.INFO, sip.BYE) {
		assert.Equal(t, method, take(t, core.arrivals).Method)
	}
	assert.Equal(t, sip.BYE, take(t, alice.arrivals).Method)
}

func TestEarlyDialogAndRetransmissions(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	client := newNode(t, nil).knowing("TLS", server)
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), request(sip.INVITE, "sips:b.test", "")))
	forks := make(chan *sip.Response, 1)
	require.True(t, tx.OnRetransmission(func(res *sip.Response) { forks <- res }))
	invite := take(t, server.requests)
	for i, from := range of(tx.Responses(), tx.Responses(), forks) {
		invite.reply(of(183, 200, 200)[i]) // each with a new tag
		res, within := take(t, from), request(sip.UPDATE, "sip:bob.invalid", "")
		for _, name := range of("From", "To", "Call-ID") {
			sip.CopyHeaders(name, res, within)
		}
		outcome := client.later(t, within)
		take(t, server.requests).reply(200)
		assert.Equal(t, "200", take(t, outcome))
	}
}
