package crl

import (
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

// A Single is one CRL that its issuer is known to have signed. It never changes.
type Single struct {
	Set
	list *list
}

// ParseSingle reads a file, and returns the first CRL in it that issuer has signed.
func ParseSingle(file []byte, issuer *x509.Certificate) (*Single, error) {
	lists, err := parseFile(file)
	if err != nil {
		return nil, err
	}
	for _, l := range lists {
		if nameKey(l.RawIssuer) != nameKey(issuer.RawSubject) {
			err = fmt.Errorf("the CRL is from %s, and not from %s", fault.Name(l.Issuer), fault.Name(issuer.Subject))
		} else if why := l.whyNotFrom(issuer, keyOf(issuer)); why != "" {
			err = fmt.Errorf("the CRL of %s %s", fault.Name(l.Issuer), why)
		} else {
			return &Single{newSet([]*list{l}), l}, nil
		}
	}
	return nil, err
}

// DER returns the CRL's bytes, which are not to be changed.
func (s *Single) DER() []byte { return s.list.der }

// EntriesHash is the same for two CRLs that list the same entries.
func (s *Single) EntriesHash() [sha256.Size]byte { return sha256.Sum256(s.list.entries.der) }

// CheckFit returns an error unless the CRL is complete, is in force, and covers a certificate.
// It may be stale.
func (s *Single) CheckFit(cert *x509.Certificate, now time.Time) error {
	if !s.list.scope.covers(cert) {
		return errors.New("the CRL is for other certificates, by its issuing distribution point")
	}
	if why := s.list.whyUnfit(now); why != "" {
		return errors.New("the CRL " + why)
	}
	return nil
}

// CheckCurrent is CheckFit that also refuses a stale CRL.
func (s *Single) CheckCurrent(cert *x509.Certificate, now time.Time) error {
	if err := s.CheckFit(cert, now); err != nil {
		return err
	}
	if why := s.list.defect(now); why != "" {
		return errors.New("the CRL " + why)
	}
	return nil
}

// IsNewerThan goes by the CRLs' numbers. If those do not tell, it goes by their dates.
func (s *Single) IsNewerThan(old *Single) bool {
	a, b := s.list, old.list
	if a.Number != nil && b.Number != nil && a.Number.Cmp(b.Number) != 0 {
		return a.Number.Cmp(b.Number) > 0
	}
	return s.IsLaterThan(old)
}

// IsLaterThan goes by the dates alone.
func (s *Single) IsLaterThan(old *Single) bool { return s.list.ThisUpdate.After(old.list.ThisUpdate) }
