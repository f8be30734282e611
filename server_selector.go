package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/syntax"
)

// CertificateSelector returns a callback for [tls.Config.GetCertificate], for a
// server that hosts several SIP domains (RFC 5922, Section 7.8). Go chooses by
// DNS names alone; this chooses by the identities that the policy finds, in a
// time that does not grow with the number of domains.
//
// A name that is no certificate's identity, such as an SRV target, may still be
// one's DNS name. The first certificate is the default, for a client that sends
// no server name or an unknown one. Of several for one domain, such as an ECDSA
// and an RSA one, it takes the first that the client supports. Leave the config's
// Certificates empty, or Go does not ask the callback about a client that sends
// no name.
func (p Policy) CertificateSelector(certs ...tls.Certificate) (func(*tls.ClientHelloInfo) (*tls.Certificate, error), error) {
	if len(certs) == 0 {
		return nil, fmt.Errorf("%w: there are no certificates to select from", ErrConfig)
	}
	certs = slices.Clone(certs)
	index := certificateIndex{exact: make(certificateMap, len(certs)), wildcards: certificateMap{}, hosts: certificateMap{}}
	for i := range slices.Backward(certs) { // since add puts each one first
		cert := &certs[i]
		leaf, ids, err := p.ownIdentities(cert)
		if err != nil {
			return nil, fmt.Errorf("%w: certificate %d of %d: %w", ErrConfig, i+1, len(certs), err)
		}
		for _, id := range ids {
			index.exact.add(id.Domain, cert)
			if parent, ok := id.wildcardParent(); ok && p.AllowWildcards {
				index.wildcards.add(parent, cert)
			}
		}
		if ids[0].Source == SourceURI {
			for _, name := range leaf.DNSNames {
				if host, err := syntax.ParseDNSName(name); err == nil {
					index.hosts.add(host.Text, cert)
				}
			}
		}
		if i == 0 {
			index.defaults = index.exact[ids[0].Domain]
		}
	}
	return func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		if hello == nil {
			return index.defaults.cert, nil
		}
		return index.find(hello.ServerName).firstSupported(hello), nil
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

type certificateIndex struct {
	exact     certificateMap
	wildcards certificateMap // by parent
	hosts     certificateMap // by the DNS names that a URI hides
	defaults  certificateList
}

func (index *certificateIndex) find(serverName string) certificateList {
	if name, err := syntax.ParseHost(serverName); err == nil {
		if found, ok := index.exact[name.Text]; ok {
			return found
		}
		if found, ok := index.wildcards[parentOf(name.Text)]; ok {
			return found
		}
		if found, ok := index.hosts[name.Text]; ok {
			return found
		}
	}
	return index.defaults
}

type certificateMap map[string]certificateList

func (m certificateMap) add(name string, cert *tls.Certificate) {
	list := certificateList{cert: cert}
	if rest, ok := m[name]; ok {
		list.rest = &rest
	}
	m[name] = list
}

// A certificateList keeps its head in the map's own slot. Most names have one
// certificate, and in a large map a slice would cost another cache miss.
type certificateList struct {
	cert *tls.Certificate
	rest *certificateList
}

func (l certificateList) firstSupported(hello *tls.ClientHelloInfo) *tls.Certificate {
	if l.rest != nil {
		nameless := *hello // or SupportsCertificate checks the name by the web's rules
		nameless.ServerName = ""
		for next := &l; next != nil; next = next.rest {
			if nameless.SupportsCertificate(next.cert) == nil {
				return next.cert
			}
		}
	}
	return l.cert
}
