package main

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestConnect(t *testing.T) {
	impostor := *leaf
	impostor.Key = root.Key
	for _, tt := range []struct {
		name   string
		cert   *testpki.Cert
		auth   tls.ClientAuthType
		status int
		says   string
	}{
		{"open server", leaf, tls.NoClientCert, exitOK, "^subject(.*\n)*verdict: +match"},
		{"demands a client certificate", leaf, tls.RequireAnyClientCert, exitOK, "^note: +the server ended(.*\n)*verdict: +match"},
		{"does not hold the key", &impostor, tls.NoClientCert, exitBadInput, "invalid signature"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			require.NoError(t, err)
			defer listener.Close()
			sni := make(chan string, 1)
			go func() {
				defer close(sni)
				if conn, err := listener.Accept(); err == nil {
					defer conn.Close()
					config := tt.cert.Config()
					config.ClientAuth, config.MaxVersion = tt.auth, tls.VersionTLS12
					server := tls.Server(conn, config)
					_ = server.Handshake() // the client's view is under test
					sni <- server.ConnectionState().ServerName
				}
			}()
			status, output := certcheck("", "-ca", save(t, root), "-connect", listener.Addr().String(), "sips:example.com")
			assert.Equal(t, tt.status, status)
			assert.Regexp(t, tt.says, output)
			assert.Equal(t, "example.com", <-sni)
		})
	}
}

// serve runs a TLS server that keeps each connection until the client leaves.
func serve(t *testing.T, config *tls.Config) netip.AddrPort {
	t.Helper()
	listener, err := tls.Listen("tcp", "127.0.0.1:0", config)
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = io.Copy(io.Discard, conn) // the client's view is under test
			_ = conn.Close()
		}
	}()
	return netip.MustParseAddrPort(listener.Addr().String())
}

func TestOwnCertificate(t *testing.T) {
	good, bad := root.Leaf("DNS:example.net"), testpki.NewRoot("Other").Leaf("DNS:example.net")
	pair := func(cert, key *testpki.Cert) []string {
		return []string{"-cert", save(t, cert), "-key", saveAs(t, "key.pem", bytes.ReplaceAll(key.KeyPEM(), []byte("\n"), []byte("\r  ")))}
	}
	for _, tt := range []struct {
		name   string
		auth   tls.ClientAuthType
		args   []string
		status int
		says   string
	}{
		{"taken", tls.RequireAndVerifyClientCert, pair(good, good), exitOK, `asked .* took ours(.*\n)*ours 1: +"example.net"`},
		{"refused", tls.RequireAndVerifyClientCert, pair(bad, bad), exitRefused, "verdict: +refused: .*asked.*refused ours.*unknown certificate authority"},
		{"in one file", tls.NoClientCert, []string{"-cert", saveAs(t, "both.pem", append(good.KeyPEM(), good.ChainPEM()...))}, exitOK, "did not ask"},
		{"a key in SEC 1 DER", tls.NoClientCert, []string{"-cert", save(t, good), "-key",
			saveAs(t, "key.der", testpki.Must(x509.MarshalECPrivateKey(good.Key.(*ecdsa.PrivateKey))))}, exitOK, "did not ask"},
		{"two files of roots", tls.NoClientCert, []string{"-ca", "first.pem", "-ca", save(t, root)}, exitOK, "-ca first.pem is not used"},
		{"not given", tls.RequireAndVerifyClientCert, nil, exitOK, "asked for a client certificate; give -cert"},
		{"another key", tls.NoClientCert, pair(good, bad), exitBadInput, "key.pem: .*does not match"},
	} {
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			t.Run(tt.name+"/"+tls.VersionName(version), func(t *testing.T) {
				config := leaf.Config()
				config.ClientAuth, config.ClientCAs, config.MaxVersion = tt.auth, root.Pool(), version
				status, output := certcheck("", append(tt.args, "-connect", serve(t, config).String(), "example.com")...)
				assert.Equal(t, tt.status, status)
				assert.Regexp(t, tt.says, output)
			})
		}
	}
}

func TestOldTLS(t *testing.T) {
	rsa, old := root.Issue(testpki.Spec{Key: testpki.RSAKey()}), []uint16{tls.TLS_RSA_WITH_AES_128_CBC_SHA}
	for _, tt := range []struct {
		version uint16
		ciphers []uint16
		says    string
	}{
		{tls.VersionTLS11, nil, "only old TLS (TLS 1.1)"},
		{tls.VersionTLS10, old, "only old TLS (TLS 1.0)"},
		{tls.VersionTLS12, old, "only old TLS ciphers, such as TLS_RSA_WITH_AES_128_CBC_SHA"},
	} {
		config := rsa.Config()
		config.MinVersion, config.MaxVersion, config.CipherSuites = tt.version, tt.version, tt.ciphers
		status, output := certcheck("", "-connect", serve(t, config).String())
		assert.Equal(t, exitBadInput, status)
		assert.Contains(t, output, tt.says)
	}
}

func TestLocate(t *testing.T) {
	cert := root.Leaf("DNS:good.test", "DNS:mixed.test", "DNS:dead.test", "DNS:broken.test")
	at := func(priority uint16, host string, port uint16) net.SRV {
		return net.SRV{Priority: priority, Target: host, Port: port}
	}
	good := at(2, "host.test.", serve(t, cert.Config()).Port())
	dns, stop, err := testdns.Listen(testdns.Zone{
		"host.test.":              {Addrs: []string{"127.0.0.1"}},
		"fails.test.":             {ServFail: true},
		"_sips._tcp.good.test.":   {SRV: []net.SRV{good, at(3, "host.test.", serve(t, cert.Config()).Port())}},
		"_sips._tcp.mixed.test.":  {SRV: []net.SRV{at(1, "host.test.", serve(t, leaf.Config()).Port()), good}},
		"_sips._tcp.dead.test.":   {SRV: []net.SRV{at(1, "host.test.", serve(t, &tls.Config{Certificates: []tls.Certificate{{}}}).Port()), good}},
		"_sips._tcp.broken.test.": {SRV: []net.SRV{at(1, "fails.test.", 1), good}},
	})
	require.NoError(t, err)
	defer stop()
	const target = `target: +127.0.0.1:\d+\n(.*\n)*verdict: +`
	for uri, want := range map[string]struct {
		status int
		says   string
	}{
		"sip:good.test":            {exitOK, target + "match.*\n" + target + "match"},
		"sips:mixed.test":          {exitRefused, target + "refused.*\n" + target + "match"},
		"sips:dead.test":           {exitRefused, target + "failed.*\n" + target + "match"},
		"sips:broken.test":         {exitRefused, "lookup: +failed.* on " + dns + ".*\n" + target + "match"},
		"sip:a.test;transport=udp": {exitBadInput, "only TLS is checked"},
		"sips:none.test":           {exitBadInput, "no SIP server"},
	} {
		status, output := certcheck("", "-ca", save(t, root), "-locate", "-dns", dns, uri)
		assert.Equal(t, want.status, status, uri)
		assert.Regexp(t, want.says, output)
	}
}
