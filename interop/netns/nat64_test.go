//go:build linux

package netns

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

const (
	// nat64Prefix is not the well-known one, so it can only be had by discovery.
	nat64Prefix = "2001:db8:64::/96"

	// The near host appears to IPv4 servers as translatedIPv4.
	translatorIPv4 = "198.51.100.1"
	translatedIPv4 = "198.51.100.2"
)

// translate takes IPv4 from the near host, and gives it NAT64 by tayga and DNS64 by
// unbound. Both run on the far host.
func (n *network) translate(records ...string) {
	n.tb.Helper()
	tayga := program(n.tb, "tayga", "tayga")
	unbound := program(n.tb, "unbound", "unbound")
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		missing(n.tb, "/dev/net/tun")
	}

	n.near.ip("address del "+nearIPv4+"/24 dev wire", "route add "+nat64Prefix+" via "+serverIPv6(0))
	n.far.sysctl("ipv6/conf/all/forwarding", "1")
	n.far.ip(
		"tuntap add nat64 mode tun",
		"link set nat64 up",
		"route add "+nat64Prefix+" dev nat64",
		"route add "+translatedIPv4+" dev nat64",
	)
	n.far.sysctl("ipv4/ip_forward", "1")
	n.far.start(tayga, "--nodetach", "--config", n.write("tayga.conf", fmt.Sprintf(`
tun-device nat64
ipv4-addr %s
prefix %s
map %s %s
`, translatorIPv4, nat64Prefix, translatedIPv4, nearIPv6)))

	// A host finds the prefix in the AAAA records that DNS64 makes for this name (RFC 7050).
	n.serveDNS(forever, append(records, "ipv4only.arpa. A 192.0.0.170", "ipv4only.arpa. A 192.0.0.171")...)
	n.far.start(unbound, "-d", "-c", n.write("unbound.conf", fmt.Sprintf(`
server:
	interface: %s
	access-control: %s/128 allow
	module-config: "dns64 iterator"
	dns64-prefix: %s
	local-zone: "test." nodefault
	username: ""
	chroot: ""
	directory: ""
	pidfile: ""
	use-syslog: no
forward-zone:
	name: "."
	forward-addr: %s
`, dnsIPv6, nearIPv6, nat64Prefix, dnsIPv4)))
	n.useNameserver(dnsIPv6)
	n.awaitTranslation()
}

// awaitTranslation returns once a name with only an IPv4 address can be dialled.
func (n *network) awaitTranslation() {
	n.tb.Helper()
	n.far.listenTCP(serverIPv4 + ":9")
	require.EventuallyWithT(n.tb, func(c *assert.CollectT) {
		conn, err := net.DialTimeout("tcp", "b.test.:9", patience)
		require.NoError(c, err)
		_ = conn.Close()
	}, patience, 50*time.Millisecond)
}

func TestIPv6OnlyCallerReachesAnIPv4Contact(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			isolate(t, func(n *network) {
				n.translate("b.test. A " + serverIPv4)
				// DNS never gave the Contact's address, and no connection leads there yet.
				bob := newNode(t, identity{contact: "sip:bob@" + secondIPv4 + ";transport=" + transport}, sipgotrust.Config{})
				bob.serve(n.far, transport, serverIPv4, 5060)
				bob.serve(n.far, transport, secondIPv4, 5060)
				alice := newNode(t, phone, sipgotrust.Config{Locator: siptrust.Locator{NAT64: true}})

				call := alice.call(request(sip.INVITE, "sip:bob@b.test;transport="+transport))
				take(t, bob.answered, "ACK")
				require.NoError(t, call.Bye(patient(t)))
				from := netip.MustParseAddrPort(bob.next(sip.BYE).Source())
				assert.Equal(t, translatedIPv4, from.Addr().String())
			})
		})
	}
}
