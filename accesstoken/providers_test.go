package accesstoken

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// These are modelled on each provider's documentation.
func TestProvidersTokens(t *testing.T) {
	type claims = testauth.Claims
	server := newServer(t)
	byClient := func(c *JWTConfig) { c.AudienceClaim, c.Audience = "client_id", "pbx" }
	roles := func(c *JWTConfig) { c.ScopeClaims = []string{"groups", " roles "} }
	typed := func(c *JWTConfig) { c.RequireTokenType = true }
	const adfs = "http://fs.example.com/adfs/services/trust"
	for _, tt := range []struct {
		name   string
		kind   jose.ContentType
		claims claims
		edit   func(*JWTConfig)
		want   error
		says   string
	}{
		{"Entra, for a user", "JWT", claims{"scope": nil, "scp": "sip.register"}, nil, nil, ""},
		{"Entra, for an application", "JWT", claims{"scope": nil, "roles": []string{"x", "sip.register"}}, roles, nil, ""},
		{"roles beside scopes", "JWT", claims{"roles": "x y"}, roles, nil, ""},
		{"roles that are not named", "JWT", claims{"scope": nil, "roles": []string{"sip.register"}}, nil, siptrust.ErrInvalidScope, ""},
		{"a role is not split", "JWT", claims{"scope": nil, "roles": []string{"x sip.register"}}, roles, siptrust.ErrInvalidScope, ""},
		{"roles of another type", "JWT", claims{"roles": claims{}}, roles, siptrust.ErrInvalidToken, `wrong JSON type in "roles"`},
		{"roles beside a malformed claim", "JWT", claims{"roles": "x", "nbf": "soon"}, roles, siptrust.ErrInvalidToken, `wrong JSON type in "nbf"`},
		{"Keycloak, with no audience mapper", "JWT", claims{"aud": "account", "typ": "Bearer"}, nil, siptrust.ErrInvalidToken, "audience"},
		{"Keycloak, with one", "JWT", claims{"aud": []string{"account", testauth.Audience}, "typ": "Bearer"}, nil, nil, ""},
		{"Cognito", "", claims{"aud": nil, "client_id": "pbx", "token_use": "access"}, byClient, nil, ""},
		{"Hydra", "JWT", claims{"aud": []string{}, "client_id": "pbx", "scope": nil, "scp": []string{"sip.register"}}, byClient, nil, ""},
		{"AudienceClaim replaces aud", "JWT", claims{"aud": "other", "client_id": "pbx"}, byClient, nil, ""},
		{"another client", "JWT", claims{"aud": "pbx", "client_id": "other"}, byClient, siptrust.ErrInvalidToken, "audience"},
		{"no client", "JWT", claims{"aud": "pbx", "client_id": nil, "azp": "pbx"}, byClient, siptrust.ErrInvalidToken, `lacks the claim "client_id"`},
		{"no aud", "JWT", claims{"aud": nil}, nil, siptrust.ErrInvalidToken, "AudienceClaim"},
		{"an ID token", "JWT", nil, typed, siptrust.ErrInvalidToken, "RequireTokenType"},
		{"no type", "", nil, typed, siptrust.ErrInvalidToken, "RequireTokenType"},
		{"RFC 9068", "at+jwt", nil, typed, nil, ""},
		{"in full", "Application/AT+JWT", nil, typed, nil, ""},
		{"AD FS", "JWT", claims{"iss": adfs}, func(c *JWTConfig) { c.Issuer = adfs }, nil, ""},
		{"AD FS, by its other name", "JWT", claims{"iss": adfs}, nil, siptrust.ErrInvalidToken, "AccessTokenIssuer"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			config, payload := jwtConfig(server), server.Claims("sip.register")
			if config.AllowUnencrypted = true; tt.edit != nil {
				tt.edit(&config)
			}
			for name, value := range tt.claims {
				if payload[name] = value; value == nil {
					delete(payload, name)
				}
			}
			guard := testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Realm: "r", AuthzServer: server.URL, Validator: testpki.Must(NewJWTValidator(config)),
				Scopes: []string{"sip.register"}, ChallengeScopes: []string{"api://app/sip.register"}}))
			token := testauth.Sign(jose.SigningKey{Algorithm: jose.ES256, Key: server.SigningKey()}, tt.kind, testpki.Must(json.Marshal(payload)))
			for range 2 {
				_, err := guard.Check(t.Context(), []string{"Bearer " + token})
				require.ErrorIs(t, err, tt.want)
				if challenge, ok := errors.AsType[*siptrust.ChallengeError](err); ok {
					assert.ErrorContains(t, err, tt.says)
					assert.Contains(t, challenge.Value, `scope="api://app/sip.register"`)
				}
			}
		})
	}
}

