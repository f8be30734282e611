package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A carrier is one TLS address with a certificate for a.test and also.test, and
// another for b.test. It answers with the server name of the connection.
type carrier struct {
	wire
	client *node
	port   int
}

func newCarrier(t *testing.T) *carrier {
	t.Helper()
	resolver, stop, err := testdns.Serve(nil)
	require.NoError(t, err)
	t.Cleanup(stop)
	listener := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	c := &carrier{port: int(addrOf(listener).Port())}

	ca := testpki.NewRoot("CA")
	policy := siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true}
	get := testpki.Must(policy.CertificateSelector(ca.Leaf("URI:sip:a.test", "URI:sip:also.test").TLS(), ca.Leaf("URI:sip:b.test").TLS()))
	server := testpki.Must(newNode(&Glue{Policy: policy, TLS: &tls.Config{GetCertificate: get}}, resolver, c.tap))
	server.server.OnOptions(func(req *sip.Request, tx sip.ServerTransaction) {
		_, err := server.Peer(tx)
		assert.ErrorIs(t, err, siptrust.ErrNoCertificate)
		respond(tx, req, 200, tx.(*sip.ServerTx).Connection().(*sip.TCPConnection).Conn.(*tls.Conn).ConnectionState().ServerName)
	})
	require.NoError(t, server.serve(siptrust.AllowAny(), listener))
	c.client = testpki.Must(newNode(&Glue{Policy: policy}, resolver, new(wire).tap))
	t.Cleanup(func() { _, _ = c.client.Close(), server.Close() })
	return c
}

// request dials an IP address, and wants a domain.
func (c *carrier) request(method sip.RequestMethod, domain string) *sip.Request {
	return newRequest(method, sip.Uri{Scheme: "sips", Host: domain, Port: c.port, UriParams: sip.HeaderParams{{K: "maddr", V: "127.0.0.1"}}})
}

func (c *carrier) connections() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.streams)
}

func TestConnectionCarriesOnlyItsPeersDomains(t *testing.T) {
	c := newCarrier(t)
	options := func(domain, wantOn string) {
		res, err := c.client.client.Do(t.Context(), c.request(sip.OPTIONS, domain))
		if assert.NoError(t, err) {
			assert.Equal(t, wantOn, res.Reason)
		}
	}
	options("a.test", "a.test")
	options("b.test", "b.test")
	var wg sync.WaitGroup
	for range 50 {
		wg.Go(func() { options("also.test", "a.test") })
		wg.Go(func() { options("b.test", "b.test") })
	}
	wg.Wait()
	assert.Equal(t, 2, c.connections())

	_, err := c.client.client.Do(t.Context(), c.request(sip.OPTIONS, "c.test"))
	require.ErrorIs(t, err, siptrust.ErrDomainMismatch)
	require.ErrorIs(t, c.client.client.WriteRequest(c.request(sip.ACK, "c.test")), siptrust.ErrDomainMismatch)
	messages, _ := c.read()
	assert.Len(t, messages, 102)

	// Without the glue, sipgo takes whichever connection is in its pool.
	c.client.client.TxRequester = nil
	req := c.request(sip.OPTIONS, "c.test")
	req.SetTransport("TLS")
	req.SetDestination(fmt.Sprint("127.0.0.1:", c.port))
	res, err := c.client.client.Do(t.Context(), req)
	require.NoError(t, err)
	assert.NotEqual(t, "c.test", res.Reason)
}

func TestClosedConnectionIsDialledAgain(t *testing.T) {
	c := newCarrier(t)
	for range 2 {
		_, err := c.client.client.Do(t.Context(), c.request(sip.OPTIONS, "a.test"))
		require.NoError(t, err)
		require.NoError(t, c.client.conns[0].Close())
	}
	assert.Equal(t, 2, c.connections())
}

func TestDialAnAddressAndVerifyTheDomain(t *testing.T) {
	c := newCarrier(t)
	do := func(domain, destination, route string) (*sip.Response, error) {
		req := newRequest(sip.OPTIONS, sip.Uri{Scheme: "sip", Host: domain})
		req.SetTransport("TLS")
		req.SetDestination(fmt.Sprint(destination, ":", c.port))
		setHeaders(req, "Route", strings.Fields(route))
		return c.client.client.Do(t.Context(), req)
	}
	res, err := do("b.test", "127.0.0.1", "")
	require.NoError(t, err)
	assert.Equal(t, "b.test", res.Reason)
	_, err = do("c.test", "127.0.0.1", "")
	require.ErrorIs(t, err, siptrust.ErrDomainMismatch)
	_, err = do("b.test", "proxy.test", "")
	require.ErrorContains(t, err, "put it in a Route")
	_, err = do("b.test", "127.0.0.1", "<sips:127.0.0.1:x;lr>")
	require.ErrorContains(t, err, "cannot read")
}

func TestRefusedTLSDoesNotFallBackToUDP(t *testing.T) {
	c := newCarrier(t)
	udp := testpki.Must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	t.Cleanup(func() { _ = udp.Close() })
	resolver, stop, err := testdns.Serve(testdns.Zone{
		"_sips._tcp.c.test.": {SRV: []net.SRV{{Target: "c.test.", Port: uint16(c.port)}}},
		"_sip._udp.c.test.":  {SRV: []net.SRV{{Target: "c.test.", Port: udp.LocalAddr().(*net.UDPAddr).AddrPort().Port()}}},
		"c.test.":            {Addrs: []string{"127.0.0.1"}},
	})
	require.NoError(t, err)
	defer stop()
	c.client.Locator.Resolver = resolver
	require.ErrorIs(t, c.client.client.WriteRequest(newRequest(sip.ACK, sip.Uri{Scheme: "sip", Host: "c.test"})), siptrust.ErrDomainMismatch)
}

func TestSIPSIsNeverClear(t *testing.T) {
	c := newCarrier(t)
	udp := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer udp.Close()
	port := udp.LocalAddr().(*net.UDPAddr).Port
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	sips := func(user string) *sip.Request {
		return newRequest(sip.ACK, sip.Uri{Scheme: "sips", User: user, Host: "127.0.0.1", Port: port})
	}

	routed := sips("glued")
	routed.AppendHeader(sip.NewHeader("Route", fmt.Sprintf("<sip:127.0.0.1:%d;transport=udp;lr>", port)))
	require.ErrorIs(t, c.client.client.WriteRequest(routed), siptrust.ErrNoSIPServer)

	// With no Route, it reaches the carrier, which listens on TLS alone.
	_, err := c.client.client.Do(ctx, c.request(sip.OPTIONS, "a.test"))
	require.NoError(t, err)
	messages, _ := c.read()
	assert.Equal(t, "TLS", messages[0].Via().Transport)

	// Without the glue it goes out as UDP, and is the first datagram to arrive.
	c.client.client.TxRequester = nil
	bare := sips("bare")
	bare.Laddr = sip.Addr{IP: net.IPv4(127, 0, 0, 1)}
	require.NoError(t, c.client.client.WriteRequest(bare))
	require.NoError(t, udp.SetReadDeadline(time.Now().Add(30*time.Second)))
	datagram := make([]byte, 1500)
	n, _, err := udp.ReadFrom(datagram)
	require.NoError(t, err)
	assert.Contains(t, string(datagram[:n]), "ACK sips:bare@")
}
