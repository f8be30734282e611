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

// processLimit ends a process that hangs.
const processLimit = 4 * time.Minute

// roleVariable tells a copy of this test binary what to be.
const roleVariable = "SIPTRUST_STORM_ROLE"

func TestMain(m *testing.M) {
	switch os.Getenv(roleVariable) {
	case "registrar":
		runRegistrar()
	case "bystander":
		runBystander()
	default:
		m.Run()
	}
}

// A process is a copy of this test binary, on one core. It reads and writes JSON on its standard streams.
type process struct {
	tb   testing.TB
	in   *json.Encoder
	out  *json.Decoder
	stop func()
}

func startProcess(tb testing.TB, role string) process {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), processLimit)
	cmd := exec.CommandContext(ctx, testpki.Must(os.Executable()))
	cmd.Env = append(os.Environ(), roleVariable+"="+role, "GOMAXPROCS=1")
	cmd.Stderr = os.Stderr
	p := process{
		tb:  tb,
		in:  json.NewEncoder(testpki.Must(cmd.StdinPipe())),
		out: json.NewDecoder(testpki.Must(cmd.StdoutPipe())),
		stop: func() {
			cancel()
			_ = cmd.Wait() // reports the signal, or that it was called before
		},
	}
	tb.Cleanup(p.stop)
	require.NoError(tb, cmd.Start())
	return p
}

// A registrar is the benchmark's handle on the process that runRegistrar runs in.
type registrar struct {
	process
	greeting
	trust *tls.Config // for its phones, which resume no session: a restart loses the ticket keys
}

func startRegistrar(tb testing.TB, s setup) *registrar {
	tb.Helper()
	r := &registrar{process: startProcess(tb, "registrar")}
	require.NoError(tb, r.in.Encode(s))
	require.NoError(tb, r.out.Decode(&r.greeting))
	r.trust = r.clientConfig()
	return r
}

func (g greeting) clientConfig() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(testpki.Must(x509.ParseCertificate(g.Root)))
	return &tls.Config{RootCAs: roots, ServerName: domain}
}

func (r *registrar) ask(q question) (answer float64) {
	r.tb.Helper()
	require.NoError(r.tb, r.in.Encode(q))
	require.NoError(r.tb, r.out.Decode(&answer))
	return answer
}
