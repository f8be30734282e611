package siptrust

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/locate"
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

// A Resolver looks up SRV and address records, as [*net.Resolver] does. It
// returns each in the order to try them. For a name with no such records it
// returns none, or a [*net.DNSError] with IsNotFound set.
//
// A name with a dot in it is passed with a trailing dot, so that no search
// domain is added.
type Resolver interface {
	LookupSRV(ctx context.Context, service, proto, name string) (cname string, records []*net.SRV, err error)
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// A NAPTRResolver is a [Resolver] that also looks up NAPTR records, in any
// order. A [Locator] uses them if its Resolver is one.
type NAPTRResolver interface {
	Resolver
	LookupNAPTR(ctx context.Context, name string) ([]NAPTR, error)
}

// A NAPTR is a DNS record that names a domain's SRV records for one transport.
type NAPTR struct {
	Order, Preference                   uint16
	Flags, Service, Regexp, Replacement string
}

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
	// TLS, TCP, UDP; WS and WSS must be listed.
	Transports []Transport

	// Family, if set, is the only one that the caller can reach.
	Family AddrType

	// NAT64 is for a host that may have only IPv6. An IPv4 address in a URI, such as a
	// Contact's, is then followed by its [NAT64Addrs]. Names need no such help, since
	// DNS64 translates their addresses.
	NAT64 bool
}

// NAT64Addrs returns the IPv6 addresses at which the network's translators offer an IPv4
// address. It finds their prefixes by RFC 7050, and embeds the address by RFC 6052.
//
// It returns none, and no error, if the network has no DNS64 or the address cannot be
// translated. An IPv6 or a loopback address cannot, and neither can a private one under the
// well-known prefix 64:ff9b::/96. If DNS gives no answer, the error is [ErrLookupFailed].
func NAT64Addrs(ctx context.Context, resolver Resolver, addr netip.Addr) ([]netip.Addr, error) {
	if ctx == nil || resolver == nil {
		return nil, fmt.Errorf("%w: NAT64Addrs needs a context and a Resolver", ErrConfig)
	}
	addrs, err := locate.NAT64(ctx, resolver, addr)
	if err != nil {
		return nil, fmt.Errorf("%w for the NAT64 prefix: %w", ErrLookupFailed, fault.Clipped(err))
	}
	return addrs, nil
}

// Locate returns the targets for a URI, in the order to try them. The URI may be in any form that
// [Domain] reads. The result is at least one target, or an error such as [ErrNoSIPServer] or
// [ErrLookupFailed].
//
// Transports come in the order of the NAPTR records. Where those tie, or there are none, they come
// in the order of Transports. Within a transport, the resolver orders the SRV targets, and the
// addresses of each (RFC 6157, Section 5, and RFC 7984). A sips: URI yields only TLS and WSS.
//
// Without SRV records, or with a port or a numeric host, the transport is the URI's. If the URI
// names none, it is UDP, or TCP, or else the first of Transports. WebSocket has no SRV records of
// its own, so without NAPTR a name's addresses are its targets. A name under .invalid is never
// looked up. For localhost and the names under it, only addresses are (RFC 6761).
//
// A lookup that fails is never taken for "no records". Nor does it hide the targets that other
// lookups find: while there is something else to try, it gets only half of the time that ctx has
// left. The records that a failed NAPTR lookup hides may demand TLS, so only secure transports
// follow it: those that have SRV records, or all if no clear one is allowed.
//
// Locate stops at 64 lookups or 256 targets. A host's addresses count as one lookup, which may
// call the resolver three times.
func (l Locator) Locate(ctx context.Context, uri string) ([]Target, error) {
	var targets []Target
	var last error
	for target, err := range l.Targets(ctx, uri) {
		if last = err; err == nil {
			targets = append(targets, target)
		}
	}
	if len(targets) == 0 || last != nil && errors.Is(ctx.Err(), context.Canceled) {
		return nil, last
	}
	return targets, nil
}

// Targets yields what [Locator.Locate] returns, in the same order, and makes each
// lookup only when the caller asks for more. So a silent backup holds up nobody
// who reaches the first server.
//
// A lookup that fails is yielded in its place, as an error, and the walk goes on
// as far as Locate's does; if the deadline or the limit on lookups ends it, an error
// says so. With no target at all, the last thing yielded is Locate's error.
func (l Locator) Targets(ctx context.Context, uri string) iter.Seq2[Target, error] {
	return func(yield func(Target, error) bool) {
		query, err := l.query(ctx, uri)
		if err != nil {
			yield(Target{}, err)
			return
		}
		query.Walk(ctx, func(found locate.Target[Transport], err error) bool {
			if err != nil {
				return yield(Target{}, err)
			}
			return yield(Target{found.Addr, found.Transport, query.Domain}, nil)
		})
	}
}

