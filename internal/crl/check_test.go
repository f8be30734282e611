package crl

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"math/big"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

type edit = func(*x509.RevocationList)

func made(edits ...edit) []byte {
	return ca.EditedCRL(func(l *x509.RevocationList) {
		for _, e := range edits {
			e(l)
		}
	})
}

func listing(serial *big.Int, reason int, extensions ...pkix.Extension) edit {
	return func(l *x509.RevocationList) {
		l.RevokedCertificateEntries = append(l.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: serial, RevocationTime: time.Unix(1e9, 0), ReasonCode: reason, ExtraExtensions: extensions})
	}
}

func with(e pkix.Extension) edit {
	return func(l *x509.RevocationList) { l.ExtraExtensions = append(l.ExtraExtensions, e) }
}

func scoped(fields ...string) edit { return with(extension(28, true, tlv(asn1.SEQUENCE, fields...))) }

func number(n int64) edit { return func(l *x509.RevocationList) { l.Number = big.NewInt(n) } }

// from moves a CRL's two hours of life.
func from(hours time.Duration) edit {
	return func(l *x509.RevocationList) {
		l.ThisUpdate = time.Now().Add(hours * time.Hour)
		l.NextUpdate = l.ThisUpdate.Add(2 * time.Hour)
	}
}

func point(names ...string) string { return tlv(constructed(0), tlv(constructed(0), names...)) }
func uri(text string) string       { return tlv(primitive(6), text) }
func flag(tag uint8) string        { return tlv(primitive(tag), "\xff") }

