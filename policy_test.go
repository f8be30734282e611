package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// isCached tells by a copy of the leaf whose parsed signature is gone: its bytes
// are the same, so its chain is trusted only if no signature is checked.
func isCached(p siptrust.Policy, state tls.ConnectionState) bool {
	unsigned := *state.PeerCertificates[0]
	unsigned.Signature = nil
	_, err := p.AuthenticateClient(tls.ConnectionState{PeerCertificates: append(of(&unsigned), state.PeerCertificates[1:]...)})
	return err == nil || errors.Is(err, siptrust.ErrNoIdentity)
}

func TestCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca := testpki.NewRoot("CA") // by the bubble's clock
		p := siptrust.Policy{Roots: ca.Pool(), Cache: siptrust.NewChainCache(2)}
		a, b, c := ca.Leaf("DNS:a.example"), ca.Leaf("DNS:b.example"), ca.Leaf("DNS:c.example")
		assert.False(t, isCached(p, a.State()))
		for _, cert := range of(a, b, a, c, c) {
			testpki.Must(p.AuthenticateClient(cert.State()))
		}
		assert.NotEqual(t, isCached(p, a.State()), isCached(p, b.State()), "one of them made room")
		if !isCached(p, a.State()) {
			a = b
		}
		assert.False(t, isCached(siptrust.Policy{Roots: ca.Pool(), Cache: p.Cache}, a.State()), "each pool has its own entries")

		_, err := p.AuthenticateClient(testpki.NewRoot("Other").Leaf("DNS:a.example").State())
		require.Error(t, err)
		_, err = p.AuthenticateClient(ca.Issue(testpki.Spec{Usage: serverAuth}).State())
		require.Error(t, err)
		time.Sleep(time.Hour)
		assert.True(t, isCached(p, a.State()) && isCached(p, c.State()), "refused chains take no room")
		time.Sleep(time.Second)
		assert.False(t, isCached(p, a.State()), "use does not renew an entry")
	})
}

func TestCacheThatKeepsNothing(t *testing.T) {
	leaf := root.Leaf("DNS:a.example")
	for _, cache := range of(nil, &siptrust.ChainCache{}, siptrust.NewChainCache(0), siptrust.NewChainCache(-1)) {
		p := trusting(siptrust.Policy{Cache: cache})
		testpki.Must(p.AuthenticateClient(leaf.State()))
		assert.False(t, isCached(p, leaf.State()))
	}
}

var randomNames = of("URI:sip:a.example", "URI:sip:x.a.example", "URI:sip:b.example", "URI:sip:u@a.example", "URI:sip:192.0.2.1",
	"DNS:a.example", "DNS:B.example", "DNS:*.a.example", "IP:192.0.2.1", "CN:a.example", "CN:b.example")

// randomChain has up to two CAs. Each may be issued twice, on other terms and by
// another issuer, so that there can be several paths.
func randomChain(rng *rand.Rand, roots []*testpki.Cert, now time.Time) tls.ConnectionState {
	terms := func(spec testpki.Spec) testpki.Spec {
		spec.Usage, spec.SIPUsage = pick(rng, nil, nil, nil, nil, serverAuth, clientAuth), rng.IntN(8) == 0
		edit := spec.Edit
		spec.Edit = func(c *x509.Certificate) {
			c.NotBefore, c.NotAfter = now.Add(pick[time.Duration](rng, -1, -1, -1, 2)*time.Hour), now.Add(pick[time.Duration](rng, 3, 9, 9)*time.Hour)
			if edit != nil {
				edit(c)
			}
		}
		return spec
	}
	issuer := pick(rng, roots...)
	var cas []*x509.Certificate
	for level := range rng.IntN(3) {
		key, parent := root.Leaf().Key, issuer
		for range 1 + rng.IntN(2) {
			spec := testpki.Constrained(pick(rng, "", "", "", "+DNS:a.example", "-DNS:b.example", "+URI:.a.example"))
			spec.Key, spec.Names = key, of(fmt.Sprint("CN:CA ", level))
			issuer = pick(rng, parent, parent, pick(rng, roots...)).Issue(terms(spec))
			cas = append(cas, issuer.Certificate)
		}
	}
	rng.Shuffle(len(cas), func(i, j int) { cas[i], cas[j] = cas[j], cas[i] })
	leaf := issuer.Issue(terms(testpki.Spec{Names: of(pick(rng, randomNames...), pick(rng, randomNames...))}))
	return tls.ConnectionState{PeerCertificates: append(of(leaf.Certificate), cas...)}
}

