package crl

import (
	"fmt"
	"slices"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

// A Set holds CRLs by their issuer's name. It never changes. The zero Set is empty.
type Set struct {
	byName     map[string][]series // by nameKey
	bySpelling map[string][]series // the same, by the names as the CRLs have them, which saves a nameKey
	NextUpdate time.Time           // the earliest; zero if a CRL has none
}

// IsEmpty reports a Set with no CRL.
func (s *Set) IsEmpty() bool { return len(s.byName) == 0 }

func (s *Set) seriesOf(issuer []byte) []series {
	if all, ok := s.bySpelling[string(issuer)]; ok || s.IsEmpty() {
		return all
	}
	return s.byName[nameKey(issuer)]
}

// A series is an issuer's complete CRLs of one scope, newest first, or one CRL
// that is not complete.
type series struct {
	lists    []*list
	numbered bool // each has a number
}

// A FileError is what is wrong with one file, without that file's place among the others.
type FileError struct{ error }

func (e FileError) Unwrap() error { return e.error }

// Parse reads files of CRLs.
func Parse(files [][]byte) (Set, error) {
	var lists []*list
	for i, file := range files {
		name := fmt.Sprintf("CRL file %d of %d", i+1, len(files))
		if len(file) > fault.MaxCRLFileSize {
			return Set{}, fault.TooLarge(name+" is a file", len(file), fault.MaxCRLFileSize)
		}
		found, err := parseFile(file)
		if err != nil {
			return Set{}, fmt.Errorf("%w: %s: %w", fault.ErrConfig, name, FileError{err})
		}
		lists = append(lists, found...)
	}
	return newSet(lists), nil
}

// A seriesKey is what the CRLs of one series have in common.
type seriesKey struct {
	issuer, scope string
	alone         *list // set for a CRL that is not complete, which supersedes none
}

func newSet(lists []*list) Set {
	set := Set{byName: map[string][]series{}, bySpelling: map[string][]series{}}
	places := map[seriesKey]int{} // in the issuer's slice
	for i, l := range lists {
		if i == 0 || l.NextUpdate.Before(set.NextUpdate) {
			set.NextUpdate = l.NextUpdate
		}
		key := seriesKey{issuer: nameKey(l.RawIssuer), scope: l.scope.raw}
		if l.delta || l.scope.someReasons {
			key.alone = l
		}
		if _, ok := places[key]; !ok {
			places[key] = len(set.byName[key.issuer])
			set.byName[key.issuer] = append(set.byName[key.issuer], series{numbered: true})
		}
		s := &set.byName[key.issuer][places[key]]
		s.lists = append(s.lists, l)
		s.numbered = s.numbered && l.Number != nil
	}
	for key, place := range places {
		s := set.byName[key.issuer][place]
		slices.SortStableFunc(s.lists, func(a, b *list) int { return s.compare(b, a) })
		for _, l := range s.lists {
			set.bySpelling[string(l.RawIssuer)] = set.byName[key.issuer]
		}
	}
	return set
}

// compare is positive if a is newer than b.
func (s series) compare(a, b *list) int {
	if s.numbered {
		return a.Number.Cmp(b.Number)
	}
	return a.ThisUpdate.Compare(b.ThisUpdate)
}
