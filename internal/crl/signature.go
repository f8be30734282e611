package crl

import (
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"
	"sync"

	"github.com/siptrust/siptrust/internal/cache"
)

// A CA has a few keys under one name, but one below it could mint any number.
const maxIssuerKeys = 64

// signatures holds a CRL's verdict for each issuer key, by the key's hash.
type signatures struct {
	adding   *sync.Mutex // lets one goroutine at a time add a verdict
	verdicts *cache.Cache[[sha256.Size]byte, func() error]
}

func newSignatures() signatures {
	return signatures{new(sync.Mutex), cache.New[[sha256.Size]byte, func() error](maxIssuerKeys, 0)}
}

func keyOf(issuer *x509.Certificate) [sha256.Size]byte {
	return sha256.Sum256(issuer.RawSubjectPublicKeyInfo)
}

// whyNotFrom says why the CRL cannot be taken for an issuer's, or is empty. key is keyOf(issuer).
func (l *list) whyNotFrom(issuer *x509.Certificate, key [sha256.Size]byte) string {
	if !MaySignCRLs(issuer) {
		return "does not count, since that CA's keyUsage lacks cRLSign"
	}
	if err := l.verdictFor(issuer, key)(); err != nil {
		return fmt.Sprintf("has no good signature by that CA's key (%v)", err)
	}
	return ""
}

// verdictFor returns a function that checks the signature once, however many call it. That
// check hashes the whole CRL, so no lock is held over it.
func (l *list) verdictFor(issuer *x509.Certificate, key [sha256.Size]byte) func() error {
	if verdict, ok := l.signatures.verdicts.Get(key); ok {
		return verdict
	}
	l.signatures.adding.Lock()
	defer l.signatures.adding.Unlock()
	if verdict, ok := l.signatures.verdicts.Get(key); ok {
		return verdict
	}
	// The key alone, since what its certificate allows is checked each time.
	signer := &x509.Certificate{PublicKey: issuer.PublicKey, PublicKeyAlgorithm: issuer.PublicKeyAlgorithm}
	verdict := sync.OnceValue(func() error { return l.CheckSignatureFrom(signer) })
	l.signatures.verdicts.Put(key, verdict, 0, nil)
	return verdict
}

var oidKeyUsage = asn1.ObjectIdentifier{2, 5, 29, 15}

// MaySignCRLs is RFC 5280, Section 6.3.3 (f).
func MaySignCRLs(issuer *x509.Certificate) bool {
	if issuer.KeyUsage&x509.KeyUsageCRLSign != 0 {
		return true
	}
	hasKeyUsage := slices.ContainsFunc(issuer.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(oidKeyUsage) })
	return !hasKeyUsage
}
