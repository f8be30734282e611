package siptrust_test

import (
	"crypto/ecdh"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestClientHandshake(t *testing.T) {
	otherName := root.Issue(testpki.Spec{Names: of("CN:example.com"), Edit: func(c *x509.Certificate) {
		registeredID := asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: 8, Bytes: []byte{42, 3}}
		c.ExtraExtensions = of(pkix.Extension{Id: oidSubjectAltName, Value: testpki.Must(asn1.Marshal(of(registeredID)))})
	}})
	caWithName := root.Issue(testpki.Spec{Names: of("CN:CA", "URI:sip:b.example", "DNS:b.example"), CA: true})
	wildcards := siptrust.Policy{AllowWildcards: true}
	tomorrow := siptrust.Policy{Now: func() time.Time { return time.Now().Add(48 * time.Hour) }}

	for _, tt := range []struct {
		name   string
		cert   *testpki.Cert
		policy siptrust.Policy
		aus    string
		want   error
		says   []string
	}{
		{"URI only", root.Leaf("URI:sip:example.com"), siptrust.Policy{}, "sips:alice@example.com", nil, nil},
		{"wildcard", root.Leaf("DNS:*.pstn.example.com"), siptrust.Policy{}, "t1.pstn.example.com", siptrust.ErrDomainMismatch, of("AllowWildcards")},
		{"wildcard allowed", root.Leaf("DNS:*.pstn.example.com"), wildcards, "t1.pstn.example.com", nil, nil},
		{"wildcard for two labels", root.Leaf("DNS:*.example.com"), wildcards, "a.b.example.com", siptrust.ErrDomainMismatch, nil},
		{"wildcard for no label", root.Leaf("DNS:*.example.com"), wildcards, "example.com", siptrust.ErrDomainMismatch, nil},
		{"the SRV target", root.Leaf("DNS:sip1.example.com"), siptrust.Policy{}, "example.com", siptrust.ErrDomainMismatch, of(`wanted "example.com"`, `found "sip1.example.com"`)},
		{"a user", root.Leaf("URI:sip:alice@example.com"), siptrust.Policy{}, "example.com", siptrust.ErrNoIdentity, of("a user, not a domain")},
		{"a user that net/url cuts", root.Leaf("URI:sip:example.com?@evil.example"), siptrust.Policy{}, "example.com", siptrust.ErrNoIdentity, of("a user")},
		{"a web-style URI", root.Leaf("URI:sip://example.com"), siptrust.Policy{}, "example.com", siptrust.ErrNoIdentity, nil},
		{"only the leaf counts", caWithName.Leaf("URI:sip:a.example"), siptrust.Policy{}, "b.example", siptrust.ErrDomainMismatch, nil},
		{"CN", root.Leaf("CN:example.com"), siptrust.Policy{}, "example.com", nil, nil},
		{"CN rejected", root.Leaf("CN:example.com"), siptrust.Policy{RejectCommonName: true}, "example.com", siptrust.ErrNoIdentity, of("RejectCommonName")},
		{"CN beside a SAN that Go drops", otherName, siptrust.Policy{}, "example.com", siptrust.ErrNoIdentity, of("registeredID")},
		{"IP SAN", root.Leaf("IP:192.0.2.1"), siptrust.Policy{}, "sip:192.0.2.1", siptrust.ErrDomainMismatch, of("AllowIPAddresses")},
		{"IP SAN allowed", root.Leaf("IP:192.0.2.1"), siptrust.Policy{AllowIPAddresses: true}, "sip:192.0.2.1", nil, nil},
		{"unknown CA", testpki.NewRoot("Other").Leaf("URI:sip:example.com"), siptrust.Policy{}, "example.com", siptrust.ErrUntrustedChain, of("unknown authority")},
		{"forged CA name", testpki.NewRoot("Test Root").Leaf("URI:sip:example.com"), siptrust.Policy{}, "example.com", siptrust.ErrUntrustedChain, nil},
		{"issued by a leaf", root.Leaf("CN:evil.example").Leaf("URI:sip:example.com"), siptrust.Policy{}, "example.com", siptrust.ErrUntrustedChain, nil},
		{"expired", root.Leaf("URI:sip:example.com"), tomorrow, "example.com", siptrust.ErrUntrustedChain, of("expired")},
	} {
		t.Run(tt.name, func(t *testing.T) {
			eachVersion(t, func(t *testing.T, version uint16) {
				verdict.Require(t, dial(t, trusting(tt.policy), tt.aus, tt.cert, version), tt.want, tt.says...)
			})
		})
	}
}

