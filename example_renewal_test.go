package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log"
	"sync/atomic"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/siptrusttest"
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

	// The rest plays the part of the operator, and of crypto/tls when a client connects.
	connect := func(state tls.ConnectionState) error {
		config, err := listening.GetConfigForClient(&tls.ClientHelloInfo{})
		if err != nil {
			return err
		}
		return config.VerifyConnection(state)
	}
	ca := siptrusttest.NewCA("Example CA")
	own, client := ca.Issue("URI:sip:b.example"), ca.Issue("URI:sip:a.example")
	state := siptrusttest.State(client)
	fmt.Println("start:", reload(ca.Pool(), own, ca.CRL()))
	fmt.Println("connects:", connect(state), rejudge(state))

	fmt.Println("new CRL:", reload(ca.Pool(), own, ca.CRL(client)))
	fmt.Println("revoked:", errors.Is(connect(state), siptrust.ErrRevoked), errors.Is(rejudge(state), siptrust.ErrRevoked))

	newCA := siptrusttest.NewCA("New CA")
	fmt.Println("new root and certificate:", reload(newCA.Pool(), newCA.Issue("URI:sip:b.example"), newCA.CRL()))
	fmt.Println("connects:", connect(siptrusttest.State(newCA.Issue("URI:sip:a.example"))))
	// Output:
	// start: <nil>
	// connects: <nil> <nil>
	// new CRL: <nil>
	// revoked: true true
	// new root and certificate: <nil>
	// connects: <nil>
}
