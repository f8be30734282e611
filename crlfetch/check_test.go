package crlfetch_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/crlfetch"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// scopedTo confines a CRL to the certificates that name url (RFC 5280, Section 5.2.5).
func scopedTo(url string) pkix.Extension {
	wrap := func(tag int, compound bool, content []byte) asn1.RawValue {
		return asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: tag, IsCompound: compound, Bytes: content}
	}
	uri := testpki.Must(asn1.Marshal(wrap(6, false, []byte(url))))
	fullName := testpki.Must(asn1.Marshal(wrap(0, true, uri)))
	point := testpki.Must(asn1.Marshal([]asn1.RawValue{wrap(0, true, fullName)}))
	return pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 28}, Critical: true, Value: point}
}

var (
	deltaIndicator  = pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 27}, Critical: true, Value: []byte{asn1.TagInteger, 1, 1}}
	unknownCritical = pkix.Extension{Id: asn1.ObjectIdentifier{1, 2, 3}, Critical: true, Value: asn1.NullBytes}
)

// extended is a current CRL with one more extension.
func extended(number int64, extension pkix.Extension) func(*x509.RevocationList) {
	return func(l *x509.RevocationList) {
		lasting(number, 0, 30*24*time.Hour)(l)
		l.ExtraExtensions = []pkix.Extension{extension}
	}
}

func TestCheckJudgesAsCRLsDoes(t *testing.T) {
	for _, tt := range []struct {
		name   string
		edit   func(*x509.RevocationList)
		clears bool
		says   string
	}{
		{"current", lasting(1, 0, time.Hour), true, ""},
		{"for this distribution point", extended(1, scopedTo(crlURL)), true, ""},
		{"stale", lasting(1, -2*time.Hour, -time.Hour), false, "stale"},
		{"a delta", extended(1, deltaIndicator), false, "delta"},
		{"with an unknown critical extension", extended(1, unknownCritical), false, "1.2.3"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				unlisted, listed := s.leaf(), s.leaf()
				s.publish(s.ca.EditedCRL(tt.edit, listed))
				f := s.fetcher(t, crlfetch.Config{})
				requireRevoked(t, f, listed)
				if tt.clears {
					requireGood(t, f, unlisted)
				} else {
					requireUnknown(t, f, unlisted, tt.says)
				}
			})
		})
	}
}

func TestCheckJudgesAtTheTimeThatItIsGiven(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
		requireGood(t, f, leaf)
		require.ErrorContains(t, f.Check(leaf.Certificate, s.ca.Certificate, time.Now().Add(31*24*time.Hour)), "stale")
		require.ErrorContains(t, f.Check(leaf.Certificate, s.ca.Certificate, time.Now().Add(-time.Hour)), "not in force")
		require.NoError(t, f.Check(leaf.Certificate, s.ca.Certificate, time.Time{}), "the zero time is the present")
	})
}

func TestCheckServesAPolicy(t *testing.T) {
	s, _ := onLoopback(t)
	ca := s.ca.Issue(testpki.Spec{Names: []string{"CN:Lower"}, CA: true, Edit: func(c *x509.Certificate) { c.CRLDistributionPoints = []string{s.url} }})
	lowerURL := strings.Replace(s.url, "ca.crl", "lower.crl", 1)
	good, revoked, pointless := leafOf(ca, lowerURL), leafOf(ca, lowerURL), leafOf(ca)
	files := http.NewServeMux()
	files.Handle("GET /ca.crl", serving(s.crl(1)))
	files.Handle("GET /lower.crl", serving(ca.CRL(revoked)))
	s.handle(files.ServeHTTP)

	p := siptrust.Policy{Roots: s.ca.Pool(), Cache: siptrust.NewChainCache(4), CheckRevocation: s.fetcher(t, crlfetch.Config{Timeout: time.Minute}).Check}
	for range 3 {
		for cert, want := range map[*testpki.Cert]error{good: nil, revoked: siptrust.ErrRevoked, pointless: siptrust.ErrRevocationUnknown} {
			verdict.Require(t, p.VerifyServer("a.example")(cert.State()), want)
		}
	}
	assert.Equal(t, []string{s.url, lowerURL}, s.visitedURLs(), "with its CRLs in hand, a peer causes no request")
}

