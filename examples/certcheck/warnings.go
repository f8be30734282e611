package main

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/siptrust/siptrust/internal/chain"
)

// A warning is something that an operator should mend. It changes no status and no exit code.

// notes is where remarks are printed. It keeps the warnings about the flags' files, for -json.
type notes struct {
	io.Writer
	warnings []string
}

func (n *notes) warn(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	n.warnings = append(n.warnings, text)
	n.printWarning(text)
}

func (n *notes) printWarning(text string) { fmt.Fprintln(n, "warning: ", text) }

// keyWarnings reports a leaf that passes every check on paper, and yet fails each handshake.
func keyWarnings(leaf *x509.Certificate) []string {
	const minRSABits = 1024 // as in crypto/rsa
	kind := chain.KeyName(leaf)
	switch key := leaf.PublicKey.(type) {
	case ed25519.PublicKey:
		return nil
	case *ecdsa.PublicKey:
		if key.Curve != elliptic.P224() {
			return nil
		}
		kind = "ECDSA on P-224"
	case *rsa.PublicKey:
		if key.N.BitLen() >= minRSABits {
			return nil
		}
		kind = fmt.Sprintf("RSA of %d bits", key.N.BitLen())
	}
	return []string{fmt.Sprintf("the leaf's key is %s, with which Go can complete no TLS handshake; "+
		"reissue it with a plain RSA key of 2048 bits, or an ECDSA key on P-256", kind)}
}

// dateWarnings is for a chain that is not verified, so that nothing else looks at its dates.
func dateWarnings(certs []*x509.Certificate, now time.Time) (warnings []string) {
	for _, cert := range certs {
		if now.After(cert.NotAfter) {
			warnings = append(warnings, nameOf(cert)+" "+expiryOf(cert.NotAfter, now))
		}
		if now.Before(cert.NotBefore) {
			warnings = append(warnings, nameOf(cert)+" is not valid until "+cert.NotBefore.UTC().Format(time.DateOnly))
		}
	}
	return warnings
}

// lacksClientAuth reports a certificate that a server which follows the web's rules refuses from a client.
func lacksClientAuth(cert *x509.Certificate) bool {
	isRestricted := len(cert.ExtKeyUsage)+len(cert.UnknownExtKeyUsage) > 0
	return isRestricted && !slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageClientAuth) && !slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageAny)
}
