package sipgotrust_test

import (
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestUDPFlowKeepsItsSocketWhateverTheClientsAddress(t *testing.T) {
	n := newNode(t, nil)
	clientsPort, phonesPort := n.serveUDP(t), n.serveUDP(t)
	dialScripted(t, clientsPort, "UDP", nil).ask(t, rawRequest{method: sip.OPTIONS}) // so that sipgo is serving it
	take(t, n.arrivals)
	phone := dialScripted(t, phonesPort, "UDP", nil)
	phone.ask(t, rawRequest{method: sip.OPTIONS})
	client := testpki.Must(n.NewClient(sipgo.WithClientConnectionAddr(loopbackAt(clientsPort))))

	tx := testpki.Must(client.TransactionRequest(t.Context(), downFlow(take(t, n.arrivals).flow, sip.OPTIONS)))
	defer tx.Terminate()

	// The phone's socket is connected, so it hears nothing from another port.
	assert.Equal(t, sip.OPTIONS, take(t, phone.requests).Method)
}

func TestLocalAddressIsTheCallers(t *testing.T) {
	t.Parallel()
	if err := loopback.Has("127.0.0.2"); err != nil {
		t.Skip(err)
	}
	server := newNode(t, certFor("b.test")).serve("TLS")
	n := newNode(t, nil).knowing("TLS", server)
	n.client = testpki.Must(n.NewClient(sipgo.WithClientConnectionAddr("127.0.0.2:0")))
	require.NoError(t, n.ping(t, "TLS"))
	assert.Contains(t, take(t, server.arrivals).Source(), "127.0.0.2:")
}
