package sipgotrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// newDemandingServer starts a server for b.test on plain crypto/tls, which names the CA
// that it wants and refuses every client without a certificate from it. It speaks no SIP,
// and reports the outcome of each handshake.
func newDemandingServer(t *testing.T, wanted *testpki.Cert, version uint16) (*line, <-chan error) {
	config := certFor("b.test").Config()
	config.ClientAuth, config.ClientCAs, config.MaxVersion = tls.RequireAndVerifyClientCert, wanted.Pool(), version
	server, handshakes := newLine(t), make(chan error, 10)
	go func() {
		for conn, err := server.Accept(); err == nil; conn, err = server.Accept() {
			handshakes <- tls.Server(conn, config).Handshake() // the socket stays open, so no reset overtakes the alert
		}
	}()
	return server, handshakes
}

// TLS 1.2 refuses a client within the handshake, and TLS 1.3 only after the client has finished it.
func TestRefusalSaysThatWeSentNoCertificate(t *testing.T) {
	wanted := testpki.NewRoot("Trunk CA")
	sendingNothing := &tls.Config{GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return new(tls.Certificate), nil
	}}
	eachTLSVersion(t, func(t *testing.T, version uint16) {
		for _, transport := range of("TLS", "WSS") {
			for _, tt := range []struct {
				name string
				own  *tls.Config
				why  string
			}{
				{"we have none", nil, "Config.TLS"},
				{"we have only GetCertificate", bySelector(wanted.Leaf("URI:sip:a.test")), "GetCertificate"},
				{"the server hints at another CA", certFor("a.test").Config(), "CA"},
				{"GetClientCertificate gives none", sendingNothing, "GetClientCertificate"},
			} {
				t.Run(transport+"/"+tt.name, func(t *testing.T) {
					server, _ := newDemandingServer(t, wanted, version)
					client := newNode(t, nil, func(c *sipgotrust.Config) { c.TLS = tt.own }).knowing(transport, server)
					for _, err := range of(client.ping(t, transport), take(t, client.refusals).err) {
						require.Error(t, err)
						assert.Regexp(t, `sent no|no certificate was sent|none was sent`, err.Error())
						assert.Contains(t, err.Error(), tt.why)
						assert.Contains(t, strings.ReplaceAll(err.Error(), "GetClientCertificate", ""), "ClientCertificate", "the cure")
						assert.NotContains(t, err.Error(), "refused our certificate")
					}
				})
			}
		}
	})
}

func TestRefusalOfACertificateThatWeSentDoesNotDenyIt(t *testing.T) {
	eachTLSVersion(t, func(t *testing.T, version uint16) {
		for _, transport := range of("TLS", "WSS") {
			server, _ := newDemandingServer(t, testpki.NewRoot("Trunk CA"), version)
			client := newNode(t, nil, func(c *sipgotrust.Config) { c.TLS = byClientCallback(certFor("a.test")) }).knowing(transport, server)
			err := client.ping(t, transport)
			require.ErrorContains(t, err, "unknown certificate authority")
			assert.NotContains(t, err.Error(), "ClientCertificate")
		}
	})
}

func TestOurRefusalOfAServerDoesNotBlameOurCertificate(t *testing.T) {
	eachTLSVersion(t, func(t *testing.T, version uint16) {
		server, _ := newDemandingServer(t, ca, version)
		client := newNode(t, nil, func(c *sipgotrust.Config) { c.Policy.Roots = testpki.NewRoot("Another CA").Pool() }).knowing("TLS", server)
		err := client.ping(t, "TLS")
		require.ErrorIs(t, err, siptrust.ErrUntrustedChain)
		assert.NotContains(t, err.Error(), "ClientCertificate")
	})
}

func TestRefusalNamesOurLackOfClientAuth(t *testing.T) {
	t.Parallel()
	webOnly := testpki.Spec{Names: of("DNS:a.test"), Usage: of(x509.ExtKeyUsageServerAuth)}
	for _, version := range of[uint16](tls.VersionTLS12, tls.VersionTLS13) {
		config := certFor("b.test").Config()
		config.ClientAuth, config.MaxVersion = tls.VerifyClientCertIfGiven, version
		config.ClientCAs = ca.Pool()
		asking := newScriptedServer(t, "TLS", config)
		go func() {
			select {
			case got := <-asking.requests:
				got.reply(200)
			case <-t.Context().Done():
			}
		}()
		ping := func(choice *tls.Certificate) error {
			choose := func(c *sipgotrust.Config) {
				c.ClientCertificate = func(*sip.Request, string) (*tls.Certificate, error) { return choice, nil }
			}
			return newNode(t, ca.Issue(webOnly), choose).knowing("TLS", asking).ping(t, "TLS")
		}
		require.ErrorContains(t, ping(nil), "does not list clientAuth")
		require.ErrorContains(t, ping(new(ca.Issue(webOnly).TLS())), "does not list clientAuth")
		require.NotContains(t, ping(new(testpki.NewRoot("Other").Issue(webOnly).TLS())).Error(), "clientAuth", "there the CA is the cause")
		require.NoError(t, ping(new(tls.Certificate)), "the cure")
	}

	needing := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) {
		c.Policy = siptrust.Policy{Roots: ca.Pool(), AllowServerAuthClients: true}
	}).serve("TLS")
	require.NoError(t, newNode(t, ca.Issue(webOnly)).knowing("TLS", needing).ping(t, "TLS"), "a server that needs ours still gets it")
}
