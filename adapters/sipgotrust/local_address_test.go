package sipgotrust_test

import (
	"fmt"
	"net"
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

// freeAddress returns one on loopback that nothing has just now.
func freeAddress(t *testing.T) string {
	l := newLine(t)
	require.NoError(t, l.Close())
	return l.Addr().String()
}

func TestFixedPortOutlastsANewCertificate(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server, fixed := newNode(t, certFor("b.test")).serve(transport), freeAddress(t)
		n := newNode(t, certFor("a.test")).knowing(transport, server)
		n.client = testpki.Must(n.NewClient(sipgo.WithClientConnectionAddr(fixed)))
		requireFinalStatus(t, 200, n, request(sip.REGISTER, "sips:b.test", transport))
		take(t, server.arrivals)

		require.NoError(t, n.Update(trusting, certFor("renewed.test").Config()))
		for range 2 {
			require.NoError(t, n.ping(t, transport))
			assert.True(t, take(t, server.arrivals).peer.Is("renewed.test"))
		}
		assert.Equal(t, 2, server.count())
	})
}

func TestFixedPortIsAPreference(t *testing.T) {
	for _, transport := range append(of("UDP"), streams...) {
		t.Run(transport, func(t *testing.T) {
			fixed := freeAddress(t)
			n := newNode(t, nil)
			n.client = testpki.Must(n.NewClient(sipgo.WithClientConnectionAddr(fixed)))
			for i := range 2 {
				server := newNode(t, certFor("b.test"))
				n.zone.point(transport, server.listen(t, transport))
				requireFinalStatus(t, 200, n, options(transport))
				isShared := transport == "UDP"
				assert.Equal(t, i == 0 || isShared, take(t, server.arrivals).Source() == fixed)
			}
		})
	}
}

func TestOneClientServesUDPAndTLS(t *testing.T) {
	t.Parallel()
	for _, bindHost := range of("127.0.0.1", "0.0.0.0") {
		n := newNode(t, certFor("a.test")).serve("TLS")
		socket := testpki.Must(net.ListenPacket("udp", bindHost+":0"))
		t.Cleanup(func() { _ = socket.Close() })
		go func() { _ = n.server.ServeUDP(socket) }()
		layer, udpPort := n.UA().TransportLayer(), socket.LocalAddr().(*net.UDPAddr).Port
		eventually(t, func() bool {
			return layer.Pool("udp").Get(socket.LocalAddr().String()) != nil && len(layer.ListenPorts("tls")) > 0
		})
		n.client = testpki.Must(n.NewClient(sipgo.WithClientHostname("a.test"), sipgo.WithClientPort(int(n.port())),
			sipgo.WithClientConnectionAddr(fmt.Sprint(bindHost, ":", udpPort))))

		for _, transport := range of("UDP", "TLS", "TLS") {
			server := newNode(t, certFor("b.test"))
			n.zone.point(transport, server.listen(t, transport))
			requireFinalStatus(t, 200, n, options(transport))
			got := take(t, server.arrivals)
			assert.Equal(t, transport == "UDP", got.Source() == fmt.Sprint("127.0.0.1:", udpPort))
			assert.Equal(t, map[string]int{"UDP": udpPort, "TLS": int(n.port())}[transport], got.Via().Port)
		}
	}
}
