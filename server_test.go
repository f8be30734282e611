package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"testing"
	"time"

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
		assert.False(t, server.State.DidResume, "the ticket is declined")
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

// renewing is a client that keeps its tickets whatever certificate it holds.
func renewing(cert **testpki.Cert, version uint16) *tls.Config {
	return &tls.Config{InsecureSkipVerify: true, MaxVersion: version, ServerName: "server.example", ClientSessionCache: tls.NewLRUClientSessionCache(1),
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			if *cert == nil {
				return new(tls.Certificate), nil
			}
			return new((*cert).TLS()), nil
		}}
}

// requireResumptions makes one handshake for each value, which says whether it resumes.
func requireResumptions(t *testing.T, client, server *tls.Config, want ...bool) (last tls.ConnectionState) {
	t.Helper()
	for i, resumed := range want {
		clientEnd, serverEnd := loopback.Handshake(client, server)
		require.NoError(t, serverEnd.Err, "handshake %d", i+1)
		require.NoError(t, clientEnd.Err, "handshake %d", i+1)
		require.Equal(t, resumed, serverEnd.State.DidResume, "handshake %d", i+1)
		last = serverEnd.State
	}
	return last
}

func withTicketKey(config *tls.Config, key byte) *tls.Config {
	config.SetSessionTicketKeys(of([32]byte{key}))
	return config
}

func TestTicketOfAFormerCertificateIsDeclined(t *testing.T) {
	otherRoot := testpki.NewRoot("Other Root")
	both := root.Pool()
	both.AddCert(otherRoot.Certificate)
	brief := root.Issue(testpki.Spec{Names: of("URI:sip:a.example"), Edit: func(c *x509.Certificate) { c.NotAfter = time.Now().Add(time.Hour) }})
	revoked, renewed := root.Leaf("URI:sip:a.example"), root.Leaf("URI:sip:a.example")
	for _, tt := range []struct {
		name   string
		former *testpki.Cert
		change siptrust.Policy
	}{
		{"refused by CheckChain", revoked, siptrust.Policy{CheckChain: func(chain []*x509.Certificate) error {
			if chain[0].Equal(revoked.Certificate) {
				return errors.New("withdrawn")
			}
			return nil
		}}},
		{"revoked", revoked, siptrust.Policy{CRLs: crls(root.CRL(revoked))}},
		{"revoked, where unverified clients go on", revoked, siptrust.Policy{CRLs: crls(root.CRL(revoked)), AllowUnverifiedClients: true}},
		{"expired", brief, siptrust.Policy{Now: func() time.Time { return time.Now().Add(2 * time.Hour) }}},
		{"its root withdrawn", otherRoot.Leaf("URI:sip:a.example"), siptrust.Policy{}},
		{"off the allow-list", root.Leaf("URI:sip:b.example"), siptrust.Policy{}},
		{"anonymous no longer", nil, siptrust.Policy{}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			eachVersion(t, func(t *testing.T, version uint16) {
				base, cert := withTicketKey(root.Leaf("URI:sip:server.example").Config(), 1), tt.former
				client := renewing(&cert, version)
				before := siptrust.Policy{Roots: both, AllowAnonymousClients: true}
				requireResumptions(t, client, testpki.Must(before.ServerConfig(siptrust.AllowAny(), base)), false, true)

				cert = renewed
				state := requireResumptions(t, client, testpki.Must(trusting(tt.change).ServerConfig(allow("a.example"), base)), false, true, true)
				assert.Equal(t, renewed.Raw, state.PeerCertificates[0].Raw)
			})
		})
	}
}

