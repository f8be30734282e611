package crl

import (
	"bytes"
	"hash/maphash"
	"math/bits"

	"golang.org/x/crypto/cryptobyte"
)

// An index finds a serial number among a CRL's entries, and leaves them in the
// CRL's own bytes, which the signature needs anyway. It is a hash table whose
// buckets lie end to end: that can be filled without waiting for memory.
type index struct {
	der     []byte
	seed    maphash.Seed
	records []record
	starts  []uint32 // where each bucket starts in records, and where the last one ends
}

type record struct{ hash, offset uint32 }

func (x *index) hash(serial []byte) uint32 { return uint32(maphash.Bytes(x.seed, serial) >> 32) }

func (x *index) bucket(hash uint32) int {
	buckets := len(x.starts) - 1 // a power of two
	return int(hash) & (buckets - 1)
}

// fill sorts records into buckets of 8 to 16, by counting.
func (x *index) fill(records []record) {
	buckets := 1 << bits.Len(uint(len(records)/16))
	x.records = make([]record, len(records))
	x.starts = make([]uint32, buckets+1)

	// First each start becomes the bucket's end. It moves back as the bucket fills.
	for _, r := range records {
		x.starts[x.bucket(r.hash)]++
	}
	for i := 1; i < len(x.starts); i++ {
		x.starts[i] += x.starts[i-1]
	}
	for _, r := range records {
		next := &x.starts[x.bucket(r.hash)]
		*next--
		x.records[*next] = r
	}
}

// find takes the contents of a DER INTEGER.
func (x *index) find(serial []byte) (entry, bool) {
	hash := x.hash(serial)
	bucket := x.bucket(hash)
	for _, r := range x.records[x.starts[bucket]:x.starts[bucket+1]] {
		if r.hash != hash {
			continue
		}
		var e entry
		der := cryptobyte.String(x.der[r.offset:])
		if e.read(&der) && bytes.Equal(e.serial, serial) {
			return e, true
		}
	}
	return entry{}, false
}
