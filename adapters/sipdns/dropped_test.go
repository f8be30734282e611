package sipdns_test

import (
	"context"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/internal/dnstest"
	"github.com/siptrust/siptrust/adapters/sipdns"
)

// To sort a name's addresses, package net connects a UDP socket to each. So they are all on loopback.
var dualStack = []string{soa(600), "both.test. 600 A 127.0.0.1", "both.test. 600 AAAA ::1", "six.test. 600 AAAA ::1"}

const overIPv4, overIPv6 = "UDP 127.0.0.1:5060", "UDP [::1]:5060"

func startWith(t *testing.T, fault dnstest.Fault, records ...string) (*dnstest.Server, *sipdns.Resolver) {
	server := dnstest.Start(t, records...)
	server.SetFault(fault)
	return server, newResolver(sipdns.Config{Servers: []string{server.Addr}})
}

func TestOneFamilyDoesNotWaitForTheOther(t *testing.T) {
	t.Parallel()
	for dropped, want := range map[uint16]string{dns.TypeAAAA: overIPv4, dns.TypeA: overIPv6} {
		t.Run(dns.TypeToString[dropped]+" is dropped", func(t *testing.T) {
			_, r := startWith(t, dnstest.OnlyFor(dropped, dnstest.Silent), dualStack...)
			for range 3 {
				got, err := locate(t, r, "sip:both.test:5060", impatient)
				require.NoError(t, err)
				assert.Equal(t, want, got)
			}
		})
	}
}

func TestLateFamilyServesTheNextCaller(t *testing.T) {
	t.Parallel()
	held, release := context.WithCancel(t.Context())
	defer release()
	var asked atomic.Bool
	_, r := startWith(t, dnstest.OnlyFor(dns.TypeAAAA, func(w dns.ResponseWriter, reply *dns.Msg) {
		if !asked.Swap(true) { // only the first caller's question is ever answered
			<-held.Done()
			dnstest.Send(w, reply)
		}
	}), dualStack...)

	got, err := locate(t, r, "sip:both.test:5060", impatient)
	require.NoError(t, err)
	require.Equal(t, overIPv4, got)

	release()
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		got, _ := locate(t, r, "sip:both.test:5060", impatient)
		assert.Contains(c, got, overIPv4)
		assert.Contains(c, got, overIPv6)
	}, 20*time.Second, poll)
}

func TestSlowFamilyIsAwaitedWhenTheOtherHasNoAddress(t *testing.T) {
	t.Parallel()
	_, r := startWith(t, dnstest.OnlyFor(dns.TypeAAAA, func(w dns.ResponseWriter, reply *dns.Msg) {
		time.Sleep(time.Second)
		dnstest.Send(w, reply)
	}), dualStack...)
	got, err := locate(t, r, "sip:six.test:5060", patient)
	require.NoError(t, err)
	assert.Equal(t, overIPv6, got)
}

func TestOnlyTheFirstCallerWaitsForADroppedQuestion(t *testing.T) {
	t.Parallel()
	records := append([]string{ // only the NAPTR record leads to this SRV name
		`six.test. 600 NAPTR 0 0 "s" "SIPS+D2T" "" _sips._tcp.edge.six.test.`,
		`_sips._tcp.edge.six.test. 600 SRV 0 0 5071 six.test.`,
	}, dualStack...)
	for _, dropped := range []uint16{dns.TypeNAPTR, dns.TypeSRV, dns.TypeAAAA} {
		t.Run(dns.TypeToString[dropped], func(t *testing.T) {
			t.Parallel()
			server, r := startWith(t, dnstest.OnlyFor(dropped, dnstest.Silent), records...)
			// The records that we cannot see may demand TLS, so silence is never "no records".
			require.ErrorIs(t, errorOf(locate(t, r, "sip:six.test", patient)), siptrust.ErrLookupFailed)

			for range 2 {
				ctx, cancel := context.WithTimeout(t.Context(), impatient)
				_, err := siptrust.Locator{Resolver: r}.Locate(ctx, "sip:six.test")
				require.NoError(t, ctx.Err(), "it waited until its deadline")
				cancel()
				require.ErrorIs(t, err, siptrust.ErrLookupFailed)
				var dnsErr *net.DNSError
				require.ErrorAs(t, err, &dnsErr)
				assert.True(t, dnsErr.IsTimeout)
			}

			server.SetFault(nil)
			require.EventuallyWithT(t, func(c *assert.CollectT) {
				got, _ := locate(t, r, "sip:six.test", impatient)
				assert.Equal(c, "TLS [::1]:5071", got)
			}, patient, poll)
		})
	}
}

func TestQuestionThatIsAnsweredAgainHasItsFullTimeAgain(t *testing.T) {
	t.Parallel()
	server, r := startWith(t, dnstest.Silent, `a.test. 0 NAPTR 0 0 "s" "SIPS+D2T" "" _sips._tcp.a.test.`)
	lookup := func() error { return errorOf(r.LookupNAPTR(t.Context(), "a.test")) }
	require.Error(t, lookup())
	server.SetFault(nil)
	require.Eventually(t, func() bool { return lookup() == nil }, patient, poll)

	server.SetFault(func(w dns.ResponseWriter, reply *dns.Msg) {
		time.Sleep(time.Second)
		dnstest.Send(w, reply)
	})
	require.NoError(t, lookup())
}