func TestTicketKeysStillCount(t *testing.T) {
	own := root.Leaf("URI:sip:server.example")
	server := func(base *tls.Config) *tls.Config {
		return testpki.Must(trusting(siptrust.Policy{}).ServerConfig(siptrust.AllowAny(), base))
	}
	choosing := func(chosen func() *tls.Config) *tls.Config {
		return server(&tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return chosen(), nil }})
	}
	for name, build := range map[string]func(key byte) *tls.Config{
		"on the base":            func(key byte) *tls.Config { return server(withTicketKey(own.Config(), key)) },
		"on the returned config": func(key byte) *tls.Config { return withTicketKey(server(own.Config()), key) },
		"hooked twice":           func(key byte) *tls.Config { return server(server(withTicketKey(own.Config(), key))) },
		"above a chosen config":  func(key byte) *tls.Config { return withTicketKey(choosing(own.Config), key) },
		"on a chosen config": func(key byte) *tls.Config {
			return withTicketKey(choosing(func() *tls.Config { return withTicketKey(own.Config(), key) }), 9)
		},
		"in the old field of a chosen config": func(key byte) *tls.Config {
			return choosing(func() *tls.Config {
				return &tls.Config{Certificates: of(own.TLS()), SessionTicketKey: [32]byte{key}} //nolint:staticcheck // users still set it
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachVersion(t, func(t *testing.T, version uint16) {
				client := renewing(new(root.Leaf("URI:sip:a.example")), version)
				requireResumptions(t, client, build(1), false, true)
				requireResumptions(t, client, build(1), true)
				requireResumptions(t, client, build(2), false, true)
			})
		})
	}
	requireResumptions(t, renewing(new(root.Leaf("URI:sip:a.example")), tls.VersionTLS13), choosing(own.Config), false, true)
}

func TestBaseSessionCallbacksStillRun(t *testing.T) {
	eachVersion(t, func(t *testing.T, version uint16) {
		var stored []*tls.SessionState
		var failure error
		base := root.Leaf("URI:sip:server.example").Config()
		base.WrapSession = func(_ tls.ConnectionState, session *tls.SessionState) ([]byte, error) {
			session.Extra = append(of([]byte("the base's")), session.Extra...)
			stored = append(stored, session)
			return []byte{byte(len(stored) - 1)}, nil
		}
		base.UnwrapSession = func(ticket []byte, _ tls.ConnectionState) (*tls.SessionState, error) {
			if len(ticket) == 0 {
				return nil, nil
			}
			return stored[ticket[0]], failure
		}
		server := testpki.Must(trusting(siptrust.Policy{}).ServerConfig(siptrust.AllowAny(), base))
		client := renewing(new(root.Leaf("URI:sip:a.example")), version)
		requireResumptions(t, client, server, false, true)
		assert.Len(t, stored, 2)

		failure = errors.New("the store is down")
		_, end := loopback.Handshake(client, server)
		require.ErrorIs(t, end.Err, failure)
	})
}

func TestChainTooLargeForATicket(t *testing.T) {
	for size, resumes := range map[int]bool{23 << 10: true, 40 << 10: false, 100 << 10: false} {
		cert := root.Issue(testpki.Spec{Names: of("URI:sip:a.example"), Edit: func(c *x509.Certificate) {
			c.ExtraExtensions = of(pkix.Extension{Id: asn1.ObjectIdentifier{1, 2, 3}, Value: make([]byte, size)})
		}})
		eachVersion(t, func(t *testing.T, version uint16) {
			wrapping := root.Leaf().Config()
			wrapping.WrapSession, wrapping.UnwrapSession = wrapping.EncryptTicket, wrapping.DecryptTicket
			hooked := testpki.Must(trusting(siptrust.Policy{}).ServerConfig(siptrust.AllowAny(), root.Leaf().Config()))
			for _, base := range of(root.Leaf().Config(), hooked, wrapping) {
				if base == wrapping && size > 64<<10 {
					break // which no ticket can hold
				}
				server := testpki.Must(trusting(siptrust.Policy{}).ServerConfig(siptrust.AllowAny(), base))
				requireResumptions(t, renewing(&cert, version), server, false, resumes, resumes)
			}
		})
	}
}

