package main

import (
	"errors"
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// A node is an Agent, with a client and a server on it.
type node struct {
	*sipgotrust.Agent
	client *sipgo.Client
	server *sipgo.Server
}

func newNode(config sipgotrust.Config, options ...sipgo.UserAgentOption) (*node, error) {
	agent, err := sipgotrust.New(config, options...)
	if err != nil {
		return nil, err
	}
	client, errClient := agent.NewClient()
	server, errServer := sipgo.NewServer(agent.UA())
	if err := errors.Join(errClient, errServer); err != nil {
		return nil, errors.Join(err, agent.Close())
	}
	return &node{agent, client, server}, nil
}

// serve answers TLS on the listeners until the node is closed.
func (n *node) serve(listeners ...net.Listener) {
	for _, inner := range listeners {
		listener := n.Listener(inner)
		go func() {
			if err := n.server.ServeTLS(listener); !errors.Is(err, net.ErrClosed) {
				log.Printf("serving %v: %v", listener.Addr(), err)
			}
		}()
	}
}

// serveUDP answers on a socket until that is closed.
func (n *node) serveUDP(socket net.PacketConn) {
	go func() {
		if err := n.server.ServeUDP(socket); err != nil {
			log.Printf("serving %v: %v", socket.LocalAddr(), err)
		}
	}()
}

func addrOf(listener net.Listener) netip.AddrPort { return listener.Addr().(*net.TCPAddr).AddrPort() }

func respond(tx sip.ServerTransaction, req *sip.Request, status int, reason string) {
	if !req.IsAck() {
		send(tx, sip.NewResponseFromRequest(req, status, reason, nil))
	}
}

func send(tx sip.ServerTransaction, res *sip.Response) {
	if err := tx.Respond(res); err != nil {
		log.Printf("sending %s: %v", res.StartLine(), err)
	}
}

func values(msg sip.Message, name string) (texts []string) {
	for _, header := range msg.GetHeaders(name) {
		texts = append(texts, header.Value())
	}
	return texts
}

// setHeaders replaces every header of one name.
func setHeaders(req *sip.Request, name string, values []string) {
	for _, header := range req.GetHeaders(name) {
		req.RemoveHeader(header.Name())
	}
	for _, value := range values {
		req.AppendHeader(sip.NewHeader(name, value))
	}
}

// describe returns an SDP body with one audio stream. No media is ever sent.
func describe(addr netip.Addr) ([]byte, error) {
	connection, err := siptrust.SDPConnectionLine(addr)
	if err != nil {
		return nil, err
	}
	return fmt.Appendf(nil, "v=0\r\no=- 1 1 %s\r\ns=-\r\n%s\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n", connection[len("c="):], connection), nil
}
