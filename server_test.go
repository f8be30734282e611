package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestServerHandshake(t *testing.T) {
	a := root.Leaf("URI:sip:a.example")
	webServer := root.Issue(testpki.Spec{Names: of("DNS:a.example"), Usage: serverAuth})
	forged := testpki.SelfSigned(testpki.Spec{Names: of("URI:sip:a.example")})
	wildcard := root.Leaf("DNS:*.a.example")
	anonymous := siptrust.Policy{AllowAnonymousClients: true}

	for _, tt := range []struct {
		name      string
		cert      *testpki.Cert
		policy    siptrust.Policy
		authorize siptrust.Authorizer
		want      error
		says      string
	}{
		{"on the list", a, siptrust.Policy{}, allow("x.example", " sips:A.example. "), nil, ""},
		{"second identity on the list", root.Leaf("DNS:b.example", "DNS:a.example"), siptrust.Policy{}, allow("a.example"), nil, ""},
		{"not on the list", root.Leaf("URI:sip:b.example"), siptrust.Policy{}, allow("a.example"), siptrust.ErrPeerNotAllowed, "b.example"},
		{"empty list", a, siptrust.Policy{}, allow(), siptrust.ErrPeerNotAllowed, ""},
		{"a wildcard on the list is literal", root.Leaf("DNS:x.a.example"), siptrust.Policy{AllowWildcards: true}, allow("*.a.example"), siptrust.ErrPeerNotAllowed, ""},
		{"wildcard certificate", wildcard, siptrust.Policy{}, allow("x.a.example"), siptrust.ErrPeerNotAllowed, "AllowWildcards"},
		{"wildcard certificate allowed", wildcard, siptrust.Policy{AllowWildcards: true}, allow("x.a.example"), nil, ""},
		{"wildcard certificate for its parent", wildcard, siptrust.Policy{AllowWildcards: true}, allow("a.example"), siptrust.ErrPeerNotAllowed, ""},
		{"the caller's authorizer", a, siptrust.Policy{}, func(siptrust.Peer) error { return errors.New("unpaid") }, siptrust.ErrPeerNotAllowed, "unpaid"},
		{"serverAuth only", webServer, siptrust.Policy{}, allow("a.example"), siptrust.ErrKeyUsage, "AllowServerAuthClients"},
		{"serverAuth allowed", webServer, siptrust.Policy{AllowServerAuthClients: true}, allow("a.example"), nil, ""},
		{"no identity", root.Leaf("URI:sip:alice@a.example"), siptrust.Policy{}, siptrust.AllowAny(), siptrust.ErrNoIdentity, "a user"},
		{"only an address", root.Leaf("IP:192.0.2.1"), siptrust.Policy{}, siptrust.AllowAny(), siptrust.ErrNoIdentity, "AllowIPAddresses would allow"},
		{"untrusted", forged, siptrust.Policy{}, siptrust.AllowAny(), siptrust.ErrUntrustedChain, ""},
		{"no certificate", nil, siptrust.Policy{}, siptrust.AllowAny(), siptrust.ErrNoCertificate, "AllowAnonymousClients"},
		{"anonymous allowed", nil, anonymous, allow(), nil, ""},
		{"a bad certificate is not anonymous", forged, anonymous, siptrust.AllowAny(), siptrust.ErrUntrustedChain, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			eachVersion(t, func(t *testing.T, version uint16) {
				verdict.Require(t, accept(t, trusting(tt.policy), tt.authorize, tt.cert, version).Err, tt.want, tt.says)
			})
		})
	}
}

func TestAnonymousClientIsNeverAuthenticated(t *testing.T) {
	p := trusting(siptrust.Policy{AllowAnonymousClients: true})
	server := accept(t, p, siptrust.AllowAny(), nil, tls.VersionTLS13)
	require.NoError(t, server.Err)
	peer, err := p.AuthenticateClient(server.State)
	require.ErrorIs(t, err, siptrust.ErrNoCertificate)
	assert.Zero(t, peer)
}

