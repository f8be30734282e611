package interop

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipdns"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// The records of RFC 6157's Appendix A, on loopback, with NAPTR and TLS added.
const dnsmasqConfig = `
no-resolv
no-hosts
bind-interfaces
listen-address=127.0.0.1
local=/test/
local-ttl=600
naptr-record=a.test,20,1,s,SIP+D2U,,_sip._udp.a.test
naptr-record=a.test,10,1,s,SIPS+D2T,,_sips._tcp.hosted.test
naptr-record=a.test,5,1,s,SIP+D2S,,_sip._sctp.a.test
srv-host=_sips._tcp.hosted.test,sip1.a.test,5071,0,0
srv-host=_sip._udp.a.test,sip1.a.test,5060,20,0
srv-host=_sip._udp.a.test,sip2.a.test,5060,0,0
srv-host=_sip._tcp.a.test,sip1.a.test,5060,20,0
srv-host=_sip._tcp.a.test,sip2.a.test,5060,0,0
host-record=sip1.a.test,127.0.0.1,::1
host-record=sip2.a.test,127.0.0.2
srv-host=_sips._tcp.closed.test
host-record=closed.test,127.0.0.3
`

func TestDnsmasq(t *testing.T) {
	path, port := program(t, "dnsmasq", "dnsmasq-base"), freePorts(t, "127.0.0.1", 1)[0]
	config := []byte(dnsmasqConfig + "naptr-record=big.test,1,1,s,SIPS+D2T,,_sips._tcp.hosted.test\n")
	for i := range 30 { // too many for one datagram
		config = fmt.Appendf(config, "naptr-record=big.test,2,%d,s,E2U+other,,_other._tcp.big.test\n", i)
	}
	process := exec.Command(path, "--no-daemon", fmt.Sprint("--port=", port), "--conf-file="+write(t, t.TempDir(), "conf", config))
	start(t, process)
	server := fmt.Sprint("127.0.0.1:", port)
	awaitTCP(t, server)
	plain := testdns.Resolver(server)
	withNAPTR := testpki.Must(sipdns.New(sipdns.Config{Servers: []string{server}}))

	for _, tt := range []struct {
		name, uri string
		resolver  siptrust.Resolver
		family    siptrust.AddrType
		want      string
		err       error
	}{
		{"NAPTR order", "sip:a.test", withNAPTR, siptrust.IP4, "TLS 127.0.0.1:5071, UDP 127.0.0.2:5060, UDP 127.0.0.1:5060", nil},
		{"NAPTR for sips, and AAAA", "sips:a.test", withNAPTR, siptrust.IP6, "TLS [::1]:5071", nil},
		{"NAPTR over TCP", "sip:big.test", withNAPTR, siptrust.IP4, "TLS 127.0.0.1:5071", nil},
		{"SRV order", "sip:a.test", plain, siptrust.IP4, "TCP 127.0.0.2:5060, TCP 127.0.0.1:5060, UDP 127.0.0.2:5060, UDP 127.0.0.1:5060", nil},
		{"addresses alone", "sip:sip2.a.test", withNAPTR, 0, "UDP 127.0.0.2:5060", nil},
		{"no service", "sips:closed.test", withNAPTR, 0, "", siptrust.ErrNoSIPServer},
		{"NXDOMAIN", "sip:gone.test", withNAPTR, 0, "", siptrust.ErrNoSIPServer},
		{"REFUSED", "sip:a.example", withNAPTR, 0, "", siptrust.ErrLookupFailed},
	} {
		t.Run(tt.name, func(t *testing.T) {
			targets, err := siptrust.Locator{Resolver: tt.resolver, Family: tt.family}.Locate(t.Context(), tt.uri)
			require.ErrorIs(t, err, tt.err)
			var got []string
			for _, target := range targets {
				assert.True(t, siptrust.Equal(tt.uri, target.Domain))
				got = append(got, fmt.Sprint(target.Transport, target.Addr))
			}
			assert.Equal(t, tt.want, strings.Join(got, ", "))
		})
	}

	require.NoError(t, process.Process.Kill())
	targets, err := siptrust.Locator{Resolver: withNAPTR, Family: siptrust.IP4}.Locate(t.Context(), "sip:a.test")
	require.NoError(t, err, "a warm lookup needs no server")
	assert.Len(t, targets, 3)
}
