package accesstoken

import (
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"
)

// What can be allowed. Left out are "none"; HMAC, whose verifier can also sign;
// RSA1_5, for its padding oracle; and PBES2, whose cost the sender chooses.
var (
	signatureAlgorithms = []jose.SignatureAlgorithm{
		jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512,
		jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
	}
	keyAlgorithms = []jose.KeyAlgorithm{
		jose.RSA_OAEP, jose.RSA_OAEP_256,
		jose.ECDH_ES, jose.ECDH_ES_A128KW, jose.ECDH_ES_A192KW, jose.ECDH_ES_A256KW,
		jose.DIRECT, jose.A128KW, jose.A192KW, jose.A256KW,
	}
	contentAlgorithms = []jose.ContentEncryption{
		jose.A128GCM, jose.A192GCM, jose.A256GCM,
		jose.A128CBC_HS256, jose.A192CBC_HS384, jose.A256CBC_HS512,
	}
)

// allowed narrows the supported algorithms to those named, if any are.
func allowed[T ~string](field string, names []string, supported []T) ([]T, error) {
	if len(names) == 0 {
		return supported, nil
	}
	var list []T
	for _, name := range names {
		algorithm := T(strings.TrimSpace(name))
		if !slices.Contains(supported, algorithm) {
			return nil, fmt.Errorf("JWTConfig.%s has %q, which is not among %v", field, name, supported)
		}
		list = append(list, algorithm)
	}
	return list, nil
}
