package crlfetch_test

import (
	"crypto/x509"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const day = 24 * time.Hour

func TestRefreshNeedsNoTraffic(t *testing.T) {
	for _, tt := range []struct {
		name                 string
		refresh, lasts, want time.Duration
	}{
		{"hourly by default", 0, day, time.Hour},
		{"Refresh", 5 * time.Minute, day, 5 * time.Minute},
		{"halfway to nextUpdate, if that is sooner", 0, 90 * time.Minute, 45 * time.Minute},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				s.publish(s.ca.EditedCRL(lasting(1, 0, tt.lasts)))
				f, leaf := s.fetcher(t, crlfetch.Config{Refresh: tt.refresh}), s.leaf()
				requireGood(t, f, leaf)
				s.publish(s.crl(2, leaf))

				pass(tt.want)
				assert.Equal(t, []time.Duration{tt.want}, s.gaps())
				assert.Equal(t, []report{{s.url, nil}, {s.url, nil}}, s.reported())
				requireRevoked(t, f, leaf)
			})
		})
	}
}

func TestUnchangedCRLIsNoNews(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		first, second := s.crl(1), s.crl(2)
		s.publish(first)
		f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
		requireGood(t, f, leaf)
		pass(2 * time.Hour)
		require.Len(t, s.reported(), 1)
		s.publish(second)
		pass(2 * time.Hour)

		var sent []string
		for _, v := range s.visited() {
			sent = append(sent, v.ifNoneMatch)
		}
		assert.Equal(t, []string{"", etagOf(first), etagOf(first), etagOf(first), etagOf(second)}, sent)
		assert.Equal(t, []report{{s.url, nil}, {s.url, nil}}, s.reported())
		requireGood(t, f, leaf)
	})
}

func TestUnchangedCRLIsNoNewsFromAServerWithoutETags(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		file := s.crl(1)
		s.handle(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(file) })
		requireGood(t, s.fetcher(t, crlfetch.Config{}), s.leaf())
		pass(3 * time.Hour)
		assert.Equal(t, []time.Duration{time.Hour, time.Hour, time.Hour}, s.gaps())
		assert.Len(t, s.reported(), 1)
	})
}

func TestFailuresBackOffFromOneSecond(t *testing.T) {
	for name, fault := range map[string]func(*site){
		"the server is down": func(s *site) { s.handle(down) },
		"its CRL is stale":   func(s *site) { s.publish(s.ca.EditedCRL(lasting(1, -2*time.Hour, -time.Hour))) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				fault(s)
				f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
				for range 15 { // traffic does not hasten it
					requireUnknown(t, f, leaf)
					pass(time.Second)
				}
				require.Equal(t, []time.Duration{time.Second, 2 * time.Second, 4 * time.Second, 8 * time.Second}, s.gaps())
				failures := slices.DeleteFunc(s.reported(), func(r report) bool { return r.err == nil })
				require.Len(t, failures, 5)

				s.publish(s.crl(2))
				pass(16 * time.Second)
				requireGood(t, f, leaf)
			})
		})
	}
}

func TestLongestBackOff(t *testing.T) {
	for _, tt := range []struct {
		name          string
		refresh, want time.Duration
	}{
		{"five minutes", 0, 5 * time.Minute},
		{"Refresh, if that is shorter", time.Minute, time.Minute},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				s.handle(down)
				requireUnknown(t, s.fetcher(t, crlfetch.Config{Refresh: tt.refresh}), s.leaf())
				pass(3 * time.Hour)
				assert.Equal(t, tt.want, slices.Max(s.gaps()))
			})
		})
	}
}

func TestSuccessEndsTheBackOff(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.handle(down)
		f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
		requireUnknown(t, f, leaf)
		pass(time.Second)
		s.publish(s.crl(1))
		pass(2 * time.Second)
		s.handle(down)
		pass(time.Hour + time.Second)
		assert.Equal(t, []time.Duration{time.Second, 2 * time.Second, time.Hour, time.Second}, s.gaps())
	})
}

func TestCopyServesThroughAnOutageUntilItIsStale(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		good, revoked := s.leaf(), s.leaf()
		s.publish(s.ca.EditedCRL(lasting(1, 0, day), revoked))
		f := s.fetcher(t, crlfetch.Config{})
		requireGood(t, f, good)

		s.handle(down)
		pass(day)
		requireGood(t, f, good)
		pass(time.Second)
		requireUnknown(t, f, good, "stale", "503")
		requireRevoked(t, f, revoked)
	})
}

