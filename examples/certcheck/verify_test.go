package main

import (
	"bufio"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func fingerprintOf(cert *testpki.Cert) string {
	return strings.ReplaceAll(fmt.Sprintf("% X", sha256.Sum256(cert.Raw)), " ", ":")
}

func validFor(from, to time.Duration, spec testpki.Spec) testpki.Spec {
	spec.Edit = func(c *x509.Certificate) { c.NotBefore, c.NotAfter = time.Now().Add(from), time.Now().Add(to) }
	return spec
}

const year = 365 * 24 * time.Hour

func TestPin(t *testing.T) {
	box := testpki.SelfSigned(validFor(-2*year, -year, testpki.Spec{Names: []string{"CN:localhost"}, CA: true}))
	keyDigest := sha256.Sum256(box.RawSubjectPublicKeyInfo)
	file, fingerprint, keyPin := save(t, box), fingerprintOf(box), "sha256//"+base64.StdEncoding.EncodeToString(keyDigest[:])
	for _, tt := range []struct {
		name   string
		args   []string
		status int
		says   string
	}{
		{"both pins are listed", []string{file}, exitOK, "pin:      " + fingerprint + "\npin:      " + keyPin + "\n"},
		{"a fingerprint", []string{"-pin", fingerprint, file, "pbx.test"}, exitOK, "match: pbx.test by pbx.test (pin)"},
		{"a key, among others", []string{"-pin", keyPin, "-pin", fingerprintOf(root), file, "pbx.test"}, exitOK, "match"},
		{"no URI", []string{"-client", "-reject-common-name", "-pin", keyPin, file}, exitOK, "verified by its pin"},
		{"a live server", []string{"-pin", keyPin, "-connect", serve(t, box.Config()).String(), "192.0.2.1"}, exitOK, "match"},
		{"another certificate", []string{"-pin", fingerprintOf(root), file, "pbx.test"}, exitRefused, "its SHA-256 fingerprint is " + fingerprint},
		{"another certificate, and no URI", []string{"-pin", fingerprintOf(root), file}, exitRefused, "matches none"},
		{"a CA does not help", []string{"-pin", fingerprint, "-ca", save(t, root), save(t, leaf), "example.com"}, exitRefused, "only the pins decide"},
		{"SHA-1", []string{"-pin", fingerprint[:59], file}, exitBadInput, "SHA-1"},
		{"an empty one", []string{"-pin", "", file}, exitBadInput, "0 hex digits"},
		{"CRLs need roots", []string{"-pin", fingerprint, "-crl", file, file}, exitBadInput, "need -ca"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			status, output := certcheck("", tt.args...)
			assert.Equal(t, tt.status, status)
			assert.Contains(t, output, tt.says)
		})
	}
}

func TestExpiryGoesByThePathThatLastsLongest(t *testing.T) {
	spec := testpki.Spec{Names: []string{"CN:Root"}, CA: true, Key: root.Key}
	old, renewed := testpki.SelfSigned(validFor(-year, time.Hour, spec)), testpki.SelfSigned(validFor(-time.Hour, year, spec))
	file := save(t, old.Issue(validFor(-time.Hour, year/2, testpki.Spec{Names: []string{"DNS:example.com"}})))
	for _, tt := range []struct {
		roots  []byte
		status int
	}{
		{slices.Concat(old.ChainPEM(), renewed.ChainPEM()), exitOK},
		{slices.Concat(renewed.ChainPEM(), old.ChainPEM()), exitOK},
		{old.ChainPEM(), exitRefused},
	} {
		status, output := certcheck("", "-ca", saveAs(t, "roots.pem", tt.roots), "-expires-within", "30d", file, "example.com")
		assert.Equal(t, tt.status, status, output)
	}
}

func TestCertificateWithAnEmptySubjectIsNamed(t *testing.T) {
	for name, says := range map[string]string{"IP:192.0.2.1": `"192.0.2.1" expires`, "URI:sip:alice@a.test": `"URI:sip:alice@a.test" expires`, "CN:": "with serial"} {
		cert := root.Issue(testpki.Spec{Names: []string{name}, Edit: func(c *x509.Certificate) { c.Subject = pkix.Name{} }})
		_, got, _, _ := probe(t, "-expires-within", "3d", save(t, cert))
		assert.Contains(t, got.Results[0].Error, says)
	}
}

