//go:build linux

package netns

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// BenchmarkFirstAnswer times a client that knows nothing yet, from its first DNS
// question to the answer to its first request, when the server's IPv6 is dead. The
// peer is net.Dialer, with crypto/tls and a request that is written by hand.
func BenchmarkFirstAnswer(b *testing.B) {
	for _, dead := range deadAddressCounts {
		b.Run(fmt.Sprintf("dead=%d/by=peer", dead), func(b *testing.B) { timeFirstAnswer(b, dead, askByDialer) })
		b.Run(fmt.Sprintf("dead=%d/by=siptrust", dead), func(b *testing.B) { timeFirstAnswer(b, dead, askByAgent) })
	}
}

func timeFirstAnswer(b *testing.B, deadAddresses int, ask func(*testing.B)) {
	isolateBenchmark(b, func(n *network) {
		n.breakIPv6(deadAddresses)
		newNode(b, bTest, sipgotrust.Config{}).serve(n.far, "tls", "::", 5061)
		for b.Loop() {
			ask(b)
		}
		require.Positive(b, n.dropped(), "IPv6 is tried first")
	})
}

// The URI has a port, so the Agent asks DNS only what net.Dialer asks.
func askByAgent(b *testing.B) {
	client := newNode(b, phone, sipgotrust.Config{})
	defer client.Close()
	require.NoError(b, client.send(options("sips:b.test:5061"), scenarioLimit))
}

func askByDialer(b *testing.B) {
	dialer := tls.Dialer{NetDialer: new(net.Dialer), Config: &tls.Config{RootCAs: ca.Pool()}}
	conn, err := dialer.DialContext(patient(b), "tcp", "b.test:5061")
	require.NoError(b, err)
	defer conn.Close()
	_, err = io.WriteString(conn, "OPTIONS sips:b.test:5061 SIP/2.0\r\n"+
		"Via: SIP/2.0/TLS "+conn.LocalAddr().String()+";branch="+sip.GenerateBranch()+"\r\n"+
		"From: <sips:phone.invalid>;tag=1\r\n"+
		"To: <sips:b.test>\r\n"+
		"Call-ID: first-answer\r\n"+
		"CSeq: 1 OPTIONS\r\n"+
		"Content-Length: 0\r\n\r\n")
	require.NoError(b, err)
	status, err := bufio.NewReader(conn).ReadString('\n')
	require.NoError(b, err)
	require.Equal(b, "SIP/2.0 200 OK\r\n", status)
}
