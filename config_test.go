package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/loopback"
)

func TestPoolInTheBaseIsNeverIgnoredSilently(t *testing.T) {
	for _, base := range []*tls.Config{{RootCAs: root.Pool()}, {ClientCAs: root.Pool()}} {
		_, err := Policy{}.ClientConfig("example.com", base)
		requireVerdict(t, err, ErrConfig, "Policy.Roots")
		_, err = Policy{}.ServerConfig(AllowAny(), base)
		requireVerdict(t, err, ErrConfig, "Policy.Roots")

		config, err := Policy{}.ServerConfig(AllowAny(), &tls.Config{
			GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return base, nil }})
		require.NoError(t, err)
		_, server := loopback.Handshake(presenting(nil, tls.VersionTLS13), config)
		requireVerdict(t, server.Err, ErrConfig, "Policy.Roots")
	}
}

func TestBaseIsCloned(t *testing.T) {
	base := &tls.Config{MinVersion: tls.VersionTLS13}
	config, err := Policy{}.ClientConfig("example.com", base)
	require.NoError(t, err)
	assert.Equal(t, base.MinVersion, config.MinVersion)
	assert.Equal(t, &tls.Config{MinVersion: tls.VersionTLS13}, base)

	_, err = Policy{}.ClientConfig("not a domain", nil)
	require.ErrorIs(t, err, ErrInvalidURI)
}

func TestBaseCallbacksRunWithTheVerifiedChain(t *testing.T) {
	leaf := root.Leaf("URI:sip:example.com")
	want := of(of(leaf.Certificate, root.Certificate))
	refusal := errors.New("the base refuses")
	for _, refuser := range of("", "certificate", "connection") {
		t.Run("refused by "+refuser, func(t *testing.T) {
			var called []string
			verdict := func(name string, chains [][]*x509.Certificate) error {
				called = append(called, name)
				assert.Equal(t, want, chains)
				if name == refuser {
					return refusal
				}
				return nil
			}
			config, err := trusting(Policy{}).ClientConfig("example.com", &tls.Config{
				ClientSessionCache: tls.NewLRUClientSessionCache(1),
				VerifyPeerCertificate: func(raw [][]byte, chains [][]*x509.Certificate) error {
					assert.Equal(t, of(leaf.Raw), raw)
					return verdict("certificate", chains)
				},
				VerifyConnection: func(cs tls.ConnectionState) error { return verdict("connection", cs.VerifiedChains) },
			})
			require.NoError(t, err)
			server := leaf.Config()
			client, _ := loopback.Handshake(config, server)
			if refuser != "" {
				require.ErrorIs(t, client.Err, refusal)
				return
			}
			require.NoError(t, client.Err)
			client, _ = loopback.Handshake(config, server)
			require.True(t, client.State.DidResume)
			assert.Equal(t, of("certificate", "connection", "connection"), called)
		})
	}
}

func TestClock(t *testing.T) {
	later := func() time.Time { return time.Now().Add(48 * time.Hour) }
	for _, tt := range []struct {
		name         string
		policy, base func() time.Time
		want         error
	}{
		{"the base's clock", nil, later, ErrUntrustedChain},
		{"the policy's clock comes first", time.Now, later, nil},
		{"a zero time is the present", func() time.Time { return time.Time{} }, nil, nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			config, err := trusting(Policy{Now: tt.policy}).ClientConfig("example.com", &tls.Config{Time: tt.base})
			require.NoError(t, err)
			client, _ := loopback.Handshake(config, root.Leaf("DNS:example.com").Config())
			requireVerdict(t, client.Err, tt.want)
		})
	}
}
