package crl

import (
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func inPEM(der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der}))
}

func TestReadsEachCRLOfAFile(t *testing.T) {
	first, second := testpki.NewRoot("Other").CRL(), ca.CRL(leaf)
	for name, file := range map[string]string{
		"DER":             string(first) + string(second),
		"the short label": strings.ReplaceAll(inPEM(second), "X509 ", ""),
		"PEM":             "\ufeffCRLs\r\n" + inPEM(first) + string(ca.ChainPEM()) + inPEM(second) + "the end",
	} {
		assert.ErrorIs(t, judge(leaf, []byte(file)), fault.ErrRevoked, name)
	}
}

func TestRefusesBadFiles(t *testing.T) {
	good := ca.CRL(leaf)
	withEntry := func(parts ...string) string {
		return string(handMade("", past, future, tlv(asn1.SEQUENCE, tlv(asn1.SEQUENCE, "\x02\x01\x01", past), tlv(asn1.SEQUENCE, parts...))))
	}
	withExtension := func(parts ...string) string {
		return withEntry("\x02\x01\x02", past, tlv(asn1.SEQUENCE, tlv(asn1.SEQUENCE, parts...)))
	}
	for _, tt := range []struct{ name, file, says string }{
		{"empty", "", "empty"},
		{"a web page", "<html>404</html>", "neither PEM nor DER"},
		{"a PEM certificate", string(ca.ChainPEM()), "no CRL: the file holds a PEM CERTIFICATE"},
		{"a DER certificate", string(ca.Raw), "it is a certificate"},
		{"DER cut short", string(good[:len(good)-1]), "cut short"},
		{"a second block cut short", inPEM(good) + inPEM(good)[:90], "cut short"},
		{"damaged", inPEM(good) + strings.Replace(inPEM(good), "MI", "M!", 1), "CRL 2 is damaged"},
		{"more in the block", inPEM(append(slices.Clone(good), good...)), "not a CRL"},
		{"version 3", string(handMade("\x02\x01\x02", past, future)), "version"},
		{"an empty version", string(handMade("\x02\x00", past, future)), "not a CRL"},
		{"a bad nextUpdate", string(handMade("", past, tlv(asn1.UTCTime, "soon"))), "not a CRL"},
		{"two lists of entries", string(handMade("", past, future, "\x30\x00\x30\x00")), "not a CRL"},
		{"a field after the extensions", string(handMade("", past, future, "\xa0\x02\x30\x00\x30\x00")), "not a CRL"},
		{"bad extensions", string(handMade("", past, future, "\xa0\x00")), "malformed extensions"},
		{"a padded serial", withEntry("\x02\x02\x00\x01", past), "entry 2"},
		{"a padded negative serial", withEntry("\x02\x02\xff\x80", past), "entry 2"},
		{"an empty serial", withEntry("\x02\x00", past), "entry 2"},
		{"a serial of another type", withEntry("\x04\x01\x02", past), "entry 2"},
		{"a serial that runs past its entry", withEntry("\x02\x10\x02", past), "entry 2"},
		{"a reason cut short", withEntry("\x02\x01\x02", past, tlv(asn1.SEQUENCE, "\x30\x0a\x06\x03\x55\x1d\x15\x04\x03\x0a\x01")), "entry 2"},
		{"a bad critical flag", withExtension("\x06\x01\x01", "\x01\x01\x01", "\x04\x00"), "entry 2"},
		{"bad entry extensions", withEntry("\x02\x01\x02", past, "\x31\x00"), "entry 2"},
		{"more after a scope", string(made(with(extension(28, true, "\x30\x00\x05\x00")))), "distribution point"},
		{"a point with two kinds of name", string(made(scoped(tlv(constructed(0), tlv(constructed(0), uri("x")), uri("y"))))), "distribution point"},
		{"no date", withEntry("\x02\x01\x02"), "entry 2"},
		{"more in an entry", withEntry("\x02\x01\x02", past, "\x30\x00\x30\x00"), "entry 2"},
		{"a bad reason", withExtension("\x06\x03\x55\x1d\x15", "\x04\x00"), "entry 2"},
		{"a bad identifier", withExtension("\x06\x01\x80", "\x04\x00"), "entry 2"},
		{"no value", withExtension("\x06\x01\x01"), "entry 2"},
		{"a scope that is no sequence", string(made(with(extension(28, true, "\x05\x00")))), "distribution point"},
		{"two scopes", string(made(scoped(flag(1)), scoped(flag(2)))), "repeated"},
		{"a point with no name", string(made(scoped(point()))), "distribution point"},
		{"a point with a cut name", string(made(scoped(point("\x86\x05x")))), "distribution point"},
		{"a point of a new kind", string(made(scoped(tlv(constructed(0), tlv(constructed(2), uri("x")))))), "distribution point"},
		{"a long flag", string(made(scoped(tlv(primitive(1), "\x00\x00")))), "distribution point"},
		{"a long second flag", string(made(scoped(tlv(primitive(2), "\xff\xff")))), "distribution point"},
		{"a long third flag", string(made(scoped(tlv(primitive(4), "\xff\xff")))), "distribution point"},
		{"a long last flag", string(made(scoped(tlv(primitive(5), "\xff\xff")))), "distribution point"},
		{"a new flag", string(made(scoped(flag(6)))), "distribution point"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			set, err := Parse(of(good, []byte(tt.file), good))
			verdict.Require(t, err, fault.ErrConfig, "file 2 of 3", tt.says)
			assert.Zero(t, set)
		})
	}
	huge := append(make([]byte, 0, fault.MaxCRLFileSize+1), good...)
	for size, want := range map[int]error{cap(huge) - 1: fault.ErrConfig, cap(huge): fault.ErrTooLarge} {
		_, err := Parse(of(huge[:size]))
		verdict.Require(t, err, want, "file 1 of 1")
	}
}

