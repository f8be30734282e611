package interop

import (
	"crypto"
	"crypto/elliptic"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// BenchmarkHandshake times both ends of a mutual TLS 1.3 handshake.
func BenchmarkHandshake(b *testing.B) {
	ec := func(curve elliptic.Curve) func() crypto.Signer {
		return func() crypto.Signer { return testpki.ECKey(curve) }
	}
	rsa := func() crypto.Signer { return testpki.RSAKey() }
	for _, tt := range []struct {
		name           string
		caKey, leafKey func() crypto.Signer
		chains         int // two take turns in a cache of one, so that each is new to it
		resume         bool
	}{
		{"first", ec(elliptic.P384()), ec(elliptic.P256()), 2, false},
		{"repeat", ec(elliptic.P384()), ec(elliptic.P256()), 1, false},
		{"resumed", ec(elliptic.P384()), ec(elliptic.P256()), 1, true},
		{"rsa-first", rsa, rsa, 2, false},
		{"rsa-repeat", rsa, rsa, 1, false},
	} {
		root := testpki.SelfSigned(testpki.Spec{Names: []string{"CN:Root"}, CA: true, Key: tt.caKey()})
		ca := root.Issue(testpki.Spec{Names: []string{"CN:CA"}, CA: true, Key: tt.caKey()})
		roots := root.Pool()
		base := func(name string) *tls.Config {
			config := ca.Issue(testpki.Spec{Names: []string{"DNS:" + name}, Key: tt.leafKey(),
				Usage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}}).Config()
			config.RootCAs, config.ClientCAs, config.ClientAuth, config.ServerName = roots, roots, tls.RequireAndVerifyClientCert, "b.example"
			return config
		}
		for _, by := range []string{"peer", "siptrust"} {
			b.Run(tt.name+"/by="+by, func(b *testing.B) {
				clientPolicy := siptrust.Policy{Roots: roots, Cache: siptrust.NewChainCache(1)}
				serverPolicy := siptrust.Policy{Roots: roots, Cache: siptrust.NewChainCache(1)}
				var pairs [][2]*tls.Config
				for range tt.chains {
					client, server := base("a.example"), base("b.example")
					if tt.resume {
						client.ClientSessionCache = tls.NewLRUClientSessionCache(1)
					}
					if by == "siptrust" {
						client = testpki.Must(clientPolicy.ClientConfig("sips:b.example", client))
						server = testpki.Must(serverPolicy.ServerConfig(testpki.Must(siptrust.AllowDomains("a.example")), server))
					}
					pairs = append(pairs, [2]*tls.Config{client, server})
				}
				handshakes(b, pairs, tt.resume)
			})
		}
	}
}

// handshakes reuses one TCP connection, so that only TLS is timed.
func handshakes(b *testing.B, pairs [][2]*tls.Config, resume bool) {
	clientConn, serverConn, err := loopback.Connect()
	require.NoError(b, err)
	defer clientConn.Close()
	defer serverConn.Close()
	require.NoError(b, clientConn.SetDeadline(time.Time{}))
	require.NoError(b, serverConn.SetDeadline(time.Time{}))
	i := 0
	handshake := func() bool {
		i++
		pair := pairs[i%len(pairs)]
		client, server := loopback.HandshakeOn(tls.Client(clientConn, pair[0]), tls.Server(serverConn, pair[1]))
		if client.Err != nil || server.Err != nil {
			b.Fatal(client.Err, server.Err)
		}
		return client.State.DidResume
	}
	handshake()
	for b.Loop() {
		if handshake() != resume {
			b.Fatal("the wrong kind of handshake")
		}
	}
}

// BenchmarkLookup sets a list of 100 domains, as the peer, beside one of 100,000.
// The same number of names, 100, take turns against each; in the "-all" rows
// every name of the list does, which shows the cost of the CPU's cache misses.
func BenchmarkLookup(b *testing.B) {
	for _, rows := range []struct {
		suffix string
		asked  int
	}{{"", 100}, {"-all", 100_000}} {
		for _, list := range []struct {
			by   string
			size int
		}{{"peer", 100}, {"siptrust", 100_000}} {
			domains, certs := make([]string, list.size), make([]tls.Certificate, list.size)
			for i := range domains {
				domains[i] = fmt.Sprintf("tenant%06d.example", i)
				certs[i].Leaf = testpki.AddNames(&x509.Certificate{}, "URI:sip:"+domains[i])
			}
			asked := make([]string, min(rows.asked, list.size))
			for i := range asked {
				asked[i] = fmt.Sprintf("tenant%06d.example", i*(list.size/len(asked)))
			}
			b.Run("allow-list"+rows.suffix+"/by="+list.by, func(b *testing.B) {
				authorize := testpki.Must(siptrust.AllowDomains(domains...))
				peer := siptrust.Peer{Identities: make([]siptrust.Identity, 1)}
				for i := 0; b.Loop(); i = next(i, asked) {
					peer.Identities[0].Domain = asked[i]
					if err := authorize(peer); err != nil {
						b.Fatal(err)
					}
				}
			})
			b.Run("certificate"+rows.suffix+"/by="+list.by, func(b *testing.B) {
				get := testpki.Must(siptrust.Policy{}.CertificateSelector(certs...))
				hello := new(tls.ClientHelloInfo)
				fallback := testpki.Must(get(hello))
				for i := 0; b.Loop(); i = next(i, asked) {
					hello.ServerName = asked[i]
					if cert, _ := get(hello); (cert == fallback) != (i == 0) {
						b.Fatal("the wrong certificate")
					}
				}
			})
		}
	}
}

func next(i int, names []string) int {
	if i++; i == len(names) {
		return 0
	}
	return i
}
