package interop

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

var tlsVersions = map[string]uint16{"-tls1_2": tls.VersionTLS12, "-tls1_3": tls.VersionTLS13}

// documented returns the two shell blocks of a page that hold some text.
func documented(t *testing.T, page, text string) (scripts []string) {
	t.Helper()
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(read("../docs", page)), -1) {
		if strings.Contains(block[1], text) {
			scripts = append(scripts, block[1])
		}
	}
	require.Len(t, scripts, 2)
	return scripts
}

func shell(t *testing.T, dir, domain, script string) string {
	t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "DOMAIN="+domain)
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

// issueAsDocumented runs the commands in the docs, for a.test and b.test.
func issueAsDocumented(t *testing.T) (dir string, policy siptrust.Policy) {
	t.Helper()
	program(t, "openssl", "openssl")
	commands := documented(t, "certificates.md", "openssl req")
	dir = t.TempDir()
	for i, domain := range []string{"", "a.test", "b.test"} {
		shell(t, dir, domain, commands[min(i, 1)])
	}
	policy = siptrust.Policy{Roots: x509.NewCertPool(), RequireSIPUsage: true}
	require.True(t, policy.Roots.AppendCertsFromPEM(read(dir, "ca.pem")))
	return dir, policy
}

func keyPair(t *testing.T, dir, domain string) *tls.Config {
	t.Helper()
	cert, err := tls.LoadX509KeyPair(filepath.Join(dir, domain+".pem"), filepath.Join(dir, domain+".key"))
	require.NoError(t, err)
	require.False(t, cert.Leaf.IsCA)
	return &tls.Config{Certificates: []tls.Certificate{cert}}
}

func TestOpenSSLServer(t *testing.T) {
	dir, policy := issueAsDocumented(t)
	for flag, version := range tlsVersions {
		t.Run(flag, func(t *testing.T) {
			address := fmt.Sprint("127.0.0.1:", freePorts(t, "127.0.0.1", 1)[0])
			cmd := exec.Command("openssl", "s_server", flag, "-accept", address, "-www",
				"-cert", "b.test.pem", "-key", "b.test.key", "-CAfile", "ca.pem", "-Verify", "1", "-verify_return_error")
			cmd.Dir = dir
			start(t, cmd)
			awaitTCP(t, address)

			base := keyPair(t, dir, "a.test")
			base.ClientSessionCache = tls.NewLRUClientSessionCache(1)
			for _, resumed := range []bool{false, true} {
				conn, err := tls.Dial("tcp", address, testpki.Must(policy.ClientConfig("sips:b.test", base)))
				require.NoError(t, err)
				require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
				_, err = io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n")
				require.NoError(t, err)
				assert.Contains(t, string(testpki.Must(io.ReadAll(conn))), "URI:sip:a.test", "OpenSSL shows the client that it verified")
				state := conn.ConnectionState()
				_ = conn.Close() // the server has gone first
				assert.Equal(t, version, state.Version)
				assert.Equal(t, resumed, state.DidResume)
				assert.Equal(t, "[b.test (URI)]", fmt.Sprint(testpki.Must(policy.AuthenticateServer(state, "b.test")).Identities))
			}
			_, err := tls.Dial("tcp", address, testpki.Must(policy.ClientConfig("sips:c.test", base)))
			require.ErrorIs(t, err, siptrust.ErrDomainMismatch)
		})
	}
}

func TestOpenSSLClient(t *testing.T) {
	dir, policy := issueAsDocumented(t)
	config := testpki.Must(policy.ServerConfig(testpki.Must(siptrust.AllowDomains("a.test")), keyPair(t, dir, "b.test")))
	for flag, version := range tlsVersions {
		for domain, want := range map[string]error{"a.test": nil, "b.test": siptrust.ErrPeerNotAllowed, "": siptrust.ErrNoCertificate} {
			t.Run(flag+" as "+domain, func(t *testing.T) {
				listener := testpki.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: loopback4.AsSlice()}))
				defer listener.Close()
				require.NoError(t, listener.SetDeadline(time.Now().Add(patience)))
				cmd := exec.Command("openssl", "s_client", flag, "-connect", listener.Addr().String(), "-ign_eof",
					"-CAfile", "ca.pem", "-verify_return_error", "-verify_hostname", "b.test")
				if cmd.Dir = dir; domain != "" {
					cmd.Args = append(cmd.Args, "-cert", domain+".pem", "-key", domain+".key")
				}
				start(t, cmd)

				raw, err := listener.Accept()
				require.NoError(t, err)
				conn := tls.Server(raw, config)
				defer conn.Close()
				ctx, cancel := context.WithTimeout(t.Context(), patience)
				defer cancel()
				require.ErrorIs(t, conn.HandshakeContext(ctx), want)
				assert.Equal(t, version, conn.ConnectionState().Version)
				if want == nil {
					assert.True(t, testpki.Must(policy.AuthenticateClient(conn.ConnectionState())).Is("a.test"))
				}
			})
		}
	}
}

func TestOpenSSLCRLs(t *testing.T) {
	commands := documented(t, "revocation.md", "openssl ca")
	for version, without := range map[string]*regexp.Regexp{
		"Version 2": regexp.MustCompile(`^$`),
		"Version 1": regexp.MustCompile(`crlnumber = .*| -crl_reason \w+`),
	} {
		t.Run(version, func(t *testing.T) {
			dir, policy := issueAsDocumented(t)
			policy.CRLs = func() *siptrust.CRLSet { return testpki.Must(siptrust.ParseCRLs(read(dir, "ca.crl"))) }
			config := testpki.Must(policy.ServerConfig(siptrust.AllowAny(), keyPair(t, dir, "b.test")))
			connect := func(domain string) error {
				_, server := loopback.Handshake(testpki.Must(policy.ClientConfig("b.test", keyPair(t, dir, domain))), config)
				return server.Err
			}
			shell(t, dir, "", without.ReplaceAllString(commands[0], ""))
			require.NoError(t, connect("a.test"))
			shell(t, dir, "a.test", without.ReplaceAllString(commands[1], ""))
			require.Contains(t, shell(t, dir, "", "openssl crl -in ca.crl -noout -text"), version)
			for range 2 {
				require.ErrorIs(t, connect("a.test"), siptrust.ErrRevoked)
				require.NoError(t, connect("b.test"))
				shell(t, dir, "", "openssl crl -in ca.crl -outform DER -out der; mv der ca.crl")
			}
		})
	}
}