func TestVerdictIsTheSameWithASharedCache(t *testing.T) {
	rng, now := seeded(3), time.Now()
	roots := of(root, testpki.NewRoot("Second Root"))
	both := root.Pool()
	both.AddCert(roots[1].Certificate)
	pools, cache := of(root.Pool(), both, both), siptrust.NewChainCache(4)
	coin := func() bool { return rng.IntN(2) == 0 }
	accepted, hits := 0, 0

	for range 250 {
		state := randomChain(rng, roots, now)
		for range 20 {
			at, revoked := now.Add(pick[time.Duration](rng, 0, 150, 150, 300, 600)*time.Minute), pick(rng, state.PeerCertificates...)
			p := siptrust.Policy{Roots: pick(rng, pools...), Now: func() time.Time { return at }, RejectCommonName: coin(), RequireSIPUsage: rng.IntN(8) == 0,
				AllowWildcards: coin(), AllowIPAddresses: coin(), AllowServerAuthClients: coin()}
			if rng.IntN(4) == 0 {
				p.CheckChain = func(chain []*x509.Certificate) error {
					if slices.Contains(chain, revoked) {
						return errors.New("revoked")
					}
					return nil
				}
			}
			aus := pick(rng, "a.example", "sips:u@X.a.example", "b.example", "sip:192.0.2.1")
			cached := p
			cached.Cache = cache
			if isCached(siptrust.Policy{Roots: p.Roots, Now: p.Now, Cache: cache, AllowServerAuthClients: true}, state) {
				hits++
			}
			for _, authenticate := range of(
				func(p siptrust.Policy) (siptrust.Peer, error) { return p.AuthenticateServer(state, aus) },
				func(p siptrust.Policy) (siptrust.Peer, error) { return p.AuthenticateClient(state) },
			) {
				want, wantErr := authenticate(p)
				got, err := authenticate(cached)
				require.Equal(t, fmt.Sprint(wantErr), fmt.Sprint(err))
				require.Equal(t, want.Identities, got.Identities)
				if err == nil {
					accepted++
					require.Equal(t, plainMatch(p, state.PeerCertificates[0], aus), got.Is(aus))
				}
			}
			_, err := p.Match(state.PeerCertificates[0], aus)
			require.Equal(t, plainMatch(p, state.PeerCertificates[0], aus), err == nil)
		}
	}
	assert.Greater(t, min(accepted, hits), 1000, "or the test shows little")
}

func TestTenThousandHandshakes(t *testing.T) {
	total := 10_000
	if testing.Short() {
		total = 500
	}
	const workers, bound = 50, 8
	before := runtime.NumGoroutine()
	p := trusting(siptrust.Policy{Cache: siptrust.NewChainCache(bound)})
	type end struct {
		config *tls.Config
		want   error // the other end's verdict
	}
	var clients, servers []end
	forger := testpki.NewRoot("Test Root")
	for i := range 24 {
		ca, client, server, clientWant, serverWant := root, "URI:sip:a.example", "URI:sip:b.example", error(nil), error(nil)
		switch i % 6 {
		case 0:
			ca, clientWant, serverWant = forger, siptrust.ErrUntrustedChain, siptrust.ErrUntrustedChain
		case 1:
			client, server, clientWant, serverWant = server, client, siptrust.ErrPeerNotAllowed, siptrust.ErrDomainMismatch
		}
		base := ca.Leaf(client).Config()
		base.MaxVersion, base.CurvePreferences = of[uint16](tls.VersionTLS12, tls.VersionTLS13)[i/12], of(tls.CurveP256)
		base.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		clients = append(clients, end{testpki.Must(p.ClientConfig("b.example", base)), clientWant})
		servers = append(servers, end{testpki.Must(p.ServerConfig(allow("a.example"), ca.Leaf(server).Config())), serverWant})
	}

	var wg sync.WaitGroup
	for worker := range workers {
		wg.Go(func() {
			rng := seeded(uint64(worker))
			for range total / workers {
				client, server := pick(rng, clients...), pick(rng, servers...)
				clientEnd, serverEnd := loopback.Handshake(client.config, server.config)
				if server.want != nil {
					assert.ErrorIs(t, clientEnd.Err, server.want)
				} else {
					assert.ErrorIs(t, serverEnd.Err, client.want)
				}
				assert.Equal(t, client.want == nil && server.want == nil, clientEnd.Err == nil && serverEnd.Err == nil)
			}
		})
	}
	wg.Wait()
	cached := 0
	for _, end := range slices.Concat(clients, servers) {
		if isCached(p, tls.ConnectionState{PeerCertificates: of(end.config.Certificates[0].Leaf)}) {
			cached++
		}
	}
	assert.Equal(t, bound, cached)
	for try := 0; runtime.NumGoroutine() > before; try++ { // the workers are still returning
		require.Less(t, try, 1000, "a goroutine has leaked")
		time.Sleep(10 * time.Millisecond)
	}
}

