package main

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/armor"
)

const maxFileSize = 960 << 10 // four times a bundle of all the public roots

// An input reads the files that the command line names.
type input struct {
	stdin io.Reader
	notes *notes
	read  map[string][]byte // by name, since standard input can be read only once
}

func (in input) file(name string, limit int) ([]byte, error) {
	if data, ok := in.read[name]; ok {
		return data, nil
	}
	if strings.HasPrefix(name, "http://") || strings.HasPrefix(name, "https://") {
		return nil, fmt.Errorf("%s is a URL; download it first, and give the file", name)
	}
	source := in.stdin
	if name != "-" {
		file, err := os.Open(name) //nolint:gosec // the user names the file
		if err != nil {
			return nil, err
		}
		defer file.Close()
		source = file
	}
	data, err := io.ReadAll(io.LimitReader(source, int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if len(data) > limit {
		return nil, fmt.Errorf("%s: larger than the limit of %d KiB", name, limit>>10)
	}
	in.read[name] = data
	return data, nil
}

// chain returns every certificate in a file, and at least one, with the leaf first.
func (in input) chain(name string) ([]*x509.Certificate, error) {
	data, err := in.file(name, maxFileSize)
	if err != nil {
		return nil, err
	}
	chain, unreadable, err := parseFile(data)
	if err := cmp.Or(append(unreadable, err)...); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if i := leafIndex(chain); i > 0 {
		fmt.Fprintf(in.notes, "note:     the leaf is certificate %d of %d; a TLS peer must send it first\n", i+1, len(chain))
		chain[0], chain[i] = chain[i], chain[0]
	}
	return chain, nil
}

// roots passes over a certificate that Go cannot parse, as bundles have them.
func (in input) roots(name string) (*x509.CertPool, error) {
	data, err := in.file(name, maxFileSize)
	if err != nil {
		return nil, err
	}
	certs, unreadable, err := parseFile(data)
	if len(certs) == 0 {
		return nil, fmt.Errorf("%s: %w", name, cmp.Or(append(unreadable, err)...))
	}
	for _, err := range unreadable {
		in.notes.warn("%s: %v; it is left out", name, err)
	}
	pool := x509.NewCertPool()
	for _, cert := range certs {
		pool.AddCert(cert)
	}
	return pool, nil
}

// parseFile returns the certificates that can be read, and why each other one
// cannot. A file that has neither is an error.
func parseFile(data []byte) (certs []*x509.Certificate, unreadable []error, err error) {
	if kind := binaryKind(data); kind != "" {
		return nil, nil, errors.New("no certificate: the file holds " + kind)
	}
	blocks, err := armor.Split(data)
	if err != nil {
		return nil, nil, fmt.Errorf("no certificate can be read: %w%s", err, secretHint(data))
	}
	var others []string
	for _, block := range blocks {
		if !slices.Contains([]string{"", "CERTIFICATE", "X509 CERTIFICATE", "TRUSTED CERTIFICATE"}, block.Label) {
			others = append(others, pemKind(block.Label))
			continue
		}
		n := len(certs) + len(unreadable) + 1
		der, err := block.DER()
		if err != nil {
			unreadable = append(unreadable, fmt.Errorf("certificate %d is damaged: %w", n, err))
			continue
		}
		if block.Label == "TRUSTED CERTIFICATE" { // OpenSSL's trust settings follow it
			der, _ = armor.Cut(der)
		}
		if cert, err := x509.ParseCertificate(der); err == nil {
			certs = append(certs, cert)
		} else if kind := binaryKind(der); kind != "" {
			unreadable = append(unreadable, fmt.Errorf("certificate %d cannot be read: it is %s", n, kind))
		} else {
			unreadable = append(unreadable, fmt.Errorf("certificate %d cannot be read: %w", n, err))
		}
	}
	if len(certs)+len(unreadable) == 0 {
		return nil, nil, errors.New("no certificate: the file holds " + strings.Join(slices.Compact(others[:min(len(others), 3)]), " and "))
	}
	return certs, unreadable, nil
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