func TestWhichDistributionPointsAreFollowed(t *testing.T) {
	const a, b, c, d = "http://a.example/crl", "http://b.example/crl", "http://c.example/crl", "http://d.example/crl"
	for _, tt := range []struct {
		name           string
		points, follow []string
	}{
		{"none", nil, nil},
		{"other schemes", []string{"https://a.example/crl", "ldap://a.example/cn=CA", "file:///ca.crl"}, nil},
		{"a user name", []string{"http://user@a.example/crl", "http://user:secret@a.example/crl"}, nil},
		{"no host", []string{"http:///crl", "http://:80/crl", "http:crl", "/crl"}, nil},
		{"not a URL", []string{"http://a.example/%zz"}, nil},
		{"a scheme in capitals", []string{"HTTP://a.example/crl"}, []string{a}},
		{"an at sign in the path", []string{a + "@1"}, []string{a + "@1"}},
		{"three at most", []string{a, b, c, d}, []string{a, b, c}},
		{"those that are not followed do not count", []string{"ldap://a", "ldap://b", "ldap://c", d}, []string{d}},
		{"the same one twice", []string{a, a}, []string{a}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				s.handle(down)
				err := check(s.fetcher(t, crlfetch.Config{}), leafOf(s.ca, tt.points...))
				require.Error(t, err)
				require.NotErrorIs(t, err, siptrust.ErrRevoked)
				assert.NotContains(t, err.Error(), "secret")
				assert.ElementsMatch(t, tt.follow, s.visitedURLs())
			})
		})
	}
}

func TestAnotherDistributionPointStandsIn(t *testing.T) {
	for name, fault := range map[string]http.HandlerFunc{"down": down, "silent": silent, "a web page": serving([]byte("<html>"))} {
		t.Run("the first is "+name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				const broken = "http://broken.example/ca.crl"
				good, revoked := leafOf(s.ca, broken, s.url), leafOf(s.ca, broken, s.url)
				hosts := http.NewServeMux()
				hosts.Handle("broken.example/", fault)
				hosts.Handle("/", serving(s.crl(1, revoked)))
				s.handle(hosts.ServeHTTP)

				f := s.fetcher(t, crlfetch.Config{})
				assert.LessOrEqual(t, timed(func() { requireGood(t, f, good) }), 2*time.Second)
				assert.Zero(t, timed(func() { requireRevoked(t, f, revoked) }))
			})
		})
	}
}

func TestCopiesFromTwoPointsThatDisagree(t *testing.T) {
	for _, tt := range []struct {
		name  string
		other func(s *site, leaf *testpki.Cert) []byte // beside a current CRL that clears the leaf
		want  error
	}{
		{"a stale one does no harm", func(s *site, _ *testpki.Cert) []byte { return s.ca.EditedCRL(lasting(1, -2*time.Hour, -time.Hour)) }, nil},
		{"a listing counts", func(s *site, leaf *testpki.Cert) []byte { return s.crl(3, leaf) }, siptrust.ErrRevoked},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, otherHost := range []string{"a.example/", "b.example/"} {
				inBubble(t, func(t *testing.T, s *site) {
					leaf := leafOf(s.ca, "http://a.example/crl", "http://b.example/crl")
					hosts := http.NewServeMux()
					hosts.Handle(otherHost, serving(tt.other(s, leaf)))
					hosts.Handle("/", serving(s.crl(2)))
					s.handle(hosts.ServeHTTP)

					f := s.fetcher(t, crlfetch.Config{})
					_ = check(f, leaf) // which goes by whichever copy comes first
					pass(0)
					verdict.Require(t, check(f, leaf), tt.want)
				})
			}
		})
	}
}

func TestCheckWaitsForAFirstCopyOnce(t *testing.T) {
	for _, tt := range []struct {
		name          string
		timeout, want time.Duration
	}{
		{"two seconds by default", 0, 2 * time.Second},
		{"Timeout", 5 * time.Second, 5 * time.Second},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				s.handle(after(50*time.Second, serving(s.crl(1))))
				f, leaf := s.fetcher(t, crlfetch.Config{Timeout: tt.timeout}), s.leaf()
				assert.Equal(t, tt.want, timed(func() { requireUnknown(t, f, leaf, s.url) }))
				assert.Zero(t, timed(func() { requireUnknown(t, f, s.leaf(), s.url) }))

				pass(50*time.Second - tt.want)
				requireGood(t, f, leaf)
				assert.Len(t, s.visited(), 1, "the first download went on")
			})
		})
	}
}

func TestCheckWaitsOneTimeoutForAllItsPoints(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.handle(silent)
		f, leaf := s.fetcher(t, crlfetch.Config{}), leafOf(s.ca, "http://a.example/crl", "http://b.example/crl", "http://c.example/crl")
		assert.Equal(t, 2*time.Second, timed(func() { requireUnknown(t, f, leaf) }))
	})
}

