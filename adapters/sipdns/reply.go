package sipdns

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/miekg/dns"
)

// In seconds. The package comment states these.
const (
	maxTTL         = 24 * 60 * 60
	maxNegativeTTL = 3 * 60 * 60 // RFC 2308, Section 5
)

func hasRecords(q question, reply *dns.Msg) bool {
	isAsked := func(record dns.RR) bool { return record.Header().Rrtype == q.kind }
	return reply.Rcode == dns.RcodeSuccess && slices.ContainsFunc(reply.Answer, isAsked)
}

// lifetime is how long a reply is fresh. A negative reply with no SOA does not state that, and is
// never fresh (RFC 2308, Section 5).
func lifetime(q question, reply *dns.Msg) (ttl time.Duration, isStated bool) {
	limits := []uint32{maxTTL}
	for _, record := range reply.Answer {
		limits = append(limits, record.Header().Ttl)
	}
	if !hasRecords(q, reply) {
		soa := soaOf(reply)
		if soa == nil {
			return 0, false
		}
		limits = append(limits, soa.Hdr.Ttl, soa.Minttl, maxNegativeTTL)
	}
	if slices.Max(limits) > math.MaxInt32 { // which is to be read as 0 (RFC 2181, Section 8)
		return 0, true
	}
	return time.Duration(slices.Min(limits)) * time.Second, true
}

func soaOf(reply *dns.Msg) *dns.SOA {
	for _, record := range reply.Ns {
		if soa, ok := record.(*dns.SOA); ok {
			return soa
		}
	}
	return nil
}

// pack keeps what package net reads of a reply.
func pack(q question, reply *dns.Msg) ([]byte, error) {
	kept := dns.Msg{
		MsgHdr:   dns.MsgHdr{Response: true, RecursionAvailable: true, Rcode: reply.Rcode},
		Compress: true,
		Question: []dns.Question{{Name: q.name, Qtype: q.kind, Qclass: dns.ClassINET}},
	}
	if reply.Rcode == dns.RcodeSuccess {
		kept.Answer = reply.Answer
	}
	packed, err := kept.Pack()
	if len(packed) > dns.MaxMsgSize {
		return nil, errors.New("the answer is too large")
	}
	return slices.Clone(packed), err // without the room that compression saved
}
