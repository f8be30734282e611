package chain_test

import (
	"crypto/tls"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

var root = testpki.NewRoot("Test Root")

func of[T any](items ...T) []T { return items }

func trusting(p siptrust.Policy) siptrust.Policy {
	p.Roots = root.Pool()
	return p
}

// asServer is a client's verdict on a server that presents cert.
func asServer(p siptrust.Policy, cert *testpki.Cert, aus string) error {
	client, _ := loopback.Handshake(testpki.Must(p.ClientConfig(aus, nil)), cert.Config())
	return client.Err
}

// asClient is a server's verdict on a client that presents cert.
func asClient(p siptrust.Policy, cert *testpki.Cert) error {
	config := cert.Config()
	config.InsecureSkipVerify, config.MaxVersion = true, tls.VersionTLS12
	_, server := loopback.Handshake(config, testpki.Must(p.ServerConfig(siptrust.AllowAny(), root.Leaf().Config())))
	return server.Err
}
