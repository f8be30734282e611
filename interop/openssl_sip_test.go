package interop

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// An opensslPeer is s_server or s_client. The test writes the SIP that it sends, and it
// prints what it receives. Its files are NAME.pem, NAME.key and ca.pem.
type opensslPeer struct {
	*output
	input io.Writer
}

func startOpenSSL(t *testing.T, dir, name string, args ...string) opensslPeer {
	t.Helper()
	cmd := exec.Command(program(t, "openssl", "openssl"), args...)
	// With -quiet, no line of input is taken for a command.
	cmd.Args = append(cmd.Args, "-quiet", "-cert", name+".pem", "-key", name+".key", "-CAfile", "ca.pem", "-verify_return_error")
	cmd.Dir = dir
	input, err := cmd.StdinPipe()
	require.NoError(t, err)
	return opensslPeer{start(t, cmd), input}
}

func startOpenSSLServer(t *testing.T, dir, name string) (opensslPeer, netip.AddrPort) {
	t.Helper()
	addr := netip.AddrPortFrom(loopback4, freePorts(t, "127.0.0.1", 1)[0])
	server := startOpenSSL(t, dir, name, "s_server", "-accept", addr.String(), "-Verify", "1")
	awaitTCP(t, addr.String())
	return server, addr
}

func startOpenSSLClient(t *testing.T, dir, name string, to netip.AddrPort) opensslPeer {
	t.Helper()
	return startOpenSSL(t, dir, name, "s_client", "-connect", to.String())
}

// ask sends an OPTIONS, and returns its Call-ID, which the answer will print.
func (p opensslPeer) ask() (callID string) {
	callID = rand.Text()
	// A client that has been refused may have ended already.
	_, _ = fmt.Fprintf(p.input, "OPTIONS sips:us.test SIP/2.0\r\nVia: SIP/2.0/TLS openssl.invalid;branch=z9hG4bK%[1]s\r\n"+
		"Max-Forwards: 70\r\nFrom: <sips:openssl.invalid>;tag=1\r\nTo: <sips:us.test>\r\n"+
		"Call-ID: %[1]s\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n", callID)
	return callID
}

// answer waits for the first OPTIONS, and sends a 200 with the same headers.
func (p opensslPeer) answer(t *testing.T) {
	t.Helper()
	p.await(t, "\r\n\r\n")
	_, request, found := strings.Cut(p.String(), "OPTIONS ")
	require.True(t, found)
	_, headers, _ := strings.Cut(request, "\r\n")
	_, err := io.WriteString(p.input, "SIP/2.0 200 OK\r\n"+headers)
	require.NoError(t, err)
}
