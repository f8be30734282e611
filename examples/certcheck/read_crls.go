package main

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/crl"
)

const maxCRLFileSize = 128 << 20 // as for siptrust.ParseCRLs

// A crlFile is a file that holds one CRL or more.
type crlFile struct {
	name       string
	data       []byte
	nextUpdate time.Time // the earliest; zero if a CRL has none
}

// crls reads files, and the files in folders.
func (in input) crls(names []string) (files []crlFile, err error) {
	for _, name := range names {
		var found []crlFile
		if info, errStat := os.Stat(name); errStat == nil && info.IsDir() {
			found, err = in.crlFolder(name)
		} else {
			found = make([]crlFile, 1)
			found[0], err = in.crlFile(name)
		}
		if err != nil {
			return nil, err
		}
		files = append(files, found...)
	}
	return files, nil
}

// crlFile parses a file by itself, so that an error can name it.
func (in input) crlFile(name string) (crlFile, error) {
	data, err := in.file(name, maxCRLFileSize)
	if err != nil {
		return crlFile{}, err
	}
	set, err := siptrust.ParseCRLs(data)
	if err != nil {
		if cause, ok := errors.AsType[crl.FileError](err); ok {
			err = cause
		}
		return crlFile{data: data}, fmt.Errorf("%s: %w%s", name, err, secretHint(data))
	}
	return crlFile{name, data, set.NextUpdate()}, nil
}

// crlExtension matches the usual one, and that of OpenSSL's hashed folders.
var crlExtension = regexp.MustCompile(`(?i)\.(crl|r\d+)$`)

// crlFolder passes over what is plainly no CRL. A damaged CRL is an error, since to leave it out
// could hide a revocation.
func (in input) crlFolder(folder string) (files []crlFile, err error) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		name := filepath.Join(folder, entry.Name())
		info, err := os.Stat(name) // which follows a link
		if isHidden := strings.HasPrefix(entry.Name(), "."); isHidden || err == nil && !info.Mode().IsRegular() {
			continue
		}
		file, err := in.crlFile(name)
		switch {
		case err == nil:
			files = append(files, file)
		case mayBeCRL(name, file.data):
			return nil, err
		default:
			in.notes.warn("%v; it is left out", err)
		}
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("%s: the folder has no CRL", folder)
	}
	return files, nil
}

// mayBeCRL judges a file that did not parse. data is nil if it could not be read.
func mayBeCRL(name string, data []byte) bool {
	if data == nil || crlExtension.MatchString(name) || bytes.Contains(data, []byte("X509 CRL-----")) {
		return true
	}
	isDER := len(data) > 1 && data[0] == 0x30 && data[1] > 0x80 // a SEQUENCE with a long length
	kind := binaryKind(data)
	isOther := kind != "" && kind != kindCRL || parses(x509.ParseCertificate(data))
	return isDER && !isOther
}

func setOf(files []crlFile) (*siptrust.CRLSet, error) {
	var all [][]byte
	for _, file := range files {
		all = append(all, file.data)
	}
	return siptrust.ParseCRLs(all...)
}

// firstUpdate is the earliest nextUpdate, or zero.
func firstUpdate(files []crlFile) (first time.Time) {
	for _, file := range files {
		if !file.nextUpdate.IsZero() && (first.IsZero() || file.nextUpdate.Before(first)) {
			first = file.nextUpdate
		}
	}
	return first
}
