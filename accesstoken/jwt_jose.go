package accesstoken

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"
)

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
		return "", v.whyUnreadable(token)
	}
	// The outer "cty" is not read: servers send JWT, at+jwt or nothing, and
	// what is inside must be a JWS whatever it says.
	content, key := v.decryptionKeys().open(encrypted.Header, func(key *ringKey) ([]byte, error) { return encrypted.Decrypt(key.Key) })
	if key == nil {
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
	kind = strings.TrimPrefix(strings.ToLower(kind), "application/")
	switch {
	case kind == "at+jwt":
	case strings.HasSuffix(kind, "+jwt"), isOtherKind(kind):
		return nil, fmt.Errorf("wanted an access token, found one of type %.40q", kind)
	case v.requireTokenType:
		return nil, fmt.Errorf("wanted the type at+jwt, as JWTConfig.RequireTokenType demands, found %.40q", kind)
	}
	return signature, nil
}

// verify returns the payload, and the key that signed it. If none of the keys at
// hand did, it asks for newer ones: a server may put a new key under an old id.
func (v *JWTValidator) verify(ctx context.Context, signature *jose.JSONWebSignature) ([]byte, *ringKey, error) {
	header := signature.Signatures[0].Header
	verify := func(key *ringKey) ([]byte, error) { return signature.Verify(key.Key) }

	keys := v.signingKeys
	var atHand *fetch
	if v.jwks != nil {
		atHand = v.jwks.current(ctx, v.want.now())
	}
	if atHand != nil {
		keys = atHand.keys
	}
	if payload, key := keys.open(header, verify); key != nil {
		return payload, key, nil
	}

	if v.jwks != nil {
		newer, errFetch := v.jwks.refresh(ctx, v.want.now())
		if errFetch != nil { // now that a fetch has failed, stale keys may serve
			newer = v.jwks.current(ctx, v.want.now())
		}
		if newer != nil && newer != atHand {
			if payload, key := newer.keys.open(header, verify); key != nil {
				return payload, key, nil
			}
		}
		if errFetch != nil {
			return nil, nil, unavailable(fmt.Errorf("fetching the signing keys: %w", errFetch))
		}
	}
	return nil, nil, invalid(fmt.Errorf("none of the issuer's keys verifies its signature (key id %.40q)", header.KeyID))
}

// whyUnreadable names the algorithm that keeps a JWE from being parsed, if one does.
func (v *JWTValidator) whyUnreadable(token string) error {
	var header struct {
		Key     jose.KeyAlgorithm      `json:"alg"`
		Content jose.ContentEncryption `json:"enc"`
	}
	first, _, _ := strings.Cut(token, ".")
	text, err := base64.RawURLEncoding.DecodeString(first)
	switch {
	case err != nil || decodeObject(text, &header) != nil:
	case !slices.Contains(v.keyAlgorithms, header.Key):
		return fmt.Errorf("it is not encrypted with one of %v, but with %.20q; choose another at the issuer", v.keyAlgorithms, header.Key)
	case !slices.Contains(v.contentAlgorithms, header.Content):
		return fmt.Errorf("it is not encrypted with one of %v, but with %.20q; choose another at the issuer", v.contentAlgorithms, header.Content)
	}
	return errors.New("it is malformed")
}
