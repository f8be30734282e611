package main

import (
	"bytes"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// printed is the JSON as a monitor reads it. Its names are spelled out here on purpose, so that a
// change to them fails.
type printed struct {
	Status  string `json:"status"`
	Results []struct {
		Source   string `json:"source"`
		Status   string `json:"status"`
		Error    string `json:"error"`
		Verified bool   `json:"verified"`

		RevocationChecked bool     `json:"revocation_checked"`
		Warnings          []string `json:"warnings"`
	} `json:"results"`
}

func probe(t *testing.T, args ...string) (exit int, got printed, stdout, stderr string) {
	t.Helper()
	var out, notes bytes.Buffer
	exit = run(append([]string{"-json"}, args...), strings.NewReader(""), &out, &notes)
	require.NoError(t, json.Unmarshal(out.Bytes(), &got), "one object and nothing else: %s", &out)
	require.NotEmpty(t, got.Results)
	return exit, got, out.String(), notes.String()
}

func deadAddress(t *testing.T) *net.TCPAddr {
	t.Helper()
	listener := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	require.NoError(t, listener.Close())
	return listener.Addr().(*net.TCPAddr)
}

func TestJSONHasEachField(t *testing.T) {
	short := root.Issue(testpki.Spec{Names: []string{"CN:CA"}, CA: true, Edit: func(c *x509.Certificate) { c.NotAfter = time.Now().Add(time.Hour) }})
	nextUpdate := time.Now().Add(3 * time.Hour).UTC()
	rootCRL := root.EditedCRL(func(l *x509.RevocationList) { l.NextUpdate = nextUpdate })
	cert := short.Leaf("URI:sip:example.com")
	file := save(t, cert)

	_, _, stdout, _ := probe(t, "-ca", save(t, root), "-crl", saveAs(t, "a.crl", short.CRL()), "-crl", saveAs(t, "b.crl", rootCRL), file)
	assert.JSONEq(t, fmt.Sprintf(`{"status": "ok", "results": [{"source": %q, "status": "ok", "verified": true,
		"revocation_checked": true, "fingerprint": %q, "identities": ["example.com"], "not_after": %q, "crl_next_update": %q}]}`,
		file, fingerprintOf(cert), short.NotAfter.Format(time.RFC3339), nextUpdate.Format(time.RFC3339)), stdout)

	_, got, stdout, _ := probe(t, "missing.pem")
	assert.JSONEq(t, fmt.Sprintf(`{"status": "error", "results": [{"source": "missing.pem", "status": "error", "verified": false,
		"revocation_checked": false, "error": %q}]}`,
		got.Results[0].Error), stdout, "a field with no value is left out")
}

func TestJSONStatusAndExitCode(t *testing.T) {
	roots, file := save(t, root), save(t, leaf)
	crls := []string{"-crl", saveAs(t, "root.crl", root.CRL()), "-crl", saveAs(t, "ca.crl", ca.CRL())}
	for _, tt := range []struct {
		name     string
		args     []string
		status   string
		exit     int
		verified bool
	}{
		{"a match", []string{"-ca", roots, file, "example.com"}, "ok", exitOK, true},
		{"names alone", []string{file, "example.com"}, "ok", exitOK, false},
		{"a certificate that ends soon", []string{"-ca", roots, "-expires-within", "30d", file}, "expiring", exitRefused, true},
		{"a CRL that lapses soon", append(crls, "-ca", roots, "-crl-expires-within", "1d", file), "expiring", exitRefused, true},
		{"another domain, which also ends soon", []string{"-ca", roots, "-expires-within", "30d", file, "example.net"}, "refused", exitRefused, true},
		{"an unknown CA", []string{"-ca", save(t, testpki.NewRoot("Other")), file}, "refused", exitRefused, false},
		{"a live server", []string{"-ca", roots, "-connect", serve(t, leaf.Config()).String(), "example.com"}, "ok", exitOK, true},
		{"a dead server", []string{"-connect", deadAddress(t).String()}, "unreachable", exitBadInput, false},
		{"a URI that is not for TLS", []string{"-locate", "sip:127.0.0.1;transport=udp"}, "error", exitBadInput, false},
		{"flags that do not go together", []string{"-client", file}, "error", exitBadInput, false},
		{"roots that cannot be read", []string{"-ca", "missing.pem", file}, "error", exitBadInput, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			exit, got, _, _ := probe(t, tt.args...)
			assert.Equal(t, tt.exit, exit)
			assert.Equal(t, []string{tt.status, tt.status}, []string{got.Status, got.Results[0].Status})
			assert.Equal(t, tt.verified, got.Results[0].Verified)
			assert.Equal(t, tt.status == "ok", got.Results[0].Error == "")
		})
	}
}