func TestAllowUnverifiedClients(t *testing.T) {
	factory, revoked := testpki.NewRoot("Maker").Leaf("CN:00:11:22:33:44:55"), root.Leaf("URI:sip:a.example")
	p := trusting(siptrust.Policy{AllowUnverifiedClients: true, CRLs: crls(root.CRL(revoked))})
	eachVersion(t, func(t *testing.T, version uint16) {
		for cert, want := range map[*testpki.Cert]error{factory: siptrust.ErrUntrustedChain, revoked: siptrust.ErrRevoked,
			root.Leaf("URI:sip:phone@a.example"): siptrust.ErrNoIdentity, nil: siptrust.ErrNoCertificate, root.Leaf("URI:sip:a.example"): nil} {
			base := root.Leaf().Config()
			base.VerifyConnection = func(cs tls.ConnectionState) error {
				assert.Equal(t, want == nil, len(cs.PeerCertificates) > 0, "the base sees verified certificates only")
				return nil
			}
			_, server := loopback.Handshake(presenting(cert, version), testpki.Must(p.ServerConfig(allow("a.example"), base)))
			require.NoError(t, server.Err)
			verdict.Require(t, errorOf(p.AuthenticateClient(server.State)), want)
		}
		verdict.Require(t, accept(t, p, allow("a.example"), root.Leaf("URI:sip:b.example"), version).Err, siptrust.ErrPeerNotAllowed)
		verdict.Require(t, accept(t, trusting(siptrust.Policy{AllowAnonymousClients: true}), allow(), factory, version).Err,
			siptrust.ErrUntrustedChain, "Policy.AllowUnverifiedClients")
	})
}

func TestClientThatWithholdsItsCertificate(t *testing.T) {
	eachVersion(t, func(t *testing.T, version uint16) {
		base, client := root.Leaf().Config(), testpki.NewRoot("Other").Leaf("DNS:a.example").Config()
		base.ClientCAs, client.InsecureSkipVerify, client.MaxVersion = root.Pool(), true, version
		_, server := loopback.Handshake(client, testpki.Must(trusting(siptrust.Policy{}).ServerConfig(siptrust.AllowAny(), base)))
		verdict.Require(t, server.Err, siptrust.ErrNoCertificate, "withheld", "ClientCAs")
	})
}

func TestTicketOfAnUnhookedServerIsDeclined(t *testing.T) {
	eachVersion(t, func(t *testing.T, version uint16) {
		base, client := withTicketKey(root.Leaf().Config(), 1), renewing(new(root.Leaf("URI:sip:a.example")), version)
		base.ClientAuth = tls.RequireAnyClientCert
		requireResumptions(t, client, base, false, true)
		p := trusting(siptrust.Policy{AllowAnonymousClients: true})
		requireResumptions(t, client, testpki.Must(p.ServerConfig(siptrust.AllowAny(), base)), false, true)
	})
}

// A stack with one config dials with it too. The hook for clients would take a server of any domain.
func TestServerConfigVerifiesWhenItIsDialledWith(t *testing.T) {
	for name, tt := range map[string]struct {
		policy siptrust.Policy
		server *testpki.Cert
	}{
		"another domain": {siptrust.Policy{}, root.Leaf("DNS:other.test")},
		"an unknown CA":  {siptrust.Policy{AllowUnverifiedClients: true}, testpki.NewRoot("Another CA").Leaf("DNS:carrier.test")},
	} {
		t.Run(name, func(t *testing.T) {
			base := &tls.Config{InsecureSkipVerify: true, ServerName: "carrier.test", RootCAs: root.Pool()}
			config, err := trusting(tt.policy).ServerConfig(siptrust.AllowAny(), base)
			require.NoError(t, err)
			client, _ := loopback.Handshake(config, tt.server.Config())
			require.ErrorAs(t, client.Err, new(*tls.CertificateVerificationError))
			assert.True(t, base.InsecureSkipVerify, "the base is left as it was")
		})
	}
}
