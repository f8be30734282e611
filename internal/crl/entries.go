package crl

import (
	"bytes"
	"cmp"
	encoding "encoding/asn1"
	"fmt"
	"hash/maphash"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/siptrust/siptrust/internal/fault"
)

// entries finds a serial number in one probe, and leaves the entries in the
// CRL's own bytes, which the signature needs anyway.
type entries struct {
	der  []byte
	seed maphash.Seed

	// An open-addressed table that is never full. A slot has the low half of the
	// serial's hash, then one more than the entry's offset; an empty one is zero.
	slots []uint64
}

// An entry is one revoked certificate (RFC 5280, Section 5.1.2.6).
type entry struct {
	serial, time    cryptobyte.String
	reason          int
	issuer          cryptobyte.String // of this and the later entries, in an indirect CRL
	unknownCritical string
}

const reasonRemoveFromCRL = 8

func (l *list) readEntries(der cryptobyte.String) error {
	count := 0
	for rest := der; rest.SkipASN1(asn1.SEQUENCE); {
		count++
	}
	l.entries = entries{der, maphash.MakeSeed(), make([]uint64, count+count/2+1)}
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
		l.unknownCritical = cmp.Or(l.unknownCritical, e.unknownCritical)
		if ours && e.reason != reasonRemoveFromCRL {
			slot, tag := l.entries.slot(e.serial)
			*slot = tag | uint64(offset+1) //nolint:gosec // a file is at most 128 MiB
		}
	}
	return nil
}

// slot is the one that holds serial, or else the one that would.
func (t *entries) slot(serial []byte) (slot *uint64, tag uint64) {
	hash, size := maphash.Bytes(t.seed, serial), uint64(len(t.slots))
	tag = hash << 32
	for i := hash >> 32 * size >> 32; ; i++ {
		if i == size {
			i = 0
		}
		if slot = &t.slots[i]; *slot == 0 || *slot>>32<<32 == tag && bytes.Equal(t.at(*slot).serial, serial) {
			return slot, tag
		}
	}
}

func (t *entries) at(slot uint64) (e entry) {
	der := cryptobyte.String(t.der[slot&(1<<32-1)-1:])
	e.read(&der) // it has been read once
	return e
}

// find takes the contents of a DER INTEGER.
func (t *entries) find(serial []byte) (e entry, ok bool) {
	if slot, _ := t.slot(serial); *slot != 0 {
		return t.at(*slot), true
	}
	return e, false
}

func (e *entry) read(der *cryptobyte.String) bool {
	var body, extensions cryptobyte.String
	if !der.ReadASN1(&body, asn1.SEQUENCE) || !body.ReadASN1(&e.serial, asn1.INTEGER) || !isMinimal(e.serial) {
		return false
	}
	e.time = body
	if !skipTime(&body) || !body.Empty() && !body.ReadASN1(&extensions, asn1.SEQUENCE) || !body.Empty() {
		return false
	}
	for !extensions.Empty() {
		if !e.readExtension(&extensions) {
			return false
		}
	}
	return true
}

// isMinimal reports whether an INTEGER is in its one DER form, so that its bytes can be compared.
func isMinimal(n []byte) bool {
	return len(n) == 1 || len(n) > 1 && (n[0] != 0 || n[1] >= 0x80) && (n[0] != 0xff || n[1] < 0x80)
}

// readExtension follows RFC 5280, Section 5.3.
func (e *entry) readExtension(der *cryptobyte.String) bool {
	var body, id, value cryptobyte.String
	critical := false
	if !der.ReadASN1(&body, asn1.SEQUENCE) || !body.ReadASN1Element(&id, asn1.OBJECT_IDENTIFIER) ||
		body.PeekASN1Tag(asn1.BOOLEAN) && !body.ReadASN1Boolean(&critical) || !body.ReadASN1(&value, asn1.OCTET_STRING) {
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
	for _, start := range [...]string{"\x17\x0d", "\x18\x0f20"} { // UTCTime, and GeneralizedTime in this century
		const digits = len("YYMMDDhhmmss")
		if s, end := *der, len(start)+digits; len(s) > end && string(s[:len(start)]) == start && s[end] == 'Z' && isPlainTime(s[len(start):end]) {
			return der.Skip(end + 1)
		}
	}
	_, ok := readTime(der)
	return ok
}

// isPlainTime reports a valid YYMMDDhhmmss that is not on a leap day.
func isPlainTime(s []byte) bool {
	for _, c := range s {
		if c-'0' > 9 {
			return false
		}
	}
	days := [...]byte{0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31}
	pair := func(i int) byte { return (s[i]-'0')*10 + s[i+1] - '0' }
	month, day := pair(2), pair(4)
	return month <= 12 && day >= 1 && day <= days[month] && pair(6) < 24 && pair(8) < 60 && pair(10) < 60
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
