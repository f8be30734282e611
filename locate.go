package siptrust

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// The two ways in which [Locator.Locate] finds nothing.
var (
	// ErrNoSIPServer reports a URI that has no server which the caller can use.
	ErrNoSIPServer = fault.ErrNoSIPServer

	// ErrLookupFailed reports that DNS gave no answer, so that trying later may
	// help. It wraps the resolver's or the context's error.
	ErrLookupFailed = fault.ErrLookupFailed
)

// A Target is one place to send a request.
type Target struct {
	Addr      netip.AddrPort
	Transport Transport

	// Domain is the host of the URI, which a TLS server must prove to be. It is
	// never an SRV target or a maddr (RFC 5922, Section 4).
	Domain string
}

// A Locator finds the servers for a SIP URI (RFC 3263, Section 4).
type Locator struct {
	// Resolver is required, unless the URI has a numeric host. Use
	// [net.DefaultResolver] for the system's, or a [NAPTRResolver].
	Resolver Resolver

	// Transports are those that the caller supports, best first. Empty means
	// TLS, TCP, UDP.
	Transports []Transport

	// Family, if set, is the only one that the caller can reach.
	Family AddrType
}

// Locate returns the targets for a URI, in any form that [Domain] reads, in the
// order to try them: by NAPTR record or else by Transports, then in the
// resolver's SRV order, then in its address order within each SRV target (RFC
// 6157, Section 5, and RFC 7984). A sips: URI yields only TLS.
//
// Without SRV records, or with a port or a numeric host, the transport is the
// URI's. If it names none, it is UDP, or TCP, or else the first of Transports.
//
// A lookup that fails is never taken for "no records", but neither does it hide
// the targets that others found; so that it cannot, each may use half of the time
// that ctx has left. It stops at 64 lookups or 256 targets; a host's addresses
// are one lookup, of up to three calls. The result is at least one target, or an
// error such as [ErrNoSIPServer] or [ErrLookupFailed].
func (l Locator) Locate(ctx context.Context, uri string) ([]Target, error) {
	if len(l.Transports) == 0 {
		l.Transports = []Transport{TLS, TCP, UDP}
	}
	if ctx == nil || l.Family > IP6 || slices.ContainsFunc(l.Transports, func(t Transport) bool { return !t.valid() }) {
		return nil, fmt.Errorf("%w: Locate needs a context, and a known Family and Transports", ErrConfig)
	}
	var u syntax.URI
	if err := u.Parse(uri); err != nil {
		return nil, err
	}
	transport, fixed, errTransport := uriTransport(&u)
	contact, errContact := u.Contact()
	if errors.Is(errTransport, errOtherTransport) { // such as ws, which is valid
		return nil, fmt.Errorf("%w for %s: %w", ErrNoSIPServer, fault.Quote(u.Host.Text), errTransport)
	}
	if err := cmp.Or(errTransport, errContact); err != nil {
		return nil, fmt.Errorf("%w %s: %w", ErrInvalidURI, fault.Quote(syntax.WithoutPassword(uri)), err)
	}
	switch {
	case !fixed:
		transport = l.defaultTransport()
	case slices.Contains(l.Transports, transport):
		l.Transports = []Transport{transport}
	default:
		return nil, fmt.Errorf("%w for %s: it needs %v, which is not in Locator.Transports", ErrNoSIPServer, fault.Quote(u.Host.Text), transport)
	}

	s := search{Locator: l, domain: u.Host.Text, seen: map[Target]bool{}, addresses: map[string][]netip.Addr{}}
	switch port := cmp.Or(u.Port, transports[transport].port); {
	case contact.Addr.IsValid():
		s.add([]netip.Addr{contact.Addr}, port, transport)
	case l.Resolver == nil:
		return nil, fmt.Errorf("%w: Locator.Resolver is nil; net.DefaultResolver is the system's", ErrConfig)
	case u.Port != 0:
		s.addHost(ctx, contact.Text, port, transport)
	default:
		// A sips: URI fixes the transport, but NAPTR can still move its SRV name.
		named, _ := u.Param("transport")
		s.addDomain(ctx, contact.Text, transport, named == "")
	}
	return s.result(ctx)
}

func (l Locator) defaultTransport() Transport {
	for _, t := range []Transport{UDP, TCP} {
		if slices.Contains(l.Transports, t) {
			return t
		}
	}
	return l.Transports[0]
}
