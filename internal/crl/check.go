package crl

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/siptrust/siptrust/internal/fault"
)

// A Status is what some CRLs say of one certificate. Unless it is revoked or good, it is unknown.
type Status struct {
	listing *entry // in a CRL that counts
	good    bool

	// Why it is unknown, best reason first. Each goes on from "the CRL".
	unverifiedListing string // one lists it, but cannot be authenticated
	defect            string // of the issuer's CRL for this certificate
	remoteDefect      string // of a CRL that is not even that
}

// IsRevoked reports a certificate that its issuer's CRL lists.
func (s Status) IsRevoked() bool { return s.listing != nil }

// IsGood reports a certificate that its issuer's current and complete CRL does not list.
func (s Status) IsGood() bool { return s.good && s.listing == nil }

// IsSuspect reports an unknown certificate that is listed in a CRL which cannot be authenticated.
// Its CA has most likely revoked it, and signed in a way that we cannot check.
func (s Status) IsSuspect() bool { return s.listing == nil && !s.good && s.unverifiedListing != "" }

// Why says what is wrong, in words that go on from "the CRL". It is empty if there is no CRL at all.
func (s Status) Why() string {
	if s.listing != nil {
		return "lists it " + s.listing.String()
	}
	return cmp.Or(s.unverifiedListing, s.defect, s.remoteDefect)
}

// Err returns the error for path[i], whose status this is. It is nil for a good one.
func (s Status) Err(path []*x509.Certificate, i int) error {
	cert := path[i]
	switch {
	case s.IsGood():
		return nil
	case s.IsRevoked():
		return fmt.Errorf("%w: the CRL of %s lists %s, serial %X, %v; the peer needs a new certificate",
			fault.ErrRevoked, fault.Name(cert.Issuer), fault.Link(path, i), cert.SerialNumber, *s.listing)
	}
	where := "the certificate names no URL for it"
	if len(cert.CRLDistributionPoints) > 0 {
		where = "the current one is at " + fault.ListSome(cert.CRLDistributionPoints, fault.Quote)
	}
	hint := fault.Hint(fault.OptionUnknown)
	if s.IsSuspect() {
		hint = "; Policy." + fault.OptionUnknown + " does not cover a certificate that is listed"
	}
	return fmt.Errorf("%w for %s: the CRL of %s %s; %s%s", fault.ErrRevocationUnknown,
		fault.Link(path, i), fault.Name(cert.Issuer), cmp.Or(s.Why(), "is not in Policy.CRLs"), where, hint)
}

// Status judges a certificate that issuer has signed.
func (s *Set) Status(cert, issuer *x509.Certificate, now time.Time) Status {
	all := s.seriesOf(cert.RawIssuer)
	if len(all) == 0 {
		return Status{}
	}
	q := query{cert: cert, issuer: issuer, now: now, serial: serialOf(cert), issuerKey: keyOf(issuer)}
	for _, one := range all {
		q.search(one)
	}
	return q.Status
}

// Mentions reports whether any CRL in its issuer's name lists the certificate,
// whether or not that CRL counts.
func (s *Set) Mentions(cert *x509.Certificate) bool {
	serial := serialOf(cert)
	return slices.ContainsFunc(s.seriesOf(cert.RawIssuer), func(s series) bool { return s.mentions(serial) })
}

func (s series) mentions(serial []byte) bool {
	return slices.ContainsFunc(s.lists, func(l *list) bool {
		_, listed := l.entries.find(serial)
		return listed
	})
}

// serialOf returns the contents of the serial number's DER INTEGER.
func serialOf(cert *x509.Certificate) (serial cryptobyte.String) {
	if cert.SerialNumber != nil {
		b := cryptobyte.NewBuilder(make([]byte, 0, 32))
		b.AddASN1BigInt(cert.SerialNumber)
		der := cryptobyte.String(b.BytesOrPanic()) // an integer cannot fail
		der.ReadASN1(&serial, asn1.INTEGER)
	}
	return serial
}

// A query asks for the status of one certificate.
type query struct {
	cert, issuer *x509.Certificate
	now          time.Time
	serial       []byte
	issuerKey    [sha256.Size]byte

	Status // as far as it is known yet
}

// search adds what one series says.
func (q *query) search(s series) {
	covers := s.lists[0].scope.covers(q.cert)
	if !covers && !s.mentions(q.serial) {
		q.remoteDefect = cmp.Or(q.remoteDefect, "is for other certificates, by its issuing distribution point")
		return
	}
	var newest *list // of those in force
	for _, l := range s.lists {
		entry, listed := l.entries.find(q.serial)
		if why := l.whyNotFrom(q.issuer, q.issuerKey); why != "" {
			q.remoteDefect = why
			if listed {
				q.unverifiedListing = "lists it " + entry.String() + ", but " + why
			}
			continue
		}
		inForce := !q.now.Before(l.ThisUpdate)
		if inForce && newest == nil {
			newest = l
		}
		superseded := inForce && s.compare(newest, l) > 0

		// A CRL that we cannot read in full lifts no listing.
		lifted := superseded && newest.unknownCritical == ""
		if listed && !lifted {
			q.listing = new(entry)
		}
		if !covers || superseded {
			continue
		}
		if defect := l.defect(q.now); defect != "" {
			q.defect = defect
		} else {
			q.good = true
		}
	}
}

// defect says why the CRL cannot show that a certificate is good, or is empty.
func (l *list) defect(now time.Time) string {
	if why := l.whyUnfit(now); why != "" {
		return why
	}
	switch {
	case l.NextUpdate.IsZero():
		return "has no nextUpdate, so is never current"
	case now.After(l.NextUpdate):
		return "is stale: its nextUpdate was " + fault.Time(l.NextUpdate)
	}
	return ""
}

// whyUnfit says why the CRL is not a complete one that is in force, or is empty.
func (l *list) whyUnfit(now time.Time) string {
	switch {
	case l.delta:
		return "is a delta, and a complete one is needed"
	case l.scope.someReasons:
		return "covers only some reasons, and a complete one is needed"
	case l.scope.indirect:
		return "is indirect, which is not supported"
	case l.unknownCritical != "":
		return "has the unknown critical extension " + fault.Quote(l.unknownCritical)
	case now.Before(l.ThisUpdate):
		return "is not in force until " + fault.Time(l.ThisUpdate)
	}
	return ""
}
