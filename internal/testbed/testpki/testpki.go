// Package testpki makes throwaway certificates, for our tests and for package
// siptrusttest. Keys live in memory only. It panics on failure, which only a wrong Spec can cause.
package testpki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"
)

// A Cert is a certificate with its key.
type Cert struct {
	*x509.Certificate
	Key    crypto.Signer
	Issuer *Cert // nil if self-signed
}

// A Spec describes a certificate.
type Spec struct {
	// Names are written as OpenSSL prints them: "URI:sip:example.com",
	// "DNS:example.com", "IP:192.0.2.1", "email:a@example.com" or "CN:example.com".
	Names []string

	Usage    []x509.ExtKeyUsage
	SIPUsage bool // add id-kp-sipDomain
	CA       bool
	Key      crypto.Signer           // nil: a new P-256 key
	Edit     func(*x509.Certificate) // last changes to the template
}

// NewRoot returns a self-signed CA.
func NewRoot(name string) *Cert { return SelfSigned(Spec{Names: []string{"CN:" + name}, CA: true}) }

// SelfSigned returns a certificate that is its own issuer.
func SelfSigned(spec Spec) *Cert { return issue(spec, nil) }

// Leaf issues a certificate with the given names and no extended key usage.
func (c *Cert) Leaf(names ...string) *Cert { return issue(Spec{Names: names}, c) }

// Issue returns a certificate signed by c, valid from an hour ago for a day.
func (c *Cert) Issue(spec Spec) *Cert { return issue(spec, c) }

func issue(spec Spec, issuer *Cert) *Cert {
	template := &x509.Certificate{
		Subject:               pkix.Name{Organization: []string{"siptrust test"}},
		NotBefore:             time.Now().Add(-time.Hour),
		NotAfter:              time.Now().Add(23 * time.Hour),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           spec.Usage,
		BasicConstraintsValid: true,
		IsCA:                  spec.CA,
	}
	if spec.CA {
		template.KeyUsage |= x509.KeyUsageCertSign | x509.KeyUsageCRLSign
	}
	if spec.SIPUsage {
		template.UnknownExtKeyUsage = []asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 20}}
	}
	AddNames(template, spec.Names...)
	if spec.Edit != nil {
		spec.Edit(template)
	}
	if spec.Key == nil {
		spec.Key = ECKey(elliptic.P256())
	}
	parent, signer := template, spec.Key
	if issuer != nil {
		parent, signer = issuer.Certificate, issuer.Key
	}
	der := Must(x509.CreateCertificate(rand.Reader, template, parent, spec.Key.Public(), signer))
	return &Cert{Must(x509.ParseCertificate(der)), spec.Key, issuer}
}

// AddNames adds names, written as in [Spec], to a template, and returns it.
func AddNames(template *x509.Certificate, names ...string) *x509.Certificate {
	for _, name := range names {
		switch kind, value, _ := strings.Cut(name, ":"); kind {
		case "URI":
			template.URIs = append(template.URIs, asWritten(value))
		case "DNS":
			template.DNSNames = append(template.DNSNames, value)
		case "IP", "IP Address":
			ip := net.ParseIP(value)
			if ip == nil {
				panic(fmt.Sprintf("the certificate name %q is no IP address", name))
			}
			template.IPAddresses = append(template.IPAddresses, ip)
		case "email":
			template.EmailAddresses = append(template.EmailAddresses, value)
		case "CN":
			addCommonName(&template.Subject, value)
		default:
			panic(fmt.Sprintf("the certificate name %q needs a type in front: URI:, DNS:, IP: or CN:", name))
		}
	}
	return template
}

// asWritten returns a URL whose String is uri, whatever that holds.
func asWritten(uri string) *url.URL {
	scheme, rest, hasScheme := strings.Cut(uri, ":")
	if !hasScheme || scheme == "" {
		return &url.URL{Opaque: uri}
	}
	return &url.URL{Scheme: scheme, Opaque: rest}
}

