package plainsipgo_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"os"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/interop/plainsipgo"
	"github.com/siptrust/siptrust/siptrusttest"
)

const patience = 30 * time.Second

var (
	ca     = siptrusttest.NewCA("CA")
	policy = siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true}
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(m.Run())
}

// An arrival is what a handler has learnt of a request.
type arrival struct {
	source string
	peer   siptrust.Peer
	err    error
}

// A node is a Stack that serves, and answers each request with 200.
type node struct {
	*plainsipgo.Stack
	port     int
	arrivals chan arrival
}

func newNode(t *testing.T, domain string) *node {
	t.Helper()
	loopback := testdns.Records{Addrs: []string{"127.0.0.1"}}
	resolver, stop, err := testdns.Serve(testdns.Zone{"a.test.": loopback, "b.test.": loopback, "other.test.": loopback})
	require.NoError(t, err)
	t.Cleanup(stop)
	stack, err := plainsipgo.New(policy, ca.Issue("URI:sip:"+domain), siptrust.AllowAny(), sipgo.WithUserAgentDNSResolver(resolver))
	require.NoError(t, err)
	listener := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _, _ = listener.Close(), stack.Close() })

	n := &node{stack, listener.Addr().(*net.TCPAddr).Port, make(chan arrival, 10)}
	stack.Server.OnNoRoute(func(req *sip.Request, tx sip.ServerTransaction) {
		peer, err := stack.Sender(req)
		n.arrivals <- arrival{req.Source(), peer, err}
		if !req.IsAck() {
			_ = tx.Respond(sip.NewResponseFromRequest(req, 200, "OK", nil)) // the client may have gone
		}
	})
	go func() { _ = stack.Serve(listener) }()
	return n
}

func (n *node) send(t *testing.T, req *sip.Request) error {
	if req.IsAck() {
		return n.Client.WriteRequest(req)
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	_, err := n.Client.Do(ctx, req)
	return err
}

func (n *node) next(t *testing.T) arrival {
	t.Helper()
	select {
	case got := <-n.arrivals:
		return got
	case <-time.After(patience):
		require.FailNow(t, "no request came")
		return arrival{}
	}
}

func request(method sip.RequestMethod, domain string, port int) *sip.Request {
	return sip.NewRequest(method, sip.Uri{Scheme: "sips", Host: domain, Port: port})
}

func TestSenderIsNamedInBothDirectionsOfOneConnection(t *testing.T) {
	a, b := newNode(t, "a.test"), newNode(t, "b.test")
	require.NoError(t, a.send(t, request(sip.OPTIONS, "b.test", b.port)))
	atB := b.next(t)
	assert.True(t, atB.peer.Is("a.test"), atB.err)

	back := request(sip.OPTIONS, "a.test", 0)
	back.SetDestination(atB.source)
	require.NoError(t, b.send(t, back))
	atA := a.next(t)
	assert.True(t, atA.peer.Is("b.test"), atA.err)
	assert.Equal(t, fmt.Sprint("127.0.0.1:", b.port), atA.source, "the connection that a.test dialled")
}

func TestRequestGoesOnlyToItsDomain(t *testing.T) {
	for _, method := range []sip.RequestMethod{sip.OPTIONS, sip.ACK} {
		t.Run(string(method), func(t *testing.T) {
			a, b := newNode(t, "a.test"), newNode(t, "b.test")
			require.ErrorIs(t, a.send(t, request(method, "other.test", b.port)), siptrust.ErrDomainMismatch, "by the hook")

			require.NoError(t, a.send(t, request(method, "b.test", b.port)))
			require.NoError(t, b.next(t).err, "a bare sips: URI leaves over TLS")

			require.ErrorIs(t, a.send(t, request(method, "other.test", b.port)), siptrust.ErrDomainMismatch, "on the pooled connection")
			assert.Empty(t, b.arrivals)
		})
	}
}

// The forger wins a race between sipgo's reader and its handler, so it has many tries.
func TestForgedViaIsNotTakenForThePeerThatItNames(t *testing.T) {
	a, b := newNode(t, "a.test"), newNode(t, "b.test")
	require.NoError(t, a.send(t, request(sip.OPTIONS, "b.test", b.port)))
	victim := b.next(t).source

	anonymous := testpki.Must(policy.ClientConfig("b.test", nil))
	for range 200 {
		conn, err := tls.Dial("tcp", fmt.Sprint("127.0.0.1:", b.port), anonymous)
		require.NoError(t, err)
		_, err = fmt.Fprintf(conn, "MESSAGE sips:b.test SIP/2.0\r\nVia: SIP/2.0/TLS %s;branch=%s\r\nFrom: <sip:a.test>;tag=1\r\n"+
			"To: <sip:b.test>\r\nCall-ID: x\r\nCSeq: 1 MESSAGE\r\nContent-Length: 0\r\n\r\n", victim, sip.GenerateBranch())
		require.NoError(t, err)
		require.NoError(t, conn.Close())

		forged := b.next(t)
		require.Error(t, forged.err, "it was taken for %v", forged.peer.Identities)
	}
}
