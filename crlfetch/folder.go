package crlfetch

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"
)

// A folder is Config.Dir. Its layout is a stored format, which docs/guarantees.md describes: every
// later release must read it.
type folder struct {
	dir     string // empty for none
	maxSize int    // of one file
}

// The names of our files: a copy, and one that is being written. All others are left alone.
var (
	copyName    = regexp.MustCompile(`^[0-9a-f]{64}\.crl$`)
	partialName = regexp.MustCompile(`^[0-9a-f]{64}\.crl\.[0-9]+\.tmp$`)
)

const dirMode = 0o750

// abandonedAfter is the age at which a partial file is surely left from a crash. A younger one may
// be that of another process which shares the folder.
const abandonedAfter = time.Hour

// fileName hashes the issuer's name and key, which in DER say their own lengths, and then the URL.
func fileName(url string, issuer *x509.Certificate) string {
	sum := sha256.Sum256(slices.Concat(issuer.RawSubject, issuer.RawSubjectPublicKeyInfo, []byte(url)))
	return hex.EncodeToString(sum[:]) + ".crl"
}

type savedFile struct {
	name    string
	size    int
	written time.Time
}

// open makes the folder, and returns the copies in it, oldest first.
func (f folder) open() (files []savedFile, err error) {
	if f.dir == "" {
		return nil, nil
	}
	if err := os.MkdirAll(f.dir, dirMode); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(f.dir)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		info, err := entry.Info()
		switch {
		case err != nil || !info.Mode().IsRegular():
		case copyName.MatchString(entry.Name()):
			files = append(files, savedFile{entry.Name(), int(min(info.Size(), int64(f.maxSize))), info.ModTime()})
		case partialName.MatchString(entry.Name()) && time.Since(info.ModTime()) > abandonedAfter:
			f.remove([]string{entry.Name()})
		}
	}
	slices.SortFunc(files, func(a, b savedFile) int { return a.written.Compare(b.written) })
	return files, nil
}

func (f folder) read(name string) ([]byte, error) {
	if f.dir == "" {
		return nil, fs.ErrNotExist
	}
	file, err := os.Open(filepath.Join(f.dir, name)) //nolint:gosec // the name is a hash
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readAtMost(file, f.maxSize)
}

func (f folder) has(name string) bool {
	if f.dir == "" {
		return false
	}
	_, err := os.Stat(filepath.Join(f.dir, name))
	return err == nil
}

// write puts a whole file in place, or none.
func (f folder) write(name string, der []byte) error {
	if f.dir == "" {
		return nil
	}
	if err := os.MkdirAll(f.dir, dirMode); err != nil { // a cleaner of caches may have removed it
		return err
	}
	file, err := os.CreateTemp(f.dir, name+".*.tmp")
	if err != nil {
		return err
	}
	_, err = file.Write(der)
	err = cmp.Or(err, file.Sync(), file.Close())
	if err == nil {
		err = os.Rename(file.Name(), filepath.Join(f.dir, name))
	}
	if err != nil {
		_ = os.Remove(file.Name())
	}
	return err
}

// remove passes over a file that will not go. It costs only space, and counts again after a restart.
func (f folder) remove(names []string) {
	if f.dir == "" {
		return
	}
	for _, name := range names {
		_ = os.Remove(filepath.Join(f.dir, name))
	}
}
