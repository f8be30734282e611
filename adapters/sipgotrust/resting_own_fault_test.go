package sipgotrust_test

import (
	"crypto/tls"
	"sync/atomic"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// These tests show that one request's own fault puts no target to rest for the others.

func TestLocalAddressThatIsNotOursBlamesNoTarget(t *testing.T) {
	for _, transport := range of("TLS", "TCP") {
		t.Run(transport, func(t *testing.T) {
			server := newNode(t, certFor("b.test")).serve(transport)
			var blamed atomic.Int64
			n := newNode(t, nil, steady, func(c *sipgotrust.Config) {
				c.OnTargetFailed = func(siptrust.Target, error) { blamed.Add(1) }
			}, newZone().ranked("b.test", transport, server.port()).use)
			client := testpki.Must(n.NewClient(sipgo.WithClientConnectionAddr("192.0.2.1:5060"))) // the bind fails, so nothing is sent

			_, err := client.Do(t.Context(), options(transport))

			require.ErrorContains(t, err, "bind")
			assert.Zero(t, blamed.Load())
		})
	}
}

func TestRefusedTenantMovesNoOtherToTheBackup(t *testing.T) {
	primary := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) {
		c.Allow = testpki.Must(siptrust.AllowDomains("good.test"))
	}).serve("TLS")
	backup := newNode(t, certFor("b.test")).serve("TLS")
	certs := map[string]*tls.Certificate{
		"good": &certFor("good.test").Config().Certificates[0],
		"bad":  &certFor("bad.test").Config().Certificates[0],
	}
	servers := newZone().ranked("b.test", "TLS", primary.port(), backup.port())
	n := newNode(t, nil, steady, servers.use, func(c *sipgotrust.Config) {
		c.ClientCertificate = func(req *sip.Request, _ string) (*tls.Certificate, error) { return certs[req.Recipient.User], nil }
	})

	for _, tenant := range of("good", "bad", "good") {
		require.Equal(t, 200, testpki.Must(n.do(t, request(sip.OPTIONS, "sips:"+tenant+"@b.test", "TLS"))))
	}

	assert.Len(t, primary.arrivals, 2)
	assert.Len(t, backup.arrivals, 1)
}
