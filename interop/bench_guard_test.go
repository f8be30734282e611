package interop

import (
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// BenchmarkGuard uses ECDH-ES and ES256. Being the cheapest public-key
// algorithms, they show the guard's own share at its largest.
func BenchmarkGuard(b *testing.B) {
	server := testauth.New()
	defer server.Close()
	token := server.JWT(server.Claims("register call"))

	b.Run("by=peer", func(b *testing.B) {
		key := server.SigningKey()
		public := key.Public().Key
		for b.Loop() {
			encrypted := testpki.Must(jose.ParseEncryptedCompact(token, []jose.KeyAlgorithm{jose.ECDH_ES}, []jose.ContentEncryption{jose.A128GCM}))
			signed := testpki.Must(encrypted.Decrypt(server.DecryptionKey))
			testpki.Must(testpki.Must(jose.ParseSignedCompact(string(signed), []jose.SignatureAlgorithm{jose.ES256})).Verify(public))
		}
	})
	b.Run("by=siptrust", func(b *testing.B) {
		guard := testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Realm: "example.com", AuthzServer: server.URL, Scopes: []string{"register"},
			Validator: testpki.Must(accesstoken.NewJWTValidator(accesstoken.JWTConfig{
				Issuer: server.URL, Audience: testauth.Audience, JWKSURL: server.URL + "/jwks", HTTPClient: server.Client(),
				DecryptionKeys: []accesstoken.DecryptionKey{{Key: server.DecryptionKey}}}))}))
		values := []string{"Bearer " + token}
		testpki.Must(guard.Check(b.Context(), values)) // fetches the keys
		for b.Loop() {
			testpki.Must(guard.Check(b.Context(), values))
		}
	})
}
