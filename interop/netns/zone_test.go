//go:build linux

package netns

import (
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// serveDNS answers from the far host, with records such as "b.test. A 192.0.2.2". All
// its answers have the same TTL, the negative ones too.
func (n *network) serveDNS(ttl time.Duration, records ...string) {
	n.tb.Helper()
	seconds := int(ttl.Seconds())
	parse := func(text string) dns.RR {
		return testpki.Must(dns.NewRR(fmt.Sprintf("$TTL %d\n%s", seconds, text)))
	}
	soa := parse(fmt.Sprintf(". SOA ns.test. root.test. 1 1 1 1 %d", seconds))
	zone := map[string][]dns.RR{}
	for _, text := range records {
		record := parse(text)
		name := record.Header().Name
		zone[name] = append(zone[name], record)
	}

	answer := func(out dns.ResponseWriter, query *dns.Msg) {
		question := query.Question[0]
		reply := new(dns.Msg).SetReply(query)
		reply.RecursionAvailable = true
		named, exists := zone[strings.ToLower(question.Name)]
		if !exists {
			reply.Rcode = dns.RcodeNameError
		}
		for _, record := range named {
			if record.Header().Rrtype == question.Qtype {
				reply.Answer = append(reply.Answer, dns.Copy(record))
			}
		}
		if len(reply.Answer) == 0 {
			reply.Ns = []dns.RR{dns.Copy(soa)}
		}
		_ = out.WriteMsg(reply) // the client will ask again
	}
	server := &dns.Server{PacketConn: n.far.listenUDP(net.JoinHostPort(dnsIPv4, "53")), Handler: dns.HandlerFunc(answer)}
	go func() { _ = server.ActivateAndServe() }() // until the socket closes
}
