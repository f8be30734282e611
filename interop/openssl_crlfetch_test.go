package interop

import (
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/crlfetch"
)

// A publishingCA is the CA of the docs. It serves its CRL over HTTP, and its certificates say where.
type publishingCA struct {
	dir    string
	policy siptrust.Policy
	web    *httptest.Server
	revoke string // the script
}

func startPublishingCA(t *testing.T, domains ...string) publishingCA {
	t.Helper()
	dir, policy := issueAsDocumented(t)
	crlCommands := documented(t, "revocation.md", "openssl ca")
	shell(t, dir, "", crlCommands[0])

	// openssl writes a file in place, so the server has a copy that changes in one step.
	const publish = "openssl crl -in ca.crl -outform DER -out next.crl\nmv next.crl published.crl\n"
	shell(t, dir, "", publish)
	web := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, _ *http.Request) {
		crl, err := os.ReadFile(filepath.Join(dir, "published.crl"))
		assert.NoError(t, err)
		_, _ = out.Write(crl) // the client may have gone
	}))
	t.Cleanup(web.Close)

	issue := strings.TrimSpace(documented(t, "certificates.md", "openssl req")[1])
	for _, domain := range domains {
		shell(t, dir, domain, issue+" -addext crlDistributionPoints=URI:"+web.URL+"/ca.crl")
	}
	return publishingCA{dir, policy, web, crlCommands[1] + publish}
}

// A fetchingService is given no CRL. It fetches those that its peers' certificates name.
type fetchingService struct {
	service
	closed  chan closing
	refused chan error
}

type closing struct {
	sipgotrust.Connection
	cause error
}

func newFetchingService(t *testing.T, ca publishingCA, own *tls.Config) fetchingService {
	t.Helper()
	policy := ca.policy
	var agent atomic.Pointer[sipgotrust.Agent] // set before any peer can cause a fetch
	fetcher, err := crlfetch.New(crlfetch.Config{
		Client:  ca.web.Client(), // the default one refuses loopback
		Timeout: patience,
		Refresh: 100 * time.Millisecond,
		OnFetch: func(_ string, err error) {
			if assert.NoError(t, err) {
				assert.NoError(t, agent.Load().Update(policy, nil))
			}
		},
	})
	require.NoError(t, err)
	policy.CheckRevocation = fetcher.Check

	s := fetchingService{closed: make(chan closing, 100), refused: make(chan error, 100)}
	s.service = newService(t, sipgotrust.Config{
		Policy:    policy,
		TLS:       own,
		Allow:     siptrust.AllowAny(),
		Timeout:   patience,
		OnClosed:  func(c sipgotrust.Connection, cause error) { s.closed <- closing{c, cause} },
		OnRefused: func(_ net.Addr, err error) { s.refused <- err },
	})
	agent.Store(s.Agent)
	t.Cleanup(func() { assert.NoError(t, fetcher.Close()) })
	s.server.OnOptions(func(req *sip.Request, tx sip.ServerTransaction) { respond(req, tx, sip.StatusOK) })
	return s
}

func (s fetchingService) connectedTo() (domains []string) {
	for c := range s.Connections() {
		domains = append(domains, c.Peer.Identities[0].Domain)
	}
	return domains
}

func TestOpenSSLRevocationOverHTTP(t *testing.T) {
	ca := startPublishingCA(t, "us.test", "a.test", "b.test")
	us := newFetchingService(t, ca, keyPair(t, ca.dir, "us.test"))
	listener := us.listen(us.server.ServeTLS)
	connect := func(domain string) opensslPeer { return startOpenSSLClient(t, ca.dir, domain, listener) }
	dial := func(at netip.AddrPort) <-chan error { return us.options(t.Context(), "a.test", at) }

	// a.test has a connection in each role, and b.test has one.
	client, bystander := connect("a.test"), connect("b.test")
	client.await(t, client.ask())
	bystander.await(t, bystander.ask())
	server, serverAddr := startOpenSSLServer(t, ca.dir, "a.test")
	outcome := dial(serverAddr)
	server.answer(t)
	require.NoError(t, take(t, outcome))
	require.ElementsMatch(t, []string{"a.test", "a.test", "b.test"}, us.connectedTo())

	// From here, no traffic prompts a check.
	shell(t, ca.dir, "a.test", ca.revoke)
	for range 2 {
		closed := take(t, us.closed)
		assert.True(t, closed.Peer.Is("a.test"))
		require.ErrorIs(t, closed.cause, siptrust.ErrRevoked)
		require.ErrorIs(t, take(t, us.refused), siptrust.ErrRevoked)
	}
	assert.Equal(t, []string{"b.test"}, us.connectedTo())
	bystander.await(t, bystander.ask())

	connect("a.test")
	require.ErrorIs(t, take(t, us.refused), siptrust.ErrRevoked, "a.test connects again")
	require.ErrorIs(t, take(t, dial(serverAddr)), siptrust.ErrRevoked, "we dial it again")
}