// If this fails, Go has changed, and the README's premise needs another look.
func TestGoDefaultsDifferFromRFC5922(t *testing.T) {
	verdict := func(cert *testpki.Cert) error {
		client, _ := loopback.Handshake(&tls.Config{RootCAs: root.Pool(), ServerName: "a.example.com"}, cert.Config())
		return client.Err
	}
	require.Error(t, verdict(root.Leaf("URI:sip:a.example.com")))
	require.NoError(t, verdict(root.Leaf("DNS:*.example.com")))
	require.NoError(t, verdict(root.Leaf("URI:sip:b.example", "DNS:a.example.com")))
}

func TestClientSendsTheDomainAsServerName(t *testing.T) {
	for _, tt := range []struct{ aus, name, sni string }{
		{"sips:carrier.example", "DNS:carrier.example", "carrier.example"},
		{"sips:bob@Bücher.example.:5061", "DNS:xn--bcher-kva.example", "xn--bcher-kva.example"},
		{"sips:[2001:db8::1]", "URI:sip:[2001:db8::1]", ""},
	} {
		t.Run(tt.aus, func(t *testing.T) {
			config, err := trusting(siptrust.Policy{}).ClientConfig(tt.aus, &tls.Config{ServerName: "sip1.example"})
			require.NoError(t, err)
			client, server := loopback.Handshake(config, root.Leaf(tt.name).Config()) // dials 127.0.0.1
			require.NoError(t, client.Err)
			assert.Equal(t, tt.sni, server.State.ServerName)
		})
	}
}

func TestClientHooks(t *testing.T) {
	p := trusting(siptrust.Policy{AllowIPAddresses: true})
	good := root.Leaf("URI:sip:example.com", "IP:127.0.0.1")
	forged := testpki.SelfSigned(testpki.Spec{Names: of("URI:sip:example.com")})
	for _, tt := range []struct {
		name, serverName string
		hook             func(tls.ConnectionState) error
		cert             *testpki.Cert
		want             error
	}{
		{"VerifyServer", "", p.VerifyServer("sip:example.com"), good, nil},
		{"VerifyServer ignores the server name", "example.com", p.VerifyServer("other.example"), good, siptrust.ErrDomainMismatch},
		{"VerifyServer verifies the chain", "", p.VerifyServer("example.com"), forged, siptrust.ErrUntrustedChain},
		{"VerifyServer with a bad AUS", "", p.VerifyServer(""), good, siptrust.ErrInvalidURI},
		{"VerifyServerName", "example.com", p.VerifyServerName, good, nil},
		{"VerifyServerName for another domain", "other.example", p.VerifyServerName, good, siptrust.ErrDomainMismatch},
		{"VerifyServerName verifies the chain", "example.com", p.VerifyServerName, forged, siptrust.ErrUntrustedChain},
		{"VerifyServerName with an IP address", "127.0.0.1", p.VerifyServerName, good, siptrust.ErrConfig},
	} {
		t.Run(tt.name, func(t *testing.T) {
			eachVersion(t, func(t *testing.T, version uint16) {
				client, _ := loopback.Handshake(&tls.Config{InsecureSkipVerify: true, MaxVersion: version,
					ServerName: tt.serverName, VerifyConnection: tt.hook}, tt.cert.Config())
				verdict.Require(t, client.Err, tt.want)
			})
		})
	}
}

