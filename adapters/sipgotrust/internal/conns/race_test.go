package conns_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

// hostsOf reads kinds of host, such as "dead good".
func (l *lab) hostsOf(kinds string) (hosts []*host) {
	for kind := range strings.FieldsSeq(kinds) {
		h := &host{refuses: kind == "refusing", mute: kind == "mute"}
		switch kind {
		case "dead":
			h.delay = never
		case "slow":
			h.delay = time.Second
		case "impostor":
			h.config = l.leaf("other.test").Config()
		}
		hosts = append(hosts, h)
	}
	return hosts
}

func TestRaceKeepsTheFirstConnectionThatVerifies(t *testing.T) {
	for _, tt := range []struct {
		name, hosts string
		dials       string
		winner      int
		takes       time.Duration
		refusals    int
	}{
		{"the first is enough", "good good", "1 at 0s", 1, 0, 0},
		{"dead addresses cost 250 ms each", "dead dead good good", "1 at 0s, 2 at 250ms, 3 at 500ms", 3, 500 * time.Millisecond, 0},
		{"a failure starts the next at once", "dead refusing good", "1 at 0s, 2 at 250ms, 3 at 250ms", 3, 250 * time.Millisecond, 0},
		{"TCP alone does not win", "mute good", "1 at 0s, 2 at 250ms", 2, 250 * time.Millisecond, 0},
		{"nor does the wrong certificate", "impostor good", "1 at 0s, 2 at 0s", 2, 0, 1},
		{"an earlier dial goes on", "slow dead refusing", "1 at 0s, 2 at 250ms, 3 at 500ms", 1, time.Second, 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				req := l.serve(l.hostsOf(tt.hosts)...)
				result, err := l.pool.Connect(l.Context(), req)
				require.NoError(l, err)
				assert.Equal(l, tt.takes, l.elapsed())
				assert.Equal(l, req.Targets[tt.winner-1], result.Target)
				assert.Equal(l, result.Target, result.Conn.Target())
				assert.False(l, result.Reused)

				l.wait(2 * timeout)
				assert.Equal(l, tt.dials, strings.Join(l.dials.all(), ", "))
				assert.Equal(l, 1, l.openSockets())
				assert.Empty(l, l.closed.all(), "nobody hears of the losers")
				assert.Empty(l, l.failures.all())
				assert.Len(l, l.refusals.all(), tt.refusals)
			})
		})
	}
}

func TestDeadServerCostsOneTimeoutHoweverManyAddressesItHas(t *testing.T) {
	for _, count := range []int{1, 8, 32} {
		inLab(t, func(l *lab) {
			_, err := l.pool.Connect(l.Context(), l.serve(l.hostsOf(strings.Repeat("dead ", count))...))
			require.ErrorIs(l, err, context.DeadlineExceeded)
			assert.Equal(l, timeout, l.elapsed())
			assert.Len(l, l.failures.all(), count)
		})
	}
}

func TestLastOfManyAddressesStillHasTimeToAnswer(t *testing.T) {
	inLab(t, func(l *lab) {
		hosts := append(l.hostsOf(strings.Repeat("dead ", 31)), &host{delay: timeout/2 - time.Millisecond})
		assert.Equal(l, address(32), l.connect(l.serve(hosts...)).Target().Addr)
	})
}

func TestLostRaceSaysWhyEachAddressFailed(t *testing.T) {
	inLab(t, func(l *lab) {
		_, err := l.pool.Connect(l.Context(), l.serve(l.hostsOf("refusing impostor mute dead")...))
		require.ErrorIs(l, err, syscall.ECONNREFUSED)
		require.ErrorIs(l, err, siptrust.ErrDomainMismatch)
		assert.ErrorContains(l, err, "TLS 192.0.2.2:5061: TLS handshake with b.test")
		assert.ElementsMatch(l, []string{"1 refused", "2 refused", "3 dead", "4 dead"}, l.failures.all())
		assert.Len(l, l.refusals.all(), 2, "the handshakes that failed")
		assert.Zero(l, l.openSockets())
		assert.Zero(l, l.pool.Entries())
	})
}

// A lateSocket holds up its dial after the handshake, when it is too late to cancel that.
type lateSocket struct{ net.Conn }

