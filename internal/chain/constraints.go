package chain

import (
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// crypto/x509 offers no faster way to hold an address against IP ranges than
// one by one, so the number of addresses under such constraints is bounded.
const maxConstrainedAddresses = 64

func isSIPURI(uri *url.URL) bool {
	return uri != nil && (syntax.EqualFold(uri.Scheme, "sip") || syntax.EqualFold(uri.Scheme, "sips"))
}

// isOpaqueURI reports a URI that makes Verify refuse a certificate under any name
// constraint: a SIP one, or one with no host, such as tel: or urn:.
func isOpaqueURI(uri *url.URL) bool { return isSIPURI(uri) || uri != nil && uri.Host == "" }

// CheckConstraints applies each CA's name constraints (RFC 5280, Section
// 4.2.1.10) to the names below it that Verify did not see: the hosts of SIP
// URIs, mail addresses, and the leaf's CN, which is given if it is an identity.
func CheckConstraints(chain []*x509.Certificate, commonName string) error {
	var uris []uriName // of chain[:read]
	read := 0
	for i, ca := range chain {
		if i == 0 || len(ca.PermittedDNSDomains)+len(ca.ExcludedDNSDomains)+len(ca.PermittedURIDomains)+
			len(ca.ExcludedURIDomains)+len(ca.PermittedIPRanges)+len(ca.ExcludedIPRanges) == 0 {
			continue
		}
		for ; read < i; read++ {
			uris = appendURIs(uris, chain[read])
		}
		if err := constraintsOf(ca).checkBelow(uris, chain[0], commonName); err != nil {
			return fmt.Errorf("%w: under %s, %w", fault.ErrNameConstraint, fault.Link(chain, i), err)
		}
	}
	return checkMailConstraints(chain)
}

// A uriName is an opaque URI, parsed once for all the CAs above it.
type uriName struct {
	uri  *url.URL
	sip  bool
	host syntax.Host
	err  error
}

func appendURIs(names []uriName, cert *x509.Certificate) []uriName {
	for _, uri := range cert.URIs {
		if isSIPURI(uri) {
			u, err := syntax.ParseCertificateURI(uri)
			names = append(names, uriName{uri, true, u.Host, err})
		} else if isOpaqueURI(uri) {
			names = append(names, uriName{uri: uri})
		}
	}
	return names
}

type constraints struct {
	ca                  *x509.Certificate
	permitted, excluded nameSet
	addresses           int // how many have been checked
}

// constraintsOf lets DNS constraints bind SIP URIs, unless the CA has its own
// list of permitted URIs. Otherwise a CA that is confined to one DNS domain
// could vouch for any SIP domain.
func constraintsOf(ca *x509.Certificate) *constraints {
	c := &constraints{ca: ca, permitted: nameSet{}, excluded: nameSet{}}
	c.excluded.add(ca.ExcludedDNSDomains, reachHost|reachSubdomains)
	c.excluded.add(ca.ExcludedURIDomains, reachHost)
	if len(ca.PermittedURIDomains) == 0 {
		c.permitted.add(ca.PermittedDNSDomains, reachHost|reachSubdomains)
		return c
	}
	c.permitted.add(ca.PermittedURIDomains, reachHost)
	// An empty URI constraint is no host (RFC 5280, Section 4.2.1.10), so it
	// permits none. It stays in the set, which therefore still binds.
	c.permitted[""] = 0
	return c
}

func (c *constraints) checkBelow(uris []uriName, leaf *x509.Certificate, commonName string) error {
	for _, name := range uris {
		if err := c.checkURI(name); err != nil {
			return err
		}
	}
	// Verify holds a mapped address against IPv6 ranges, but it names an IPv4 one.
	for _, ip := range leaf.IPAddresses {
		if addr, _ := netip.AddrFromSlice(ip); addr.Is4In6() {
			if err := c.checkRanges(addr.Unmap()); err != nil {
				return err
			}
		}
	}
	if commonName != "" {
		return c.check(syntax.Host{Text: commonName})
	}
	return nil
}

func (c *constraints) checkURI(name uriName) error {
	switch {
	case name.err != nil:
		return fmt.Errorf("%s cannot be checked: %w", fault.Quote(name.uri.String()), name.err)
	case name.sip:
		return c.check(name.host)
	case len(c.ca.PermittedURIDomains)+len(c.ca.ExcludedURIDomains) > 0:
		return fmt.Errorf("%s has no host, so cannot meet constraints on URIs", fault.Quote(name.uri.String()))
	}
	return nil
}

func (c *constraints) check(h syntax.Host) error {
	switch {
	case h.Addr.IsValid() && len(c.permitted)+len(c.excluded) > 0:
		return fmt.Errorf("the IP address %v cannot meet constraints on names", h.Addr)
	case h.Addr.IsValid():
		return c.checkRanges(h.Addr)
	case c.excluded.contains(h.Text):
		return fmt.Errorf("%s is excluded", fault.Quote(h.Text))
	case len(c.permitted) > 0 && !c.permitted.contains(h.Text):
		permitted := c.ca.PermittedURIDomains
		if len(permitted) == 0 {
			permitted = c.ca.PermittedDNSDomains
		}
		return fmt.Errorf("%s is not within %s", fault.Quote(h.Text), fault.ListSome(permitted, fault.Quote))
	}
	return nil
}

func (c *constraints) checkRanges(addr netip.Addr) error {
	holds := func(network *net.IPNet) bool { return network.Contains(addr.AsSlice()) }
	c.addresses++
	switch {
	case c.addresses > maxConstrainedAddresses:
		return fmt.Errorf("%w: more than %d names are IP addresses", fault.ErrTooLarge, maxConstrainedAddresses)
	case slices.ContainsFunc(c.ca.ExcludedIPRanges, holds):
		return fmt.Errorf("the IP address %v is excluded", addr)
	case len(c.ca.PermittedIPRanges) > 0 && !slices.ContainsFunc(c.ca.PermittedIPRanges, holds):
		return fmt.Errorf("the IP address %v is not within %s", addr, fault.ListSome(c.ca.PermittedIPRanges, (*net.IPNet).String))
	}
	return nil
}

// A nameSet holds constraints by domain, so that a name costs one lookup for
// each of its labels however many constraints there are.
type nameSet map[string]reach

// A reach is what a constraint covers of its domain.
type reach uint8

const (
	reachHost reach = 1 << iota
	reachSubdomains
)

// add gives "x" the reach that its type of name has. ".x" is always the
// subdomains of x, and the empty constraint is every name.
func (set nameSet) add(constraints []string, plain reach) {
	for _, constraint := range constraints {
		domain, dotted := strings.CutPrefix(strings.ToLower(constraint), ".")
		if dotted || domain == "" {
			set[domain] |= reachSubdomains
		} else {
			set[domain] |= plain
		}
	}
}

func (set nameSet) contains(name string) bool {
	if set[name]&reachHost != 0 {
		return true
	}
	for name != "" {
		_, name, _ = strings.Cut(name, ".")
		if set[name]&reachSubdomains != 0 {
			return true
		}
	}
	return false
}
