package crl

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	encoding "encoding/asn1"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

var (
	ca   = testpki.NewRoot("CA")
	leaf = ca.Issue(testpki.Spec{Edit: func(c *x509.Certificate) { c.CRLDistributionPoints = of("http://crl.example/1") }})
)

func of[T any](items ...T) []T { return items }

// tlv is one DER value.
func tlv(tag asn1.Tag, parts ...string) string {
	var b cryptobyte.Builder
	b.AddASN1(tag, func(b *cryptobyte.Builder) { b.AddBytes([]byte(strings.Join(parts, ""))) })
	return string(b.BytesOrPanic())
}

func extension(arc int, critical bool, value string) pkix.Extension {
	return pkix.Extension{Id: encoding.ObjectIdentifier{2, 5, 29, arc}, Critical: critical, Value: []byte(value)}
}

// handMade is a signed version 1 CRL, from the fields that follow its issuer.
func handMade(version string, fields ...string) []byte {
	const algorithm = "\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02" // ECDSA with SHA-256
	signed := tlv(asn1.SEQUENCE, version, algorithm, string(ca.RawSubject), strings.Join(fields, ""))
	signature := testpki.Must(crypto.SignMessage(ca.Key, nil, []byte(signed), crypto.SHA256))
	return []byte(tlv(asn1.SEQUENCE, signed, algorithm, tlv(asn1.BIT_STRING, "\x00", string(signature))))
}

var past, future = tlv(asn1.UTCTime, "200229000000Z"), tlv(asn1.GeneralizedTime, "21000101000000Z")

// judge is the verdict on a certificate by some CRLs.
func judge(cert *testpki.Cert, files ...[]byte) error {
	set := testpki.Must(Parse(files))
	return set.Status(cert.Certificate, cert.Issuer.Certificate, time.Now()).Err(of(cert.Certificate, cert.Issuer.Certificate), 0)
}