// query turns a URI into what DNS is asked.
func (l Locator) query(ctx context.Context, uri string) (*locate.Query[Transport], error) {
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
	if errors.Is(errTransport, errOtherTransport) { // which a URI may name
		return nil, fmt.Errorf("%w for %s: %w", ErrNoSIPServer, fault.Quote(u.Host.Text), errTransport)
	}
	if err := cmp.Or(errTransport, errContact); err != nil {
		return nil, fmt.Errorf("%w %s: %w", ErrInvalidURI, fault.Quote(syntax.WithoutPassword(uri)), err)
	}
	named, _ := u.Param("transport")
	if fixed {
		l.Transports = slices.DeleteFunc(slices.Clone(l.Transports), func(t Transport) bool {
			return t != transport && (named != "" || !t.secure())
		})
	}
	if len(l.Transports) == 0 {
		return nil, fmt.Errorf("%w for %s: it needs %v, which is %w", ErrNoSIPServer, fault.Quote(u.Host.Text), transport, fault.ErrTransportNotListed)
	}
	if !fixed || !slices.Contains(l.Transports, transport) {
		transport = l.defaultTransport()
	}

	query := &locate.Query[Transport]{Resolver: l.Resolver, Domain: u.Host.Text, Host: contact,
		Network: [...]string{"ip", IP4: "ip4", IP6: "ip6"}[l.Family], Fallback: transport.serviceAt(contact.Text)}
	query.Fallback.Port = cmp.Or(u.Port, query.Fallback.Port)
	query.NAT64 = l.NAT64 && l.Family != IP4 && locate.CanTranslate(contact.Addr)
	switch {
	case query.NAT64 && l.Resolver == nil:
		return nil, fmt.Errorf("%w: Locator.NAT64 needs a Resolver; net.DefaultResolver is the system's", ErrConfig)
	case contact.Addr.IsValid() || syntax.IsInvalidName(contact.Text):
	case l.Resolver == nil:
		return nil, fmt.Errorf("%w: Locator.Resolver is nil; net.DefaultResolver is the system's", ErrConfig)
	case u.Port == 0 && !syntax.IsLocalhost(contact.Text):
		for _, t := range l.Transports {
			query.Services = append(query.Services, t.serviceAt(contact.Text))
		}
		// A sips: URI fixes the transport, but NAPTR can still move its SRV name.
		if resolver, ok := l.Resolver.(NAPTRResolver); ok && named == "" {
			query.NAPTR = func(ctx context.Context, name string) ([]locate.Service[Transport], error) {
				records, err := resolver.LookupNAPTR(ctx, name)
				return l.servicesOf(records), err
			}
		}
	}
	return query, nil
}

func (t Transport) serviceAt(domain string) locate.Service[Transport] {
	spelling := transports[t]
	if t.webSocket() {
		domain = ""
	}
	return locate.Service[Transport]{Transport: t, Secure: t.secure(), Port: spelling.port, SRVService: spelling.service, SRVProto: spelling.proto, SRVName: domain}
}

// servicesOf keeps the records that the caller can use, best first. Those that tie follow the
// order of Transports.
func (l Locator) servicesOf(records []NAPTR) (services []locate.Service[Transport]) {
	rankOf := func(record NAPTR) int {
		return slices.IndexFunc(l.Transports, func(t Transport) bool { return syntax.EqualFold(record.Service, transports[t].naptr) })
	}
	sorted := slices.SortedStableFunc(slices.Values(records), func(a, b NAPTR) int {
		return cmp.Or(cmp.Compare(a.Order, b.Order), cmp.Compare(a.Preference, b.Preference), cmp.Compare(rankOf(a), rankOf(b)))
	})
	for _, record := range sorted {
		namesSRV := syntax.EqualFold(record.Flags, "s") && record.Regexp == "" && strings.Trim(record.Replacement, ".") != ""
		if rank := rankOf(record); rank >= 0 && namesSRV {
			t := l.Transports[rank]
			services = append(services, locate.Service[Transport]{Transport: t, Secure: t.secure(), Port: transports[t].port, SRVName: record.Replacement})
		}
	}
	return services
}

func (l Locator) defaultTransport() Transport {
	for _, t := range []Transport{UDP, TCP} {
		if slices.Contains(l.Transports, t) {
			return t
		}
	}
	return l.Transports[0]
}
