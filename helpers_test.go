package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// root signs the certificates of most tests.
var root = testpki.NewRoot("Test Root")

var (
	serverAuth = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	clientAuth = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
)

func of[T any](items ...T) []T { return items }

// trusting returns p with root as its only root.
func trusting(p siptrust.Policy) siptrust.Policy {
	p.Roots = root.Pool()
	return p
}

func allow(domains ...string) siptrust.Authorizer {
	return testpki.Must(siptrust.AllowDomains(domains...))
}

// eachVersion runs a test under TLS 1.2 and under TLS 1.3.
func eachVersion(t *testing.T, test func(t *testing.T, version uint16)) {
	t.Helper()
	for _, version := range of[uint16](tls.VersionTLS12, tls.VersionTLS13) {
		t.Run(tls.VersionName(version), func(t *testing.T) { test(t, version) })
	}
}

// dial is the client's verdict on a server that presents cert.
func dial(t *testing.T, p siptrust.Policy, aus string, cert *testpki.Cert, version uint16) error {
	t.Helper()
	config, err := p.ClientConfig(aus, &tls.Config{MaxVersion: version})
	require.NoError(t, err)
	client, _ := loopback.Handshake(config, cert.Config())
	return client.Err
}

// accept is the server's end of a handshake with a client that presents cert,
// or nothing if that is nil.
func accept(t *testing.T, p siptrust.Policy, authorize siptrust.Authorizer, cert *testpki.Cert, version uint16) loopback.End {
	t.Helper()
	config, err := p.ServerConfig(authorize, root.Leaf("URI:sip:server.example").Config())
	require.NoError(t, err)
	_, server := loopback.Handshake(presenting(cert, version), config)
	return server
}

// presenting is a client that sends cert whatever CAs the server names.
func presenting(cert *testpki.Cert, version uint16) *tls.Config {
	return &tls.Config{InsecureSkipVerify: true, MaxVersion: version,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			if cert == nil {
				return &tls.Certificate{}, nil
			}
			return new(cert.TLS()), nil
		}}
}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, seed)) }

func pick[T any](rng *rand.Rand, items ...T) T { return items[rng.IntN(len(items))] }

// randomText joins up to n of the pieces.
func randomText(rng *rand.Rand, n int, pieces ...string) string {
	var text strings.Builder
	for range rng.IntN(n + 1) {
		text.WriteString(pick(rng, pieces...))
	}
	return text.String()
}

var (
	oidCommonName     = asn1.ObjectIdentifier{2, 5, 4, 3}
	oidSubjectAltName = asn1.ObjectIdentifier{2, 5, 29, 17}
	oidExtKeyUsage    = asn1.ObjectIdentifier{2, 5, 29, 37}
)

func errorOf[T any](_ T, err error) error { return err }

func crls(files ...[]byte) func() *siptrust.CRLSet {
	set := testpki.Must(siptrust.ParseCRLs(files...))
	return func() *siptrust.CRLSet { return set }
}
