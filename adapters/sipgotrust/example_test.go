package sipgotrust_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"log"
	"net"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/siptrusttest"
)

// A trunk on mutual TLS: a.test sends a request to b.test.
func Example() {
	ca := siptrusttest.NewCA("Example CA")
	ownA := &tls.Config{Certificates: []tls.Certificate{ca.Issue("URI:sip:a.test")}}
	ownB := &tls.Config{Certificates: []tls.Certificate{ca.Issue("URI:sip:b.test")}}
	policy := siptrust.Policy{Roots: ca.Pool()}
	allowed, err := siptrust.AllowDomains("a.test")
	if err != nil {
		log.Fatal(err)
	}
	b, err := sipgotrust.New(sipgotrust.Config{Policy: policy, TLS: ownB, Allow: allowed})
	if err != nil {
		log.Fatal(err)
	}
	defer b.Close()
	server, err := sipgo.NewServer(b.UA())
	if err != nil {
		log.Fatal(err)
	}
	server.OnOptions(func(req *sip.Request, tx sip.ServerTransaction) {
		// A domain vouches for its own users only.
		status, reason := sip.StatusOK, "OK"
		if peer, err := b.Peer(tx); err != nil || req.From() == nil || !peer.Is(req.From().Address.String()) {
			status, reason = sip.StatusForbidden, "Forbidden"
		}
		if err := tx.Respond(sip.NewResponseFromRequest(req, status, reason, nil)); err != nil {
			log.Print(err)
		}
	})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = server.ServeTLS(b.Listener(listener)) }() // until b closes

	a, err := sipgotrust.New(sipgotrust.Config{Policy: policy, TLS: ownA})
	if err != nil {
		log.Fatal(err)
	}
	defer a.Close()
	client, err := a.NewClient()
	if err != nil {
		log.Fatal(err)
	}
	for _, from := range []string{"a.test", "c.test"} {
		req := sip.NewRequest(sip.OPTIONS, sip.Uri{Scheme: "sips", Host: "b.test"})
		req.AppendHeader(&sip.FromHeader{Address: sip.Uri{User: "alice", Host: from}, Params: sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(8)}}})
		req.SetDestination(listener.Addr().String()) // in place of DNS; b.test is still what is verified
		res, err := client.Do(context.Background(), req)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(from, res.StatusCode)
	}
	// Output:
	// a.test 200
	// c.test 403
}
