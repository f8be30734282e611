package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestIdentities(t *testing.T) {
	for _, tt := range []struct {
		name          string
		names         []string
		want, ignored string
	}{
		{"URIs in order, without repeats", of("URI:sip:b.example", "URI:sip:a.example", "URI:sip:B.example:5061"), "[b.example (URI) a.example (URI)]", ""},
		{"scheme in any case", of("URI:SIP:example.com;transport=tls"), "[example.com (URI)]", ""},
		{"a URI hides DNS names", of("URI:sip:a.example", "DNS:b.example"), "[a.example (URI)]", "takes precedence"},
		{"a useless URI does not", of("URI:sip:alice@a.example", "DNS:b.example"), "[b.example (DNS)]", "a user"},
		{"sips is not sip", of("URI:sips:example.com"), "[]", "only the sip: scheme"},
		{"another scheme", of("URI:https://example.com"), "[]", "only the sip: scheme"},
		{"web-style URI", of("URI:sip://example.com"), "[]", `no "//"`},
		{"user after a question mark", of("URI:sip:example.com?@evil.example"), "[]", "a user"},
		{"user after a hash", of("URI:sip:example.com#@evil.example"), "[]", "a user"},
		{"user after a semicolon", of("URI:sip:example.com;@evil.example"), "[]", "a user"},
		{"escapes are not decoded", of("URI:sip:ex%61mple.com"), "[]", "'%'"},
		{"DNS name is folded", of("DNS:Example.COM"), "[example.com (DNS)]", ""},
		{"DNS name that is an address", of("DNS:192.0.2.1"), "[]", "spells an IP"},
		{"IP SAN", of("IP:192.0.2.1"), "[]", "AllowIPAddresses"},
		{"CN without a SAN", of("CN:Example.com"), "[example.com (CN)]", ""},
		{"CN beside a DNS name", of("CN:a.example", "DNS:b.example"), "[b.example (DNS)]", "without a subjectAltName"},
		{"CN beside an email", of("CN:a.example", "email:a@a.example"), "[]", "never a SIP identity"},
		{"CN of words", of("CN:Example Corp"), "[]", "' '"},
		{"CN that is a URI", of("CN:sip:example.com"), "[]", "':'"},
		{"CN that is an address", of("CN:192.0.2.1"), "[]", "in a subjectAltName"},
		{"CN with a wildcard", of("CN:*.example.com"), "[]", "plain DNS name"},
		{"CN with a leading hyphen", of("CN:-a.example"), "[]", "plain DNS name"},
		{"CN with a trailing hyphen", of("CN:a-.example"), "[]", "plain DNS name"},
		{"CN is never Unicode-mapped", of("CN:\u212aelvin.example"), "[]", "not ASCII"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			cert := root.Leaf(tt.names...).Certificate
			assert.Equal(t, tt.want, fmt.Sprint(siptrust.Identities(cert)))
			if ignored := (siptrust.Policy{}).IgnoredNames(cert); tt.ignored == "" {
				assert.Empty(t, ignored)
			} else {
				assert.Contains(t, fmt.Sprint(ignored), tt.ignored)
			}
		})
	}
}

func TestIdentitiesOfBuiltCertificates(t *testing.T) {
	assert.Empty(t, siptrust.Identities(nil))
	cert := testpki.AddNames(&x509.Certificate{}, "URI:sip:bücher.example", "CN:example.com")
	cert.URIs = append(cert.URIs, nil)
	assert.Empty(t, siptrust.Identities(cert))
	assert.Equal(t, "Source(0)", siptrust.Source(0).String())
}

func TestOnlyTheLastCommonNameCounts(t *testing.T) {
	cert := root.Issue(testpki.Spec{Edit: func(c *x509.Certificate) {
		c.Subject.ExtraNames = []pkix.AttributeTypeAndValue{
			{Type: oidCommonName, Value: "first.example"}, {Type: oidCommonName, Value: "last.example"}}
	}}).Certificate
	assert.Equal(t, []siptrust.Identity{{"last.example", siptrust.SourceCommonName}}, siptrust.Identities(cert))
	assert.Equal(t, []siptrust.IgnoredName{{"CN:first.example", "only the last CN counts"}}, siptrust.Policy{}.IgnoredNames(cert))
}

func fixture(t *testing.T, name string) *x509.Certificate {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("testdata", name+".pem"))
	require.NoError(t, err)
	block, _ := pem.Decode(text)
	require.NotNil(t, block)
	cert, err := x509.ParseCertificate(block.Bytes)
	require.NoError(t, err)
	return cert
}

func TestOpenSSLFixtures(t *testing.T) {
	roots := x509.NewCertPool()
	roots.AddCert(fixture(t, "root"))
	for _, tt := range []struct {
		file, identities, aus string
		want                  error
	}{
		{"uri-only", "[example.com (URI)]", "example.com", nil},
		{"uri-and-dns", "[example.com (URI)]", "sip1.example.com", siptrust.ErrDomainMismatch},
		{"uri-forms", "[upper.example.com (URI) 2001:db8::1 (URI)]", "sip:[2001:db8::1]", nil},
		{"user", "[]", "example.com", siptrust.ErrNoIdentity},
		{"user-in-query", "[host.example.net (DNS)]", "example.com", siptrust.ErrDomainMismatch},
		{"dns", "[example.com (DNS) example.net (DNS) xn--bcher-kva.example (DNS)]", "bücher.example", nil},
		{"wildcard", "[*.pstn.example.com (DNS)]", "t1.pstn.example.com", siptrust.ErrDomainMismatch},
		{"ip", "[]", "192.0.2.2", siptrust.ErrNoIdentity},
		{"cn-only", "[example.com (CN)]", "example.com", nil},
		{"cn-with-other-name", "[]", "example.com", siptrust.ErrNoIdentity},
		{"email-usage", "[example.com (URI)]", "example.com", siptrust.ErrKeyUsage},
		{"constrained-inside", "[example.com (URI)]", "example.com", nil},
		{"constrained-outside", "[example.net (URI)]", "example.net", siptrust.ErrNameConstraint},
	} {
		t.Run(tt.file, func(t *testing.T) {
			leaf := fixture(t, tt.file)
			assert.Equal(t, tt.identities, fmt.Sprint(siptrust.Identities(leaf)))

			p := siptrust.Policy{Roots: roots, Now: func() time.Time { return leaf.NotBefore.Add(time.Hour) }}
			_, err := p.AuthenticateServer(tls.ConnectionState{PeerCertificates: of(leaf, fixture(t, "constrained-ca"))}, tt.aus)
			verdict.Require(t, err, tt.want)
		})
	}
}