// Halving the time that is left would make ever more requests as nextUpdate nears.
func TestCAThatPublishesLateIsNotFlooded(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.publish(s.ca.EditedCRL(lasting(1, 0, time.Hour)))
		requireGood(t, s.fetcher(t, crlfetch.Config{}), s.leaf())
		pass(2 * time.Hour)
		assert.GreaterOrEqual(t, slices.Min(s.gaps()), time.Second)
	})
}

func TestDownloadEndsAfterAMinute(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.handle(silent)
		f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
		waited := timed(func() { requireUnknown(t, f, leaf) })
		s.publish(s.crl(1))
		pass(time.Minute - waited - time.Millisecond)
		require.Empty(t, s.reported())
		pass(time.Millisecond)
		require.Len(t, s.reported(), 1)
		require.Error(t, s.reported()[0].err)

		pass(time.Second)
		requireGood(t, f, leaf)
	})
}

// Nothing protects plain HTTP, so anyone on the path can offer a file that lifts a revocation.
func TestWhatACopyGivesWayTo(t *testing.T) {
	for _, tt := range []struct {
		name     string
		offer    func(s *site) []byte
		replaces bool
	}{
		{"a newer CRL", func(s *site) []byte { return s.crl(6) }, true},
		{"a later one of the same number", func(s *site) []byte { return s.crl(5) }, true},
		{"not an older one, whatever its date", func(s *site) []byte { return s.crl(4) }, false},
		{"not another of the same number and date", func(s *site) []byte { return s.ca.EditedCRL(lasting(5, -time.Minute, day)) }, false},
		{"not one that is not yet in force", func(s *site) []byte { return s.ca.EditedCRL(lasting(6, day, 2*day)) }, false},
		{"not one by another key", func(*site) []byte { return testpki.NewRoot("CA").EditedCRL(lasting(6, 0, day)) }, false},
		{"not one in another name", func(s *site) []byte {
			return testpki.SelfSigned(testpki.Spec{Names: []string{"CN:Other"}, CA: true, Key: s.ca.Key}).EditedCRL(lasting(6, 0, day))
		}, false},
		{"not one for other certificates", func(s *site) []byte { return s.ca.EditedCRL(extended(6, scopedTo("http://crl.example/other"))) }, false},
		{"not a delta", func(s *site) []byte { return s.ca.EditedCRL(extended(6, deltaIndicator)) }, false},
		{"not one that we cannot read in full", func(s *site) []byte { return s.ca.EditedCRL(extended(6, unknownCritical)) }, false},
		{"not a web page", func(*site) []byte { return []byte("<html>") }, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				good, held := s.leaf(), s.leaf()
				s.publish(s.crl(5, held))
				config := crlfetch.Config{Dir: t.TempDir()}
				f := s.fetcher(t, config)
				requireRevoked(t, f, held)

				pass(time.Minute)
				s.publish(tt.offer(s))
				pass(time.Hour)
				require.Greater(t, len(s.visited()), 1)
				assert.Equal(t, tt.replaces, check(f, held) == nil)
				requireGood(t, f, good)

				require.NoError(t, f.Close())
				s.handle(down)
				f = s.fetcher(t, config)
				assert.Equal(t, tt.replaces, check(f, held) == nil, "after a restart")
				requireGood(t, f, good)
			})
		})
	}
}

// Had its ETag been kept, the server would never send it again.
func TestCRLThatCameEarlyIsTakenOnceItIsInForce(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
		requireGood(t, f, leaf)
		s.publish(s.ca.EditedCRL(lasting(2, 90*time.Minute, day), leaf))
		pass(3 * time.Hour)
		requireRevoked(t, f, leaf)
	})
}

func TestWrongFirstCopyGivesWayWhateverItsNumber(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.publish(s.ca.EditedCRL(extended(9, scopedTo("http://crl.example/other"))))
		f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
		requireUnknown(t, f, leaf)
		s.publish(s.crl(1))
		pass(time.Second)
		requireGood(t, f, leaf)
	})
}

