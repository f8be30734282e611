package sipgotrust_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// An arrival is a request as a node's handler saw it.
type arrival struct {
	*sip.Request
	peer siptrust.Peer
	err  error
	flow sipgotrust.Flow
}

type refusal struct {
	remote net.Addr
	err    error
}

// A node is an Agent with a server and a client. Unless it has a handler, it answers 200.
type node struct {
	*sipgotrust.Agent
	*line
	zone     *zone // unless an edit has given it another
	server   *sipgo.Server
	client   *sipgo.Client
	arrivals chan arrival
	refusals chan refusal
	handler  atomic.Pointer[sipgo.RequestHandler]
}

func newNode(t testing.TB, cert *testpki.Cert, edits ...func(*sipgotrust.Config)) *node {
	t.Helper()
	n := &node{line: newLine(t), zone: newZone(), arrivals: make(chan arrival, 1000), refusals: make(chan refusal, 1000)}
	config := sipgotrust.Config{Policy: trusting, Allow: siptrust.AllowAny(), Locator: siptrust.Locator{Resolver: n.zone}, Timeout: patience,
		OnRefused: func(remote net.Addr, err error) { n.refusals <- refusal{remote, err} }}
	if cert != nil {
		config.TLS = cert.Config()
	}
	for _, edit := range edits {
		edit(&config)
	}
	n.Agent = testpki.Must(sipgotrust.New(config))
	t.Cleanup(func() { assert.NoError(t, n.Close()) })
	n.server, n.client = testpki.Must(sipgo.NewServer(n.UA())), testpki.Must(n.NewClient())
	n.server.OnNoRoute(func(req *sip.Request, tx sip.ServerTransaction) {
		peer, err := n.Peer(tx)
		n.arrivals <- arrival{req.Clone(), peer, err, n.Flow(tx)}
		if handler := n.handler.Load(); handler != nil {
			(*handler)(req, tx)
		} else {
			answering(200)(req, tx)
		}
	})
	return n
}

func (n *node) Close() error { return n.Agent.Close() }

func hasty(config *sipgotrust.Config) { config.Timeout = brief }

func (n *node) handle(handler sipgo.RequestHandler) *node {
	n.handler.Store(&handler)
	return n
}

func answering(status int, headers ...sip.Header) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		res := sip.NewResponseFromRequest(req, status, "Test", nil)
		for _, header := range headers {
			res.AppendHeader(header)
		}
		if !req.IsAck() {
			_ = tx.Respond(res) // the client may have gone
		}
	}
}

func (n *node) serve(transport string) *node { return n.serveOn(transport, n.Agent.Listener(n.line)) }

func (n *node) serveOn(transport string, listener net.Listener) *node {
	serve := map[string]func(net.Listener) error{"TLS": n.server.ServeTLS, "WSS": n.server.ServeWSS, "TCP": n.server.ServeTCP}[transport]
	go func() { _ = serve(listener) }()
	return n
}

func (n *node) serveUDP(t *testing.T) uint16 {
	conn := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = conn.Close() })
	go func() { _ = n.server.ServeUDP(conn) }()
	return netip.MustParseAddrPort(conn.LocalAddr().String()).Port()
}

// knowing makes the servers n's targets, best first.
func (n *node) knowing(transport string, servers ...interface{ port() uint16 }) *node {
	var ports []uint16
	for _, server := range servers {
		ports = append(ports, server.port())
	}
	n.zone.point(transport, ports...)
	return n
}

func uriOf(text string) (uri sip.Uri) {
	if err := sip.ParseUri(text, &uri); err != nil {
		panic(err)
	}
	return uri
}

func request(method sip.RequestMethod, uri, transport string) *sip.Request {
	req := sip.NewRequest(method, uriOf(uri))
	req.SetTransport(transport)
	return req
}

func (n *node) do(t testing.TB, req *sip.Request) (status int, err error) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	res, err := n.client.Do(ctx, req)
	if err != nil {
		return 0, err
	}
	return res.StatusCode, nil
}

// ping sends an OPTIONS to b.test.
func (n *node) ping(t testing.TB, transport string) error {
	status, err := n.do(t, request(sip.OPTIONS, "sips:b.test", transport))
	if err == nil && status != 200 {
		return fmt.Errorf("status %d", status)
	}
	return err
}

// later sends a request in the background, and gives its status or its error as text.
func (n *node) later(t *testing.T, req *sip.Request) <-chan string {
	outcome := make(chan string, 1)
	go func() {
		if status, err := n.do(t, req); err != nil {
			outcome <- err.Error()
		} else {
			outcome <- fmt.Sprint(status)
		}
	}()
	return outcome
}

func branchOf(req *sip.Request) string { return req.Via().Params.GetOr("branch", "") }

// clientOf returns a node with no certificate, whose targets for b.test are the ports.
func clientOf(t *testing.T, transport string, timeout func(*sipgotrust.Config), ports ...uint16) *node {
	return newNode(t, nil, timeout, newZone().ranked("b.test", transport, ports...).use)
}

// listenOn serves a stream transport. wrap, if not nil, sees each connection that sipgo gets.
func (n *node) listenOn(transport string, listener net.Listener, wrap func(net.Conn) net.Conn) {
	if overTLS(transport) {
		listener = n.Agent.Listener(listener)
	}
	if wrap != nil {
		listener = wrapping{listener, wrap}
	}
	if transport == "WS" {
		go func() { _ = n.server.ServeWS(listener) }()
		return
	}
	n.serveOn(transport, listener)
}

// listen serves any transport on the node's line, or on a UDP socket, and returns the port.
func (n *node) listen(t *testing.T, transport string) uint16 {
	if transport == "UDP" {
		return n.serveUDP(t)
	}
	n.listenOn(transport, n.line, nil)
	return n.port()
}

// await takes the arrivals up to the next of a method.
func (n *node) await(t *testing.T, method sip.RequestMethod) {
	t.Helper()
	for {
		if take(t, n.arrivals).Method == method {
			return
		}
	}
}

// within sends a request whose caller has a deadline of its own.
func (n *node) within(t *testing.T, deadline time.Duration, req *sip.Request) error {
	ctx, cancel := context.WithTimeout(t.Context(), deadline)
	defer cancel()
	return errorOf(n.client.Do(ctx, req))
}

// options is an OPTIONS for b.test on any transport.
func options(transport string) *sip.Request { return request(sip.OPTIONS, "sip:b.test", transport) }

// downFlow is a request for a phone that only its Flow leads to.
func downFlow(flow sipgotrust.Flow, method sip.RequestMethod) *sip.Request {
	req := request(method, "sip:phone.invalid", "")
	flow.Bind(req)
	return req
}
