package sipgotrust

import (
	"crypto/tls"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// Entries counts what an Agent and its pools hold for connections.
func Entries(a *Agent) int {
	a.conns.mu.Lock()
	defer a.conns.mu.Unlock()
	a.dialled.mu.Lock()
	defer a.dialled.mu.Unlock()
	return len(a.conns.byID) + len(a.conns.bySource) + len(a.conns.sources) + len(a.dialled.byConn) + len(a.dialled.byPlace) +
		a.pool(siptrust.TLS).Size() + a.pool(siptrust.WSS).Size()
}

// Dialogs counts the confirmed ones.
func Dialogs(a *Agent) int {
	a.dialogs.confirmed.mu.Lock()
	defer a.dialogs.confirmed.mu.Unlock()
	return len(a.dialogs.confirmed.young)
}

// Invites counts those that a CANCEL can follow.
func Invites(a *Agent) int {
	a.invites.mu.Lock()
	defer a.invites.mu.Unlock()
	return len(a.invites.young)
}

func bareAgent(t *testing.T) *Agent {
	a := testpki.Must(New(Config{}))
	t.Cleanup(func() { assert.NoError(t, a.Close()) })
	return a
}

// pipe is an open connection whose peer has proved some domains.
func (a *Agent) pipe(domains ...string) *conn {
	raw, _ := net.Pipe()
	c, v := a.newConn(raw, raw, tls.ConnectionState{}), &verdict{expires: time.Now().Add(time.Hour)}
	for _, domain := range domains {
		v.peer.Identities = append(v.peer.Identities, siptrust.Identity{Domain: domain})
	}
	c.verdict.Store(v)
	c.stream.Store(&stream{transport: siptrust.TLS})
	_ = a.conns.add(c) // which refuses only a borrowed one
	return c
}

// message parses a start line and headers, which "|" parts.
func message[T sip.Message](text string) T {
	return testpki.Must(sip.ParseMessage([]byte(strings.ReplaceAll(text, "|", "\r\n") + "\r\nContent-Length: 0\r\n\r\n"))).(T)
}
