package sipgotrust

import (
	"crypto/tls"
	"net"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// The Agent names a peer only for a connection that it can tell is the one in sipgo's pool.
func TestWhichPooledConnectionIsClaimed(t *testing.T) {
	a := bareAgent(t)
	delivering := func(c *conn) *conn { c.delivering.Store(true); return c }
	ours, foreign, idle, borrowed, elsewhere := delivering(a.pipe()), delivering(bareAgent(t).pipe()), a.pipe(), a.pipe(), a.pipe()
	borrowed.Conn, elsewhere.Conn, elsewhere.raw = nil, nil, atAnotherAddress{elsewhere.raw}
	forgotten := delivering(a.pipe())
	a.conns.forget(forgotten)

	near, far := net.Pipe()
	finished := tls.Client(near, &tls.Config{InsecureSkipVerify: true})
	go func() { _ = tls.Server(far, testpki.NewRoot("Peer").Config()).Handshake() }()
	require.NoError(t, finished.Handshake())

	for _, tt := range []struct {
		name         string
		pooled       net.Conn
		listed, want *conn
	}{
		{"ours", ours, nil, ours},
		{"ours, but it is reading", idle, nil, nil},
		{"ours, but gone from the table", forgotten, nil, nil},
		{"another Agent's", foreign, nil, nil},
		{"out of sight", near, ours, ours},
		{"out of sight, while ours is reading", near, idle, nil},
		{"borrowed", finished, borrowed, borrowed},
		{"whose key is not proved yet", tls.Client(near, new(tls.Config)), borrowed, nil},
		{"from another listener", finished, elsewhere, nil},
		{"not ours, though ours has its address", finished, ours, nil},
	} {
		a.pool(siptrust.TLS).Add(tt.name, &sip.TCPConnection{Conn: tt.pooled})
		assert.Same(t, tt.want, a.claim(tt.listed, siptrust.TLS, tt.name), tt.name)
	}
	assert.Nil(t, a.claim(ours, siptrust.TLS, "not in the pool"))
}

func TestConnectionDeliversOnlyBetweenReads(t *testing.T) {
	near, far := net.Pipe()
	c := bareAgent(t).newConn(near, near, tls.ConnectionState{})
	go func() { _, _ = far.Write([]byte("x")); _ = far.Close() }()
	for _, want := range []bool{true, false} {
		_, _ = c.Read(make([]byte, 1))
		assert.Equal(t, want, c.delivering.Load())
	}
}

type atAnotherAddress struct{ net.Conn }

func (atAnotherAddress) LocalAddr() net.Addr { return new(net.TCPAddr) }

func TestBorrowedConnectionFromAnAddressThatIsTaken(t *testing.T) {
	for cause, want := range map[error]error{errClosedByStack: nil, siptrust.ErrRevoked: errAddressInUse} {
		a := bareAgent(t)
		first := a.pipe()
		first.shut(cause) // a refused peer's requests may still be on their way
		require.ErrorIs(t, a.conns.add(a.newConn(first.raw, nil, tls.ConnectionState{})), want)
	}
}

func TestRportIsFilledOnlyIfAskedFor(t *testing.T) {
	for _, via := range []string{"", "|Via: SIP/2.0/TLS a.test"} {
		req := message[*sip.Request]("OPTIONS sip:b.test SIP/2.0" + via)
		req.SetSource("127.0.0.1:05061")
		fillRport(req)
		assert.NotContains(t, req.String(), "rport")
	}
}
