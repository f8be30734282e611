// Package crlfetch downloads the CRLs that certificates name, and keeps them fresh. Public CAs
// spread their revocations over many CRLs, so nobody can supply those as files.
//
//	fetcher, err := crlfetch.New(crlfetch.Config{Dir: "/var/cache/myservice/crls"})
//	defer fetcher.Close()
//	policy := siptrust.Policy{CheckRevocation: fetcher.Check}
//
// A certificate chooses the URL, so the package is wary of it. It follows only http: distribution
// points, at most three for a certificate, with no user name and no redirect. Its own client dials
// only port 80 of public addresses. It makes at most eight requests at once, and two to one host.
//
// # Compatibility
//
// A program that is written against this package keeps working with every later release, and every
// later release reads the folder that this one writes. Structs may gain fields, so name the fields
// in your literals.
package crlfetch

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/siptrust/siptrust/internal/crl"
	"github.com/siptrust/siptrust/internal/fault"
)

const (
	defaultTimeout  = 2 * time.Second
	defaultRefresh  = time.Hour
	defaultMaxBytes = 256 << 20

	// leastBytes is what each CRL counts as at least, which bounds their number.
	leastBytes = 256 << 10

	maxPoints = 3 // of one certificate
)

// Config is the input to [New]. The zero value works.
type Config struct {
	// Dir is where copies outlast a restart. It is made if need be. "" means nowhere.
	Dir string

	// Client makes the requests. nil means one that dials only port 80 of public addresses, with
	// no proxy. Set it for a CA on your own network. Its redirects are never followed.
	Client *http.Client

	// Timeout is how long a check waits for the first copy of a CRL. 0 means two seconds. The
	// download goes on for up to a minute.
	Timeout time.Duration

	// Refresh is how often each CRL is fetched again. 0 means an hour. It is sooner if that would
	// be past halfway to the CRL's nextUpdate.
	Refresh time.Duration

	// MaxBytes bounds the copies together. 0 means 256 MiB. One CRL may be a quarter of that, and
	// counts as 256 KiB at least. To make room, the copy that was used longest ago is dropped.
	MaxBytes int

	// OnFetch is told when a copy is new or has changed, with a nil error. It is also told when a
	// fetch has failed, or a copy could not be saved. Call sipgotrust's Agent.Update from it, so
	// that a revocation closes open connections. It is called from many goroutines, and must not
	// call [Fetcher.Close].
	//
	// It is not told when a copy that was dropped to make room comes back with the same entries.
	OnFetch func(url string, err error)
}

// A Fetcher holds copies of CRLs. It is safe for concurrent use.
type Fetcher struct {
	// These never change.
	config     Config // with its defaults filled in
	folder     folder
	downloader *downloader
	ctx        context.Context // ends with Close
	cancel     context.CancelFunc
	workers    sync.WaitGroup // a goroutine for each source

	table     table
	histories histories
}

// New returns a Fetcher, or siptrust.ErrConfig. It sends no request.
func New(config Config) (*Fetcher, error) {
	if config.Timeout < 0 || config.Refresh < 0 {
		return nil, fmt.Errorf("%w: crlfetch.Config has a negative Timeout or Refresh", fault.ErrConfig)
	}
	config.Timeout = cmp.Or(config.Timeout, defaultTimeout)
	config.Refresh = cmp.Or(config.Refresh, defaultRefresh)
	config.MaxBytes = cmp.Or(config.MaxBytes, defaultMaxBytes)
	if config.MaxBytes < leastBytes {
		return nil, fmt.Errorf("%w: crlfetch.Config.MaxBytes is %d, and one CRL counts as %d", fault.ErrConfig, config.MaxBytes, leastBytes)
	}
	if config.OnFetch == nil {
		config.OnFetch = func(string, error) {}
	}

	maxSize := min(config.MaxBytes/4, fault.MaxCRLFileSize)
	f := &Fetcher{config: config, folder: folder{config.Dir, maxSize}, downloader: newDownloader(config.Client, maxSize)}
	files, err := f.folder.open()
	if err != nil {
		return nil, fmt.Errorf("%w: crlfetch.Config.Dir: %w", fault.ErrConfig, err)
	}
	f.table.init(config.MaxBytes, files)
	f.ctx, f.cancel = context.WithCancel(context.Background()) //nolint:gosec // Close calls it
	return f, nil
}

var errNoFetcher = fmt.Errorf("%w: the Fetcher is not from crlfetch.New", fault.ErrConfig)

