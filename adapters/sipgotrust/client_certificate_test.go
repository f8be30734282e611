package sipgotrust_test

import (
	"crypto/tls"
	"errors"
	"sync"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// hosting gives a node a certificate for each tenant, chosen by the From domain.
// Each call returns a new pointer, as a callback that reads a store would.
func hosting(tenants ...string) func(*sipgotrust.Config) {
	certs := map[string]*testpki.Cert{}
	for _, tenant := range tenants {
		certs[tenant] = certFor(tenant)
	}
	return func(c *sipgotrust.Config) {
		c.ClientCertificate = func(req *sip.Request, _ string) (*tls.Certificate, error) {
			if cert := certs[req.From().Address.Host]; cert != nil {
				return new(cert.TLS()), nil
			}
			return nil, nil
		}
	}
}

// tenantRequest returns a tenant's request to b.test.
func tenantRequest(method sip.RequestMethod, tenant, transport string) *sip.Request {
	req := request(method, "sips:b.test", transport)
	from := &sip.FromHeader{Address: uriOf("sips:" + tenant)}
	from.Params.Add("tag", sip.GenerateTagN(8))
	req.AppendHeader(from)
	return req
}

// assertOwnCertificate checks that a request came under its From domain's certificate.
func assertOwnCertificate(t *testing.T, got arrival) {
	t.Helper()
	tenant := got.From().Address.Host
	assert.True(t, got.peer.Is(tenant), "%s's %s came from %v", tenant, got.Method, got.peer.Identities)
}

func TestEachTenantHasItsOwnCertificateAndConnection(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test")).serve(transport)
		host := newNode(t, certFor("host.test"), hosting("one.test", "two.test")).knowing(transport, server)
		senders := of("one.test", "two.test", "host.test") // the last is left to Config.TLS
		const requests = 30
		var wg sync.WaitGroup
		for i := range requests {
			wg.Go(func() { assert.NoError(t, errorOf(host.do(t, tenantRequest(sip.OPTIONS, senders[i%3], transport)))) })
		}
		wg.Wait()
		for range requests {
			assertOwnCertificate(t, take(t, server.arrivals))
		}
		assert.Equal(t, len(senders), server.count())
	})
}

func TestRequestOfNoTenantBorrowsNoCertificate(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test")).serve("TLS")
	host := newNode(t, nil, hosting("one.test")).knowing("TLS", server)
	flowOfRequest(t, host, server, tenantRequest(sip.OPTIONS, "one.test", ""))
	require.NoError(t, errorOf(host.do(t, tenantRequest(sip.OPTIONS, "stranger.test", ""))))
	assert.Empty(t, take(t, server.arrivals).peer.Identities)
}

func TestTenantResumesOnlyItsOwnSession(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		resumed := make(chan bool, 10)
		server := newNode(t, certFor("b.test"), notingResumption(resumed)).serve(transport)
		host := newNode(t, certFor("host.test"), hosting("one.test", "two.test"), keepingSessions).knowing(transport, server)
		for _, again := range of(false, true) {
			for _, tenant := range of("one.test", "host.test", "two.test") {
				require.NoError(t, errorOf(host.do(t, tenantRequest(sip.OPTIONS, tenant, transport))))
				assertOwnCertificate(t, take(t, server.arrivals))
				assert.Equal(t, again, take(t, resumed), tenant)
			}
			server.cut()
		}
	})
}

// The peer came to us and saw Config.TLS's certificate, which is not the tenant's (RFC 5923, Section 9.3).
func TestTenantDoesNotTakeAConnectionThatThePeerOpened(t *testing.T) {
	t.Parallel()
	host := newNode(t, certFor("b.test"), hosting("one.test")).serve("TLS")
	peer := newNode(t, certFor("b.test")).knowing("TLS", host)
	require.NoError(t, peer.ping(t, "TLS"))
	source := take(t, host.arrivals).Source() // the peer's own socket, where nothing listens

	ours, tenants := tenantRequest(sip.OPTIONS, "b.test", ""), tenantRequest(sip.OPTIONS, "one.test", "")
	ours.SetDestination(source)
	tenants.SetDestination(source)
	require.NoError(t, errorOf(host.do(t, ours)))
	take(t, peer.arrivals)
	require.Error(t, errorOf(host.do(t, tenants)))
	assert.Empty(t, peer.arrivals)
}

