package conns_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestAcceptedConnectionKnowsItsPeer(t *testing.T) {
	inLab(t, func(l *lab) {
		c, _ := l.accepted(l.leaf("b.test"))
		l.wait(2 * timeout) // which is the limit of the handshake alone
		assert.True(l, c.Proves("b.test"))
		assert.True(l, c.HasProvedKey())
		assert.Zero(l, c.Target())
		assert.Equal(l, clientAddress.String(), c.Address())
	})
}

func TestClientThatFailsIsRefusedOnce(t *testing.T) {
	inLab(t, func(l *lab) {
		l.banned.Store(true)
		assert.True(l, client(l.arrive(), l.leaf("b.test"), nil).sawEnd.Load())
		assert.ErrorIs(l, l.onlyRefusal(), siptrust.ErrPeerNotAllowed)
		assert.True(l, client(l.arrive(), testpki.NewRoot("other").Leaf("DNS:b.test"), nil).sawEnd.Load())
		assert.Empty(l, l.opened.all())
	})
}

func TestWhatIsSaidOfAClientThatSpeaksNoTLS(t *testing.T) {
	for _, tt := range []struct{ name, sends, want string }{
		{"a health check", "", ""},
		{"a first byte", "\x16", "unexpected EOF"},
		{"clear SIP", "OPTIONS sip:us.test SIP/2.0\r\n", "does not look like a TLS handshake"},
		{"PROXY, version 1", "PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", "PROXY protocol"},
		{"PROXY, version 2", "\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00", "PROXY protocol"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				raw := l.arrive()
				_, err := io.WriteString(raw, tt.sends)
				require.NoError(l, err)
				require.NoError(l, raw.Close())
				assert.Zero(l, l.openSockets())
				if tt.want == "" {
					assert.Empty(l, l.refusals.all())
				} else {
					assert.ErrorContains(l, l.onlyRefusal(), tt.want)
				}
			})
		})
	}
}

func TestClientThatLeavesWithinItsHandshakeIsNoHealthCheck(t *testing.T) {
	inLab(t, func(l *lab) {
		raw := l.arrive()
		leave := func(tls.ConnectionState) error { return raw.Close() }
		require.Error(l, tls.Client(raw, &tls.Config{InsecureSkipVerify: true, VerifyConnection: leave}).Handshake())
		assert.ErrorIs(l, l.onlyRefusal(), io.EOF)
	})
}

func TestSilentClientsDelayNobodyAndAreDroppedAfterATimeout(t *testing.T) {
	inLab(t, func(l *lab) {
		const silent = 200
		for range silent {
			l.arrive()
		}
		l.accepted(nil)
		assert.Zero(l, l.elapsed())

		l.wait(timeout - 1)
		assert.Equal(l, silent+1, l.openSockets())
		l.wait(1)
		assert.Equal(l, 1, l.openSockets())
		assert.ErrorIs(l, l.refusals.all()[0], context.DeadlineExceeded)
	})
}

func TestOldestHandshakeMakesRoom(t *testing.T) {
	inLab(t, func(l *lab) {
		const limit = 16384
		l.accepted(nil) // a handshake that is done takes no room
		l.arrive()
		l.wait(0)
		for range limit - 1 {
			ours, _ := net.Pipe()
			l.port.sockets <- ours
		}
		require.Equal(l, 2, l.openSockets())

		l.accepted(nil)
		assert.ErrorContains(l, l.onlyRefusal(), "the oldest of 16384 handshakes")
		assert.True(l, l.sockets.all()[1].closed.Load())
	})
}

func TestListenerOutlastsALackOfDescriptors(t *testing.T) {
	inLab(t, func(l *lab) {
		l.listen()
		l.port.errs <- &net.OpError{Op: "accept", Err: syscall.EMFILE}
		l.port.errs <- &net.OpError{Op: "accept", Err: syscall.ENFILE}
		l.accepted(nil)
		assert.Positive(l, l.elapsed(), "it does not spin")

		l.port.errs <- assert.AnError
		_, err := l.listener.Accept()
		assert.Equal(l, assert.AnError, err)
	})
}

func TestClosingAListenerLeavesTheConnectionsThatItHasPassedOn(t *testing.T) {
	inLab(t, func(l *lab) {
		passedOn, _ := l.accepted(nil)
		client(l.arrive(), nil, nil)
		l.arrive()
		l.wait(0)
		require.NoError(l, l.listener.Close())

		assert.Equal(l, 1, l.openSockets())
		assert.True(l, passedOn.IsOpen())
		assert.Empty(l, l.refusals.all())
		_, err := l.listener.Accept()
		assert.ErrorIs(l, err, net.ErrClosed)
	})
}
