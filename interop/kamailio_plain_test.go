package interop

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/interop/plainsipgo"
)

// A sighting is a request that reached the plain sipgo recipe.
type sighting struct {
	source string
	peer   siptrust.Peer
	err    error
}

// A plainStack is that recipe as b.test. It answers each request with 200.
type plainStack struct {
	*plainsipgo.Stack
	side      siptrust.Side
	sightings chan sighting
}

func loopbackResolver(t *testing.T, names ...string) *net.Resolver {
	t.Helper()
	zone := testdns.Zone{}
	for _, name := range names {
		zone[name+"."] = testdns.Records{Addrs: []string{"127.0.0.1"}}
	}
	resolver, stop, err := testdns.Serve(zone)
	require.NoError(t, err)
	t.Cleanup(stop)
	return resolver
}

func newPlainStack(t *testing.T, ca *testpki.Cert, allowed string) plainStack {
	t.Helper()
	cert := ca.Leaf("URI:sip:b.test", "URI:sip:127.0.0.1")
	stack, err := plainsipgo.New(siptrust.Policy{Roots: ca.Pool()}, cert.TLS(), testpki.Must(siptrust.AllowDomains(allowed)),
		sipgo.WithUserAgentDNSResolver(loopbackResolver(t, "kamailio.test", "other.test")))
	require.NoError(t, err)
	listener := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _, _ = listener.Close(), stack.Close() })

	at := netip.MustParseAddrPort(listener.Addr().String())
	side := siptrust.Side{Addr: at.Addr(), Port: at.Port(), Transport: siptrust.TLS, Certificate: cert.Certificate}
	s := plainStack{stack, side, make(chan sighting, 10)}
	stack.Server.OnNoRoute(func(req *sip.Request, tx sip.ServerTransaction) {
		peer, err := stack.Sender(req)
		s.sightings <- sighting{req.Source(), peer, err}
		respond(req, tx, 200)
	})
	go func() { _ = stack.Serve(listener) }()
	return s
}

func do(t *testing.T, client *sipgo.Client, req *sip.Request) (*sip.Response, error) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	return client.Do(ctx, req)
}

func TestPlainSipgoDialsKamailio(t *testing.T) {
	// As a client, this Kamailio would be refused.
	ca := testpki.NewRoot("CA")
	cert := ca.Issue(testpki.Spec{Names: []string{"URI:sip:kamailio.test"}, Usage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}})
	// sipgo cannot parse a response whose reason begins with "sip:".
	k := runKamailio(t, ca, cert, strings.Replace(recordRoutingProxy, "$tls_peer_san_uri", "Hello $tls_peer_san_uri", 1))
	stack, secure := newPlainStack(t, ca, "nobody.test"), k.v4[siptrust.TLS]
	whoami := func(domain string) (*sip.Response, error) {
		return do(t, stack.Client, sip.NewRequest(sip.OPTIONS, uriOf(fmt.Sprintf("sips:whoami@%s:%d", domain, secure.Port))))
	}

	_, err := whoami("other.test")
	require.ErrorIs(t, err, siptrust.ErrDomainMismatch)
	res, err := whoami("kamailio.test")
	require.NoError(t, err)
	assert.Equal(t, "Hello sip:b.test", res.Reason, "the identity that Kamailio read in our certificate")

	// Our Via has the connection's own address, so Kamailio sends this down that connection.
	k.send(t, k.v4[siptrust.UDP], fmt.Sprintf("sip:bob@%s;transport=tls", res.Via().SentBy()))
	got := take(t, stack.sightings)
	assert.Equal(t, address(secure), got.source)
	assert.True(t, got.peer.Is("kamailio.test"), got.err)
}

func TestKamailioDialsPlainSipgo(t *testing.T) {
	k := startKamailio(t)
	reach := func(stack plainStack) (status string) {
		conn := k.send(t, k.v4[siptrust.UDP], fmt.Sprintf("sip:bob@%s;transport=tls", address(stack.side)))
		status, _, _ = readMessage(conn)
		return status
	}
	stack := newPlainStack(t, k.ca, "kamailio.test")
	assert.Equal(t, "SIP/2.0 200 Test", reach(stack))
	got := take(t, stack.sightings)
	assert.True(t, got.peer.Is("kamailio.test"), got.err)

	stack = newPlainStack(t, k.ca, "other.test")
	k.send(t, k.v4[siptrust.UDP], fmt.Sprintf("sip:bob@%s;transport=tls", address(stack.side)))
	k.log.await(t, "bad certificate")
	assert.Empty(t, stack.sightings)
}

// byeAlong returns a BYE that has a side's Record-Route entry as its Route.
func byeAlong(side siptrust.Side, style siptrust.TLSRouteStyle) *sip.Request {
	bye := sip.NewRequest(sip.BYE, uriOf("sip:bob@127.0.0.1:9"))
	bye.AppendHeader(&sip.ToHeader{Address: uriOf("sip:bob@b.test"), Params: sip.HeaderParams{{K: "tag", V: "2"}}})
	bye.AppendHeader(sip.NewHeader("Route", testpki.Must(siptrust.Relay{In: side, Out: side, TLSStyle: style}.RecordRoute())[0]))
	return bye
}

func TestRouteOfSIPSOverTCPIsFollowedOverTLS(t *testing.T) {
	k := startKamailio(t)
	stack := newPlainStack(t, k.ca, "kamailio.test")

	// This is sipgo with none of the recipe, so that nothing but the Route chooses the transport.
	config := &tls.Config{Certificates: k.ca.Leaf("URI:sip:kamailio.test").Config().Certificates}
	ua := testpki.Must(sipgo.NewUA(sipgo.WithUserAgenTLSConfig(testpki.Must(k.policy.ClientConfig("b.test", config)))))
	t.Cleanup(func() { _ = ua.Close() })
	client := testpki.Must(sipgo.NewClient(ua, sipgo.WithClientConnectionAddr("127.0.0.1:0")))
	require.Equal(t, "UDP", byeAlong(stack.side, siptrust.TLSRouteSIPS).Transport(), "why the style is needed")

	throughKamailio := byeAlong(stack.side, siptrust.TLSRouteSIPSTCP)
	throughKamailio.SetTransport("UDP")
	throughKamailio.SetDestination(address(k.v4[siptrust.UDP]))
	for follower, bye := range map[string]*sip.Request{"sipgo": byeAlong(stack.side, siptrust.TLSRouteSIPSTCP), "Kamailio": throughKamailio} {
		res, err := do(t, client, bye)
		require.NoError(t, err, follower)
		require.Equal(t, 200, res.StatusCode, follower)
		assert.NoError(t, take(t, stack.sightings).err, follower)
	}
}
