package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log"
	"sync/atomic"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// New CRLs, roots and own certificates take effect without a restart.
func Example_renewal() {
	allowed, err := siptrust.AllowDomains("a.example")
	if err != nil {
		log.Fatal(err)
	}
	type settings struct {
		policy siptrust.Policy
		config *tls.Config
	}
	var current atomic.Pointer[settings]
	cache := siptrust.NewChainCache(1000)

	// Call this whenever a file changes. After an error the old settings stay.
	reload := func(roots *x509.CertPool, own tls.Certificate, crlFiles ...[]byte) error {
		crls, err := siptrust.ParseCRLs(crlFiles...)
		if err != nil {
			return err
		}
		policy := siptrust.Policy{Roots: roots, Cache: cache, CRLs: func() *siptrust.CRLSet { return crls }}
		config, err := policy.ServerConfig(allowed, &tls.Config{Certificates: []tls.Certificate{own}})
		if err != nil {
			return err
		}
		current.Store(&settings{policy, config})
		return nil
	}
	// The listener's config never changes.
	listening := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return current.Load().config, nil
	}}
	// An open connection is judged again by its state. Close it if this fails.
	rejudge := func(state tls.ConnectionState) error {
		peer, err := current.Load().policy.AuthenticateClient(state)
		if err != nil {
			return err
		}
		return allowed(peer)
	}

	// The rest plays the part of the clients, and of the operator.
	newCA := testpki.NewRoot("New CA")
	connect := func(client *testpki.Cert) loopback.End {
		policy := siptrust.Policy{Roots: client.Issuer.Pool()}
		_, server := loopback.Handshake(testpki.Must(policy.ClientConfig("sips:b.example", client.Config())), listening)
		return server
	}
	client := ca.Leaf("URI:sip:a.example")
	fmt.Println("start:", reload(roots, certB, ca.CRL()))
	open := connect(client)
	fmt.Println("connects:", open.Err, rejudge(open.State))

	fmt.Println("new CRL:", reload(roots, certB, ca.CRL(client)))
	fmt.Println("revoked:", errors.Is(connect(client).Err, siptrust.ErrRevoked), errors.Is(rejudge(open.State), siptrust.ErrRevoked))

	fmt.Println("new root and certificate:", reload(newCA.Pool(), newCA.Leaf("URI:sip:b.example").TLS(), newCA.CRL()))
	fmt.Println("connects:", connect(newCA.Leaf("URI:sip:a.example")).Err)
	// Output:
	// start: <nil>
	// connects: <nil> <nil>
	// new CRL: <nil>
	// revoked: true true
	// new root and certificate: <nil>
	// connects: <nil>
}
