package interop

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// TestCertcheckAdviceForPKCS12 runs the command that certcheck advises, and gives it the result.
func TestCertcheckAdviceForPKCS12(t *testing.T) {
	openssl, dir := program(t, "openssl", "openssl"), t.TempDir()
	certcheck := filepath.Join(dir, "certcheck")
	built, err := exec.CommandContext(t.Context(), "go", "build", "-C", "..", "-o", certcheck, "./examples/certcheck").CombinedOutput()
	require.NoError(t, err, "%s", built)
	inDir := func(program string, args ...string) (string, error) {
		command := exec.CommandContext(t.Context(), program, args...)
		command.Dir = dir
		output, err := command.CombinedOutput()
		return string(output), err
	}
	cert := testpki.NewRoot("CA").Leaf("URI:sip:a.test")
	require.NoError(t, os.WriteFile(filepath.Join(dir, "pair.pem"), append(cert.ChainPEM(), cert.KeyPEM()...), 0o600))

	for name, export := range map[string]string{"AES": "", "RC2": "-legacy"} {
		t.Run(name, func(t *testing.T) {
			output, err := inDir(openssl, strings.Fields("pkcs12 -export -in pair.pem -out FILE -passout pass:x "+export)...)
			require.NoError(t, err, output)

			// The files are read before anything is dialled.
			for result, args := range map[string]string{"BEGIN CERTIFICATE": "FILE", "BEGIN PRIVATE KEY": "-cert pair.pem -key FILE -connect 127.0.0.1:1"} {
				output, err = inDir(certcheck, strings.Fields(args)...)
				require.Error(t, err)
				_, advice, found := strings.Cut(output, "convert it with: openssl ")
				require.True(t, found, output)
				output, err = inDir(openssl, strings.Fields(advice+" -passin pass:x")...)
				require.NoError(t, err, output)
				assert.Contains(t, output, result)
			}
		})
	}
}
