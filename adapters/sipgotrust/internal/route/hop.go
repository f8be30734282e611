package route

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// A Hop is where a request is to go next, before DNS is asked.
type Hop struct {
	URI        string               // what the Locator is asked
	Transports []siptrust.Transport // empty for the Locator's default
	Domain     string               // what a TLS server must prove

	// Host is the host that is dialled. SetDestination or maddr can make it differ
	// from Domain.
	Host string
}

// HopTo returns the hop that leads to one target and no other.
func HopTo(target siptrust.Target) Hop {
	return Hop{
		URI:        "sip:" + target.Addr.String(),
		Transports: []siptrust.Transport{target.Transport},
		Domain:     target.Domain,
		Host:       target.Addr.Addr().String(),
	}
}

// NextHop reads a request's next hop from its top Route, or else its Request-URI.
// allowed is the Locator's list of transports. dialog is the transport of the
// request's dialog; only a secure one makes a difference.
func NextHop(req *sip.Request, allowed []siptrust.Transport, dialog siptrust.Transport) (Hop, error) {
	uri, err := nextURI(req)
	if err != nil {
		return Hop{}, err
	}
	destination := req.MessageData.Destination()
	cloned := repeatsURI(destination, uri, req.Transport())
	if cloned {
		destination = ""
	}

	// Within a dialog, UDP is the transport that the call began on, even in a clone.
	udpIsFromClone := cloned && !InDialog(req)
	preference, err := preferenceOf(req, uri, udpIsFromClone || !allows(allowed, siptrust.UDP))
	if err != nil {
		return Hop{}, err
	}
	if IsSecure(dialog) {
		preference.keepSecure(dialog)
	}
	var hop Hop
	if hop.Transports, err = preference.among(allowed); err != nil {
		return Hop{}, err
	}
	if hop.Domain, err = domainToProve(uri, destination, preference.secure); err != nil {
		return Hop{}, err
	}
	hop.locateBy(uri, destination)
	return hop, nil
}

// NextDomain returns the domain of a request's next hop, or "" if that has none.
func NextDomain(req *sip.Request) string {
	uri, err := nextURI(req)
	if err != nil {
		return ""
	}
	return DomainOf(uri)
}

// DomainOf returns a URI's domain, or "" if it has none.
func DomainOf(uri *sip.Uri) string {
	if !hasDomain(uri) {
		return ""
	}
	domain, _ := siptrust.Domain(uri.Host)
	return domain
}

// IsSecure reports a hop that can be reached only by TLS or WSS.
func (h Hop) IsSecure() bool {
	isClear := func(transport siptrust.Transport) bool { return !IsSecure(transport) }
	return len(h.Transports) > 0 && !slices.ContainsFunc(h.Transports, isClear)
}

// repeatsURI reports a destination that only repeats the URI's host and port.
// Request.Clone and the dialog helpers set one, though the caller chose none.
func repeatsURI(destination string, uri *sip.Uri, transport string) bool {
	port, sameHost := strings.CutPrefix(destination, uri.Host+":")
	switch {
	case !sameHost:
		return false
	case port == strconv.Itoa(uri.Port):
		return true
	}
	isDefaultPort := port == "5060" || port == strconv.Itoa(sip.DefaultPort(transport))
	return uri.Port == 0 && isDefaultPort
}

func domainToProve(uri *sip.Uri, destination string, secure bool) (string, error) {
	if hasDomain(uri) {
		return siptrust.Domain(uri.Host)
	}
	// A tel: URI has no domain to verify, so it can go only in the clear, to a destination.
	if secure || destination == "" {
		return "", fmt.Errorf("%w: the next hop has the scheme %.20q, and so no domain; add a Route", siptrust.ErrInvalidURI, uri.Scheme)
	}
	return siptrust.Domain(destination)
}

// locateBy sets URI and Host.
func (h *Hop) locateBy(uri *sip.Uri, destination string) {
	if destination != "" {
		h.URI = "sip:" + strings.TrimSuffix(destination, ":0")
		h.Host, _ = siptrust.Domain(h.URI) // the Locator reports a bad one
	} else {
		h.URI, h.Host = "sip:"+h.Domain, h.Domain
		if strings.Contains(h.Domain, ":") {
			h.URI = "sip:[" + h.Domain + "]"
		}
		if uri.Port != 0 {
			h.URI += ":" + strconv.Itoa(uri.Port)
		}
		if maddr := uriParam(uri, "maddr"); maddr != "" {
			h.URI += ";maddr=" + maddr
			h.Host, _ = siptrust.Domain(maddr) // the same
		}
	}
	// A transport parameter rules out NAPTR (RFC 3263, Section 4.1).
	if uriParam(uri, "transport") != "" && len(h.Transports) == 1 {
		h.URI += ";transport=" + Name(h.Transports[0])
	}
}

// IsAddress reports whether a host is an IP address, and not a name.
func IsAddress(host string) bool {
	_, err := netip.ParseAddr(host)
	return err == nil
}

// IsWildcard reports whether a domain is a certificate's wildcard, such as *.example.com.
func IsWildcard(domain string) bool { return strings.HasPrefix(domain, "*") }

// Domains returns the domains that a server may prove, without blanks or repeats.
// Plain names come first, because only they can be sent as a TLS server name.
func Domains(candidates ...string) []string {
	var names, others []string
	for i, domain := range candidates {
		switch {
		case domain == "" || slices.Contains(candidates[:i], domain):
		case IsAddress(domain) || IsWildcard(domain):
			others = append(others, domain)
		default:
			names = append(names, domain)
		}
	}
	return append(names, others...)
}
