package sipgotrust_test

import (
	"crypto/sha256"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func pinning(policy siptrust.Policy, domain string, cert *testpki.Cert) siptrust.Policy {
	return testpki.Must(policy.WithPins(map[string][]string{domain: {fmt.Sprintf("%x", sha256.Sum256(cert.Raw))}}))
}

func TestPinnedPeerOutlastsItsExpiryInBothRoles(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		// Each leaf also has a name that no CA proves, so each judgement reads the clock.
		boxA, boxB := testpki.SelfSigned(testpki.Spec{Names: of("CN:localhost")}), testpki.SelfSigned(testpki.Spec{Names: of("CN:localhost")})
		var ahead, readings atomic.Int64
		policy := siptrust.Policy{Roots: ca.Pool(), Now: func() time.Time {
			readings.Add(1)
			return time.Now().Add(time.Duration(ahead.Load()))
		}}
		policy = pinning(pinning(policy, "a.test", boxA), "b.test", boxB)
		use := func(c *sipgotrust.Config) { c.Policy = policy }
		server := newNode(t, boxB, use).serve(transport)
		client := newNode(t, boxA, use).knowing(transport, server)
		require.NoError(t, client.ping(t, transport))
		assert.Equal(t, of(siptrust.Identity{Domain: "a.test", Source: siptrust.SourcePin}), take(t, server.arrivals).peer.Identities)

		ahead.Store(int64(48 * time.Hour))
		require.NoError(t, client.Update(policy, nil))
		require.NoError(t, server.Update(policy, nil))
		before := readings.Load()
		require.NoError(t, client.ping(t, transport))
		assert.True(t, take(t, server.arrivals).peer.Is("a.test"))
		assert.Equal(t, before, readings.Load(), "nobody is judged again for a request")
		assert.Equal(t, 1, server.count())

		require.NoError(t, client.Update(pinning(policy, "b.test", boxA), nil))
		require.ErrorIs(t, take(t, client.refusals).err, siptrust.ErrUntrustedChain, "a pin that is withdrawn closes the connection")
		require.ErrorIs(t, client.ping(t, transport), siptrust.ErrUntrustedChain)
	})
}
