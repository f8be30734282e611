package accesstoken

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4/json"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/siptrust/siptrust/internal/fault"
)

// claimSet is a JWT's payload, or an introspection response. RFC 7662 gives the
// members of a response the names of a JWT's claims.
type claimSet struct {
	Issuer    string           `json:"iss"`
	Subject   string           `json:"sub"`
	Audience  oneOrMany        `json:"aud"`
	Expiry    *jwt.NumericDate `json:"exp"`
	NotBefore *jwt.NumericDate `json:"nbf"`

	ClientID        string `json:"client_id"`
	AuthorizedParty string `json:"azp"` // OpenID Connect's name for it

	Scope oneOrMany `json:"scope"`
	Scp   oneOrMany `json:"scp"` // some servers' name for it

	Confirmation *json.RawMessage `json:"cnf"`

	// Where servers say that a token is not an access token.
	Type      string  `json:"typ"`
	TokenType string  `json:"token_type"`
	TokenUse  string  `json:"token_use"`
	Kind      anyText `json:"type"`
	TokenKind anyText `json:"tokenType"` // Casdoor's

	// CodeHash ties an ID token to its authorization code (OpenID Connect Core, Section 3.3.2.11).
	// at_hash is no such mark: a server may make its access tokens with the code for ID tokens.
	CodeHash *json.RawMessage `json:"c_hash"`
}

// anyText is a claim that no standard defines, so a value of another JSON type is no fault.
type anyText string

func (v *anyText) UnmarshalJSON(data []byte) error {
	var text string
	if json.Unmarshal(data, &text) == nil {
		*v = anyText(text)
	}
	return nil
}

// oneOrMany is a JSON string, or a list of them.
type oneOrMany struct {
	values []string
	listed bool
}

func (v *oneOrMany) UnmarshalJSON(data []byte) error {
	v.listed = !bytes.HasPrefix(data, []byte(`"`))
	if v.listed {
		return json.Unmarshal(data, &v.values)
	}
	v.values = make([]string, 1)
	return json.Unmarshal(data, &v.values[0])
}

// scopes splits a string at spaces (RFC 6749, Section 3.3).
func (v oneOrMany) scopes() []string {
	if v.listed || v.values == nil {
		return v.values
	}
	return strings.FieldsFunc(v.values[0], func(r rune) bool { return r == ' ' })
}

// Servers stamp nbf with the moment of issue, so a fresh token would fail
// wherever our clock is at all behind theirs.
const minNotBeforeLeeway = 5 * time.Second

// expectations are what both validators want of the claims.
type expectations struct {
	issuer, audience string
	leeway           time.Duration
	now              func() time.Time
}

func expect(issuer, audience string, leeway time.Duration, now func() time.Time) (expectations, error) {
	if leeway < 0 {
		return expectations{}, errors.New("the Leeway is negative")
	}
	if now == nil {
		now = time.Now
	}
	return expectations{strings.TrimSpace(issuer), strings.TrimSpace(audience), leeway, now}, nil
}

// check judges the claims that are present, but for the audience and the times.
func (want expectations) check(c *claimSet) error {
	switch {
	case c.Issuer != "" && want.issuer != "" && c.Issuer != want.issuer:
		return wrongIssuer(want.issuer, c.Issuer, "for AD FS, the Issuer is Metadata.AccessTokenIssuer")
	case c.Confirmation != nil:
		return errors.New("it is bound to a key (cnf), which Bearer credentials do not prove")
	}
	return c.checkIsAccessToken()
}

// checkIsAccessToken refuses a token that says it is something else.
func (c *claimSet) checkIsAccessToken() error {
	kinds := []string{c.Type, c.TokenType, c.TokenUse, string(c.Kind), string(c.TokenKind)}
	if i := slices.IndexFunc(kinds, isOtherKind); i >= 0 {
		return fmt.Errorf("wanted an access token, found one of type %q", kinds[i])
	}
	if c.CodeHash != nil {
		return errors.New("wanted an access token, found an ID token: it has the claim c_hash")
	}
	return nil
}

// withoutSeparators makes one word of "refresh_token", "refresh-token" and "refresh token".
var withoutSeparators = strings.NewReplacer("_", "", "-", "", " ", "")

// isOtherKind reports the names that servers have for what is no access token.
func isOtherKind(kind string) bool {
	switch withoutSeparators.Replace(strings.ToLower(kind)) {
	case "refresh", "refreshtoken", "offline", "id", "idtoken", "authorizecode", "authorizationcode":
		return true
	}
	return false
}

func (want expectations) checkAudience(audience []string) error {
	if !slices.Contains(audience, want.audience) {
		return fmt.Errorf("wanted the audience %q, found %.100q", want.audience, audience[:min(len(audience), 3)])
	}
	return nil
}

// checkTimes is the part of a verdict that the clock changes.
func (want expectations) checkTimes(a *accepted, now time.Time) error {
	switch {
	case now.Add(-want.leeway).Unix() >= a.expiry:
		return fmt.Errorf("it expired at %s", fault.Time(time.Unix(a.expiry, 0)))
	case now.Add(max(want.leeway, minNotBeforeLeeway)).Unix() < a.notBefore:
		return fmt.Errorf("it is not valid before %s; Leeway allows for clocks that differ", fault.Time(time.Unix(a.notBefore, 0)))
	}
	return nil
}

// scopes are those in "scope", or else in "scp".
func (c *claimSet) scopes() []string {
	if c.Scope.values == nil {
		return c.Scp.scopes()
	}
	return c.Scope.scopes()
}

// namedClaims reads the claims that a config names. One that is absent has no values.
func namedClaims(payload []byte, names []string) ([]oneOrMany, error) {
	var members map[string]json.RawMessage
	if err := decodeObject(payload, &members); err != nil {
		return nil, err
	}
	claims := make([]oneOrMany, len(names))
	for i, name := range names {
		if text, ok := members[name]; ok && claims[i].UnmarshalJSON(text) != nil {
			return nil, fmt.Errorf("has the wrong JSON type in %q", name)
		}
	}
	return claims, nil
}