func TestFindsEachSerialAndNoOther(t *testing.T) {
	for _, count := range of[int64](0, 1, 2, 3, 5000) {
		var edits []edit
		for n := range count {
			edits = append(edits, listing(big.NewInt(2*n-100), 0))
		}
		l := testpki.Must(parse(made(edits...)))
		for n := range 2*count + 100 {
			_, found := l.entries.find(serialOf(&x509.Certificate{SerialNumber: big.NewInt(n - 100)}))
			require.Equal(t, n%2 == 0 && n < 2*count, found, n)
		}
	}
}

func TestSerialsWithOneHash(t *testing.T) {
	x := testpki.Must(parse(made(listing(big.NewInt(1), 0)))).entries
	x.records[0].hash = x.hash([]byte{2})
	_, found := x.find([]byte{2})
	assert.False(t, found)
}

func FuzzSkipTime(f *testing.F) {
	for _, text := range of("200229000000Z", "210229000000Z", "210431000000Z", "211301000000Z", "210001000000Z", "210100000000Z", "211231235959Z",
		"210101240000Z", "210101006000Z", "210101000060Z", "2:0101000000Z", "J10101000000Z", "2101010000000", "2101010000Z", "210101000000+0100") {
		f.Add([]byte(tlv(asn1.UTCTime, text)))
		f.Add([]byte(tlv(asn1.GeneralizedTime, "20", text)))
		f.Add([]byte(tlv(asn1.GeneralizedTime, "2x", text)))
		f.Add([]byte(tlv(asn1.IA5String, text)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		fast, plain := cryptobyte.String(data), cryptobyte.String(data)
		for n := range min(len(data), 17) {
			cut := cryptobyte.String(data[:n:n])
			skipTime(&cut) // without reading past the end
		}
		_, ok := readTime(&plain)
		require.Equal(t, ok, skipTime(&fast))
		require.Equal(t, plain, fast)
	})
}

// FuzzParse holds the reader against crypto/x509's, which refuses version 1, and
// passes over distribution points and trailing fields.
func FuzzParse(f *testing.F) {
	f.Add(made(listing(big.NewInt(1), 1), listing(big.NewInt(-200), 8, extension(99, true, "x"))))
	f.Add(made(scoped(point(uri("x")), flag(1)), listing(leaf.SerialNumber, 0, extension(29, true, "x"))))
	f.Add(handMade("", past, future, tlv(asn1.SEQUENCE, tlv(asn1.SEQUENCE, "\x02\x01\x01", past))))
	f.Fuzz(func(t *testing.T, der []byte) {
		ours, err := parse(der)
		theirs, theirErr := x509.ParseRevocationList(der)
		switch {
		case err != nil && theirErr == nil:
			require.True(t, strings.Contains(err.Error(), "distribution point") || hasTrailingFields(theirs, der), err)
		case err == nil && theirErr != nil:
			require.ErrorContains(t, theirErr, "unsupported crl version")
		case err == nil:
			want := map[string]bool{}
			for _, e := range theirs.RevokedCertificateEntries {
				serial := string(serialOf(&x509.Certificate{SerialNumber: e.SerialNumber}))
				want[serial] = want[serial] || e.ReasonCode != reasonRemoveFromCRL
			}
			for serial, listed := range want {
				_, found := ours.entries.find([]byte(serial))
				require.True(t, found == listed || listed && ours.scope.indirect)
			}
			theirs.Raw, theirs.RevokedCertificateEntries, theirs.RevokedCertificates = ours.Raw, nil, nil //nolint:staticcheck // it is filled in too
			require.Equal(t, theirs, ours.RevocationList)
		}
	})
}

// hasTrailingFields reports bytes that crypto/x509 has not read.
func hasTrailingFields(l *x509.RevocationList, der []byte) bool {
	// goesOn skips some fields of a sequence, then the optional ones, and looks for more.
	goesOn := func(der cryptobyte.String, fields int, optional ...asn1.Tag) bool {
		der.ReadASN1(&der, asn1.SEQUENCE)
		for range fields {
			der.ReadAnyASN1(new(cryptobyte.String), new(asn1.Tag))
		}
		for _, tag := range optional {
			der.SkipOptionalASN1(tag)
		}
		return !der.Empty()
	}
	header := 4
	if !l.NextUpdate.IsZero() {
		header++
	}
	return len(l.Raw) < len(der) || goesOn(l.RawTBSRevocationList, header, asn1.SEQUENCE, constructed(0)) ||
		slices.ContainsFunc(l.RevokedCertificateEntries, func(e x509.RevocationListEntry) bool { return goesOn(e.Raw, 2, asn1.SEQUENCE) })
}
