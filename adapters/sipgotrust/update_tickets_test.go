package sipgotrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A ticketHolder is a TLS client that offers its last session each time it connects.
type ticketHolder struct {
	config *tls.Config
}

func newTicketHolder(cert *testpki.Cert, version uint16) ticketHolder {
	base := cert.Config()
	base.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	base.MaxVersion = version
	return ticketHolder{testpki.Must(trusting.ClientConfig("b.test", base))}
}

// visit connects, and has one request answered. Reading the answer also takes in the ticket.
func (h ticketHolder) visit(t *testing.T, server *node) (tls.ConnectionState, error) {
	t.Helper()
	conn, err := tls.Dial("tcp", server.Addr().String(), h.config)
	if err != nil {
		return tls.ConnectionState{}, err
	}
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	_, err = conn.Write([]byte("OPTIONS sips:b.test SIP/2.0\r\nVia: SIP/2.0/TLS a.test;branch=" + sip.GenerateBranch() + "\r\n" +
		"From: <sip:a.test>;tag=1\r\nTo: <sip:b.test>\r\nCall-ID: x\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"))
	if err == nil {
		_, err = conn.Read(make([]byte, 4096))
	}
	return conn.ConnectionState(), err
}

func eachTLSVersion(t *testing.T, test func(t *testing.T, version uint16)) {
	t.Helper()
	t.Parallel()
	for _, version := range of[uint16](tls.VersionTLS12, tls.VersionTLS13) {
		t.Run(tls.VersionName(version), func(t *testing.T) { test(t, version) })
	}
}

func poolOfRoots(roots ...*testpki.Cert) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, root := range roots {
		pool.AddCert(root.Certificate)
	}
	return pool
}

// bySelector returns a config that has only GetCertificate, as certmagic's does.
func bySelector(cert *testpki.Cert) *tls.Config {
	return &tls.Config{GetCertificate: testpki.Must(trusting.CertificateSelector(cert.TLS()))}
}

func TestUpdateKeepsTicketsWhileOurCertificatesStay(t *testing.T) {
	own, renewed := certFor("b.test"), certFor("b.test")
	moreRoots := siptrust.Policy{Roots: poolOfRoots(ca, testpki.NewRoot("Another CA"))}
	rows := []struct {
		name          string
		before, after *tls.Config
		policy        siptrust.Policy
		resumes       bool
	}{
		{"the same policy", own.Config(), nil, trusting, true},
		{"a new CRL", own.Config(), nil, revoking(certFor("c.test")), true},
		{"one more root", own.Config(), nil, moreRoots, true},
		{"the same certificate, loaded again", own.Config(), own.Config(), trusting, true},
		{"the same GetCertificate", bySelector(own), nil, trusting, true},
		{"a new certificate", own.Config(), renewed.Config(), trusting, false},
		{"a new GetCertificate", bySelector(own), bySelector(renewed), trusting, false},
	}
	eachTLSVersion(t, func(t *testing.T, version uint16) {
		for _, listener := range of("plain", "by ServerConfig") {
			for _, tt := range rows {
				t.Run(listener+"/"+tt.name, func(t *testing.T) {
					server := newNode(t, nil, func(c *sipgotrust.Config) { c.TLS = tt.before })
					server.serveOn("TLS", listeners[listener](server))
					phone := newTicketHolder(certFor("a.test"), version)
					require.NoError(t, errorOf(phone.visit(t, server)))
					take(t, server.arrivals)

					require.NoError(t, server.Update(tt.policy, tt.after))
					require.NoError(t, server.Update(tt.policy, nil))
					state, err := phone.visit(t, server)
					require.NoError(t, err)
					assert.Equal(t, tt.resumes, state.DidResume)
					assert.Equal(t, !tt.resumes, state.PeerCertificates[0].Equal(renewed.Certificate))
					assert.True(t, take(t, server.arrivals).peer.Is("a.test"))
				})
			}
		}
	})
}

func TestUpdateJudgesATicketByTheNewPolicy(t *testing.T) {
	cert := certFor("a.test")
	eachTLSVersion(t, func(t *testing.T, version uint16) {
		for _, tt := range []struct {
			name   string
			policy siptrust.Policy
			want   error
		}{
			{"its certificate is revoked", revoking(cert), siptrust.ErrRevoked},
			{"its root is dropped", siptrust.Policy{Roots: testpki.NewRoot("Another CA").Pool()}, siptrust.ErrUntrustedChain},
		} {
			t.Run(tt.name, func(t *testing.T) {
				server, phone := newNode(t, certFor("b.test")).serve("TLS"), newTicketHolder(cert, version)
				require.NoError(t, errorOf(phone.visit(t, server)))
				take(t, server.arrivals)
				require.NoError(t, server.Update(tt.policy, nil))
				take(t, server.refusals) // of the open connection

				require.Error(t, errorOf(phone.visit(t, server)))
				require.ErrorIs(t, take(t, server.refusals).err, tt.want)
				assert.Empty(t, server.arrivals)
			})
		}
	})
}

// notingResumption makes a node report, for each handshake, whether it resumed a session.
func notingResumption(resumed chan<- bool) func(*sipgotrust.Config) {
	return func(c *sipgotrust.Config) {
		c.TLS.VerifyConnection = func(state tls.ConnectionState) error {
			resumed <- state.DidResume
			return nil
		}
	}
}

func keepingSessions(c *sipgotrust.Config) {
	c.TLS.ClientSessionCache = tls.NewLRUClientSessionCache(16)
}

// A resumed session speaks for the certificate that began it, so ours must end with that certificate.
func TestUpdateEndsOurOwnSessionsOnlyWithOurCertificate(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		resumed := make(chan bool, 10)
		server := newNode(t, certFor("b.test"), notingResumption(resumed)).serve(transport)
		sessions := tls.NewLRUClientSessionCache(16)
		client := newNode(t, certFor("a.test"), func(c *sipgotrust.Config) { c.TLS.ClientSessionCache = sessions }).knowing(transport, server)
		require.NoError(t, client.ping(t, transport))
		take(t, server.arrivals)
		take(t, resumed)

		require.NoError(t, client.Update(revoking(), nil))
		server.cut()
		require.NoError(t, client.ping(t, transport))
		take(t, server.arrivals)
		assert.True(t, take(t, resumed))

		renewed := certFor("new.test").Config()
		renewed.ClientSessionCache = sessions
		require.NoError(t, client.Update(trusting, renewed))
		server.cut()
		require.NoError(t, client.ping(t, transport))
		assert.True(t, take(t, server.arrivals).peer.Is("new.test"))
		assert.False(t, take(t, resumed))
	})
}
