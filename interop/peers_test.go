package interop

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// patience bounds each wait for a peer. Nothing is timed against it.
const patience = 30 * time.Second

// missing skips a test on a user's machine, and fails it under CI.
func missing(t *testing.T, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal("CI must provide", what)
	}
	t.Skip("needs", what)
}

// program finds a peer, which Debian may keep off a user's PATH.
func program(t *testing.T, name, packages string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	missing(t, name+" (Debian: "+packages+")")
	return ""
}

// output is what a peer has printed so far.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// start runs a peer until the test ends, and shows its output if the test fails.
func start(t *testing.T, cmd *exec.Cmd) *output {
	t.Helper()
	out := new(output)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = out, out, patience
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
		timer := time.AfterFunc(patience, func() { _ = cmd.Process.Kill() })
		defer timer.Stop()
		_ = cmd.Wait() // reports the signal
		if t.Failed() {
			t.Logf("%s printed:\n%s", cmd.Path, out)
		}
	})
	return out
}

func awaitTCP(t *testing.T, address string) {
	t.Helper()
	require.Eventually(t, func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	}, patience, 20*time.Millisecond, "nothing listens on %s", address)
}

// freePorts returns distinct ports that are free for both TCP and UDP on a host. They
// lie below those that the kernel hands out, so no connection takes one before the peer does.
func freePorts(t *testing.T, host string, n int) (ports []uint16) {
	t.Helper()
	for len(ports) < n {
		port := 20000 + rand.N[uint16](12000)
		listener, err := net.Listen("tcp", net.JoinHostPort(host, fmt.Sprint(port)))
		if errors.Is(err, syscall.EADDRINUSE) {
			continue
		} else if err != nil {
			missing(t, "the loopback address "+host)
		}
		defer listener.Close()
		if udp, err := net.ListenPacket("udp", listener.Addr().String()); err == nil {
			defer udp.Close()
			ports = append(ports, port)
		}
	}
	return ports
}

func write(t *testing.T, dir, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(dir, name)
	require.NoError(t, os.WriteFile(path, data, 0o600))
	return path
}

func read(path ...string) []byte { return testpki.Must(os.ReadFile(filepath.Join(path...))) }