func (s lateSocket) RemoteAddr() net.Addr {
	time.Sleep(time.Second)
	return s.Conn.RemoteAddr()
}

func TestLoserThatAlsoConnectsIsClosedUnseen(t *testing.T) {
	inLab(t, func(l *lab) {
		l.reconfigure(func(config *conns.Config) {
			config.Dial = func(ctx context.Context, local, remote netip.AddrPort) (net.Conn, error) {
				conn, err := l.dial(ctx, local, remote)
				return lateSocket{conn}, err
			}
		})
		l.connect(l.serve(l.hostsOf("good good")...))
		require.Len(l, l.sockets.all(), 2)
		assert.Equal(l, 1, l.openSockets())
		assert.Len(l, l.opened.all(), 1)
		assert.Empty(l, l.closed.all())
	})
}

// serverNames makes a host note the name in each ClientHello.
func serverNames(h *host) *list[string] {
	names := new(list[string])
	h.config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		names.add(hello.ServerName)
		return nil, nil
	}
	return names
}

func TestEachDomainIsAskedForInTurn(t *testing.T) {
	for _, tt := range []struct {
		name, proves   string
		domains, asked []string
	}{
		{"the first", "b.test", []string{"b.test", "c.test"}, []string{"b.test"}},
		{"the second", "c.test", []string{"b.test", "c.test"}, []string{"b.test", "c.test"}},
		{"a wildcard is never a server name", "*.c.test", []string{"b.test", "*.c.test"}, []string{"b.test", ""}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				l.policy.AllowWildcards = true
				l.update(nil)
				h := &host{config: l.leaf(tt.proves).Config()}
				names, req := serverNames(h), l.serve(h)
				req.Domains = tt.domains

				c := l.connect(req)
				assert.Equal(l, tt.asked, names.all())
				assert.Equal(l, tt.proves, c.Target().Domain)
				assert.Same(l, c, l.find(req))
				assert.Empty(l, l.refusals.all())
			})
		})
	}
}

func TestOnlyAWrongDomainIsWorthAnotherHandshake(t *testing.T) {
	inLab(t, func(l *lab) {
		req := l.serve(&host{config: new(tls.Config)}) // it has no certificate
		req.Domains = []string{"b.test", "c.test"}
		_, err := l.pool.Connect(l.Context(), req)
		require.Error(l, err)
		assert.Len(l, l.dials.all(), 1)
	})
}

func overWSS(req conns.Request) conns.Request {
	req.Targets = []siptrust.Target{{Addr: req.Targets[0].Addr, Transport: siptrust.WSS, Domain: "b.test"}}
	return req
}

func TestWSSIsUpgradedOnItsPath(t *testing.T) {
	inLab(t, func(l *lab) {
		l.reconfigure(func(config *conns.Config) {
			config.Upgrade = func(conn net.Conn, target siptrust.Target, path string) (net.Conn, error) {
				_, err := io.WriteString(conn, target.Domain+path)
				return conn, err
			}
		})
		h := new(host)
		req := overWSS(l.serve(h))
		req.Path = "/ws"
		c := l.connect(req)
		l.wait(2 * timeout)
		assert.Equal(l, []string{"b.test/ws"}, h.last().heard.all())
		assert.Equal(l, siptrust.WSS, c.Transport())
		assert.True(l, c.IsOpen(), "the dial's deadline is over")
	})
}

func TestUpgradeThatGetsNoAnswerEndsWithTheTimeout(t *testing.T) {
	inLab(t, func(l *lab) {
		l.reconfigure(func(config *conns.Config) {
			config.Upgrade = func(conn net.Conn, _ siptrust.Target, _ string) (net.Conn, error) {
				_, err := conn.Read(make([]byte, 1))
				return nil, err
			}
		})
		_, err := l.pool.Connect(l.Context(), overWSS(l.serve(new(host))))
		require.ErrorIs(l, err, context.DeadlineExceeded)
		assert.ErrorContains(l, err, "upgrading to WebSocket")
		assert.Equal(l, timeout, l.elapsed())
		assert.Equal(l, []string{"1 dead"}, l.failures.all())
	})
}
