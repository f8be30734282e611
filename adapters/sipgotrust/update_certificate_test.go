package sipgotrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// byClientCallback returns a config that has only GetClientCertificate.
func byClientCallback(cert *testpki.Cert) *tls.Config {
	pair := cert.TLS()
	return &tls.Config{GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }}
}

func TestUpdateMovesRequestsToOurNewCertificate(t *testing.T) {
	old, wider := certFor("a.test"), certFor("a.test", "added.test")
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name          string
			before, after *tls.Config
			moves         bool
		}{
			{"it adds a domain", old.Config(), wider.Config(), true},
			{"we had none", nil, wider.Config(), true},
			{"it comes from GetClientCertificate", byClientCallback(old), byClientCallback(wider), true},
			{"only the policy is given", old.Config(), nil, false},
			{"only the policy is given, beside GetClientCertificate", byClientCallback(old), nil, false},
			{"the same one is loaded again", old.Config(), old.Config(), false},
		} {
			t.Run(tt.name, func(t *testing.T) {
				server := newNode(t, certFor("b.test")).serve(transport)
				client := newNode(t, nil, func(c *sipgotrust.Config) { c.TLS = tt.before }).knowing(transport, server)
				require.NoError(t, client.ping(t, transport))
				first := take(t, server.arrivals)

				require.NoError(t, client.Update(trusting, tt.after))
				require.NoError(t, client.ping(t, transport))
				second := take(t, server.arrivals)
				assert.Equal(t, tt.moves, second.peer.Is("added.test"))
				assert.Equal(t, tt.moves, second.flow != first.flow)

				require.NoError(t, client.ping(t, transport))
				assert.Equal(t, second.flow, take(t, server.arrivals).flow, "it moves once at most")
				assert.Empty(t, client.refusals)
			})
		}
	})
}

func TestUpdateDuringOurHandshake(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		greeted, proceed := make(chan struct{}, 10), make(chan struct{})
		server := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) {
			c.TLS.VerifyConnection = func(tls.ConnectionState) error {
				greeted <- struct{}{}
				<-proceed
				return nil
			}
		}).serve(transport)
		client := newNode(t, certFor("a.test")).knowing(transport, server)
		early := client.later(t, request(sip.OPTIONS, "sips:b.test", transport))
		take(t, greeted)

		err := client.Update(trusting, certFor("new.test").Config())
		close(proceed)
		require.NoError(t, err)
		assert.Equal(t, "200", take(t, early))
		take(t, server.arrivals)
		require.NoError(t, client.ping(t, transport))
		assert.True(t, take(t, server.arrivals).peer.Is("new.test"))
	})
}

func TestRefusalOfAnExpiredPeerNamesItsDomain(t *testing.T) {
	t.Parallel()
	// The subject does not name the domain, so the refusal has to.
	shortLived := func(domain string) *testpki.Cert {
		return ca.Issue(testpki.Spec{Names: of("URI:sip:" + domain), Edit: func(c *x509.Certificate) { c.NotAfter = time.Now().Add(time.Hour) }})
	}
	tooLate := trusting
	tooLate.Now = func() time.Time { return time.Now().Add(2 * time.Hour) }
	for _, role := range of("client", "server") {
		t.Run("we are the "+role, func(t *testing.T) {
			server := newNode(t, shortLived("b.test")).serve("TLS")
			client := newNode(t, shortLived("a.test")).knowing("TLS", server)
			judge, whose := server, "a.test"
			if role == "client" {
				judge, whose = client, "b.test"
			}
			require.NoError(t, client.ping(t, "TLS"))

			require.NoError(t, judge.Update(tooLate, nil))
			open := take(t, judge.refusals).err
			require.Error(t, client.ping(t, "TLS"))
			handshake := take(t, judge.refusals).err
			for _, err := range of(open, handshake) {
				require.ErrorContains(t, err, "expired")
				require.ErrorContains(t, err, whose)
			}
		})
	}
}
