package crlfetch_test

import (
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const crlURL = "http://crl.example/ca.crl"

// A site is a CA's web server, with the CA behind it. It notes what it is asked,
// and what a Fetcher reports of it.
type site struct {
	ca     *testpki.Cert
	url    string // of its CRL
	client *http.Client

	mu      sync.Mutex
	handler http.HandlerFunc
	visits  []visit
	reports []report
}

type visit struct {
	url, ifNoneMatch string
	at               time.Time
}

// A report is a call of OnFetch.
type report struct {
	url string
	err error
}

// newSite returns a site that is reached in memory, whatever host a URL names. It serves an empty CRL.
func newSite() *site {
	s := &site{ca: testpki.NewRoot("CA"), url: crlURL}
	s.client = &http.Client{Transport: s}
	s.publish(s.crl(1))
	return s
}

// onLoopback returns a site behind a real HTTP server.
func onLoopback(t testing.TB) (*site, *httptest.Server) {
	s := newSite()
	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	s.url, s.client = server.URL+"/ca.crl", server.Client()
	return s, server
}

// inBubble runs a test on a clock that jumps, so that hours take no time and every wait is exact.
func inBubble(t *testing.T, test func(t *testing.T, s *site)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newSite()) })
}

// pass moves a bubble's clock, and lets all that is then due finish.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	s.visits = append(s.visits, visit{"http://" + r.Host + r.URL.Path, r.Header.Get("If-None-Match"), time.Now()})
	handler := s.handler
	s.mu.Unlock()
	handler(w, r)
}

func (s *site) RoundTrip(r *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	s.ServeHTTP(recorder, r)
	if err := r.Context().Err(); err != nil {
		return nil, err
	}
	return recorder.Result(), nil
}

func (s *site) handle(handler http.HandlerFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handler = handler
}

func (s *site) publish(file []byte) { s.handle(serving(file)) }

func (s *site) visited() []visit {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.visits)
}

func (s *site) visitedURLs() (urls []string) {
	for _, v := range s.visited() {
		urls = append(urls, v.url)
	}
	return urls
}

// gaps are the times from each visit to the next.
func (s *site) gaps() (gaps []time.Duration) {
	visits := s.visited()
	for i := 1; i < len(visits); i++ {
		gaps = append(gaps, visits[i].at.Sub(visits[i-1].at))
	}
	return gaps
}

func (s *site) reported() []report {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.reports)
}

// fetcher returns a Fetcher with the site's client, which is closed when the test ends.
func (s *site) fetcher(t testing.TB, config crlfetch.Config) *crlfetch.Fetcher {
	t.Helper()
	config.Client = s.client
	if config.OnFetch == nil {
		config.OnFetch = func(url string, err error) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.reports = append(s.reports, report{url, err})
		}
	}
	f, err := crlfetch.New(config)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f
}

// leaf returns a new certificate that names the site's CRL.
func (s *site) leaf() *testpki.Cert { return leafOf(s.ca, s.url) }

func leafOf(ca *testpki.Cert, points ...string) *testpki.Cert {
	return ca.Issue(testpki.Spec{Names: []string{"URI:sip:a.example"}, Edit: func(c *x509.Certificate) { c.CRLDistributionPoints = points }})
}

// crl returns a CRL that is in force from this moment, for 30 days.
func (s *site) crl(number int64, revoked ...*testpki.Cert) []byte {
	return s.ca.EditedCRL(lasting(number, 0, 30*24*time.Hour), revoked...)
}

// lasting numbers a CRL, and sets its times from this moment.
func lasting(number int64, from, until time.Duration) func(*x509.RevocationList) {
	return func(l *x509.RevocationList) {
		l.Number.SetInt64(number)
		l.ThisUpdate, l.NextUpdate = time.Now().Add(from), time.Now().Add(until)
	}
}

func etagOf(file []byte) string { return fmt.Sprintf(`"%x"`, sha256.Sum256(file)) }

func serving(file []byte) http.HandlerFunc {
	etag := etagOf(file)
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", etag)
		if r.Header.Get("If-None-Match") == etag {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		_, _ = w.Write(file) // the client may have gone
	}
}

func down(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }

func silent(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

func after(delay time.Duration, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-time.After(delay):
			next(w, r)
		case <-r.Context().Done():
		}
	}
}

func check(f *crlfetch.Fetcher, cert *testpki.Cert) error {
	return f.Check(cert.Certificate, cert.Issuer.Certificate, time.Now())
}

func requireGood(t *testing.T, f *crlfetch.Fetcher, cert *testpki.Cert) {
	t.Helper()
	require.NoError(t, check(f, cert))
}

func requireRevoked(t *testing.T, f *crlfetch.Fetcher, cert *testpki.Cert) {
	t.Helper()
	require.ErrorIs(t, check(f, cert), siptrust.ErrRevoked)
}

func requireUnknown(t *testing.T, f *crlfetch.Fetcher, cert *testpki.Cert, says ...string) {
	t.Helper()
	err := check(f, cert)
	require.Error(t, err)
	require.NotErrorIs(t, err, siptrust.ErrRevoked)
	for _, text := range says {
		require.ErrorContains(t, err, text)
	}
}

// timed returns how far a bubble's clock moved during a call.
func timed(call func()) time.Duration {
	start := time.Now()
	call()
	return time.Since(start)
}
