//go:build linux

package netns

import (
	"context"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const (
	// patience bounds each wait. It is below the 32 s after which the kernel gives up
	// a connection, so what happens within it is the Agent's own doing.
	patience = 25 * time.Second

	// forever is a timeout that no test can have waited for.
	forever = time.Hour
)

var ca = testpki.NewRoot("CA")

// A node is an Agent that answers each request with 200, and reports it.
type node struct {
	*sipgotrust.Agent
	tb      testing.TB
	client  *sipgo.Client
	server  *sipgo.Server
	contact sip.ContactHeader

	arrivals chan arrival
	answered chan *sipgo.DialogServerSession // calls whose ACK has come
}

type arrival struct {
	*sip.Request
	flow sipgotrust.Flow
}

// An identity is what a node tells its peers.
type identity struct {
	domain  string // in its certificate; "" means that it has none
	contact string // in its calls
}

var (
	phone = identity{contact: "sip:phone.invalid"}
	bTest = identity{domain: "b.test", contact: "sips:b.test"}
)

func newNode(tb testing.TB, id identity, config sipgotrust.Config) *node {
	tb.Helper()
	config.Policy = siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true}
	config.Allow = siptrust.AllowAny()
	if id.domain != "" {
		config.TLS = ca.Leaf("DNS:" + id.domain).Config()
	}
	agent, err := sipgotrust.New(config)
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = agent.Close() })
	n := &node{
		Agent:    agent,
		tb:       tb,
		client:   testpki.Must(agent.NewClient()),
		server:   testpki.Must(sipgo.NewServer(agent.UA())),
		contact:  sip.ContactHeader{Address: uriOf(id.contact)},
		arrivals: make(chan arrival, 100),
		answered: make(chan *sipgo.DialogServerSession, 1),
	}
	n.server.OnNoRoute(n.handler())
	return n
}

func (n *node) handler() sipgo.RequestHandler {
	calls := sipgo.NewDialogServerCache(n.client, n.contact)
	return func(req *sip.Request, tx sip.ServerTransaction) {
		select {
		case n.arrivals <- arrival{req, n.Flow(tx)}:
		default: // a benchmark does not read them
		}
		switch req.Method {
		case sip.INVITE:
			call := testpki.Must(calls.ReadInvite(req, tx))
			if call.Respond(sip.StatusOK, "OK", nil) == nil { // which waits for the ACK
				n.answered <- call
			}
		case sip.ACK:
			_ = calls.ReadAck(req, tx) // or the call is never reported
		default:
			_ = tx.Respond(sip.NewResponseFromRequest(req, sip.StatusOK, "OK", nil)) // the client may have gone
		}
	}
}

// serve listens on a host, by "tls", "tcp" or "udp".
func (n *node) serve(h host, transport, ip string, port int) {
	n.tb.Helper()
	address := net.JoinHostPort(ip, strconv.Itoa(port))
	switch transport {
	case "tls":
		n.serveTLS(h.listenTCP(address))
	case "tcp":
		listener := h.listenTCP(address)
		go func() { _ = n.server.ServeTCP(listener) }() // until the listener closes
	case "udp":
		socket := h.listenUDP(address)
		go func() { _ = n.server.ServeUDP(socket) }() // until the socket closes
	}
}

func (n *node) serveTLS(inner net.Listener) {
	listener := n.Listener(inner)
	go func() { _ = n.server.ServeTLS(listener) }() // until the Agent closes
}

// send returns nil if a request is answered in time.
func (n *node) send(req *sip.Request, deadline time.Duration) error {
	ctx, cancel := context.WithTimeout(n.tb.Context(), deadline)
	defer cancel()
	res, err := n.client.Do(ctx, req)
	if err != nil {
		return err
	}
	require.Equal(n.tb, sip.StatusOK, res.StatusCode)
	return nil
}

// call sends an INVITE, waits for the 200, and sends the ACK.
func (n *node) call(invite *sip.Request) *sipgo.DialogClientSession {
	n.tb.Helper()
	dialogs := sipgo.DialogUA{Client: n.client, ContactHDR: n.contact}
	call, err := dialogs.WriteInvite(patient(n.tb), invite)
	require.NoError(n.tb, err)
	require.NoError(n.tb, call.WaitAnswer(patient(n.tb), sipgo.AnswerOptions{}))
	require.NoError(n.tb, call.Ack(patient(n.tb)))
	return call
}

// next returns the next request of a method that has arrived, and passes over others.
func (n *node) next(method sip.RequestMethod) arrival {
	n.tb.Helper()
	for {
		got := take(n.tb, n.arrivals, method.String())
		if got.Method == method {
			return got
		}
	}
}

func request(method sip.RequestMethod, uri string) *sip.Request {
	return sip.NewRequest(method, uriOf(uri))
}

func options(uri string) *sip.Request { return request(sip.OPTIONS, uri) }

func messageDown(flow sipgotrust.Flow) *sip.Request {
	req := request(sip.MESSAGE, "sips:phone.invalid")
	flow.Bind(req)
	return req
}

func uriOf(text string) (uri sip.Uri) {
	if err := sip.ParseUri(text, &uri); err != nil {
		panic(err)
	}
	return uri
}

func patient(tb testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(tb.Context(), patience)
	tb.Cleanup(cancel)
	return ctx
}

func take[T any](tb testing.TB, from <-chan T, what string) (value T) {
	tb.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		require.FailNow(tb, "no "+what+" came")
	}
	return value
}

// A closing is what OnClosed was told.
type closing struct {
	sipgotrust.Connection
	cause error
}

// reportTo returns an OnClosed that never blocks.
func reportTo(closings chan<- closing) func(sipgotrust.Connection, error) {
	return func(c sipgotrust.Connection, cause error) {
		select {
		case closings <- closing{c, cause}:
		default:
		}
	}
}
