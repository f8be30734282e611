// Package plainsipgo puts siptrust's hooks into plain sipgo, with no adapter.
package plainsipgo

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// A Stack is a sipgo user agent that speaks only TLS, and knows who is at the other end.
type Stack struct {
	*sipgo.UserAgent
	Client *sipgo.Client
	Server *sipgo.Server

	policy    siptrust.Policy
	listening *tls.Config
}

// New returns a Stack that shows cert, and lets the allowed domains connect.
func New(policy siptrust.Policy, cert tls.Certificate, allowed siptrust.Authorizer, options ...sipgo.UserAgentOption) (*Stack, error) {
	listening, err := policy.ServerConfig(allowed, &tls.Config{Certificates: []tls.Certificate{cert}})
	if err != nil {
		return nil, err
	}
	dialling := &tls.Config{
		Certificates:       []tls.Certificate{cert},
		InsecureSkipVerify: true,                    // the hook verifies the chain
		VerifyConnection:   policy.VerifyServerName, // sipgo sets ServerName to the next hop's host
	}
	s := &Stack{policy: policy, listening: listening}
	if s.UserAgent, err = sipgo.NewUA(append(options, sipgo.WithUserAgenTLSConfig(dialling))...); err != nil {
		return nil, err
	}
	if s.Server, err = sipgo.NewServer(s.UserAgent); err != nil {
		return nil, err
	}
	if s.Client, err = sipgo.NewClient(s.UserAgent); err != nil {
		return nil, err
	}
	s.Client.TxRequester = s
	return s, nil
}

// Serve takes TLS connections until the listener is closed.
func (s *Stack) Serve(tcp net.Listener) error {
	return s.Server.ServeTLS(listener{tcp, s.listening})
}

type listener struct {
	net.Listener
	config *tls.Config
}

// An accepted connection has a type of its own, which is how we remember who dialled.
type accepted struct{ *tls.Conn }

func (l listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return accepted{tls.Server(conn, l.config)}, nil
}

// Sender says who sent a request. Call it first in a handler: it fails once the sender has gone.
func (s *Stack) Sender(req *sip.Request) (siptrust.Peer, error) {
	// Never use tx.Connection. If the sender has gone, that is whichever connection its Via names.
	conn, err := s.TransportLayer().GetConnection(req.Transport(), req.Source())
	if err != nil {
		return siptrust.Peer{}, fmt.Errorf("the sender has gone: %w", err)
	}
	defer release(conn)
	return s.peer(conn)
}

// peer judges the other end in the role that it had in the handshake.
func (s *Stack) peer(conn sip.Connection) (siptrust.Peer, error) {
	if stream, ok := conn.(*sip.TCPConnection); ok {
		switch secure := stream.Conn.(type) {
		case accepted:
			return s.policy.AuthenticateClient(secure.ConnectionState())
		case *tls.Conn:
			state := secure.ConnectionState()
			return s.policy.AuthenticateServer(state, state.ServerName)
		}
	}
	return siptrust.Peer{}, errors.New("the connection is not TLS")
}

// Request sends each request of s.Client. It returns no transaction for an ACK.
func (s *Stack) Request(ctx context.Context, req *sip.Request) (sip.ClientTransaction, error) {
	if req.Via() == nil {
		return nil, errors.New("the request has no Via")
	}
	// Left to itself, sipgo sends a sips: URI over UDP.
	req.SetTransport("TLS")
	req.Via().Transport = "TLS"
	if req.IsAck() {
		return nil, s.writeAck(ctx, req)
	}

	tx, err := s.TransactionLayer().NewClientTransaction(ctx, req)
	if err != nil {
		return nil, err
	}
	if err = s.checkNextHop(tx.Connection(), req); err == nil {
		err = tx.Init() // which writes the request
	}
	if err != nil {
		tx.Terminate()
		return nil, err
	}
	return tx, nil
}

func (s *Stack) writeAck(ctx context.Context, ack *sip.Request) error {
	conn, err := s.TransportLayer().ClientRequestConnection(ctx, ack)
	if err != nil {
		return err
	}
	defer release(conn)
	if err := s.checkNextHop(conn, ack); err != nil {
		return err
	}
	return conn.WriteMsg(ack)
}

// checkNextHop is needed because sipgo pools by address. No hook runs when it reuses a connection.
func (s *Stack) checkNextHop(conn sip.Connection, req *sip.Request) error {
	hop := req.Recipient
	if route := req.Route(); route != nil {
		hop = route.Address
	}
	peer, err := s.peer(conn)
	if err != nil {
		return err
	}
	if !peer.Is(hop.Host) {
		return fmt.Errorf("%w: the connection for %q leads to %q", siptrust.ErrDomainMismatch, hop.Host, peer.Identities)
	}
	return nil
}

// release gives back the reference that sipgo's pool has counted for us.
func release(conn sip.Connection) { _, _ = conn.TryClose() }
