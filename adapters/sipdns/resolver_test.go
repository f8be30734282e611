package sipdns

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/internal/dnstest"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

var zone = []string{
	`test. 600 SOA ns.test. root.test. 1 1 1 1 300`,
	`a.test. 60 NAPTR 10 1 "s" "SIPS+D2T" "" _sips._tcp.a.test.`,
	`_sips._tcp.a.test. 60 SRV 0 90 5061 one.test.`,
	`_sips._tcp.a.test. 60 SRV 0 10 5062 one.test.`,
	`one.test. 60 A 127.0.0.1`,
}

func resolverOn(servers ...string) *Resolver { return testpki.Must(New(Config{Servers: servers})) }

func first(ctx context.Context, r siptrust.Resolver) (siptrust.Target, error) {
	for target, err := range (siptrust.Locator{Resolver: r}).Targets(ctx, "sips:A.test") {
		return target, err
	}
	return siptrust.Target{}, errors.New("nothing was yielded")
}

// lookups has one of each kind. Each gives the number of records.
var lookups = map[string]func(context.Context, *Resolver) (int, error){
	"NAPTR": func(ctx context.Context, r *Resolver) (int, error) {
		records, err := r.LookupNAPTR(ctx, "a.test")
		return len(records), err
	},
	"SRV": func(ctx context.Context, r *Resolver) (int, error) {
		_, records, err := r.LookupSRV(ctx, "sips", "tcp", "a.test.")
		return len(records), err
	},
	"A": func(ctx context.Context, r *Resolver) (int, error) {
		addrs, err := r.LookupNetIP(ctx, "ip4", "one.test.")
		return len(addrs), err
	},
}

func eachLookup(t *testing.T, test func(t *testing.T, lookup func(context.Context, *Resolver) (int, error))) {
	t.Parallel()
	var wg sync.WaitGroup
	for name, lookup := range lookups {
		wg.Go(func() { t.Run(name, func(t *testing.T) { test(t, lookup) }) })
	}
	wg.Wait()
}

func TestWarmLookupSendsNoQueryAndKeepsTheWeights(t *testing.T) {
	server := dnstest.Start(t, zone...)
	r, heavy := resolverOn(server.Addr), 0
	for range 1000 {
		if testpki.Must(first(t.Context(), r)).Addr.Port() == 5061 {
			heavy++
		}
	}
	assert.EqualValues(t, 4, server.Queries.Load(), "NAPTR, SRV, A and AAAA")
	assert.InDelta(t, 900, heavy, 70)
}

func TestHowLongAnAnswerIsKept(t *testing.T) {
	soa := func(ttl, minimum int) string {
		return fmt.Sprintf("test. %d SOA ns.test. root.test. 1 1 1 1 %d", ttl, minimum)
	}
	for _, tt := range []struct {
		name    string
		records []string
		seconds time.Duration
	}{
		{"the least TTL", []string{"x.test. 90 A 127.0.0.1", "x.test. 30 A 127.0.0.2", soa(5, 5)}, 30},
		{"an alias's", []string{"x.test. 20 CNAME y.test.", "y.test. 90 A 127.0.0.1"}, 20},
		{"a TTL of 0", []string{"x.test. 0 A 127.0.0.1"}, 0},
		{"a negative TTL", []string{"x.test. 2147483648 A 127.0.0.1"}, 0},
		{"a week", []string{"x.test. 604800 A 127.0.0.1"}, maxTTL},
		{"no such name, by the SOA's minimum", []string{soa(600, 40)}, 40},
		{"no such record, by the SOA's TTL", []string{"x.test. 90 TXT a", soa(50, 600)}, 50},
		{"an alias of nothing", []string{"x.test. 900 CNAME y.test.", soa(60, 60)}, 60},
		{"no such name, for a week", []string{soa(604800, 604800)}, maxNegativeTTL},
		{"no SOA", nil, 0},
		{"no such record, and no SOA", []string{"x.test. 90 TXT a"}, 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			server, start := dnstest.Start(t, tt.records...), time.Now()
			r := resolverOn(server.Addr)
			var elapsed atomic.Int64
			r.cache.now = func() time.Time { return start.Add(time.Duration(elapsed.Load())) }
			queriesAt := func(at time.Duration) int64 {
				elapsed.Store(int64(at))
				if _, err := r.LookupNetIP(t.Context(), "ip4", "x.test."); err != nil {
					require.ErrorContains(t, err, "no such host")
				}
				return server.Queries.Load()
			}
			assert.EqualValues(t, 1, queriesAt(0))
			if tt.seconds > 0 {
				assert.EqualValues(t, 1, queriesAt(tt.seconds*time.Second-1))
			}
			assert.EqualValues(t, 2, queriesAt(tt.seconds*time.Second))
			assert.Len(t, r.cache.kept, min(1, int(tt.seconds)))
			for _, a := range r.cache.kept {
				assert.Len(t, a.packed, r.cache.size, "the old answer counts no more")
			}
		})
	}
}

