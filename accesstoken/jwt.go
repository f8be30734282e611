package accesstoken

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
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
	// key still works; 0 means ten minutes. An unknown key id causes an earlier
	// fetch, at most once in ten seconds; between those, its token is invalid.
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
}

// A JWTValidator is a [siptrust.TokenValidator] for JWTs that are signed and
// then encrypted. It is safe for concurrent use.
type JWTValidator struct {
	want             expectations
	allowUnencrypted bool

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
	v := &JWTValidator{allowUnencrypted: config.AllowUnencrypted}
	var errs [7]error
	v.want, errs[0] = expect(config.Issuer, config.Audience, config.Leeway, config.Now)
	var secret keyRing
	secret, errs[1] = newKeyRing("DecryptionKeys", config.DecryptionKeys, DecryptionKey.jwk)
	v.decryptionKeys = func() keyRing { return secret }
	v.signingKeys, errs[2] = newKeyRing("SigningKeys", config.SigningKeys, SigningKey.jwk)
	v.signatureAlgorithms, errs[3] = allowed("SignatureAlgorithms", config.SignatureAlgorithms, signatureAlgorithms)
	v.keyAlgorithms, errs[4] = allowed("KeyAlgorithms", config.KeyAlgorithms, keyAlgorithms)
	v.contentAlgorithms, errs[5] = allowed("ContentAlgorithms", config.ContentAlgorithms, contentAlgorithms)
	if config.JWKSURL != "" {
		v.jwks = &jwks{maxAge: cmp.Or(config.JWKSMaxAge, defaultJWKSMaxAge), now: v.want.now}
		v.jwks.endpoint, errs[6] = newEndpoint("JWTConfig.JWKSURL", strings.TrimSpace(config.JWKSURL), config.HTTPClient, config.Timeout)
	}

	err := cmp.Or(errs[:]...)
	switch {
	case err != nil:
	case v.want.issuer == "" || v.want.audience == "":
		err = errors.New("JWTConfig needs an Issuer and an Audience")
	case (v.jwks == nil) == (len(v.signingKeys) == 0):
		err = errors.New("JWTConfig needs either SigningKeys or a JWKSURL")
	case len(secret) == 0 && !v.allowUnencrypted:
		err = errors.New("JWTConfig needs DecryptionKeys, or AllowUnencrypted")
	case config.JWKSMaxAge < 0:
		err = errors.New("JWTConfig.JWKSMaxAge is negative")
	default:
		return v, nil
	}
	return nil, misconfigured(err)
}

// ValidateToken decrypts a token, verifies the signature inside, and checks the
// issuer, the audience, the expiry, which is required, and the not-before time.
// It refuses a token that is bound to a key, or marked as another kind of JWT.
func (v *JWTValidator) ValidateToken(ctx context.Context, token string) (siptrust.Claims, error) {
	if err := checkCall(v != nil && v.want.now != nil && ctx != nil, token); err != nil {
		return siptrust.Claims{}, err
	}
	// Two steps, since jwt.ParseSignedAndEncrypted refuses public-key encryption.
	signed, err := v.decrypt(token)
	if err != nil {
		return siptrust.Claims{}, invalid(err)
	}
	signature, err := v.parseSigned(signed)
	if err != nil {
		return siptrust.Claims{}, invalid(err)
	}
	payload, err := v.verify(ctx, signature)
	if err != nil {
		return siptrust.Claims{}, err
	}

	var claims claimSet
	switch err = decodeObject(payload, &claims); {
	case err != nil:
		err = fmt.Errorf("its payload %w", err)
	case claims.Issuer == "":
		err = errors.New(`it lacks the claim "iss"`)
	case len(claims.Audience.values) == 0:
		err = errors.New(`it lacks the claim "aud"`)
	case claims.Expiry == nil:
		err = errors.New(`it lacks the claim "exp"`)
	default:
		err = v.want.check(&claims)
	}
	if err != nil {
		return siptrust.Claims{}, invalid(err)
	}
	return claims.export(payload), nil
}

// decrypt returns the JWS inside a token. Here and below, go-jose's messages are
// not passed on, since some repeat parts of the token.
func (v *JWTValidator) decrypt(token string) (string, error) {
	switch dots := strings.Count(token, "."); {
	case dots == 2 && v.allowUnencrypted:
		return token, nil
	case dots == 2:
		return "", errors.New("it is not encrypted; JWTConfig.AllowUnencrypted would accept that")
	case dots != 4:
		return "", errors.New("it is not a JWT; a reference token needs an Introspector")
	}
	encrypted, err := jose.ParseEncryptedCompact(token, v.keyAlgorithms, v.contentAlgorithms)
	if err != nil {
		return "", fmt.Errorf("it is malformed, or not encrypted with one of %v and one of %v", v.keyAlgorithms, v.contentAlgorithms)
	}
	// The outer "cty" is not read: servers send JWT, at+jwt or nothing, and
	// what is inside must be a JWS whatever it says.
	content, ok := v.decryptionKeys().open(encrypted.Header, func(key *jose.JSONWebKey) ([]byte, error) { return encrypted.Decrypt(key.Key) })
	if !ok {
		return "", fmt.Errorf("none of the DecryptionKeys opens it (key id %.40q)", encrypted.Header.KeyID)
	}
	return string(content), nil
}

func (v *JWTValidator) parseSigned(signed string) (*jose.JSONWebSignature, error) {
	signature, err := jose.ParseSignedCompact(signed, v.signatureAlgorithms)
	if unexpected, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok {
		return nil, fmt.Errorf("wanted a signature in one of %v, found %.20q", v.signatureAlgorithms, unexpected.Got)
	}
	if err != nil {
		return nil, errors.New("it is not signed, or its signature is malformed")
	}
	// A logout or event token can share an access token's key and claims (RFC
	// 8725, Section 3.11).
	kind, _ := signature.Signatures[0].Header.ExtraHeaders[jose.HeaderType].(string)
	if kind = strings.TrimPrefix(strings.ToLower(kind), "application/"); strings.HasSuffix(kind, "+jwt") && kind != "at+jwt" {
		return nil, fmt.Errorf("wanted an access token, found one of type %.40q", kind)
	}
	return signature, nil
}

// verify returns the payload. It asks for a newer JWKS only when the one that it
// has does not know the key.
func (v *JWTValidator) verify(ctx context.Context, signature *jose.JSONWebSignature) ([]byte, error) {
	header := signature.Signatures[0].Header
	verify := func(key *jose.JSONWebKey) ([]byte, error) { return signature.Verify(key.Key) }

	keys := v.signingKeys
	var cached *fetch
	if v.jwks != nil {
		if cached = v.jwks.cached(); cached != nil {
			keys = cached.keys
		}
	}
	payload, ok := keys.open(header, verify)
	if !ok && v.jwks != nil && !keys.has(header.KeyID) {
		fresh, err := v.jwks.refresh(ctx)
		if err != nil {
			return nil, unavailable(fmt.Errorf("fetching the signing keys: %w", err))
		}
		if fresh != cached {
			payload, ok = fresh.keys.open(header, verify)
		}
	}
	if !ok {
		return nil, invalid(fmt.Errorf("none of the issuer's keys verifies its signature (key id %.40q)", header.KeyID))
	}
	return payload, nil
}