// Check fits siptrust's Policy.CheckRevocation. It returns nil for a good certificate,
// siptrust.ErrRevoked for a revoked one, and otherwise why its status is unknown. It judges as
// Policy.CRLs does, so even a stale copy revokes. It takes for granted that issuer has signed cert.
//
// Check waits only for the first copy of a CRL, and only once. With the copies in hand it does no I/O.
// If a copy is stale at now, as after a laptop's sleep, Check starts a fetch and does not wait for it.
func (f *Fetcher) Check(cert, issuer *x509.Certificate, now time.Time) error {
	if f == nil || f.ctx == nil {
		return errNoFetcher
	}
	if cert == nil || issuer == nil {
		return fmt.Errorf("%w: Check needs a certificate and its issuer", fault.ErrConfig)
	}
	if now.IsZero() {
		now = time.Now()
	}
	urls := pointsOf(cert)
	if len(urls) == 0 {
		return errors.New("crlfetch: the certificate names no http: URL for its CRL, or only one with a user name; put the CRL in Policy.CRLs")
	}
	// A source keeps its first issuer. One that can sign no CRL would stand in the way of its reissue.
	if !crl.MaySignCRLs(issuer) {
		return fmt.Errorf("crlfetch: no CRL of %s counts, since that CA's keyUsage lacks cRLSign", fault.Name(issuer.Subject))
	}

	var sources []*source
	for _, url := range urls {
		if s := f.table.find(url, issuer); s != nil {
			s.wakeIfStale(now)
			if s.lastFailure() != nil { // the cause may be an odd certificate that came before this one
				s.offer(cert)
			}
			sources = append(sources, s)
		}
	}
	if known, err := judge(sources, cert, issuer, now); known {
		return err
	}
	if sources = f.start(urls, cert, issuer); sources == nil {
		return errors.New("crlfetch: the Fetcher is closed, and has no current CRL for the certificate")
	}
	return awaitFirstCopies(sources, cert, issuer, now)
}

// pointsOf returns the distribution points that may be followed.
func pointsOf(cert *x509.Certificate) (urls []string) {
	for _, url := range cert.CRLDistributionPoints {
		if mayFollow(url) && len(urls) < maxPoints {
			urls = append(urls, url)
		}
	}
	return urls
}

// mayFollow does without url.Parse, since it runs in every check.
func mayFollow(url string) bool {
	scheme, rest, _ := strings.Cut(url, "://")
	authority, _, _ := strings.Cut(rest, "/")
	hasHost := authority != "" && authority[0] != ':' // an empty one would dial this machine
	hasUser := strings.Contains(authority, "@")
	return strings.EqualFold(scheme, "http") && hasHost && !hasUser
}

// judge reports whether the copies in hand show a certificate to be good or revoked.
func judge(sources []*source, cert, issuer *x509.Certificate, now time.Time) (known bool, err error) {
	for _, s := range sources {
		held := s.held.Load()
		if held == nil {
			continue
		}
		status := held.Status(cert, issuer, now)
		if status.IsRevoked() {
			return true, fmt.Errorf("%w: its serial is %X, and the CRL at %s %s; the peer needs a new certificate",
				fault.ErrRevoked, cert.SerialNumber, fault.Quote(s.url), status.Why())
		}
		known = known || status.IsGood()
	}
	return known, nil
}

// start returns the source of each URL, and starts those that are new. After Close it returns nil.
func (f *Fetcher) start(urls []string, cert, issuer *x509.Certificate) (sources []*source) {
	for _, url := range urls {
		s, dropped := f.table.findOrAdd(url, issuer, func() *source {
			if f.ctx.Err() != nil {
				return nil
			}
			s := f.newSource(url, cert, issuer)
			f.workers.Go(s.run)
			return s
		})
		f.folder.remove(dropped)
		if s == nil {
			return nil
		}
		s.offer(cert)
		sources = append(sources, s)
	}
	return sources
}

// awaitFirstCopies waits until a copy tells, or none of the sources is worth waiting for.
func awaitFirstCopies(sources []*source, cert, issuer *x509.Certificate, now time.Time) error {
	settled := make(chan struct{}, len(sources))
	for _, s := range sources {
		defer context.AfterFunc(s.firstTry, func() { settled <- struct{}{} })()
	}
	for range sources {
		<-settled
		if known, err := judge(sources, cert, issuer, now); known {
			return err
		}
	}
	var reasons []error
	for _, s := range sources {
		reasons = append(reasons, s.whyUnknown(cert, issuer, now))
	}
	return errors.Join(reasons...)
}

// Close ends the downloads and the refreshing. After it, Check judges by the copies in hand.
func (f *Fetcher) Close() error {
	if f == nil || f.ctx == nil {
		return errNoFetcher
	}
	f.table.exclusively(f.cancel) // so that no source starts during the wait
	f.workers.Wait()
	return nil
}
