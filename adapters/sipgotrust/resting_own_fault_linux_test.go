package sipgotrust_test

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// This test takes the whole process's descriptors away, so it runs alone.
func TestLackOfDescriptorsRestsNoServer(t *testing.T) {
	for _, transport := range append(of("UDP"), streams...) {
		t.Run(transport, func(t *testing.T) {
			best, backup, failures := newNode(t, certFor("b.test")), newNode(t, certFor("b.test")), make(targetFailures, 10)
			bestPort := best.port() // it is served later, since sipgo stops serving when Accept fails
			if transport == "UDP" {
				bestPort = best.serveUDP(t)
			}
			dns := newZone().ranked("b.test", transport, bestPort)
			client := newNode(t, nil, dns.use, failures.record)

			var limit syscall.Rlimit
			require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
			require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Max: limit.Max}))
			_, err := client.do(t, options(transport))
			require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))
			require.ErrorIs(t, err, syscall.EMFILE)
			assert.Empty(t, failures)

			if transport != "UDP" {
				best.listen(t, transport)
			}
			dns.ranked("b.test", transport, bestPort, backup.listen(t, transport))
			requireFinalStatus(t, 200, client, options(transport))
			assert.Empty(t, backup.arrivals)
		})
	}
}
