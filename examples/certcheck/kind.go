package main

import (
	"bytes"
	"crypto/x509"
	"strings"
)

// What operators hand over in place of a certificate.
const (
	kindRequest      = "a certificate signing request (CSR), which a CA has yet to sign"
	kindKey          = "a private key"
	kindPublicKey    = "a public key"
	kindCRL          = "a certificate revocation list"
	kindEncryptedKey = "a private key, encrypted"
	kindPKCS7        = "a PKCS#7 bundle; convert it with: openssl pkcs7 -print_certs -in FILE (add -inform DER if it is binary)"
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

// pkcs is the start of the object identifiers of the PKCS standards, 1.2.840.113549.1.
const pkcs = "\x2a\x86\x48\x86\xf7\x0d\x01"

// opensWith knows a container by an object identifier near its start. It may be BER, which
// encoding/asn1 does not read.
func opensWith(data []byte, oid string) bool {
	return bytes.Contains(data[:min(len(data), 24)], []byte("\x06\x09"+pkcs+oid))
}

func isPKCS12(data []byte) bool { return opensWith(data, "\x07\x01") }

// pkcs12Kind gives the command that takes out one part of an archive.
func pkcs12Kind(data []byte, part string) string {
	// OpenSSL 3 reads RC4 and RC2 only when told to. Windows and OpenSSL 1 wrote RC2 for years.
	for _, cipher := range []string{"\x01", "\x02", "\x05", "\x06"} {
		if bytes.Contains(data, []byte("\x06\x0a"+pkcs+"\x0c\x01"+cipher)) {
			return "a PKCS#12 archive with an old cipher; convert it with: openssl pkcs12 -legacy " + part + " -in FILE"
		}
	}
	return "a PKCS#12 archive; convert it with: openssl pkcs12 " + part + " -in FILE"
}

// secretHint names the cure for a file that holds PEM in base64 among other text. The value alone
// is read as it is.
func secretHint(data []byte) string {
	const begin = "LS0tLS1CRUdJTi" // "-----BEGIN "
	if !bytes.Contains(data, []byte(begin)) {
		return ""
	}
	return "; if it is a Kubernetes secret, give one value of it, as from: kubectl get secret NAME -o jsonpath='{.data.tls\\.crt}'"
}

// binaryKind names binary data that is known not to be a certificate.
func binaryKind(data []byte) string {
	switch {
	case isPKCS12(data):
		return pkcs12Kind(data, "-nokeys")
	case opensWith(data, "\x07\x02"):
		return kindPKCS7
	case opensWith(data, "\x05\x0d"):
		return kindEncryptedKey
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
