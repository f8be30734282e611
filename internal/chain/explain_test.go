package chain_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestUnknownAuthorityNamesItsCause(t *testing.T) {
	other := testpki.NewRoot("Other Root")
	below := func(issuer *testpki.Cert) *testpki.Cert {
		return issuer.Issue(testpki.Spec{Names: of("CN:Issuing CA"), CA: true}).Leaf("DNS:a.example")
	}
	version1 := *testpki.SelfSigned(testpki.Spec{}).Certificate
	version1.Version = 1
	sha1 := testpki.Spec{Names: of("DNS:a.example"), Edit: func(c *x509.Certificate) { c.SignatureAlgorithm = x509.ECDSAWithSHA1 }}
	for _, tt := range []struct {
		name  string
		roots *x509.CertPool
		chain []*x509.Certificate
		says  string
	}{
		{"a missing intermediate", root.Pool(), below(root).Chain()[:1], `issuer "Issuing CA" was not sent: the peer must send each intermediate`},
		{"a root that is not in Roots", root.Pool(), below(other).Chain(), `"Other Root", which is not in Policy.Roots`},
		{"and is sent", root.Pool(), append(below(other).Chain(), other.Certificate), `ends at the root "Other Root"`},
		{"a self-signed peer", root.Pool(), testpki.SelfSigned(testpki.Spec{Names: of("CN:pbx")}).Chain(), `self-signed, by "pbx": pin it`},
		{"a self-signed peer that is a CA", root.Pool(), of(other.Certificate), "pin it with Policy.WithPins, or make it the Roots of its own domain alone with Policy.WithDomains"},
		{"or of version 1", root.Pool(), of(&version1), "alone with Policy.WithDomains"},
		{"or under an empty pool, which it must not go in", x509.NewCertPool(), of(other.Certificate), "alone with Policy.WithDomains"},
		{"an issuer with no CN", root.Pool(), testpki.SelfSigned(testpki.Spec{}).Chain(), `by "siptrust test"`},
		{"an empty pool", x509.NewCertPool(), below(root).Chain(), `an empty pool, so nobody is trusted: load the root of "Test Root"`},
		{"the system's roots", nil, below(root).Chain(), "Policy.Roots is nil"},
		{"a root with a new key", root.Pool(), testpki.NewRoot("Test Root").Leaf().Chain(), `named "Test Root" is at hand`},
		{"SHA-1", root.Pool(), root.Issue(sha1).Chain(), "reissue it with SHA-256"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			_, err := siptrust.Policy{Roots: tt.roots}.AuthenticateClient(tls.ConnectionState{PeerCertificates: tt.chain})
			verdict.Require(t, err, siptrust.ErrUntrustedChain, tt.says)
			require.ErrorAs(t, err, new(x509.UnknownAuthorityError))
		})
	}
}

func TestErrorSaysWhichCertificateIsOutOfDate(t *testing.T) {
	for want, level := range map[string]int{"the leaf": 2, `the CA "1"`: 1, `the root "0"`: 0} {
		for says, year := range map[string]int{" expired on 2001-01-01": 2000, " is not valid until 2100-01-01": 2100} {
			var line []*testpki.Cert
			for i := range 3 {
				spec := testpki.Spec{Names: of(fmt.Sprint("CN:", i)), CA: i < 2, Edit: func(c *x509.Certificate) {
					if i == level {
						c.NotBefore = time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)
						c.NotAfter = c.NotBefore.AddDate(1, 0, 0)
					}
				}}
				if i == 0 {
					line = of(testpki.SelfSigned(spec))
				} else {
					line = append(line, line[i-1].Issue(spec))
				}
			}
			for _, chain := range of(line[2].Chain(), append(line[2].Chain(), line[0].Certificate)) {
				_, err := siptrust.Policy{Roots: line[0].Pool()}.AuthenticateClient(tls.ConnectionState{PeerCertificates: chain})
				verdict.Require(t, err, siptrust.ErrUntrustedChain, want+says)
				require.ErrorAs(t, err, new(x509.CertificateInvalidError))
			}
		}
	}
}

func TestRefusalNamesAnAlgorithmThatGoLacks(t *testing.T) {
	pssCA := func(issue func(testpki.Spec) *testpki.Cert) (ca *testpki.Cert, leaf *x509.Certificate) {
		ca = issue(testpki.Spec{Names: of("CN:PSS CA"), CA: true, Key: testpki.RSAKey()})
		spec := testpki.Spec{Edit: func(c *x509.Certificate) { c.SignatureAlgorithm = x509.SHA256WithRSAPSS }}
		return ca.WithPSSKey(), ca.Issue(spec).Certificate
	}
	pssRoot, belowRoot := pssCA(testpki.SelfSigned)
	intermediate, belowIntermediate := pssCA(root.Issue)
	otherSalt := *belowRoot
	otherSalt.SignatureAlgorithm = x509.UnknownSignatureAlgorithm // as Go parses PSS with OpenSSL's longest salt

	for _, tt := range []struct {
		name  string
		roots *x509.CertPool
		chain []*x509.Certificate
		says  string
	}{
		{"a root in Roots", pssRoot.Pool(), of(belowRoot), `"PSS CA" is in Policy.Roots, but has signed with RSA-PSS`},
		{"a root that is sent too", pssRoot.Pool(), of(belowRoot, pssRoot.Certificate), `the CA "PSS CA" has a key of the kind RSA-PSS`},
		{"an intermediate", root.Pool(), of(belowIntermediate, intermediate.Certificate), `the CA "PSS CA" has a key of the kind RSA-PSS`},
		{"a signature", root.Pool(), of(&otherSalt), "the leaf is signed with RSA-PSS, in a form that Go cannot check"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			_, err := siptrust.Policy{Roots: tt.roots}.AuthenticateClient(tls.ConnectionState{PeerCertificates: tt.chain})
			verdict.Require(t, err, siptrust.ErrUntrustedChain, tt.says)
			require.NotContains(t, err.Error(), "add it")
		})
	}
}

func TestExpiredSelfSignedPeerIsToldOfPins(t *testing.T) {
	later := func() time.Time { return time.Now().Add(48 * time.Hour) }
	policy := siptrust.Policy{Roots: root.Pool(), Now: later}
	_, err := policy.AuthenticateClient(testpki.SelfSigned(testpki.Spec{}).State())
	verdict.Require(t, err, siptrust.ErrUntrustedChain, "the leaf expired", "Policy.WithPins")
	_, err = policy.AuthenticateClient(root.Leaf().State())
	require.NotContains(t, err.Error(), "WithPins")
}
