package sipgotrust_test

import (
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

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
			shared := &sip.ContactHeader{Address: sip.Uri{User: "alice", Host: tt.host}}
			req.AppendHeader(shared)
			testpki.Must(client.do(t, req))
			got := take(t, server.arrivals)
			for got.IsAck() {
				got = take(t, server.arrivals)
			}
			assert.Equal(t, tt.filled, got.Contact().Address.HostPort() == got.Source(), tt)
			assert.Equal(t, got.Contact().Value(), req.Contact().Value(), "diago answers a re-INVITE with its own INVITE's Contact")
			assert.Zero(t, shared.Address.Port, "a DialogUA gives this one to each call")
		}
	})
}

func TestReinviteKeepsThePortThatItsContactWasGiven(t *testing.T) {
	callee := newScriptedServer(t, "TCP", nil)
	there := "sip:bob@" + loopbackAt(callee.port()) + ";transport=tcp"
	dialogs := sipgo.DialogUA{Client: newNode(t, nil).client, ContactHDR: *contactHeader("sip:alice@127.0.0.1")}
	call := testpki.Must(dialogs.Invite(t.Context(), uriOf(there), nil))
	invite := take(t, callee.requests)
	invite.reply(200, contactHeader(there))
	confirm(t, call)

	tx := testpki.Must(call.TransactionRequest(t.Context(), sip.NewRequest(sip.INVITE, uriOf(there))))
	defer tx.Terminate()

	assert.NotZero(t, invite.Contact().Address.Port)
	assert.Equal(t, invite.Contact().Value(), nextWithMethod(t, callee, sip.INVITE).Contact().Value())
}
