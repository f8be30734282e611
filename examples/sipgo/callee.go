package main

import (
	"errors"
	"log"
	"net/netip"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// Where a TURN server would give an IPv6-only peer an IPv4 address.
var mediaRelay = netip.MustParseAddr("192.0.2.7")

// A callee is bob@b.test, who has only IPv6.
type callee struct {
	*node
	acked chan struct{}
	log   *log.Logger
}

func (c *callee) handle(req *sip.Request, tx sip.ServerTransaction) {
	// A domain vouches for its own users only.
	peer, err := c.Peer(tx)
	if err != nil || req.From() == nil || !peer.Is(req.From().Address.String()) {
		respond(tx, req, 403, "Forbidden")
		return
	}
	c.log.Printf("callee: %s from %v", req.Method, peer.Identities[0])
	switch {
	case req.IsInvite():
		c.answer(req, tx)
	case req.IsAck():
		c.acked <- struct{}{}
	default:
		respond(tx, req, 200, "OK")
	}
}

func (c *callee) answer(req *sip.Request, tx sip.ServerTransaction) {
	route, errRoute := siptrust.UASRouteSet(Values(req, "Record-Route"))
	body, errBody := c.answerSDP(req.Body())
	if err := errors.Join(errRoute, errBody); err != nil {
		c.log.Printf("callee: %v", err)
		respond(tx, req, 488, "Not Acceptable Here")
		return
	}
	c.log.Printf("callee: route set %v", route)
	res := sip.NewSDPResponseFromRequest(req, body)
	res.AppendHeader(&sip.ContactHeader{Address: sip.Uri{Scheme: "sips", User: "bob", Host: "b.test"}})
	send(tx, res)
}

func (c *callee) answerSDP(offer []byte) ([]byte, error) {
	streams, err := siptrust.Streams(offer)
	if err != nil {
		return nil, err
	}
	if len(streams) != 1 {
		return nil, errors.New("this example answers exactly one stream")
	}
	addr, err := streams[0].AnswerAddr(netip.IPv6Loopback())
	if errors.Is(err, siptrust.ErrNeedsMediaRelay) {
		c.log.Printf("callee: the offer is %v, so media goes through a relay", streams[0].Type)
		addr, err = streams[0].AnswerAddr(mediaRelay)
	}
	if err != nil {
		return nil, err
	}
	return describe(addr)
}
