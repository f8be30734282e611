package accesstoken

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/siptrust/siptrust"
)

// JWTConfig is the input to [NewJWTValidator].
type JWTConfig struct {
	Issuer   string // required; the exact "iss"
	Audience string // required; this SIP server's name in "aud"

	// DecryptionKeys are required, unless AllowUnencrypted is set. To rotate,
	// list the old and the new until the last token for the old has expired.
	DecryptionKeys []DecryptionKey

	// The server's signing keys: exactly one of these two is required.
	SigningKeys []SigningKey
	JWKSURL     string

	// JWKSMaxAge is how long fetched keys are used, and so how long a withdrawn
	// key still works; 0 means ten minutes. From three quarters of that, requests
	// start a new fetch and do not wait for it. A token that no key verifies causes
	// an earlier one, at most once in ten seconds; between those, it is invalid.
	JWKSMaxAge time.Duration

	HTTPClient *http.Client  // nil means http.DefaultClient
	Timeout    time.Duration // of one fetch; 0 means five seconds

	// The algorithms to allow, by their JOSE names. Empty means all that are
	// listed here, and no other can be named.
	SignatureAlgorithms []string // RS256/384/512, PS256/384/512, ES256/384/512, EdDSA
	KeyAlgorithms       []string // RSA-OAEP, RSA-OAEP-256, ECDH-ES, ECDH-ES+A128/192/256KW, A128/192/256KW, dir
	ContentAlgorithms   []string // A128/192/256GCM, A128CBC-HS256, A192CBC-HS384, A256CBC-HS512

	// AllowUnencrypted takes tokens that are only signed. RFC 8898, Section
	// 2.1.2, allows that where something else keeps them from other SIP hops.
	AllowUnencrypted bool

	Leeway time.Duration    // how far the issuer's clock may be from ours
	Now    func() time.Time // for tokens and the age of keys; nil means time.Now

	// JWKSMaxStale is how long past JWKSMaxAge the keys still serve once a fetch
	// has failed; 0 means not at all. Whoever can keep the server from answering
	// can keep a withdrawn key working for that much longer.
	JWKSMaxStale time.Duration

	// CacheSize is how many verified tokens to remember, within 64 MiB; 0 means
	// 100,000, and a negative size none. The cache saves the decryption and the
	// signature check, and changes no verdict.
	CacheSize int

	// AudienceClaim is the one claim that must hold Audience; "" means "aud".
	// Cognito and Hydra have "client_id". With that, only the guard's Scopes keep
	// out the tokens that the same client has for other services.
	AudienceClaim string

	// ScopeClaims are further claims whose values count as scopes, beside "scope"
	// and "scp", such as Entra's "roles". Name only those that the issuer controls.
	ScopeClaims []string

	// RequireTokenType refuses a token whose signed header does not have the type
	// at+jwt (RFC 9068), such as an ID token with our audience.
	RequireTokenType bool
}

// A JWTValidator is a [siptrust.TokenValidator] for JWTs that are signed and
// then encrypted. It is safe for concurrent use.
type JWTValidator struct {
	want             expectations
	allowUnencrypted bool
	requireTokenType bool
	namedClaims      []string // the audience's, then those with further scopes
	cache            tokenCache

	decryptionKeys func() keyRing // a closure, so that printing cannot show them
	signingKeys    keyRing
	jwks           *jwks // nil with static keys

	signatureAlgorithms []jose.SignatureAlgorithm
	keyAlgorithms       []jose.KeyAlgorithm
	contentAlgorithms   []jose.ContentEncryption
}

// NewJWTValidator returns a validator, or [siptrust.ErrConfig]. It makes no
// request: a JWKS is fetched when the first token needs it.
func NewJWTValidator(config JWTConfig) (*JWTValidator, error) {
	v := &JWTValidator{
		allowUnencrypted: config.AllowUnencrypted,
		requireTokenType: config.RequireTokenType,
		cache:            newTokenCache(config.CacheSize),
	}
	for _, read := range []func(JWTConfig) error{v.readClaimRules, v.readAlgorithms, v.readDecryptionKeys, v.readSigningKeys} {
		if err := read(config); err != nil {
			return nil, misconfigured(err)
		}
	}
	return v, nil
}

func (v *JWTValidator) readClaimRules(config JWTConfig) (err error) {
	if v.want, err = expect(config.Issuer, config.Audience, config.Leeway, config.Now); err != nil {
		return err
	}
	if v.want.issuer == "" || v.want.audience == "" {
		return errors.New("JWTConfig needs an Issuer and an Audience")
	}
	for _, name := range slices.Concat([]string{cmp.Or(config.AudienceClaim, "aud")}, config.ScopeClaims) {
		v.namedClaims = append(v.namedClaims, strings.TrimSpace(name))
	}
	if slices.Contains(v.namedClaims, "") {
		return errors.New("JWTConfig.AudienceClaim or ScopeClaims has a blank name")
	}
	return nil
}

