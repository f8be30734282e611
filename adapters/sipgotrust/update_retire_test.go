package sipgotrust_test

import (
	"slices"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// These tests follow the connections that were made under a certificate which Update has replaced.

func awaitEndOfFlow(t *testing.T, server *node, flow sipgotrust.Flow) {
	t.Helper()
	eventually(t, func() bool {
		return !slices.ContainsFunc(slices.Collect(server.Connections()), func(c sipgotrust.Connection) bool { return c.Flow == flow })
	})
}

// requireWayBack sends a request from the server down the flow.
func requireWayBack(t *testing.T, server *node, flow sipgotrust.Flow) {
	t.Helper()
	back := request(sip.OPTIONS, "sips:phone.invalid", "")
	flow.Bind(back)
	status, err := server.do(t, back)
	require.NoError(t, err)
	require.Equal(t, 200, status)
}

// flowOfRequest has the client send a request, and returns the connection on which the server got it.
func flowOfRequest(t *testing.T, client, server *node, req *sip.Request) sipgotrust.Flow {
	t.Helper()
	require.NoError(t, errorOf(client.do(t, req)))
	return take(t, server.arrivals).flow
}

func TestOldCertificatesIdleConnectionCloses(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		causes := make(chan error, 10)
		server := newNode(t, certFor("b.test")).serve(transport)
		client := newNode(t, certFor("a.test"), func(c *sipgotrust.Config) {
			c.OnClosed = func(_ sipgotrust.Connection, cause error) { causes <- cause }
		}).knowing(transport, server)
		old := flowOfRequest(t, client, server, request(sip.OPTIONS, "sips:b.test", transport))

		require.NoError(t, client.Update(trusting, certFor("a.test").Config()))
		awaitEndOfFlow(t, server, old)
		require.ErrorContains(t, take(t, causes), "certificate")
		assert.Empty(t, client.refusals, "nobody was refused")
	})
}

func TestOldCertificatesConnectionOutlastsItsTransaction(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, asker := range of("ours", "the server's") {
			t.Run(asker, func(t *testing.T) {
				server := newNode(t, certFor("b.test")).serve(transport)
				client := newNode(t, certFor("a.test")).knowing(transport, server)
				old := flowOfRequest(t, client, server, request(sip.OPTIONS, "sips:b.test", transport))
				from, to, slow := client, server, request(sip.MESSAGE, "sips:b.test", transport)
				if asker != "ours" {
					from, to = server, client
					old.Bind(slow)
				}
				proceed := make(chan struct{})
				to.handle(func(req *sip.Request, tx sip.ServerTransaction) {
					if req.Method == sip.MESSAGE {
						<-proceed
					}
					answering(200)(req, tx)
				})
				outcome := from.later(t, slow)
				take(t, to.arrivals)

				require.NoError(t, client.Update(trusting, certFor("a.test").Config()))
				assert.NotEqual(t, old, flowOfRequest(t, client, server, request(sip.OPTIONS, "sips:b.test", transport)))
				close(proceed)
				assert.Equal(t, "200", take(t, outcome))
				assert.Empty(t, to.arrivals, "the request was not sent again")
				awaitEndOfFlow(t, server, old)
			})
		}
	})
}

func TestOldCertificatesConnectionOutlastsItsDialog(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, ender := range of("we hang up", "they hang up") {
			t.Run(ender, func(t *testing.T) {
				alice, bob := newNode(t, certFor("a.test")), newCallee(t, transport, "sips:b.test")
				calling, called := alice.call(t, transport, "sips:alice.invalid", bob)
				old := take(t, bob.arrivals).flow
				take(t, bob.arrivals) // the ACK

				require.NoError(t, alice.knowing(transport, bob).Update(trusting, certFor("a.test").Config()))
				assert.NotEqual(t, old, flowOfRequest(t, alice, bob.node, request(sip.OPTIONS, "sips:b.test", transport)))
				require.NoError(t, errorOf(calling.Do(t.Context(), request(sip.INFO, "sips:b.test", ""))))
				assert.Equal(t, old, take(t, bob.arrivals).flow)

				if ender == "we hang up" {
					require.NoError(t, calling.Bye(t.Context()))
					assert.Equal(t, old, take(t, bob.arrivals).flow)
				} else {
					// ReadBye also ends the INVITE's transaction, which would wait 32 s for another 200.
					alice.handle(func(req *sip.Request, tx sip.ServerTransaction) { assert.NoError(t, calling.ReadBye(req, tx)) })
					require.NoError(t, called.Bye(t.Context()))
				}
				awaitEndOfFlow(t, bob.node, old)
			})
		}
	})
}

func TestOldCertificatesConnectionStaysUntilANewerOneRegisters(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		registrar, other := newNode(t, certFor("b.test")).serve(transport), newNode(t, certFor("c.test")).serve(transport)
		client := newNode(t, certFor("a.test")).knowing(transport, registrar)
		old := flowOfRequest(t, client, registrar, request(sip.REGISTER, "sips:b.test", transport))

		require.NoError(t, client.Update(trusting, certFor("a.test").Config()))
		requireWayBack(t, registrar, old)

		// Neither another method nor another registrar gives this one a new way back.
		newer := flowOfRequest(t, client, registrar, request(sip.OPTIONS, "sips:b.test", transport))
		assert.NotEqual(t, old, newer)
		elsewhere := request(sip.REGISTER, "sips:c.test", transport)
		elsewhere.SetDestination(other.Addr().String())
		flowOfRequest(t, client, other, elsewhere)
		requireWayBack(t, registrar, old)

		assert.Equal(t, newer, flowOfRequest(t, client, registrar, request(sip.REGISTER, "sips:b.test", transport)))
		awaitEndOfFlow(t, registrar, old)
		requireWayBack(t, registrar, newer)
	})
}

// A registrar that refuses the new certificate's REGISTER still has only the old binding.
func TestOldCertificatesConnectionOutlastsARefusedRegister(t *testing.T) {
	t.Parallel()
	registrar := newNode(t, certFor("b.test")).serve("TLS")
	client := newNode(t, certFor("a.test")).knowing("TLS", registrar)
	old := flowOfRequest(t, client, registrar, request(sip.REGISTER, "sips:b.test", ""))

	require.NoError(t, client.Update(trusting, certFor("a.test").Config()))
	registrar.handle(answering(403))
	flowOfRequest(t, client, registrar, request(sip.REGISTER, "sips:b.test", ""))
	flowOfRequest(t, client, registrar, request(sip.OPTIONS, "sips:b.test", ""))
	requireWayBack(t, registrar, old)
}

func TestNewCertificateClosesNoConnectionThatWeAccepted(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test")).serve(transport)
		phone := newNode(t, nil).knowing(transport, server)
		old := flowOfRequest(t, phone, server, request(sip.OPTIONS, "sips:b.test", transport))

		require.NoError(t, server.Update(trusting, certFor("b.test", "added.test").Config()))
		requireWayBack(t, server, old)
		assert.Equal(t, old, flowOfRequest(t, phone, server, request(sip.OPTIONS, "sips:b.test", transport)))
		assert.Equal(t, 200, testpki.Must(phone.do(t, request(sip.OPTIONS, "sips:added.test", transport))))
	})
}
