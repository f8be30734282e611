package main

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

var (
	root = testpki.NewRoot("Root")
	ca   = root.Issue(testpki.Spec{Names: []string{"CN:CA"}, CA: true})
	leaf = ca.Issue(testpki.Spec{Names: []string{"DNS:example.com", "DNS:*.example.com", "URI:sip:alice@example.com", "IP:192.0.2.1"},
		Usage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}})
)

func certcheck(stdin string, args ...string) (status int, output string) {
	var out bytes.Buffer
	return run(args, strings.NewReader(stdin), &out, &out), out.String()
}

func save(t *testing.T, cert *testpki.Cert) string { return saveAs(t, "cert.pem", cert.ChainPEM()) }

func saveAs(t *testing.T, name string, data []byte) string {
	t.Helper()
	name = filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(name, data, 0o600))
	return name
}

func armour(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func TestCommandLine(t *testing.T) {
	files := map[string]string{"LEAF": save(t, leaf), "ROOT": save(t, root), "OTHER": save(t, testpki.NewRoot("Other")),
		"CN": save(t, root.Leaf("CN:example.com")), "ROOTCRL": saveAs(t, "root.crl", root.CRL()),
		"GOODCRL": saveAs(t, "ca.crl", []byte(armour("X509 CRL", ca.CRL()))), "BADCRL": saveAs(t, "ca.crl", ca.CRL(leaf)),
		"BUNDLE": saveAs(t, "bundle.pem", []byte(armour("CERTIFICATE", root.Raw[:99])+string(root.ChainPEM())))}
	for _, tt := range []struct {
		args   string
		status int
		says   string
	}{
		{"LEAF", exitOK, `identity: example.com \(DNS\)\n(.*\n)*ignored: .*alice.*a user(.*\n)*chain: +NOT verified`},
		{"ROOT -reject-common-name", exitOK, "identity: none"},
		{"LEAF sips:bob@example.com", exitOK, "NOT verified.*\nverdict: +match"},
		{"LEAF a.example.com", exitRefused, "refused: .*-allow-wildcards"},
		{"-allow-wildcards LEAF a.example.com", exitOK, "match"},
		{"-allow-ip-addresses LEAF 192.0.2.1", exitOK, "match"},
		{"-reject-common-name CN example.com", exitRefused, "RejectCommonName"},
		{"LEAF example.com -ca ROOT", exitOK, "chain: +verified\nverdict: +match"},
		{"-ca ROOT LEAF example.net", exitRefused, "chain: +verified\nverdict: +refused"},
		{"-ca OTHER LEAF example.com", exitRefused, "unknown authority"},
		{"-ca OTHER LEAF", exitRefused, "unknown authority"},
		{"-system-roots LEAF", exitRefused, "not trusted"},
		{"-ca ROOT -at 2001-01-01 LEAF", exitRefused, "not yet valid"},
		{"-ca ROOT -require-sip-usage LEAF", exitRefused, "wanted sipDomain"},
		{"-ca ROOT -client LEAF", exitRefused, "-allow-server-auth-clients"},
		{"-ca ROOT -client -allow-server-auth-clients LEAF", exitOK, "chain: +verified"},
		{"-ca ROOT -client -reject-common-name CN", exitRefused, "no SIP identity"},
		{"-ca ROOT LEAF", exitOK, `cert 1: +"example.com", issued by "CA", from .*\ncert 2: +"CA", .*\ncert 3: +"Root", .* to ` + root.NotAfter.Format(time.DateOnly)},
		{"-ca ROOT -expires-within 22h LEAF example.com", exitOK, "match"},
		{"-ca ROOT -expires-within 1d LEAF example.com", exitRefused, `refused: "example.com" expires in 2\d hours, on .*"CA" expires.*"Root" expires.*\n$`},
		{"-ca ROOT -expires-within 22h -at " + time.Now().Add(2*time.Hour).Format(time.RFC3339) + " LEAF", exitRefused, "expires in"},
		{"-expires-within 720h LEAF", exitRefused, "expires in"},
		{"-ca ROOT -crl ROOTCRL -crl GOODCRL -crl-expires-within 11h LEAF", exitOK, "chain: +verified"},
		{"-ca ROOT -crl ROOTCRL -crl GOODCRL -crl-expires-within 13h LEAF", exitRefused, `refused: a CRL in .*root.crl expires in 12 hours, on .*ca.crl expires`},
		{"-ca ROOT -crl ROOTCRL -crl GOODCRL -expires-within 13h LEAF", exitOK, "chain: +verified"},
		{"-ca ROOT -crl-expires-within 1h LEAF", exitBadInput, "-crl-expires-within needs -crl"},
		{"-expires-within -1h LEAF", exitBadInput, "not a duration"},
		{"-ca ROOT -crl ROOTCRL -crl GOODCRL LEAF", exitOK, "chain: +verified"},
		{"-ca ROOT -crl ROOTCRL -crl BADCRL LEAF", exitRefused, "is revoked"},
		{"-ca ROOT -crl GOODCRL LEAF", exitRefused, `"Root" is not in .*-allow-unknown-revocation`},
		{"-ca ROOT -crl GOODCRL -allow-unknown-revocation LEAF", exitOK, "chain: +verified"},
		{"-ca ROOT -crl GOODCRL -crl ROOT LEAF", exitBadInput, "cert.pem: no CRL"},
		{"-crl GOODCRL LEAF", exitBadInput, "need -ca"},
		{"-allow-unknown-revocation LEAF", exitBadInput, "needs -crl"},
		{"-ca BUNDLE LEAF", exitOK, "^warning: .*bundle.pem: certificate 1 cannot be read(.*\n)*chain: +verified"},
		{"BUNDLE", exitBadInput, "certificate 1 cannot be read"},
		{"-ca GOODCRL LEAF", exitBadInput, "revocation list"},
		{"-locate", exitBadInput, "needs a URI"},
		{"-locate -connect 127.0.0.1:1 a.test", exitBadInput, "not both"},
		{"-locate -dns 127.0.0.1 a.test", exitBadInput, "-dns needs HOST:PORT"},
		{"-cert LEAF LEAF", exitBadInput, "need -connect"},
		{"-key LEAF -connect 127.0.0.1:1", exitBadInput, "needs -cert"},
		{"-cert LEAF -connect 127.0.0.1:1", exitBadInput, "no private key"},
		{"-h", exitOK, "-connect HOST:PORT"},
		{"", exitBadInput, "usage:"},
		{"-nonesuch", exitBadInput, "not defined"},
		{"LEAF a b", exitBadInput, "too many"},
		{"LEAF tel:123;x", exitBadInput, "invalid SIP URI"},
		{"-ca= LEAF", exitBadInput, "-ca is empty"},
		{"-ca ROOT -system-roots LEAF", exitBadInput, "not both"},
		{"-ca ROOT -at soon LEAF", exitBadInput, "not of the form"},
		{"-require-sip-usage LEAF", exitBadInput, "need -ca"},
		{"-ca missing.pem LEAF", exitBadInput, "missing.pem"},
		{"-connect 127.0.0.1", exitBadInput, "needs HOST:PORT"},
	} {
		t.Run(tt.args, func(t *testing.T) {
			args := strings.Fields(tt.args)
			for i, arg := range args {
				if file, ok := files[arg]; ok {
					args[i] = file
				}
			}
			status, output := certcheck("", args...)
			assert.Equal(t, tt.status, status)
			assert.Regexp(t, tt.says, output)
		})
	}
}

func TestReadsWhatOperatorsHave(t *testing.T) {
	clean, roots := string(leaf.ChainPEM()), save(t, root)
	_, want := certcheck(clean, "-ca", roots, "-", "example.com")
	wide := func(order binary.ByteOrder) string {
		return string(testpki.Must(binary.Append(nil, order, utf16.Encode([]rune("\ufeff"+clean)))))
	}
	for name, saved := range map[string]string{
		"DER":                         string(leaf.Raw) + string(ca.Raw) + "\n",
		"base64":                      base64.StdEncoding.EncodeToString([]byte(string(leaf.Raw) + string(ca.Raw))),
		"a Kubernetes secret's value": base64.StdEncoding.EncodeToString([]byte(clean)),
		"key first":                   string(leaf.KeyPEM()) + clean,
		"text first":                  "0 s:CN = é\nBag Attributes\n" + clean,
		"CRLF":                        strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":                          strings.ReplaceAll(clean, "\n", "\r"),
		"indented":                    strings.ReplaceAll(clean, "\n", " \n    "),
		"from JSON":                   strings.ReplaceAll(clean, "\n", `\n`),
		"joined":                      strings.ReplaceAll(clean, "-\n-", "--"),
		"a BOM on each":               strings.ReplaceAll(clean, "-----BEGIN", "\ufeff-----BEGIN"),
		"UTF-16LE":                    wide(binary.LittleEndian),
		"UTF-16BE":                    wide(binary.BigEndian),
		"with trust flags":            armour("TRUSTED CERTIFICATE", []byte(string(leaf.Raw)+"\x30\x00")) + string(ca.ChainPEM()),
	} {
		t.Run(name, func(t *testing.T) {
			status, got := certcheck(saved, "-ca", roots, "-", "example.com")
			assert.Equal(t, exitOK, status)
			assert.Equal(t, want, got)
		})
	}
	_, got := certcheck(armour("CERTIFICATE", ca.Raw)+armour("CERTIFICATE", leaf.Raw), "-ca", roots, "-", "example.com")
	assert.Equal(t, "note:     the leaf is certificate 2 of 2; a TLS peer must send it first\n"+want, got)
	_, got = certcheck(string(testpki.NewRoot("Unrelated").ChainPEM())+clean, "-ca", roots, "-", "example.com")
	assert.Equal(t, "note:     the leaf is certificate 2 of 3; a TLS peer must send it first\n"+want, got)
}

func TestSaysWhatElseAFileIs(t *testing.T) {
	clean := string(leaf.ChainPEM())
	csr := testpki.Must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, leaf.Key))
	for _, tt := range []struct{ name, saved, says string }{
		{"CSR", armour("CERTIFICATE REQUEST", csr), "signing request"},
		{"DER CSR", string(csr), "signing request"},
		{"key", string(leaf.KeyPEM()), "a private key"},
		{"DER key", string(testpki.Must(x509.MarshalPKCS8PrivateKey(leaf.Key))), "a private key"},
		{"DER public key", string(leaf.RawSubjectPublicKeyInfo), "a public key"},
		{"PKCS#12", "\x30\x82\x03\x00\x02\x01\x03\x30\x82\x02\x00\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x01", "PKCS#12"},
		{"a whole Kubernetes secret", "kind: Secret\ndata:\n  tls.crt: " + base64.StdEncoding.EncodeToString([]byte(clean)), "kubectl get secret"},
		{"PKCS#7", armour("PKCS7", nil), "PKCS#7"},
		{"empty", "\ufeff\n", "empty"},
		{"prose", "hello, world", "neither PEM nor DER"},
		{"cut short", clean[:len(clean)-40], "cut short"},
		{"cut in the last line", clean[:len(clean)-5], "line is damaged"},
		{"first line lost", clean[28:], "cut short"},
		{"damaged leaf", strings.Replace(clean, "MI", "M!", 1), "certificate 1 is damaged"},
		{"not a certificate inside", armour("CERTIFICATE", csr), "certificate 1 cannot be read"},
		{"DER cut short", string(leaf.Raw[:200]), "cannot be read"},
		{"too large", strings.Repeat(" ", maxFileSize) + clean, "larger than"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			status, output := certcheck(tt.saved, "-")
			assert.Equal(t, exitBadInput, status)
			assert.Contains(t, output, tt.says)
			assert.NotContains(t, output, "identity")
		})
	}
}

func FuzzParseFile(f *testing.F) {
	f.Add(leaf.ChainPEM())
	f.Add(leaf.Raw)
	f.Add([]byte("-----BEGIN X-----\n-----END X-----"))
	f.Fuzz(func(t *testing.T, data []byte) {
		certs, unreadable, err := parseFile(data)
		require.Equal(t, err == nil, len(certs)+len(unreadable) > 0)
	})
}