func TestProvidersKeys(t *testing.T) {
	server := newServer(t)
	private, other := server.SigningKey(), base64.StdEncoding.EncodeToString(testpki.NewRoot("Other").Raw)
	for members, usable := range map[string]bool{
		`"x5c":["not base64"]`: true, `"x5c":["` + other + `"]`: true, `"x5c":"one"`: true, `"x5u":":"`: true,
		`"x5t":"YWJj"`: true, `"x5t#S256":"a+b="`: true,
		`"key_ops":["verify"]`: true, `"key_ops":["sign"]`: true, `"key_ops":[]`: true,
		`"key_ops":["encrypt"]`: false, `"key_ops":["wrapKey","deriveKey"]`: false, `"key_ops":1`: false,
	} {
		config := jwtConfig(server)
		config.JWKSURL = serve(t, answer(`{"keys":[{`+members+`,`+string(testpki.Must(private.Public().MarshalJSON()))[1:]+`]}`)).URL
		_, err := testpki.Must(NewJWTValidator(config)).ValidateToken(t.Context(), server.JWT(server.Claims("")))
		assert.Equal(t, usable, err == nil, members)
	}
}

// Glewlwyd publishes a coordinate without its leading zeros.
func TestKeyWithAShortCoordinate(t *testing.T) {
	const shortX = "zUr92diUJ-LyaLcDOCpveA4OBv1LNwLmdh6dcQfVng"
	jwk := func(x, y string) []byte {
		return []byte(`{"kty":"EC","crv":"P-256","x":"` + x + `","y":"` + y + `"}`)
	}

	_, usable := parseJWK(jwk(shortX, "Jwds1_K_JUZpA8ibs82euURB_CBTdhsWqxvWf18N1pA"))
	assert.True(t, usable)

	_, usable = parseJWK(jwk(shortX, shortX))
	assert.False(t, usable, "that point is not on the curve")
}

func TestProvidersMetadata(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		answer(`{"issuer":"https://`+r.Host+`/adfs","access_token_issuer":"http://fs.example.com/adfs/services/trust"}`)(w, r)
	})
	metadata := testpki.Must(Discover(t.Context(), server.Client(), server.URL+"/adfs"))
	assert.Equal(t, "http://fs.example.com/adfs/services/trust", metadata.AccessTokenIssuer)

	_, err := Discover(t.Context(), server.Client(), server.URL+"/tenant/B2C_1_signin/v2.0")
	require.ErrorIs(t, err, siptrust.ErrConfig)
	assert.Regexp(t, `wanted the issuer ".*/v2.0", found ".*/adfs".*Issuer and JWKSURL by hand`, err.Error())
}

func TestErrorNamesAnEncryptionAlgorithm(t *testing.T) {
	v := testpki.Must(NewJWTValidator(jwtConfig(newServer(t))))
	for header, says := range map[string]string{
		`{"alg":"RSA-OAEP-512","enc":"A256GCM"}`: `"RSA-OAEP-512"`, `{"alg":"dir","enc":"XC20P"}`: `"XC20P"`, `{`: "malformed",
	} {
		requireVerdict(t, v, base64.RawURLEncoding.EncodeToString([]byte(header))+".AA.AA.AA.AA", says)
	}
}

func TestNotBeforeHasALeewayOfItsOwn(t *testing.T) {
	server, clock := newServer(t), new(clock)
	jwts, references := jwtConfig(server), introspectionConfig(server)
	jwts.Now, references.Now, references.CacheFor = clock.now, clock.now, time.Minute
	claims := server.Claims("")
	claims["nbf"], claims["exp"] = start.Unix(), start.Unix()+1
	for v, token := range map[siptrust.TokenValidator]string{
		testpki.Must(NewJWTValidator(jwts)): server.JWT(claims), testpki.Must(NewIntrospector(references)): server.Reference(claims),
	} {
		for _, at := range []struct {
			offset  time.Duration
			refusal string
		}{{-200 * time.Millisecond, ""}, {-5 * time.Second, ""}, {-5*time.Second - 1, "not valid before"}, {time.Second - 1, ""}, {time.Second, "expired"}} {
			clock.offset.Store(int64(at.offset))
			requireVerdict(t, v, token, at.refusal)
		}
	}
}

func TestProviderSettingsAreChecked(t *testing.T) {
	server := newServer(t)
	for says, edit := range map[string]func(*JWTConfig){
		"JWKSMaxStale":  func(c *JWTConfig) { c.JWKSMaxStale = -1 },
		"AudienceClaim": func(c *JWTConfig) { c.AudienceClaim = " " },
		"ScopeClaims":   func(c *JWTConfig) { c.ScopeClaims = []string{""} },
	} {
		config := jwtConfig(server)
		edit(&config)
		_, err := NewJWTValidator(config)
		require.ErrorIs(t, err, siptrust.ErrConfig)
		require.ErrorContains(t, err, says)
	}
}
