package sipgotrust_test

import (
	"context"
	"flag"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// The files named rig have what the tests of this folder share: nodes, a DNS zone, network paths
// that fail, scripted peers and calls.

// testsAtOnce is the default of -parallel. These tests mostly wait, so one for each processor is too few.
const testsAtOnce = "16"

func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", testsAtOnce); err != nil { // the command line is read later, and wins
		panic(err)
	}
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

const (
	patience = 20 * time.Second       // bounds each wait; nothing is timed against it
	brief    = 500 * time.Millisecond // a Timeout that a test waits out
)

var (
	ca       = testpki.NewRoot("CA")
	trusting = siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true}
)

func of[T any](items ...T) []T { return items }

func errorOf[T any](_ T, err error) error { return err }

func certFor(domains ...string) *testpki.Cert {
	var names []string
	for _, domain := range domains {
		names = append(names, "URI:sip:"+domain)
	}
	return ca.Leaf(names...)
}

func eachTransport(t *testing.T, test func(t *testing.T, transport string)) {
	t.Helper()
	overEach(t, of("TLS", "WSS"), test)
}

func take[T any](t testing.TB, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(patience):
		require.FailNow(t, "nothing came")
		panic("not reached")
	}
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, patience, 5*time.Millisecond)
}

const (
	// steadyTimeout is a Timeout that a test waits out, and in half of which a loaded
	// machine still delivers a pong.
	steadyTimeout = 2 * brief

	// lull is how long a test watches for something that must not happen.
	lull = 300 * time.Millisecond
)

func steady(config *sipgotrust.Config) { config.Timeout = steadyTimeout }

// endless sets a Timeout that no test outlasts. So what ends at all has not waited for it.
func endless(config *sipgotrust.Config) { config.Timeout = time.Hour }

func overEach(t *testing.T, transports []string, test func(t *testing.T, transport string)) {
	t.Helper()
	t.Parallel()
	for _, transport := range transports {
		t.Run(transport, func(t *testing.T) { t.Parallel(); test(t, transport) })
	}
}

// streams are the transports that have connections.
var streams = of("TLS", "WSS", "TCP", "WS")

func overTLS(transport string) bool { return transport == "TLS" || transport == "WSS" }

func overWebSocket(transport string) bool { return transport == "WS" || transport == "WSS" }

// goAndReport runs work that may never return.
func goAndReport(work func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- work() }()
	return result
}

// bounded returns a context that ends with the test's patience.
func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}
