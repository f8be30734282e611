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

// Check judges each certificate of a verified path but its anchor. It returns
// an error for the first that is revoked, or else for the first that is unknown.
func (s *Set) Check(path []*x509.Certificate, now time.Time) (revoked, unknown error) {
	for i, cert := range path[:len(path)-1] {
		q := query{cert: cert, issuer: path[i+1], now: now}
		q.run(s.byIssuer[string(cert.RawIssuer)])
		switch {
		case q.listing != nil:
			return fmt.Errorf("%w: the CRL of %s lists %s, serial %X, %v; the peer needs a new certificate",
				fault.ErrRevoked, fault.Name(cert.Issuer), fault.Link(path, i), cert.SerialNumber, *q.listing), nil
		case !q.good && unknown == nil:
			where := "the certificate names no URL for it"
			if len(cert.CRLDistributionPoints) > 0 {
				where = "the current one is at " + fault.ListSome(cert.CRLDistributionPoints, fault.Quote)
			}
			unknown = fmt.Errorf("%w for %s: the CRL of %s %s; %s%s", fault.ErrRevocationUnknown,
				fault.Link(path, i), fault.Name(cert.Issuer), cmp.Or(q.defect, q.remoteDefect, "is not in Policy.CRLs"), where, fault.Hint(fault.OptionUnknown))
		}
	}
	return nil, unknown
}

// Mentions reports whether any CRL in its issuer's name lists the certificate,
// whether or not that CRL counts.
func (s *Set) Mentions(cert *x509.Certificate) bool {
	serial := serialOf(cert)
	return slices.ContainsFunc(s.byIssuer[string(cert.RawIssuer)], func(s series) bool { return s.mentions(serial) })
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
	points       []string // found when a scope needs them

	listing      *entry
	good         bool
	defect       string // of the issuer's CRL for this certificate
	remoteDefect string // of a CRL that is not even that
}

func (q *query) run(all []series) {
	if len(all) == 0 {
		return
	}
	if !maySignCRLs(q.issuer) {
		q.defect = "does not count, since that CA's keyUsage lacks cRLSign"
		return
	}
	q.serial, q.issuerKey = serialOf(q.cert), sha256.Sum256(q.issuer.RawSubjectPublicKeyInfo)
	for _, s := range all {
		if covers := s.lists[0].scope.covers(q); covers || s.mentions(q.serial) {
			q.search(s, covers)
		} else {
			q.remoteDefect = cmp.Or(q.remoteDefect, "is for other certificates, by its issuing distribution point")
		}
	}
}

func (q *query) search(s series, covers bool) {
	var newest *list // of those in force
	for _, l := range s.lists {
		if err := l.checkSignature(q); err != nil {
			q.remoteDefect = fmt.Sprintf("has no good signature by that CA's key (%v)", err)
			continue
		}
		inForce := !q.now.Before(l.ThisUpdate)
		if inForce && newest == nil {
			newest = l
		}
		superseded := inForce && s.compare(newest, l) > 0
		// A CRL that we cannot read in full lifts no listing.
		if e, listed := l.entries.find(q.serial); listed && (!superseded || newest.unknownCritical != "") {
			q.listing = new(e)
		}
		if covers && !superseded {
			defect := l.defect(q.now)
			q.good, q.defect = q.good || defect == "", cmp.Or(defect, q.defect)
		}
	}
}

// defect says why the CRL cannot show that a certificate is good, or is empty.
func (l *list) defect(now time.Time) string {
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
	case l.NextUpdate.IsZero():
		return "has no nextUpdate, so is never current"
	case now.After(l.NextUpdate):
		return "is stale: its nextUpdate was " + fault.Time(l.NextUpdate)
	}
	return ""
}
