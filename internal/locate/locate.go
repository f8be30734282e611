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
	Port      uint16 // for the domain's own addresses

	SRVService, SRVProto, SRVName string // the arguments of LookupSRV
}

// A Query says what to look for.
type Query[T comparable] struct {
	Resolver Resolver
	Network  string // "ip", "ip4" or "ip6"
	Domain   string // for errors
	Host     syntax.Host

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
// there is no target, or ctx is cancelled, it ends with the error that says so.
func (q Query[T]) Walk(ctx context.Context, yield func(Target[T], error) bool) {
	w := walk[T]{Query: q, yield: yield, seen: map[Target[T]]bool{}, addresses: map[string][]netip.Addr{}}
	if q.Host.Addr.IsValid() {
		w.add([]netip.Addr{q.Host.Addr}, q.Fallback.Port, q.Fallback.Transport)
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
	stopped bool // the caller wants no more

	seen      map[Target[T]]bool
	addresses map[string][]netip.Addr // by name, so that each is looked up once
	lookups   int
	failure   error // the first
	declined  bool  // an SRV target was "."
}

// addDomain follows NAPTR, then SRV, then the domain's own addresses.
func (w *walk[T]) addDomain(ctx context.Context) {
	if w.NAPTR != nil {
		services := lookup(ctx, w, func(ctx context.Context) ([]Service[T], error) { return w.NAPTR(ctx, rooted(w.Host.Text)) })
		if w.failure != nil {
			return // those records may have demanded TLS
		}
		if len(services) > 0 {
			w.Services, w.Fallback = services, services[0]
		}
	}
	useAddresses := true
	for _, service := range w.Services {
		for _, record := range lookup(ctx, w, func(ctx context.Context) ([]*net.SRV, error) {
			_, records, err := w.Resolver.LookupSRV(ctx, service.SRVService, service.SRVProto, rooted(service.SRVName))
			return records, err
		}) {
			switch {
			case record == nil:
			case record.Target == "." || record.Target == "": // no service on this transport (RFC 2782)
				w.declined = true
				useAddresses = useAddresses && service.Transport != w.Fallback.Transport
			default:
				useAddresses = false
				w.addHost(ctx, record.Target, record.Port, service.Transport)
			}
		}
	}
	if useAddresses && w.failure == nil {
		w.addHost(ctx, w.Host.Text, w.Fallback.Port, w.Fallback.Transport)
	}
}

func (w *walk[T]) addHost(ctx context.Context, name string, port uint16, transport T) {
	name = strings.ToLower(rooted(name))
	addrs, ok := w.addresses[name]
	if !ok {
		addrs = lookup(ctx, w, func(ctx context.Context) ([]netip.Addr, error) { return w.addressesOf(ctx, name) })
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
		if w.stopped || len(w.seen) == maxTargets {
			return
		}
		addr = addr.Unmap()
		target := Target[T]{netip.AddrPortFrom(addr, port), transport}
		reachable := addr.Is4() && w.Network != "ip6" || addr.Is6() && w.Network != "ip4"
		// To dial an unspecified address is to dial this machine.
		if reachable && !addr.IsUnspecified() && port != 0 && !w.seen[target] {
			w.seen[target] = true
			w.stopped = !w.yield(target, nil)
		}
	}
}

// lookup makes one query, and reports to the caller if it fails.
func lookup[T comparable, R any](ctx context.Context, w *walk[T], query func(context.Context) ([]R, error)) []R {
	if w.lookups++; w.stopped || w.lookups > maxLookups || ctx.Err() != nil {
		w.failure = cmp.Or(w.failure, ctx.Err(), errTooManyLookups)
		return nil
	}
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	// Package net returns the good records along with an error for the bad.
	records, err := query(ctx)
	if err != nil && !isNoRecords(err) {
		w.failure = cmp.Or(w.failure, fault.Clipped(err))
		w.stopped = !w.yield(Target[T]{}, w.lookupFailed(fault.Clipped(err)))
	}
	return records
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

func (w *walk[T]) outcome(ctx context.Context) error {
	why := "it has no usable address"
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return w.lookupFailed(ctx.Err())
	case len(w.seen) > 0:
		return nil
	case w.failure != nil:
		return w.lookupFailed(w.failure)
	case w.declined:
		why = `an SRV target of "." says that there is no such service`
	case w.Network != "ip":
		why += " of Locator.Family, " + strings.ToUpper(w.Network)
	}
	return fmt.Errorf("%w for %s: %s", fault.ErrNoSIPServer, fault.Quote(w.Domain), why)
}
