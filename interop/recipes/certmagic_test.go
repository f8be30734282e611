package recipes_test

import (
	"crypto/tls"
	"fmt"
	"slices"
	"testing"

	"github.com/caddyserver/certmagic"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// useCertmagic makes config show whichever certificate certmagic has for our domain.
// cache is the one that magic was made with. If config has a ClientCertificate, its choice comes first.
func useCertmagic(config *sipgotrust.Config, magic *certmagic.Config, cache *certmagic.Cache, domain string) {
	magic.DefaultServerName = domain  // for a client that sends no server name
	magic.FallbackServerName = domain // for one that sends another, such as an SRV target
	config.TLS = &tls.Config{GetCertificate: magic.GetCertificate}
	choose := config.ClientCertificate
	config.ClientCertificate = func(req *sip.Request, peer string) (*tls.Certificate, error) {
		if choose != nil {
			if cert, err := choose(req, peer); cert != nil || err != nil {
				return cert, err
			}
		}
		certs := cache.AllMatchingCertificates(domain)
		if len(certs) == 0 {
			return nil, fmt.Errorf("certmagic has no certificate for %s", domain)
		}
		latest := slices.MaxFunc(certs, func(a, b certmagic.Certificate) int { return a.Leaf.NotAfter.Compare(b.Leaf.NotAfter) })
		return &latest.Certificate, nil
	}
}

// The recipe ends here.

// The certificates are unmanaged, so certmagic asks no CA. The test swaps them in the cache, as a renewal does.
func TestCertmagic(t *testing.T) {
	var magic *certmagic.Config
	cache := certmagic.NewCache(certmagic.CacheOptions{Logger: zap.NewNop(),
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return magic, nil }})
	t.Cleanup(cache.Stop)
	magic = certmagic.New(cache, certmagic.Config{Logger: zap.NewNop(), Issuers: []certmagic.Issuer{},
		Storage: &certmagic.FileStorage{Path: t.TempDir()}, OCSP: certmagic.OCSPConfig{DisableStapling: true}})

	forPartner := publicCA.Leaf("DNS:example.test")
	config := testpki.Must(trunksConfig(tls.Certificate{}, []trunk{
		{domain: "carrier.test", policy: publicPolicy()},
		{domain: "partner.test", policy: publicPolicy(), ours: new(forPartner.TLS())},
	}))
	config.Policy.AllowAnonymousClients = true
	useCertmagic(&config, magic, cache, "example.test")
	site, carrier := newNode(t, config), newNode(t, hostConfig("carrier.test"))
	address, carrierAddress := site.serve(t), carrier.serve(t)
	require.ErrorContains(t, site.ping(t, "carrier.test", carrierAddress), "certmagic has no certificate")

	partner := newNode(t, hostConfig("partner.test"))
	require.NoError(t, site.ping(t, "partner.test", partner.serve(t)))
	assert.Equal(t, forPartner.Raw, receive(t, partner.peers).Chain[0].Raw, "a trunk's own certificate stays")

	var replaced []string
	for _, when := range []string{"at first", "after a renewal"} {
		cert := publicCA.Leaf("DNS:example.test")
		hash := testpki.Must(magic.CacheUnmanagedTLSCertificate(t.Context(), cert.TLS(), nil))
		cache.Remove(replaced)
		replaced = []string{hash}
		assert.Equal(t, cert.SerialNumber.String(), shownAsServer(t, address), when)
		assert.Equal(t, cert.SerialNumber.String(), shownAsClient(t, site, carrier, carrierAddress), when)
	}
	assert.Len(t, carrier.connections(), 2, "the connection with the old certificate stays, as the doc says")

	for name, hello := range map[string]*tls.Config{
		"a client that sends no server name": {},
		"a client that sends an SRV target":  {ServerName: "sip1.example.test"},
		"a browser, which offers ALPN":       {ServerName: "example.test", NextProtos: []string{"http/1.1"}},
	} {
		t.Run(name, func(t *testing.T) {
			hello.InsecureSkipVerify, hello.VerifyConnection = true, publicPolicy().VerifyServer("example.test")
			conn, err := tls.Dial("tcp", address, hello)
			require.NoError(t, err)
			_ = conn.Close()
		})
	}
}
