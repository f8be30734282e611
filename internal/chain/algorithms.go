package chain

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/fault"
)

// This file names the algorithms that crypto/x509 lacks. Its own errors do not.

const cureForCAKey = "that CA needs a plain RSA, ECDSA or Ed25519 key; or pin the peer with Policy.WithPins"

// unsupportedAlgorithm says why no root can help a certificate, or is empty.
func unsupportedAlgorithm(cert *x509.Certificate, name string, presented []*x509.Certificate) string {
	if isSelfIssued(cert) {
		return "" // the signature of a root is never checked
	}
	i := slices.IndexFunc(presented, func(ca *x509.Certificate) bool {
		return ca.PublicKey == nil && bytes.Equal(ca.RawSubject, cert.RawIssuer)
	})
	switch {
	case i >= 0:
		return fmt.Sprintf("%s has a key of the kind %s, which Go cannot use: %s", fault.Link(presented, i), KeyName(presented[i]), cureForCAKey)
	case cert.SignatureAlgorithm == x509.UnknownSignatureAlgorithm:
		return fmt.Sprintf("%s is signed with %s, in a form that Go cannot check: have it signed with plain RSA, ECDSA or Ed25519, "+
			"or pin the peer with Policy.WithPins", name, signatureName(cert))
	}
	return ""
}

// KeyName names the algorithm of a certificate's key.
func KeyName(cert *x509.Certificate) string {
	if cert.PublicKeyAlgorithm != x509.UnknownPublicKeyAlgorithm {
		return cert.PublicKeyAlgorithm.String()
	}
	var info struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
	_, _ = asn1.Unmarshal(cert.RawSubjectPublicKeyInfo, &info) // after an error there is no name to give
	return algorithmName(info.Algorithm.Algorithm)
}

func signatureName(cert *x509.Certificate) string {
	var signed struct {
		Content   asn1.RawValue
		Algorithm pkix.AlgorithmIdentifier
		Signature asn1.BitString
	}
	_, _ = asn1.Unmarshal(cert.Raw, &signed) // as in KeyName
	return algorithmName(signed.Algorithm.Algorithm)
}

func algorithmName(oid asn1.ObjectIdentifier) string {
	switch oid.String() {
	case "1.2.840.113549.1.1.10":
		return "RSA-PSS"
	case "1.3.101.113":
		return "Ed448"
	case "2.16.840.1.101.3.4.3.17", "2.16.840.1.101.3.4.3.18", "2.16.840.1.101.3.4.3.19":
		return "ML-DSA"
	}
	return "the algorithm " + fault.Quote(oid.String())
}