func TestStatus(t *testing.T) {
	revoked, unknown := fault.ErrRevoked, fault.ErrRevocationUnknown
	held, another := listing(leaf.SerialNumber, 6), big.NewInt(7)
	delta, strange := with(extension(27, true, "\x02\x01\x01")), extension(99, true, "")
	ownShard, otherShard := scoped(point(uri("ldap:x"), uri("http://crl.example/1"))), scoped(point(uri("http://crl.example/2")))
	someReasons := scoped(tlv(primitive(3), "\x06\x40"))
	issuedBy := func(name []byte) pkix.Extension {
		return extension(29, true, tlv(asn1.SEQUENCE, tlv(constructed(4), string(name))))
	}
	impostor := testpki.NewRoot("CA")
	listed := tlv(asn1.SEQUENCE, tlv(asn1.SEQUENCE, tlv(asn1.INTEGER, string(serialOf(leaf.Certificate))), past))
	later := tlv(asn1.UTCTime, "210101000000Z")
	for _, tt := range []struct {
		name  string
		files [][]byte
		want  error
		says  string
	}{
		{"not listed", of(made(listing(another, 1))), nil, ""},
		{"listed", of(made(listing(leaf.SerialNumber, 1))), revoked, "since 2001-09-09T01:46:40Z (keyCompromise)"},
		{"listed twice, for a reason that nobody knows", of(made(listing(leaf.SerialNumber, 77), listing(leaf.SerialNumber, 77))), revoked, "40Z;"},
		{"for a reason that has no name", of(made(listing(leaf.SerialNumber, 7))), revoked, "40Z;"},
		{"for the reason after the last", of(made(listing(leaf.SerialNumber, 11))), revoked, "40Z;"},
		{"for a negative reason", of(made(listing(leaf.SerialNumber, -1))), revoked, "40Z;"},
		{"after a long entry", of(made(listing(another, 0, extension(99, false, strings.Repeat("x", 300))), held)), revoked, ""},
		{"the negative of its serial is listed", of(made(listing(new(big.Int).Neg(leaf.SerialNumber), 1))), nil, ""},
		{"a critical reason", of(handMade("", past, future, tlv(asn1.SEQUENCE, tlv(asn1.SEQUENCE, tlv(asn1.INTEGER, string(serialOf(leaf.Certificate))), past,
			"\x30\x0f\x30\x0d\x06\x03\x55\x1d\x15\x01\x01\xff\x04\x03\x0a\x01\x08")))), nil, ""},
		{"removeFromCRL is no listing", of(made(listing(leaf.SerialNumber, 8))), nil, ""},
		{"another CA's", of(testpki.NewRoot("Other").CRL(leaf)), unknown, `is not in Policy.CRLs; the current one is at "http://crl.example/1"`},
		{"another key's", of(impostor.CRL()), unknown, "no good signature"},
		{"another key's listing", of(impostor.CRL(leaf), made()), nil, ""},
		{"another key's lifts nothing", of(impostor.EditedCRL(number(2)), made(held)), revoked, ""},
		{"stale", of(made(from(-3))), unknown, "is stale"},
		{"stale, and listed", of(made(from(-3), held)), revoked, ""},
		{"not yet in force", of(made(from(1))), unknown, "not in force until"},
		{"not yet in force, and listed", of(made(number(2)), made(from(1), held)), revoked, ""},
		{"one that is not yet in force supersedes none", of(made(from(1), number(2)), made()), nil, ""},
		{"and lifts nothing", of(made(from(1), number(2)), made(held)), revoked, ""},
		{"a lifted hold", of(made(number(9), held), made(number(10))), nil, ""},
		{"the number outranks the date", of(made(number(2), from(-1)), made(held, from(0))), nil, ""},
		{"a new hold", of(made(), made(number(2), held)), revoked, ""},
		{"two with one number", of(made(), made(held)), revoked, ""},
		{"the newest is stale", of(made(), made(number(2), from(-3))), unknown, "is stale"},
		{"a delta", of(made(delta)), unknown, "a delta"},
		{"a delta's listing", of(made(number(2)), made(delta, held)), revoked, ""},
		{"a delta lifts nothing", of(made(held), made(number(2), delta, listing(leaf.SerialNumber, 8))), revoked, ""},
		{"a delta beside a complete one", of(made(), made(number(2), delta)), nil, ""},
		{"an unknown extension", of(made(with(extension(99, false, "")), listing(another, 0, extension(99, false, "")))), nil, ""},
		{"known critical ones", of(made(with(extension(18, true, "")), listing(another, 0, extension(24, true, "")))), nil, ""},
		{"an unknown critical one", of(made(with(strange))), unknown, `"2.5.29.99"`},
		{"in an entry", of(made(listing(another, 0, strange), listing(big.NewInt(8), 0))), unknown, `"2.5.29.99"`},
		{"and listed", of(made(with(strange), held)), revoked, ""},
		{"and lifts nothing", of(made(with(strange), number(2)), made(held)), revoked, ""},
		{"its own shard", of(made(otherShard, number(2)), made(ownShard)), nil, ""},
		{"another shard", of(made(otherShard)), unknown, "for other certificates"},
		{"another shard, beside its own stale one", of(made(otherShard), made(ownShard, from(-3))), unknown, "is stale"},
		{"another shard, with an old listing", of(made(otherShard, held), made(otherShard, number(2))), unknown, ""},
		{"another shard lifts nothing", of(made(ownShard, held), made(otherShard, number(2))), revoked, ""},
		{"another shard's listing", of(made(ownShard), made(otherShard, held)), revoked, ""},
		{"a point that is the issuer", of(made(scoped(point(tlv(constructed(4), string(ca.RawSubject)))))), nil, ""},
		{"only users", of(made(scoped(flag(1)))), nil, ""},
		{"only CAs", of(made(scoped(flag(2)))), unknown, "for other certificates"},
		{"only CAs is false", of(made(scoped(tlv(primitive(2), "\x00")))), nil, ""},
		{"only attributes", of(made(scoped(flag(5)))), unknown, "for other certificates"},
		{"some reasons", of(made(someReasons)), unknown, "some reasons"},
		{"some reasons lift nothing", of(made(someReasons, held), made(someReasons, number(2))), revoked, ""},
		{"all reasons but the first", of(made(scoped(tlv(primitive(3), "\x07\x3f\x80")))), unknown, "some reasons"},
		{"all reasons but the last", of(made(scoped(tlv(primitive(3), "\x06\x7f\x40")))), unknown, "some reasons"},
		{"all reasons", of(made(scoped(tlv(primitive(3), "\x07\x7f\x80")))), nil, ""},
		{"indirect", of(made(scoped(flag(4)))), unknown, "indirect"},
		{"another issuer's entry", of(made(listing(another, 0, issuedBy(leaf.RawSubject)), held)), unknown, "indirect"},
		{"our entry after it", of(made(listing(another, 0, issuedBy(leaf.RawSubject)), listing(leaf.SerialNumber, 0, issuedBy(ca.RawSubject)))), revoked, ""},
		{"version 1", of(handMade("", past, future)), nil, ""},
		{"version 1, and listed", of(handMade("\x02\x01\x00", past, future, listed)), revoked, ""},
		{"version 1 goes by date", of(handMade("", past, future, listed), handMade("", later, future)), nil, ""},
		{"and so does a mix", of(handMade("", later, future), made(held)), revoked, ""},
		{"no nextUpdate", of(handMade("", past)), unknown, "no nextUpdate"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			verdict.Require(t, judge(leaf, tt.files...), tt.want, tt.says)
			slices.Reverse(tt.files)
			verdict.Require(t, judge(leaf, tt.files...), tt.want, tt.says)
		})
	}
}

