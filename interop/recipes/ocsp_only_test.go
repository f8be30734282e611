package recipes_test

import (
	"crypto/x509"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// exceptOCSPOnly returns a CheckRevocation that passes a leaf which names an OCSP responder and no CRL.
func exceptOCSPOnly(fetcher *crlfetch.Fetcher) func(cert, issuer *x509.Certificate, now time.Time) error {
	return func(cert, issuer *x509.Certificate, now time.Time) error {
		if !cert.IsCA && len(cert.CRLDistributionPoints) == 0 && len(cert.OCSPServer) > 0 {
			return nil
		}
		return fetcher.Check(cert, issuer, now)
	}
}

// The recipe ends here.

func TestOnlyAnOCSPOnlyLeafPassesUnchecked(t *testing.T) {
	site := newCRLSite(t) // which is down
	policy := siptrust.Policy{Roots: publicCA.Pool(), CheckRevocation: exceptOCSPOnly(site.revoker(t, "").fetcher)}
	onlyOCSP := func(c *x509.Certificate) { c.OCSPServer = []string{"http://ocsp.test"} }
	both := func(c *x509.Certificate) { onlyOCSP(c); c.CRLDistributionPoints = []string{site.URL} }
	judge := func(ca *testpki.Cert, edit func(*x509.Certificate)) error {
		_, err := policy.AuthenticateServer(ca.Issue(testpki.Spec{Names: []string{"DNS:carrier.test"}, Edit: edit}).State(), "carrier.test")
		return err
	}

	assert.NoError(t, judge(publicCA, onlyOCSP))
	assert.ErrorIs(t, judge(publicCA, both), siptrust.ErrRevocationUnknown)
	assert.ErrorIs(t, judge(publicCA, nil), siptrust.ErrRevocationUnknown)
	intermediate := publicCA.Issue(testpki.Spec{Names: []string{"CN:Intermediate"}, CA: true, Edit: onlyOCSP})
	assert.ErrorIs(t, judge(intermediate, onlyOCSP), siptrust.ErrRevocationUnknown)
}
