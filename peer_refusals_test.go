package siptrust_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// A mail constraint with no leading dot is one host (RFC 5280, Section 4.2.1.10).
// crypto/x509 lets it cover the subdomains too, and so fails PKITS 4.13.24.
func TestMailConstraints(t *testing.T) {
	for _, tt := range []struct {
		name      string
		permitted []string
		address   string
		want      error
	}{
		{"a host permits its own mail", of("example.com"), "a@example.com", nil},
		{"in any case", of("Example.COM"), "a@EXAMPLE.com", nil},
		{"a host permits no subdomain", of("example.com"), "a@mail.example.com", siptrust.ErrNameConstraint},
		{"a leading dot permits subdomains", of(".example.com"), "a@mail.example.com", nil},
		{"a leading dot does not permit the host", of(".example.com"), "a@example.com", siptrust.ErrNameConstraint},
		{"one rule of several is enough", of("example.com", "mail.example.com"), "a@mail.example.com", nil},
		{"a mailbox permits itself", of("a@mail.example.com", "example.com"), "a@mail.example.com", nil},
		{"a mailbox permits no other at its host", of("a@mail.example.com", "example.com"), "b@mail.example.com", siptrust.ErrNameConstraint},
		{"the host follows the last at sign", of("example.com"), `"a@b"@example.com`, nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			ca := root.Issue(testpki.Spec{Names: of("CN:Mail CA"), CA: true, Edit: func(c *x509.Certificate) { c.PermittedEmailAddresses = tt.permitted }})
			inLeaf := ca.Leaf("DNS:a.example", "email:"+tt.address)
			inLowerCA := ca.Issue(testpki.Spec{Names: of("CN:Lower", "email:"+tt.address), CA: true}).Leaf("DNS:a.example")
			for _, leaf := range of(inLeaf, inLowerCA) {
				verdict.Require(t, errorOf(trusting(siptrust.Policy{}).AuthenticateClient(leaf.State())), tt.want)
			}
		})
	}
}

func TestExcludedMail(t *testing.T) {
	ca := root.Issue(testpki.Spec{Names: of("CN:Mail CA"), CA: true, Edit: func(c *x509.Certificate) {
		c.ExcludedEmailAddresses = of("host.example", ".below.example", "box@other.example")
	}})
	for address, want := range map[string]error{
		"a@HOST.example":       siptrust.ErrNameConstraint,
		"a@mail.host.example":  nil,
		"a@mail.below.example": siptrust.ErrNameConstraint,
		"a@below.example":      nil,
		"box@other.example":    siptrust.ErrNameConstraint,
		`"box"@other.example`:  siptrust.ErrNameConstraint,
		"a@other.example":      nil,
		"no-at-sign":           siptrust.ErrNameConstraint,
	} {
		t.Run(address, func(t *testing.T) {
			state := ca.Leaf("DNS:a.example", "email:"+address).State()
			verdict.Require(t, errorOf(trusting(siptrust.Policy{}).AuthenticateClient(state)), want)
		})
	}
}

// directoryConstraint is a critical nameConstraints that permits one directoryName.
func directoryConstraint() pkix.Extension {
	type subtree struct{ Base asn1.RawValue }
	name := testpki.Must(asn1.Marshal(pkix.Name{Organization: of("siptrust test")}.ToRDNSequence()))
	constraints := struct {
		Permitted []subtree `asn1:"tag:0"`
	}{of(subtree{asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: 4, IsCompound: true, Bytes: name}})}
	return pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 30}, Critical: true, Value: testpki.Must(asn1.Marshal(constraints))}
}

func TestRefusalNamesTheCAWithAnUnhandledCriticalExtension(t *testing.T) {
	for name, extension := range map[string]pkix.Extension{
		"a constraint on directory names": directoryConstraint(),
		"a private extension":             {Id: asn1.ObjectIdentifier{1, 2, 3}, Critical: true, Value: asn1.NullBytes},
	} {
		t.Run(name, func(t *testing.T) {
			spec := testpki.Spec{Names: of("CN:Odd CA"), CA: true, Edit: func(c *x509.Certificate) { c.ExtraExtensions = of(extension) }}
			plain := testpki.Spec{Names: of("CN:Plain CA"), CA: true}
			oddRoot := testpki.SelfSigned(spec)
			for _, tt := range []struct{ anchor, issuer *testpki.Cert }{
				{root, root.Issue(spec)},
				{root, root.Issue(spec).Issue(plain)},
				{oddRoot, oddRoot},
			} {
				_, err := siptrust.Policy{Roots: tt.anchor.Pool()}.AuthenticateClient(tt.issuer.Leaf("DNS:a.example").State())
				verdict.Require(t, err, siptrust.ErrUntrustedChain, `"Odd CA"`)
			}
		})
	}
}

func TestRefusalOfAnExpiredPeerNamesItsDomain(t *testing.T) {
	expired := func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }
	early := func(c *x509.Certificate) { c.NotBefore = time.Now().Add(time.Hour) }
	leaf := func(name string, edit func(*x509.Certificate)) *testpki.Cert {
		return root.Issue(testpki.Spec{Names: of(name), Edit: edit})
	}
	for name, cert := range map[string]*testpki.Cert{
		"by its URI":      leaf("URI:sip:a.example", expired),
		"by its DNS name": leaf("DNS:a.example", expired),
		"by its CN":       leaf("CN:a.example", expired),
		"not yet valid":   leaf("URI:sip:a.example", early),
		"its CA expired":  root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true, Edit: expired}).Leaf("URI:sip:a.example"),
	} {
		t.Run(name, func(t *testing.T) {
			p := trusting(siptrust.Policy{})
			for _, err := range of(errorOf(p.AuthenticateClient(cert.State())), errorOf(p.AuthenticateServer(cert.State(), "a.example"))) {
				verdict.Require(t, err, siptrust.ErrUntrustedChain, `"a.example"`)
				var invalid x509.CertificateInvalidError
				if assert.ErrorAs(t, err, &invalid) {
					assert.Equal(t, x509.Expired, invalid.Reason)
				}
			}
		})
	}

	t.Run("but not if it has none", func(t *testing.T) {
		_, err := trusting(siptrust.Policy{}).AuthenticateClient(leaf("email:a@a.example", expired).State())
		verdict.Require(t, err, siptrust.ErrUntrustedChain, "expired")
		assert.NotContains(t, err.Error(), "the leaf is for")
	})
}
