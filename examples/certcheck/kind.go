package main

import (
	"bytes"
	"crypto/x509"
	"strings"
)

// What operators hand over in place of a certificate.
const (
	kindRequest   = "a certificate signing request (CSR), which a CA has yet to sign"
	kindKey       = "a private key"
	kindPublicKey = "a public key"
	kindCRL       = "a certificate revocation list"
	kindPKCS12    = "a PKCS#12 archive; convert it with: openssl pkcs12 -nokeys -in FILE"
	kindPKCS7     = "a PKCS#7 bundle; convert it with: openssl pkcs7 -print_certs -in FILE (add -inform DER if it is binary)"
)

func pemKind(label string) string {
	switch {
	case strings.HasSuffix(label, "REQUEST"):
		return kindRequest
	case strings.HasSuffix(label, "PRIVATE KEY"):
		return kindKey
	case strings.HasSuffix(label, "PUBLIC KEY"):
		return kindPublicKey
	case label == "X509 CRL":
		return kindCRL
	case label == "PKCS7":
		return kindPKCS7
	}
	return "a PEM " + label + " block"
}

// binaryKind names binary data that is known not to be a certificate.
func binaryKind(data []byte) string {
	// These containers may be BER, which encoding/asn1 does not read, so they
	// are known by an object identifier near their start.
	const pkcs = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01"
	opensWith := func(oid string) bool { return bytes.Contains(data[:min(len(data), 24)], []byte(pkcs+oid)) }
	switch {
	case opensWith("\x07\x01"):
		return kindPKCS12
	case opensWith("\x07\x02"):
		return kindPKCS7
	case opensWith("\x05\x0d"):
		return kindKey + ", encrypted"
	case bytes.HasPrefix(data, []byte("\xfe\xed\xfe\xed")):
		return "a Java key store; export the certificate with keytool"
	case bytes.HasPrefix(data, []byte("\x1f\x8b")), bytes.HasPrefix(data, []byte("PK\x03\x04")):
		return "a compressed archive (gzip or zip); unpack it first"
	case parses(x509.ParseCertificateRequest(data)):
		return kindRequest
	case parses(x509.ParseRevocationList(data)):
		return kindCRL
	case parses(x509.ParsePKIXPublicKey(data)):
		return kindPublicKey
	case parses(x509.ParsePKCS8PrivateKey(data)), parses(x509.ParsePKCS1PrivateKey(data)), parses(x509.ParseECPrivateKey(data)):
		return kindKey
	}
	return ""
}

func parses[T any](_ T, err error) bool { return err == nil }