func TestClientCertificateIsToldTheNextHopsDomain(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test", "proxy.test")).serve("TLS")
	for _, tt := range []struct{ name, uri, route, want string }{
		{"the Request-URI's, and not the SRV target's", "sips:bob@b.test", "", "b.test"},
		{"in its plain form", "sips:bob@B.Test.", "", "b.test"},
		{"the Route's", "sips:bob@c.test", "<sips:proxy.test;lr>", "proxy.test"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			domains := make(chan string, 10)
			client := newNode(t, nil, func(c *sipgotrust.Config) {
				c.ClientCertificate = func(req *sip.Request, domain string) (*tls.Certificate, error) {
					assert.Equal(t, "bob", req.Recipient.User)
					domains <- domain
					return nil, nil
				}
			}).knowing("TLS", server)
			req := request(sip.OPTIONS, tt.uri, "")
			if tt.route != "" {
				req.AppendHeader(sip.NewHeader("Route", tt.route))
			}
			require.NoError(t, errorOf(client.do(t, req)))
			assert.Equal(t, tt.want, take(t, domains))
		})
	}
}

func TestClientCertificatesErrorEndsTheRequest(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		errUnknown := errors.New("no such tenant")
		server, backup := newNode(t, certFor("b.test")).serve(transport), newNode(t, certFor("b.test")).serve(transport)
		host := newNode(t, certFor("host.test"), func(c *sipgotrust.Config) {
			c.ClientCertificate = func(req *sip.Request, _ string) (*tls.Certificate, error) {
				if req.From().Address.Host == "unknown.test" {
					return nil, errUnknown
				}
				return nil, nil
			}
		}).knowing(transport, server, backup)
		require.ErrorIs(t, errorOf(host.do(t, tenantRequest(sip.OPTIONS, "unknown.test", transport))), errUnknown)
		require.ErrorIs(t, host.client.WriteRequest(tenantRequest(sip.ACK, "unknown.test", transport)), errUnknown)

		// The server is not to blame, so it still comes first.
		flowOfRequest(t, host, server, tenantRequest(sip.OPTIONS, "host.test", transport))
		require.ErrorIs(t, errorOf(host.do(t, tenantRequest(sip.OPTIONS, "unknown.test", transport))), errUnknown, "with a connection open")
		assert.Equal(t, of(1, 0), of(server.count(), backup.count()))
		assert.Empty(t, server.arrivals)
	})
}

func TestClientCertificateThatCannotWork(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name string
		cert *tls.Certificate
		want string
	}{
		{"an empty one", new(tls.Certificate), "ClientCertificate"},
		{"one with no key", &tls.Certificate{Certificate: certFor("a.test").TLS().Certificate}, "private key"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			server, _ := newDemandingServer(t, ca, tls.VersionTLS13)
			client := newNode(t, nil, func(c *sipgotrust.Config) {
				c.ClientCertificate = func(*sip.Request, string) (*tls.Certificate, error) { return tt.cert, nil }
			}).knowing("TLS", server)
			require.ErrorContains(t, client.ping(t, "TLS"), tt.want)
		})
	}
}

func TestClientCertificateIsSentWhateverTheServerHints(t *testing.T) {
	eachTLSVersion(t, func(t *testing.T, version uint16) {
		wanted := testpki.NewRoot("Trunk CA")
		server, handshakes := newDemandingServer(t, wanted, version)
		host := newNode(t, wanted.Leaf("URI:sip:host.test"), hosting("one.test")).knowing("TLS", server)
		require.ErrorContains(t, errorOf(host.do(t, tenantRequest(sip.OPTIONS, "one.test", ""))), "unknown certificate authority")
		var refused *tls.CertificateVerificationError
		require.ErrorAs(t, take(t, handshakes), &refused)
		assert.Equal(t, "sip:one.test", refused.UnverifiedCertificates[0].URIs[0].String())
	})
}

func TestTenantKeepsItsCertificateAtTheBackup(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		busy, backup := newNode(t, certFor("b.test")).serve(transport).handle(answering(503)), newNode(t, certFor("b.test")).serve(transport)
		host := newNode(t, certFor("host.test"), hosting("one.test")).knowing(transport, busy, backup)
		assert.Equal(t, 200, testpki.Must(host.do(t, tenantRequest(sip.OPTIONS, "one.test", transport))))
		assertOwnCertificate(t, take(t, busy.arrivals))
		assertOwnCertificate(t, take(t, backup.arrivals))
	})
}

