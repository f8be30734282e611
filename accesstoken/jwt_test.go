package accesstoken

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestJWTValidator(t *testing.T) {
	server := newServer(t)
	payload := testpki.Must(json.Marshal(server.Claims("")))
	ec, other, rsaKey := testpki.ECKey(elliptic.P256()), testpki.ECKey(elliptic.P256()), testpki.RSAKey()
	_, edKey, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	shared := []byte(rand.Text() + rand.Text())[:32]
	base := JWTConfig{Issuer: server.URL, Audience: testauth.Audience,
		DecryptionKeys: []DecryptionKey{{"old", rsaKey}, {"new", ec}, {"", shared}},
		SigningKeys:    []SigningKey{{"ec", ec.Public()}, {"", rsaKey.Public()}, {"", edKey.Public()}}}

	for _, verb := range []string{"%s", "%+v"} {
		assert.NotContains(t, fmt.Sprintf(verb, testpki.Must(NewJWTValidator(base))), fmt.Sprintf(verb, shared))
	}

	sign := func(alg jose.SignatureAlgorithm, key crypto.PrivateKey) string {
		return testauth.Sign(jose.SigningKey{Algorithm: alg, Key: key}, "JWT", payload)
	}
	signAs := func(kind jose.ContentType, payload string) string {
		return testauth.Sign(jose.SigningKey{Algorithm: jose.ES256, Key: ec}, kind, []byte(payload))
	}
	signed := sign(jose.ES256, ec)
	sealWith := func(alg jose.KeyAlgorithm, key crypto.PublicKey, id string) string {
		return testauth.Encrypt(jose.Recipient{Algorithm: alg, Key: key, KeyID: id}, jose.A128CBC_HS256, signed)
	}
	seal := func(content string) string {
		return testauth.Encrypt(jose.Recipient{Algorithm: jose.ECDH_ES, Key: ec.Public()}, jose.A256GCM, content)
	}
	b64 := base64.RawURLEncoding.EncodeToString
	none := b64([]byte(`{"alg":"none"}`)) + "." + b64(payload) + "."
	parts := strings.Split(signed, ".")
	embedded := testpki.Must(testpki.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: other},
		(&jose.SignerOptions{EmbedJWK: true}).WithHeader("jku", server.URL+"/jwks"))).Sign(payload))
	unencrypted := func(c *JWTConfig) { c.AllowUnencrypted, c.DecryptionKeys = true, nil }

	for _, tt := range []struct {
		name, token string
		edit        func(*JWTConfig)
		refusal     string
	}{
		{"ECDH-ES", sealWith(jose.ECDH_ES, ec.Public(), "new"), nil, ""},
		{"ECDH-ES with key wrap", sealWith(jose.ECDH_ES_A256KW, ec.Public(), ""), nil, ""},
		{"RSA-OAEP-256, to the older key", sealWith(jose.RSA_OAEP_256, rsaKey.Public(), "old"), nil, ""},
		{"a shared key", sealWith(jose.DIRECT, shared, "any"), nil, ""},
		{"signed with RSA", seal(sign(jose.PS256, rsaKey)), nil, ""},
		{"signed with Ed25519", seal(sign(jose.EdDSA, edKey)), nil, ""},
		{"typed as an access token", seal(signAs("application/AT+JWT", string(payload))), nil, ""},
		{"typed as a logout token", seal(signAs("logout+jwt", string(payload))), nil, "logout+jwt"},

		{"encrypted to another key", sealWith(jose.ECDH_ES, other.Public(), ""), nil, "DecryptionKeys"},
		{"naming another decryption key", sealWith(jose.ECDH_ES, ec.Public(), "old"), nil, "DecryptionKeys"},
		{"signed by an unknown key", seal(sign(jose.ES256, other)), nil, "issuer's keys"},
		{"carrying its own key and URL", seal(testpki.Must(embedded.CompactSerialize())), nil, "issuer's keys"},
		{"a changed payload", seal(parts[0] + "." + b64(append(payload, ' ')) + "." + parts[2]), nil, "issuer's keys"},
		{"encrypted but unsigned", seal(string(payload)), nil, "not signed"},
		{"encrypted, with alg none", seal(none), nil, `"none"`},
		{"alg none, with the option", none, unencrypted, `"none"`},
		{"signed but unencrypted", signed, nil, "AllowUnencrypted"},
		{"unencrypted, with the option", signed, unencrypted, ""},
		{"HMAC", seal(sign(jose.HS256, shared)), nil, "HS256"},
		{"RSA1_5", sealWith(jose.RSA1_5, rsaKey.Public(), ""), nil, "not encrypted with"},
		{"PBES2", sealWith(jose.PBES2_HS256_A128KW, shared, ""), nil, "not encrypted with"},
		{"a signature that is not allowed", seal(signed), func(c *JWTConfig) { c.SignatureAlgorithms = []string{"RS256"} }, "ES256"},
		{"a key algorithm that is not", seal(signed), func(c *JWTConfig) { c.KeyAlgorithms = []string{"dir"} }, "[dir]"},
		{"a cipher that is not", seal(signed), func(c *JWTConfig) { c.ContentAlgorithms = []string{"A128GCM"} }, "[A128GCM]"},

		{"a claim twice", seal(signAs("JWT", `{"sub":"x",`+string(payload[1:]))), nil, "distinct members"},
		{"a payload that is no object", seal(signAs("JWT", "null")), nil, "JSON object"},
		{"opaque", rand.Text(), nil, "Introspector"},
		{"empty", "", nil, "empty"},
		{"too large", seal(signAs("JWT", string(payload)+strings.Repeat(" ", maxTokenSize))), nil, "too large"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			config := base
			if tt.edit != nil {
				tt.edit(&config)
			}
			requireVerdict(t, testpki.Must(NewJWTValidator(config)), tt.token, tt.refusal)
		})
	}
}

