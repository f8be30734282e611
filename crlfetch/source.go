package crlfetch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/siptrust/siptrust/internal/crl"
	"github.com/siptrust/siptrust/internal/fault"
)

// A source is one URL for one issuer. Each issuer has a copy of its own, so that one CA cannot
// spoil another's by naming its URL. A goroutine keeps that copy fresh.
type source struct {
	// These never change.
	fetcher  *Fetcher
	url      string
	issuer   *x509.Certificate
	file     string          // its name in the folder
	ctx      context.Context // ends when the source is dropped, or with Close
	drop     context.CancelCauseFunc
	firstTry context.Context // ends when checks are to wait no longer
	tried    context.CancelFunc
	wake     chan struct{} // holds a value once a check has found the copy stale

	held     atomic.Pointer[crl.Single]       // nil until there is a copy
	cert     atomic.Pointer[x509.Certificate] // one that a copy must cover
	failure  atomic.Pointer[error]            // of the last fetch
	lastUsed atomic.Int64                     // by the table's clock

	size int // what it counts as; the table's lock guards it

	// Only run uses these.
	etag    string            // of the copy
	entries [sha256.Size]byte // the copy's EntriesHash; zero with no copy
	unsaved bool              // the copy is newer than any in the folder
}

var errDropped = errors.New("it was dropped to make room")

func (f *Fetcher) newSource(url string, cert, issuer *x509.Certificate) *source {
	s := &source{fetcher: f, url: url, issuer: issuer, file: fileName(url, issuer), wake: make(chan struct{}, 1)}
	s.cert.Store(cert)
	s.ctx, s.drop = context.WithCancelCause(f.ctx)
	s.firstTry, s.tried = context.WithTimeout(s.ctx, f.config.Timeout)
	return s
}

// offer takes another certificate to hold copies against, unless the copy covers the present one.
// So one odd certificate cannot keep a good CRL out.
func (s *source) offer(cert *x509.Certificate) {
	if held := s.held.Load(); held == nil || held.CheckFit(s.cert.Load(), time.Now()) != nil {
		s.cert.Store(cert)
	}
}

// load takes the copy from the folder. A spoilt one is passed over, and the next fetch replaces it.
func (s *source) load() {
	der, err := s.fetcher.folder.read(s.file)
	if err != nil {
		return
	}
	saved, err := crl.ParseSingle(der, s.issuer)
	if err != nil {
		return
	}
	s.hold(saved)
	if saved.CheckCurrent(s.cert.Load(), time.Now()) == nil {
		s.tried()
	}
}

func (s *source) hold(next *crl.Single) {
	s.held.Store(next)
	s.entries = next.EntriesHash()
	s.fetcher.folder.remove(s.fetcher.table.resize(s, len(next.DER())))
}

var errNotSaved = errors.New("the copy is in use, but could not be saved")

// refresh fetches the CRL once. It counts as a failure if the copy is still not current after that.
func (s *source) refresh() (changed bool, err error) {
	changed, err = s.fetch()
	saveErr := s.save()
	if err == nil {
		err = cmp.Or(s.held.Load().CheckCurrent(s.cert.Load(), time.Now()), saveErr)
	}
	if err != nil {
		err = fmt.Errorf("crlfetch: %s: %w", fault.Quote(s.url), err)
	}
	return changed, err
}

func (s *source) fetch() (changed bool, err error) {
	file, err := s.fetcher.downloader.get(s.ctx, s.url, s.etag)
	if err != nil || file.notModified {
		return false, err
	}
	next, err := crl.ParseSingle(file.body, s.issuer)
	if err != nil {
		return false, err
	}
	if held := s.held.Load(); held != nil {
		if bytes.Equal(next.DER(), held.DER()) {
			s.etag = file.etag
			return false, nil
		}
		if err := s.checkSuccessor(held, next); err != nil {
			return false, fmt.Errorf("%w, so the last copy is kept", err)
		}
	}
	s.etag = file.etag
	s.hold(next)
	s.unsaved = true
	return true, nil
}

// save writes the copy to the folder, unless it is there. So each refresh tries a failed write again,
// and brings back a file that has gone.
func (s *source) save() error {
	held := s.held.Load()
	if held == nil || !s.unsaved && s.fetcher.folder.has(s.file) {
		return nil
	}
	if err := s.fetcher.folder.write(s.file, held.DER()); err != nil {
		return fmt.Errorf("%w: %w", errNotSaved, err)
	}
	s.unsaved = false
	return nil
}

// checkSuccessor keeps a good copy from giving way to a worse one. The download is over plain HTTP,
// so anyone on the path can serve any CRL that the issuer has ever signed.
func (s *source) checkSuccessor(held, next *crl.Single) error {
	cert, now := s.cert.Load(), time.Now()
	if err := next.CheckFit(cert, now); err != nil {
		return err
	}
	heldFits := held.CheckFit(cert, now) == nil
	if !heldFits || next.IsNewerThan(held) {
		return nil
	}
	// A CA that is restored from a backup may count its CRLs anew. A later date shows that this is no replay.
	replacesStale := held.CheckCurrent(cert, now) != nil && next.CheckCurrent(cert, now) == nil
	if replacesStale && next.IsLaterThan(held) {
		return nil
	}
	return errors.New("the CRL is not newer than the copy in hand")
}

// lastFailure returns nil unless the last fetch has failed.
func (s *source) lastFailure() error {
	if last := s.failure.Load(); last != nil {
		return *last
	}
	return nil
}

func (s *source) whyUnknown(cert, issuer *x509.Certificate, now time.Time) error {
	failure, held := s.lastFailure(), s.held.Load()
	if held == nil {
		return cmp.Or(failure, fmt.Errorf("crlfetch: %s: the first copy has not come yet, and Config.Timeout is %v", fault.Quote(s.url), s.fetcher.config.Timeout))
	}
	why := cmp.Or(held.Status(cert, issuer, now).Why(), "is not from the certificate's issuer")
	if failure != nil {
		return fmt.Errorf("crlfetch: the copy of the CRL %s; the last fetch: %w", why, failure)
	}
	return fmt.Errorf("crlfetch: the CRL at %s %s", fault.Quote(s.url), why)
}