func TestCheckWaitsNeitherForARetryNorForARefresh(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f, leaf := s.fetcher(t, crlfetch.Config{}), s.leaf()
		s.handle(down)
		assert.Zero(t, timed(func() { requireUnknown(t, f, leaf, "503") }))

		s.handle(after(30*time.Second, serving(s.crl(1))))
		pass(10 * time.Second)
		require.Len(t, s.visited(), 2, "a retry is under way")
		assert.Zero(t, timed(func() { requireUnknown(t, f, leaf) }))

		pass(time.Minute)
		s.handle(silent)
		for len(s.visited()) == 2 { // until a refresh is under way
			pass(10 * time.Second)
		}
		assert.Zero(t, timed(func() { requireGood(t, f, leaf) }))
	})
}

func TestCrowdMakesOneRequest(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.handle(after(time.Second, serving(s.crl(1))))
		f := s.fetcher(t, crlfetch.Config{})
		var crowd sync.WaitGroup
		for range 100 {
			crowd.Go(func() { assert.NoError(t, check(f, s.leaf())) })
		}
		assert.Equal(t, time.Second, timed(crowd.Wait))
		assert.Len(t, s.visited(), 1)
	})
}

func TestRequestsAtOnce(t *testing.T) {
	for _, tt := range []struct {
		name, url string
		want      int
	}{
		{"eight in all", "http://%d.example/crl", 8},
		{"two to a host", "http://crl.example/%d", 2},
		{"whatever its port", "http://crl.example:80%02d/crl", 2},
	} {
		t.Run(tt.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s *site) {
				s.handle(after(time.Second, serving(s.crl(1))))
				f := s.fetcher(t, crlfetch.Config{Timeout: time.Minute})
				var crowd sync.WaitGroup
				for i := range 20 {
					crowd.Go(func() { assert.NoError(t, check(f, leafOf(s.ca, fmt.Sprintf(tt.url, i)))) })
				}
				pass(0)
				assert.Len(t, s.visited(), tt.want)
				crowd.Wait()
				assert.Len(t, s.visited(), 20, "the others had their turn")
			})
		})
	}
}

func TestLimitForAHostHoldsAsRequestsComeAndGo(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		f := s.fetcher(t, crlfetch.Config{})
		s.handle(silent)
		requireUnknown(t, f, leafOf(s.ca, "http://crl.example/stuck"))
		s.publish(s.crl(1))
		requireGood(t, f, leafOf(s.ca, "http://crl.example/done"))

		s.handle(silent)
		requireUnknown(t, f, leafOf(s.ca, "http://crl.example/second"))
		requireUnknown(t, f, leafOf(s.ca, "http://CRL.example/third"))
		assert.Equal(t, []string{"http://crl.example/stuck", "http://crl.example/done", "http://crl.example/second"}, s.visitedURLs())
	})
}

func TestSilentHostHoldsUpNoOther(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		hosts := http.NewServeMux()
		hosts.HandleFunc("silent.example/", silent)
		hosts.Handle("/", serving(s.crl(1)))
		s.handle(hosts.ServeHTTP)
		f := s.fetcher(t, crlfetch.Config{})
		for i := range 12 {
			requireUnknown(t, f, leafOf(s.ca, fmt.Sprint("http://silent.example/", i)))
		}
		assert.Zero(t, timed(func() { requireGood(t, f, s.leaf()) }))
	})
}

func entries(count int64) (listed []x509.RevocationListEntry) {
	for serial := range count {
		listed = append(listed, x509.RevocationListEntry{SerialNumber: big.NewInt(serial + 1), RevocationTime: time.Now()})
	}
	return listed
}

// BenchmarkCachedCheck sets a check against a CRL of 10,000 entries beside one signature check.
func BenchmarkCachedCheck(b *testing.B) {
	s := newSite()
	s.publish(s.ca.EditedCRL(func(l *x509.RevocationList) { l.RevokedCertificateEntries = entries(10_000) }))
	f, leaf, now := s.fetcher(b, crlfetch.Config{Timeout: time.Minute}), s.leaf(), time.Now()
	require.NoError(b, check(f, leaf))

	b.Run("work=signature", func(b *testing.B) {
		for b.Loop() {
			if err := leaf.CheckSignatureFrom(s.ca.Certificate); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("work=check", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			if err := f.Check(leaf.Certificate, s.ca.Certificate, now); err != nil {
				b.Fatal(err)
			}
		}
	})
}
