package conns_test

import (
	"crypto/tls"
	"crypto/x509"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// asking returns a host that asks for a client certificate, and hints at one CA.
func (l *lab) asking(auth tls.ClientAuthType, ca *testpki.Cert) *host {
	config := l.leaf("b.test").Config()
	config.ClientAuth, config.ClientCAs = auth, ca.Pool()
	return &host{config: config}
}

// shown returns the name in the certificate that a host was shown last, or "".
func shown(h *host) string {
	certs := h.last().ConnectionState().PeerCertificates
	if len(certs) == 0 {
		return ""
	}
	return certs[0].DNSNames[0]
}

func TestWhichCertificateAServerIsShown(t *testing.T) {
	inLab(t, func(l *lab) {
		trunkCA, unknownCA := testpki.NewRoot("trunk"), testpki.NewRoot("unknown")
		l.update(&tls.Config{Certificates: []tls.Certificate{l.ours.TLS(), trunkCA.Leaf("DNS:trunk.test").TLS()}})
		for _, tt := range []struct {
			name   string
			hint   *testpki.Cert
			chosen *tls.Certificate
			want   string
		}{
			{"the config's first", l.root, nil, "us.test"},
			{"the one that fits the hint", trunkCA, nil, "trunk.test"},
			{"none, if none fits", unknownCA, nil, ""},
			{"a chosen one, whatever the hint", trunkCA, new(l.leaf("tenant.test").TLS()), "tenant.test"},
			{"which changes nothing for later requests", l.root, nil, "us.test"},
		} {
			h := l.asking(tls.RequestClientCert, tt.hint)
			req := l.serve(h)
			req.Certificate = tt.chosen
			l.connect(req)
			assert.Equal(l, tt.want, shown(h), tt.name)
		}
	})
}

func TestTenantsShareNeitherConnectionsNorSessions(t *testing.T) {
	inLab(t, func(l *lab) {
		config := l.ours.Config()
		config.ClientSessionCache = tls.NewLRUClientSessionCache(0)
		l.update(config)
		h, one, two := l.asking(tls.RequestClientCert, l.root), l.leaf("one.test"), l.leaf("two.test")
		req := l.serve(h)
		as := func(tenant *testpki.Cert) *conns.Conn {
			req.Certificate = new(tenant.TLS())
			return l.connect(req)
		}

		first := as(one)
		assert.NotSame(l, first, as(two))
		assert.Equal(l, "two.test", shown(h))
		assert.Same(l, first, as(one))

		first.Shut(assert.AnError)
		as(one)
		assert.Equal(l, "one.test", shown(h))
		assert.True(l, h.last().ConnectionState().DidResume)
	})
}

func TestServersRefusalSaysWhatWeSent(t *testing.T) {
	noCertificate := func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return nil, nil }
	asServerOnly := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return nil, nil }
	for _, tt := range []struct {
		name   string
		config func(stranger *testpki.Cert) *tls.Config
		chosen func(stranger *testpki.Cert) *tls.Certificate
		want   string
	}{
		{name: "we have none", config: func(*testpki.Cert) *tls.Config { return new(tls.Config) }, want: "Config.TLS has none; if it needs one, return one from Config.ClientCertificate"},
		{name: "none fits", config: (*testpki.Cert).Config, want: "none in Config.TLS fits"},
		{name: "a server's callback", config: func(*testpki.Cert) *tls.Config { return &tls.Config{GetCertificate: asServerOnly} }, want: "asks only as a server"},
		{name: "a client's callback", config: func(*testpki.Cert) *tls.Config { return &tls.Config{GetClientCertificate: noCertificate} }, want: "GetClientCertificate returned none"},
		{name: "an empty choice", chosen: func(*testpki.Cert) *tls.Certificate { return new(tls.Certificate) }, want: "returned an empty one"},
		{name: "the wrong choice", chosen: func(stranger *testpki.Cert) *tls.Certificate { return new(stranger.TLS()) }, want: "the server refused our certificate"},
	} {
		// Under TLS 1.3, the refusal comes after our handshake is done.
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			t.Run(tt.name+"/"+tls.VersionName(version), func(t *testing.T) {
				inLab(t, func(l *lab) {
					stranger := testpki.NewRoot("other").Leaf("DNS:us.test")
					h := l.asking(tls.RequireAndVerifyClientCert, l.root)
					h.config.MaxVersion = version
					req := l.serve(h)
					if tt.chosen != nil {
						req.Certificate = tt.chosen(stranger)
					} else {
						l.update(tt.config(stranger))
					}

					result, err := l.pool.Connect(l.Context(), req)
					if err == nil {
						<-result.Conn.Done()
						err = result.Conn.Err()
					}
					assert.ErrorContains(l, err, tt.want)
					assert.ErrorContains(l, l.onlyRefusal(), tt.want)
				})
			})
		}
	}
}

func TestServerThatHangsUpIsExplainedOnlyBeforeItHasSpoken(t *testing.T) {
	for _, hasSpoken := range []bool{false, true} {
		inLab(t, func(l *lab) {
			h := l.asking(tls.RequestClientCert, testpki.NewRoot("other"))
			c := l.connect(l.serve(h))
			if hasSpoken {
				h.last().say("SIP/2.0 200 OK")
			}
			require.NoError(l, h.last().Close())
			<-c.Done()
			assert.Equal(l, hasSpoken, c.Cause().Error() == "EOF", c.Cause())
		})
	}
}

func TestWhichUpdatesLetAPhoneResume(t *testing.T) {
	withCallback := func(l *lab) *tls.Config {
		return &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return new(l.ours.TLS()), nil }}
	}
	perClient := func(l *lab) *tls.Config {
		return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return l.ours.Config(), nil }}
	}
	withKeys := func(key byte) func(*lab) *tls.Config {
		return func(l *lab) *tls.Config {
			config := l.ours.Config()
			config.SetSessionTicketKeys([][32]byte{{key}})
			return config
		}
	}
	same := func(l *lab) *tls.Config { return l.ours.Config() }
	renewed := func(l *lab) *tls.Config { return l.leaf("us.test").Config() }
	none := func(*lab) *tls.Config { return nil }
	for _, tt := range []struct {
		name          string
		before, after func(*lab) *tls.Config // a nil after gives the very same config again
		resumes       bool
	}{
		{"the policy alone", same, none, true},
		{"the same certificate in a new config", same, same, true},
		{"a new certificate", same, renewed, false},
		{"a callback in the same config", withCallback, nil, true},
		{"a callback in a new config", withCallback, withCallback, false},
		{"a config for each client", perClient, none, true},
		{"the caller keeps its own keys", withKeys(1), withKeys(1), true},
		{"the caller changes them", withKeys(1), withKeys(2), false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inLab(t, func(l *lab) {
				sessions, config := tls.NewLRUClientSessionCache(0), tt.before(l)
				l.update(config)
				client(l.arrive(), nil, sessions)
				if tt.after != nil {
					config = tt.after(l)
				}
				l.policy.CheckChain = func([]*x509.Certificate) error { return nil }
				l.update(config)
				phone := client(l.arrive(), nil, sessions)
				require.False(l, phone.sawEnd.Load())
				assert.Equal(l, tt.resumes, phone.ConnectionState().DidResume)
			})
		})
	}
}
