//go:build linux

package netns

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	nearIPv4 = "192.0.2.1"
	nearIPv6 = "2001:db8::1"

	// These are all the far host's.
	serverIPv4 = "192.0.2.2"
	secondIPv4 = "192.0.2.3"
	dnsIPv4    = "192.0.2.53"
	dnsIPv6    = "2001:db8::53"
)

// serverIPv6 returns one of the far host's maxServerIPv6 addresses, from 0.
func serverIPv6(i int) string { return fmt.Sprintf("2001:db8::a%d", i) }

const maxServerIPv6 = 8

// A network is two dual-stack hosts on one link, with no route to anywhere else. The
// Agent under test runs on the near host. The far host has its peers and its DNS
// server, and drops packets as they arrive, so that the sender is told nothing.
type network struct {
	tb        testing.TB
	near, far host
}

func newNetwork(tb testing.TB) *network {
	tb.Helper()
	far, farThread := newHost(tb)
	n := &network{tb: tb, near: ownHost(tb), far: far}
	n.near.ip(fmt.Sprintf("link add wire type veth peer name wire netns %d", farThread))
	for _, h := range []host{n.near, n.far} {
		h.sysctl("ipv6/conf/wire/accept_dad", "0") // or IPv6 is unusable for a second or two
		h.ip("link set lo up", "link set wire up")
	}
	n.near.ip(addIPv4(nearIPv4), addIPv6(nearIPv6))
	addresses := []string{addIPv4(serverIPv4), addIPv4(secondIPv4), addIPv4(dnsIPv4), addIPv6(dnsIPv6)}
	for i := range maxServerIPv6 {
		addresses = append(addresses, addIPv6(serverIPv6(i)))
	}
	n.far.ip(addresses...)
	n.far.nft(
		"add table inet faults",
		"add counter inet faults dropped",
		"add chain inet faults arriving { type filter hook prerouting priority 0; }",
	)
	n.useNameserver(dnsIPv4)
	return n
}

func addIPv4(address string) string { return "address add " + address + "/24 dev wire" }

func addIPv6(address string) string { return "address add " + address + "/64 dev wire nodad" }

// useNameserver covers /etc/resolv.conf, in this process's mount namespace alone.
func (n *network) useNameserver(address string) {
	n.tb.Helper()
	file := n.write("resolv.conf", "nameserver "+address+"\n")
	require.NoError(n.tb, syscall.Mount(file, "/etc/resolv.conf", "", syscall.MS_BIND, ""))
	n.tb.Cleanup(func() { _ = syscall.Unmount("/etc/resolv.conf", 0) }) // it ends with the process anyway
}

// write makes a file that lasts as long as the test, and returns its path.
func (n *network) write(name, text string) string {
	n.tb.Helper()
	path := filepath.Join(n.tb.TempDir(), name)
	require.NoError(n.tb, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// drop loses the TCP and UDP packets that reach the far host and fit an nftables
// match. Neighbour discovery still works, so no error reaches the sender.
func (n *network) drop(match string) {
	n.tb.Helper()
	n.far.nft("add rule inet faults arriving meta l4proto { tcp, udp } " + match + " counter name dropped drop")
}

func (n *network) dropIPv6() {
	n.tb.Helper()
	n.drop("meta nfproto ipv6")
}

// dropConnection loses the packets of one TCP connection, as a NAT that has
// forgotten it does. client is the address of the end that dialled.
func (n *network) dropConnection(client string) {
	n.tb.Helper()
	_, port, err := net.SplitHostPort(client)
	require.NoError(n.tb, err)
	n.drop("th sport " + port)
	n.drop("th dport " + port)
}

// mend ends all dropping.
func (n *network) mend() {
	n.tb.Helper()
	n.far.nft("flush chain inet faults arriving")
}

// dropped returns how many packets have been lost.
func (n *network) dropped() int {
	n.tb.Helper()
	listing := n.far.nft("list counter inet faults dropped")
	match := regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(listing)
	require.NotNil(n.tb, match, listing)
	packets, err := strconv.Atoi(match[1])
	require.NoError(n.tb, err)
	return packets
}
