package chain_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestLeafKeyUsage(t *testing.T) {
	withUsage := func(usage x509.KeyUsage) func(*x509.Certificate) {
		return func(c *x509.Certificate) { c.KeyUsage = usage }
	}
	for _, tt := range []struct {
		name string
		edit func(*x509.Certificate)
		want error
	}{
		{"no extension", withUsage(0), nil},
		{"digitalSignature", withUsage(x509.KeyUsageDigitalSignature), nil},
		{"keyEncipherment", withUsage(x509.KeyUsageKeyEncipherment), nil},
		{"keyAgreement", withUsage(x509.KeyUsageKeyAgreement | x509.KeyUsageCRLSign), nil},
		{"all the others", withUsage(0x1ff &^ (x509.KeyUsageDigitalSignature | x509.KeyUsageKeyEncipherment | x509.KeyUsageKeyAgreement)), siptrust.ErrKeyUsage},
		{"no bits", func(c *x509.Certificate) {
			c.ExtraExtensions = of(pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 15}, Value: []byte{3, 2, 7, 0}})
		}, siptrust.ErrKeyUsage},
	} {
		t.Run(tt.name, func(t *testing.T) {
			ca := root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true, Edit: withUsage(x509.KeyUsageCertSign)})
			leaf := ca.Issue(testpki.Spec{Names: of("URI:sip:a.example"), Edit: tt.edit})
			verdict.Require(t, asServer(trusting(siptrust.Policy{}), leaf, "a.example"), tt.want, "digitalSignature")
			verdict.Require(t, asClient(trusting(siptrust.Policy{}), leaf), tt.want, "digitalSignature")
		})
	}
}

func TestUsageOfTheCAs(t *testing.T) {
	server := of(x509.ExtKeyUsageServerAuth)
	emptyList := func(c *x509.Certificate) {
		c.ExtraExtensions = of(pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Value: []byte{0x30, 0}})
	}
	for _, tt := range []struct {
		name               string
		ca                 testpki.Spec
		policy             siptrust.Policy
		asServer, asClient error
	}{
		{"serverAuth", testpki.Spec{Usage: server}, siptrust.Policy{}, nil, siptrust.ErrKeyUsage},
		{"serverAuth, for clients too", testpki.Spec{Usage: server}, siptrust.Policy{AllowServerAuthClients: true}, nil, nil},
		{"clientAuth", testpki.Spec{Usage: of(x509.ExtKeyUsageClientAuth)}, siptrust.Policy{}, siptrust.ErrKeyUsage, nil},
		{"an empty list", testpki.Spec{Edit: emptyList}, siptrust.Policy{}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage},
		{"another unknown usage", testpki.Spec{Edit: func(c *x509.Certificate) { c.UnknownExtKeyUsage = of(asn1.ObjectIdentifier{1, 2, 3}) }},
			siptrust.Policy{}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage},
		{"its sipDomain is not the leaf's", testpki.Spec{SIPUsage: true}, siptrust.Policy{RequireSIPUsage: true}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage},
	} {
		t.Run(tt.name, func(t *testing.T) {
			tt.ca.Names, tt.ca.CA = of("CN:CA"), true
			top := testpki.SelfSigned(tt.ca)
			for anchor, ca := range map[*testpki.Cert]*testpki.Cert{top: top, root: root.Issue(tt.ca)} {
				tt.policy.Roots = anchor.Pool()
				verdict.Require(t, asServer(tt.policy, ca.Leaf("URI:sip:a.example"), "a.example"), tt.asServer)
				verdict.Require(t, asClient(tt.policy, ca.Leaf("URI:sip:a.example")), tt.asClient)
			}
		})
	}
}

func TestUsageErrorListsWhatThereIs(t *testing.T) {
	leaf := root.Issue(testpki.Spec{Edit: func(c *x509.Certificate) { c.UnknownExtKeyUsage = of(asn1.ObjectIdentifier{1, 2, 3}) }})
	err := asClient(trusting(siptrust.Policy{}), leaf)
	verdict.Require(t, err, siptrust.ErrKeyUsage, `"1.2.3"`)
	assert.NotContains(t, err.Error(), "AllowServerAuthClients", "which would not help")
}
