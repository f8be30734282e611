package siptrust_test

import (
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"net"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/siptrusttest"
)

// The certificates in these examples come from siptrusttest. A program would load its own with
// tls.LoadX509KeyPair, and its roots with x509.CertPool.AppendCertsFromPEM.

// Mutual TLS between two SIP domains.
func Example() {
	ca := siptrusttest.NewCA("Example CA")
	policy := siptrust.Policy{Roots: ca.Pool(), Cache: siptrust.NewChainCache(1000)}
	ownCert, clientCert := ca.Issue("URI:sip:b.example"), ca.Issue("URI:sip:a.example")

	// The server is b.example, and admits a.example.
	allowed, err := siptrust.AllowDomains("a.example")
	if err != nil {
		log.Fatal(err)
	}
	serverConfig, err := policy.ServerConfig(allowed, &tls.Config{Certificates: []tls.Certificate{ownCert}})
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
		config, err := policy.ClientConfig("sips:bob@b.example", &tls.Config{Certificates: []tls.Certificate{clientCert}})
		if err != nil {
			log.Fatal(err)
		}
		conn, err := tls.Dial("tcp", listener.Addr().String(), config)
		if err != nil {
			log.Fatal(err)
		}
		defer conn.Close()
		_, _ = conn.Read(make([]byte, 1)) // until the server hangs up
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

// A stack that makes a config for each destination.
func ExamplePolicy_VerifyServer() {
	ca := siptrusttest.NewCA("Example CA")
	roots := ca.Pool()

	policy := siptrust.Policy{Roots: roots} // nil Roots means the system's
	config := &tls.Config{
		ServerName:         "carrier.example",
		InsecureSkipVerify: true, // turns off the web's rules; the hook verifies the chain in their place
		VerifyConnection:   policy.VerifyServer("sips:carrier.example"),
	}

	// crypto/tls calls the hook in each handshake. A unit test can call it with no socket.
	carrier := siptrusttest.State(ca.Issue("URI:sip:carrier.example"))
	impostor := siptrusttest.State(ca.Issue("URI:sip:other.example"))
	fmt.Println(config.VerifyConnection(carrier))
	fmt.Println(config.VerifyConnection(impostor))
	// Output:
	// <nil>
	// siptrust: certificate is not for this SIP domain: wanted "carrier.example", found "other.example" (URI)
}

// A stack that has one config for all destinations, and sets ServerName to the URI's domain.
func ExamplePolicy_VerifyServerName() {
	ca := siptrusttest.NewCA("Example CA")
	policy := siptrust.Policy{Roots: ca.Pool()}
	config := &tls.Config{
		InsecureSkipVerify: true, // the hook verifies the chain
		VerifyConnection:   policy.VerifyServerName,
	}

	state := siptrusttest.State(ca.Issue("URI:sip:carrier.example"))
	state.ServerName = "carrier.example"
	fmt.Println(config.VerifyConnection(state))

	// When an IP address is dialled there is no name, and so nothing to prove.
	state.ServerName = ""
	fmt.Println(errors.Is(config.VerifyConnection(state), siptrust.ErrConfig))
	// Output:
	// <nil>
	// true
}

// A config that only listens. Never dial with it: the hook would judge the server as a client.
func ExamplePolicy_VerifyClient() {
	ca := siptrusttest.NewCA("Example CA")
	policy := siptrust.Policy{Roots: ca.Pool()}
	allowed, err := siptrust.AllowDomains("carrier.example")
	if err != nil {
		log.Fatal(err)
	}
	config := &tls.Config{
		Certificates:     []tls.Certificate{ca.Issue("URI:sip:example.com")},
		ClientAuth:       tls.RequestClientCert, // the hook verifies the chain, and refuses a client with none
		VerifyConnection: policy.VerifyClient(allowed),
	}

	carrier := siptrusttest.State(ca.Issue("URI:sip:carrier.example"))
	stranger := siptrusttest.State(ca.Issue("URI:sip:other.example"))
	anonymous := siptrusttest.State(tls.Certificate{})
	fmt.Println(config.VerifyConnection(carrier))
	fmt.Println(errors.Is(config.VerifyConnection(stranger), siptrust.ErrPeerNotAllowed))
	fmt.Println(errors.Is(config.VerifyConnection(anonymous), siptrust.ErrNoCertificate))
	// Output:
	// <nil>
	// true
	// true
}

// A stack that listens and dials with one config.
func Example_oneConfig() {
	ca := siptrusttest.NewCA("Example CA")
	policy := siptrust.Policy{Roots: ca.Pool()}
	own := &tls.Config{Certificates: []tls.Certificate{ca.Issue("URI:sip:example.com")}}
	allowed, err := siptrust.AllowDomains("example.com")
	if err != nil {
		log.Fatal(err)
	}

	listening, err := policy.ServerConfig(allowed, own)
	if err != nil {
		log.Fatal(err)
	}
	config := own.Clone()
	config.InsecureSkipVerify = true // the hook verifies the chain
	config.VerifyConnection = policy.VerifyServerName
	// Only a server calls this, and it then uses the result in place of config.
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return listening, nil }

	// The rest plays the stack, which dials itself under two names.
	listener, err := tls.Listen("tcp", "127.0.0.1:0", config)
	if err != nil {
		log.Fatal(err)
	}
	defer listener.Close()
	for _, domain := range []string{"example.com", "carrier.example"} {
		served := make(chan error)
		go func() {
			conn, err := listener.Accept()
			if err != nil {
				log.Fatal(err)
			}
			defer conn.Close()
			served <- conn.(*tls.Conn).Handshake()
		}()
		conn, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			log.Fatal(err)
		}
		dialling := config.Clone()
		dialling.ServerName = domain
		err = tls.Client(conn, dialling).Handshake()
		fmt.Printf("%s: dialled %t, served %t\n", domain, err == nil, <-served == nil)
		_ = conn.Close()
	}
	// Output:
	// example.com: dialled true, served true
	// carrier.example: dialled false, served false
}

func ExampleMatch() {
	cert := siptrusttest.NewCA("Example CA").Issue("DNS:*.pstn.example.com").Leaf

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
	ca := siptrusttest.NewCA("Example CA")
	var policy siptrust.Policy
	get, err := policy.CertificateSelector(ca.Issue("URI:sip:a.example"), ca.Issue("URI:sip:b.example"))
	if err != nil {
		log.Fatal(err)
	}
	base := &tls.Config{GetCertificate: get} // for Policy.ServerConfig

	cert, err := base.GetCertificate(&tls.ClientHelloInfo{ServerName: "b.example"})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(policy.Identities(cert.Leaf))
	// Output: [b.example (URI)]
}

// A PBX whose certificate is for the wrong name, and from no CA that we trust.
func ExamplePolicy_WithPins() {
	box := siptrusttest.NewCA("The box itself").Issue("CN:localhost")
	fingerprint := fmt.Sprintf("%X", sha256.Sum256(box.Leaf.Raw)) // or: openssl x509 -noout -fingerprint -sha256

	policy, err := siptrust.Policy{}.WithPins(map[string][]string{"pbx.example": {fingerprint}})
	if err != nil {
		log.Fatal(err)
	}
	peer, err := policy.AuthenticateServer(siptrusttest.State(box), "sips:pbx.example")
	fmt.Println(peer.Identities, err)
	fmt.Println(peer.Is("localhost"))
	// Output:
	// [pbx.example (pin)] <nil>
	// false
}
