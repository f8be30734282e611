package crl

import (
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"slices"
	"sync"

	"github.com/siptrust/siptrust/internal/cache"
)

// A CA has a few keys under one name, but one below it could mint any number.
const maxIssuerKeys = 64

// signatures holds a CRL's verdict for each issuer key, by the key's hash.
type signatures struct {
	adding   *sync.Mutex
	verdicts *cache.Cache[[sha256.Size]byte, func() error]
}

func newSignatures() signatures {
	return signatures{new(sync.Mutex), cache.New[[sha256.Size]byte, func() error](maxIssuerKeys, 0)}
}

// checkSignature hashes the CRL once for each key, however many ask at once.
func (l *list) checkSignature(q *query) error {
	verdict, ok := l.signatures.verdicts.Get(q.issuerKey)
	if !ok {
		l.signatures.adding.Lock()
		if verdict, ok = l.signatures.verdicts.Get(q.issuerKey); !ok {
			// The key alone, since what its certificate allows is checked each time.
			signer := &x509.Certificate{PublicKey: q.issuer.PublicKey, PublicKeyAlgorithm: q.issuer.PublicKeyAlgorithm}
			verdict = sync.OnceValue(func() error { return l.CheckSignatureFrom(signer) })
			l.signatures.verdicts.Put(q.issuerKey, verdict, 0, nil)
		}
		l.signatures.adding.Unlock()
	}
	return verdict()
}

var oidKeyUsage = asn1.ObjectIdentifier{2, 5, 29, 15}

// maySignCRLs is RFC 5280, Section 6.3.3 (f).
func maySignCRLs(issuer *x509.Certificate) bool {
	return issuer.KeyUsage&x509.KeyUsageCRLSign != 0 ||
		!slices.ContainsFunc(issuer.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(oidKeyUsage) })
}
