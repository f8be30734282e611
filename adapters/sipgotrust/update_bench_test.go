package sipgotrust_test

import (
	"crypto/tls"
	"flag"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

var updatePeers = flag.Int("update-peers", 100, "open connections in BenchmarkUpdate; 10000 fill the Agent's chain cache")

// A pipeListener accepts in-memory connections, so that their number is not bound by file descriptors.
type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1} }

// connect returns the client's end of a connection that seems to come from the port.
func (l *pipeListener) connect(port int) net.Conn {
	near, far := net.Pipe()
	l.conns <- disguised{far, func() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port} }}
	return near
}

// crowdedServer returns a node with that many idle peers, each under a certificate of its own.
func crowdedServer(b *testing.B, peers int) *node {
	var judged atomic.Int64
	server := newNode(b, certFor("b.test"), func(c *sipgotrust.Config) {
		c.Allow = func(siptrust.Peer) error { judged.Add(1); return nil }
	})
	listener := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	server.serveOn("TLS", server.Agent.Listener(listener))
	for i := range peers {
		config := testpki.Must(trusting.ClientConfig("b.test", certFor(fmt.Sprint("peer", i, ".test")).Config()))
		conn := tls.Client(listener.connect(1024+i), config)
		require.NoError(b, conn.Handshake())
		go func() { _, _ = io.Copy(io.Discard, conn) }() // a pipe has no buffer; this ends when the Agent closes
	}
	require.Eventually(b, func() bool {
		judged.Store(0)
		return server.Update(trusting, nil) == nil && judged.Load() >= int64(peers)
	}, patience, time.Millisecond)
	return server
}

// BenchmarkUpdate times an Update that changes nothing, as after a new CRL. It should
// cost the same whether or not the Update before it brought new roots.
func BenchmarkUpdate(b *testing.B) {
	server, policy := crowdedServer(b, *updatePeers), trusting
	b.Run("after=plain", func(b *testing.B) {
		for b.Loop() {
			require.NoError(b, server.Update(policy, nil))
		}
	})
	b.Run("after=roots", func(b *testing.B) {
		for b.Loop() {
			b.StopTimer()
			policy.Roots = poolOfRoots(ca, testpki.NewRoot("Another CA"))
			require.NoError(b, server.Update(policy, nil))
			b.StartTimer()
			require.NoError(b, server.Update(policy, nil))
		}
	})
	require.Empty(b, server.refusals)
}
