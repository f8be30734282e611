// Package bridge joins our connections to sipgo. It holds all that rests on sipgo's insides: its
// pool, its hooks and its transactions. It decides one thing about trust, which is who may answer a
// request (see awaited.go).
//
// Each workaround names the fact about sipgo that forces it. TestSipgo has a row for each
// such fact, and fails if a later sipgo changes it.
//
// Two facts shape the rest. sipgo reads only the connections that it has dialled or that a
// listener has given it (see handover.go). And it finds a connection by its remote address
// alone, whatever domain a request wants (see link.go and sources.go).
package bridge

import (
	"crypto/tls"
	"fmt"
	"math"
	"net"
	"slices"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// Config is what a [Bridge] needs. The callbacks are called from many goroutines, with no
// lock held.
type Config struct {
	Options []sipgo.UserAgentOption // the user's
	Timeout time.Duration           // of a dial or a write on a clear transport

	// Arrived is told of each request on a secure connection, before its handler is.
	Arrived func(*sip.Request, *conns.Conn)

	// ByeInClear, if set, is told of each BYE on a clear transport, before its handler is.
	ByeInClear func(*sip.Request, siptrust.Transport)

	// Answering is told of each response that is about to leave on a secure connection.
	Answering func(*sip.Response, *conns.Conn)
}

// A Bridge owns a sipgo user agent. It is safe for concurrent use.
type Bridge struct {
	config Config
	ua     *sipgo.UserAgent

	// Each of these guards its own state.
	sources  sourceTable
	handover handover
	awaited  awaitedTable
	turns    turnTable
	serials  *serialTable // apart, so that a connection's cleanup does not keep the Bridge, and with it the connection
	shutdown shutdown
	portless *recent.Map[recent.Key, struct{}] // the clear calls that we began with no port in the Contact
}

const maxPortless = 100_000

// New returns a Bridge, or [siptrust.ErrConfig].
func New(config Config) (*Bridge, error) {
	b := &Bridge{config: config, serials: new(serialTable), portless: recent.New[recent.Key, struct{}](maxPortless)}
	b.handover.links = make(chan *link)
	b.shutdown.begun = make(chan struct{})
	b.shutdown.sources = recent.New[poolKey, struct{}](maxRecentSources)
	b.handover.done = b.shutdown.begun

	var err error
	if b.ua, err = newUA(b.onMessage, b.clearTransports(), config.Options); err != nil {
		return nil, err
	}
	return b, nil
}

// UA returns the user agent.
func (b *Bridge) UA() *sipgo.UserAgent { return b.ua }

func (b *Bridge) pool(transport siptrust.Transport) *sip.ConnectionPool {
	return b.ua.TransportLayer().Pool(route.Name(transport))
}

// Entries counts what the Bridge and sipgo's secure pools hold for connections.
func (b *Bridge) Entries() int {
	return b.sources.entries() + b.pool(siptrust.TLS).Size() + b.pool(siptrust.WSS).Size()
}

var (
	errNilOption = fmt.Errorf("%w: an option is nil", siptrust.ErrConfig)

	errAround = fmt.Errorf("%w: the request went around the Agent. Use a client from Agent.NewClient. "+
		"With diago, serve before you register, so that the Contact has a port", siptrust.ErrConfig)
)

// newUA returns a user agent that shows each message to hook before its transaction layer
// sees it, and that makes no TLS connection of its own.
//
// sipgo calls hooks in order, and the transaction layer adds its own once its options have
// run. So only an option of a layer can get ahead of it. The user's options for a layer
// replace ours, so we offer the hook to both layers.
func newUA(hook sip.MessageHandler, transports sip.TransportsConfig, options []sipgo.UserAgentOption) (*sipgo.UserAgent, error) {
	if slices.ContainsFunc(options, func(option sipgo.UserAgentOption) bool { return option == nil }) {
		return nil, errNilOption
	}
	hooked := false
	install := func(layer *sip.TransportLayer) {
		if !hooked {
			hooked = true
			layer.OnMessage(hook)
		}
	}
	hooks := []sipgo.UserAgentOption{
		sipgo.WithUserAgentTransportLayerOptions(install, unpooledSecureDials, sip.WithTransportLayerTransports(transports)),
		sipgo.WithUserAgentTransactionLayerOptions(func(layer *sip.TransactionLayer) { install(layer.Transport()) }),
	}
	refuseOwnDials := sipgo.WithUserAgenTLSConfig(&tls.Config{
		InsecureSkipVerify: true, //nolint:gosec // so that every handshake reaches the error below
		VerifyConnection:   func(tls.ConnectionState) error { return errAround },
	})

	ua, err := sipgo.NewUA(append(slices.Concat(hooks, options), refuseOwnDials)...)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", siptrust.ErrConfig, err)
	}
	if !hooked {
		return nil, fmt.Errorf("%w: pass transport layer options or transaction layer options, not both; "+
			"the Agent needs one of the two for itself", siptrust.ErrConfig)
	}
	sip.WithTransportLayerConnectionReuse(true)(ua.TransportLayer()) // or it would not look in its pool
	ua.TransportLayer().Pool("udp").Add(fence.String(), fenced{})
	return ua, nil
}

// noPort is a port that cannot be bound or dialled.
const noPort = math.MaxUint16 + 1

// fence is a local address that cannot be bound. A client puts it on each request that it
// builds, and [LocalAddr] takes it off. So a request that goes around the client's
// TxRequester fails, where sipgo would send even a sips: one over UDP. diago's Register goes
// that way while its Contact has no port.
var fence = sip.Addr{IP: net.IPv4zero, Port: noPort}

// fenced stands in the UDP pool at that address, to give a clear error.
type fenced struct{ uncounted }

func (fenced) LocalAddr() net.Addr        { return new(net.UDPAddr) }
func (fenced) WriteMsg(sip.Message) error { return errAround }

// NewClient returns a client that gives its requests to requester. An option may wrap that.
func (b *Bridge) NewClient(requester sipgo.ClientTransactionRequester, options []sipgo.ClientOption) (*sipgo.Client, error) {
	if slices.ContainsFunc(options, func(option sipgo.ClientOption) bool { return option == nil }) {
		return nil, errNilOption
	}
	ours := []sipgo.ClientOption{
		sipgo.WithClientConnectionAddr(fence.String()),
		func(client *sipgo.Client) error {
			client.TxRequester = requester
			return nil
		},
	}
	return sipgo.NewClient(b.ua, append(ours, options...)...)
}

// LocalAddr returns the address that the caller chose for a request, or zero.
func LocalAddr(req *sip.Request) sip.Addr {
	if req.Laddr.Port == fence.Port {
		return sip.Addr{}
	}
	// The Zone is left out, because a relayed request has our mark there.
	return sip.Addr{IP: req.Laddr.IP, Port: req.Laddr.Port, Hostname: req.Laddr.Hostname}
}

// peek returns what sipgo has pooled under an address, or nil. It does not count us as a user.
func (b *Bridge) peek(transport siptrust.Transport, address string) sip.Connection {
	pooled := b.pool(transport).Get(address)
	if pooled != nil {
		_, _ = pooled.TryClose() // Get has counted us
	}
	return pooled
}
