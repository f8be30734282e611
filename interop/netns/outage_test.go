//go:build linux

package netns

import (
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// beforeDNSFails is a deadline that ends before sipdns gives up a question, at 5 s.
const beforeDNSFails = 4 * time.Second

// outlastDNS returns a client with the default resolver that has reached b.test. Its
// DNS server has since gone silent, and every answer has expired.
func (n *network) outlastDNS(config sipgotrust.Config) *node {
	n.tb.Helper()
	const ttl = time.Second
	n.serveDNS(ttl,
		`b.test. NAPTR 0 0 "s" "SIPS+D2T" "" _sips._tcp.b.test.`,
		"_sips._tcp.b.test. SRV 0 0 5061 trunk.b.test.",
		"trunk.b.test. A "+serverIPv4,
	)
	client := newNode(n.tb, phone, config)
	require.NoError(n.tb, client.send(options("sips:b.test"), patience))
	n.drop("ip daddr " + dnsIPv4)
	time.Sleep(2 * ttl)
	return client
}

func TestCallsGoOnWhileDNSIsDown(t *testing.T) {
	isolate(t, func(n *network) {
		server := newNode(t, bTest, sipgotrust.Config{})
		server.serve(n.far, "tls", serverIPv4, 5061)
		client := n.outlastDNS(sipgotrust.Config{})
		before := server.next(sip.OPTIONS)

		require.NoError(t, client.send(options("sips:b.test"), patience))
		assert.Equal(t, before.flow, server.next(sip.OPTIONS).flow)
		assert.Positive(t, n.dropped(), "a stale answer serves only when a new one cannot be had")
		for range 3 {
			require.NoError(t, client.send(options("sips:b.test"), beforeDNSFails), "only the first caller waits")
		}
	})
}

func TestHastyCallersGoOnWhileDNSIsDown(t *testing.T) {
	isolate(t, func(n *network) {
		newNode(t, bTest, sipgotrust.Config{}).serve(n.far, "tls", serverIPv4, 5061)
		client := n.outlastDNS(sipgotrust.Config{})

		client.sendHastily("sips:b.test")
		assert.Positive(t, n.dropped())
	})
}

func TestServerIsRedialledWhileDNSIsDown(t *testing.T) {
	isolate(t, func(n *network) {
		listener := newTap(n.far.listenTCP(serverIPv4 + ":5061"))
		newNode(t, bTest, sipgotrust.Config{}).serveTLS(listener)
		closings := make(chan closing, 1)
		client := n.outlastDNS(sipgotrust.Config{OnClosed: reportTo(closings)})
		require.NoError(t, take(t, listener.accepted, "connection").Close())
		take(t, closings, "OnClosed")

		require.NoError(t, client.send(options("sips:b.test"), patience))
		assert.Len(t, listener.accepted, 1)
	})
}
