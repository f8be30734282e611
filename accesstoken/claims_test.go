package accesstoken

import (
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// Both validators judge claims alike, but for those that only a JWT must have.
func TestClaims(t *testing.T) {
	server := newServer(t)
	jwts, references := jwtConfig(server), introspectionConfig(server)
	jwts.Now, jwts.Leeway = new(clock).now, time.Minute
	references.Now, references.Leeway = jwts.Now, jwts.Leeway
	jwtValidator, introspector := testpki.Must(NewJWTValidator(jwts)), testpki.Must(NewIntrospector(references))
	type change = testauth.Claims
	now := start.Unix()

	for _, tt := range []struct {
		name           string
		change         change // nil removes a claim
		jwt, reference string // the refusals
		scopes         string
	}{
		{"scope as a string", nil, "", "", `["a" "b"]`},
		{"scope as a list", change{"scope": []string{"a", "b"}}, "", "", `["a" "b"]`},
		{"scope as scp", change{"scope": nil, "scp": "c  d"}, "", "", `["c" "d"]`},
		{"scope before scp", change{"scope": "", "scp": "c"}, "", "", `[]`},
		{"no scope", change{"scope": nil}, "", "", `[]`},
		{"among other audiences", change{"aud": []string{"x", testauth.Audience}}, "", "", ""},
		{"expired within the leeway", change{"exp": now - 59}, "", "", ""},
		{"early within the leeway", change{"nbf": now + 60}, "", "", ""},
		{"expired", change{"exp": now - 60}, "expired", "expired", ""},
		{"expired in 1970", change{"exp": 0}, "expired", "expired", ""},
		{"not yet valid", change{"nbf": now + 61}, "not valid before", "not valid before", ""},
		{"without exp", change{"exp": nil, "EXP": now + 60}, "lacks", "", ""},
		{"without iss", change{"iss": nil}, "lacks", "", ""},
		{"without aud", change{"aud": []string{}}, "lacks", "AllowMissingAudience", ""},
		{"another audience", change{"aud": "sip:example.net"}, "audience", "audience", ""},
		{"an audience is not split", change{"aud": "x " + testauth.Audience}, "audience", "audience", ""},
		{"another issuer", change{"iss": server.URL + "/"}, "issuer", "issuer", ""},
		{"bound to a key", change{"cnf": change{"jkt": "x"}}, "cnf", "cnf", ""},
		{"a refresh token", change{"token_type": "refresh_token"}, "an access token", "an access token", ""},
		{"an ID token", change{"typ": "ID"}, "an access token", "an access token", ""},
		{"another use", change{"token_use": "id"}, "an access token", "an access token", ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			claims := server.Claims("a b")
			for name, value := range tt.change {
				if claims[name] = value; value == nil {
					delete(claims, name)
				}
			}
			for _, got := range []siptrust.Claims{
				requireVerdict(t, jwtValidator, server.JWT(claims), tt.jwt),
				requireVerdict(t, introspector, server.Reference(maps.Clone(claims)), tt.reference),
			} {
				if tt.scopes != "" {
					assert.Equal(t, tt.scopes, fmt.Sprintf("%q", got.Scopes))
				}
			}
		})
	}
}

func TestClaimsAreExported(t *testing.T) {
	server := newServer(t)
	claims := server.Claims("a")
	claims["exp"], claims["sip_uri"], claims["azp"] = start.Unix()+600, "sip:a@example.com", "phone"
	delete(claims, "client_id")
	got := requireVerdict(t, testpki.Must(NewJWTValidator(jwtConfig(server))), server.JWT(claims), "")
	assert.Equal(t, siptrust.Claims{Issuer: server.URL, Subject: testauth.Subject, ClientID: "phone", Audience: []string{testauth.Audience},
		Scopes: []string{"a"}, Expiry: time.Unix(start.Unix()+600, 0), Raw: got.Raw}, got)
	assert.Equal(t, "sip:a@example.com", got.StringClaim("sip_uri"))
}
