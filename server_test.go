package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestServerHandshake(t *testing.T) {
	a := root.Leaf("URI:sip:a.example")
	webServer := root.Issue(testpki.Spec{Names: of("DNS:a.example"), Usage: serverAuth})
	forged := testpki.SelfSigned(testpki.Spec{Names: of("URI:sip:a.example")})
	wildcard := root.Leaf("DNS:*.a.example")
	anonymous := Policy{AllowAnonymousClients: true}

	for _, tt := range []struct {
		name      string
		cert      *testpki.Cert
		policy    Policy
		authorize Authorizer
		want      error
		says      string
	}{
		{"on the list", a, Policy{}, allow("x.example", " sips:A.example. "), nil, ""},
		{"second identity on the list", root.Leaf("DNS:b.example", "DNS:a.example"), Policy{}, allow("a.example"), nil, ""},
		{"not on the list", root.Leaf("URI:sip:b.example"), Policy{}, allow("a.example"), ErrPeerNotAllowed, "b.example"},
		{"empty list", a, Policy{}, allow(), ErrPeerNotAllowed, ""},
		{"a wildcard on the list is literal", root.Leaf("DNS:x.a.example"), Policy{AllowWildcards: true}, allow("*.a.example"), ErrPeerNotAllowed, ""},
		{"wildcard certificate", wildcard, Policy{}, allow("x.a.example"), ErrPeerNotAllowed, "AllowWildcards"},
		{"wildcard certificate allowed", wildcard, Policy{AllowWildcards: true}, allow("x.a.example"), nil, ""},
		{"wildcard certificate for its parent", wildcard, Policy{AllowWildcards: true}, allow("a.example"), ErrPeerNotAllowed, ""},
		{"the caller's authorizer", a, Policy{}, func(Peer) error { return errors.New("unpaid") }, ErrPeerNotAllowed, "unpaid"},
		{"serverAuth only", webServer, Policy{}, allow("a.example"), ErrKeyUsage, "AllowServerAuthClients"},
		{"serverAuth allowed", webServer, Policy{AllowServerAuthClients: true}, allow("a.example"), nil, ""},
		{"no identity", root.Leaf("URI:sip:alice@a.example"), Policy{}, AllowAny(), ErrNoIdentity, "a user"},
		{"only an address", root.Leaf("IP:192.0.2.1"), Policy{}, AllowAny(), ErrNoIdentity, "AllowIPAddresses would allow"},
		{"untrusted", forged, Policy{}, AllowAny(), ErrUntrustedChain, ""},
		{"no certificate", nil, Policy{}, AllowAny(), ErrNoCertificate, "AllowAnonymousClients"},
		{"anonymous allowed", nil, anonymous, allow(), nil, ""},
		{"a bad certificate is not anonymous", forged, anonymous, AllowAny(), ErrUntrustedChain, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			eachVersion(t, func(t *testing.T, version uint16) {
				requireVerdict(t, accept(t, trusting(tt.policy), tt.authorize, tt.cert, version).Err, tt.want, tt.says)
			})
		})
	}
}

func TestAnonymousClientIsNeverAuthenticated(t *testing.T) {
	p := trusting(Policy{AllowAnonymousClients: true})
	server := accept(t, p, AllowAny(), nil, tls.VersionTLS13)
	require.NoError(t, server.Err)
	peer, err := p.AuthenticateClient(server.State)
	require.ErrorIs(t, err, ErrNoCertificate)
	assert.Zero(t, peer)
}

func TestNilAuthorizerIsAnError(t *testing.T) {
	p := trusting(Policy{AllowAnonymousClients: true})
	_, err := p.ServerConfig(nil, nil)
	require.ErrorIs(t, err, ErrConfig)
	require.ErrorIs(t, p.VerifyClient(nil)(root.Leaf("DNS:a.example").State()), ErrConfig)
	require.ErrorIs(t, p.VerifyClient(nil)(tls.ConnectionState{}), ErrConfig)
}

func TestAllowDomainsRefusesBadEntries(t *testing.T) {
	_, err := AllowDomains("a.example", "b.example, c.example")
	require.ErrorIs(t, err, ErrInvalidURI)
	_, err = AllowDomains("sip:alice@a.example")
	requireVerdict(t, err, ErrConfig, "names a user")
}

