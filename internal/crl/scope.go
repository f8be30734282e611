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
	names                              map[string]bool // each a GeneralName in DER, or from directoryName
	onlyUsers, onlyCAs, onlyAttributes bool
	someReasons, indirect              bool
}

func (s *scope) read(der cryptobyte.String, issuer []byte) bool {
	s.raw = string(der)
	var body cryptobyte.String
	if !der.ReadASN1(&body, asn1.SEQUENCE) || !der.Empty() {
		return false
	}
	names, ok := readPointName(&body, issuer)
	s.names = map[string]bool{}
	for _, name := range names {
		s.names[name] = true
	}
	// Each field is optional, and they come in this order.
	return ok &&
		readFlag(&body, 1, &s.onlyUsers) &&
		readFlag(&body, 2, &s.onlyCAs) &&
		s.readReasons(&body) &&
		readFlag(&body, 4, &s.indirect) &&
		readFlag(&body, 5, &s.onlyAttributes) &&
		body.Empty()
}

func (s *scope) readReasons(der *cryptobyte.String) bool {
	var reasons cryptobyte.String
	present := false
	if !der.ReadOptionalASN1(&reasons, &present, primitive(3)) {
		return false
	}
	// The reasons are bits 1 to 8, after the byte that counts the unused ones.
	hasAll := len(reasons) == 3 && reasons[1]&0x7f == 0x7f && reasons[2]&0x80 != 0
	s.someReasons = present && !hasAll
	return true
}

func readFlag(der *cryptobyte.String, tag uint8, flag *bool) bool {
	var value cryptobyte.String
	present := false
	if !der.ReadOptionalASN1(&value, &present, primitive(tag)) {
		return false
	}
	if present && len(value) != 1 {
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
	if !der.ReadASN1(&choice, constructed(0)) || !choice.ReadAnyASN1(&body, &tag) {
		return nil, false
	}
	if !choice.Empty() || body.Empty() {
		return nil, false
	}
	switch tag {
	case constructed(0):
		return readGeneralNames(body)
	case constructed(1):
		return []string{directoryName(relativeTo(issuer, body))}, true
	}
	return nil, false
}

func readGeneralNames(der cryptobyte.String) (names []string, ok bool) {
	for !der.Empty() {
		var name cryptobyte.String
		if der.PeekASN1Tag(constructed(4)) {
			ok = der.ReadASN1(&name, constructed(4))
			names = append(names, directoryName(name))
		} else {
			ok = der.ReadAnyASN1Element(&name, new(asn1.Tag))
			names = append(names, string(name))
		}
		if !ok {
			return nil, false
		}
	}
	return names, true
}

// directoryName is how a scope keeps a GeneralName of that type, so that its spelling does not count.
func directoryName(name []byte) string { return string([]byte{byte(constructed(4))}) + nameKey(name) }

// relativeTo returns an issuer's name with one more part.
func relativeTo(issuer cryptobyte.String, part []byte) []byte {
	var parts cryptobyte.String
	issuer.ReadASN1(&parts, asn1.SEQUENCE) // crypto/x509 has parsed it
	var name cryptobyte.Builder
	name.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddBytes(parts)
		b.AddASN1(asn1.SET, func(b *cryptobyte.Builder) { b.AddBytes(part) })
	})
	return name.BytesOrPanic() // no step above can fail
}

var oidDistributionPoints = encoding.ObjectIdentifier{2, 5, 29, 31}

// pointsOf returns the distribution points at which a certificate's complete CRL may be.
func pointsOf(cert *x509.Certificate) (points []string) {
	for _, extension := range cert.Extensions {
		var all, point cryptobyte.String
		der := cryptobyte.String(extension.Value)
		if !extension.Id.Equal(oidDistributionPoints) || !der.ReadASN1(&all, asn1.SEQUENCE) {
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
func (s *scope) covers(cert *x509.Certificate) bool {
	switch {
	case s.onlyAttributes, s.onlyUsers && cert.IsCA, s.onlyCAs && !cert.IsCA:
		return false
	case len(s.names) == 0:
		return true
	case slices.ContainsFunc(pointsOf(cert), func(point string) bool { return s.names[point] }):
		return true
	}
	// The issuer's own name counts as a point too (the end of Section 6.3.3).
	return s.names[directoryName(cert.RawIssuer)]
}
