package main

// This file is all that joins siptrust to sipgo. Copy it; docs/sipgo.md explains it.

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// Glue sends each request of a sipgo.Client to a server for the right domain.
// Make it the client's TxRequester.
type Glue struct {
	UA      *sipgo.UserAgent // made with the NoOwnTLS option
	Policy  siptrust.Policy
	Locator siptrust.Locator
	TLS     *tls.Config // our own certificate; may be nil

	mu    sync.Mutex
	conns []*outbound
}

// NoOwnTLS fails any TLS connection that sipgo dials by itself, since it cannot
// say which domain it wants.
var NoOwnTLS = sipgo.WithUserAgenTLSConfig(&tls.Config{VerifyConnection: func(tls.ConnectionState) error {
	return errors.New("TLS connections are dialled by Glue only")
}})

// An outbound is a connection that we dialled, and who answered.
type outbound struct {
	*tls.Conn
	peer   siptrust.Peer
	pooled sip.Connection // sipgo's wrapper
	closed atomic.Bool
}

func (c *outbound) Close() error {
	c.closed.Store(true)
	return c.Conn.Close()
}

// Request sends req to the first server of its next hop that can be reached and
// authenticated. For an ACK, the transaction is nil.
func (g *Glue) Request(ctx context.Context, req *sip.Request) (sip.ClientTransaction, error) {
	if req.Via() == nil {
		return nil, errors.New("the request has no Via")
	}
	targets, err := g.locate(ctx, req)
	for _, target := range targets {
		if err != nil && req.Transport() == "TLS" && target.Transport != siptrust.TLS {
			continue // whoever can break a handshake must not get the request in the clear
		}
		req.SetDestination(target.Addr.String())
		req.SetTransport(target.Transport.String())
		req.Via().Transport = target.Transport.String()
		tx, failure := g.send(ctx, req, target)
		if failure == nil {
			return tx, nil
		}
		err = errors.Join(err, failure)
	}
	return nil, err
}

func (g *Glue) locate(ctx context.Context, req *sip.Request) ([]siptrust.Target, error) {
	next, locator := *req.Recipient.Clone(), g.Locator
	if route := req.Route(); route != nil {
		next = *route.Address.Clone()
	} else if req.GetHeader("Route") != nil {
		return nil, errors.New("sipgo cannot read the request's Route")
	}
	switch transport := strings.ToUpper(req.MessageData.Transport()); {
	case transport == "TLS" || req.Recipient.IsEncrypted(): // whatever the Route says; sipgo would use UDP
		locator.Transports = []siptrust.Transport{siptrust.TLS}
	case transport == "TCP" && !next.IsEncrypted():
		locator.Transports = []siptrust.Transport{siptrust.TCP}
	}
	// SetDestination changes where we dial, and never whom we expect there.
	destination := req.MessageData.Destination()
	if addr, err := netip.ParseAddrPort(destination); err == nil {
		next.Port = int(addr.Port())
		next.UriParams.Add("maddr", addr.Addr().String())
	} else if destination != "" && !siptrust.Equal(destination, next.Host) {
		return nil, errors.New("the destination is another name than the next hop's; put it in a Route")
	}
	return locator.Locate(ctx, next.String())
}

func (g *Glue) send(ctx context.Context, req *sip.Request, target siptrust.Target) (sip.ClientTransaction, error) {
	var verified sip.Connection
	if target.Transport == siptrust.TLS {
		conn, err := g.connect(ctx, target)
		if err != nil {
			return nil, err
		}
		verified = conn.pooled
	}
	tx, conn, err := g.bind(ctx, req, verified)
	switch {
	case err != nil:
		return nil, err
	case verified != nil && conn != verified:
		err = errors.New("sipgo chose a connection that is not authenticated for " + target.Domain)
	case tx == nil:
		err = conn.WriteMsg(req)
	default:
		if err = tx.Init(); err == nil {
			return tx, nil
		}
	}
	if tx != nil {
		tx.Terminate()
	} else {
		_, _ = conn.TryClose() // only drops our reference
	}
	return nil, err
}

