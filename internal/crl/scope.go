package crl

import (
	"crypto/x509"
	encoding "encoding/asn1"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// A scope is a CRL's issuing distribution point (RFC 5280, Section 5.2.5). The
// zero value is every certificate of the issuer, for every reason.
type scope struct {
	raw                                string
	names                              map[string]bool // each a GeneralName in DER
	onlyUsers, onlyCAs, onlyAttributes bool
	someReasons, indirect              bool
}

func (s *scope) read(der cryptobyte.String, issuer []byte) bool {
	s.raw = string(der)
	var body, reasons cryptobyte.String
	if !der.ReadASN1(&body, asn1.SEQUENCE) || !der.Empty() {
		return false
	}
	names, ok := readPointName(&body, issuer)
	s.names = map[string]bool{}
	for _, name := range names {
		s.names[name] = true
	}
	ok = ok && readFlag(&body, 1, &s.onlyUsers) && readFlag(&body, 2, &s.onlyCAs) &&
		body.ReadOptionalASN1(&reasons, &s.someReasons, primitive(3)) &&
		readFlag(&body, 4, &s.indirect) && readFlag(&body, 5, &s.onlyAttributes) && body.Empty()
	// The reasons are bits 1 to 8, after the byte that counts the unused ones.
	if len(reasons) == 3 && reasons[1]&0x7f == 0x7f && reasons[2]&0x80 != 0 {
		s.someReasons = false
	}
	return ok
}

func readFlag(der *cryptobyte.String, tag uint8, flag *bool) bool {
	var value cryptobyte.String
	present := false
	if !der.ReadOptionalASN1(&value, &present, primitive(tag)) || present && len(value) != 1 {
		return false
	}
	*flag = present && value[0] != 0
	return true
}

// readPointName reads an optional DistributionPointName. One that is there has a name.
func readPointName(der *cryptobyte.String, issuer []byte) (names []string, ok bool) {
	var choice, body cryptobyte.String
	var tag asn1.Tag
	if !der.PeekASN1Tag(constructed(0)) {
		return nil, true
	}
	if !der.ReadASN1(&choice, constructed(0)) || !choice.ReadAnyASN1(&body, &tag) || !choice.Empty() || body.Empty() {
		return nil, false
	}
	if tag == constructed(1) {
		return []string{directoryName(issuer, body)}, true
	}
	for !body.Empty() {
		var name cryptobyte.String
		if !body.ReadAnyASN1Element(&name, new(asn1.Tag)) {
			return nil, false
		}
		names = append(names, string(name))
	}
	return names, tag == constructed(0)
}

// directoryName is the GeneralName of an issuer, or of a name relative to it.
func directoryName(issuer cryptobyte.String, relative []byte) string {
	var parts cryptobyte.String
	issuer.ReadASN1(&parts, asn1.SEQUENCE) // crypto/x509 has parsed it
	var name cryptobyte.Builder
	name.AddASN1(constructed(4), func(b *cryptobyte.Builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddBytes(parts)
			if relative != nil {
				b.AddASN1(asn1.SET, func(b *cryptobyte.Builder) { b.AddBytes(relative) })
			}
		})
	})
	return string(name.BytesOrPanic()) // no step above can fail
}

var oidDistributionPoints = encoding.ObjectIdentifier{2, 5, 29, 31}

// pointsOf names the places where a certificate's complete CRL may be: its
// distribution points, and its issuer (RFC 5280, the end of Section 6.3.3).
func pointsOf(cert *x509.Certificate) []string {
	points := []string{directoryName(cert.RawIssuer, nil)}
	for _, extension := range cert.Extensions {
		var all, point cryptobyte.String
		if der := cryptobyte.String(extension.Value); !extension.Id.Equal(oidDistributionPoints) || !der.ReadASN1(&all, asn1.SEQUENCE) {
			continue
		}
		for all.ReadASN1(&point, asn1.SEQUENCE) {
			// A point that goes on is for some reasons only, or has another issuer.
			if names, ok := readPointName(&point, cert.RawIssuer); ok && point.Empty() {
				points = append(points, names...)
			}
		}
	}
	return points
}

// covers is RFC 5280, Section 6.3.3 (b)(2).
func (s *scope) covers(q *query) bool {
	if s.onlyAttributes || s.onlyUsers && q.cert.IsCA || s.onlyCAs && !q.cert.IsCA {
		return false
	}
	if len(s.names) == 0 {
		return true
	}
	if q.points == nil {
		q.points = pointsOf(q.cert)
	}
	return slices.ContainsFunc(q.points, func(point string) bool { return s.names[point] })
}
