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
	ours := true
	for n, rest := 1, der; !rest.Empty(); n++ {
		offset := len(der) - len(rest)
		var e entry
		if !e.read(&rest) {
			return fmt.Errorf("entry %d is malformed", n)
		}
		if e.issuer != nil {
			l.scope.indirect, ours = true, bytes.Contains(e.issuer, l.RawIssuer)
		}
		if e.unknownCritical != "" {
			l.unknownCritical = e.unknownCritical
		}
		if ours && e.reason != reasonRemoveFromCRL {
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
	if !skipTime(&body) || !body.Empty() && !next(&body, &extensions, asn1.SEQUENCE) || !body.Empty() {
		return false
	}
	for !extensions.Empty() {
		if !e.readExtension(&extensions) {
			return false
		}
	}
	return true
}

// next is ReadASN1, in half the time for the short values that entries have.
func next(der, out *cryptobyte.String, tag asn1.Tag) bool {
	if s := *der; len(s) >= 2 && s[0] == byte(tag) && s[1] < 0x80 && int(s[1]) <= len(s)-2 {
		*out, *der = s[2:2+s[1]], s[2+s[1]:]
		return true
	}
	return der.ReadASN1(out, tag)
}

// isMinimal reports whether an INTEGER is in its one DER form, so that its bytes can be compared.
func isMinimal(n []byte) bool {
	return len(n) == 1 || len(n) > 1 && (n[0] != 0 || n[1] >= 0x80) && (n[0] != 0xff || n[1] < 0x80)
}

// readExtension follows RFC 5280, Section 5.3.
func (e *entry) readExtension(der *cryptobyte.String) bool {
	// Nearly every extension is a reason in this form.
	const reason = "\x30\x0a\x06\x03\x55\x1d\x15\x04\x03\x0a\x01"
	if s := *der; len(s) > len(reason) && string(s[:len(reason)]) == reason {
		e.reason = int(int8(s[len(reason)])) //nolint:gosec // an ENUMERATED is signed
		return der.Skip(len(reason) + 1)
	}
	var body, id, value cryptobyte.String
	critical := false
	if !next(der, &body, asn1.SEQUENCE) || !body.ReadASN1Element(&id, asn1.OBJECT_IDENTIFIER) ||
		body.PeekASN1Tag(asn1.BOOLEAN) && !body.ReadASN1Boolean(&critical) || !next(&body, &value, asn1.OCTET_STRING) {
		return false
	}
	const idCE = "\x06\x03\x55\x1d" // 2.5.29
	switch string(id) {
	case idCE + "\x15":
		return value.ReadASN1Enum(&e.reason)
	case idCE + "\x1d":
		e.issuer = value
	case idCE + "\x17", idCE + "\x18": // the hold instruction, the invalidity date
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
	switch s := *der; {
	case len(s) >= 15 && string(s[:2]) == "\x17\x0d" && isPlainTime((*[13]byte)(s[2:])):
		*der = s[15:]
	case len(s) >= 17 && string(s[:4]) == "\x18\x0f20" && isPlainTime((*[13]byte)(s[4:])): // in this century
		*der = s[17:]
	default:
		_, ok := readTime(der)
		return ok
	}
	return true
}

// isPlainTime reports a valid YYMMDDhhmmssZ that is not on a leap day.
func isPlainTime(s *[13]byte) bool {
	pair := func(i int) int {
		if tens, ones := s[i]-'0', s[i+1]-'0'; tens <= 9 && ones <= 9 {
			return int(tens*10 + ones)
		}
		return 100
	}
	days := [...]uint8{0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31}
	month, day := pair(2), pair(4)
	return pair(0) < 100 && month <= 12 && day >= 1 && day <= int(days[month]) &&
		pair(6) < 24 && pair(8) < 60 && pair(10) < 60 && s[12] == 'Z'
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