func TestNewJWTValidatorRefuses(t *testing.T) {
	server := newServer(t)
	small := testpki.Must(rsa.GenerateKey(rand.Reader, 1024)) //nolint:gosec // to be refused
	decrypting := func(key crypto.PrivateKey) func(*JWTConfig) {
		return func(c *JWTConfig) { c.DecryptionKeys = []DecryptionKey{{Key: key}} }
	}
	signing := func(key crypto.PublicKey) func(*JWTConfig) {
		return func(c *JWTConfig) { c.JWKSURL, c.SigningKeys = "", []SigningKey{{Key: key}} }
	}
	for _, tt := range []struct {
		says string
		edit func(*JWTConfig)
	}{
		{"Issuer", func(c *JWTConfig) { c.Issuer = " " }},
		{"Audience", func(c *JWTConfig) { c.Audience = "" }},
		{"either", func(c *JWTConfig) { c.JWKSURL = "" }},
		{"either", func(c *JWTConfig) { c.SigningKeys = []SigningKey{{Key: server.DecryptionKey.Public()}} }},
		{"DecryptionKeys", func(c *JWTConfig) { c.DecryptionKeys = nil }},
		{"https", func(c *JWTConfig) { c.JWKSURL = "http://127.0.0.1/jwks" }},
		{"user info", func(c *JWTConfig) { c.JWKSURL = "https://a:b@127.0.0.1/jwks" }},
		{"not an https URL", func(c *JWTConfig) { c.JWKSURL = "https:///jwks" }},
		{"fragment", func(c *JWTConfig) { c.JWKSURL += "#keys" }},
		{"not an https URL", func(c *JWTConfig) { c.JWKSURL = "https://%" }},
		{"Leeway", func(c *JWTConfig) { c.Leeway = -1 }},
		{"Timeout", func(c *JWTConfig) { c.Timeout = -1 }},
		{"JWKSMaxAge", func(c *JWTConfig) { c.JWKSMaxAge = -1 }},
		{`"none"`, func(c *JWTConfig) { c.SignatureAlgorithms = []string{"none"} }},
		{`"RSA1_5"`, func(c *JWTConfig) { c.KeyAlgorithms = []string{"RSA1_5"} }},
		{"2048", decrypting(small)},
		{"5 bytes", decrypting([]byte("short"))},
		{"found *ecdsa.PublicKey", decrypting(server.DecryptionKey.Public())},
		{"whole", decrypting((*rsa.PrivateKey)(nil))},
		{"whole", decrypting(&ecdsa.PrivateKey{})},
		{"2048", signing(small.Public())},
		{"found []uint8", signing([]byte("a secret"))},
		{"whole", signing((*ecdsa.PublicKey)(nil))},
		{"whole", signing(ed25519.PublicKey{1})},
	} {
		config := jwtConfig(server)
		tt.edit(&config)
		_, err := NewJWTValidator(config)
		require.ErrorIs(t, err, siptrust.ErrConfig, tt.says)
		require.ErrorContains(t, err, tt.says)
	}
}

func TestZeroValidatorsRefuse(t *testing.T) {
	for _, v := range []siptrust.TokenValidator{&JWTValidator{}, (*JWTValidator)(nil), &Introspector{}, (*Introspector)(nil)} {
		_, err := v.ValidateToken(t.Context(), "a.b.c")
		require.ErrorIs(t, err, siptrust.ErrConfig)
	}
}

func TestValidatorsRefuseANilContext(t *testing.T) {
	server := newServer(t)
	var none context.Context
	for _, v := range []siptrust.TokenValidator{testpki.Must(NewJWTValidator(jwtConfig(server))), testpki.Must(NewIntrospector(introspectionConfig(server)))} {
		require.ErrorIs(t, errorOf(v.ValidateToken(none, server.JWT(server.Claims("")))), siptrust.ErrConfig)
	}
}

func TestDamagedTokensAreRefusedAndNeverShown(t *testing.T) {
	server := newServer(t)
	v := testpki.Must(NewJWTValidator(jwtConfig(server)))
	token := server.JWT(server.Claims(""))
	// The last character of a part has bits that base64 does not use.
	for i := range len(token) - 1 {
		if token[i+1] != '.' {
			requireVerdict(t, v, token[:i]+string(token[i]^1)+token[i+1:], "invalid access token")
		}
		requireVerdict(t, v, token[:i], "invalid access token")
	}
}
