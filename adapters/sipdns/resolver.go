// Package sipdns is a caching DNS resolver with NAPTR, for a [siptrust.Locator].
//
// SRV and address lookups are made by a [net.Resolver], so they keep its weights,
// its RFC 6724 order and the hosts file. The cache lies below that. It keeps an
// answer for its TTL, and a negative answer by RFC 2308. It never keeps a failure.
//
// # When DNS is slow or down
//
// A question goes to the next server after a second, and fails five seconds after
// it went to the last. Silence is never taken for "no records".
//
// Once one address family has given an address, the other gets 250 ms more. Its
// question then goes on in the background, for the next caller. So if only the late
// family works, the first request fails. A question that timed out last time gets
// 250 ms in the same way.
//
// With [Config.MaxStale], an expired answer serves if its question fails, or has had
// no answer for 1.8 seconds. While the silence lasts, later questions get 250 ms.
//
// Of the options in resolv.conf, use-vc makes it ask over TCP. timeout and attempts
// do not change the times above.
//
// # Limits
//
// The cache holds 10,000 answers and 16 MiB. Each is fresh for at most a day, or
// three hours if it is negative. Up to 512 questions are on the wire, and others
// wait. Answers are not validated by DNSSEC.
//
// # Compatibility
//
// A program that is written against this package keeps working with every later
// release. Structs may gain fields, so name the fields in your literals.
package sipdns

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/siptrust/siptrust"
)

// Config is the input to [New].
type Config struct {
	// Servers are recursive DNS servers as host:port, best first; an IP address
	// alone has port 53. Empty means the system's, as they are at each query.
	Servers []string

	// MaxStale is how long past its TTL an answer still serves while DNS fails (RFC
	// 8767). 0 means not at all. An answer whose TTL is 0 never does.
	MaxStale time.Duration
}

// A Resolver is a [siptrust.NAPTRResolver]. It is safe for concurrent use, and
// has nothing to close.
type Resolver struct {
	net   *net.Resolver
	cache *cache
}

var _ siptrust.NAPTRResolver = (*Resolver)(nil)

// New returns a resolver, or [siptrust.ErrConfig]. It sends no query.
func New(config Config) (*Resolver, error) {
	if config.MaxStale < 0 {
		return nil, fmt.Errorf("%w: sipdns.Config.MaxStale is negative", siptrust.ErrConfig)
	}
	servers := new(servers)
	for _, text := range config.Servers {
		server, ok := hostPort(strings.TrimSpace(text))
		if !ok {
			return nil, fmt.Errorf("%w: sipdns.Config.Servers has %q, which is not a host:port", siptrust.ErrConfig, text)
		}
		servers.listed = append(servers.listed, server)
	}
	r := &Resolver{cache: newCache(servers.ask)}
	r.cache.maxStale = config.MaxStale
	r.net = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return &cacheConn{ctx: ctx, cache: r.cache}, nil
	}}
	return r, nil
}

// hostPort gives port 53 to an address that has none.
func hostPort(server string) (string, bool) {
	if addr, err := netip.ParseAddr(server); err == nil {
		return netip.AddrPortFrom(addr, 53).String(), true
	}
	host, port, err := net.SplitHostPort(server)
	if err != nil || host == "" || strings.ContainsAny(host, " ,/") {
		return "", false
	}
	number, err := strconv.ParseUint(port, 10, 16)
	return server, err == nil && number != 0
}

func (r *Resolver) check(ctx context.Context) error {
	if r == nil || r.cache == nil || ctx == nil {
		return fmt.Errorf("%w: a lookup needs a context, and a Resolver from sipdns.New", siptrust.ErrConfig)
	}
	return nil
}

// LookupSRV is [net.Resolver.LookupSRV]. Each call draws the order by weight anew.
func (r *Resolver) LookupSRV(ctx context.Context, service, proto, name string) (cname string, records []*net.SRV, err error) {
	if err := r.check(ctx); err != nil {
		return "", nil, err
	}
	cname, records, err = r.net.LookupSRV(withLookup(ctx, newLookup(ctx)), service, proto, name)
	return cname, records, withoutServer(err)
}

// LookupNetIP is [net.Resolver.LookupNetIP].
func (r *Resolver) LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error) {
	if err := r.check(ctx); err != nil {
		return nil, err
	}
	// Package net shares this lookup among callers, and lets each leave by itself. So the wait for
	// an answer must not end with the first caller's context.
	addrs, err := r.net.LookupNetIP(withLookup(ctx, newLookup(context.Background())), network, host)
	return addrs, withoutServer(err)
}

// withoutServer drops the server that package net believes it asked.
func withoutServer(err error) error {
	if dnsErr, ok := errors.AsType[*net.DNSError](err); ok {
		own := *dnsErr // callers of one lookup share the error
		own.Server = ""
		return &own
	}
	return err
}

// LookupNAPTR returns a name's NAPTR records, and no error if it has none. Search
// domains are not applied, so a name with no dot has none. Nor has one under .localhost.
func (r *Resolver) LookupNAPTR(ctx context.Context, name string) (records []siptrust.NAPTR, err error) {
	if err := r.check(ctx); err != nil {
		return nil, err
	}
	if _, ok := dns.IsDomainName(name); !ok {
		return nil, &net.DNSError{Err: "not a domain name", Name: name, IsNotFound: true}
	}
	if !strings.Contains(name, ".") || dns.IsSubDomain("localhost.", dns.Fqdn(name)) {
		return nil, nil
	}
	var reply dns.Msg
	a, err := r.cache.get(ctx, question{dns.CanonicalName(name), dns.TypeNAPTR})
	if err == nil {
		err = reply.Unpack(a.packed)
	}
	if err != nil {
		netErr, ok := errors.AsType[net.Error](err) // a noAnswer, or the context's deadline
		return nil, &net.DNSError{UnwrapErr: err, Err: err.Error(), Name: name, IsTimeout: ok && netErr.Timeout(), IsTemporary: true}
	}
	for _, answer := range reply.Answer {
		if n, ok := answer.(*dns.NAPTR); ok {
			records = append(records, siptrust.NAPTR{Order: n.Order, Preference: n.Preference,
				Flags: n.Flags, Service: n.Service, Regexp: n.Regexp, Replacement: n.Replacement})
		}
	}
	return records, nil
}
