package sipgotrust_test

import (
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// These tests hold the Agent to what plain sipgo does on UDP and TCP.

func TestReinviteKeepsThePortThatItsContactWasGiven(t *testing.T) {
	callee := newStage(t, "TCP", nil)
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

func TestUDPFlowKeepsItsSocketWhateverTheClientsAddress(t *testing.T) {
	n := newNode(t, nil)
	clientsPort, phonesPort := n.serveUDP(t), n.serveUDP(t)
	dialActor(t, clientsPort, "UDP", nil).ask(t, script{method: sip.OPTIONS}) // so that sipgo is serving it
	take(t, n.arrivals)
	phone := dialActor(t, phonesPort, "UDP", nil)
	phone.ask(t, script{method: sip.OPTIONS})
	client := testpki.Must(n.NewClient(sipgo.WithClientConnectionAddr(loopbackAt(clientsPort))))

	tx := testpki.Must(client.TransactionRequest(t.Context(), downFlow(take(t, n.arrivals).flow, sip.OPTIONS)))
	defer tx.Terminate()

	// The phone's socket is connected, so it hears nothing from another port.
	assert.Equal(t, sip.OPTIONS, take(t, phone.requests).Method)
}