func TestPoolInTheBaseIsNeverIgnoredSilently(t *testing.T) {
	for _, base := range []*tls.Config{{RootCAs: root.Pool()}, {ClientCAs: root.Pool()}} {
		_, err := siptrust.Policy{}.ClientConfig("example.com", base)
		verdict.Require(t, err, siptrust.ErrConfig, "Policy.Roots")
		_, err = siptrust.Policy{}.ServerConfig(siptrust.AllowAny(), base)
		verdict.Require(t, err, siptrust.ErrConfig, "Policy.Roots")

		config, err := siptrust.Policy{}.ServerConfig(siptrust.AllowAny(), &tls.Config{
			GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return base, nil }})
		require.NoError(t, err)
		_, server := loopback.Handshake(presenting(nil, tls.VersionTLS13), config)
		verdict.Require(t, server.Err, siptrust.ErrConfig, "Policy.Roots")
	}
}

func TestBaseIsCloned(t *testing.T) {
	base := &tls.Config{MinVersion: tls.VersionTLS13}
	config, err := siptrust.Policy{}.ClientConfig("example.com", base)
	require.NoError(t, err)
	assert.Equal(t, base.MinVersion, config.MinVersion)
	assert.Equal(t, &tls.Config{MinVersion: tls.VersionTLS13}, base)

	_, err = siptrust.Policy{}.ClientConfig("not a domain", nil)
	require.ErrorIs(t, err, siptrust.ErrInvalidURI)
}

func TestBaseCallbacksRunWithTheVerifiedChain(t *testing.T) {
	leaf := root.Leaf("URI:sip:example.com")
	want := of(of(leaf.Certificate, root.Certificate))
	refusal := errors.New("the base refuses")
	for _, refuser := range of("", "certificate", "connection") {
		t.Run("refused by "+refuser, func(t *testing.T) {
			var called []string
			judge := func(name string, chains [][]*x509.Certificate) error {
				called = append(called, name)
				assert.Equal(t, want, chains)
				if name == refuser {
					return refusal
				}
				return nil
			}
			config, err := trusting(siptrust.Policy{}).ClientConfig("example.com", &tls.Config{
				ClientSessionCache: tls.NewLRUClientSessionCache(1),
				VerifyPeerCertificate: func(raw [][]byte, chains [][]*x509.Certificate) error {
					assert.Equal(t, of(leaf.Raw), raw)
					return judge("certificate", chains)
				},
				VerifyConnection: func(cs tls.ConnectionState) error { return judge("connection", cs.VerifiedChains) },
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
		{"the base's clock", nil, later, siptrust.ErrUntrustedChain},
		{"the policy's clock comes first", time.Now, later, nil},
		{"a zero time is the present", func() time.Time { return time.Time{} }, nil, nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			config, err := trusting(siptrust.Policy{Now: tt.policy}).ClientConfig("example.com", &tls.Config{Time: tt.base})
			require.NoError(t, err)
			client, _ := loopback.Handshake(config, root.Leaf("DNS:example.com").Config())
			verdict.Require(t, client.Err, tt.want)
		})
	}
}

func TestCacheKeepsMostPeersWhenTooManyTakeTurns(t *testing.T) {
	p := trusting(siptrust.Policy{Cache: siptrust.NewChainCache(100)})
	var peers []tls.ConnectionState
	for range 110 {
		peers = append(peers, root.Leaf("DNS:a.example").State())
	}
	hits := 0
	for _, peer := range slices.Repeat(peers, 11) {
		if isCached(p, peer) {
			hits++
		}
		testpki.Must(p.AuthenticateClient(peer))
	}
	assert.Greater(t, hits, 700, "of 1,100")
}
