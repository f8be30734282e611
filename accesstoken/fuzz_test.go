package accesstoken

import (
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// No change to a header, which go-jose reads before anything is authenticated,
// can pass or panic.
func FuzzTokenHeaders(f *testing.F) {
	server := testauth.New()
	server.Close() // only its keys are needed
	key := server.SigningKey()
	v := testpki.Must(NewJWTValidator(JWTConfig{Issuer: server.URL, Audience: testauth.Audience, AllowUnencrypted: true,
		SigningKeys:    []SigningKey{{Key: key.Public().Key}},
		DecryptionKeys: []DecryptionKey{{Key: server.DecryptionKey}, {Key: make([]byte, 16)}, {Key: make([]byte, 48)}}}))
	header, rest, _ := strings.Cut(server.JWT(testauth.Claims{}), ".") // it opens, but lacks its claims
	f.Add(testpki.Must(base64.RawURLEncoding.DecodeString(header)), rest)
	f.Add([]byte(`{"alg":"A128KW","enc":"A128CBC-HS256","zip":"DEF"}`), "AAAA.AAAA.AAAA.AAAA")
	f.Add([]byte(`{"alg":"dir","enc":"A128GCM"}`), "...")
	f.Add([]byte(`{"alg":"ES256","typ":"JWT","kid":"a","crit":["b64"],"b64":false,"jwk":{"kty":"EC"}}`), "e30.AAAA")
	f.Fuzz(func(t *testing.T, header []byte, rest string) {
		_, err := v.ValidateToken(t.Context(), base64.RawURLEncoding.EncodeToString(header)+"."+rest)
		require.ErrorIs(t, err, siptrust.ErrInvalidToken)
	})
}

// The claims that are checked are those that encoding/json finds in Claims.Raw.
func FuzzClaims(f *testing.F) {
	f.Add([]byte(`{"iss":"a","sub":"b","SUB":"c","aud":["c"],"exp":1e9,"scope":"a b","scp":["c"],"cnf":null}`))
	f.Add([]byte(`{"sub":"\ud800","aud":"c","scope":null}`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		var set claimSet
		if decodeObject(payload, &set) != nil {
			return
		}
		claims := accept(&set, set.scopes(), payload).claims()
		if json.Valid(payload) { // which also bounds the depth
			require.Equal(t, claims.StringClaim("sub"), claims.Subject)
			require.Equal(t, claims.StringClaim("iss"), claims.Issuer)
		}
	})
}
