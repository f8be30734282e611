// Package pin reads and makes the SHA-256 digests by which a certificate is pinned.
package pin

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/siptrust/siptrust/internal/fault"
)

// A Kind says what a [Pin] is the digest of.
type Kind uint8

// The kinds.
const (
	Certificate Kind = iota // the whole DER: the certificate's fingerprint
	PublicKey               // its SubjectPublicKeyInfo (RFC 7469, Section 2.4)
)

// A Pin names one certificate, or one public key. It is comparable.
type Pin struct {
	Kind   Kind
	digest [sha256.Size]byte
}

const keyPrefix = "sha256//" // as curl has it

// Of returns a certificate's pin of one kind.
func Of(cert *x509.Certificate, kind Kind) Pin {
	if kind == PublicKey {
		return Pin{kind, sha256.Sum256(cert.RawSubjectPublicKeyInfo)}
	}
	return Pin{kind, sha256.Sum256(cert.Raw)}
}

// String writes a fingerprint as OpenSSL does, and a key's pin as curl does.
func (p Pin) String() string {
	if p.Kind == PublicKey {
		return keyPrefix + base64.StdEncoding.EncodeToString(p.digest[:])
	}
	return strings.ReplaceAll(fmt.Sprintf("% X", p.digest), " ", ":")
}

var errSHA1 = errors.New("it is a SHA-1 fingerprint, which is too weak; take the one from: openssl x509 -noout -fingerprint -sha256")

// Parse reads a pin as people copy it.
func Parse(text string) (Pin, error) {
	if len(text) > fault.MaxValueSize {
		return Pin{}, fault.TooLarge("a pin", len(text), fault.MaxValueSize)
	}
	text = withoutBlanks(text)
	var (
		p      Pin
		digest []byte
		err    error
	)
	if algorithm, encoded, isKey := strings.Cut(text, "//"); isKey && isAlgorithmName(algorithm) {
		p.Kind = PublicKey
		digest, err = decodeKey(algorithm, encoded)
	} else {
		digest, err = decodeFingerprint(text)
	}
	if err != nil {
		return Pin{}, err
	}
	p.digest = [sha256.Size]byte(digest)

	// A pipeline that ends in "openssl dgst" prints this when an earlier command has failed.
	if p.digest == sha256.Sum256(nil) {
		return Pin{}, errors.New("it is the SHA-256 of no input, so the command that made it has failed")
	}
	return p, nil
}

// withoutBlanks also drops marks that do not show. A file may begin with a BOM, and the
// certificate viewer of Windows puts a left-to-right mark before a fingerprint.
func withoutBlanks(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, text)
}

// isAlgorithmName tells a prefix from base64, which may have two slashes too.
func isAlgorithmName(text string) bool {
	return strings.HasPrefix(strings.ToLower(text), "sha") && len(text) <= len("sha-256")
}

func isSHA256(algorithm string) bool {
	return strings.EqualFold(algorithm, "sha256") || strings.EqualFold(algorithm, "sha-256") || strings.EqualFold(algorithm, "sha2-256")
}

func decodeKey(algorithm, encoded string) ([]byte, error) {
	if !isSHA256(algorithm) {
		return nil, fmt.Errorf("a key's pin must begin with %s", keyPrefix)
	}
	if strings.Contains(encoded, ";") {
		return nil, errors.New("it has several pins; give each as a text of its own")
	}
	digest, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	if err != nil {
		return nil, fmt.Errorf("what follows %s is damaged: %w", keyPrefix, err)
	}
	if len(digest) != sha256.Size {
		return nil, fmt.Errorf("what follows %s has %d bytes, and a SHA-256 in base64 has %d", keyPrefix, len(digest), sha256.Size)
	}
	return digest, nil
}

func decodeFingerprint(text string) ([]byte, error) {
	const sha1Digits, sha256Digits = 40, 64
	algorithm, digits, hasLabel := strings.Cut(strings.ToLower(text), "fingerprint=")
	if !hasLabel {
		algorithm, digits = "sha256", text
	}
	digits = strings.ReplaceAll(digits, ":", "")
	digest, err := hex.DecodeString(digits)
	_, isNotHex := errors.AsType[hex.InvalidByteError](err)
	switch {
	case isNotHex:
		return nil, fmt.Errorf("it is neither a fingerprint in hex nor a key's pin, which begins with %s", keyPrefix)
	case len(digits) == sha1Digits:
		return nil, errSHA1
	case !isSHA256(algorithm):
		return nil, fmt.Errorf("it is labelled %s, and only SHA-256 will do", fault.Quote(algorithm))
	case len(digits) != sha256Digits:
		return nil, fmt.Errorf("it has %d hex digits, and a SHA-256 fingerprint has %d", len(digits), sha256Digits)
	}
	return digest, nil
}
