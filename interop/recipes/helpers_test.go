package recipes_test

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const (
	patience = 30 * time.Second // for what must happen, on a loaded machine
	moment   = 10 * time.Millisecond
)

// publicCA stands for the CAs that everybody trusts.
var publicCA = testpki.NewRoot("Public CA")

func publicPolicy() siptrust.Policy { return siptrust.Policy{Roots: publicCA.Pool()} }

// phonesPolicy also admits clients that have no certificate.
func phonesPolicy() siptrust.Policy {
	return siptrust.Policy{Roots: publicCA.Pool(), AllowAnonymousClients: true}
}

// hostConfig is that of a server for domain, which admits everybody.
func hostConfig(domain string) sipgotrust.Config {
	return sipgotrust.Config{Policy: phonesPolicy(), TLS: publicCA.Leaf("DNS:" + domain).Config(), Allow: siptrust.AllowAny()}
}

// A node is an Agent with a client and a server. It answers OPTIONS with 200.
type node struct {
	*sipgotrust.Agent
	client *sipgo.Client
	server *sipgo.Server
	peers  chan siptrust.Peer // who sent each OPTIONS
}

// newNode gives a config with no resolver one that knows no name, so that no question leaves loopback.
func newNode(t *testing.T, config sipgotrust.Config) *node {
	t.Helper()
	if config.Locator.Resolver == nil {
		config.Locator.Resolver = newResolver(t, nil)
	}
	agent, err := sipgotrust.New(config)
	require.NoError(t, err)
	t.Cleanup(func() { _ = agent.Close() })
	return nodeOn(agent)
}

// nodeOn leaves it to the caller to close the Agent.
func nodeOn(agent *sipgotrust.Agent) *node {
	n := &node{agent, testpki.Must(agent.NewClient()), testpki.Must(sipgo.NewServer(agent.UA())), make(chan siptrust.Peer, 1000)}
	n.server.OnOptions(func(req *sip.Request, tx sip.ServerTransaction) {
		peer, _ := n.Peer(tx) // zero for an anonymous one
		n.peers <- peer
		respond(tx, req, 200, "OK")
	})
	n.server.OnAck(func(*sip.Request, sip.ServerTransaction) {}) // or sipgo logs an error for each
	return n
}

func newPhone(t *testing.T) *node {
	t.Helper()
	return newNode(t, sipgotrust.Config{Policy: publicPolicy()})
}

func newResolver(t *testing.T, zone testdns.Zone) *net.Resolver {
	t.Helper()
	resolver, stop, err := testdns.Serve(zone)
	require.NoError(t, err)
	t.Cleanup(stop)
	return resolver
}

func listen(t *testing.T, address string) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", address)
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// serve answers TLS on a new port, and returns its address.
func (n *node) serve(t *testing.T) string {
	t.Helper()
	return n.serveOn(n.Listener(listen(t, "127.0.0.1:0")))
}

func (n *node) serveOn(listener net.Listener) string {
	go func() { _ = n.server.ServeTLS(listener) }() // until the listener closes
	return listener.Addr().String()
}

// send returns the status of the final response.
func (n *node) send(t *testing.T, req *sip.Request) (int, error) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	res, err := n.client.Do(ctx, req)
	if err != nil {
		return 0, err
	}
	return res.StatusCode, nil
}

// status is send for a request that must get a response.
func (n *node) status(t *testing.T, req *sip.Request) int {
	t.Helper()
	status, err := n.send(t, req)
	require.NoError(t, err)
	return status
}

// ping sends an OPTIONS to the server of domain at address.
func (n *node) ping(t *testing.T, domain, address string) error {
	_, err := n.send(t, request(sip.OPTIONS, "sips:tester@tester.test", "sips:"+domain, address))
	return err
}

func (n *node) connections() (all []sipgotrust.Connection) {
	for c := range n.Connections() {
		all = append(all, c)
	}
	return all
}

// request returns a request that is dialled at address, with no lookup.
func request(method sip.RequestMethod, from, to, address string) *sip.Request {
	req := sip.NewRequest(method, parseURI(to))
	req.AppendHeader(&sip.FromHeader{Address: parseURI(from), Params: sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(8)}}})
	req.SetDestination(address)
	return req
}

func parseURI(text string) sip.Uri {
	var uri sip.Uri
	if err := sip.ParseUri(text, &uri); err != nil {
		panic(err)
	}
	return uri
}

func receive[T any](t *testing.T, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(patience):
		require.FailNow(t, "nothing came")
		panic("unreachable")
	}
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, patience, moment, what)
}

// inBackground runs a function until the test ends.
func inBackground(t *testing.T, run func(context.Context)) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		run(t.Context())
	}()
	t.Cleanup(func() { <-done })
}

// sendErrorTo returns a Config.OnRefused. It drops what does not fit.
func sendErrorTo(errs chan<- error) func(net.Addr, error) {
	return func(_ net.Addr, err error) {
		select {
		case errs <- err:
		default:
		}
	}
}
