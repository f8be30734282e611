package main

import (
	"context"
	"errors"
	"log"
	"net"
	"net/netip"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// Where a TURN server would give an IPv6-only peer an IPv4 address.
var mediaRelay = netip.MustParseAddr("192.0.2.7")

// A callee is bob@b.test, who has only IPv6. It uses sipgo's own dialog helpers.
type callee struct {
	*node
	dialogs *sipgo.DialogServerCache
	ended   chan error
	log     *log.Logger
}

func (c *callee) start(listener net.Listener) {
	c.dialogs = sipgo.NewDialogServerCache(c.client, sip.ContactHeader{Address: sip.Uri{Scheme: "sips", User: "bob", Host: "b.test"}})
	c.server.OnNoRoute(c.handle)
	c.serve(listener)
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
		c.ended <- c.answer(req, tx)
	case req.IsAck():
		if err := c.dialogs.ReadAck(req, tx); err != nil {
			c.log.Printf("callee: %v", err)
		}
	default:
		respond(tx, req, 405, "Method Not Allowed")
	}
}

// answer hangs up as soon as it has the ACK.
func (c *callee) answer(req *sip.Request, tx sip.ServerTransaction) error {
	body, err := c.answerSDP(req.Body())
	if err != nil {
		respond(tx, req, 488, "Not Acceptable Here")
		return err
	}
	dialog, err := c.dialogs.ReadInvite(req, tx)
	if err != nil {
		return err
	}
	defer func() { _ = dialog.Close() }()
	if err := dialog.RespondSDP(body); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	return dialog.Bye(ctx)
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
