//go:build linux

package netns

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// An Agent opens its sockets from any goroutine, and its default resolver reads
// /etc/resolv.conf. So each scenario runs in a copy of this process that has a
// network namespace and a mount namespace of its own. Neither has a name, so the
// kernel removes both when the copy ends, however it ends.

// isolatedVariable is in the environment of such a copy.
const isolatedVariable = "SIPTRUST_ISOLATED"

// scenarioLimit ends a copy that hangs.
const scenarioLimit = 5 * time.Minute

func TestMain(m *testing.M) {
	// The scenarios mostly wait, so the number of cores need not limit them.
	if err := flag.Set("test.parallel", "32"); err != nil {
		panic(err)
	}
	m.Run()
}

// isolate runs a scenario on a network of its own, in parallel with the others.
func isolate(t *testing.T, scenario func(*network)) {
	t.Helper()
	if isIsolated(t) {
		scenario(newNetwork(t))
		return
	}
	t.Parallel()
	output := runCopy(t, "-test.v", "-test.run="+patternOf(t))
	if strings.Contains(output, "--- SKIP: "+t.Name()+" ") {
		t.Skip(output)
	}
	require.Contains(t, output, "--- PASS: "+t.Name()+" ")
}

// isolateBenchmark is isolate for a benchmark. It reports the time that the copy measured.
func isolateBenchmark(b *testing.B, benchmark func(*network)) {
	b.Helper()
	if isIsolated(b) {
		benchmark(newNetwork(b))
		return
	}
	output := runCopy(b, "-test.run=^$", "-test.bench="+patternOf(b), fmt.Sprintf("-test.benchtime=%dx", b.N))
	result := regexp.MustCompile(`([\d.]+) ns/op`).FindStringSubmatch(output)
	require.NotNil(b, result, output)
	nanoseconds, err := strconv.ParseFloat(result[1], 64)
	require.NoError(b, err)
	b.ReportMetric(nanoseconds, "ns/op")
}

// isIsolated reports whether this process is a copy. A scenario changes routes and
// mounts, so the variable alone is not believed.
func isIsolated(tb testing.TB) bool {
	tb.Helper()
	if os.Getenv(isolatedVariable) == "" {
		return false
	}
	for _, kind := range []string{"net", "mnt"} {
		own, err := os.Readlink("/proc/thread-self/ns/" + kind)
		require.NoError(tb, err)
		parents, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/%s", os.Getppid(), kind))
		require.NoError(tb, err)
		require.NotEqual(tb, parents, own, "%s is set outside a namespace of the test's", isolatedVariable)
	}
	return true
}

// runCopy runs this test binary in new namespaces, and returns what it printed.
func runCopy(tb testing.TB, flags ...string) string {
	tb.Helper()
	program(tb, "ip", "iproute2")
	program(tb, "nft", "nftables")
	self, err := os.Executable()
	require.NoError(tb, err)

	cmd := exec.CommandContext(tb.Context(), self, append(flags, "-test.timeout="+scenarioLimit.String())...)
	cmd.Env = append(os.Environ(),
		isolatedVariable+"=1",
		"TMPDIR="+tb.TempDir(), // which is removed even if the copy crashes
		"GODEBUG=netdns=go",    // the C library may ask a daemon outside the namespace
	)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
	output, err := cmd.CombinedOutput()
	if errors.Is(err, os.ErrPermission) {
		missing(tb, "the right to make network namespaces")
	}
	require.NoError(tb, err, "%s", output)
	return string(output)
}

// patternOf matches one test or benchmark, and no other.
func patternOf(tb testing.TB) string {
	return "^" + strings.ReplaceAll(regexp.QuoteMeta(tb.Name()), "/", "$/^") + "$"
}

// missing skips a test on a user's machine, and fails it under CI.
func missing(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("CI") != "" {
		tb.Fatal("CI must provide", what)
	}
	tb.Skip("needs", what)
}

// program finds a program, which Debian may keep off a user's PATH.
func program(tb testing.TB, name, debianPackage string) string {
	tb.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	missing(tb, name+" (Debian: "+debianPackage+")")
	return ""
}
