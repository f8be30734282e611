package crlfetch_test

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestNewRefuses(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	for _, tt := range []struct {
		name   string
		config crlfetch.Config
		says   string
	}{
		{"a negative Timeout", crlfetch.Config{Timeout: -1}, "Timeout"},
		{"a negative Refresh", crlfetch.Config{Refresh: -1}, "Refresh"},
		{"a negative MaxBytes", crlfetch.Config{MaxBytes: -1}, "MaxBytes"},
		{"no room for one CRL", crlfetch.Config{MaxBytes: 256}, "MaxBytes"},
		{"a Dir that is a file", crlfetch.Config{Dir: file}, "Dir"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			f, err := crlfetch.New(tt.config)
			verdict.Require(t, err, siptrust.ErrConfig, tt.says)
			assert.Nil(t, f)
		})
	}
}

func TestNilAndZeroArguments(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		leaf := s.leaf()
		for _, f := range []*crlfetch.Fetcher{nil, {}} {
			require.ErrorIs(t, check(f, leaf), siptrust.ErrConfig)
			require.ErrorIs(t, f.Close(), siptrust.ErrConfig)
		}
		f := s.fetcher(t, crlfetch.Config{})
		for _, blank := range []*x509.Certificate{nil, {}} {
			require.Error(t, f.Check(blank, s.ca.Certificate, time.Now()))
			require.Error(t, f.Check(leaf.Certificate, blank, time.Now()))
		}
	})
}

func TestOnFetchIsOptional(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f, err := crlfetch.New(crlfetch.Config{Client: s.client})
		require.NoError(t, err)
		requireGood(t, f, s.leaf())
		require.NoError(t, f.Close())
	})
}

// Agent.Update checks every open connection again, and so calls Check.
func TestOnFetchMayCallCheck(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		leaf, verdicts := s.leaf(), make(chan error, 2)
		var f *crlfetch.Fetcher
		f = s.fetcher(t, crlfetch.Config{OnFetch: func(string, error) {
			assert.Zero(t, timed(func() { verdicts <- check(f, leaf) }))
		}})
		requireGood(t, f, leaf)
		require.NoError(t, <-verdicts)
		s.publish(s.crl(2, leaf))
		require.ErrorIs(t, <-verdicts, siptrust.ErrRevoked, "it sees the new copy")
	})
}

func TestSlowOnFetchHoldsUpNoCheck(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f := s.fetcher(t, crlfetch.Config{OnFetch: func(string, error) { time.Sleep(time.Minute) }})
		for _, leaf := range shards(s, 10) {
			assert.Zero(t, timed(func() { requireGood(t, f, leaf) }))
		}
		pass(10 * time.Minute)
	})
}

// A bubble also fails its test if a goroutine outlives it.
func TestCloseEndsDownloadsAndWaits(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.handle(silent)
		f, results := s.fetcher(t, crlfetch.Config{}), make(chan error)
		for _, leaf := range shards(s, 5) { // some of them wait for their turn
			go func() { results <- check(f, leaf) }()
		}
		pass(0)
		require.Len(t, s.visited(), 2)
		assert.Zero(t, timed(func() {
			require.NoError(t, f.Close())
			for range 5 {
				require.Error(t, <-results)
			}
		}))
		// While Close is at work, one that waits may take the turn of one that has ended.
		begun := len(s.visited())
		pass(day)
		assert.Len(t, s.visited(), begun)
		assert.Empty(t, s.reported(), "closing is no failure of the server")
	})
}

func TestCloseWaitsForOnFetch(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f := s.fetcher(t, crlfetch.Config{OnFetch: func(string, error) { time.Sleep(time.Minute) }})
		requireGood(t, f, s.leaf())
		assert.Equal(t, time.Minute, timed(func() { require.NoError(t, f.Close()) }))
	})
}

func TestNothingIsFetchedAfterClose(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f, revoked := s.fetcher(t, crlfetch.Config{}), s.leaf()
		s.publish(s.crl(1, revoked))
		requireRevoked(t, f, revoked)
		require.NoError(t, f.Close())

		requireRevoked(t, f, revoked)
		requireGood(t, f, leafOf(s.ca, s.url, "http://crl.example/new"))
		assert.Zero(t, timed(func() { requireUnknown(t, f, leafOf(s.ca, "http://crl.example/new"), "closed") }))
		pass(day)
		assert.Len(t, s.visited(), 1)
	})
}