func TestFailuresAreNotKept(t *testing.T) {
	eachLookup(t, func(t *testing.T, lookup func(context.Context, *Resolver) (int, error)) {
		for says, fault := range map[string]dnstest.Fault{
			"SERVFAIL": dnstest.Failing,
			"FORMERR": func(w dns.ResponseWriter, reply *dns.Msg) { // with EDNS and without
				reply.Rcode, reply.Answer = dns.RcodeFormatError, nil
				dnstest.Send(w, reply)
			},
			"REFUSED": func(w dns.ResponseWriter, reply *dns.Msg) {
				dnstest.Send(w, &dns.Msg{MsgHdr: dns.MsgHdr{Id: reply.Id, Response: true, Rcode: dns.RcodeRefused}})
			},
			"not a recursive": func(w dns.ResponseWriter, reply *dns.Msg) {
				reply.Answer, reply.RecursionAvailable = nil, false
				reply.Ns = []dns.RR{testpki.Must(dns.NewRR("test. 60 NS ns.test."))}
				dnstest.Send(w, reply)
			},
			"in part": func(w dns.ResponseWriter, reply *dns.Msg) {
				reply.Truncated = true
				_ = w.WriteMsg(reply)
			},
			"it answered in part": func(w dns.ResponseWriter, reply *dns.Msg) {
				reply.Answer, reply.Ns = nil, nil
				packed := testpki.Must(reply.Pack())
				packed[7] = 1 // the count of answers
				_, _ = w.Write(packed)
			},
			"timeout": dnstest.Silent,
		} {
			server := dnstest.Start(t, zone...)
			r := resolverOn(server.Addr)
			server.SetFault(fault)
			_, err := lookup(t.Context(), r)
			dnsErr, ok := errors.AsType[*net.DNSError](err)
			require.True(t, ok, says)
			assert.Contains(t, dnsErr.Error(), says)
			assert.Empty(t, dnsErr.Server)
			assert.Equal(t, []bool{false, true, says == "timeout"}, []bool{dnsErr.IsNotFound, dnsErr.IsTemporary, dnsErr.IsTimeout}, says)
			if says == "SERVFAIL" {
				assert.EqualValues(t, 1, server.Queries.Load(), "package net's retries are not passed on")
			}
			server.SetFault(nil)
			assert.NotZero(t, testpki.Must(lookup(t.Context(), r)))
		}
	})
}

func TestOneQuestionIsOnTheWireOnce(t *testing.T) {
	eachLookup(t, func(t *testing.T, lookup func(context.Context, *Resolver) (int, error)) {
		server, release := dnstest.Start(t, zone...), make(chan struct{})
		r := resolverOn(server.Addr)
		ctx, giveUp := context.WithCancel(t.Context())
		server.SetFault(func(w dns.ResponseWriter, reply *dns.Msg) { giveUp(); <-release; dnstest.Send(w, reply) })
		_, err := lookup(ctx, r)
		require.ErrorIs(t, err, context.Canceled)
		var wg sync.WaitGroup
		for range 100 {
			wg.Go(func() { assert.NotZero(t, testpki.Must(lookup(t.Context(), r))) })
		}
		time.Sleep(20 * time.Millisecond)
		close(release)
		wg.Wait()
		assert.EqualValues(t, 1, server.Queries.Load())
		assert.Empty(t, r.cache.slots)
	})
}

