package siptrust_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A program would load these with x509.CertPool.AppendCertsFromPEM and
// tls.LoadX509KeyPair.
var (
	ca           = testpki.NewRoot("Example CA")
	roots        = ca.Pool()
	certA, certB = ca.Leaf("URI:sip:a.example").TLS(), ca.Leaf("URI:sip:b.example").TLS()
)

// Mutual TLS between two SIP domains.
func Example() {
	policy := siptrust.Policy{Roots: roots, Cache: siptrust.NewChainCache(1000)}

	// The server is b.example, and admits a.example.
	allowed, err := siptrust.AllowDomains("a.example")
	if err != nil {
		log.Fatal(err)
	}
	serverConfig, err := policy.ServerConfig(allowed, &tls.Config{Certificates: []tls.Certificate{certB}})
	if err != nil {
		log.Fatal(err)
	}
	listener, err := tls.Listen("tcp", "127.0.0.1:0", serverConfig)
	if err != nil {
		log.Fatal(err)
	}
	defer listener.Close()

	// The client dials an address, and still demands the URI's domain.
	go func() {
		config, err := policy.ClientConfig("sips:bob@b.example", &tls.Config{Certificates: []tls.Certificate{certA}})
		if err != nil {
			log.Fatal(err)
		}
		conn, err := tls.Dial("tcp", listener.Addr().String(), config)
		if err != nil {
			log.Fatal(err)
		}
		_ = conn.Close()
	}()

	accepted, err := listener.Accept()
	if err != nil {
		log.Fatal(err)
	}
	conn := accepted.(*tls.Conn)
	defer conn.Close()
	if err := conn.Handshake(); err != nil {
		log.Fatal(err)
	}
	peer, err := policy.AuthenticateClient(conn.ConnectionState())
	fmt.Println(peer.Identities, err)
	fmt.Println(peer.Is("Alice <sip:alice@a.example>"), peer.Is("sip:mallory@c.example"))
	// Output:
	// [a.example (URI)] <nil>
	// true false
}

func ExampleMatch() {
	cert := ca.Leaf("DNS:*.pstn.example.com").Certificate

	_, err := siptrust.Match(cert, "sips:t1.pstn.example.com")
	if mismatch, ok := errors.AsType[*siptrust.MismatchError](err); ok {
		fmt.Println(mismatch.Identities, mismatch.Option)
	}
	fmt.Println(siptrust.Policy{AllowWildcards: true}.Match(cert, "sips:t1.pstn.example.com"))
	// Output:
	// [*.pstn.example.com (DNS)] AllowWildcards
	// *.pstn.example.com (DNS) <nil>
}

func ExampleDomain() {
	fmt.Println(siptrust.Domain("<sips:alice@Bücher.example:5061;maddr=192.0.2.1>"))
	// Output: xn--bcher-kva.example <nil>
}

func ExamplePolicy_CertificateSelector() {
	var policy siptrust.Policy
	get, err := policy.CertificateSelector(certA, certB)
	if err != nil {
		log.Fatal(err)
	}
	base := &tls.Config{GetCertificate: get} // for Policy.ServerConfig

	cert, err := base.GetCertificate(&tls.ClientHelloInfo{ServerName: "b.example"})
	fmt.Println(policy.Identities(cert.Leaf), err)
	// Output: [b.example (URI)] <nil>
}
