package interop

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"math/big"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

var crlIssuer = testpki.NewRoot("CA")

// crlOf has random 16-byte serial numbers and dates, and a reason on every other entry.
func crlOf(entries int) []byte {
	return crlIssuer.EditedCRL(func(l *x509.RevocationList) {
		for i := range entries {
			serial := testpki.Must(rand.Int(rand.Reader, new(big.Int).Lsh(big.NewInt(1), 127)))
			l.RevokedCertificateEntries = append(l.RevokedCertificateEntries, x509.RevocationListEntry{
				SerialNumber: serial, RevocationTime: l.ThisUpdate.Add(-time.Duration(serial.Uint64() >> 9)), ReasonCode: i % 2})
		}
	})
}

var millionCRL = sync.OnceValue(func() []byte { return crlOf(1_000_000) })

// kept is the heap that a value holds on to, in megabytes.
func kept[T any](build func() T) float64 {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc) / 1e6
	}
	before := heap()
	value := build()
	defer runtime.KeepAlive(value)
	return heap() - before
}

func BenchmarkParseCRL(b *testing.B) {
	der := millionCRL()
	b.Run("by=peer", func(b *testing.B) {
		for b.Loop() {
			testpki.Must(x509.ParseRevocationList(der))
		}
		// It keeps the caller's bytes, where we keep a copy.
		b.ReportMetric(kept(func() *x509.RevocationList { return testpki.Must(x509.ParseRevocationList(bytes.Clone(der))) }), "MB-kept")
	})
	b.Run("by=siptrust", func(b *testing.B) {
		for b.Loop() {
			testpki.Must(siptrust.ParseCRLs(der))
		}
		b.ReportMetric(kept(func() *siptrust.CRLSet { return testpki.Must(siptrust.ParseCRLs(der)) }), "MB-kept")
	})
}

// BenchmarkCachedPeer sets a CRL of ten entries, as the peer, beside one of a million.
func BenchmarkCachedPeer(b *testing.B) {
	state := crlIssuer.Leaf("URI:sip:a.example").State()
	for i, der := range [][]byte{crlOf(10), millionCRL()} {
		b.Run([]string{"by=peer", "by=siptrust"}[i], func(b *testing.B) {
			set := testpki.Must(siptrust.ParseCRLs(der))
			policy := siptrust.Policy{Roots: crlIssuer.Pool(), Cache: siptrust.NewChainCache(1), CRLs: func() *siptrust.CRLSet { return set }}
			testpki.Must(policy.AuthenticateClient(state))
			for b.Loop() {
				testpki.Must(policy.AuthenticateClient(state))
			}
		})
	}
}