// bind has sipgo choose the connection, but sends nothing yet. Its pool has one
// slot for each address, so a verified one is put there for as long as it looks.
func (g *Glue) bind(ctx context.Context, req *sip.Request, verified sip.Connection) (*sip.ClientTx, sip.Connection, error) {
	if verified != nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.UA.TransportLayer().Pool("tls").Add(req.Destination(), verified)
	}
	if req.IsAck() {
		conn, err := g.UA.TransportLayer().ClientRequestConnection(ctx, req)
		return nil, conn, err
	}
	tx, err := g.UA.TransactionLayer().NewClientTransaction(ctx, req)
	if err != nil {
		return nil, nil, err
	}
	return tx, tx.Connection(), nil
}

// connect reuses a connection only for a domain that its peer proved (RFC 5923).
func (g *Glue) connect(ctx context.Context, target siptrust.Target) (*outbound, error) {
	address := target.Addr.String()
	g.mu.Lock()
	g.conns = slices.DeleteFunc(g.conns, func(c *outbound) bool { return c.closed.Load() })
	for _, c := range g.conns {
		if c.RemoteAddr().String() == address && c.peer.Is(target.Domain) {
			g.mu.Unlock()
			return c, nil
		}
	}
	g.mu.Unlock()

	config, err := g.Policy.ClientConfig(target.Domain, g.TLS)
	if err != nil {
		return nil, err
	}
	dialer := tls.Dialer{Config: config, NetDialer: &net.Dialer{Timeout: 5 * time.Second}}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	c := &outbound{Conn: conn.(*tls.Conn)}
	if c.peer, err = g.Policy.AuthenticateServer(c.ConnectionState(), target.Domain); err != nil {
		return nil, errors.Join(err, c.Close())
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	_ = g.UA.TransportLayer().ServeTLS(&handOver{c}) // ends with the listener's error, once it has taken c
	c.pooled = g.UA.TransportLayer().Pool("tls").Get(address)
	if tcp, ok := c.pooled.(*sip.TCPConnection); !ok || tcp.Conn != net.Conn(c) {
		return nil, errors.Join(errors.New("sipgo did not keep the connection to "+address), c.Close())
	}
	g.conns = append(g.conns, c)
	return c, nil
}

// Close closes the user agent, and the connections that its pool has lost sight of.
func (g *Glue) Close() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	err := g.UA.Close()
	for _, c := range g.conns {
		_ = c.Close() // most are closed already
	}
	return err
}

// A handOver is a listener that yields one connection.
type handOver struct{ conn net.Conn }

func (*handOver) Close() error   { return nil }
func (*handOver) Addr() net.Addr { return &net.TCPAddr{} }
func (l *handOver) Accept() (conn net.Conn, err error) {
	if conn, l.conn = l.conn, nil; conn == nil {
		return nil, net.ErrClosed
	}
	return conn, nil
}

// Peer returns who sent an incoming request. It fails for a clear transport.
func (g *Glue) Peer(tx sip.ServerTransaction) (siptrust.Peer, error) {
	if server, ok := tx.(*sip.ServerTx); ok {
		if tcp, ok := server.Connection().(*sip.TCPConnection); ok {
			switch conn := tcp.Conn.(type) {
			case *outbound:
				return conn.peer, nil
			case *tls.Conn:
				return g.Policy.AuthenticateClient(conn.ConnectionState())
			}
		}
	}
	return siptrust.Peer{}, siptrust.ErrNoCertificate
}

// Values returns the values of every header of one name, as siptrust takes them.
func Values(msg sip.Message, name string) (values []string) {
	for _, header := range msg.GetHeaders(name) {
		values = append(values, header.Value())
	}
	return values
}
