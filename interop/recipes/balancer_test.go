package recipes_test

import (
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/pires/go-proxyproto"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// behindBalancer returns a listener for ServeTLS that takes each client's address from a PROXY
// header. Only the balancers may connect: they are addresses, or ranges such as "10.0.0.0/24".
func behindBalancer(agent *sipgotrust.Agent, inner net.Listener, balancers ...string) (net.Listener, error) {
	onlyBalancers, err := proxyproto.TrustProxyHeaderFromRanges(balancers)
	if err != nil {
		return nil, err
	}
	return agent.Listener(&proxyproto.Listener{Listener: inner, ConnPolicy: onlyBalancers}), nil
}

// The recipe ends here.

// balancedClient is the address that the test's balancer gives for its clients. It is never dialled.
var balancedClient = &net.TCPAddr{IP: net.ParseIP("192.0.2.1"), Port: 40000}

func proxyHeader(version byte) []byte {
	return testpki.Must(proxyproto.HeaderProxyFromAddrs(version, balancedClient, &net.TCPAddr{IP: net.ParseIP("192.0.2.2"), Port: 5061}).Format())
}

// newBalancer passes TCP through to backend, after a header, and returns its own address.
func newBalancer(t *testing.T, backend string, header []byte) string {
	listener := listen(t, "127.0.0.1:0")
	pass := func(front net.Conn) {
		defer front.Close()
		back, err := net.Dial("tcp", backend)
		if err != nil {
			return
		}
		go func() {
			defer back.Close()
			_, _ = back.Write(header)
			_, _ = io.Copy(back, front)
		}()
		_, _ = io.Copy(front, back)
	}
	go func() {
		for front, err := listener.Accept(); err == nil; front, err = listener.Accept() {
			go pass(front)
		}
	}()
	return listener.Addr().String()
}

func newBalancedSite(t *testing.T, balancers string) (site *node, address string, refusals chan error) {
	t.Helper()
	config, refusals := hostConfig("example.test"), make(chan error, 10)
	config.OnRefused, config.Timeout = sendErrorTo(refusals), patience
	site = newNode(t, config)
	listener, err := behindBalancer(site.Agent, listen(t, "127.0.0.1:0"), balancers)
	require.NoError(t, err)
	return site, site.serveOn(listener), refusals
}

func TestBalancerPassesOnAddressAndCertificate(t *testing.T) {
	for name, version := range map[string]byte{"version 1": 1, "version 2": 2} {
		t.Run(name, func(t *testing.T) {
			site, backend, _ := newBalancedSite(t, "127.0.0.0/8")
			silent := testpki.Must(net.Dial("tcp", backend)) // it must hold up nobody
			defer silent.Close()

			carrier := newNode(t, hostConfig("carrier.test"))
			require.NoError(t, carrier.ping(t, "example.test", newBalancer(t, backend, proxyHeader(version))))
			assert.True(t, receive(t, site.peers).Is("carrier.test"))
			accepted := site.connections()[0]
			assert.Equal(t, balancedClient.String(), accepted.Remote.String())

			back := request(sip.OPTIONS, "sips:example.test", "sips:carrier.test", "")
			accepted.Flow.Bind(back)
			assert.Equal(t, 200, site.status(t, back), "a Flow leads back through the balancer")
		})
	}
}

func TestBalancerAloneMaySendAHeader(t *testing.T) {
	site, backend, _ := newBalancedSite(t, "127.0.0.2")
	require.Error(t, newPhone(t).ping(t, "example.test", newBalancer(t, backend, proxyHeader(2))))
	assert.Empty(t, site.peers)
}

// checkHealth connects, sends the bytes and leaves. It returns once the server has closed too.
func checkHealth(t *testing.T, address string, send []byte) {
	t.Helper()
	conn := testpki.Must(net.Dial("tcp", address)).(*net.TCPConn)
	defer func() { _ = conn.Close() }()
	_, errWrite := conn.Write(send)
	require.NoError(t, errors.Join(errWrite, conn.CloseWrite(), conn.SetDeadline(time.Now().Add(patience))))
	_, err := io.ReadAll(conn)
	require.NoError(t, err)
}

func TestBalancerHealthChecks(t *testing.T) {
	local := testpki.Must((&proxyproto.Header{Version: 2, Command: proxyproto.LOCAL}).Format())
	for name, header := range map[string][]byte{"version 1": proxyHeader(1), "version 2": proxyHeader(2), "LOCAL": local} {
		t.Run("one with a header is not reported: "+name, func(t *testing.T) {
			_, backend, refusals := newBalancedSite(t, "127.0.0.1")
			checkHealth(t, backend, header)
			assert.Never(t, func() bool { return len(refusals) > 0 }, 10*moment, moment)
		})
	}

	t.Run("one with no header is reported", func(t *testing.T) {
		_, backend, refusals := newBalancedSite(t, "127.0.0.1")
		checkHealth(t, backend, nil)
		assert.ErrorIs(t, receive(t, refusals), proxyproto.ErrNoProxyProtocol)
	})
}

func TestBalancerHeaderIsNamedWhereNobodyReadsIt(t *testing.T) {
	config, refusals := hostConfig("example.test"), make(chan error, 10)
	config.OnRefused = sendErrorTo(refusals)
	backend := newNode(t, config).serve(t)
	require.Error(t, newPhone(t).ping(t, "example.test", newBalancer(t, backend, proxyHeader(2))))
	assert.ErrorContains(t, receive(t, refusals), "PROXY protocol")
}

// What comes out of a TLS terminator is plain TCP.
func TestBalancerThatTerminatesTLS(t *testing.T) {
	site, listener := newNode(t, hostConfig("example.test")), listen(t, "127.0.0.1:0")
	peerErrors, flows := make(chan error, 1), make(chan sipgotrust.Flow, 1)
	site.server.OnRegister(func(req *sip.Request, tx sip.ServerTransaction) {
		_, err := site.Peer(tx)
		peerErrors <- err
		flows <- site.Flow(tx)
		respond(tx, req, 200, "OK")
	})
	go func() { _ = site.server.ServeTCP(listener) }()
	register := request(sip.REGISTER, "sip:alice@example.test", "sip:example.test;transport=tcp", listener.Addr().String())
	require.Equal(t, 200, newPhone(t).status(t, register))

	assert.ErrorIs(t, receive(t, peerErrors), siptrust.ErrNoCertificate)
	assert.Empty(t, site.connections())
	back := request(sip.OPTIONS, "sips:example.test", "sips:alice@phone.invalid", "")
	receive(t, flows).Bind(back)
	_, err := site.send(t, back)
	assert.ErrorIs(t, err, siptrust.ErrConfig, "a sips: request does not go down a clear Flow")
}
