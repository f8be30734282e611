//go:build linux

package netns

import (
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// pastRest outlasts the 30 s for which a failed target goes last.
const pastRest = 31 * time.Second

var deadAddressCounts = []int{1, 4, maxServerIPv6}

// breakIPv6 gives b.test one IPv4 address that works, and some IPv6 addresses that
// swallow every packet. The near host prefers IPv6, by RFC 6724.
func (n *network) breakIPv6(deadAddresses int) {
	n.tb.Helper()
	records := []string{"b.test. A " + serverIPv4}
	for i := range deadAddresses {
		records = append(records, "b.test. AAAA "+serverIPv6(i))
	}
	n.serveDNS(forever, records...)
	n.dropIPv6()
}

func TestDeadIPv6AddressesCostNoTimeout(t *testing.T) {
	t.Parallel()
	for _, dead := range deadAddressCounts {
		t.Run(fmt.Sprint(dead), func(t *testing.T) {
			isolate(t, func(n *network) {
				n.breakIPv6(dead)
				server := newNode(t, bTest, sipgotrust.Config{})
				server.serve(n.far, "tls", "::", 5061)
				client := newNode(t, phone, sipgotrust.Config{Timeout: forever})

				require.NoError(t, client.send(options("sips:b.test"), patience))
				first := server.next(sip.OPTIONS)
				lost := n.dropped()
				require.Positive(t, lost, "IPv6 is tried first")

				for _, pause := range []time.Duration{0, pastRest} {
					time.Sleep(pause)
					require.NoError(t, client.send(options("sips:b.test"), patience))
					assert.Equal(t, first.flow, server.next(sip.OPTIONS).flow)
					assert.Equal(t, lost, n.dropped(), "a request %v later does not try IPv6", pause)
				}
				assert.Empty(t, server.arrivals, "each request is sent once")
			})
		})
	}
}

// A tap is a listener that reports each connection.
type tap struct {
	net.Listener
	accepted chan net.Conn
}

func newTap(inner net.Listener) tap { return tap{inner, make(chan net.Conn, 100)} }

func (l tap) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.accepted <- conn
	}
	return conn, err
}

func TestFamilyThatAnsweredLeadsTheNextDial(t *testing.T) {
	isolate(t, func(n *network) {
		n.breakIPv6(1)
		listener := newTap(n.far.listenTCP("[::]:5061"))
		newNode(t, bTest, sipgotrust.Config{}).serveTLS(listener)
		closings := make(chan closing, 1)
		client := newNode(t, phone, sipgotrust.Config{Timeout: forever, OnClosed: reportTo(closings)})
		require.NoError(t, client.send(options("sips:b.test"), patience))
		require.Positive(t, n.dropped(), "IPv6 is tried first")

		require.NoError(t, take(t, listener.accepted, "connection").Close())
		closed := take(t, closings, "OnClosed")
		assert.Equal(t, serverIPv4, closed.Target.Addr.Addr().String(), "OnClosed never hears of a race's loser")

		n.mend() // so that a dial over IPv6 would be seen
		require.NoError(t, client.send(options("sips:b.test"), patience))
		from := netip.MustParseAddrPort(take(t, listener.accepted, "connection").RemoteAddr().String())
		assert.Equal(t, nearIPv4, from.Addr().String())
	})
}

func TestAckFollowsAnInviteThatFailedOverToIPv4(t *testing.T) {
	t.Parallel()
	for name, contact := range map[string]string{
		"the Contact has the same port": "sip:bob@b.test:5060",
		"the Contact has another port":  "sip:bob@b.test:5070",
	} {
		t.Run(name, func(t *testing.T) {
			isolate(t, func(n *network) {
				n.breakIPv6(1)
				bob := newNode(t, identity{contact: contact}, sipgotrust.Config{})
				bob.serve(n.far, "udp", serverIPv4, 5060)
				bob.serve(n.far, "udp", serverIPv4, 5070)
				alice := newNode(t, phone, sipgotrust.Config{Timeout: 2 * time.Second})

				call := alice.call(request(sip.INVITE, "sip:bob@b.test"))
				require.Positive(t, n.dropped(), "IPv6 is tried first")
				take(t, bob.answered, "ACK")
				require.NoError(t, call.Bye(patient(t)))
				assert.Equal(t, "UDP", bob.next(sip.BYE).Transport())
			})
		})
	}
}
