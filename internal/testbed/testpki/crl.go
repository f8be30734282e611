package testpki

import (
	"crypto/rand"
	"crypto/x509"
	"math/big"
	"time"
)

// CRL returns, in DER, a current CRL that lists the given certificates.
func (c *Cert) CRL(revoked ...*Cert) []byte {
	return c.EditedCRL(func(*x509.RevocationList) {}, revoked...)
}

// EditedCRL is [Cert.CRL] with last changes to the template. It signs whatever
// c's key usage says.
func (c *Cert) EditedCRL(edit func(*x509.RevocationList), revoked ...*Cert) []byte {
	now := time.Now()
	template := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: now.Add(-time.Hour), NextUpdate: now.Add(12 * time.Hour)}
	for _, cert := range revoked {
		template.RevokedCertificateEntries = append(template.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: cert.SerialNumber, RevocationTime: template.ThisUpdate})
	}
	edit(template)
	signer := *c.Certificate
	signer.KeyUsage = x509.KeyUsageCRLSign
	return Must(x509.CreateRevocationList(rand.Reader, template, &signer, c.Key))
}
