package main

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
)

const maxFileSize = 960 << 10 // four times a bundle of all the public roots

// readFile returns every certificate in a file, and at least one.
func readFile(name string, stdin io.Reader) ([]*x509.Certificate, error) {
	source := stdin
	if name != "-" {
		file, err := os.Open(name) //nolint:gosec // the user names the file
		if err != nil {
			return nil, err
		}
		defer file.Close()
		source = file
	}
	data, err := io.ReadAll(io.LimitReader(source, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s: larger than %d KiB, so not a certificate or a chain", name, maxFileSize>>10)
	}
	certs, err := parseFile(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return certs, nil
}

func parseFile(data []byte) ([]*x509.Certificate, error) {
	// Anything DER that is long enough to matter starts so, and no text does.
	if len(data) > 1 && data[0] == 0x30 && data[1] >= 0x80 || binaryKind(data) != "" {
		return parseDER(data)
	}
	text := plainText(data)
	switch {
	case strings.Contains(text, "-----BEGIN ") || strings.Contains(text, "-----END "):
		return parsePEM(text)
	case strings.TrimSpace(text) == "":
		return nil, errors.New("the file is empty")
	}
	if der, err := decodeBase64(text); err == nil && bytes.HasPrefix(der, []byte{0x30}) {
		return parseDER(der)
	}
	return nil, errors.New("not a certificate: the file is neither PEM nor DER")
}

// plainText keeps the ASCII, which is all that PEM uses. That drops byte order
// marks and the other bytes of UTF-16 and UTF-32, in either byte order.
func plainText(data []byte) string {
	return string(slices.DeleteFunc(slices.Clone(data), func(c byte) bool { return c == 0 || c >= 0x80 }))
}

func decodeBase64(text string) ([]byte, error) {
	text = strings.NewReplacer(`\r`, "", `\n`, "").Replace(text) // as copied from JSON
	return base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
}

// encoding/pem skips a damaged block in silence, which would make the CA look
// like the leaf. It also misses a block that is indented, or joined to the last.
var pemMarker = regexp.MustCompile(`-----(BEGIN|END) ([A-Z0-9 #]{1,40})-----`)

func parsePEM(text string) ([]*x509.Certificate, error) {
	var certs []*x509.Certificate
	var others []string
	markers := pemMarker.FindAllStringSubmatchIndex(text, -1)
	if len(markers) != strings.Count(text, "-----BEGIN ")+strings.Count(text, "-----END ") {
		return nil, errors.New("a PEM BEGIN or END line is damaged")
	}
	for pair := range slices.Chunk(markers, 2) {
		begin, end := pair[0], pair[len(pair)-1]
		label := text[begin[4]:begin[5]]
		if text[begin[2]:begin[3]] != "BEGIN" || text[end[2]:end[5]] != "END "+label {
			return nil, fmt.Errorf("a PEM %s block is cut short: its BEGIN or END line is missing", label)
		}
		if label != "CERTIFICATE" && label != "X509 CERTIFICATE" && label != "TRUSTED CERTIFICATE" {
			others = append(others, pemKind(label))
			continue
		}
		der, err := decodeBase64(text[begin[1]:end[0]])
		if err != nil {
			return nil, fmt.Errorf("certificate %d is damaged: %w", len(certs)+1, err)
		}
		if label == "TRUSTED CERTIFICATE" { // OpenSSL's trust settings follow it
			der, _ = cutDER(der)
		}
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, fmt.Errorf("certificate %d cannot be read: %w", len(certs)+1, err)
		}
		certs = append(certs, cert)
	}
	if len(certs) == 0 {
		return nil, errors.New("no certificate: the file holds " + strings.Join(slices.Compact(others[:min(len(others), 3)]), " and "))
	}
	return certs, nil
}

func parseDER(data []byte) (certs []*x509.Certificate, err error) {
	if kind := binaryKind(data); kind != "" {
		return nil, errors.New("no certificate: the file holds " + kind)
	}
	for len(bytes.TrimSpace(data)) > 0 {
		var der []byte
		der, data = cutDER(data)
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, fmt.Errorf("DER certificate %d cannot be read: %w", len(certs)+1, err)
		}
		certs = append(certs, cert)
	}
	return certs, nil
}

// cutDER splits off the first value, or takes everything if there is none.
func cutDER(data []byte) (first, rest []byte) {
	var value asn1.RawValue
	rest, err := asn1.Unmarshal(data, &value)
	if err != nil {
		return data, nil
	}
	return value.FullBytes, rest
}

// leafIndex finds the first certificate that issued none of the others, and for
// preference is not a CA.
func leafIndex(certs []*x509.Certificate) int {
	issuers := map[string]bool{}
	for _, cert := range certs {
		if !bytes.Equal(cert.RawIssuer, cert.RawSubject) {
			issuers[string(cert.RawIssuer)] = true
		}
	}
	issuedNone := func(cert *x509.Certificate) bool { return !issuers[string(cert.RawSubject)] }
	if i := slices.IndexFunc(certs, func(cert *x509.Certificate) bool { return issuedNone(cert) && !cert.IsCA }); i >= 0 {
		return i
	}
	return max(0, slices.IndexFunc(certs, issuedNone))
}
