package crl

import (
	"fmt"
	"slices"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

// A Set holds CRLs by their issuer's name. The zero Set is empty.
type Set struct {
	byIssuer   map[string][]series
	NextUpdate time.Time // the earliest; zero if a CRL has none
}

// A series is an issuer's complete CRLs of one scope, newest first, or one CRL
// that is not complete.
type series struct {
	lists    []*list
	numbered bool // each has a number
}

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
			return Set{}, fmt.Errorf("%w: %s: %w", fault.ErrConfig, name, err)
		}
		lists = append(lists, found...)
	}
	return newSet(lists), nil
}

func newSet(lists []*list) Set {
	type key struct {
		issuer, scope string
		alone         *list
	}
	set, at := Set{byIssuer: map[string][]series{}}, map[key]int{}
	for i, l := range lists {
		if i == 0 || l.NextUpdate.Before(set.NextUpdate) {
			set.NextUpdate = l.NextUpdate
		}
		k := key{issuer: string(l.RawIssuer), scope: l.scope.raw}
		if l.delta || l.scope.someReasons {
			k.alone = l
		}
		if _, ok := at[k]; !ok {
			at[k] = len(set.byIssuer[k.issuer])
			set.byIssuer[k.issuer] = append(set.byIssuer[k.issuer], series{numbered: true})
		}
		s := &set.byIssuer[k.issuer][at[k]]
		s.lists, s.numbered = append(s.lists, l), s.numbered && l.Number != nil
	}
	for k, i := range at {
		s := set.byIssuer[k.issuer][i]
		slices.SortStableFunc(s.lists, func(a, b *list) int { return s.compare(b, a) })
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
