//go:build linux

package netns

import (
	"context"
	"errors"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

const (
	// No caller with hastyDeadline stays to see even half of shortTimeout pass.
	shortTimeout  = 4 * time.Second
	hastyDeadline = time.Second

	// kernelLimit is TCP_USER_TIMEOUT's 32 s, and room. Without that option, Linux
	// takes a quarter of an hour.
	kernelLimit = time.Minute
)

var aTest = identity{domain: "a.test", contact: "sips:a.test"}

// sendHastily sends one short-lived request after another, until one is answered.
func (n *node) sendHastily(uri string) {
	n.tb.Helper()
	giveUp := time.Now().Add(patience)
	for pace := time.Tick(hastyDeadline); ; <-pace {
		err := n.send(options(uri), hastyDeadline)
		if err == nil {
			return
		}
		require.True(n.tb, time.Now().Before(giveUp), "requests still fail: %v", err)
	}
}

// eachTrunk runs a scenario in which a client has a connection to the first server of
// b.test, and used is a request that came on it. A connection that has carried a
// request each way can be found by its source too, so both kinds are tried.
func eachTrunk(t *testing.T, records []string, scenario func(n *network, client, trunk *node, used arrival)) {
	t.Parallel()
	for name, trunkSends := range map[string]bool{"the trunk only answers": false, "the trunk has sent a request": true} {
		t.Run(name, func(t *testing.T) {
			isolate(t, func(n *network) {
				n.serveDNS(forever, records...)
				trunk := newNode(t, bTest, sipgotrust.Config{})
				trunk.serve(n.far, "tls", serverIPv4, 5061)
				client := newNode(t, aTest, sipgotrust.Config{Timeout: shortTimeout})
				require.NoError(t, client.send(options("sips:b.test"), patience))
				used := trunk.next(sip.OPTIONS)
				if trunkSends {
					require.NoError(t, trunk.send(messageDown(used.flow), patience))
				}
				scenario(n, client, trunk, used)
			})
		})
	}
}

func TestHastyCallersReachTheBackupOfADeadTrunk(t *testing.T) {
	records := []string{
		"_sips._tcp.b.test. SRV 0 0 5061 trunk.b.test.",
		"_sips._tcp.b.test. SRV 1 0 5061 backup.b.test.",
		"trunk.b.test. A " + serverIPv4,
		"backup.b.test. A " + secondIPv4,
	}
	eachTrunk(t, records, func(n *network, client, _ *node, _ arrival) {
		backup := newNode(n.tb, bTest, sipgotrust.Config{})
		backup.serve(n.far, "tls", secondIPv4, 5061)
		n.drop("ip daddr " + serverIPv4)

		client.sendHastily("sips:b.test")
		backup.next(sip.OPTIONS)
		for range 5 {
			// The deadline ends before a request to the trunk would fail over.
			require.NoError(n.tb, client.send(options("sips:b.test"), shortTimeout*3/4), "later callers stay on the backup")
		}
	})
}

func TestTrunkIsRedialledWhenOnlyItsConnectionIsDead(t *testing.T) {
	eachTrunk(t, []string{"b.test. A " + serverIPv4}, func(n *network, client, trunk *node, used arrival) {
		n.dropConnection(used.Source())

		client.sendHastily("sips:b.test")
		assert.NotEqual(n.tb, used.flow, trunk.next(sip.OPTIONS).flow)
	})
}

func TestCallersByeGoesToTheContactOfASilentConnection(t *testing.T) {
	t.Parallel()
	for name, contact := range map[string]string{
		"the Contact is the address that we dialled": "sips:bob@b.test",
		"the Contact is another address":             "sips:bob@" + secondIPv4,
	} {
		t.Run(name, func(t *testing.T) {
			isolate(t, func(n *network) {
				n.serveDNS(forever, "b.test. A "+serverIPv4)
				bob := newNode(t, identity{domain: "b.test", contact: contact}, sipgotrust.Config{})
				bob.serve(n.far, "tls", "::", 5061)
				alice := newNode(t, phone, sipgotrust.Config{Timeout: shortTimeout})
				call := alice.call(request(sip.INVITE, "sips:bob@b.test"))
				take(t, bob.answered, "ACK")
				invite := bob.next(sip.INVITE)
				n.dropConnection(invite.Source())

				require.NoError(t, call.Bye(patient(t)))
				assert.NotEqual(t, invite.flow, bob.next(sip.BYE).flow)
			})
		})
	}
}

func TestCalleesByeGoesToTheContactOfASilentConnection(t *testing.T) {
	isolate(t, func(n *network) {
		n.serveDNS(forever, "a.test. A "+serverIPv4)
		bob := newNode(t, bTest, sipgotrust.Config{Timeout: shortTimeout})
		bob.serve(n.near, "tls", nearIPv4, 5061)
		alice := newNode(t, aTest, sipgotrust.Config{})
		alice.serve(n.far, "tls", serverIPv4, 5061)
		invite := request(sip.INVITE, "sips:bob@b.test")
		invite.SetDestination(n.far.relay(nearIPv4 + ":5061"))
		alice.call(invite)
		call := take(t, bob.answered, "ACK")
		n.dropConnection(bob.next(sip.INVITE).Source())

		require.NoError(t, call.Bye(patient(t)))
		alice.next(sip.BYE)
		assert.Positive(t, n.dropped(), "the call's own connection is tried first")
	})
}

func TestFlowClosesWhenThePhonesNetworkVanishes(t *testing.T) {
	isolate(t, func(n *network) {
		closings := make(chan closing, 1)
		registrar := newNode(t, bTest, sipgotrust.Config{OnClosed: reportTo(closings)})
		registrar.serve(n.near, "tls", nearIPv4, 5061)
		register := request(sip.REGISTER, "sips:b.test")
		register.SetDestination(n.far.relay(nearIPv4 + ":5061"))
		require.NoError(t, newNode(t, phone, sipgotrust.Config{}).send(register, patience))
		flow := registrar.next(sip.REGISTER).flow
		require.NoError(t, registrar.send(messageDown(flow), patience))
		n.drop("ip saddr " + nearIPv4)

		giveUp := time.Now().Add(kernelLimit)
		err := registrar.send(messageDown(flow), hastyDeadline)
		for errors.Is(err, context.DeadlineExceeded) && time.Now().Before(giveUp) {
			err = registrar.send(messageDown(flow), hastyDeadline)
		}
		require.ErrorIs(t, err, net.ErrClosed)
		closed := take(t, closings, "OnClosed")
		assert.Equal(t, flow, closed.Flow)
		assert.ErrorIs(t, closed.cause, syscall.ETIMEDOUT, "the kernel ends it, since an accepted connection is never closed for silence")
		assert.ErrorIs(t, registrar.send(messageDown(flow), patience), net.ErrClosed)
	})
}

func TestKernelEndsADeadConnectionThatWeDialled(t *testing.T) {
	isolate(t, func(n *network) {
		n.serveDNS(forever, "b.test. A "+serverIPv4)
		newNode(t, bTest, sipgotrust.Config{}).serve(n.far, "tls", serverIPv4, 5061)
		closings := make(chan closing, 1)
		client := newNode(t, phone, sipgotrust.Config{Timeout: forever, OnClosed: reportTo(closings)})
		require.NoError(t, client.send(options("sips:b.test"), patience))
		n.drop("ip daddr " + serverIPv4)

		require.ErrorIs(t, client.send(options("sips:b.test"), hastyDeadline), context.DeadlineExceeded)
		select {
		case closed := <-closings:
			assert.Equal(t, "b.test", closed.Target.Domain)
			assert.ErrorIs(t, closed.cause, syscall.ETIMEDOUT)
		case <-time.After(kernelLimit):
			require.FailNow(t, "no OnClosed came")
		}
	})
}
