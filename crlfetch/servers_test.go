package crlfetch_test

import (
	"context"
	"encoding/pem"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// The tests here speak real HTTP on loopback, by the real clock.
const patience, poll = time.Minute, 10 * time.Millisecond

func TestBrokenServerClearsNobodyAndRevokesNobody(t *testing.T) {
	s, _ := onLoopback(t)
	elsewhere, _ := onLoopback(t)
	leaf := s.leaf()
	listing := s.crl(1, leaf) // so that taking a bad answer for good would show
	elsewhere.publish(listing)

	for _, tt := range []struct {
		name    string
		handler http.HandlerFunc
		says    string
	}{
		{"it answers 503", down, "503"},
		{"it answers 404, with a CRL", func(w http.ResponseWriter, r *http.Request) {
			w.WriteHeader(http.StatusNotFound)
			serving(listing)(w, r)
		}, "404"},
		{"it answers 304 unasked", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNotModified) }, "304"},
		{"it redirects", http.RedirectHandler(elsewhere.url, http.StatusFound).ServeHTTP, "302 with a redirect"},
		{"it hangs up", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, "EOF"},
		{"it breaks off", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Length", strconv.Itoa(len(listing)+1))
			serving(listing)(w, r)
		}, "EOF"},
		{"it never ends", func(w http.ResponseWriter, _ *http.Request) {
			for err := error(nil); err == nil; {
				_, err = w.Write(make([]byte, 4096))
			}
		}, "MaxBytes"},
		{"an empty file", serving(nil), ""},
		{"a web page", serving([]byte("<html>Sign in</html>")), ""},
		{"the CA's certificate", serving(s.ca.Raw), "certificate"},
		{"half a CRL", serving(listing[:len(listing)/2]), ""},
		{"another CA's CRL", serving(testpki.NewRoot("Other").CRL(leaf)), ""},
		{"a CRL in the CA's name, by another key", serving(testpki.NewRoot("CA").CRL(leaf)), "signature"},
		{"the CRL for other certificates", serving(s.ca.EditedCRL(extended(1, scopedTo("http://crl.example/other")))), "other certificates"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			s.handle(tt.handler)
			failures := make(chan error, 100)
			f := s.fetcher(t, crlfetch.Config{Timeout: patience, MaxBytes: 1 << 20, OnFetch: func(url string, err error) {
				assert.Equal(t, s.url, url)
				if err != nil {
					failures <- err
				}
			}})
			requireUnknown(t, f, leaf, s.url, tt.says)
			require.ErrorContains(t, <-failures, tt.says)
		})
	}
	assert.Empty(t, elsewhere.visited())
	assert.Nil(t, s.client.CheckRedirect, "the caller's client is not changed")
}

func TestServerThatIsNotListening(t *testing.T) {
	s, server := onLoopback(t)
	server.Close()
	err := check(s.fetcher(t, crlfetch.Config{Timeout: patience}), s.leaf())
	require.ErrorAs(t, err, new(*net.OpError))
	require.NotErrorIs(t, err, siptrust.ErrRevoked)
}

func TestSlowServerServesALaterCheck(t *testing.T) {
	s, _ := onLoopback(t)
	leaf, file := s.leaf(), s.crl(1)
	held, release := context.WithCancel(t.Context())
	defer release()
	s.handle(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write(file[:10])
		_ = http.NewResponseController(w).Flush()
		<-held.Done()
		_, _ = w.Write(file[10:])
	})
	f := s.fetcher(t, crlfetch.Config{Timeout: 20 * time.Millisecond})
	requireUnknown(t, f, leaf)
	release()
	require.Eventually(t, func() bool { return check(f, leaf) == nil }, patience, poll)
	assert.Len(t, s.visited(), 1)
}

// Many private CAs publish what openssl ca writes.
func TestServerMaySendPEM(t *testing.T) {
	s, _ := onLoopback(t)
	revoked := s.leaf()
	s.publish(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: s.crl(1, revoked)}))
	f := s.fetcher(t, crlfetch.Config{Timeout: patience})
	requireRevoked(t, f, revoked)
	requireGood(t, f, s.leaf())
}

func TestDefaultClientRefusesLoopback(t *testing.T) {
	s := newSite()
	var connections atomic.Int64
	server := httptest.NewUnstartedServer(s)
	server.Config.ConnState = func(net.Conn, http.ConnState) { connections.Add(1) }
	server.Start()
	defer server.Close()

	f, err := crlfetch.New(crlfetch.Config{Timeout: patience})
	require.NoError(t, err)
	requireUnknown(t, f, leafOf(s.ca, server.URL+"/ca.crl"), "Config.Client")
	require.NoError(t, f.Close())
	assert.Zero(t, connections.Load())
}

func TestRestartDuringAnOutage(t *testing.T) {
	s, server := onLoopback(t)
	good, revoked := s.leaf(), s.leaf()
	s.publish(s.crl(1, revoked))
	config := crlfetch.Config{Dir: t.TempDir(), Timeout: patience}
	before := s.fetcher(t, config)
	requireGood(t, before, good)
	require.NoError(t, before.Close())
	server.Close()

	restarted := s.fetcher(t, config)
	requireGood(t, restarted, good)
	requireRevoked(t, restarted, revoked)

	config.Dir = ""
	requireUnknown(t, s.fetcher(t, config), good)
}
