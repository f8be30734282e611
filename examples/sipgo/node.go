package main

import (
	"crypto/tls"
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// A node is one sipgo user agent, with the glue.
type node struct {
	*Glue
	client *sipgo.Client
	server *sipgo.Server
}

// A tap sees the bytes that a node reads, after TLS.
type tap func(at sip.TransportReadProps, data []byte)

func newNode(glue *Glue, resolver *net.Resolver, tap tap) (n *node, err error) {
	n = &node{Glue: glue}
	glue.Locator.Resolver = resolver
	glue.UA, err = sipgo.NewUA(NoOwnTLS, sipgo.WithUserAgentDNSResolver(resolver),
		sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerReadFilter(
			func(at sip.TransportReadProps, data []byte) ([]byte, error) { tap(at, data); return data, nil })))
	if err != nil {
		return nil, err
	}
	if n.client, err = sipgo.NewClient(glue.UA); err != nil {
		return nil, err
	}
	n.client.TxRequester = glue
	n.server, err = sipgo.NewServer(glue.UA)
	return n, err
}

// serve answers TLS on the listeners until they are closed.
func (n *node) serve(authorize siptrust.Authorizer, listeners ...net.Listener) error {
	config, err := n.Policy.ServerConfig(authorize, n.TLS)
	if err != nil {
		return err
	}
	for _, listener := range listeners {
		go func() { _ = n.server.ServeTLS(tls.NewListener(listener, config)) }()
	}
	return nil
}

func addrOf(listener net.Listener) netip.AddrPort { return listener.Addr().(*net.TCPAddr).AddrPort() }

func respond(tx sip.ServerTransaction, req *sip.Request, status int, reason string, headers ...sip.Header) {
	if req.IsAck() {
		return
	}
	res := sip.NewResponseFromRequest(req, status, reason, nil)
	for _, header := range headers {
		res.AppendHeader(header)
	}
	send(tx, res)
}

func send(tx sip.ServerTransaction, res *sip.Response) {
	if err := tx.Respond(res); err != nil {
		log.Printf("sending %s: %v", res.StartLine(), err)
	}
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
