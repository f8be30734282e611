package siptrust_test

import (
	"slices"
	"testing"

	"github.com/siptrust/siptrust"
)

func TestNAPTRRecordsThatTieFollowTransports(t *testing.T) {
	const tls, tcp, udp = "TLS 192.0.2.10:5071", "TCP 192.0.2.11:5070", "UDP 192.0.2.11:5060"
	for _, tt := range []struct {
		name              string
		order, preference uint16 // of the record for TLS; the others have 0 and 0
		transports        []siptrust.Transport
		want              string
	}{
		{"TLS leads by default", 0, 0, nil, tls + ", " + tcp + ", " + udp},
		{"the caller's order", 0, 0, of(siptrust.UDP, siptrust.TLS, siptrust.TCP), udp + ", " + tls + ", " + tcp},
		{"the zone's order is no tie", 1, 0, nil, tcp + ", " + udp + ", " + tls},
		{"nor is its preference", 0, 1, nil, tcp + ", " + udp + ", " + tls},
	} {
		t.Run(tt.name, func(t *testing.T) {
			records := []siptrust.NAPTR{
				{Flags: "s", Service: "SIP+D2T", Replacement: "_sip._tcp.example.com."},
				{Flags: "s", Service: "sips+d2t", Replacement: "_sips._tcp.example.com.", Order: tt.order, Preference: tt.preference},
				{Flags: "s", Service: "SIP+D2U", Replacement: "_sip._udp.example.com."},
			}
			for range 2 { // a DNS server may send them in any order
				l := siptrust.Locator{Resolver: naptrTable{table: zone, naptr: records}, Family: siptrust.IP4, Transports: tt.transports}
				requireTargets(t, l, "sip:example.com", tt.want)
				slices.Reverse(records)
			}
		})
	}
}
