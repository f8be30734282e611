package conns

import (
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// These tests reach inside. From outside, the accept queue fills only when the processor
// is busy, and a full pool would take ten thousand handshakes.

// A stub is a socket that can only be closed.
type stub struct{ net.Conn }

func (stub) RemoteAddr() net.Addr { return new(net.TCPAddr) }
func (stub) Close() error         { return nil }

type stubListener struct{ net.Listener }

func (stubListener) Addr() net.Addr { return new(net.TCPAddr) }

// A stalledListener gives no turns until the test does.
type stalledListener struct {
	*Listener
	logged strings.Builder
}

func newStalledListener(t *testing.T) *stalledListener {
	root := testpki.NewRoot("root")
	config := root.Leaf("DNS:us.test").Config()
	config.SessionTicketsDisabled = true // a pipe holds nothing that is not read
	pool := NewPool(Config{
		Judge:   testpki.Must(NewJudge(siptrust.Policy{Roots: root.Pool(), AllowAnonymousClients: true}, config, siptrust.AllowAny())),
		Timeout: 4 * time.Second,
		Opened:  func(*Conn) error { return nil },
		Closed:  func(*Conn) {},
		Refused: func(_ net.Addr, err error) { t.Errorf("a client was refused: %v", err) },
	})
	t.Cleanup(pool.Close)
	l := &stalledListener{Listener: &Listener{pool: pool, inner: stubListener{}, ctx: t.Context()}}
	usual := slog.Default()
	slog.SetDefault(slog.New(slog.NewTextHandler(&l.logged, nil)))
	t.Cleanup(func() { slog.SetDefault(usual) })
	return l
}

// hello brings a phone that takes some time over our certificate. Its handshake's error
// comes on the channel.
func (l *stalledListener) hello(thinks time.Duration) <-chan error {
	ours, theirs := net.Pipe()
	config := &tls.Config{InsecureSkipVerify: true, VerifyConnection: func(tls.ConnectionState) error {
		time.Sleep(thinks)
		return nil
	}}
	outcome := make(chan error, 1)
	go l.serve(ours)
	go func() {
		outcome <- tls.Client(theirs, config).Handshake()
		_, _ = io.Copy(io.Discard, theirs) // so that our farewell does not block
	}()
	synctest.Wait()
	return outcome
}

func TestNewestHelloGoesFirstAndOverdueOnesAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, start := newStalledListener(t), time.Now()
		overdue := []<-chan error{l.hello(0), l.hello(0)}
		time.Sleep(time.Second)
		older, newer := l.hello(0), l.hello(0)

		close(l.takeNewest())
		require.NoError(t, <-newer)
		assert.Empty(t, older)

		for _, outcome := range overdue {
			require.Error(t, <-outcome)
			assert.Equal(t, 4*time.Second, time.Since(start))
		}
		synctest.Wait()
		assert.Equal(t, 1, strings.Count(l.logged.String(), "the oldest are dropped"))

		close(l.takeNewest())
		require.NoError(t, <-older)
		assert.Nil(t, l.takeNewest())
	})
}

func TestLateTurnComesWithAWholeTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newStalledListener(t)
		outcome := l.hello(3 * time.Second)
		time.Sleep(3 * time.Second)
		close(l.takeNewest())
		assert.NoError(t, <-outcome)
	})
}

func TestDialledConnectionsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const excess = 50
		root := testpki.NewRoot("root")
		chain := root.Leaf("DNS:b.test").Chain()
		pool := NewPool(Config{
			Judge:   testpki.Must(NewJudge(siptrust.Policy{Roots: root.Pool()}, nil, siptrust.AllowAny())),
			Timeout: time.Hour,
			Opened:  func(*Conn) error { return nil },
			Closed:  func(*Conn) {},
		})
		defer pool.Close()

		var all []*Conn
		for i := range uint16(maxDialled + excess) {
			c := pool.newConn(stub{}, stub{}, chain)
			c.target = siptrust.Target{Addr: netip.AddrPortFrom(netip.IPv6Loopback(), i+1), Domain: "b.test"}
			c.key.remote = c.target.Addr
			require.NoError(t, pool.admit(c))
			all = append(all, c)
			if len(all) == maxDialled {
				time.Sleep(time.Second)
				for even := 0; even < maxDialled; even += 2 {
					all[even].Expect()
				}
			}
		}

		assert.Len(t, pool.All(), maxDialled)
		closed := 0
		for i, c := range all {
			if !c.IsOpen() {
				closed++
				assert.True(t, i%2 == 1 && i < maxDialled, "connection %d was in use", i)
			}
		}
		assert.Equal(t, excess, closed)
	})
}
