package sipgotrust

import (
	"crypto/tls"
	"fmt"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// The files named sipgo_*.go hold what the Agent knows of sipgo's insides.
// TestSipgo has a row for each fact that the Agent works around, and fails if a later sipgo changes it.

// newUA returns a user agent that shows each message to hook before its
// transaction layer sees it, and that makes no TLS connection of its own.
//
// sipgo calls hooks in order, and the transaction layer adds its own once its
// options have run. So only an option of a layer can get ahead of it.
func newUA(hook sip.MessageHandler, options []sipgo.UserAgentOption) (*sipgo.UserAgent, error) {
	hooked := false
	install := func(layer *sip.TransportLayer) {
		if !hooked {
			hooked = true
			layer.OnMessage(hook)
		}
	}
	options = slices.Concat([]sipgo.UserAgentOption{
		sipgo.WithUserAgentTransportLayerOptions(install),
		sipgo.WithUserAgentTransactionLayerOptions(func(layer *sip.TransactionLayer) { install(layer.Transport()) }),
	}, options, []sipgo.UserAgentOption{sipgo.WithUserAgenTLSConfig(&tls.Config{
		InsecureSkipVerify: true, //nolint:gosec // so that the error is the one below
		VerifyConnection:   func(tls.ConnectionState) error { return errAround },
	})})
	if slices.ContainsFunc(options, func(option sipgo.UserAgentOption) bool { return option == nil }) {
		return nil, misconfigured("an option is nil")
	}
	ua, err := sipgo.NewUA(options...)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", siptrust.ErrConfig, err)
	}
	if !hooked {
		return nil, misconfigured("the options replace those of both the transport layer and the transaction layer; leave one to the Agent")
	}
	sip.WithTransportLayerConnectionReuse(true)(ua.TransportLayer()) // or it would not look in its pool
	ua.TransportLayer().Pool("udp").Add(fence.String(), fenced{})
	return ua, nil
}

var errAround = misconfigured("the request went around the Agent: use a client from Agent.NewClient, " +
	"and with diago, serve before you register, so that the Contact has a port")

// fence is a local address that cannot be bound. A client puts it on each request
// that it builds, and the Agent takes it off. So a request that goes around
// TxRequester fails, where sipgo would send even a sips: one as UDP. diago's
// Register goes that way while its Contact has no port.
var fence = sip.Addr{IP: net.IPv4zero, Port: math.MaxUint16 + 1}

// fenced stands at that address, to give a clear error.
type fenced struct{ unowned }

func (fenced) LocalAddr() net.Addr        { return new(net.UDPAddr) }
func (fenced) WriteMsg(sip.Message) error { return errAround }

func newClient(ua *sipgo.UserAgent, requester sipgo.ClientTransactionRequester, options []sipgo.ClientOption) (*sipgo.Client, error) {
	if slices.ContainsFunc(options, func(option sipgo.ClientOption) bool { return option == nil }) {
		return nil, misconfigured("an option is nil")
	}
	client, err := sipgo.NewClient(ua, append([]sipgo.ClientOption{sipgo.WithClientConnectionAddr(fence.String())}, options...)...)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", siptrust.ErrConfig, err)
	}
	client.TxRequester = requester
	return client, nil
}

// localAddr is the address that the caller chose for a request, if it chose one.
func localAddr(req *sip.Request) sip.Addr {
	if req.Laddr.Port == fence.Port {
		return sip.Addr{}
	}
	return sip.Addr{IP: req.Laddr.IP, Port: req.Laddr.Port, Hostname: req.Laddr.Hostname}
}

// A handover is the listener through which sipgo gets the connections that we
// dial: only from a listener does it read a connection that it did not make. Those
// of WSS come as a stream too, since ServeWSS would take the peer for a client.
type handover struct {
	addr    atomic.Pointer[net.Addr]
	serving sync.Once
	conns   chan *conn
	done    <-chan struct{}
}

// noteListener keeps the first of our addresses. sipgo takes its listening port
// from whatever is served first, which may be the handover.
func (h *handover) noteListener(addr net.Addr) {
	if _, _, err := sip.ParseAddr(addr.String()); err == nil {
		h.addr.CompareAndSwap(nil, &addr)
	}
}

func (h *handover) Addr() net.Addr {
	if addr := h.addr.Load(); addr != nil {
		return *addr
	}
	return new(net.TCPAddr)
}

func (h *handover) Accept() (net.Conn, error) {
	select {
	case c := <-h.conns:
		return c, nil
	case <-h.done:
		return nil, net.ErrClosed
	}
}

func (h *handover) Close() error { return nil }

func (a *Agent) handOver(c *conn) error {
	h := &a.handover
	h.serving.Do(func() {
		h.conns, h.done = make(chan *conn), a.ctx.Done()
		a.spawn(func() { _ = a.ua.TransportLayer().ServeTLS(h) }) // until the Agent closes
	})
	if c.isShut() {
		return c.closedError()
	}
	select {
	case h.conns <- c:
		return nil
	case <-c.done:
		return c.closedError()
	}
}
