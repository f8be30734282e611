package conns_test

import (
	"context"
	"crypto/tls"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

func TestWhichRequestsShareAConnection(t *testing.T) {
	for _, tt := range []struct {
		name   string
		edit   func(*lab, *conns.Request)
		shared bool
	}{
		{"the same", func(*lab, *conns.Request) {}, true},
		{"another domain that it proves", func(_ *lab, r *conns.Request) { r.Domains = []string{"x.test", "c.test"} }, true},
		{"a better address beside its own", func(l *lab, r *conns.Request) { r.Targets = append(l.serve(new(host)).Targets, r.Targets...) }, true},
		{"a domain that it does not prove", func(_ *lab, r *conns.Request) { r.Domains = []string{"x.test"} }, false},
		{"another address", func(l *lab, r *conns.Request) { *r = l.serve(new(host)) }, false},
		{"another transport", func(_ *lab, r *conns.Request) { *r = overWSS(*r) }, false},
		{"another path", func(_ *lab, r *conns.Request) { r.Path = "/ws" }, false},
		{"another local address", func(_ *lab, r *conns.Request) { r.Local = netip.MustParseAddrPort("192.0.2.99:0") }, false},
		{"another certificate", func(l *lab, r *conns.Request) { r.Certificate = new(l.leaf("tenant.test").TLS()) }, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				req := l.serve(&host{config: l.leaf("b.test", "c.test").Config()})
				first := l.connect(req)
				tt.edit(l, &req)
				if !tt.shared {
					assert.Nil(l, l.find(req))
					return
				}
				result, err := l.pool.Connect(l.Context(), req)
				require.NoError(l, err)
				assert.True(l, result == conns.Result{Conn: first, Target: first.Target(), Reused: true})
			})
		})
	}
}

func TestAcceptedConnectionServesRequestsToItsAddress(t *testing.T) {
	inLab(t, func(l *lab) {
		req := conns.Request{Targets: []siptrust.Target{{Addr: clientAddress, Transport: siptrust.TLS}}, Domains: []string{"b.test"}}
		l.accepted(nil)
		l.accepted(l.leaf("other.test"))
		assert.Nil(l, l.find(req), "nobody there has proved the domain")

		c, _ := l.accepted(l.leaf("b.test"))
		assert.Same(l, c, l.find(req))
		assert.Nil(l, l.find(overWSS(req)))
		req.Certificate = new(l.leaf("tenant.test").TLS())
		assert.Nil(l, l.find(req), "the peer was not shown that certificate")
	})
}

// together makes each request a millisecond after the one before. A result is nil for an error.
func (l *lab) together(requests ...conns.Request) []*conns.Conn {
	results := make([]*conns.Conn, len(requests))
	var callers sync.WaitGroup
	for i, req := range requests {
		callers.Go(func() {
			result, err := l.pool.Connect(l.Context(), req)
			assert.Equal(l, err == nil, result.Conn != nil)
			assert.False(l, result.Reused)
			results[i] = result.Conn
		})
		l.wait(time.Millisecond)
	}
	callers.Wait()
	return results
}

func TestCrowdSharesOneDial(t *testing.T) {
	for _, refuses := range []bool{false, true} {
		inLab(t, func(l *lab) {
			req := l.serve(&host{delay: time.Second, refuses: refuses})
			results := l.together(req, req, req)
			assert.Len(l, l.dials.all(), 1)
			assert.Equal(l, refuses, results[0] == nil)
			assert.True(l, results[1] == results[0] && results[2] == results[0])
		})
	}
}

func withDomain(req conns.Request, domain string) conns.Request {
	req.Domains = []string{domain}
	return req
}

func TestDialForAnotherDomainIsWorthOneWait(t *testing.T) {
	inLab(t, func(l *lab) {
		req := l.serve(&host{delay: time.Second, config: l.leaf("b.test", "c.test").Config()})
		results := l.together(req, withDomain(req, "c.test"), withDomain(req, "x.test"), withDomain(req, "y.test"))
		assert.Same(l, results[0], results[1])
		assert.Nil(l, results[2])
		assert.Equal(l, []string{"1 at 0s", "1 at 1s", "1 at 1s"}, l.dials.all())
	})
}

