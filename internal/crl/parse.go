// Package crl reads certificate revocation lists, and judges paths by them
// (RFC 5280, Sections 5 and 6.3).
package crl

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/siptrust/siptrust/internal/armor"
	"github.com/siptrust/siptrust/internal/fault"
)

// A list is one CRL.
type list struct {
	*x509.RevocationList        // without its entries
	der                  []byte // the whole CRL, into which the entries point
	entries              index
	scope                scope
	delta                bool
	unknownCritical      string // a critical extension that we do not know
	signatures           signatures
}

// parseFile returns at least one CRL. They keep none of the file's bytes.
func parseFile(data []byte) (lists []*list, err error) {
	blocks, err := armor.Split(data)
	if err != nil {
		return nil, fmt.Errorf("no CRL can be read: %w", err)
	}
	for _, block := range blocks {
		if block.Label != "" && block.Label != "X509 CRL" && block.Label != "CRL" {
			continue
		}
		der, err := block.DER()
		if err != nil {
			return nil, fmt.Errorf("CRL %d is damaged: %w", len(lists)+1, err)
		}
		if block.Label == "" {
			der = bytes.Clone(der)
		}
		l, err := parse(der)
		if err != nil {
			if _, errAsCertificate := x509.ParseCertificate(der); errAsCertificate == nil {
				err = errors.New("it is a certificate")
			}
			return nil, fmt.Errorf("CRL %d cannot be read: %w", len(lists)+1, fault.Clipped(err))
		}
		lists = append(lists, l)
	}
	if len(lists) == 0 {
		return nil, fmt.Errorf("no CRL: the file holds a PEM %s block", blocks[0].Label)
	}
	return lists, nil
}

var errMalformed = errors.New("it is cut short, or is not a CRL")

// parse leaves all but the entries to [x509.ParseRevocationList]. That function refuses version 1,
// and takes 400 bytes for each entry. So it is shown a version 2 CRL that has no entries.
func parse(der []byte) (*list, error) {
	parts, err := split(der)
	if err != nil {
		return nil, err
	}
	header, err := x509.ParseRevocationList(parts.withoutEntries())
	if err != nil {
		return nil, err
	}
	header.RawTBSRevocationList = parts.signed
	l := &list{RevocationList: header, der: der, signatures: newSignatures()}
	for _, extension := range header.Extensions {
		if err := l.readExtension(extension); err != nil {
			return nil, err
		}
	}
	return l, l.readEntries(parts.entries)
}

// The parts of a CRL's DER (RFC 5280, Section 5.1).
type parts struct {
	signed    cryptobyte.String // the whole tbsCertList
	signature cryptobyte.String // all that follows it

	// Within the tbsCertList.
	head       cryptobyte.String // from after the version, up to the entries
	entries    cryptobyte.String
	extensions cryptobyte.String
}

func split(der cryptobyte.String) (p parts, err error) {
	var fields cryptobyte.String
	if !der.ReadASN1(&p.signature, asn1.SEQUENCE) || !der.Empty() {
		return p, errMalformed
	}
	if !p.signature.ReadASN1Element(&p.signed, asn1.SEQUENCE) {
		return p, errMalformed
	}
	signed := p.signed
	signed.ReadASN1(&fields, asn1.SEQUENCE) // it has just been read as one

	version := 0 // which means version 1
	if fields.PeekASN1Tag(asn1.INTEGER) && !fields.ReadASN1Integer(&version) {
		return p, errMalformed
	}
	if version != 0 && version != 1 {
		return p, errors.New("its version is neither 1 nor 2")
	}

	p.head = fields
	if !skipHead(&fields) {
		return p, errMalformed
	}
	p.head = p.head[:len(p.head)-len(fields)]
	if !fields.ReadOptionalASN1(&p.entries, nil, asn1.SEQUENCE) {
		return p, errMalformed
	}
	if fields.PeekASN1Tag(constructed(0)) && !fields.ReadASN1Element(&p.extensions, constructed(0)) {
		return p, errMalformed
	}
	if !fields.Empty() {
		return p, errMalformed
	}
	return p, nil
}

// skipHead passes over the algorithm, the issuer, thisUpdate, and nextUpdate if there is one.
func skipHead(fields *cryptobyte.String) bool {
	var algorithm, issuer cryptobyte.String
	if !fields.ReadASN1(&algorithm, asn1.SEQUENCE) || !fields.ReadASN1(&issuer, asn1.SEQUENCE) || !skipTime(fields) {
		return false
	}
	hasNextUpdate := fields.PeekASN1Tag(asn1.UTCTime) || fields.PeekASN1Tag(asn1.GeneralizedTime)
	return !hasNextUpdate || skipTime(fields)
}

func (p parts) withoutEntries() []byte {
	var crl cryptobyte.Builder
	crl.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1Int64(1) // which means version 2
			b.AddBytes(p.head)
			b.AddBytes(p.extensions)
		})
		b.AddBytes(p.signature)
	})
	return crl.BytesOrPanic() // no step above can fail
}

// The extensions of a CRL that we know (RFC 5280, Section 5.2).
const (
	oidIssuerAltName            = "2.5.29.18"
	oidCRLNumber                = "2.5.29.20"
	oidDeltaCRLIndicator        = "2.5.29.27"
	oidIssuingDistributionPoint = "2.5.29.28"
	oidAuthorityKeyID           = "2.5.29.35"
)

func (l *list) readExtension(extension pkix.Extension) error {
	switch id := extension.Id.String(); id {
	case oidIssuingDistributionPoint:
		if l.scope.raw != "" || !l.scope.read(extension.Value, l.RawIssuer) {
			return errors.New("its issuing distribution point is malformed or repeated")
		}
	case oidDeltaCRLIndicator:
		l.delta = true
	case oidIssuerAltName, oidCRLNumber, oidAuthorityKeyID:
	default:
		if extension.Critical {
			l.unknownCritical = id
		}
	}
	return nil
}

func primitive(n uint8) asn1.Tag   { return asn1.Tag(n).ContextSpecific() }
func constructed(n uint8) asn1.Tag { return primitive(n).Constructed() }
