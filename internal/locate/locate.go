// Package locate walks DNS from a domain to the addresses of its SIP servers (RFC
// 3263, Section 4). T is the caller's type for a transport.
package locate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// Whoever sends a request chooses its URI, and may own the zone.
const (
	maxLookups = 64
	maxTargets = 256 // each SRV record multiplies the addresses of its target
)

// A Resolver is the part of net.Resolver that the walk needs.
type Resolver interface {
	LookupSRV(ctx context.Context, service, proto, name string) (string, []*net.SRV, error)
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// A Service is one transport at a domain.
type Service[T comparable] struct {
	Transport T
	Secure    bool
	Port      uint16 // for the domain's own addresses

	// The arguments of LookupSRV. With no SRVName, the domain's own addresses serve.
	SRVService, SRVProto, SRVName string
}

// A Query says what to look for.
type Query[T comparable] struct {
	Resolver Resolver
	Network  string // "ip", "ip4" or "ip6"
	Domain   string // for errors
	Host     syntax.Host
	NAT64    bool // Host is an IPv4 address, which its translations are to follow

	// NAPTR, if set, returns services that replace Services, best first.
	NAPTR    func(ctx context.Context, name string) ([]Service[T], error)
	Services []Service[T] // empty: go straight to the addresses
	Fallback Service[T]   // how to use the host's own addresses
}

// A Target is one place to send a request.
type Target[T comparable] struct {
	Addr      netip.AddrPort
	Transport T
}

// Walk yields the targets in order, with each failed lookup in its place. If
// there is no target, or the walk is cut short, it ends with the error that says so.
func (q Query[T]) Walk(ctx context.Context, yield func(Target[T], error) bool) {
	w := walk[T]{Query: q, yield: yield, seen: map[Target[T]]bool{}, addresses: map[string][]netip.Addr{}}
	if q.Host.Addr.IsValid() {
		w.addLiteral(ctx)
	} else {
		w.addDomain(ctx)
	}
	if err := w.outcome(ctx); err != nil && !w.stopped {
		yield(Target[T]{}, err)
	}
}

// A walk is the state of one call of Walk.
type walk[T comparable] struct {
	Query[T]
	yield   func(Target[T], error) bool
	stopped bool // the caller wants no more, or has had all that it may

	seen      map[Target[T]]bool
	addresses map[string][]netip.Addr // by name, so that each is looked up once
	lookups   int
	failure   error  // the first
	yielded   error  // the last failure that the caller has seen
	skipped   error  // why a lookup was not made
	noServer  string // why the records that were found are of no use
}

func (w *walk[T]) addLiteral(ctx context.Context) {
	w.add([]netip.Addr{w.Host.Addr}, w.Fallback.Port, w.Fallback.Transport)
	if w.NAT64 {
		translated, _ := lookup(ctx, w, ipv4Only, false, func(ctx context.Context, _ string) ([]netip.Addr, error) {
			return NAT64(ctx, w.Resolver, w.Host.Addr)
		})
		w.add(translated, w.Fallback.Port, w.Fallback.Transport)
	}
}

// addDomain follows NAPTR, then SRV, then the domain's own addresses.
func (w *walk[T]) addDomain(ctx context.Context) {
	if w.NAPTR != nil {
		secureServices := slices.DeleteFunc(slices.Clone(w.Services), func(s Service[T]) bool { return !s.Secure })
		services, ok := lookup(ctx, w, w.Host.Text, len(secureServices) > 0, w.NAPTR)
		// Records that we cannot see may demand TLS, so no clear transport follows a failure.
		if !ok && len(secureServices) < len(w.Services) {
			w.addEachSRV(ctx, secureServices)
			return
		}
		if len(services) > 0 {
			w.Services, w.Fallback = services, services[0]
		}
	}
	bySRV := len(w.Services) // the services before this one may have SRV records
	for bySRV > 0 && w.Services[bySRV-1].SRVName == "" {
		bySRV--
	}
	useAddresses, failed := true, false
	for i, service := range slices.Concat(w.Services[:bySRV], []Service[T]{w.Fallback}, w.Services[bySRV:]) {
		switch {
		case i == bySRV:
			if useAddresses && !failed {
				w.addHost(ctx, w.Host.Text, service.Port, service.Transport, false)
			}
		case service.SRVName == "":
			if service.Secure || !failed {
				w.addHost(ctx, w.Host.Text, service.Port, service.Transport, i < bySRV)
			}
		default:
			found, ok := w.addSRV(ctx, service, i < len(w.Services)-1)
			useAddresses, failed = useAddresses && !found, failed || !ok
		}
	}
}

// addEachSRV adds what the services' SRV records name, and never the domain's own addresses.
func (w *walk[T]) addEachSRV(ctx context.Context, services []Service[T]) {
	services = slices.DeleteFunc(services, func(s Service[T]) bool { return s.SRVName == "" })
	for i, service := range services {
		w.addSRV(ctx, service, i < len(services)-1)
	}
}

// addSRV reports whether there were records that rule out the domain's own
// addresses, and whether the lookup was answered. more says that services follow.
func (w *walk[T]) addSRV(ctx context.Context, service Service[T], more bool) (found, ok bool) {
	malformed := false
	records, ok := lookup(ctx, w, service.SRVName, more, func(ctx context.Context, name string) ([]*net.SRV, error) {
		_, records, err := w.Resolver.LookupSRV(ctx, service.SRVService, service.SRVProto, name)
		// Package net returns the good records along with an error for the bad.
		if dnsErr, ok := errors.AsType[*net.DNSError](err); ok && dnsErr.Err == netMalformedRecords {
			malformed, err = true, nil
		}
		return records, err
	})
	var usable []*net.SRV
	for _, record := range records {
		switch {
		case record == nil:
		case record.Target == "." || record.Target == "": // no service on this transport (RFC 2782)
			w.noServer = `an SRV target of "." says that there is no such service`
			found = found || service.Transport == w.Fallback.Transport
		case isAddress(record.Target):
			malformed = true
		default:
			usable = append(usable, record)
		}
	}
	if malformed {
		w.noServer = "an SRV record's target is an IP address or is malformed; it must be a host name (RFC 2782)"
	}
	otherHost := len(usable) - 1 // the last record for another host than the final one's
	for otherHost >= 0 && strings.EqualFold(usable[otherHost].Target, usable[len(usable)-1].Target) {
		otherHost--
	}
	for i, record := range usable {
		w.addHost(ctx, record.Target, record.Port, service.Transport, more || i <= otherHost)
	}
	return found || malformed || len(usable) > 0, ok
}

// netMalformedRecords is all that tells this error of package net from a failure.
const netMalformedRecords = "DNS response contained records which contain invalid names"

func isAddress(target string) bool {
	_, err := netip.ParseAddr(strings.TrimSuffix(target, "."))
	return err == nil
}

func (w *walk[T]) addHost(ctx context.Context, name string, port uint16, transport T, more bool) {
	name = strings.ToLower(rooted(name))
	addrs, ok := w.addresses[name]
	if !ok {
		addrs, _ = lookup(ctx, w, name, more, w.addressesOf)
		w.addresses[name] = addrs
	}
	w.add(addrs, port, transport)
}

// addressesOf asks for both families at once, so that the resolver can order them
// by RFC 6724. Of two errors package net may report either, so "not found" can
// hide a failure in the other family, and each is asked again to tell.
func (w *walk[T]) addressesOf(ctx context.Context, name string) ([]netip.Addr, error) {
	addrs, err := w.Resolver.LookupNetIP(ctx, w.Network, name)
	for _, network := range []string{"ip4", "ip6"} {
		if w.Network == "ip" && isNoRecords(err) {
			addrs, err = w.Resolver.LookupNetIP(ctx, network, name)
		}
	}
	return addrs, err
}

func (w *walk[T]) add(addrs []netip.Addr, port uint16, transport T) {
	for _, addr := range addrs {
		if w.stopped {
			return
		}
		addr = addr.Unmap()
		target := Target[T]{netip.AddrPortFrom(addr, port), transport}
		reachable := addr.Is4() && w.Network != "ip6" || addr.Is6() && w.Network != "ip4"
		// To dial an unspecified address is to dial this machine.
		if reachable && !addr.IsUnspecified() && port != 0 && !w.seen[target] {
			w.seen[target] = true
			w.stopped = !w.yield(target, nil) || len(w.seen) == maxTargets
		}
	}
}

// lookup makes one query, and reports to the caller if it fails. If there is more
// to try after a failure, it leaves half of the time for that.
func lookup[T comparable, R any](ctx context.Context, w *walk[T], name string, more bool,
	query func(context.Context, string) ([]R, error),
) (records []R, ok bool) {
	if syntax.IsInvalidName(name) {
		w.noServer = fault.Quote(name) + " is under .invalid, so has no address (RFC 6761); a browser is reached only over its own connection"
		return nil, true
	}
	if w.lookups++; w.stopped || w.lookups > maxLookups || ctx.Err() != nil {
		w.skipped = cmp.Or(ctx.Err(), errTooManyLookups)
		w.failure = cmp.Or(w.failure, w.skipped)
		return nil, false
	}
	if deadline, ok := ctx.Deadline(); ok && more {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	records, err := query(ctx, rooted(name))
	if err == nil || isNoRecords(err) {
		return records, true
	}
	w.yielded = fault.Clipped(err)
	w.failure = cmp.Or(w.failure, w.yielded)
	w.stopped = !w.yield(Target[T]{}, w.lookupFailed(w.yielded))
	return records, false
}

var errTooManyLookups = fmt.Errorf("%w: the records call for more than %d lookups", fault.ErrTooLarge, maxLookups)

// isNoRecords includes the AddrError with which package net reports a name that
// the hosts file has only in the other family.
func isNoRecords(err error) bool {
	dnsErr, ok := errors.AsType[*net.DNSError](err)
	return ok && dnsErr.IsNotFound || errors.As(err, new(*net.AddrError))
}

// rooted leaves a single label alone: it means something only with the hosts
// file or a search domain.
func rooted(name string) string {
	if strings.Contains(name, ".") && !strings.HasSuffix(name, ".") {
		return name + "."
	}
	return name
}

func (w *walk[T]) lookupFailed(cause error) error {
	return fmt.Errorf("%w for %s: %w", fault.ErrLookupFailed, fault.Quote(w.Domain), cause)
}

// outcome is the error that ends the walk, or nil if there is no more to say.
func (w *walk[T]) outcome(ctx context.Context) error {
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return w.lookupFailed(ctx.Err())
	case len(w.seen) > 0 && w.skipped != nil:
		return w.lookupFailed(w.skipped)
	case len(w.seen) > 0, w.yielded != nil && errors.Is(w.failure, w.yielded):
		return nil
	case w.failure != nil:
		return w.lookupFailed(w.failure)
	}
	why := "it has no usable address"
	if w.Network != "ip" {
		why += " of Locator.Family, " + strings.ToUpper(w.Network)
	}
	if addrs, asked := w.addresses[w.Host.Text+"."]; asked && len(addrs) == 0 {
		why += "; search domains are not applied to a name with a dot, so write it in full"
	}
	return fmt.Errorf("%w for %s: %s", fault.ErrNoSIPServer, fault.Quote(w.Domain), cmp.Or(w.noServer, why))
}
