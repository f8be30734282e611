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
		{"a self-signed peer that is a CA", root.Pool(), of(other.Certificate), "reissued with CA:FALSE and pin it"},
		{"or of version 1", root.Pool(), of(&version1), "reissued with CA:FALSE and pin it"},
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
