// Package siptrusttest makes throwaway certificates for the tests of a SIP stack.
//
//	ca := siptrusttest.NewCA("Test CA")
//	policy := siptrust.Policy{Roots: ca.Pool()}
//	cert := ca.Issue("URI:sip:example.com")
//	peer, err := policy.AuthenticateServer(siptrusttest.State(cert), "sips:example.com")
//
// Keys live in memory only. Like net/http/httptest, the package panics on misuse.
package siptrusttest

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
	"sync/atomic"
	"time"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const day = 24 * time.Hour

// A CA is a root that issues certificates. Make one with [NewCA]. It is safe for concurrent use.
type CA struct {
	root      *testpki.Cert
	crlNumber atomic.Int64 // of the last CRL
}

// NewCA returns a new root with that Common Name. It is good for a year, so a test that moves
// the clock sees its leaves expire first.
func NewCA(name string) *CA {
	spec := testpki.Spec{Names: []string{"CN:" + name}, CA: true, Edit: goodFor(365 * day)}
	return &CA{root: testpki.SelfSigned(spec)}
}

// Pool returns a new pool that holds the CA alone, for Policy.Roots.
func (ca *CA) Pool() *x509.CertPool { return ca.mustRoot().Pool() }

// Issue returns a certificate with a new key, and with Leaf set. It is good for a day, and for
// both roles: it lists serverAuth, clientAuth and id-kp-sipDomain.
//
// A name is spelt as OpenSSL prints it: "URI:sip:example.com", "DNS:*.example.com",
// "IP:192.0.2.1" or "CN:example.com". It is encoded as written, so you can make a wrong
// certificate too. Issue panics on a name that crypto/x509 cannot write or read back.
func (ca *CA) Issue(names ...string) tls.Certificate {
	return ca.mustRoot().Issue(testpki.Spec{
		Names:    names,
		Usage:    []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		SIPUsage: true,
		Edit:     goodFor(day),
	}).TLS()
}

// CRL returns a CRL in DER, for siptrust.ParseCRLs. It lists the given certificates and no
// others, is current for a day, and supersedes the CA's earlier CRLs. CRL panics on a certificate
// that the CA has not issued.
func (ca *CA) CRL(revoked ...tls.Certificate) []byte {
	root := ca.mustRoot()
	var listed []*testpki.Cert
	for i, cert := range revoked {
		chain := parse(cert)
		if len(chain) == 0 || chain[0].CheckSignatureFrom(root.Certificate) != nil {
			panic(fmt.Sprintf("siptrusttest: %q has not issued certificate %d of %d", root.Subject.CommonName, i+1, len(revoked)))
		}
		listed = append(listed, &testpki.Cert{Certificate: chain[0]})
	}
	return root.EditedCRL(func(crl *x509.RevocationList) {
		crl.Number = big.NewInt(ca.crlNumber.Add(1))
		crl.NextUpdate = time.Now().Add(day)
	}, listed...)
}

// State returns the state of a complete handshake in which the peer has shown cert. The hooks
// and the Authenticate methods of a Policy take it. For Policy.VerifyServerName, set its
// ServerName first. The zero Certificate stands for a client that has shown none.
func State(cert tls.Certificate) tls.ConnectionState {
	return tls.ConnectionState{Version: tls.VersionTLS13, HandshakeComplete: true, PeerCertificates: parse(cert)}
}

func (ca *CA) mustRoot() *testpki.Cert {
	if ca == nil || ca.root == nil {
		panic("siptrusttest: make a CA with NewCA")
	}
	return ca.root
}

func goodFor(lifetime time.Duration) func(*x509.Certificate) {
	return func(template *x509.Certificate) { template.NotAfter = time.Now().Add(lifetime) }
}

// parse reads the bytes that a peer would be sent. Leaf may be unset.
func parse(cert tls.Certificate) (chain []*x509.Certificate) {
	for _, der := range cert.Certificate {
		parsed, err := x509.ParseCertificate(der)
		if err != nil {
			panic("siptrusttest: " + err.Error())
		}
		chain = append(chain, parsed)
	}
	return chain
}
