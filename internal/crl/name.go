package crl

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// The string types for which package asn1 has no constant.
const (
	tagUniversalString = asn1.Tag(28)
	tagBMPString       = asn1.Tag(30)
)

// nameKey returns a text that is the same for two spellings of one distinguished name. It ignores
// the type of each string, its case and extra spaces (RFC 5280, Section 7.1). Some tools write a
// CRL's issuer anew, and choose other string types than the CA's certificate has.
//
// A name that cannot be read is equal only to itself.
func nameKey(name []byte) string {
	unreadable := "?" + string(name)
	var parts cryptobyte.String
	if der := cryptobyte.String(name); !der.ReadASN1(&parts, asn1.SEQUENCE) {
		return unreadable
	}
	var key strings.Builder
	for !parts.Empty() {
		attributes, ok := readAttributes(&parts)
		if !ok {
			return unreadable
		}
		slices.Sort(attributes) // they are a set
		key.WriteString("/" + strings.Join(attributes, "+"))
	}
	return key.String()
}

// readAttributes reads one RelativeDistinguishedName.
func readAttributes(der *cryptobyte.String) (attributes []string, ok bool) {
	var set cryptobyte.String
	if !der.ReadASN1(&set, asn1.SET) {
		return nil, false
	}
	for !set.Empty() {
		var (
			attribute, id, value cryptobyte.String
			tag                  asn1.Tag
		)
		if !set.ReadASN1(&attribute, asn1.SEQUENCE) {
			return nil, false
		}
		if !attribute.ReadASN1(&id, asn1.OBJECT_IDENTIFIER) || !attribute.ReadAnyASN1(&value, &tag) {
			return nil, false
		}
		attributes = append(attributes, strconv.Quote(string(id))+valueKey(tag, value))
	}
	return attributes, true
}

func valueKey(tag asn1.Tag, value []byte) string {
	text, isText := decodeString(tag, value)
	if !isText {
		return strconv.Itoa(int(tag)) + strconv.Quote(string(value))
	}
	return strconv.Quote(strings.Join(strings.Fields(strings.ToLower(text)), " "))
}

func decodeString(tag asn1.Tag, value []byte) (text string, isText bool) {
	var runes []rune
	switch {
	case tag == asn1.UTF8String || tag == asn1.PrintableString || tag == asn1.IA5String:
		return string(value), utf8.Valid(value)
	case tag == asn1.T61String: // which everyone uses for Latin-1
		for _, b := range value {
			runes = append(runes, rune(b))
		}
	case tag == tagBMPString && len(value)%2 == 0:
		var units []uint16
		for pair := range slices.Chunk(value, 2) {
			units = append(units, binary.BigEndian.Uint16(pair))
		}
		runes = utf16.Decode(units)
	case tag == tagUniversalString && len(value)%4 == 0:
		for quad := range slices.Chunk(value, 4) {
			runes = append(runes, rune(binary.BigEndian.Uint32(quad))) //nolint:gosec // a bad one becomes U+FFFD
		}
	default:
		return "", false
	}
	return string(runes), true
}
