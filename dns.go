package siptrust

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

// Whoever sends a request chooses its URI, and may own the zone.
const maxLookups = 64

// A search is the state of one call of Locate.
type search struct {
	Locator
	domain string

	targets   []Target
	seen      map[Target]bool
	addresses map[string][]netip.Addr // by name, so that each is looked up once
	lookups   int
	failure   error // the first
	declined  bool  // an SRV target was "."
}

// An srvName is the argument of one SRV lookup.
type srvName struct {
	service, proto, name string
	transport            Transport
}

// addDomain follows NAPTR, then SRV, then the domain's own addresses, for which
// it uses the fallback transport.
func (s *search) addDomain(ctx context.Context, domain string, fallback Transport, useNAPTR bool) {
	var names []srvName
	if useNAPTR {
		if names = s.followNAPTR(ctx, domain); s.failure != nil {
			return // those records may have demanded TLS
		}
	}
	if len(names) > 0 {
		fallback = names[0].transport
	} else {
		for _, t := range s.Transports {
			names = append(names, srvName{transports[t].service, transports[t].proto, domain, t})
		}
	}

	useAddresses := true
	for _, name := range names {
		for _, record := range lookup(ctx, s, func(ctx context.Context) ([]*net.SRV, error) {
			_, records, err := s.Resolver.LookupSRV(ctx, name.service, name.proto, rooted(name.name))
			return records, err
		}) {
			switch {
			case record == nil:
			case record.Target == "." || record.Target == "": // no service on this transport (RFC 2782)
				s.declined = true
				useAddresses = useAddresses && name.transport != fallback
			default:
				useAddresses = false
				s.addHost(ctx, record.Target, record.Port, name.transport)
			}
		}
	}
	if useAddresses && s.failure == nil {
		s.addHost(ctx, domain, transports[fallback].port, fallback)
	}
}

func (s *search) followNAPTR(ctx context.Context, domain string) (names []srvName) {
	resolver, ok := s.Resolver.(NAPTRResolver)
	if !ok {
		return nil
	}
	records := lookup(ctx, s, func(ctx context.Context) ([]NAPTR, error) { return resolver.LookupNAPTR(ctx, rooted(domain)) })
	for _, record := range slices.SortedStableFunc(slices.Values(records), func(a, b NAPTR) int {
		return cmp.Or(cmp.Compare(a.Order, b.Order), cmp.Compare(a.Preference, b.Preference))
	}) {
		i := slices.IndexFunc(s.Transports, func(t Transport) bool { return syntax.EqualFold(record.Service, transports[t].naptr) })
		if i >= 0 && syntax.EqualFold(record.Flags, "s") && record.Regexp == "" && strings.Trim(record.Replacement, ".") != "" {
			names = append(names, srvName{name: record.Replacement, transport: s.Transports[i]})
		}
	}
	return names
}

// addressesOf asks for both families at once, so that the resolver can order them
// by RFC 6724. Of two errors package net may report either, so "not found" can
// hide a failure in the other family, and each is asked again to tell.
func (s *search) addressesOf(ctx context.Context, name string) (addrs []netip.Addr, err error) {
	for _, network := range [...][]string{{"ip", "ip4", "ip6"}, IP4: {"ip4"}, IP6: {"ip6"}}[s.Family] {
		if addrs, err = s.Resolver.LookupNetIP(ctx, network, name); !isNoRecords(err) {
			break
		}
	}
	return addrs, err
}

func (s *search) addHost(ctx context.Context, name string, port uint16, transport Transport) {
	name = strings.ToLower(rooted(name))
	addrs, ok := s.addresses[name]
	if !ok {
		addrs = lookup(ctx, s, func(ctx context.Context) ([]netip.Addr, error) { return s.addressesOf(ctx, name) })
		s.addresses[name] = addrs
	}
	s.add(addrs, port, transport)
}

// Each SRV record multiplies the addresses of its target.
const maxTargets = 256

func (s *search) add(addrs []netip.Addr, port uint16, transport Transport) {
	for _, addr := range addrs {
		if len(s.targets) == maxTargets {
			return
		}
		// To dial an unspecified address is to dial this machine.
		target := Target{netip.AddrPortFrom(addr.Unmap(), port), transport, s.domain}
		if addr.IsValid() && !addr.Unmap().IsUnspecified() && port != 0 && (s.Family == 0 || s.Family == typeOf(addr)) && !s.seen[target] {
			s.seen[target] = true
			s.targets = append(s.targets, target)
		}
	}
}

// lookup makes one query, and notes in s if it fails.
func lookup[T any](ctx context.Context, s *search, query func(context.Context) ([]T, error)) []T {
	if s.lookups++; s.lookups > maxLookups || ctx.Err() != nil {
		s.failure = cmp.Or(s.failure, ctx.Err(), errTooManyLookups)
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
		s.failure = cmp.Or(s.failure, fault.Clipped(err))
	}
	return records
}

var errTooManyLookups = fmt.Errorf("%w: the records call for more than %d lookups", ErrTooLarge, maxLookups)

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

func (s *search) result(ctx context.Context) ([]Target, error) {
	if errors.Is(ctx.Err(), context.Canceled) {
		s.targets, s.failure = nil, ctx.Err()
	}
	switch {
	case len(s.targets) > 0:
		return s.targets, nil
	case s.failure != nil:
		return nil, fmt.Errorf("%w for %s: %w", ErrLookupFailed, fault.Quote(s.domain), s.failure)
	case s.declined:
		return nil, fmt.Errorf(`%w for %s: an SRV target of "." says that there is no such service`, ErrNoSIPServer, fault.Quote(s.domain))
	case s.Family != 0:
		return nil, fmt.Errorf("%w for %s: it has no usable address of Locator.Family, %v", ErrNoSIPServer, fault.Quote(s.domain), s.Family)
	}
	return nil, fmt.Errorf("%w for %s: it has no usable address", ErrNoSIPServer, fault.Quote(s.domain))
}
