package sipgotrust_test

import (
	"io"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// openWith connects to a node without TLS, and writes some bytes.
func openWith(t *testing.T, server *node, first string) *net.TCPConn {
	t.Helper()
	conn := testpki.Must(net.DialTCP("tcp", nil, server.Addr().(*net.TCPAddr)))
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, errorOf(io.WriteString(conn, first)))
	return conn
}

// startOfHello is the header of a TLS handshake record.
const startOfHello = "\x16\x03\x01\x02\x00"

func TestHealthCheckIsNoRefusal(t *testing.T) {
	t.Parallel()
	for name, resets := range map[string]bool{"it closes": false, "it resets, as HAProxy does": true} {
		t.Run(name, func(t *testing.T) {
			server := newNode(t, certFor("b.test")).serve("TLS")
			for range 20 {
				check := openWith(t, server, "")
				if resets {
					require.NoError(t, check.SetLinger(0))
				}
				require.NoError(t, check.Close())
			}

			quitter := openWith(t, server, startOfHello[:1])
			require.NoError(t, quitter.Close())
			assert.Equal(t, quitter.LocalAddr().String(), take(t, server.refusals).remote.String(), "one byte makes it a handshake")
			time.Sleep(lull)
			assert.Empty(t, server.refusals)
		})
	}
}

func TestProxyHeaderIsNamed(t *testing.T) {
	t.Parallel()
	const signature = "\r\n\r\n\x00\r\nQUIT\n"
	for _, tt := range []struct {
		name, first string
		isProxy     bool
	}{
		{"version 1", "PROXY TCP4 192.0.2.1 192.0.2.2 40000 5061\r\n" + startOfHello, true},
		{"version 1, of an unknown client", "PROXY UNKNOWN\r\n", true},
		{"version 2", signature + "\x21\x11\x00\x0c\xc0\x00\x02\x01\xc0\x00\x02\x02\x9c\x40\x13\xc5" + startOfHello, true},
		{"version 2, of a health check", signature + "\x20\x00\x00\x00", true},
		{"clear SIP is none", "PRACK sip:b.test SIP/2.0\r\n", false},
		{"nor is it after a keep-alive", "\r\n\r\nOPTIONS sip:b.test SIP/2.0\r\n", false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			server := newNode(t, certFor("b.test")).serve("TLS")
			openWith(t, server, tt.first)
			err := take(t, server.refusals).err
			assert.Equal(t, tt.isProxy, strings.Contains(err.Error(), "PROXY protocol"), err)
		})
	}
}

func TestSilentClientsDelayNobody(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test"), endless).serve("TLS")
	crowd := func() {
		for range 100 {
			openWith(t, server, "")
			openWith(t, server, startOfHello)
		}
	}
	crowd()
	// This one is neither the oldest nor the newest when it begins its handshake.
	path := newCable(t, server.port())
	path.shut()
	outcome := clientOf(t, "TLS", endless, path.port()).later(t, options("TLS"))
	take(t, path.waiting)
	crowd()
	path.open()
	assert.Equal(t, "200", take(t, outcome))
}

func TestClientThatNeverUpgradesDelaysNobody(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test"), endless).serve("WSS")
	for range 5 {
		dialScripted(t, server.port(), "TLS", nil)
	}
	require.NoError(t, clientOf(t, "WSS", endless, server.port()).ping(t, "WSS"))
}

// It does not run in parallel, since it counts all that the process allocates.
func TestPhonesAtOneAddressCostTheSameEach(t *testing.T) {
	const phones, sample = 1000, 50
	server := newNode(t, certFor("b.test"))
	server.listenOn("TLS", allFrom(newSink(t).Addr(), server.line), nil)
	bytesFor := func(count int) uint64 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for range count {
			require.Equal(t, 200, dialScripted(t, server.port(), "TLS", nil).ask(t, rawRequest{method: sip.REGISTER}).StatusCode)
			take(t, server.arrivals)
		}
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	first := bytesFor(sample)
	bytesFor(phones - 2*sample)
	assert.Less(t, bytesFor(sample), first*3/2)
}
