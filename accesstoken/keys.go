package accesstoken

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/json"
)

const minRSABits = 2048 // RFC 7518, Sections 3.3 and 4.3

// A DecryptionKey is a key of the SIP server's own, to which tokens are encrypted.
type DecryptionKey struct {
	// ID is the "kid" that tokens name. A key without one is tried on every token.
	ID string

	// Key is an *rsa.PrivateKey of at least 2048 bits, an *ecdsa.PrivateKey, or
	// a []byte of 16, 24, 32, 48 or 64 random bytes shared with the issuer.
	Key crypto.PrivateKey
}

// A SigningKey is a public key with which the authorization server signs.
type SigningKey struct {
	// ID is the "kid" that tokens name. A key without one is tried on every token.
	ID string

	// Key is an *rsa.PublicKey of at least 2048 bits, an *ecdsa.PublicKey or an
	// ed25519.PublicKey.
	Key crypto.PublicKey
}

func (k DecryptionKey) jwk() (jose.JSONWebKey, error) {
	jwk := jose.JSONWebKey{KeyID: k.ID, Key: k.Key}
	switch key := k.Key.(type) {
	case *rsa.PrivateKey:
		if key != nil && jwk.Valid() {
			return jwk, checkPublicKey(&key.PublicKey)
		}
	case *ecdsa.PrivateKey:
		if key != nil && jwk.Valid() {
			return jwk, nil
		}
	case []byte:
		if !slices.Contains([]int{16, 24, 32, 48, 64}, len(key)) {
			return jwk, fmt.Errorf("a shared key of %d bytes fits no algorithm", len(key))
		}
		jwk.Key = slices.Clone(key)
		return jwk, nil
	}
	return jwk, fmt.Errorf("wanted a whole *rsa.PrivateKey, *ecdsa.PrivateKey or []byte, found %T", k.Key)
}

func (k SigningKey) jwk() (jose.JSONWebKey, error) {
	return jose.JSONWebKey{KeyID: k.ID, Key: k.Key}, checkPublicKey(k.Key)
}

func checkPublicKey(public crypto.PublicKey) error {
	whole := false
	switch key := public.(type) {
	case *rsa.PublicKey:
		whole = key != nil && key.N != nil
		if whole && key.N.BitLen() < minRSABits {
			return errors.New("an RSA key must have at least 2048 bits")
		}
	case *ecdsa.PublicKey:
		whole = key != nil && (&jose.JSONWebKey{Key: key}).Valid()
	case ed25519.PublicKey:
		whole = len(key) == ed25519.PublicKeySize
	}
	if !whole {
		return fmt.Errorf("wanted a whole *rsa.PublicKey, *ecdsa.PublicKey or ed25519.PublicKey, found %T", public)
	}
	return nil
}

// A keyRing is a list of keys that is never modified.
type keyRing []ringKey

type ringKey struct {
	jose.JSONWebKey
	identity string // of a fetched key: equal for two that verify the same tokens
}

func newKeyRing[K any](field string, keys []K, convert func(K) (jose.JSONWebKey, error)) (ring keyRing, err error) {
	for i, key := range keys {
		jwk, err := convert(key)
		if err != nil {
			return nil, fmt.Errorf("JWTConfig.%s[%d]: %w", field, i, err)
		}
		ring = append(ring, ringKey{JSONWebKey: jwk})
	}
	return ring, nil
}

func (ring keyRing) has(identity string) bool {
	for i := range ring {
		if ring[i].identity == identity {
			return true
		}
	}
	return false
}

// open tries each key that the header could mean, and returns the one that works, or nil.
func (ring keyRing) open(header jose.Header, with func(key *ringKey) ([]byte, error)) ([]byte, *ringKey) {
	for i := range ring {
		key := &ring[i]
		namesAnother := header.KeyID != "" && key.KeyID != "" && header.KeyID != key.KeyID
		isForOtherAlgorithm := key.Algorithm != "" && key.Algorithm != header.Algorithm
		if namesAnother || isForOtherAlgorithm {
			continue
		}
		if content, err := with(key); err == nil {
			return content, key
		}
	}
	return nil, nil
}

// parseJWK reads one key of a JWKS, and reports whether it can verify signatures.
func parseJWK(text []byte) (key ringKey, ok bool) {
	var members map[string]json.RawMessage
	var intended struct {
		Operations oneOrMany `json:"key_ops"`
	}
	if decodeObject(text, &members) != nil || decodeObject(text, &intended) != nil {
		return key, false
	}
	// The key is trusted for where it came from. go-jose would drop it for a fault
	// in the certificates beside it, which we do not read.
	bare := map[string]*json.RawMessage{}
	for name, value := range members {
		if !strings.HasPrefix(name, "x5") {
			bare[name] = &value
		}
	}
	padCoordinates(bare)
	text, _ = json.Marshal(bare) // what was just decoded can be encoded
	if key.UnmarshalJSON(text) != nil || checkPublicKey(key.Key) != nil {
		return key, false
	}
	operations := intended.Operations.values
	useAllows := key.Use == "" || key.Use == "sig"
	operationsAllow := len(operations) == 0 || slices.Contains(operations, "verify") || slices.Contains(operations, "sign")
	if !useAllows || !operationsAllow {
		return key, false
	}
	thumbprint, err := key.Thumbprint(crypto.SHA256)
	key.identity = fmt.Sprintf("%x %q %q", thumbprint, key.KeyID, key.Algorithm)
	return key, err == nil
}

// coordinateSizes is the length of x and y on each curve, in bytes.
var coordinateSizes = map[string]int{"P-256": 32, "P-384": 48, "P-521": 66}

// padCoordinates restores the leading zeros of an EC key. Glewlwyd leaves them out, against RFC 7518,
// Section 6.2.1.2, which would spoil one P-256 key in 128. go-jose still checks the point.
func padCoordinates(members map[string]*json.RawMessage) {
	textOf := func(name string) (text string) {
		if member := members[name]; member != nil {
			_ = json.Unmarshal(*member, &text) // go-jose refuses one that is no string
		}
		return text
	}
	size := coordinateSizes[textOf("crv")]
	for _, name := range []string{"x", "y"} {
		number, err := base64.RawURLEncoding.DecodeString(textOf(name))
		if err != nil || len(number) == 0 || len(number) >= size {
			continue
		}
		padded := append(make([]byte, size-len(number)), number...)
		quoted := json.RawMessage(`"` + base64.RawURLEncoding.EncodeToString(padded) + `"`)
		members[name] = &quoted
	}
}
