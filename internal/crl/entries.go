package crl

import (
	"bytes"
	encoding "encoding/asn1"
	"fmt"
	"hash/maphash"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/siptrust/siptrust/internal/fault"
)

// An entry is one revoked certificate (RFC 5280, Section 5.1.2.6).
type entry struct {
	serial, time    cryptobyte.String
	reason          int
	issuer          cryptobyte.String // of this and the later entries, in an indirect CRL
	unknownCritical string
}

const reasonRemoveFromCRL = 8

func (l *list) readEntries(der cryptobyte.String) error {
	l.entries = index{der: der, seed: maphash.MakeSeed()}
	records := make([]record, 0, len(der)/32)
	isIssuers := true // in an indirect CRL, an entry may be for another CA's certificate
	for n, rest := 1, der; !rest.Empty(); n++ {
		offset := len(der) - len(rest)
		var e entry
		if !e.read(&rest) {
			return fmt.Errorf("entry %d is malformed", n)
		}
		if e.issuer != nil {
			l.scope.indirect = true
			isIssuers = bytes.Contains(e.issuer, l.RawIssuer)
		}
		if e.unknownCritical != "" {
			l.unknownCritical = e.unknownCritical
		}
		if isIssuers && e.reason != reasonRemoveFromCRL {
			records = append(records, record{l.entries.hash(e.serial), uint32(offset)}) //nolint:gosec // a file is at most 128 MiB
		}
	}
	l.entries.fill(records)
	return nil
}

func (e *entry) read(der *cryptobyte.String) bool {
	var body, extensions cryptobyte.String
	if !next(der, &body, asn1.SEQUENCE) || !next(&body, &e.serial, asn1.INTEGER) || !isMinimal(e.serial) {
		return false
	}
	e.time = body
	if !skipTime(&body) {
		return false
	}
	if !body.Empty() && !next(&body, &extensions, asn1.SEQUENCE) {
		return false
	}
	for !extensions.Empty() {
		if !e.readExtension(&extensions) {
			return false
		}
	}
	return body.Empty()
}

// next is ReadASN1, in half the time for the short values that entries have.
func next(der, out *cryptobyte.String, tag asn1.Tag) bool {
	s := *der
	hasShortLength := len(s) >= 2 && s[0] == byte(tag) && s[1] < 0x80
	if hasShortLength && int(s[1]) <= len(s)-2 {
		end := 2 + int(s[1])
		*out, *der = s[2:end], s[end:]
		return true
	}
	return der.ReadASN1(out, tag)
}

// isMinimal reports whether an INTEGER is in its one DER form, so that its bytes can be compared.
func isMinimal(n []byte) bool {
	if len(n) < 2 {
		return len(n) == 1
	}
	hasSpareZeros := n[0] == 0 && n[1] < 0x80
	hasSpareOnes := n[0] == 0xff && n[1] >= 0x80
	return !hasSpareZeros && !hasSpareOnes
}

// The extensions of an entry that we know, each as the DER of its id.
const (
	idReasonCode        = "\x06\x03\x55\x1d\x15" // 2.5.29.21
	idHoldInstruction   = "\x06\x03\x55\x1d\x17"
	idInvalidityDate    = "\x06\x03\x55\x1d\x18"
	idCertificateIssuer = "\x06\x03\x55\x1d\x1d"
)

// readExtension follows RFC 5280, Section 5.3.
func (e *entry) readExtension(der *cryptobyte.String) bool {
	// Nearly every extension is a reason in this form.
	const reason = "\x30\x0a" + idReasonCode + "\x04\x03\x0a\x01"
	if s := *der; len(s) > len(reason) && string(s[:len(reason)]) == reason {
		e.reason = int(int8(s[len(reason)])) //nolint:gosec // an ENUMERATED is signed
		return der.Skip(len(reason) + 1)
	}
	var body, id, value cryptobyte.String
	critical := false
	if !next(der, &body, asn1.SEQUENCE) || !body.ReadASN1Element(&id, asn1.OBJECT_IDENTIFIER) {
		return false
	}
	if body.PeekASN1Tag(asn1.BOOLEAN) && !body.ReadASN1Boolean(&critical) {
		return false
	}
	if !next(&body, &value, asn1.OCTET_STRING) {
		return false
	}
	switch string(id) {
	case idReasonCode:
		return value.ReadASN1Enum(&e.reason)
	case idCertificateIssuer:
		e.issuer = value
	case idHoldInstruction, idInvalidityDate:
	default:
		var oid encoding.ObjectIdentifier
		if !id.ReadASN1ObjectIdentifier(&oid) {
			return false
		}
		if critical {
			e.unknownCritical = oid.String()
		}
	}
	return true
}

// skipTime passes over a valid time. Parsing each would take most of a CRL's
// time, so the form that RFC 5280 asks for is known by its digits.
func skipTime(der *cryptobyte.String) bool {
	const (
		utcTime         = "\x17\x0d"   // its tag and its length
		generalizedTime = "\x18\x0f20" // the same, and this century
	)
	switch s := *der; {
	case len(s) >= 15 && string(s[:2]) == utcTime && isPlainTime((*[13]byte)(s[2:])):
		*der = s[15:]
	case len(s) >= 17 && string(s[:4]) == generalizedTime && isPlainTime((*[13]byte)(s[4:])):
		*der = s[17:]
	default:
		_, ok := readTime(der)
		return ok
	}
	return true
}

// isPlainTime reports a valid YYMMDDhhmmssZ that is not on a leap day.
func isPlainTime(s *[13]byte) bool {
	// number reads two digits, or returns more than any field may be.
	number := func(i int) int {
		if tens, ones := s[i]-'0', s[i+1]-'0'; tens <= 9 && ones <= 9 {
			return int(tens*10 + ones)
		}
		return 100
	}
	daysIn := [...]uint8{1: 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31}
	year, month, day := number(0), number(2), number(4)
	isDate := year < 100 && month <= 12 && day >= 1 && day <= int(daysIn[month])
	isClock := number(6) < 24 && number(8) < 60 && number(10) < 60
	return isDate && isClock && s[12] == 'Z'
}

func readTime(der *cryptobyte.String) (t time.Time, ok bool) {
	if der.PeekASN1Tag(asn1.UTCTime) {
		ok = der.ReadASN1UTCTime(&t)
	} else {
		ok = der.ReadASN1GeneralizedTime(&t)
	}
	return t, ok
}

// String says since when, and why.
func (e entry) String() string {
	since, _ := readTime(&e.time)
	reasons := [...]string{1: "keyCompromise", "cACompromise", "affiliationChanged", "superseded",
		"cessationOfOperation", "certificateHold", 9: "privilegeWithdrawn", "aACompromise"}
	if e.reason > 0 && e.reason < len(reasons) && reasons[e.reason] != "" {
		return "since " + fault.Time(since) + " (" + reasons[e.reason] + ")"
	}
	return "since " + fault.Time(since)
}