func TestJSONOfSeveralServers(t *testing.T) {
	good, stranger := serve(t, root.Leaf("DNS:a.test", "DNS:b.test").Config()), serve(t, leaf.Config())
	at := func(priority, port uint16) net.SRV {
		return net.SRV{Priority: priority, Target: "host.test.", Port: port}
	}
	dead := at(1, deadAddress(t).AddrPort().Port())
	dns, stop, err := testdns.Listen(testdns.Zone{
		"host.test.":         {Addrs: []string{"127.0.0.1"}},
		"_sips._tcp.a.test.": {SRV: []net.SRV{dead, at(2, good.Port())}},
		"_sips._tcp.b.test.": {SRV: []net.SRV{at(0, stranger.Port()), dead, at(2, good.Port())}},
	})
	require.NoError(t, err)
	defer stop()

	for domain, want := range map[string]string{
		"a.test":    "1 unreachable: unreachable expiring",
		"b.test":    "1 refused: refused unreachable expiring",
		"none.test": "2 unreachable: unreachable",
	} {
		exit, got, _, _ := probe(t, "-ca", save(t, root), "-expires-within", "30d", "-locate", "-dns", dns, "sips:"+domain)
		summary := fmt.Sprintf("%d %s:", exit, got.Status)
		for _, r := range got.Results {
			summary += " " + r.Status
		}
		assert.Equal(t, want, summary)
	}
}

func TestJSONSendsNotesToStandardError(t *testing.T) {
	leafLast := saveAs(t, "chain.pem", []byte(armour("CERTIFICATE", ca.Raw)+armour("CERTIFICATE", leaf.Raw)))
	_, _, _, stderr := probe(t, leafLast)
	assert.Contains(t, stderr, "the leaf is certificate 2 of 2")
}

func TestWhatALiveServerShows(t *testing.T) {
	for _, tt := range []struct {
		name    string
		version uint16
		auth    tls.ClientAuthType
		cas     *x509.CertPool
		says    string
	}{
		{"it names its CAs", tls.VersionTLS13, tls.RequestClientCert, root.Pool(), "version: +TLS 1.3\ntakes: +client certificates from \"Root\"\n"},
		{"it names none", tls.VersionTLS12, tls.RequestClientCert, nil, "version: +TLS 1.2\ntakes: .*names no CA"},
		{"it wants no certificate", tls.VersionTLS13, tls.NoClientCert, root.Pool(), "version: +TLS 1.3\nchain:"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			config := leaf.Config()
			config.MaxVersion, config.ClientAuth, config.ClientCAs = tt.version, tt.auth, tt.cas
			_, output := certcheck("", "-connect", serve(t, config).String())
			assert.Regexp(t, tt.says, output)
			assert.Regexp(t, fmt.Sprintf("cert 1: .*serial %X\ncert 2: .*serial %X\n", leaf.SerialNumber, ca.SerialNumber), output)
		})
	}
}

func TestExpiryInWords(t *testing.T) {
	now := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)
	for span, want := range map[time.Duration]string{
		20*24*time.Hour - time.Second: "expires in 20 days, on 2027-01-20",
		30 * time.Hour:                "expires in 30 hours, on 2027-01-02",
		time.Hour:                     "expires in 60 minutes, on 2027-01-01",
		time.Minute:                   "expires in 1 minute, on 2027-01-01",
		-72 * time.Hour:               "expired 3 days ago, on 2026-12-29",
	} {
		assert.Equal(t, want, expiryOf(now.Add(span), now))
	}
}

