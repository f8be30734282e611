package interop

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func guardFor(server *testauth.Server, cacheSize int) *siptrust.Guard {
	return testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Realm: "example.com", AuthzServer: server.URL, Scopes: []string{"register"},
		Validator: testpki.Must(accesstoken.NewJWTValidator(accesstoken.JWTConfig{
			Issuer: server.URL, Audience: testauth.Audience, JWKSURL: server.URL + "/jwks", HTTPClient: server.Client(),
			DecryptionKeys: []accesstoken.DecryptionKey{{Key: server.DecryptionKey}}, CacheSize: cacheSize}))}))
}

// credentials returns header values, each with a token of its own.
func credentials(server *testauth.Server, n int) (values []string) {
	for i := range n {
		claims := server.Claims("register call")
		claims["sub"] = fmt.Sprintf("sip:phone%06d@example.com", i)
		values = append(values, "Bearer "+server.JWT(claims))
	}
	return values
}

// inTurn checks n of the values, from the one at i, and returns the next.
func inTurn(b *testing.B, guard *siptrust.Guard, values []string, i, n int) int {
	for range n {
		testpki.Must(guard.Check(b.Context(), values[i:i+1]))
		i = next(i, values)
	}
	return i
}

// BenchmarkGuard uses ECDH-ES and ES256. Being the cheapest public-key
// algorithms, they show the guard's own share at its largest.
func BenchmarkGuard(b *testing.B) {
	server := testauth.New()
	defer server.Close()
	values := credentials(server, 2)

	// Two tokens take turns in a cache of one, so that each is new to it.
	for i, name := range []string{"repeat", "first"} {
		b.Run(name+"/by=peer", func(b *testing.B) {
			key, token := server.SigningKey(), strings.TrimPrefix(values[0], "Bearer ")
			public := key.Public().Key
			for b.Loop() {
				encrypted := testpki.Must(jose.ParseEncryptedCompact(token, []jose.KeyAlgorithm{jose.ECDH_ES}, []jose.ContentEncryption{jose.A128GCM}))
				signed := testpki.Must(encrypted.Decrypt(server.DecryptionKey))
				testpki.Must(testpki.Must(jose.ParseSignedCompact(string(signed), []jose.SignatureAlgorithm{jose.ES256})).Verify(public))
			}
		})
		b.Run(name+"/by=siptrust", func(b *testing.B) {
			guard, values := guardFor(server, 1), values[:i+1]
			at := inTurn(b, guard, values, 0, 1) // fetches the keys
			for b.Loop() {
				at = inTurn(b, guard, values, at, 1)
			}
		})
	}
}

// BenchmarkPhones has the default cache of 100,000 tokens. It takes a minute to set up.
func BenchmarkPhones(b *testing.B) {
	server := testauth.New()
	defer server.Close()
	all := credentials(server, 110_000)
	fit := all[:100_000]
	var guard *siptrust.Guard
	megabytes := kept(func() *siptrust.Guard {
		guard = guardFor(server, 0)
		inTurn(b, guard, fit, 0, len(fit))
		return guard
	})
	b.Run("in turn", func(b *testing.B) {
		for at := 0; b.Loop(); {
			at = inTurn(b, guard, fit, at, 1)
		}
		b.ReportMetric(megabytes, "MB-kept")
	})
	b.Run("on all cores", func(b *testing.B) {
		b.RunParallel(func(pb *testing.PB) {
			for at := rand.IntN(len(fit)); pb.Next(); {
				at = inTurn(b, guard, fit, at, 1)
			}
		})
	})
	inTurn(b, guard, all, 0, 3*len(all)) // until the share of hits is steady
	b.Run("a tenth too many", func(b *testing.B) {
		for b.Loop() {
			inTurn(b, guard, all, 0, len(all))
		}
		b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(all)), "ns/op")
	})
}