// The odd certificate names the URL, but is outside the scope of the CRL there.
func TestOddCertificateKeepsNoRevocationOut(t *testing.T) {
	const scope = "ldap://crl.example/ca"
	for _, tt := range []struct {
		name       string
		oddIsFirst bool
		download   time.Duration
	}{
		{"it comes first", true, 0},
		{"it starts a download that both wait for", true, 3 * time.Second},
		{"it comes last", false, 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				odd, usual := s.leaf(), leafOf(s.ca, s.url, scope)
				s.handle(after(tt.download, serving(s.ca.EditedCRL(extended(1, scopedTo(scope))))))
				f := s.fetcher(t, crlfetch.Config{Timeout: time.Minute})
				if tt.oddIsFirst {
					go func() { assert.Error(t, check(f, odd)) }()
					pass(time.Second)
					requireGood(t, f, usual)
				} else {
					requireGood(t, f, usual)
					requireUnknown(t, f, odd)
				}
				s.publish(s.ca.EditedCRL(extended(2, scopedTo(scope)), usual))
				pass(time.Hour)
				requireRevoked(t, f, usual)
			})
		})
	}
}

func TestOneCACannotSpoilAnothersCopy(t *testing.T) {
	for name, rival := range map[string]func(*site) *testpki.Cert{
		"one of another name":  func(*site) *testpki.Cert { return testpki.NewRoot("Rival") },
		"one of the same name": func(*site) *testpki.Cert { return testpki.NewRoot("CA") },
		"one with the same key": func(s *site) *testpki.Cert {
			return testpki.SelfSigned(testpki.Spec{Names: []string{"CN:Rival"}, CA: true, Key: s.ca.Key})
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				ours, theirs := s.leaf(), leafOf(rival(s), s.url)
				config := crlfetch.Config{Dir: t.TempDir()}
				f := s.fetcher(t, config)
				requireUnknown(t, f, theirs)
				requireGood(t, f, ours)

				s.publish(theirs.Issuer.EditedCRL(lasting(9, 0, day), ours))
				pass(2 * time.Hour)
				requireGood(t, f, theirs)
				requireGood(t, f, ours)

				require.NoError(t, f.Close())
				s.handle(down)
				f = s.fetcher(t, config)
				requireGood(t, f, theirs)
				requireGood(t, f, ours)
			})
		})
	}
}

// A laptop's timers stand still while it sleeps, so only the time that Check is given shows the lapse.
func TestCheckThatFindsItsCopyStaleStartsAFetch(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		const day = 24 * time.Hour
		s.publish(s.ca.EditedCRL(lasting(1, 0, day)))
		f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
		checkAfterSleep := func() error { return f.Check(leaf.Certificate, s.ca.Certificate, time.Now().Add(2*day)) }
		requireGood(t, f, leaf)
		pass(time.Minute)
		requireGood(t, f, leaf)
		pass(time.Minute)
		require.Len(t, s.visited(), 1, "a current copy starts none")

		s.handle(after(time.Second, serving(s.ca.EditedCRL(lasting(2, 0, 7*day)))))
		require.ErrorContains(t, checkAfterSleep(), "stale")
		pass(time.Second)
		assert.NoError(t, checkAfterSleep())
	})
}

func TestChecksOfAStaleCopyKeepToTheBackoff(t *testing.T) {
	for name, handler := range map[string]http.HandlerFunc{"the CA is down": down, "the CA has nothing newer": nil} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
				requireGood(t, f, leaf)
				if handler != nil {
					s.handle(handler)
				}
				for range 200 {
					require.Error(t, f.Check(leaf.Certificate, s.ca.Certificate, time.Now().AddDate(1, 0, 0)))
					pass(100 * time.Millisecond)
				}
				assert.Equal(t, []time.Duration{time.Second, time.Second, 2 * time.Second, 4 * time.Second, 8 * time.Second}, s.gaps())
			})
		})
	}
}

func TestCAThatIsReissuedWithTheRightToSignCRLs(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		before := *s.ca.Certificate
		before.KeyUsage &^= x509.KeyUsageCRLSign
		f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
		require.ErrorContains(t, f.Check(leaf.Certificate, &before, time.Now()), "cRLSign")
		pass(time.Hour)

		requireGood(t, f, leaf)
		assert.ErrorContains(t, f.Check(leaf.Certificate, &before, time.Now()), "cRLSign", "the old certificate gains nothing")
	})
}
