//go:build linux

package storm

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
)

// One round of either benchmark is long, so run them with -benchtime 1x and a -count.
// With more rounds, the last one is reported. On two cores add -cpu 1, so that the phones
// leave the registrar a whole one.

// BenchmarkStorm has the same phones come to a new registrar twice: calmly, and then
// all at once, as after a restart. The peer is plain sipgo.
//
//	calm-phones/s    the rate at which they register when they come calmly
//	storm-phones/s   the rate when they come at once
//	storm/calm       the second rate as a share of the first
//	registered       how many did so within stormLimit
//	signatures/phone the storm's RSA signatures, for each phone that registered
//	wait-handshakes  a connected phone's median wait in the storm, in calm handshakes
//	ns/op            the length of the storm
func BenchmarkStorm(b *testing.B) {
	for _, by := range stacks {
		b.Run("by="+string(by), func(b *testing.B) {
			for b.Loop() {
				measureStorm(b, setup{Stack: by}, phoneCount(b))
			}
		})
	}
}

func measureStorm(b *testing.B, s setup, phones int) {
	r := startRegistrar(b, s)
	calm := r.comeCalmly(phones)
	r.stop()
	calm.hangUp()

	r = startRegistrar(b, s)
	finishWatching := r.watch()
	before := r.ask(signaturesMade)
	storm := r.comeAtOnce(phones)
	wait := finishWatching()
	signatures := r.ask(signaturesMade) - before
	r.stop()
	storm.hangUp()

	registered := float64(len(storm.phones))
	require.GreaterOrEqual(b, signatures, registered, "each phone needs a full handshake")
	b.ReportMetric(calm.rate(), "calm-phones/s")
	b.ReportMetric(storm.rate(), "storm-phones/s")
	b.ReportMetric(storm.rate()/calm.rate(), "storm/calm")
	b.ReportMetric(registered, "registered")
	b.ReportMetric(signatures/max(registered, 1), "signatures/phone")
	b.ReportMetric(wait.Seconds()*calm.rate(), "wait-handshakes")
	b.ReportMetric(float64(storm.took), "ns/op")
}

// BenchmarkIdlePhone reports the registrar's heap and stacks for each phone that has
// registered and stays connected, with sipgo's own read buffer and with a small one.
// The kernel's memory for the socket is not counted. The peer is plain sipgo.
func BenchmarkIdlePhone(b *testing.B) {
	for _, buffer := range []uint16{defaultReadBuffer, 4096} {
		for _, by := range stacks {
			b.Run(fmt.Sprintf("buffer=%d/by=%s", buffer, by), func(b *testing.B) {
				for b.Loop() {
					measureIdle(b, setup{by, buffer}, phoneCount(b))
				}
			})
		}
	}
}

func measureIdle(b *testing.B, s setup, phones int) {
	r := startRegistrar(b, s)
	r.comeCalmly(1).hangUp() // so that what is set up once is not counted
	before := r.ask(bytesInUse)
	idle := r.comeCalmly(phones)
	perPhone := (r.ask(bytesInUse) - before) / float64(phones)
	r.stop()
	idle.hangUp()

	require.Greater(b, perPhone, float64(s.ReadBuffer), "each phone still has its read buffer")
	b.ReportMetric(perPhone/1024, "KiB/phone")
	b.ReportMetric(0, "ns/op") // which leaves it out
}
