package errno_test

import (
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/internal/errno"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
)

// These errors come from real sockets, so each system is tested with its own numbers.

func TestReset(t *testing.T) {
	client, server, err := loopback.Connect()
	require.NoError(t, err)
	defer client.Close()
	require.NoError(t, server.(*net.TCPConn).SetLinger(0))
	require.NoError(t, server.Close())

	_, err = client.Read(make([]byte, 1))
	assert.True(t, errno.IsReset(err), err)
	assert.False(t, errno.IsRefused(err))
	assert.False(t, errno.IsExhausted(err))
}

func TestRefused(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, listener.Close())

	_, err = net.Dial("tcp", listener.Addr().String())
	assert.True(t, errno.IsRefused(err), err)
	assert.False(t, errno.IsReset(err))
}

func TestInUse(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()

	_, err = net.Listen("tcp", listener.Addr().String())
	assert.True(t, errno.IsInUse(err), err)
}
