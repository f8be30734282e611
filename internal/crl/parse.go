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
	*x509.RevocationList // without its entries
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
			if _, notCert := x509.ParseCertificate(der); notCert == nil {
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

// parse leaves all but the entries to [x509.ParseRevocationList]. That function
// refuses version 1 and takes 400 bytes for each entry, so it is shown a version
// 2 CRL that has none.
func parse(der cryptobyte.String) (*list, error) {
	var body, signed, fields, revoked, extensions cryptobyte.String
	if !der.ReadASN1(&body, asn1.SEQUENCE) || !der.Empty() || !body.ReadASN1Element(&signed, asn1.SEQUENCE) {
		return nil, errMalformed
	}
	version, whole := 0, signed
	if !whole.ReadASN1(&fields, asn1.SEQUENCE) || fields.PeekASN1Tag(asn1.INTEGER) && !fields.ReadASN1Integer(&version) {
		return nil, errMalformed
	}
	if version != 0 && version != 1 {
		return nil, errors.New("its version is neither 1 nor 2")
	}
	head := fields // up to the entries
	var algorithm, issuer cryptobyte.String
	if !fields.ReadASN1(&algorithm, asn1.SEQUENCE) || !fields.ReadASN1(&issuer, asn1.SEQUENCE) || !skipTime(&fields) {
		return nil, errMalformed
	}
	if (fields.PeekASN1Tag(asn1.UTCTime) || fields.PeekASN1Tag(asn1.GeneralizedTime)) && !skipTime(&fields) {
		return nil, errMalformed
	}
	head = head[:len(head)-len(fields)]
	if !fields.ReadOptionalASN1(&revoked, nil, asn1.SEQUENCE) ||
		!fields.Empty() && !fields.ReadASN1Element(&extensions, constructed(0)) || !fields.Empty() {
		return nil, errMalformed
	}

	var skeleton cryptobyte.Builder
	skeleton.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1Int64(1)
			b.AddBytes(head)
			b.AddBytes(extensions)
		})
		b.AddBytes(body)
	})
	header, err := x509.ParseRevocationList(skeleton.BytesOrPanic()) // no step above can fail
	if err != nil {
		return nil, err
	}
	header.RawTBSRevocationList = signed
	l := &list{RevocationList: header, signatures: newSignatures()}
	for _, extension := range header.Extensions {
		if err := l.readExtension(extension); err != nil {
			return nil, err
		}
	}
	return l, l.readEntries(revoked)
}

// readExtension follows RFC 5280, Section 5.2.
func (l *list) readExtension(extension pkix.Extension) error {
	switch id := extension.Id.String(); id {
	case "2.5.29.28":
		if l.scope.raw != "" || !l.scope.read(extension.Value, l.RawIssuer) {
			return errors.New("its issuing distribution point is malformed or repeated")
		}
	case "2.5.29.27":
		l.delta = true
	case "2.5.29.18", "2.5.29.20", "2.5.29.35": // the issuer's other names, the number, the issuer's key
	default:
		if extension.Critical {
			l.unknownCritical = id
		}
	}
	return nil
}

func primitive(n uint8) asn1.Tag   { return asn1.Tag(n).ContextSpecific() }
func constructed(n uint8) asn1.Tag { return primitive(n).Constructed() }
