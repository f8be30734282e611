// Package naptr adds NAPTR lookups, which package net lacks, to a resolver. It
// is an example to copy, not a part of siptrust's API.
package naptr

import (
	"context"
	"fmt"
	"net"

	"github.com/miekg/dns"

	"github.com/siptrust/siptrust"
)

// A Resolver is a [siptrust.NAPTRResolver].
type Resolver struct {
	*net.Resolver        // for SRV and addresses; nil is the system's
	Server        string // host:port of the recursive DNS server to ask for NAPTR
}

// LookupNAPTR returns no records for a name that has none, and an error if the
// server could not say.
func (r Resolver) LookupNAPTR(ctx context.Context, name string) (records []siptrust.NAPTR, err error) {
	query := new(dns.Msg).SetQuestion(dns.Fqdn(name), dns.TypeNAPTR)
	reply, _, err := new(dns.Client).ExchangeContext(ctx, query, r.Server)
	if reply != nil && reply.Truncated {
		reply, _, err = (&dns.Client{Net: "tcp"}).ExchangeContext(ctx, query, r.Server)
	}
	if err != nil {
		return nil, err
	}
	if reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		return nil, fmt.Errorf("NAPTR lookup of %s: %s", name, dns.RcodeToString[reply.Rcode])
	}
	for _, answer := range reply.Answer {
		if n, ok := answer.(*dns.NAPTR); ok {
			records = append(records, siptrust.NAPTR{Order: n.Order, Preference: n.Preference,
				Flags: n.Flags, Service: n.Service, Regexp: n.Regexp, Replacement: n.Replacement})
		}
	}
	return records, nil
}