// addCommonName keeps an earlier CN too. Only ExtraNames can hold more than one.
func addCommonName(subject *pkix.Name, name string) {
	add := func(value string) {
		oidCommonName := asn1.ObjectIdentifier{2, 5, 4, 3}
		subject.ExtraNames = append(subject.ExtraNames, pkix.AttributeTypeAndValue{Type: oidCommonName, Value: value})
	}
	if subject.CommonName != "" {
		if len(subject.ExtraNames) == 0 {
			add(subject.CommonName)
		}
		add(name)
	}
	subject.CommonName = name
}

// Chain is what a peer presents: c and its issuers, without the root.
func (c *Cert) Chain() []*x509.Certificate {
	chain := []*x509.Certificate{c.Certificate}
	for ca := c.Issuer; ca != nil && ca.Issuer != nil; ca = ca.Issuer {
		chain = append(chain, ca.Certificate)
	}
	return chain
}

// TLS returns the chain and key for a tls.Config.
func (c *Cert) TLS() tls.Certificate {
	cert := tls.Certificate{PrivateKey: c.Key, Leaf: c.Certificate}
	for _, link := range c.Chain() {
		cert.Certificate = append(cert.Certificate, link.Raw)
	}
	return cert
}

// Config returns a config that presents c and has no other settings.
func (c *Cert) Config() *tls.Config { return &tls.Config{Certificates: []tls.Certificate{c.TLS()}} }

// State returns the state of a connection on which the peer presented c.
func (c *Cert) State() tls.ConnectionState { return tls.ConnectionState{PeerCertificates: c.Chain()} }

// Pool returns a new pool that holds c alone.
func (c *Cert) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(c.Certificate)
	return pool
}

// ChainPEM encodes [Cert.Chain].
func (c *Cert) ChainPEM() []byte {
	var text []byte
	for _, link := range c.Chain() {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: link.Raw})...)
	}
	return text
}

// KeyPEM encodes the private key.
func (c *Cert) KeyPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(c.Key))})
}

// ECKey returns a new key on the curve.
func ECKey(curve elliptic.Curve) *ecdsa.PrivateKey {
	return Must(ecdsa.GenerateKey(curve, rand.Reader))
}

// RSAKey returns a new 2048-bit key.
func RSAKey() *rsa.PrivateKey { return Must(rsa.GenerateKey(rand.Reader, 2048)) }

// Must returns v, or panics with err.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Constrained describes a CA by rules such as "+DNS:x" (permitted) and "-URI:.x"
// (excluded).
func Constrained(rules string) Spec {
	return Spec{Names: []string{"CN:CA " + rules}, CA: true, Edit: func(c *x509.Certificate) {
		names := map[string]*[]string{"+DNS": &c.PermittedDNSDomains, "-DNS": &c.ExcludedDNSDomains,
			"+URI": &c.PermittedURIDomains, "-URI": &c.ExcludedURIDomains}
		ranges := map[string]*[]*net.IPNet{"+IP": &c.PermittedIPRanges, "-IP": &c.ExcludedIPRanges}
		for rule := range strings.FieldsSeq(rules) {
			kind, value, _ := strings.Cut(rule, ":")
			if _, network, err := net.ParseCIDR(value); err == nil {
				*ranges[kind] = append(*ranges[kind], network)
			} else {
				*names[kind] = append(*names[kind], value)
			}
		}
	}}
}

// WithPSSKey returns a copy of c, whose RSA key is marked as one for RSA-PSS alone. Go cannot write
// such a certificate, so the copy's own signature is spoilt.
func (c *Cert) WithPSSKey() *Cert {
	// Each is an OID and its parameters. They have one length, so no length around them changes.
	const rsaEncryption = "\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01\x05\x00"
	const rsassaPSS = "\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a\x30\x00"
	der := strings.Replace(string(c.Raw), rsaEncryption, rsassaPSS, 1)
	return &Cert{Must(x509.ParseCertificate([]byte(der))), c.Key, c.Issuer}
}