func TestServersThatStillLeadToAnAnswer(t *testing.T) {
	eachLookup(t, func(t *testing.T, lookup func(context.Context, *Resolver) (int, error)) {
		var lost atomic.Bool
		for name, fault := range map[string]dnstest.Fault{
			"slow": func(w dns.ResponseWriter, reply *dns.Msg) {
				time.Sleep(nextServerAfter * 6 / 5)
				dnstest.Send(w, reply)
			},
			"a lost packet": func(w dns.ResponseWriter, reply *dns.Msg) {
				if lost.Swap(true) {
					dnstest.Send(w, reply)
				}
			},
			"truncated within a record": func(w dns.ResponseWriter, reply *dns.Msg) {
				reply.Truncated, reply.Ns = w.LocalAddr().Network() == "udp", nil
				packed := testpki.Must(reply.Pack())
				if reply.Truncated {
					packed = packed[:len(packed)-2]
				}
				_, _ = w.Write(packed)
			},
			"not recursive, but with the answer": func(w dns.ResponseWriter, reply *dns.Msg) {
				reply.RecursionAvailable = false
				dnstest.Send(w, reply)
			},
			"truncated, with no question": func(w dns.ResponseWriter, reply *dns.Msg) {
				if w.LocalAddr().Network() == "udp" {
					reply = &dns.Msg{MsgHdr: dns.MsgHdr{Id: reply.Id, Response: true, Truncated: true}}
				}
				_ = w.WriteMsg(reply)
			},
			"damaged after the answers": func(w dns.ResponseWriter, reply *dns.Msg) {
				packed := testpki.Must(reply.Pack())
				_, _ = w.Write(packed[:len(packed)-2])
			},
			"other replies first": func(w dns.ResponseWriter, reply *dns.Msg) {
				_, _ = w.Write([]byte("short"))
				for _, spoil := range []func(*dns.Msg){
					func(m *dns.Msg) { m.Id++ }, func(m *dns.Msg) { m.Response = false }, func(m *dns.Msg) { m.Question = nil },
					func(m *dns.Msg) { m.Question[0].Name = "other.test." }, func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeTXT },
				} {
					other := reply.Copy()
					other.Rcode, other.Answer = dns.RcodeNameError, nil
					spoil(other)
					dnstest.Send(w, other)
				}
				dnstest.Send(w, &dns.Msg{MsgHdr: dns.MsgHdr{Id: reply.Id, Response: true, RecursionAvailable: true}})
				reply.Question[0].Name = strings.ToUpper(reply.Question[0].Name)
				dnstest.Send(w, reply)
			},
		} {
			server := dnstest.Start(t, zone...)
			server.SetFault(fault)
			n, err := lookup(t.Context(), resolverOn(server.Addr))
			require.NoError(t, err, name)
			assert.NotZero(t, n, name)
		}
	})
}

func TestNegativeAnswersOfAServerThatIsNotRecursive(t *testing.T) {
	server := dnstest.Start(t, zone...)
	for name, authoritative := range map[string]bool{"one.test.": true, "none.test.": false} {
		server.SetFault(func(w dns.ResponseWriter, reply *dns.Msg) {
			reply.RecursionAvailable, reply.Authoritative = false, authoritative
			dnstest.Send(w, reply)
		})
		assert.Empty(t, testpki.Must(resolverOn(server.Addr).LookupNAPTR(t.Context(), name)))
	}
}

// RFC 2308, Section 2.2: the SOA tells "no records" from a referral, whatever the flags say.
func TestEmptyAnswerOfAForwarderThatSetsNoFlag(t *testing.T) {
	server := dnstest.Start(t, zone...)
	server.SetFault(func(w dns.ResponseWriter, reply *dns.Msg) {
		reply.RecursionAvailable, reply.Authoritative = false, false
		dnstest.Send(w, reply)
	})
	r := resolverOn(server.Addr)
	assert.Empty(t, testpki.Must(r.LookupNAPTR(t.Context(), "one.test.")))
	targets, err := siptrust.Locator{Resolver: r}.Locate(t.Context(), "sip:one.test")
	require.NoError(t, err)
	assert.Equal(t, "127.0.0.1:5060", targets[0].Addr.String())
}

// RFC 6891, Section 7: a server that knows no EDNS answers FORMERR.
func TestServerThatKnowsNoEDNS(t *testing.T) {
	eachLookup(t, func(t *testing.T, lookup func(context.Context, *Resolver) (int, error)) {
		server := dnstest.Start(t, zone...)
		server.RefusesEDNS.Store(true)
		assert.NotZero(t, testpki.Must(lookup(t.Context(), resolverOn(server.Addr))))
		assert.EqualValues(t, 2, server.Queries.Load())

		server.SetFault(func(w dns.ResponseWriter, reply *dns.Msg) { // a long answer then needs TCP
			if w.LocalAddr().Network() == "udp" && reply.Rcode == dns.RcodeSuccess {
				reply.Truncated, reply.Answer = true, nil
			}
			_ = w.WriteMsg(reply)
		})
		assert.NotZero(t, testpki.Must(lookup(t.Context(), resolverOn(server.Addr))))
	})
}

func TestCallerWhoHasLeftSendsNoQuery(t *testing.T) {
	c := newCache(func(question) (*dns.Msg, error) { return new(dns.Msg), nil })
	ctx, cancel := context.WithTimeout(t.Context(), 0)
	defer cancel()
	for range 20 {
		_, err := (&Resolver{cache: c}).LookupNAPTR(ctx, "a.test")
		dnsErr, _ := errors.AsType[*net.DNSError](err)
		require.True(t, dnsErr.IsTimeout)
		require.Empty(t, c.slots)
	}
}

func TestSlotOfAQuestionThatIsAlreadyAskedIsFreed(t *testing.T) {
	c := newCache(nil)
	c.pending[question{}] = new(answer)
	c.slots <- struct{}{}
	assert.Same(t, c.pending[question{}], c.find(question{}, true))
	assert.Empty(t, c.slots)
}

