package crlfetch_test

import (
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// These tests are of a copy that was dropped to make room, and comes back.

// crowd starts a Fetcher with room for four CRLs, and checks six peers. Each OnFetch has it check
// them all again, as Agent.Update does.
func crowd(t *testing.T, s *site) {
	leaves, again := shards(s, 6), make(chan struct{}, 1)
	again <- struct{}{}
	f := s.fetcher(t, crlfetch.Config{MaxBytes: roomForFour, OnFetch: func(string, error) {
		select {
		case again <- struct{}{}:
		default:
		}
	}})
	go func() {
		for {
			select {
			case <-again:
			case <-t.Context().Done():
				return
			}
			for _, leaf := range leaves {
				_ = check(f, leaf) // only the downloads count
			}
		}
	}()
}

func TestMorePeersThanRoomComeToRest(t *testing.T) {
	for name, handler := range map[string]func(*site) http.HandlerFunc{
		"the CRL stays the same": func(s *site) http.HandlerFunc { return serving(s.crl(1)) },
		"the CA signs a CRL for each request": func(s *site) http.HandlerFunc {
			var number atomic.Int64
			return func(w http.ResponseWriter, r *http.Request) { serving(s.crl(number.Add(1)))(w, r) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				s.handle(after(10*time.Millisecond, handler(s)))
				crowd(t, s)
				pass(5 * time.Second)
				downloads := len(s.visited())
				require.LessOrEqual(t, downloads, 18)
				pass(50 * time.Minute)
				assert.Len(t, s.visited(), downloads)
			})
		})
	}
}

func TestMorePeersThanRoomKeepToTheBackoff(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.handle(after(10*time.Millisecond, down))
		crowd(t, s)
		pass(5 * time.Second)
		require.Less(t, len(s.visited()), 100)
		pass(time.Hour)
		downloads := len(s.visited())
		pass(10 * time.Minute)
		assert.Less(t, len(s.visited())-downloads, 100)
	})
}

func TestCopyThatComesBackIsReportedIfAVerdictMayChange(t *testing.T) {
	for _, tt := range []struct {
		name     string
		handler  func(s *site, leaf *testpki.Cert) http.HandlerFunc
		reported bool
	}{
		{"the same", func(s *site, _ *testpki.Cert) http.HandlerFunc { return serving(s.crl(2)) }, false},
		{"it revokes more", func(s *site, leaf *testpki.Cert) http.HandlerFunc { return serving(s.crl(2, leaf)) }, true},
		{"it cannot be had", func(*site, *testpki.Cert) http.HandlerFunc { return down }, true},
		{"a check has gone without it", func(s *site, _ *testpki.Cert) http.HandlerFunc {
			return after(2100*time.Millisecond, serving(s.crl(2)))
		}, true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				f, leaves := s.fetcher(t, crlfetch.Config{MaxBytes: roomForFour}), shards(s, 5)
				for _, leaf := range leaves {
					requireGood(t, f, leaf)
					pass(time.Second)
				}
				require.Len(t, s.reported(), 5)

				s.handle(tt.handler(s, leaves[0]))
				_ = check(f, leaves[0]) // each row has its own verdict
				pass(time.Second / 2)
				assert.Equal(t, tt.reported, len(s.reported()) > 5)
			})
		})
	}
}