func TestClientChecksResumedHandshakes(t *testing.T) {
	eachVersion(t, func(t *testing.T, version uint16) {
		var revoked error
		p := trusting(siptrust.Policy{Cache: siptrust.NewChainCache(1), CheckChain: func([]*x509.Certificate) error { return revoked }})
		config, err := p.ClientConfig("example.com", &tls.Config{MaxVersion: version, ClientSessionCache: tls.NewLRUClientSessionCache(1)})
		require.NoError(t, err)
		server := root.Leaf("URI:sip:example.com").Config()

		for _, resumed := range of(false, true) {
			client, _ := loopback.Handshake(config, server)
			require.NoError(t, client.Err)
			require.Equal(t, resumed, client.State.DidResume)
			require.Equal(t, version, client.State.Version)
			peer, err := p.AuthenticateServer(client.State, "example.com")
			require.NoError(t, err)
			assert.Equal(t, []siptrust.Identity{{"example.com", siptrust.SourceURI}}, peer.Identities)
		}
		revoked = errors.New("revoked")
		client, _ := loopback.Handshake(config, server)
		require.ErrorIs(t, client.Err, revoked)
		assert.True(t, client.State.DidResume)
	})
}

func TestSharedSessionCacheKeepsOwnCertificatesApart(t *testing.T) {
	a, b := root.Leaf("URI:sip:a.example"), root.Leaf("URI:sip:b.example")
	byCallback := func(cert *testpki.Cert) *tls.Config { return presenting(cert, 0) }
	for name, base := range map[string]func(*testpki.Cert) *tls.Config{"listed": (*testpki.Cert).Config, "by callback": byCallback} {
		t.Run(name, func(t *testing.T) {
			eachVersion(t, func(t *testing.T, version uint16) {
				p, shared := trusting(siptrust.Policy{AllowAnonymousClients: true}), tls.NewLRUClientSessionCache(8)
				server := testpki.Must(p.ServerConfig(siptrust.AllowAny(), root.Leaf("URI:sip:server.example").Config()))
				client := func(own *tls.Config) *tls.Config {
					own.MaxVersion, own.ClientSessionCache = version, shared
					return testpki.Must(p.ClientConfig("server.example", own))
				}
				for _, cert := range of(a, b) {
					state := requireResumptions(t, client(base(cert)), server, false, true)
					assert.Equal(t, cert.Raw, state.PeerCertificates[0].Raw)
				}
				assert.Empty(t, requireResumptions(t, client(&tls.Config{}), server, false, true).PeerCertificates)
				requireResumptions(t, client(base(a)), server, name == "listed")

				derived := testpki.Must(p.ClientConfig("server.example", client(base(b))))
				requireResumptions(t, derived, server, name == "listed")
			})
		})
	}
}

func TestAuthenticateServerBeforeTheHandshake(t *testing.T) {
	_, err := trusting(siptrust.Policy{}).AuthenticateServer(tls.Client(nil, &tls.Config{}).ConnectionState(), "example.com")
	require.ErrorIs(t, err, siptrust.ErrHandshakeIncomplete)
	require.ErrorIs(t, err, siptrust.ErrNoCertificate)
}

// crypto/tls runs no hook when ECH is rejected, so the handshake must not succeed.
func TestRejectedECHGivesNoConnection(t *testing.T) {
	key := testpki.Must(ecdh.X25519().GenerateKey(nil)).PublicKey().Bytes()
	contents := slices.Concat([]byte{1, 0, 0x20, 0, 32}, key, []byte{0, 4, 0, 1, 0, 1, 0, 14}, []byte("public.example"), []byte{0, 0})
	list := slices.Concat([]byte{0, byte(len(contents) + 4), 0xfe, 0x0d, 0, byte(len(contents))}, contents)
	asked := false
	p := trusting(siptrust.Policy{CheckChain: func([]*x509.Certificate) error { asked = true; return nil }})
	config := testpki.Must(p.ClientConfig("a.example", &tls.Config{EncryptedClientHelloConfigList: list, RootCAs: root.Pool()}))
	client, _ := loopback.Handshake(config, root.Leaf("DNS:public.example", "DNS:a.example").Config())
	require.ErrorAs(t, client.Err, new(*tls.ECHRejectionError))
	assert.False(t, asked)
}