func TestExpiredAnswersMakeRoomFirst(t *testing.T) {
	c := newCache(nil)
	for i := range uint16(16) {
		c.kept[question{kind: i}] = &answer{expires: time.Now().Add(time.Duration(i%2) * time.Hour)}
	}
	for range 8 {
		c.evictLocked()
	}
	for q := range c.kept {
		assert.EqualValues(t, 1, q.kind%2)
	}
}

func TestMovesOnToTheNextServer(t *testing.T) {
	t.Parallel()
	silent, failing, good := dnstest.Start(t), dnstest.Start(t), dnstest.Start(t, zone...)
	silent.SetFault(dnstest.Silent)
	failing.SetFault(dnstest.Failing)
	dead := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	require.NoError(t, dead.Close())
	testpki.Must(first(t.Context(), resolverOn(dead.LocalAddr().String(), silent.Addr, failing.Addr, good.Addr)))
	assert.EqualValues(t, 1, failing.Queries.Load(), "the one that answered goes first from then on")

	s := servers{listed: []string{"best", "second"}}
	s.favourite.Store(&favourite{"second", time.Now().Add(-favouriteFor)})
	inOrder, _ := s.inOrder()
	assert.Equal(t, s.listed, inOrder, "but not for ever")
}

func TestTableIsBounded(t *testing.T) {
	for text, most := range map[int]int{1: maxAnswers, 200: maxBytes / 50_000} {
		var onTheWire atomic.Int64
		c := newCache(func(q question) (*dns.Msg, error) {
			defer onTheWire.Add(-1)
			assert.LessOrEqual(t, onTheWire.Add(1), int64(maxOnTheWire))
			time.Sleep(10 * time.Millisecond)
			return &dns.Msg{Answer: []dns.RR{&dns.TXT{Hdr: dns.RR_Header{Name: q.name, Rrtype: q.kind, Ttl: 600},
				Txt: slices.Repeat([]string{strings.Repeat("x", 250)}, text)}}}, nil
		})
		var wg sync.WaitGroup
		for caller := range 2 * maxOnTheWire {
			wg.Go(func() {
				for i := range most/maxOnTheWire + 1 {
					testpki.Must(c.get(t.Context(), question{fmt.Sprintf("%d.%d.test.", caller, i), dns.TypeTXT}))
				}
			})
		}
		wg.Wait()
		assert.InDelta(t, most-2, len(c.kept), 2)
		assert.Empty(t, c.pending)
	}
}

func TestNamesThatNeedNoQuery(t *testing.T) {
	server := dnstest.Start(t)
	r := resolverOn(server.Addr)
	assert.True(t, testpki.Must(r.LookupNetIP(t.Context(), "ip4", "localhost"))[0].IsLoopback(), "from the hosts file")
	assert.Empty(t, testpki.Must(r.LookupNAPTR(t.Context(), "pbx")))
	assert.Empty(t, testpki.Must(r.LookupNAPTR(t.Context(), "pbx.LocalHost.")))
	assert.True(t, testpki.Must(siptrust.Locator{Resolver: r}.Locate(t.Context(), "sip:localhost"))[0].Addr.Addr().IsLoopback())
	_, err := r.LookupNAPTR(t.Context(), "a..test")
	require.ErrorContains(t, err, "not a domain name")
	assert.Zero(t, server.Queries.Load())
}

func TestConfig(t *testing.T) {
	for server, ok := range map[string]bool{" 127.0.0.1\n": true, "::1": true, "[::1]:5353": true, "localhost:53": true,
		"": false, "localhost": false, ":53": false, "127.0.0.1:0": false, "127.0.0.1:65536": false, "a, b:53": false} {
		_, err := New(Config{Servers: []string{server}})
		assert.Equal(t, !ok, errors.Is(err, siptrust.ErrConfig), server)
	}
	system, _ := new(servers).inOrder()
	require.NotEmpty(t, system)
	testpki.Must(netip.ParseAddrPort(system[0]))
	for _, lookup := range lookups {
		for _, r := range []*Resolver{nil, {}} {
			_, err := lookup(t.Context(), r)
			require.ErrorIs(t, err, siptrust.ErrConfig)
		}
		_, err := lookup(nil, resolverOn("127.0.0.1:1"))
		require.ErrorIs(t, err, siptrust.ErrConfig)
	}
}

// BenchmarkFirstTarget sets a warm Targets beside net.Resolver, which makes no NAPTR lookup.
func BenchmarkFirstTarget(b *testing.B) {
	server := dnstest.Start(b, zone...)
	for i, r := range []siptrust.Resolver{testdns.Resolver(server.Addr), resolverOn(server.Addr)} {
		b.Run([]string{"by=peer", "by=siptrust"}[i], func(b *testing.B) {
			testpki.Must(first(b.Context(), r))
			for b.Loop() {
				testpki.Must(first(b.Context(), r))
			}
		})
	}
}
