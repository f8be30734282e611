package sipgotrust_test

import (
	"net"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// userTimeoutOf finds this process's socket between two ports, and returns its TCP_USER_TIMEOUT in milliseconds.
func userTimeoutOf(t *testing.T, local, remote net.Addr) int {
	t.Helper()
	const tcpUserTimeout = 18 // which package syscall lacks on most architectures
	is := func(addr net.Addr, ask func(int) (syscall.Sockaddr, error), fd int) bool {
		found, _ := ask(fd) // most descriptors are no socket
		inet, ok := found.(*syscall.SockaddrInet4)
		return ok && inet.Port == addr.(*net.TCPAddr).Port
	}
	for fd := range 1 << 16 {
		if is(local, syscall.Getsockname, fd) && is(remote, syscall.Getpeername, fd) {
			milliseconds, err := syscall.GetsockoptInt(fd, syscall.IPPROTO_TCP, tcpUserTimeout)
			require.NoError(t, err)
			return milliseconds
		}
	}
	require.FailNow(t, "no such socket")
	return 0
}

// Loopback loses no packet, so this can show only that the kernel has been asked.
func TestUnacknowledgedDataEndsAConnectionInBothRoles(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server, accepted := newNode(t, certFor("b.test")), make(chan net.Conn, 1)
		server.listenOn(transport, wrapping{server.line, func(conn net.Conn) net.Conn {
			accepted <- conn
			return conn
		}}, nil)
		require.NoError(t, newNode(t, nil).knowing(transport, server).ping(t, transport))
		conn := take(t, accepted)
		assert.Equal(t, 32_000, userTimeoutOf(t, conn.LocalAddr(), conn.RemoteAddr()), "accepted")
		assert.Equal(t, 32_000, userTimeoutOf(t, conn.RemoteAddr(), conn.LocalAddr()), "dialled")
	})
}
