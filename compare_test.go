package siptrust

import (
	"crypto/x509"
	"strings"
	"testing"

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
			got, err := Domain(tt.aus)
			require.NoError(t, err)
			assert.Equal(t, tt.want, got)
			assert.True(t, Equal(tt.aus, tt.want))
		})
	}
}

func TestDomainRefuses(t *testing.T) {
	for _, tt := range badDomainCases {
		t.Run(tt.name, func(t *testing.T) {
			got, err := Domain(tt.aus)
			requireVerdict(t, err, ErrInvalidURI, tt.says)
			assert.Empty(t, got)
			assert.False(t, Equal(tt.aus, tt.aus))
		})
	}
}

func TestEqualComparesWholeNames(t *testing.T) {
	for _, other := range of("foo.example.com", "com", ".example.com", "*.example.com", "example.com.evil.example") {
		assert.False(t, Equal("example.com", other), other)
	}
	assert.False(t, Equal("faß.example", "fass.example"))
}

func TestErrorsHidePasswords(t *testing.T) {
	for _, aus := range of("sip:alice:hunter2@bad host", "alice:hunter2@example.com", "<sips:alice:hunter2@example.com") {
		_, err := Domain(aus)
		require.Error(t, err)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestMatch(t *testing.T) {
	wildcards, addresses := Policy{AllowWildcards: true}, Policy{AllowIPAddresses: true}
	for _, tt := range []struct {
		name   string
		names  []string
		policy Policy
		aus    string
		want   Identity // zero for a refusal
		option string
	}{
		{"URI", of("URI:sip:example.com"), Policy{}, "sips:bob@example.com", Identity{"example.com", SourceURI}, ""},
		{"second DNS name", of("DNS:a.example", "DNS:b.example"), Policy{}, "b.example", Identity{"b.example", SourceDNS}, ""},
		{"upper-case DNS name", of("DNS:A.Example"), Policy{}, "a.example", Identity{"a.example", SourceDNS}, ""},
		{"Unicode AUS", of("DNS:xn--bcher-kva.example"), Policy{}, "bücher.example", Identity{"xn--bcher-kva.example", SourceDNS}, ""},
		{"DNS name behind a URI", of("URI:sip:a.example", "DNS:b.example"), Policy{}, "b.example", Identity{}, ""},
		{"no suffix match", of("DNS:example.com"), Policy{}, "foo.example.com", Identity{}, ""},
		{"leading dot is literal", of("DNS:.example.com"), wildcards, "foo.example.com", Identity{}, ""},
		{"wildcard is literal", of("DNS:*.example.com"), Policy{}, "*.example.com", Identity{"*.example.com", SourceDNS}, ""},
		{"wildcard by default", of("DNS:*.example.com"), Policy{}, "a.example.com", Identity{}, "AllowWildcards"},
		{"wildcard allowed", of("DNS:*.example.com"), wildcards, "a.example.com", Identity{"*.example.com", SourceDNS}, ""},
		{"exact before wildcard", of("DNS:A.example.com", "DNS:*.example.com"), wildcards, "a.example.com", Identity{"a.example.com", SourceDNS}, ""},
		{"wildcard above one label", of("DNS:*.com"), wildcards, "example.com", Identity{}, ""},
		{"wildcard for an empty label", of("DNS:*.example.com"), wildcards, ".example.com", Identity{}, ""},
		{"partial wildcard", of("DNS:a*.example.com"), wildcards, "ab.example.com", Identity{}, ""},
		{"wildcard in a URI", of("URI:sip:*.example.com"), wildcards, "a.example.com", Identity{}, ""},
		{"wildcard in a CN", of("CN:*.example.com"), wildcards, "a.example.com", Identity{}, ""},
		{"wildcard over an address", of("DNS:*.0.2.1"), wildcards, "192.0.2.1", Identity{}, ""},
		{"IP SAN by default", of("IP:192.0.2.1"), Policy{}, "sip:192.0.2.1", Identity{}, "AllowIPAddresses"},
		{"IP SAN allowed", of("IP:2001:db8::1"), addresses, "sip:[2001:db8:0::1]", Identity{"2001:db8::1", SourceIP}, ""},
		{"IP host of a URI", of("URI:sip:192.0.2.1"), Policy{}, "192.0.2.1", Identity{"192.0.2.1", SourceURI}, ""},
		{"DNS name spelling IPv4", of("DNS:192.0.2.1"), addresses, "192.0.2.1", Identity{}, ""},
		{"DNS name spelling IPv6", of("DNS:2001:db8::a"), addresses, "2001:db8::a", Identity{}, ""},
		{"CN", of("CN:example.com"), Policy{}, "example.com", Identity{"example.com", SourceCommonName}, ""},
		{"CN rejected", of("CN:example.com"), Policy{RejectCommonName: true}, "example.com", Identity{}, "RejectCommonName"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			got, err := tt.policy.Match(root.Leaf(tt.names...).Certificate, tt.aus)
			assert.Equal(t, tt.want, got)
			if tt.want != (Identity{}) {
				require.NoError(t, err)
				return
			}
			requireVerdict(t, err, ErrDomainMismatch, tt.option)
			var mismatch *MismatchError
			require.ErrorAs(t, err, &mismatch)
			assert.Equal(t, tt.option, mismatch.Option)
		})
	}
}

func TestMatchRefusesBadArguments(t *testing.T) {
	_, err := Match(nil, "example.com")
	require.ErrorIs(t, err, ErrNoCertificate)
	_, err = Match(&x509.Certificate{DNSNames: of("")}, "")
	require.ErrorIs(t, err, ErrInvalidURI)
	_, err = Match(&x509.Certificate{}, "example.com")
	require.ErrorIs(t, err, ErrNoIdentity)
}

func TestMismatchQuotesAndCutsThePeersText(t *testing.T) {
	cert := &x509.Certificate{}
	for range 1000 {
		cert.DNSNames = append(cert.DNSNames, "forged\r\nlog line"+strings.Repeat("x", 200))
	}
	_, err := Match(cert, "example.com")
	requireVerdict(t, err, ErrDomainMismatch, `forged\r\nlog`, "and 995 more")
	assert.Less(t, len(err.Error()), 1200)
}
