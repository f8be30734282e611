package recipes_test

import (
	"crypto/x509"
	"errors"
	"log/slog"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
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

// newRevokingAgent returns an Agent that refuses revoked peers, and drops those that are revoked
// later. It sets config's Policy.CheckRevocation. Call stop in place of the Agent's Close.
func newRevokingAgent(config *sipgotrust.Config, fetch crlfetch.Config) (agent *sipgotrust.Agent, stop func() error, err error) {
	// The Agent needs the Fetcher, and the Fetcher's callback needs the Agent. No CRL is
	// fetched before the Agent's first handshake, so the callback finds both variables set.
	var policy siptrust.Policy
	fetch.OnFetch = func(url string, err error) {
		if err != nil {
			slog.Warn("a CRL was not fetched", "url", url, "error", err)
		}
		// After a failure too: the copy in hand may have lapsed.
		if err := agent.Update(policy, nil); err != nil && !errors.Is(err, net.ErrClosed) {
			slog.Error("open connections were not judged again", "error", err)
		}
	}
	fetcher, err := crlfetch.New(fetch)
	if err != nil {
		return nil, nil, err
	}
	config.Policy.CheckRevocation = fetcher.Check
	policy = config.Policy
	agent, err = sipgotrust.New(*config)
	if err != nil {
		return nil, nil, errors.Join(err, fetcher.Close())
	}
	return agent, func() error { return errors.Join(agent.Close(), fetcher.Close()) }, nil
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

func (s *crlSite) publish(lasts time.Duration, revoked ...*testpki.Cert) {
	s.number++
	s.crl.Store(new(publicCA.EditedCRL(func(crl *x509.RevocationList) {
		crl.Number, crl.NextUpdate = big.NewInt(s.number), time.Now().Add(lasts)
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
	agent, stop, err := newRevokingAgent(&config, crlfetch.Config{Dir: dir, Client: s.Client(), Refresh: 5 * moment, Timeout: patience})
	require.NoError(t, err)
	t.Cleanup(func() { _ = stop() })
	return nodeOn(agent).serve(t), refusals, stop
}

func TestCRLFetchDropsAPeerThatIsRevoked(t *testing.T) {
	ca, dir := newCRLSite(t), t.TempDir()
	ca.publish(time.Hour)
	address, refusals, stop := ca.start(t, dir, new(atomic.Int64))
	good, _ := ca.carrier(t)
	stolen, stolenCert := ca.carrier(t)
	require.NoError(t, good.ping(t, "example.test", address))
	require.NoError(t, stolen.ping(t, "example.test", address))

	ca.publish(time.Hour, stolenCert)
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
	ca.publish(time.Hour)
	address, refusals, _ := ca.start(t, t.TempDir(), skew)
	carrier, _ := ca.carrier(t)
	require.NoError(t, carrier.ping(t, "example.test", address))

	ca.crl.Store(nil)
	skew.Store(int64(2 * time.Hour))
	assert.ErrorIs(t, receive(t, refusals), siptrust.ErrRevocationUnknown)
}
