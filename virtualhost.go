package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
)

// CertificateSelector returns a callback for [tls.Config.GetCertificate], for a
// server that hosts several SIP domains (RFC 5922, Section 7.8). Go chooses by
// DNS names alone; this chooses by the identities that the policy finds, in a
// time that does not grow with the number of domains.
//
// A name that is no certificate's identity, such as an SRV target, may still be
// one's DNS name. The first certificate is the default, for a client that sends
// no server name or an unknown one. Of several for one domain, such as an ECDSA and an RSA one,
// it takes the first that the client supports. Leave the config's Certificates
// empty, or Go does not ask the callback about a client that sends no name.
func (p Policy) CertificateSelector(certs ...tls.Certificate) (func(*tls.ClientHelloInfo) (*tls.Certificate, error), error) {
	if len(certs) == 0 {
		return nil, fmt.Errorf("%w: there are no certificates to select from", ErrConfig)
	}
	certs = slices.Clone(certs)
	exact := make(map[string][]*tls.Certificate, len(certs))
	wildcards := map[string][]*tls.Certificate{} // by parent
	hosts := map[string][]*tls.Certificate{}     // by the DNS names that a URI hides
	var defaultDomain string
	for i := range certs {
		leaf, ids, err := p.ownIdentities(&certs[i])
		if err != nil {
			return nil, fmt.Errorf("%w: certificate %d of %d: %w", ErrConfig, i+1, len(certs), err)
		}
		if i == 0 {
			defaultDomain = ids[0].Domain
		}
		if ids[0].Source == SourceURI {
			for _, name := range leaf.DNSNames {
				name = strings.ToLower(name)
				hosts[name] = append(hosts[name], &certs[i])
			}
		}
		for _, id := range ids {
			exact[id.Domain] = append(exact[id.Domain], &certs[i])
			if parent, ok := id.wildcardParent(); ok && p.AllowWildcards {
				wildcards[parent] = append(wildcards[parent], &certs[i])
			}
		}
	}
	defaults := exact[defaultDomain]

	return func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		if hello == nil {
			return defaults[0], nil
		}
		if hello.ServerName != "" {
			if name, err := parseHost(hello.ServerName); err == nil {
				if found := exact[name.text]; found != nil {
					return firstSupported(hello, found), nil
				}
				if found := wildcards[parentOf(name.text)]; found != nil {
					return firstSupported(hello, found), nil
				}
				if found := hosts[name.text]; found != nil {
					return firstSupported(hello, found), nil
				}
			}
		}
		return firstSupported(hello, defaults), nil
	}, nil
}

// ownIdentities returns the leaf and at least one identity, or an error.
func (p Policy) ownIdentities(cert *tls.Certificate) (leaf *x509.Certificate, ids []Identity, err error) {
	if leaf = cert.Leaf; leaf == nil {
		if len(cert.Certificate) == 0 {
			return nil, nil, ErrNoCertificate
		}
		if leaf, err = x509.ParseCertificate(cert.Certificate[0]); err != nil {
			return nil, nil, err
		}
	}
	if ids = p.Identities(leaf); len(ids) == 0 {
		return nil, nil, p.nameRules().mismatch(leaf, "")
	}
	return leaf, ids, nil
}

func firstSupported(hello *tls.ClientHelloInfo, certs []*tls.Certificate) *tls.Certificate {
	if len(certs) > 1 {
		nameless := *hello // or SupportsCertificate checks the name by the web's rules
		nameless.ServerName = ""
		for _, cert := range certs {
			if nameless.SupportsCertificate(cert) == nil {
				return cert
			}
		}
	}
	return certs[0]
}
