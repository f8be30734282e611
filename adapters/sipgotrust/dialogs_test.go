package sipgotrust_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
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
		{"another phone", nil, nil, false, false},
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

func TestEndedDialogIsForgotten(t *testing.T) {
	t.Parallel()
	alice, bob := newNode(t, nil), newCallee(t, "TLS", "sips:bob.invalid")
	calling, called := alice.call(t, "TLS", "sips:alice.invalid", bob)
	require.NoError(t, calling.Bye(t.Context()))
	require.ErrorIs(t, errorOf(calling.Do(t.Context(), request(sip.INFO, "sips:bob.invalid", ""))), siptrust.ErrNoSIPServer)
	require.ErrorIs(t, errorOf(called.Do(t.Context(), request(sip.INFO, "sips:alice.invalid", ""))), siptrust.ErrNoSIPServer)
}

func TestEarlyDialogAndRetransmissions(t *testing.T) {
	t.Parallel()
	server := newPuppet(t, "TLS")
	client := newNode(t, nil).knowing("TLS", server)
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), request(sip.INVITE, "sips:b.test", "")))
	forks := make(chan *sip.Response, 1)
	require.True(t, tx.OnRetransmission(func(res *sip.Response) { forks <- res }))
	invite := take(t, server.requests)
	for i, from := range of(tx.Responses(), tx.Responses(), forks) {
		invite.answer(of(183, 200, 200)[i]) // each with a new tag
		res, within := take(t, from), request(sip.UPDATE, "sip:bob.invalid", "")
		for _, name := range of("From", "To", "Call-ID") {
			sip.CopyHeaders(name, res, within)
		}
		outcome := client.later(t, within)
		take(t, server.requests).answer(200)
		assert.Equal(t, "200", take(t, outcome))
	}
}

func TestContactIsFilledIn(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test")).serve(transport).handle(answering(486))
		client := newNode(t, nil).knowing(transport, server)
		for _, tt := range []struct {
			method sip.RequestMethod
			host   string
			filled bool
		}{{sip.INVITE, "", true}, {sip.INVITE, "127.0.0.1", true}, {sip.INVITE, "a.test", false}, {sip.REGISTER, "127.0.0.1", false}} {
			req := request(tt.method, "sips:b.test", transport)
			req.AppendHeader(&sip.ContactHeader{Address: sip.Uri{User: "alice", Host: tt.host}})
			testpki.Must(client.do(t, req))
			got := take(t, server.arrivals)
			for got.IsAck() {
				got = take(t, server.arrivals)
			}
			assert.Equal(t, tt.filled, got.Contact().Address.HostPort() == got.Source(), tt)
			assert.Zero(t, req.Contact().Address.Port)
		}
	})
}