func TestAnotherDomainsFailureIsNotOurs(t *testing.T) {
	inLab(t, func(l *lab) {
		req := l.serve(&host{delay: time.Second})
		results := l.together(withDomain(req, "x.test"), req)
		assert.Nil(l, results[0])
		assert.NotNil(l, results[1])
	})
}

func TestCallerWhoJoinsARaceGetsOneOfItsOwnAddresses(t *testing.T) {
	t.Run("the race had only some, and failed", func(t *testing.T) {
		inLab(t, func(l *lab) {
			both := l.serve(&host{delay: time.Second, refuses: true}, new(host))
			first := both
			first.Targets = both.Targets[:1]
			assert.NotNil(l, l.together(first, both)[1])
			assert.Equal(l, []string{"1 at 0s", "2 at 1s"}, l.dials.all())
		})
	})
	t.Run("the race was won by another", func(t *testing.T) {
		inLab(t, func(l *lab) {
			both := l.serve(&host{delay: time.Second}, new(host))
			first := both
			first.Targets = both.Targets[:1]
			assert.Equal(l, address(1), l.together(both, first)[1].Target().Addr)
		})
	})
}

func TestDialOutlivesACallerWhoGivesUp(t *testing.T) {
	inLab(t, func(l *lab) {
		req := l.serve(&host{delay: 2 * time.Second})
		ctx, cancel := context.WithTimeout(l.Context(), time.Second)
		defer cancel()
		_, err := l.pool.Connect(ctx, req)
		require.ErrorIs(l, err, context.DeadlineExceeded)
		assert.Equal(l, time.Second, l.elapsed())
		l.wait(time.Second)
		assert.NotNil(l, l.find(req))
	})
}

func TestProbeDialsOnceInTheBackground(t *testing.T) {
	inLab(t, func(l *lab) {
		req := l.serve(&host{delay: time.Second})
		l.pool.Probe(req)
		l.pool.Probe(req)
		assert.Zero(l, l.elapsed())
		l.wait(time.Second)
		assert.NotNil(l, l.find(req))
		l.pool.Probe(req)
		l.wait(time.Second)
		assert.Len(l, l.dials.all(), 1)
	})
}

func TestWhenTheEndOfAProbesConnectionBlamesItsTarget(t *testing.T) {
	t.Run("the server refuses our certificate", func(t *testing.T) {
		inLab(t, func(l *lab) {
			h := new(host)
			req := l.serve(h)
			h.config.ClientAuth, h.config.ClientCAs = tls.RequireAndVerifyClientCert, l.leaf("x.test").Pool()
			l.pool.Probe(req)
			l.wait(time.Second)
			assert.Contains(l, l.failures.all(), "1 refused")
		})
	})
	t.Run("but not when it closes an idle connection", func(t *testing.T) {
		inLab(t, func(l *lab) {
			h := new(host)
			l.pool.Probe(l.serve(h))
			l.wait(time.Minute)
			require.NoError(l, h.last().Close())
			l.wait(time.Second)
			assert.Empty(l, l.failures.all())
		})
	})
}

func TestConnectionThatTheStackRefusesIsClosed(t *testing.T) {
	inLab(t, func(l *lab) {
		l.reconfigure(func(config *conns.Config) {
			config.Opened = func(c *conns.Conn) error {
				l.opened.add(c)
				return assert.AnError
			}
		})
		_, err := l.pool.Connect(l.Context(), l.serve(new(host)))
		require.ErrorIs(l, err, assert.AnError)
		assert.True(l, client(l.arrive(), nil, nil).sawEnd.Load())
		assert.True(l, l.arriveExternally(nil).sawEnd.Load())
		assert.Len(l, l.closed.all(), 3)
		assert.Zero(l, l.pool.Entries())
	})
}
