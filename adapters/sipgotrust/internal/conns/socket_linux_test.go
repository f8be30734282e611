package conns_test

import (
	"context"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A wrappingListener notes each socket, and hides it in a wrapper.
type wrappingListener struct {
	net.Listener
	sockets *list[net.Conn]
}

func (w wrappingListener) Accept() (net.Conn, error) {
	conn, err := w.Listener.Accept()
	if err != nil {
		return nil, err
	}
	w.sockets.add(conn)
	return embeds{conn}, nil
}

func TestUnacknowledgedDataIsLimitedInBothRoles(t *testing.T) {
	root, sockets := testpki.NewRoot("root"), new(list[net.Conn])
	if err := loopback.Has("127.0.0.2"); err != nil {
		t.Skip(err)
	}
	pool := conns.NewPool(conns.Config{
		Judge:   testpki.Must(conns.NewJudge(siptrust.Policy{Roots: root.Pool()}, root.Leaf("DNS:b.test").Config(), siptrust.AllowAny())),
		Timeout: time.Minute,
		Dial: func(ctx context.Context, local, remote netip.AddrPort) (net.Conn, error) {
			conn, err := conns.DialTCP(ctx, local, remote)
			sockets.add(conn)
			return conn, err
		},
		Opened: func(*conns.Conn) error { return nil },
		Closed: func(*conns.Conn) {},
	})
	defer pool.Close()
	inner := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	listener := pool.Listen(wrappingListener{inner, sockets})

	_, err := pool.Connect(t.Context(), conns.Request{
		Targets: []siptrust.Target{{Addr: netip.MustParseAddrPort(inner.Addr().String()), Transport: siptrust.TLS}},
		Domains: []string{"b.test"},
		Local:   netip.MustParseAddrPort("127.0.0.2:0"),
	})
	require.NoError(t, err)
	accepted, err := listener.Accept()
	require.NoError(t, err)
	assert.Contains(t, accepted.Address(), "127.0.0.2:")

	require.Len(t, sockets.all(), 2)
	for _, conn := range sockets.all() {
		require.NoError(t, testpki.Must(conn.(*net.TCPConn).SyscallConn()).Control(func(fd uintptr) {
			assert.Equal(t, 32_000, testpki.Must(unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)))
		}))
	}
}