func TestWarningsAndRevocationChecked(t *testing.T) {
	roots, file := save(t, root), save(t, leaf)
	rootCRL, goodCRL := saveAs(t, "root.crl", root.CRL()), saveAs(t, "ca.crl", ca.CRL())
	expired := root.Issue(validFor(-2*year, -year, testpki.Spec{Names: []string{"DNS:a.test"}}))
	for _, tt := range []struct {
		name    string
		args    []string
		status  string
		checked bool
		warning string
	}{
		{"no -crl is no warning", []string{"-ca", roots, file}, "ok", false, ""},
		{"nor is no -ca", []string{file}, "ok", false, ""},
		{"expired, with no -ca", []string{save(t, expired)}, "ok", false, `"a.test" expired 365 days ago`},
		{"not yet valid", []string{save(t, root.Issue(validFor(year, 2*year, testpki.Spec{})))}, "ok", false, "not valid until"},
		{"expired, and pinned", []string{"-pin", fingerprintOf(expired), save(t, expired)}, "ok", false, ""},
		{"an RSA-PSS key", []string{save(t, root.Issue(testpki.Spec{Key: testpki.RSAKey()}).WithPSSKey())}, "ok", false, "key is RSA-PSS"},
		{"a P-224 key", []string{"-ca", roots, save(t, root.Issue(testpki.Spec{Key: testpki.ECKey(elliptic.P224())}))}, "ok", false, "P-224"},
		{"a file of the flags", []string{"-ca", "first.pem", "-ca", roots, file}, "ok", false, "first.pem is not used"},
		{"every CRL", []string{"-ca", roots, "-crl", rootCRL, "-crl", goodCRL, "-allow-unknown-revocation", file}, "ok", true, ""},
		{"an unknown status passes", []string{"-ca", roots, "-crl", goodCRL, "-allow-unknown-revocation", file}, "ok", false, "status is unknown"},
		{"an unknown status is refused", []string{"-ca", roots, "-crl", goodCRL, file}, "refused", false, ""},
		{"revoked", []string{"-ca", roots, "-crl", saveAs(t, "ca.crl", ca.CRL(leaf)), file}, "refused", true, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			_, got, _, stderr := probe(t, tt.args...)
			r := got.Results[0]
			assert.Equal(t, tt.status, r.Status)
			assert.Equal(t, tt.checked, r.RevocationChecked)
			if tt.warning == "" {
				assert.Empty(t, r.Warnings)
				return
			}
			require.Len(t, r.Warnings, 1)
			assert.Contains(t, r.Warnings[0], tt.warning)
			assert.Contains(t, stderr, "warning:  "+r.Warnings[0])
		})
	}
}

// A peekedConn reads through the buffer that has seen its first bytes.
type peekedConn struct {
	net.Conn
	buffer *bufio.Reader
}

func (c peekedConn) Read(p []byte) (int, error) { return c.buffer.Read(p) }

func TestMiddleboxThatResetsALargeHello(t *testing.T) {
	listener := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			buffer := bufio.NewReader(conn)
			if header, err := buffer.Peek(5); err == nil && binary.BigEndian.Uint16(header[3:]) <= 1200 {
				_ = tls.Server(peekedConn{conn, buffer}, leaf.Config()).Handshake() // the client's view is under test
			} else {
				_ = conn.(*net.TCPConn).SetLinger(0)
			}
			_ = conn.Close()
		}
	}()
	exit, got, _, _ := probe(t, "-connect", listener.Addr().String())
	assert.Equal(t, exitBadInput, exit)
	assert.Equal(t, "unreachable", got.Status)
	assert.Regexp(t, "post-quantum key share.*CurvePreferences", got.Results[0].Error)
}

func TestOwnCertificateWithoutClientAuth(t *testing.T) {
	webOnly := testpki.Spec{Names: []string{"DNS:a.test"}, Usage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}
	config := leaf.Config()
	config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, root.Pool()
	address := serve(t, config).String()
	for issuer, namesUsage := range map[*testpki.Cert]bool{root: true, testpki.NewRoot("Other"): false} {
		own := issuer.Issue(webOnly)
		status, output := certcheck("", "-cert", saveAs(t, "own.pem", append(own.ChainPEM(), own.KeyPEM()...)), "-connect", address)
		assert.Equal(t, exitRefused, status)
		assert.Equal(t, namesUsage, strings.Contains(output, "clientAuth"), output)
	}
}