func TestCRLFolder(t *testing.T) {
	good, revoking := []byte(armour("X509 CRL", ca.CRL())), ca.CRL(leaf)
	for _, tt := range []struct {
		name  string
		files map[string][]byte
		exit  int
		says  string
	}{
		{"each file is read", map[string][]byte{"root.crl": root.CRL(), "ca.pem": good}, exitOK, "chain: +verified"},
		{"a revocation in it counts", map[string][]byte{"root.crl": root.CRL(), "ca.der": revoking}, exitRefused, "is revoked"},
		{"other files are left out", map[string][]byte{"root.crl": root.CRL(), "ca.crl": good, "README": []byte("CRLs"), ".ca.crl": nil, "old/ca.crl": revoking},
			exitOK, "^warning: .*README.*left out\nsubject"},
		{"a damaged CRL, by its name", map[string][]byte{"root.crl": root.CRL(), "ca.CRL": revoking[:99]}, exitBadInput, "ca.CRL"},
		{"a damaged CRL, by its label", map[string][]byte{"root.crl": root.CRL(), "ca.pem": good[:99]}, exitBadInput, "ca.pem"},
		{"a damaged CRL, by its first bytes", map[string][]byte{"root.crl": root.CRL(), "old.der": good, "new.der": revoking[:99]}, exitBadInput, "new.der"},
		{"a certificate in DER is left out", map[string][]byte{"root.crl": root.CRL(), "ca.crl": good, "ca.der": ca.Raw}, exitOK, "ca.der.*left out"},
		{"no CRL", map[string][]byte{"README": []byte("CRLs")}, exitBadInput, "the folder has no CRL"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			folder := t.TempDir()
			require.NoError(t, os.Mkdir(filepath.Join(folder, "old"), 0o700))
			for name, data := range tt.files {
				require.NoError(t, os.WriteFile(filepath.Join(folder, name), data, 0o600))
			}
			exit, output := certcheck("", "-ca", save(t, root), "-crl", folder, save(t, leaf))
			assert.Equal(t, tt.exit, exit)
			assert.Regexp(t, tt.says, output)
		})
	}
}

func TestWarnsOfOwnFilesThatGoWouldMisread(t *testing.T) {
	address, clean := serve(t, leaf.Config()).String(), string(leaf.ChainPEM())
	key := saveAs(t, "key.pem", leaf.KeyPEM())
	for name, tt := range map[string]struct{ chain, says string }{
		"clean":                      {clean, "^note: "},
		"no newline between blocks":  {strings.ReplaceAll(clean, "-\n-", "--"), "^warning: +tls.LoadX509KeyPair refuses"},
		"an indented intermediate":   {armour("CERTIFICATE", leaf.Raw) + " " + armour("CERTIFICATE", ca.Raw), "^warning: +tls.LoadX509KeyPair reads only 1 of the 2"},
		"DER, which only we can use": {string(leaf.Raw), "^warning: +tls.LoadX509KeyPair refuses"},
	} {
		t.Run(name, func(t *testing.T) {
			exit, output := certcheck("", "-cert", saveAs(t, "own.pem", []byte(tt.chain)), "-key", key, "-connect", address)
			assert.Equal(t, exitOK, exit)
			assert.Regexp(t, tt.says, output)
		})
	}
}

// A brokenKey is one in a hardware module that is down.
type brokenKey struct{ crypto.Signer }

func (brokenKey) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, io.ErrClosedPipe
}

// Under TLS 1.3 such a server shows its chain before it fails.
func TestServerThatCannotSignIsUnreachable(t *testing.T) {
	config := leaf.Config()
	config.Certificates[0].PrivateKey = brokenKey{config.Certificates[0].PrivateKey.(crypto.Signer)}
	listener := testpki.Must(tls.Listen("tcp", "127.0.0.1:0", config))
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = conn.(*tls.Conn).Handshake()
			_ = conn.Close()
		}
	}()

	_, got, _, _ := probe(t, "-ca", save(t, root), "-connect", listener.Addr().String(), "example.com")

	assert.Equal(t, "unreachable", got.Status)
}

func TestURLIsNoFile(t *testing.T) {
	exit, got, _, _ := probe(t, "-ca", save(t, root), "-crl", "http://ca.test/ca.crl", save(t, leaf))
	assert.Equal(t, exitBadInput, exit)
	assert.Contains(t, got.Results[0].Error, "download it first")
}
