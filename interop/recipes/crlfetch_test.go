package recipes_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A revoker fetches CRLs, and has an Agent drop the peers that they revoke.
type revoker struct {
	fetcher *crlfetch.Fetcher // put its Check in the policy's CheckRevocation

	mu     sync.Mutex // guards the rest, and keeps an old policy from coming after a new one
	agent  *sipgotrust.Agent
	policy siptrust.Policy
}

func newRevoker(config crlfetch.Config) (r *revoker, err error) {
	r = new(revoker)
	config.OnFetch = func(url string, err error) {
		if err != nil {
			slog.Warn("a CRL was not fetched", "url", url, "error", err)
		}
		r.judgeAgain() // after a failure too: the copy in hand may have lapsed
	}
	r.fetcher, err = crlfetch.New(config)
	return r, err
}

// update takes the place of agent.Update. Call it after sipgotrust.New, and for each later change.
func (r *revoker) update(agent *sipgotrust.Agent, policy siptrust.Policy, own *tls.Config) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := agent.Update(policy, own); err != nil {
		return err
	}
	r.agent, r.policy = agent, policy
	return nil
}

func (r *revoker) judgeAgain() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.agent == nil {
		return
	}
	if err := r.agent.Update(r.policy, nil); err != nil && !errors.Is(err, net.ErrClosed) {
		slog.Error("open connections were not judged again", "error", err)
	}
}

// The recipe ends here.

// A crlSite is a CA's web server.
type crlSite struct {
	*httptest.Server
	crl    atomic.Pointer[[]byte] // nil while the server is down
	number int64
}

func newCRLSite(t *testing.T) *crlSite {
	s := new(crlSite)
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if crl := s.crl.Load(); crl != nil {
			_, _ = w.Write(*crl)
		} else {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	t.Cleanup(s.Close)
	return s
}

func (s *crlSite) publish(revoked ...*testpki.Cert) {
	s.number++
	s.crl.Store(new(publicCA.EditedCRL(func(crl *x509.RevocationList) {
		crl.Number, crl.NextUpdate = big.NewInt(s.number), time.Now().Add(time.Hour)
	}, revoked...)))
}

// carrier returns a client whose certificate names this site.
func (s *crlSite) carrier(t *testing.T) (*node, *testpki.Cert) {
	cert := publicCA.Issue(testpki.Spec{Names: []string{"DNS:carrier.test"},
		Edit: func(c *x509.Certificate) { c.CRLDistributionPoints = []string{s.URL + "/1.crl"} }})
	return newNode(t, sipgotrust.Config{Policy: publicPolicy(), TLS: cert.Config()}), cert
}

// start runs the recipe with its copies in dir. The clock of its policy is ahead by *skew.
func (s *crlSite) start(t *testing.T, dir string, skew *atomic.Int64) (address string, refusals chan error, stop func() error) {
	t.Helper()
	config, refusals := hostConfig("example.test"), make(chan error, 10)
	config.OnRefused, config.Locator.Resolver = sendErrorTo(refusals), newResolver(t, nil)
	config.Policy.Now = func() time.Time { return time.Now().Add(time.Duration(skew.Load())) }
	r := s.revoker(t, dir)
	config.Policy.CheckRevocation = r.fetcher.Check
	n := newNode(t, config)
	require.NoError(t, r.update(n.Agent, config.Policy, nil))
	return n.serve(t), refusals, func() error { return errors.Join(n.Close(), r.fetcher.Close()) }
}

func (s *crlSite) revoker(t *testing.T, dir string) *revoker {
	r := testpki.Must(newRevoker(crlfetch.Config{Dir: dir, Client: s.Client(), Refresh: 5 * moment, Timeout: patience}))
	t.Cleanup(func() { _ = r.fetcher.Close() })
	return r
}

func TestCRLFetchForATrunk(t *testing.T) {
	ca := newCRLSite(t)
	ca.publish()
	r := ca.revoker(t, "")
	trunks := []trunk{{domain: "carrier.test", policy: siptrust.Policy{Roots: publicCA.Pool(), CheckRevocation: r.fetcher.Check}}}
	config, refusals := testpki.Must(trunksConfig(hostConfig("example.test").TLS.Certificates[0], trunks)), make(chan error, 10)
	config.OnRefused = sendErrorTo(refusals)
	n := newNode(t, config)
	require.NoError(t, r.update(n.Agent, config.Policy, nil))
	carrier, cert := ca.carrier(t)
	require.NoError(t, carrier.ping(t, "example.test", n.serve(t)))

	ca.publish(cert)

	assert.ErrorIs(t, receive(t, refusals), siptrust.ErrRevoked)
}

func TestCRLFetchBringsNoWithdrawnCABack(t *testing.T) {
	ca := newCRLSite(t)
	ca.publish()
	r, config := ca.revoker(t, ""), hostConfig("example.test")
	config.Policy.CheckRevocation = r.fetcher.Check
	n := newNode(t, config)
	require.NoError(t, r.update(n.Agent, config.Policy, nil))
	address := n.serve(t)
	carrier, _ := ca.carrier(t)
	require.NoError(t, carrier.ping(t, "example.test", address))

	config.Policy.Roots = testpki.NewRoot("Another CA").Pool()
	require.NoError(t, r.update(n.Agent, config.Policy, config.TLS))
	r.judgeAgain() // as each fetch does

	assert.Error(t, carrier.ping(t, "example.test", address))
}

func TestCRLFetchDropsAPeerThatIsRevoked(t *testing.T) {
	ca, dir := newCRLSite(t), t.TempDir()
	ca.publish()
	address, refusals, stop := ca.start(t, dir, new(atomic.Int64))
	good, _ := ca.carrier(t)
	stolen, stolenCert := ca.carrier(t)
	require.NoError(t, good.ping(t, "example.test", address))
	require.NoError(t, stolen.ping(t, "example.test", address))

	ca.publish(stolenCert)
	require.ErrorIs(t, receive(t, refusals), siptrust.ErrRevoked)
	eventually(t, "its connection closes with no traffic", func() bool { return len(stolen.connections()) == 0 })
	assert.Len(t, good.connections(), 1)

	// After a restart with the CA down, the copy on disk still tells the two apart.
	require.NoError(t, stop())
	ca.crl.Store(nil)
	address, refusals, _ = ca.start(t, dir, new(atomic.Int64))
	require.NoError(t, good.ping(t, "example.test", address))
	require.Error(t, stolen.ping(t, "example.test", address))
	assert.ErrorIs(t, receive(t, refusals), siptrust.ErrRevoked)
}

func TestCRLFetchDropsAPeerWhoseCRLHasLapsed(t *testing.T) {
	ca, skew := newCRLSite(t), new(atomic.Int64)
	ca.publish()
	address, refusals, _ := ca.start(t, t.TempDir(), skew)
	carrier, _ := ca.carrier(t)
	require.NoError(t, carrier.ping(t, "example.test", address))

	ca.crl.Store(nil)
	skew.Store(int64(2 * time.Hour))
	assert.ErrorIs(t, receive(t, refusals), siptrust.ErrRevocationUnknown)
}
