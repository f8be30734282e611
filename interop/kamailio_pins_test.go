package interop

import (
	"crypto/tls"
	"crypto/x509"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestKamailioIsReachedByItsPin(t *testing.T) {
	newBox := func() *testpki.Cert {
		return testpki.SelfSigned(testpki.Spec{Names: []string{"CN:localhost.localdomain"}, CA: true, Edit: func(c *x509.Certificate) {
			c.NotBefore, c.NotAfter = time.Now().AddDate(-6, 0, 0), time.Now().AddDate(-5, 0, 0)
		}})
	}
	fingerprintLine := func(cert *testpki.Cert) string {
		file := write(t, t.TempDir(), "box.pem", cert.ChainPEM())
		return string(testpki.Must(exec.Command(program(t, "openssl", "openssl"), "x509", "-in", file, "-noout", "-fingerprint", "-sha256").Output()))
	}
	ca, box, rekeyed := testpki.NewRoot("CA"), newBox(), newBox()
	policy, err := siptrust.Policy{}.WithPins(map[string][]string{"pbx.test": {fingerprintLine(box)}})
	require.NoError(t, err)
	own := ca.Leaf("URI:sip:a.test").Config()

	reach := func(cert *testpki.Cert) (byAgent, byHook error) {
		at := address(runKamailio(t, ca, cert, recordRoutingProxy).v4[siptrust.TLS])
		req := sip.NewRequest(sip.OPTIONS, uriOf("sips:busy-at-1@pbx.test"))
		req.SetDestination(at)
		res, byAgent := do(t, newService(t, sipgotrust.Config{Policy: policy, TLS: own}).client, req)
		if byAgent == nil {
			require.Equal(t, 200, res.StatusCode)
		}

		conn, byHook := tls.Dial("tcp", at, &tls.Config{
			Certificates: own.Certificates, ServerName: "pbx.test", InsecureSkipVerify: true, VerifyConnection: policy.VerifyServer("sips:pbx.test"),
		})
		if byHook == nil {
			defer conn.Close()
			require.NoError(t, sendRequest(conn, siptrust.TLS, "sip:whoami@pbx.test"))
			status, _, _ := readMessage(conn)
			require.Equal(t, "SIP/2.0 200 sip:a.test", status)
		}
		return byAgent, byHook
	}

	byAgent, byHook := reach(box)
	require.NoError(t, byAgent)
	require.NoError(t, byHook)

	byAgent, byHook = reach(rekeyed)
	_, found, _ := strings.Cut(strings.TrimSpace(fingerprintLine(rekeyed)), "=")
	for _, err := range []error{byAgent, byHook} {
		require.ErrorIs(t, err, siptrust.ErrUntrustedChain)
		require.ErrorContains(t, err, found)
	}
}