func TestNilAuthorizerIsAnError(t *testing.T) {
	p := trusting(siptrust.Policy{AllowAnonymousClients: true})
	_, err := p.ServerConfig(nil, nil)
	require.ErrorIs(t, err, siptrust.ErrConfig)
	require.ErrorIs(t, p.VerifyClient(nil)(root.Leaf("DNS:a.example").State()), siptrust.ErrConfig)
	require.ErrorIs(t, p.VerifyClient(nil)(tls.ConnectionState{}), siptrust.ErrConfig)
}

func TestVerifyClientInTheCallersConfig(t *testing.T) {
	config := root.Leaf("URI:sip:server.example").Config()
	config.ClientAuth = tls.RequireAnyClientCert
	config.VerifyConnection = trusting(siptrust.Policy{}).VerifyClient(allow("a.example"))
	eachVersion(t, func(t *testing.T, version uint16) {
		_, server := loopback.Handshake(presenting(root.Leaf("URI:sip:a.example"), version), config)
		require.NoError(t, server.Err)
		_, server = loopback.Handshake(presenting(root.Leaf("URI:sip:b.example"), version), config)
		require.ErrorIs(t, server.Err, siptrust.ErrPeerNotAllowed)
	})
}

// This is why hooks only refuse, and callers take the Peer after the handshake.
func TestHookRunsBeforeTheKeyIsProved(t *testing.T) {
	stolen := *root.Leaf("URI:sip:a.example")
	stolen.Key = root.Leaf().Key
	eachVersion(t, func(t *testing.T, version uint16) {
		asked := false
		server := accept(t, trusting(siptrust.Policy{}), func(siptrust.Peer) error { asked = true; return nil }, &stolen, version)
		assert.True(t, asked)
		require.ErrorContains(t, server.Err, "invalid signature")
		_, err := trusting(siptrust.Policy{}).AuthenticateClient(server.State)
		require.ErrorIs(t, err, siptrust.ErrHandshakeIncomplete)

		client, _ := loopback.Handshake(presenting(nil, version), stolen.Config())
		require.NotEmpty(t, client.State.PeerCertificates)
		_, err = trusting(siptrust.Policy{}).AuthenticateServer(client.State, "a.example")
		require.ErrorIs(t, err, siptrust.ErrHandshakeIncomplete)
	})
	_, err := siptrust.Policy{}.AuthenticateClient(tls.Server(nil, &tls.Config{}).ConnectionState())
	require.ErrorIs(t, err, siptrust.ErrHandshakeIncomplete)
}

func TestServerChecksResumedHandshakes(t *testing.T) {
	eachVersion(t, func(t *testing.T, version uint16) {
		var revoked error
		p := trusting(siptrust.Policy{Cache: siptrust.NewChainCache(1), CheckChain: func([]*x509.Certificate) error { return revoked }})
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
			assert.Equal(t, []siptrust.Identity{{"a.example", siptrust.SourceURI}}, peer.Identities)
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
		{"a returned config refuses", unhooked, nil, "DNS:b.example", siptrust.ErrPeerNotAllowed},
		{"nil keeps the outer config", nil, nil, "DNS:b.example", siptrust.ErrPeerNotAllowed},
		{"an error is passed on", unhooked, failure, "DNS:a.example", failure},
	} {
		t.Run(tt.name, func(t *testing.T) {
			base := unhooked.Clone()
			base.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return tt.chosen, tt.err }
			config, err := trusting(siptrust.Policy{}).ServerConfig(allow("a.example"), base)
			require.NoError(t, err)
			eachVersion(t, func(t *testing.T, version uint16) {
				_, server := loopback.Handshake(presenting(root.Leaf(tt.client), version), config)
				verdict.Require(t, server.Err, tt.want)
			})
			assert.Nil(t, unhooked.VerifyConnection)
		})
	}
}
