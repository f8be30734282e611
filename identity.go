package siptrust

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"

	"github.com/siptrust/siptrust/internal/chain"
	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// A Source is what an [Identity] came from: a field of the certificate, or a pin.
type Source uint8

// The sources of an identity. The zero Source is none of them.
const (
	SourceURI        Source = iota + 1 // a sip: URI in the subjectAltName
	SourceDNS                          // a dNSName in the subjectAltName
	SourceCommonName                   // the subject's CN
	SourceIP                           // an iPAddress in the subjectAltName; see Policy.AllowIPAddresses
	SourcePin                          // no field: the certificate matches a pin of Policy.WithPins
)

// String returns "URI", "DNS", "CN", "IP" or "pin".
func (s Source) String() string {
	switch s {
	case SourceURI:
		return "URI"
	case SourceDNS:
		return "DNS"
	case SourceCommonName:
		return "CN"
	case SourceIP:
		return "IP"
	case SourcePin:
		return "pin"
	}
	return fmt.Sprintf("Source(%d)", uint8(s))
}

// An Identity is a SIP domain that a certificate speaks for.
type Identity struct {
	Domain string // in the form that Domain returns
	Source Source
}

// String returns, for example, "example.com (URI)".
func (id Identity) String() string { return id.Domain + " (" + id.Source.String() + ")" }

func (id Identity) quoted() string { return fault.Quote(id.Domain) + " (" + id.Source.String() + ")" }

// An IgnoredName is a name in a certificate that is not a SIP identity.
type IgnoredName struct {
	Name   string // such as "URI:sip:alice@example.com"; the peer's text, unescaped
	Reason string // for people; the wording may change
}

// String returns the name, quoted and cut short, with the reason.
func (n IgnoredName) String() string { return fault.Quote(n.Name) + " (" + n.Reason + ")" }

// Identities is [Policy.Identities] under the zero Policy.
func Identities(cert *x509.Certificate) []Identity { return nameRules{}.identities(cert) }

// Identities returns the SIP domains that cert claims, in order and without repeats (RFC 5922,
// Section 7.1). They are the hosts of its sip: URIs that have no user. If it has no such URI,
// they are its DNS names. Its Common Name counts only if it has no subjectAltName at all.
//
// It does not verify the certificate. One that is nil, or over the size limit, has no
// identities.
func (p Policy) Identities(cert *x509.Certificate) []Identity { return p.nameRules().identities(cert) }

// IgnoredNames returns the names in cert that [Policy.Identities] leaves out,
// each with the reason.
func (p Policy) IgnoredNames(cert *x509.Certificate) []IgnoredName {
	return p.nameRules().ignoredNames(cert)
}

// nameRules are the parts of a Policy that bear on names.
type nameRules struct{ wildcards, ipAddresses, noCommonName bool }

func (r nameRules) identities(cert *x509.Certificate) []Identity {
	var ids []Identity
	seen := map[string]bool{}
	r.extract(cert, func(id Identity) {
		if !seen[id.Domain] {
			seen[id.Domain] = true
			ids = append(ids, id)
		}
	}, nil)
	return ids
}

func (r nameRules) ignoredNames(cert *x509.Certificate) []IgnoredName {
	var names []IgnoredName
	r.extract(cert, func(Identity) {}, func(name string, reason error) {
		names = append(names, IgnoredName{name, reason.Error()})
	})
	return names
}

// Why names are ignored.
var (
	errNotSIPScheme = errors.New("only the sip: scheme names a SIP domain")
	errUserURI      = errors.New("it names a user, not a domain")
	errHiddenByURI  = errors.New("a sip: URI takes precedence over DNS names")
	errHiddenBySAN  = errors.New("the CN counts only without a subjectAltName")
	errNotPlainName = errors.New("a CN must be a plain DNS name")
	errIPNotAllowed = errors.New("an IP address counts only with Policy." + fault.OptionIPAddresses)
	errIPInCN       = errors.New("a CN cannot hold an IP address: reissue the certificate with the address in a subjectAltName")
	errCNRejected   = errors.New("the policy has " + fault.OptionCommonName)
)

// extract is RFC 5922, Section 7.1. It passes each name in cert either to found
// or, unless that is nil, to ignored.
func (r nameRules) extract(cert *x509.Certificate, found func(Identity), ignored func(name string, reason error)) {
	if cert == nil || len(cert.Raw) > fault.MaxChainSize {
		return
	}
	report := func(source Source, name string, h syntax.Host, err error) {
		if err == nil {
			found(Identity{h.Text, source})
		} else if ignored != nil {
			ignored(source.String()+":"+name, err)
		}
	}

	hasURI := false
	for _, uri := range cert.URIs {
		if uri == nil {
			continue
		}
		h, err := uriIdentity(uri)
		name := ""
		if err == nil {
			hasURI = true
		} else if ignored != nil {
			name = uri.String()
		}
		report(SourceURI, name, h, err)
	}
	for _, name := range cert.DNSNames {
		h, err := syntax.Host{}, errHiddenByURI
		if !hasURI {
			h, err = syntax.ParseDNSName(name)
		}
		report(SourceDNS, name, h, err)
	}
	for _, ip := range cert.IPAddresses {
		addr, ok := netip.AddrFromSlice(ip)
		h, err := syntax.HostOf(addr), errIPNotAllowed
		if ok && r.ipAddresses {
			err = nil
		}
		report(SourceIP, h.Text, h, err)
	}
	if cert.Subject.CommonName != "" {
		h, err := r.commonNameIdentity(cert)
		report(SourceCommonName, cert.Subject.CommonName, h, err)
	}
	if ignored != nil {
		chain.ReportOtherNames(cert, ignored)
	}
}

func uriIdentity(uri *url.URL) (syntax.Host, error) {
	if !syntax.EqualFold(uri.Scheme, "sip") {
		return syntax.Host{}, errNotSIPScheme
	}
	u, err := syntax.ParseCertificateURI(uri)
	if u.User != "" {
		return syntax.Host{}, errUserURI
	}
	return u.Host, err
}

func (r nameRules) commonNameIdentity(cert *x509.Certificate) (syntax.Host, error) {
	if chain.HasSubjectAltName(cert) {
		return syntax.Host{}, errHiddenBySAN
	}
	if h, err := syntax.ParseHost(cert.Subject.CommonName); err == nil && h.Addr.IsValid() {
		return syntax.Host{}, errIPInCN
	}
	h, err := syntax.ParseDNSName(cert.Subject.CommonName)
	switch {
	case err != nil:
		return syntax.Host{}, err
	case !h.IsPlainName() || strings.Contains("."+h.Text, ".-") || strings.Contains(h.Text+".", "-."):
		return syntax.Host{}, errNotPlainName
	case r.noCommonName:
		return syntax.Host{}, errCNRejected
	}
	return h, nil
}
