package siptrust_test

import (
	"crypto/tls"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestCertificateSelector(t *testing.T) {
	first, second := root.Leaf("URI:sip:a.example", "DNS:b.example"), root.Leaf("URI:sip:b.example", "DNS:Sip1.b.example")
	wildcard, exact := root.Leaf("DNS:*.c.example"), root.Leaf("DNS:x.c.example")
	rsa := root.Issue(testpki.Spec{Names: of("URI:sip:b.example"), Key: testpki.RSAKey()})
	unparsed := second.TLS()
	unparsed.Leaf = nil

	for _, tt := range []struct {
		name, sni string
		wildcards bool
		suites    []uint16
		want      *testpki.Cert
	}{
		{"by SIP identity, not DNS name", "b.example", false, nil, second},
		{"in any case", "B.Example", false, nil, second},
		{"by a host's name, failing that", "sip1.b.example", false, nil, second},
		{"no server name", "", false, nil, first},
		{"an unknown name", "z.example", false, nil, first},
		{"an invalid name", "not a name", false, nil, first},
		{"wildcard by default", "y.c.example", false, nil, first},
		{"wildcard allowed", "y.c.example", true, nil, wildcard},
		{"exact before wildcard", "x.c.example", true, nil, exact},
		{"the key that the client supports", "b.example", false, of(tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256), rsa},
	} {
		t.Run(tt.name, func(t *testing.T) {
			get, err := siptrust.Policy{AllowWildcards: tt.wildcards}.CertificateSelector(first.TLS(), unparsed, rsa.TLS(), wildcard.TLS(), exact.TLS())
			require.NoError(t, err)
			config := &tls.Config{InsecureSkipVerify: true, ServerName: tt.sni, CipherSuites: tt.suites}
			if tt.suites != nil {
				config.MaxVersion = tls.VersionTLS12
			}
			client, _ := loopback.Handshake(config, &tls.Config{GetCertificate: get})
			require.NoError(t, client.Err)
			assert.Equal(t, tt.want.Raw, client.State.PeerCertificates[0].Raw)
			assert.Same(t, first.Certificate, testpki.Must(get(nil)).Leaf)
		})
	}
}

func TestCertificateSelectorRefuses(t *testing.T) {
	for says, certs := range map[string][]tls.Certificate{
		"no certificates":    nil,
		"no certificate":     {{}},
		"malformed":          {{Certificate: of([]byte("junk"))}},
		"certificate 2 of 2": {root.Leaf("DNS:a.example").TLS(), root.Leaf("URI:sip:alice@a.example").TLS()},
	} {
		_, err := siptrust.Policy{}.CertificateSelector(certs...)
		verdict.Require(t, err, siptrust.ErrConfig, says)
	}
}

// A hidden DNS name is read by the rule for one that is an identity.
func TestCertificateSelectorReadsHiddenNamesAsIdentities(t *testing.T) {
	first, second := root.Leaf("URI:sip:a.example").TLS(), root.Leaf("URI:sip:b.example").TLS()
	second.Leaf.DNSNames = of("Sip1.b.example.", "192.0.2.1")
	get := testpki.Must(siptrust.Policy{}.CertificateSelector(first, second))
	assert.Same(t, second.Leaf, testpki.Must(get(&tls.ClientHelloInfo{ServerName: "sip1.b.example"})).Leaf)
	assert.Same(t, first.Leaf, testpki.Must(get(&tls.ClientHelloInfo{ServerName: "192.0.2.1"})).Leaf)
}