func TestVerifyClientInTheCallersConfig(t *testing.T) {
	config := root.Leaf("URI:sip:server.example").Config()
	config.ClientAuth = tls.RequireAnyClientCert
	config.VerifyConnection = trusting(Policy{}).VerifyClient(allow("a.example"))
	eachVersion(t, func(t *testing.T, version uint16) {
		_, server := loopback.Handshake(presenting(root.Leaf("URI:sip:a.example"), version), config)
		require.NoError(t, server.Err)
		_, server = loopback.Handshake(presenting(root.Leaf("URI:sip:b.example"), version), config)
		require.ErrorIs(t, server.Err, ErrPeerNotAllowed)
	})
}

// This is why hooks only refuse, and callers take the Peer after the handshake.
func TestHookRunsBeforeTheKeyIsProved(t *testing.T) {
	stolen := *root.Leaf("URI:sip:a.example")
	stolen.Key = root.Leaf().Key
	eachVersion(t, func(t *testing.T, version uint16) {
		asked := false
		server := accept(t, trusting(Policy{}), func(Peer) error { asked = true; return nil }, &stolen, version)
		assert.True(t, asked)
		require.ErrorContains(t, server.Err, "invalid signature")
		_, err := trusting(Policy{}).AuthenticateClient(server.State)
		require.ErrorIs(t, err, ErrHandshakeIncomplete)

		client, _ := loopback.Handshake(presenting(nil, version), stolen.Config())
		require.NotEmpty(t, client.State.PeerCertificates)
		_, err = trusting(Policy{}).AuthenticateServer(client.State, "a.example")
		require.ErrorIs(t, err, ErrHandshakeIncomplete)
	})
	_, err := Policy{}.AuthenticateClient(tls.Server(nil, &tls.Config{}).ConnectionState())
	require.ErrorIs(t, err, ErrHandshakeIncomplete)
}

func TestServerChecksResumedHandshakes(t *testing.T) {
	eachVersion(t, func(t *testing.T, version uint16) {
		var revoked error
		p := trusting(Policy{Cache: NewChainCache(1), CheckChain: func([]*x509.Certificate) error { return revoked }})
		config, err := p.ServerConfig(allow("a.example"), root.Leaf("URI:sip:server.example").Config())
		require.NoError(t, err)
		client := presenting(root.Leaf("URI:sip:a.example"), version)
		client.ServerName, client.ClientSessionCache = "server.example", tls.NewLRUClientSessionCache(1)

		for _, resumed := range of(false, true) {
			_, server := loopback.Handshake(client, config)
			require.NoError(t, server.Err)
			require.Equal(t, resumed, server.State.DidResume)
			require.Equal(t, version, server.State.Version)
			peer, err := p.AuthenticateClient(server.State)
			require.NoError(t, err)
			assert.Equal(t, []Identity{{"a.example", SourceURI}}, peer.Identities)
		}
		revoked = errors.New("revoked")
		_, server := loopback.Handshake(client, config)
		require.ErrorIs(t, server.Err, revoked)
		assert.True(t, server.State.DidResume)
	})
}

func TestServerHooksConfigsForClients(t *testing.T) {
	unhooked := root.Leaf("URI:sip:server.example").Config()
	failure := errors.New("no such tenant")
	for _, tt := range []struct {
		name   string
		chosen *tls.Config
		err    error
		client string
		want   error
	}{
		{"a returned config admits", unhooked, nil, "DNS:a.example", nil},
		{"a returned config refuses", unhooked, nil, "DNS:b.example", ErrPeerNotAllowed},
		{"nil keeps the outer config", nil, nil, "DNS:b.example", ErrPeerNotAllowed},
		{"an error is passed on", unhooked, failure, "DNS:a.example", failure},
	} {
		t.Run(tt.name, func(t *testing.T) {
			base := unhooked.Clone()
			base.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return tt.chosen, tt.err }
			config, err := trusting(Policy{}).ServerConfig(allow("a.example"), base)
			require.NoError(t, err)
			eachVersion(t, func(t *testing.T, version uint16) {
				_, server := loopback.Handshake(presenting(root.Leaf(tt.client), version), config)
				requireVerdict(t, server.Err, tt.want)
			})
			assert.Nil(t, unhooked.VerifyConnection)
		})
	}
}
