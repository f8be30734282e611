//go:build linux

package netns

import (
	"bytes"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// A host is a network namespace.
type host struct {
	tb testing.TB

	// do calls a function so that the sockets and processes which it makes are this
	// host's. They stay so, whichever goroutine then uses them.
	do func(func())
}

// ownHost returns the namespace of the process.
func ownHost(tb testing.TB) host {
	return host{tb, func(f func()) { f() }}
}

// newHost makes a namespace that has one thread, and returns that thread's id too.
func newHost(tb testing.TB) (h host, thread int) {
	tb.Helper()
	calls := make(chan func())
	go func() {
		runtime.LockOSThread() // and never unlocked, so no other goroutine gets the thread
		for call := range calls {
			call()
		}
	}()
	tb.Cleanup(func() { close(calls) })
	h = host{tb, func(f func()) {
		done := make(chan struct{})
		calls <- func() {
			defer close(done)
			f()
		}
		<-done
	}}

	var err error
	h.do(func() {
		thread = syscall.Gettid()
		err = syscall.Unshare(syscall.CLONE_NEWNET)
	})
	require.NoError(tb, err)
	return h, thread
}

// run runs a program to its end, and returns what it printed.
func (h host) run(input, path string, args ...string) string {
	h.tb.Helper()
	cmd := exec.Command(path, args...)
	cmd.Stdin = strings.NewReader(input)
	var output []byte
	var err error
	h.do(func() { output, err = cmd.CombinedOutput() })
	require.NoError(h.tb, err, "%s\n%s\n%s", cmd, input, output)
	return string(output)
}

func (h host) ip(commands ...string) {
	h.tb.Helper()
	h.run(strings.Join(commands, "\n"), program(h.tb, "ip", "iproute2"), "-batch", "-")
}

func (h host) nft(commands ...string) string {
	h.tb.Helper()
	return h.run("", program(h.tb, "nft", "nftables"), strings.Join(commands, "; "))
}

// sysctl changes a setting below /proc/sys/net, of which each namespace has its own.
func (h host) sysctl(name, value string) {
	h.tb.Helper()
	var err error
	h.do(func() { err = os.WriteFile("/proc/sys/net/"+name, []byte(value), 0o600) })
	require.NoError(h.tb, err)
}

// start runs a daemon until the test ends, and shows its output if the test fails.
func (h host) start(path string, args ...string) {
	h.tb.Helper()
	var output bytes.Buffer
	cmd := exec.Command(path, args...)
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} // in case the test crashes
	var err error
	h.do(func() { err = cmd.Start() })
	require.NoError(h.tb, err)
	h.tb.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended already
		_ = cmd.Wait()         // reports the signal
		if h.tb.Failed() {
			h.tb.Logf("%s printed:\n%s", path, &output)
		}
	})
}

func (h host) listenTCP(address string) (listener net.Listener) {
	h.tb.Helper()
	var err error
	h.do(func() { listener, err = net.Listen("tcp", address) })
	require.NoError(h.tb, err)
	h.tb.Cleanup(func() { _ = listener.Close() })
	return listener
}

func (h host) listenUDP(address string) (socket net.PacketConn) {
	h.tb.Helper()
	var err error
	h.do(func() { socket, err = net.ListenPacket("udp", address) })
	require.NoError(h.tb, err)
	h.tb.Cleanup(func() { _ = socket.Close() })
	return socket
}

// relay connects from this host to a server, and returns a loopback address whose first
// client takes over that connection. So an Agent can play a client on this host.
func (h host) relay(server string) string {
	h.tb.Helper()
	var outer net.Conn
	var err error
	h.do(func() { outer, err = net.DialTimeout("tcp", server, patience) })
	require.NoError(h.tb, err)
	h.tb.Cleanup(func() { _ = outer.Close() })

	listener := ownHost(h.tb).listenTCP("127.0.0.1:0")
	go func() {
		inner, err := listener.Accept()
		if err != nil {
			return
		}
		defer inner.Close()
		go func() { _, _ = io.Copy(outer, inner) }() // until either closes
		_, _ = io.Copy(inner, outer)
	}()
	return listener.Addr().String()
}
