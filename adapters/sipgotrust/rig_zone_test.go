package sipgotrust_test

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// A zone is a DNS. A name that was not entered has no address, so no default port is ever dialled.
// An SRV record with port 0 makes its lookup fail.
type zone struct {
	mu       sync.Mutex
	services map[string][]*net.SRV // by the record's name
	hosts    map[string][]netip.Addr
}

func newZone() *zone {
	return &zone{services: map[string][]*net.SRV{}, hosts: map[string][]netip.Addr{}}
}

// use is an edit for newNode.
func (z *zone) use(config *sipgotrust.Config) { config.Locator.Resolver = z }

var servicePrefixes = map[string]string{"TLS": "_sips._tcp.", "TCP": "_sip._tcp.", "UDP": "_sip._udp.", "WSS": "_sips._ws.", "WS": "_sip._ws."}

// host gives a name its addresses.
func (z *zone) host(name string, addresses ...string) *zone {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.hosts[name] = nil
	for _, address := range addresses {
		z.hosts[name] = append(z.hosts[name], netip.MustParseAddr(address))
	}
	return z
}

func (z *zone) records(domain, transport string, records ...*net.SRV) *zone {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.services[servicePrefixes[transport]+domain] = records
	return z
}

// ranked makes ports of 127.0.0.1 a domain's targets, best first.
func (z *zone) ranked(domain, transport string, ports ...uint16) *zone {
	var records []*net.SRV
	for i, port := range ports {
		records = append(records, &net.SRV{Target: "host.test.", Port: port, Priority: uint16(i)})
	}
	return z.host("host.test", "127.0.0.1").records(domain, transport, records...)
}

// anyDomain has the SRV records of each domain that has none of its own.
const anyDomain = "*"

// point makes ports of 127.0.0.1 the targets of every domain, best first.
func (z *zone) point(transport string, ports ...uint16) { z.ranked(anyDomain, transport, ports...) }

func (z *zone) recordsLocked(name string) []*net.SRV {
	if records, ok := z.services[strings.TrimSuffix(name, ".")]; ok {
		return records
	}
	labels := strings.SplitN(name, ".", 3)
	return z.services[labels[0]+"."+labels[1]+"."+anyDomain]
}

// balanced makes ports of 127.0.0.1 a domain's targets, with equal weights.
func (z *zone) balanced(domain, transport string, ports ...uint16) *zone {
	var records []*net.SRV
	for _, port := range ports {
		records = append(records, &net.SRV{Target: "host.test.", Port: port, Weight: 50})
	}
	return z.host("host.test", "127.0.0.1").records(domain, transport, records...)
}

// LookupNAPTR lists the WebSocket services, which SRV alone cannot find.
func (z *zone) LookupNAPTR(_ context.Context, name string) (records []siptrust.NAPTR, _ error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	for transport, service := range map[string]string{"WSS": "SIPS+D2W", "WS": "SIP+D2W"} {
		replacement := servicePrefixes[transport] + strings.TrimSuffix(name, ".")
		if z.recordsLocked(replacement) != nil {
			records = append(records, siptrust.NAPTR{Flags: "s", Service: service, Replacement: replacement + "."})
		}
	}
	return records, nil
}

func (z *zone) LookupSRV(_ context.Context, service, proto, name string) (_ string, records []*net.SRV, _ error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if service != "" {
		name = "_" + service + "._" + proto + "." + name
	}
	for _, record := range z.recordsLocked(name) {
		if record.Port == 0 {
			return "", nil, errors.New("SERVFAIL")
		}
		records = append(records, new(*record))
	}
	// The order is the resolver's job. All weights here are equal.
	rand.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
	slices.SortStableFunc(records, func(a, b *net.SRV) int { return cmp.Compare(a.Priority, b.Priority) })
	return "", records, nil
}

func (z *zone) LookupNetIP(_ context.Context, network, host string) (addrs []netip.Addr, _ error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	for _, addr := range z.hosts[strings.TrimSuffix(host, ".")] {
		if network == "ip" || addr.Is4() == (network == "ip4") {
			addrs = append(addrs, addr)
		}
	}
	return addrs, nil
}