func TestScopeOfACertificate(t *testing.T) {
	const part = "\x30\x08\x06\x03\x55\x04\x03\x0c\x011" // CN=1
	relative, full := tlv(constructed(0), tlv(constructed(1), part)), point(tlv(constructed(4), tlv(asn1.SEQUENCE, string(ca.RawSubject[2:]), tlv(asn1.SET, part))))
	for _, tt := range []struct {
		name, point, scope string
		isCA, covered      bool
	}{
		{"a CA, by a CRL for CAs", full, flag(2), true, true},
		{"a CA, by a CRL for users", full, flag(1), true, false},
		{"a directory name", full, full, false, true},
		{"a relative name in the CRL", full, relative, false, true},
		{"another name", point(uri("x")), full, false, false},
		{"a point in another extension", full, point(uri("delta")), false, false},
		{"a point for some reasons", full + tlv(primitive(1), "\x06\x40"), full, false, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			cert := ca.Issue(testpki.Spec{CA: tt.isCA, Edit: func(c *x509.Certificate) {
				c.ExtraExtensions = of(extension(31, false, tlv(asn1.SEQUENCE, tlv(asn1.SEQUENCE, point(uri("y"))), tlv(asn1.SEQUENCE, tt.point))),
					extension(46, false, tlv(asn1.SEQUENCE, tlv(asn1.SEQUENCE, point(uri("delta"))))))
			}})
			assert.Equal(t, tt.covered, judge(cert, made(scoped(tt.scope))) == nil)
		})
	}
}

func TestIssuerMustBeAllowedToSignCRLs(t *testing.T) {
	for usage, want := range map[x509.KeyUsage]error{0: nil, x509.KeyUsageCRLSign: nil, x509.KeyUsageCertSign: fault.ErrRevocationUnknown} {
		issuer := testpki.SelfSigned(testpki.Spec{CA: true, Edit: func(c *x509.Certificate) { c.KeyUsage = usage }})
		verdict.Require(t, judge(issuer.Leaf(), issuer.CRL()), want, "cRLSign", "names no URL")
		verdict.Require(t, judge(issuer.Leaf()), fault.ErrRevocationUnknown, "is not in Policy.CRLs")
	}
}

func TestSignatureIsCheckedOnceForEachKey(t *testing.T) {
	set, impostor := testpki.Must(Parse(of(made()))), testpki.NewRoot("CA")
	good := func(issuer *testpki.Cert) bool {
		return set.Status(leaf.Certificate, issuer.Certificate, time.Now()).IsGood()
	}
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() { assert.Equal(t, of(false, true), of(good(impostor), good(ca))) })
	}
	wg.Wait()
	set.bySpelling[string(ca.RawSubject)][0].lists[0].RevocationList = testpki.Must(x509.ParseRevocationList(impostor.CRL()))
	require.Equal(t, of(false, true), of(good(impostor), good(ca)), "a second check would say the opposite")
}
