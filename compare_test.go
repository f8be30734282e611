package siptrust_test

import (
	"crypto/x509"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var domainCases = []struct{ name, aus, want string }{
	{"bare host", "example.com", "example.com"},
	{"one label", "localhost", "localhost"},
	{"bare host and port", "example.com:5061", "example.com"},
	{"one label and port", "pbx:5061", "pbx"},
	{"sip URI", "sip:example.com", "example.com"},
	{"any case", "SIPS:Alice@EXAMPLE.Com", "example.com"},
	{"angle brackets", "<sips:alice@example.com:5061;transport=tcp>", "example.com"},
	{"display name and tag", `"Doe, <J>" <sip:j@example.com>;tag=1`, "example.com"},
	{"white space around", " \tsip:example.com\r\n", "example.com"},
	{"clipboard padding", "\ufeffexample.com\u00a0\u200b", "example.com"},
	{"trailing dot", "sip:example.com.", "example.com"},
	{"maddr does not count", "sip:example.com;maddr=evil.example", "example.com"},
	{"headers do not count", "sip:example.com?subject=evil.example", "example.com"},
	{"a user that looks like a host", "sip:example.com;x=?/@evil.example", "evil.example"},
	{"password", "sip:alice:secret@example.com", "example.com"},
	{"dial string", "sip:*21#@example.com", "example.com"},
	{"underscore and double hyphen", "sip:_A.r3--x.example", "_a.r3--x.example"},
	{"a bad A-label is only folded", "XN--0.example", "xn--0.example"},
	{"Unicode", "sip:BÜCHER.example", "xn--bcher-kva.example"},
	{"decomposed Unicode", "bu\u0308cher.example", "xn--bcher-kva.example"},
	{"sharp s is kept", "faß.example", "xn--fa-hia.example"},
	{"Unicode beside an underscore", "_x.bücher.example.", "_x.xn--bcher-kva.example"},
	{"literal wildcard", "*.example.com", "*.example.com"},
	{"IPv4", "sip:192.0.2.1:5060", "192.0.2.1"},
	{"IPv6 by value", "sip:[2001:DB8:0:0::0001]:5061", "2001:db8::1"},
	{"bare IPv6", "2001:db8::1", "2001:db8::1"},
	{"bare IPv6 in brackets", "[2001:db8::1]:5061", "2001:db8::1"},
	{"mapped IPv4", "sip:[::ffff:192.0.2.1]", "192.0.2.1"},
}

var badDomainCases = []struct{ name, aus, says string }{
	{"empty", "", "no host"},
	{"scheme alone", "sip:", "no host"},
	{"web style", "sip://example.com", `no "//"`},
	{"another scheme", "tel:+15551234", "scheme"},
	{"a number like a port", "tel:911", "scheme"},
	{"a URN", "urn:service:sos", "scheme"},
	{"https", "https://example.com", "scheme"},
	{"another scheme in brackets", "<tel:1234>", "scheme"},
	{"user without a scheme", "alice@example.com", "needs the sip:"},
	{"empty user", "sip:@example.com", "user is empty"},
	{"two users", "sip:a@good.example@evil.example", "'@'"},
	{"second @ in a parameter", "sip:a@good.example;x=@evil.example", "'@'"},
	{"two URIs", "<sip:a.example>, <sip:b.example>", "more than one"},
	{"two URIs without a comma", "<sip:a.example> <sip:b.example>", "comma"},
	{"open bracket", "<sip:example.com", "not closed"},
	{"open quote", `"Doe <sip:example.com>`, "closing quote"},
	{"open quote in a parameter", `<sip:example.com>;x="`, "closing quote"},
	{"IPv6 without brackets", "sip:2001:db8::1", "needs brackets"},
	{"open IPv6 bracket", "sip:[2001:db8::1", "not closed"},
	{"IPv4 in brackets", "sip:[192.0.2.1]", "not an IPv6"},
	{"zone", "sip:[fe80::1%eth0]", "zone"},
	{"port 0", "example.com:0", "port"},
	{"port too large", "example.com:65536", "port"},
	{"two trailing dots", "example.com..", "empty label"},
	{"space inside", "exa mple.com", "' '"},
	{"NUL", "example.com\x00.evil.example", `'\x00'`},
	{"short IPv4", "127.1", "ends in a number"},
	{"octal IPv4", "010.0.0.1", "ends in a number"},
	{"long label", strings.Repeat("a", 64) + ".example", "63"},
	{"long name", strings.Repeat("a.", 126) + "aa", "253"},
	{"long Unicode name", strings.Repeat("ü", 600), "253"},
	{"invalid UTF-8", "b\xfccher.example", "UTF-8"},
	{"disallowed character", "a\u2028b.example", "internationalized"},
	{"full-width @", "good.example\uff20evil.example", "'@'"},
}

func TestDomain(t *testing.T) {
	for _, tt := range domainCases {
		t.Run(tt.name, func(t *testing.T) {
			got, err := siptrust.Domain(tt.aus)
			require.NoError(t, err)
			assert.Equal(t, tt.want, got)
			assert.True(t, siptrust.Equal(tt.aus, tt.want))
		})
	}
}

func TestDomainRefuses(t *testing.T) {
	for _, tt := range badDomainCases {
		t.Run(tt.name, func(t *testing.T) {
			got, err := siptrust.Domain(tt.aus)
			verdict.Require(t, err, siptrust.ErrInvalidURI, tt.says)
			assert.Empty(t, got)
			assert.False(t, siptrust.Equal(tt.aus, tt.aus))
		})
	}
}

func TestEqualComparesWholeNames(t *testing.T) {
	for _, other := range of("foo.example.com", "com", ".example.com", "*.example.com", "example.com.evil.example") {
		assert.False(t, siptrust.Equal("example.com", other), other)
	}
	assert.False(t, siptrust.Equal("faß.example", "fass.example"))
}

func TestErrorsHidePasswords(t *testing.T) {
	for _, aus := range of("sip:alice:hunter2@bad host", "alice:hunter2@example.com", "<sips:alice:hunter2@example.com") {
		_, err := siptrust.Domain(aus)
		require.Error(t, err)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestMatch(t *testing.T) {
	wildcards, addresses := siptrust.Policy{AllowWildcards: true}, siptrust.Policy{AllowIPAddresses: true}
	for _, tt := range []struct {
		name   string
		names  []string
		policy siptrust.Policy
		aus    string
		want   siptrust.Identity // zero for a refusal
		option string
	}{
		{"URI", of("URI:sip:example.com"), siptrust.Policy{}, "sips:bob@example.com", siptrust.Identity{"example.com", siptrust.SourceURI}, ""},
		{"second DNS name", of("DNS:a.example", "DNS:b.example"), siptrust.Policy{}, "b.example", siptrust.Identity{"b.example", siptrust.SourceDNS}, ""},
		{"upper-case DNS name", of("DNS:A.Example"), siptrust.Policy{}, "a.example", siptrust.Identity{"a.example", siptrust.SourceDNS}, ""},
		{"Unicode AUS", of("DNS:xn--bcher-kva.example"), siptrust.Policy{}, "bücher.example", siptrust.Identity{"xn--bcher-kva.example", siptrust.SourceDNS}, ""},
		{"DNS name behind a URI", of("URI:sip:a.example", "DNS:b.example"), siptrust.Policy{}, "b.example", siptrust.Identity{}, ""},
		{"no suffix match", of("DNS:example.com"), siptrust.Policy{}, "foo.example.com", siptrust.Identity{}, ""},
		{"leading dot is literal", of("DNS:.example.com"), wildcards, "foo.example.com", siptrust.Identity{}, ""},
		{"wildcard is literal", of("DNS:*.example.com"), siptrust.Policy{}, "*.example.com", siptrust.Identity{"*.example.com", siptrust.SourceDNS}, ""},
		{"wildcard by default", of("DNS:*.example.com"), siptrust.Policy{}, "a.example.com", siptrust.Identity{}, "AllowWildcards"},
		{"wildcard allowed", of("DNS:*.example.com"), wildcards, "a.example.com", siptrust.Identity{"*.example.com", siptrust.SourceDNS}, ""},
		{"exact before wildcard", of("DNS:A.example.com", "DNS:*.example.com"), wildcards, "a.example.com", siptrust.Identity{"a.example.com", siptrust.SourceDNS}, ""},
		{"wildcard above one label", of("DNS:*.com"), wildcards, "example.com", siptrust.Identity{}, ""},
		{"wildcard for an empty label", of("DNS:*.example.com"), wildcards, ".example.com", siptrust.Identity{}, ""},
		{"partial wildcard", of("DNS:a*.example.com"), wildcards, "ab.example.com", siptrust.Identity{}, ""},
		{"wildcard in a URI", of("URI:sip:*.example.com"), wildcards, "a.example.com", siptrust.Identity{}, ""},
		{"wildcard in a CN", of("CN:*.example.com"), wildcards, "a.example.com", siptrust.Identity{}, ""},
		{"wildcard over an address", of("DNS:*.0.2.1"), wildcards, "192.0.2.1", siptrust.Identity{}, ""},
		{"IP SAN by default", of("IP:192.0.2.1"), siptrust.Policy{}, "sip:192.0.2.1", siptrust.Identity{}, "AllowIPAddresses"},
		{"IP SAN allowed", of("IP:2001:db8::1"), addresses, "sip:[2001:db8:0::1]", siptrust.Identity{"2001:db8::1", siptrust.SourceIP}, ""},
		{"IP host of a URI", of("URI:sip:192.0.2.1"), siptrust.Policy{}, "192.0.2.1", siptrust.Identity{"192.0.2.1", siptrust.SourceURI}, ""},
		{"DNS name spelling IPv4", of("DNS:192.0.2.1"), addresses, "192.0.2.1", siptrust.Identity{}, ""},
		{"DNS name spelling IPv6", of("DNS:2001:db8::a"), addresses, "2001:db8::a", siptrust.Identity{}, ""},
		{"CN", of("CN:example.com"), siptrust.Policy{}, "example.com", siptrust.Identity{"example.com", siptrust.SourceCommonName}, ""},
		{"CN rejected", of("CN:example.com"), siptrust.Policy{RejectCommonName: true}, "example.com", siptrust.Identity{}, "RejectCommonName"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			got, err := tt.policy.Match(root.Leaf(tt.names...).Certificate, tt.aus)
			assert.Equal(t, tt.want, got)
			if tt.want != (siptrust.Identity{}) {
				require.NoError(t, err)
				return
			}
			verdict.Require(t, err, siptrust.ErrDomainMismatch, tt.option)
			var mismatch *siptrust.MismatchError
			require.ErrorAs(t, err, &mismatch)
			assert.Equal(t, tt.option, mismatch.Option)
		})
	}
}

func TestMatchRefusesBadArguments(t *testing.T) {
	_, err := siptrust.Match(nil, "example.com")
	require.ErrorIs(t, err, siptrust.ErrNoCertificate)
	_, err = siptrust.Match(&x509.Certificate{DNSNames: of("")}, "")
	require.ErrorIs(t, err, siptrust.ErrInvalidURI)
	_, err = siptrust.Match(&x509.Certificate{}, "example.com")
	require.ErrorIs(t, err, siptrust.ErrNoIdentity)
}

func TestMismatchQuotesAndCutsThePeersText(t *testing.T) {
	cert := &x509.Certificate{}
	for range 1000 {
		cert.DNSNames = append(cert.DNSNames, "forged\r\nlog line"+strings.Repeat("x", 200))
	}
	_, err := siptrust.Match(cert, "example.com")
	verdict.Require(t, err, siptrust.ErrDomainMismatch, `forged\r\nlog`, "and 995 more")
	assert.Less(t, len(err.Error()), 1200)
}

func FuzzDomain(f *testing.F) {
	for _, tt := range domainCases {
		f.Add(tt.aus)
	}
	for _, tt := range badDomainCases {
		f.Add(tt.aus)
	}
	f.Fuzz(func(t *testing.T, aus string) {
		got, err := siptrust.Domain(aus)
		if err != nil {
			require.NotRegexp(t, "[\r\n]", err.Error())
			return
		}
		require.Equal(t, got, testpki.Must(siptrust.Domain(got)), "the form that is compared is stable")
	})
}

// plainMatch is the twin of Match: Identities, and Equal.
func plainMatch(p siptrust.Policy, cert *x509.Certificate, aus string) bool {
	return slices.ContainsFunc(p.Identities(cert), func(id siptrust.Identity) bool {
		if p.AllowWildcards && id.Source == siptrust.SourceDNS && strings.HasPrefix(id.Domain, "*.") && strings.Count(id.Domain, ".") >= 2 {
			domain, _ := siptrust.Domain(aus)
			if label, _, _ := strings.Cut(domain, "."); label != "" {
				return siptrust.Equal(label+id.Domain[1:], aus)
			}
		}
		return siptrust.Equal(id.Domain, aus)
	})
}

func FuzzMatch(f *testing.F) {
	for _, tt := range domainCases {
		f.Add("sip:"+tt.want, tt.want, "", tt.aus, false)
		f.Add("sip:a@example.com", tt.want, tt.want, tt.aus, true)
		f.Add("", "*.com", tt.want, tt.aus, true)
	}
	f.Fuzz(func(t *testing.T, uri, dns, cn, aus string, wildcards bool) {
		cert := testpki.AddNames(&x509.Certificate{DNSNames: strings.Fields(dns)}, "CN:"+cn)
		if parsed, err := url.Parse(uri); err == nil && uri != "" { // as crypto/x509 does
			cert.URIs = of(parsed)
		}
		p := siptrust.Policy{AllowWildcards: wildcards}
		_, err := p.Match(cert, aus)
		require.Equal(t, plainMatch(p, cert, aus), err == nil)
		for _, id := range p.Identities(cert) {
			if id.Source == siptrust.SourceURI {
				require.NotContains(t, uri, "@")
			}
		}
	})
}