func (v *JWTValidator) readAlgorithms(config JWTConfig) error {
	var errSignature, errKey, errContent error
	v.signatureAlgorithms, errSignature = allowed("SignatureAlgorithms", config.SignatureAlgorithms, signatureAlgorithms)
	v.keyAlgorithms, errKey = allowed("KeyAlgorithms", config.KeyAlgorithms, keyAlgorithms)
	v.contentAlgorithms, errContent = allowed("ContentAlgorithms", config.ContentAlgorithms, contentAlgorithms)
	return cmp.Or(errSignature, errKey, errContent)
}

func (v *JWTValidator) readDecryptionKeys(config JWTConfig) error {
	keys, err := newKeyRing("DecryptionKeys", config.DecryptionKeys, DecryptionKey.jwk)
	if err != nil {
		return err
	}
	if len(keys) == 0 && !v.allowUnencrypted {
		return errors.New("JWTConfig needs DecryptionKeys, or AllowUnencrypted")
	}
	v.decryptionKeys = func() keyRing { return keys }
	return nil
}

func (v *JWTValidator) readSigningKeys(config JWTConfig) (err error) {
	if v.signingKeys, err = newKeyRing("SigningKeys", config.SigningKeys, SigningKey.jwk); err != nil {
		return err
	}
	hasKeys, hasURL := len(v.signingKeys) > 0, config.JWKSURL != ""
	switch {
	case hasKeys == hasURL:
		return errors.New("JWTConfig needs either SigningKeys or a JWKSURL")
	case config.JWKSMaxAge < 0 || config.JWKSMaxStale < 0:
		return errors.New("JWTConfig.JWKSMaxStale or JWKSMaxAge is negative")
	case hasURL:
		v.jwks = &jwks{maxAge: cmp.Or(config.JWKSMaxAge, defaultJWKSMaxAge), maxStale: config.JWKSMaxStale}
		v.jwks.endpoint, err = newEndpoint("JWTConfig.JWKSURL", strings.TrimSpace(config.JWKSURL), config.HTTPClient, config.Timeout, v.want.now, 1)
	}
	return err
}

// ValidateToken decrypts a token, verifies the signature inside, and checks the
// issuer, the audience, the expiry, which is required, and the not-before time.
// It refuses a token that is bound to a key, or marked as another kind of JWT. The claim
// c_hash marks an ID token.
func (v *JWTValidator) ValidateToken(ctx context.Context, token string) (siptrust.Claims, error) {
	if err := checkCall(v != nil && v.want.now != nil && ctx != nil, token); err != nil {
		return siptrust.Claims{}, err
	}
	now := v.want.now()
	id, a := v.cache.get(token)
	hit := a != nil && v.stillHasKey(ctx, a.key, now)
	if !hit {
		var err error
		if a, err = v.open(ctx, token); err != nil {
			return siptrust.Claims{}, err
		}
		now = v.want.now() // a fetch takes time
	}
	if err := v.want.checkTimes(a, now); err != nil {
		return siptrust.Claims{}, invalid(err)
	}
	if !hit {
		v.cache.put(id, a, now)
	}
	return a.claims(), nil
}

// stillHasKey reports whether the key that verified a cached token is still the issuer's.
func (v *JWTValidator) stillHasKey(ctx context.Context, identity string, now time.Time) bool {
	if v.jwks == nil {
		return true
	}
	current := v.jwks.current(ctx, now)
	return current != nil && current.keys.has(identity)
}

// open makes every check that the clock cannot change.
func (v *JWTValidator) open(ctx context.Context, token string) (*accepted, error) {
	// Two steps, since jwt.ParseSignedAndEncrypted refuses public-key encryption.
	signed, err := v.decrypt(token)
	if err != nil {
		return nil, invalid(err)
	}
	signature, err := v.parseSigned(signed)
	if err != nil {
		return nil, invalid(err)
	}
	payload, key, err := v.verify(ctx, signature)
	if err != nil {
		return nil, err
	}
	a, err := v.readClaims(payload)
	if err != nil {
		return nil, invalid(err)
	}
	a.key = key.identity
	return a, nil
}

func (v *JWTValidator) readClaims(payload []byte) (*accepted, error) {
	var claims claimSet
	err := decodeObject(payload, &claims)
	named := []oneOrMany{claims.Audience}
	if err == nil && !slices.Equal(v.namedClaims, []string{"aud"}) {
		named, err = namedClaims(payload, v.namedClaims)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("its payload %w", err)
	case claims.Issuer == "":
		return nil, errors.New(`it lacks the claim "iss"`)
	case len(named[0].values) == 0:
		return nil, fmt.Errorf("it lacks the claim %q; JWTConfig.AudienceClaim says which holds the audience", v.namedClaims[0])
	case claims.Expiry == nil:
		return nil, errors.New(`it lacks the claim "exp"`)
	}
	if err := cmp.Or(v.want.check(&claims), v.want.checkAudience(named[0].values)); err != nil {
		return nil, err
	}
	scopes := claims.scopes()
	for _, claim := range named[1:] {
		scopes = append(scopes, claim.scopes()...)
	}
	return accept(&claims, scopes, payload), nil
}