func TestTenantsDialogKeepsItsConnection(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		// The callback knows the tenant by a header that only the INVITE has.
		tenant := certFor("one.test").TLS()
		bob := newCallee(t, transport, "sips:b.test")
		host := newNode(t, certFor("host.test"), func(c *sipgotrust.Config) {
			c.ClientCertificate = func(req *sip.Request, _ string) (*tls.Certificate, error) {
				if req.GetHeader("X-Tenant") != nil {
					return &tenant, nil
				}
				return nil, nil
			}
		}).knowing(transport, bob)
		flowOfRequest(t, host, bob.node, request(sip.OPTIONS, "sips:b.test", transport)) // a connection that would be wrong

		invite := tenantRequest(sip.INVITE, "one.test", transport)
		invite.AppendHeader(sip.NewHeader("X-Tenant", "one"))
		require.NoError(t, confirmedCall(t, host.client, invite).Bye(t.Context()))
		for range of(sip.INVITE, sip.ACK, sip.BYE) {
			assertOwnCertificate(t, take(t, bob.arrivals))
		}
		assert.Equal(t, 2, bob.count())
	})
}

func TestTenantsDialogKeepsItsCertificateAfterACut(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		bob := newCallee(t, transport, "sips:b.test")
		host := newNode(t, certFor("host.test"), hosting("one.test", "two.test")).knowing(transport, bob)
		call := confirmedCall(t, host.client, tenantRequest(sip.INVITE, "one.test", transport))
		take(t, bob.dialogs)
		bob.cut()
		require.NoError(t, errorOf(host.do(t, tenantRequest(sip.OPTIONS, "two.test", transport))))
		require.NoError(t, call.Bye(t.Context()))
		for range of(sip.INVITE, sip.ACK, sip.OPTIONS, sip.BYE) {
			assertOwnCertificate(t, take(t, bob.arrivals))
		}
	})
}

func TestTenantsCancelTakesItsInvitesConnection(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	host := newNode(t, certFor("host.test"), hosting("one.test")).knowing("TLS", server)
	req := tenantRequest(sip.INVITE, "one.test", "")
	tx := testpki.Must(host.client.TransactionRequest(t.Context(), req))
	defer tx.Terminate()
	invite := take(t, server.requests)
	invite.reply(180)
	take(t, tx.Responses())

	outcome := host.later(t, cancelOf(req))
	cancel := take(t, server.requests)
	cancel.reply(200)
	assert.Equal(t, "200", take(t, outcome))
	assert.Same(t, invite.peer.conn, cancel.peer.conn)
}

func TestUpdateLeavesTheTenantsConnections(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test")).serve("TLS")
	host := newNode(t, certFor("host.test"), hosting("one.test")).knowing("TLS", server)
	tenants := flowOfRequest(t, host, server, tenantRequest(sip.OPTIONS, "one.test", ""))
	ours := flowOfRequest(t, host, server, tenantRequest(sip.OPTIONS, "host.test", ""))

	require.NoError(t, host.Update(trusting, certFor("host.test").Config()))
	awaitEndOfFlow(t, server, ours)
	assert.Equal(t, tenants, flowOfRequest(t, host, server, tenantRequest(sip.OPTIONS, "one.test", "")))
}

func TestTenantsRegisterDoesNotReplaceOurWayBack(t *testing.T) {
	t.Parallel()
	registrar := newNode(t, certFor("b.test")).serve("TLS")
	host := newNode(t, certFor("host.test"), hosting("one.test")).knowing("TLS", registrar)
	ours := flowOfRequest(t, host, registrar, tenantRequest(sip.REGISTER, "host.test", ""))

	require.NoError(t, host.Update(trusting, certFor("host.test").Config()))
	flowOfRequest(t, host, registrar, tenantRequest(sip.REGISTER, "one.test", ""))
	flowOfRequest(t, host, registrar, tenantRequest(sip.OPTIONS, "one.test", ""))
	requireWayBack(t, registrar, ours)
}
