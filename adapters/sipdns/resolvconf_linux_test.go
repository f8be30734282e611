package sipdns_test

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/siptrust/siptrust/adapters/internal/dnstest"
	"github.com/siptrust/siptrust/adapters/sipdns"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// parentMounts tells a child process which mount namespace it must not touch.
const parentMounts = "SIPDNS_TEST_PARENT_MOUNTS"

// withResolvConf runs a test on a machine with the given /etc/resolv.conf, which is the
// only place that package net reads. The machine is a child process with its own mounts,
// and its own network that has nothing but loopback.
func withResolvConf(t *testing.T, text string, test func()) {
	t.Parallel()
	mounts := testpki.Must(os.Readlink("/proc/self/ns/mnt"))
	parent, isChild := os.LookupEnv(parentMounts)
	if !isChild {
		runInNamespaces(t, mounts)
		return
	}
	require.NotEqual(t, parent, mounts)

	file := filepath.Join(t.TempDir(), "resolv.conf")
	require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
	require.NoError(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	require.NoError(t, unix.Mount(file, "/etc/resolv.conf", "", unix.MS_BIND, ""))
	raiseLoopback(t)
	test()
}

func runInNamespaces(t *testing.T, mounts string) {
	child := exec.CommandContext(t.Context(), testpki.Must(os.Executable()), "-test.v", "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), parentMounts+"="+mounts)
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER | unix.CLONE_NEWNS | unix.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	output, err := child.CombinedOutput()
	neverRan := err != nil && !errors.As(err, new(*exec.ExitError))
	if neverRan && os.Getenv("CI") == "" {
		t.Skipf("this user may not make namespaces: %v", err)
	}
	require.NoError(t, err, "%s", output)
	require.Contains(t, string(output), "--- PASS: "+t.Name())
}

func raiseLoopback(t *testing.T) {
	socket := testpki.Must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0))
	request := testpki.Must(unix.NewIfreq("lo"))
	request.SetUint16(unix.IFF_UP)
	require.NoError(t, unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request))
	require.NoError(t, unix.Close(socket))
}

var everyKind = []string{
	`a.test. 600 NAPTR 0 0 "s" "SIPS+D2T" "" _sips._tcp.a.test.`,
	`_sips._tcp.a.test. 600 SRV 0 0 5071 a.test.`,
	`a.test. 600 A 127.0.0.1`,
}

// requireEveryKind gives each lookup a new resolver, which has not yet learnt which server answers.
func requireEveryKind(t *testing.T, config sipdns.Config) {
	naptr, err := newResolver(config).LookupNAPTR(t.Context(), "a.test.")
	assert.NoError(t, err)
	assert.Len(t, naptr, 1)

	_, srv, err := newResolver(config).LookupSRV(t.Context(), "sips", "tcp", "a.test.")
	assert.NoError(t, err)
	assert.Len(t, srv, 1)

	addrs, err := newResolver(config).LookupNetIP(t.Context(), "ip", "a.test.")
	assert.NoError(t, err)
	assert.Len(t, addrs, 1)
}

func TestUseVCWhereUDPIsDropped(t *testing.T) {
	withResolvConf(t, "nameserver 127.0.0.1\noptions use-vc\n", func() {
		unread := testpki.Must(net.ListenPacket("udp", "127.0.0.1:53"))
		defer unread.Close()
		dnstest.StartTCP(t, "127.0.0.1:53", everyKind...)
		requireEveryKind(t, sipdns.Config{})
	})
}

func TestShortTimeoutInResolvConfDoesNotCutOffTheNextServer(t *testing.T) {
	withResolvConf(t, "nameserver 127.0.0.1\noptions timeout:1 attempts:1\n", func() {
		dead, good := dnstest.Start(t), dnstest.Start(t, everyKind...)
		dead.SetFault(dnstest.Silent)
		requireEveryKind(t, sipdns.Config{Servers: []string{dead.Addr, good.Addr}})
	})
}

// resolv.conf was not written for the servers in Config.
func TestUseVCWithAListedServerThatHasNoTCP(t *testing.T) {
	withResolvConf(t, "nameserver 127.0.0.1\noptions use-vc\n", func() {
		address, stop, err := testdns.Listen(testdns.Zone{"a.test.": {Addrs: []string{"127.0.0.1"}}})
		require.NoError(t, err)
		defer stop()
		addrs, err := newResolver(sipdns.Config{Servers: []string{address}}).LookupNetIP(t.Context(), "ip4", "a.test.")
		require.NoError(t, err)
		assert.Len(t, addrs, 1)
	})
}
