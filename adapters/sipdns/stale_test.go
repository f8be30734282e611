package sipdns_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/internal/dnstest"
	"github.com/siptrust/siptrust/adapters/sipdns"
)

const (
	trunk       = "sip:trunk.test"
	trunkTarget = "TLS 127.0.0.1:5071"
)

// trunkAt is a zone whose answers last a second. To reach the trunk one also needs its
// negative answers: that it has no NAPTR record, and its host no AAAA record.
func trunkAt(address string) []string {
	return []string{soa(1), "_sips._tcp.trunk.test. 1 SRV 0 0 5071 host.test.", "host.test. 1 A " + address}
}

// pastTheTTL returns a resolver whose answers about the trunk have just expired.
func pastTheTTL(t *testing.T, maxStale time.Duration) (*dnstest.Server, *sipdns.Resolver) {
	server := dnstest.Start(t, trunkAt("127.0.0.1")...)
	r := newResolver(sipdns.Config{Servers: []string{server.Addr}, MaxStale: maxStale})
	requireTrunk(t, r, patient)
	time.Sleep(1100 * time.Millisecond)
	return server, r
}

func requireTrunk(t *testing.T, r *sipdns.Resolver, deadline time.Duration) {
	t.Helper()
	got, err := locate(t, r, trunk, deadline)
	require.NoError(t, err)
	require.Equal(t, trunkTarget, got)
}

func TestStaleAnswerServesOnlyWhenNoNewOneCanBeHad(t *testing.T) {
	t.Parallel()
	slow := func(w dns.ResponseWriter, reply *dns.Msg) {
		time.Sleep(500 * time.Millisecond)
		dnstest.Send(w, reply)
	}
	moved := trunkAt("127.0.0.2")
	for _, tt := range []struct {
		name     string
		maxStale time.Duration
		records  []string
		fault    dnstest.Fault
		want     string
		err      error
	}{
		{"DNS fails", time.Hour, moved, dnstest.Failing, trunkTarget, nil},
		{"DNS fails, with no MaxStale", 0, moved, dnstest.Failing, "", siptrust.ErrLookupFailed},
		{"DNS fails, past MaxStale", 50 * time.Millisecond, moved, dnstest.Failing, "", siptrust.ErrLookupFailed},
		{"DNS has a new address", time.Hour, moved, nil, "TLS 127.0.0.2:5071", nil},
		{"DNS has a new address, but is slow", time.Hour, moved, dnstest.OnlyFor(dns.TypeA, slow), "TLS 127.0.0.2:5071", nil},
		{"DNS says that the name is gone", time.Hour, []string{soa(1)}, nil, "", siptrust.ErrNoSIPServer},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			server, r := pastTheTTL(t, tt.maxStale)
			server.SetRecords(t, tt.records...)
			server.SetFault(tt.fault)
			for range 2 { // a failure must not drop the stale answer
				got, err := locate(t, r, trunk, patient)
				require.ErrorIs(t, err, tt.err)
				assert.Equal(t, tt.want, got)
			}
		})
	}
}

func TestOnlyTheFirstCallerWaitsOutASilentDNS(t *testing.T) {
	t.Parallel()
	server := dnstest.Start(t, trunkAt("127.0.0.1")...)
	r := newResolver(sipdns.Config{Servers: []string{server.Addr}, MaxStale: time.Hour})
	const host = "sip:host.test:5060"
	require.NoError(t, errorOf(locate(t, r, host, patient)))
	time.Sleep(1100 * time.Millisecond)

	server.SetFault(dnstest.Silent)
	for _, deadline := range []time.Duration{patient, impatient, impatient} {
		got, err := locate(t, r, host, deadline)
		require.NoError(t, err)
		require.Equal(t, "UDP 127.0.0.1:5060", got)
	}

	server.SetRecords(t, trunkAt("127.0.0.2")...)
	server.SetFault(nil)
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		got, _ := locate(t, r, host, impatient)
		assert.Equal(c, "UDP 127.0.0.2:5060", got)
	}, patient, poll)
}

// None of them stays to see a question time out.
func TestImpatientCallersGetStaleAnswersToo(t *testing.T) {
	t.Parallel()
	server, r := pastTheTTL(t, time.Hour)
	server.SetFault(dnstest.Silent)
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		got, _ := locate(t, r, trunk+";transport=tls", impatient)
		assert.Equal(c, trunkTarget, got)
	}, patient, poll)
}

func TestWithdrawnAnswerNeverComesBackAsAStaleOne(t *testing.T) {
	t.Parallel()
	for name, records := range map[string][]string{
		"by a negative answer with no SOA": nil,
		"by an answer with a TTL of 0":     {"host.test. 0 A 127.0.0.2"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, r := pastTheTTL(t, time.Hour)
			server.SetRecords(t, records...)
			addrs, _ := r.LookupNetIP(t.Context(), "ip4", "host.test.")
			require.NotContains(t, fmt.Sprint(addrs), "127.0.0.1")

			server.SetFault(dnstest.Failing)
			addrs, err := r.LookupNetIP(t.Context(), "ip4", "host.test.")
			require.Error(t, err)
			assert.Empty(t, addrs)
		})
	}
}

func TestNegativeMaxStaleIsRefused(t *testing.T) {
	_, err := sipdns.New(sipdns.Config{MaxStale: -time.Second})
	require.ErrorIs(t, err, siptrust.ErrConfig)
	require.ErrorContains(t, err, "MaxStale")
}
