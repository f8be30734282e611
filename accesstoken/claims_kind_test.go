package accesstoken

import (
	"encoding/json"
	"maps"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const notAnAccessToken = "an access token"

// Each of these has our issuer and audience, so only what it says of itself can keep it out.
func TestClaimsThatSayWhatKindOfTokenItIs(t *testing.T) {
	type claims = testauth.Claims
	server := newServer(t)
	jwts, references := testpki.Must(NewJWTValidator(jwtConfig(server))), testpki.Must(NewIntrospector(introspectionConfig(server)))
	for _, tt := range []struct {
		name    string
		claims  claims
		refusal string
	}{
		{"token_use says refresh", claims{"token_use": "refresh_token", "token_type": "Bearer"}, notAnAccessToken},
		{"token_type says ID", claims{"token_type": "id_token"}, notAnAccessToken},
		{"typ says offline", claims{"typ": "Offline"}, notAnAccessToken},
		{"type says refresh", claims{"type": "refresh_token"}, notAnAccessToken},
		{"tokenType says refresh, as at Casdoor", claims{"tokenType": "refresh-token"}, notAnAccessToken},
		{"tokenType says ID", claims{"tokenType": "id-token"}, notAnAccessToken},
		{"token_type has a space", claims{"token_type": "Refresh Token"}, notAnAccessToken},
		{"token_use says that it is a code", claims{"token_use": "authorize_code"}, notAnAccessToken},
		{"it has an ID token's hash of a code", claims{"c_hash": "x"}, notAnAccessToken},

		{"token_use says access", claims{"token_use": "access_token", "token_type": "Bearer"}, ""},
		{"token_type says access", claims{"token_type": "access_token"}, ""},
		{"tokenType says access", claims{"tokenType": "access-token"}, ""},
		{"tokenType is the issuer's own claim", claims{"tokenType": 2}, ""},
		{"type says that it is a client's", claims{"type": "client_token"}, ""},
		{"type is the issuer's own claim", claims{"type": []int{1}}, ""},
		{"it tells of the login, as access tokens may", claims{"nonce": "x", "auth_time": 1, "acr": "1", "at_hash": "x"}, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			payload := server.Claims("sip")
			maps.Copy(payload, tt.claims)
			requireVerdict(t, jwts, server.JWT(payload), tt.refusal)
			requireVerdict(t, references, server.Reference(payload), tt.refusal)
		})
	}
}

func TestHeaderThatSaysWhatKindOfTokenItIs(t *testing.T) {
	server := newServer(t)
	config := jwtConfig(server)
	config.AllowUnencrypted = true
	v := testpki.Must(NewJWTValidator(config))
	key, payload := jose.SigningKey{Algorithm: jose.ES256, Key: server.SigningKey()}, testpki.Must(json.Marshal(server.Claims("sip")))
	for kind, refusal := range map[jose.ContentType]string{
		"id_token+jwt":  notAnAccessToken,
		"id_token":      notAnAccessToken,
		"refresh_token": notAnAccessToken,
		"JWT":           "",
		"access_token":  "",
	} {
		t.Run(string(kind), func(t *testing.T) { requireVerdict(t, v, testauth.Sign(key, kind, payload), refusal) })
	}
}
