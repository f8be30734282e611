// Package sipdns is a caching DNS resolver with NAPTR, for a [siptrust.Locator].
//
// SRV and address lookups are made by a [net.Resolver], so they keep its weights,
// its RFC 6724 order and the hosts file. The cache lies below that: an answer is
// kept for its TTL, a negative one by RFC 2308, and a failure never.
//
// # Limits
//
// The cache holds 10,000 answers and 16 MiB, each for at most a day, or three
// hours if it is negative. Up to 512 questions are on the wire, and others wait.
// A question goes to the next server after a second, and fails five seconds after
// it went to the last. Answers are not validated by DNSSEC.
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

	"github.com/miekg/dns"

	"github.com/siptrust/siptrust"
)

// Config is the input to [New].
type Config struct {
	// Servers are recursive DNS servers as host:port, best first; an IP address
	// alone has port 53. Empty means the system's, as they are at each query.
	Servers []string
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
	servers := new(servers)
	for _, server := range config.Servers {
		server = strings.TrimSpace(server)
		if addr, err := netip.ParseAddr(server); err == nil {
			server = netip.AddrPortFrom(addr, 53).String()
		}
		host, port, err := net.SplitHostPort(server)
		if n, errPort := strconv.ParseUint(port, 10, 16); err != nil || errPort != nil || n == 0 || host == "" || strings.ContainsAny(host, " ,/") {
			return nil, fmt.Errorf("%w: sipdns.Config.Servers has %q, which is not a host:port", siptrust.ErrConfig, server)
		}
		servers.listed = append(servers.listed, server)
	}
	r := &Resolver{cache: newCache(servers.ask)}
	r.net = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return &cacheConn{ctx: ctx, cache: r.cache}, nil
	}}
	return r, nil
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
	cname, records, err = r.net.LookupSRV(withFailures(ctx), service, proto, name)
	return cname, records, withoutServer(err)
}

// LookupNetIP is [net.Resolver.LookupNetIP].
func (r *Resolver) LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error) {
	if err := r.check(ctx); err != nil {
		return nil, err
	}
	addrs, err := r.net.LookupNetIP(withFailures(ctx), network, host)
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
// domains are not applied, so a name with no dot has none.
func (r *Resolver) LookupNAPTR(ctx context.Context, name string) (records []siptrust.NAPTR, err error) {
	if err := r.check(ctx); err != nil {
		return nil, err
	}
	if _, ok := dns.IsDomainName(name); !ok {
		return nil, &net.DNSError{Err: "not a domain name", Name: name, IsNotFound: true}
	}
	if !strings.Contains(name, ".") {
		return nil, nil
	}
	var reply dns.Msg
	packed, err := r.cache.get(ctx, question{dns.CanonicalName(name), dns.TypeNAPTR})
	if err == nil {
		err = reply.Unpack(packed)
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
