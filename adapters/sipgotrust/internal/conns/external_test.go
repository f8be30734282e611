package conns_test

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// arriveExternally brings a client to a stack that listens by itself. cert may be nil.
func (l *lab) arriveExternally(cert *testpki.Cert) *peer {
	ours, theirs := connect(clientAddress)
	l.sockets.add(ours)
	stack := &peer{Conn: tls.Server(ours, &tls.Config{GetConfigForClient: l.pool.ServerConfig}), raw: ours}
	go stack.read()
	return client(theirs, cert, nil)
}

func (l *lab) external(cert *testpki.Cert) (*conns.Conn, *peer) {
	p := l.arriveExternally(cert)
	require.Len(l, l.pool.All(), 1)
	return l.pool.All()[0], p
}

func TestExternalConnectionServesOnlyAfterItsFirstMessage(t *testing.T) {
	inLab(t, func(l *lab) {
		req := conns.Request{Targets: []siptrust.Target{{Addr: clientAddress, Transport: siptrust.TLS}}, Domains: []string{"b.test"}}
		c, _ := l.external(l.leaf("b.test"))
		assert.False(l, c.HasProvedKey())
		assert.Nil(l, l.find(req))

		c.Attach(siptrust.TLS, brokenWriter{})
		assert.True(l, c.HasProvedKey())
		assert.Same(l, c, l.find(req))
	})
}

func TestExternalClientThatFailsIsRefused(t *testing.T) {
	inLab(t, func(l *lab) {
		assert.True(l, l.arriveExternally(testpki.NewRoot("other").Leaf("DNS:b.test")).sawEnd.Load())
		assert.ErrorContains(l, l.onlyRefusal(), "TLS handshake with a client")
		assert.Empty(l, l.opened.all())
	})
}

func TestEndOfAnExternalConnectionIsNoticed(t *testing.T) {
	inLab(t, func(l *lab) {
		c, phone := l.external(nil)
		l.wait(time.Hour)
		require.Empty(l, l.closed.all())
		require.NoError(l, phone.Close())
		l.wait(2 * time.Second)
		require.Len(l, l.closed.all(), 1)
		assert.Equal(l, conns.ErrClosedByStack, c.Cause())
	})
}

func TestExternalConnectionIsNotPinged(t *testing.T) {
	inLab(t, func(l *lab) {
		c, _ := l.external(nil)
		c.Attach(siptrust.TLS, brokenWriter{}) // so a ping would close it
		ask(c)
		l.wait(timeout)
		assert.True(l, c.IsOpen())
		assert.False(l, c.IsResponsive())
		c.Heard(nil)
		assert.True(l, c.IsResponsive())
	})
}

func TestExternalClientGetsTheConfigThatOursChooses(t *testing.T) {
	inLab(t, func(l *lab) {
		tenant := l.leaf("tenant.test")
		l.update(&tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return tenant.Config(), nil }})
		_, phone := l.external(nil)
		assert.Equal(l, tenant.DNSNames, phone.ConnectionState().PeerCertificates[0].DNSNames)
		assert.True(l, l.arriveExternally(testpki.NewRoot("other").Leaf("DNS:b.test")).sawEnd.Load(), "the policy still holds")
	})
}
