//go:build linux

package storm

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// processLimit ends a registrar that hangs.
const processLimit = 4 * time.Minute

// A registrar is the benchmark's handle on the process that runRegistrar runs in.
type registrar struct {
	tb  testing.TB
	in  *json.Encoder
	out *json.Decoder

	address string
	trust   *tls.Config // for its phones, which resume no session: a restart loses the ticket keys
	stop    func()
}

// startRegistrar starts a registrar on one core.
func startRegistrar(tb testing.TB, s setup) *registrar {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), processLimit)
	cmd := exec.CommandContext(ctx, testpki.Must(os.Executable()))
	cmd.Env = append(os.Environ(), registrarVariable+"=1", "GOMAXPROCS=1")
	cmd.Stderr = os.Stderr
	r := &registrar{
		tb:  tb,
		in:  json.NewEncoder(testpki.Must(cmd.StdinPipe())),
		out: json.NewDecoder(testpki.Must(cmd.StdoutPipe())),
		stop: func() {
			cancel()
			_ = cmd.Wait() // reports the signal, or that it was called before
		},
	}
	tb.Cleanup(r.stop)
	require.NoError(tb, cmd.Start())

	var hello greeting
	require.NoError(tb, r.in.Encode(s))
	require.NoError(tb, r.out.Decode(&hello))
	roots := x509.NewCertPool()
	roots.AddCert(testpki.Must(x509.ParseCertificate(hello.Root)))
	r.address = hello.Address
	r.trust = &tls.Config{RootCAs: roots, ServerName: domain}
	return r
}

func (r *registrar) ask(q question) (answer float64) {
	r.tb.Helper()
	require.NoError(r.tb, r.in.Encode(q))
	require.NoError(r.tb, r.out.Decode(&answer))
	return answer
}
