package accesstoken

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4/json"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/siptrust/siptrust"
)

// claimSet is a JWT's payload or an introspection response: RFC 7662 gives the
// second the names of the first.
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
	Type      string `json:"typ"`
	TokenType string `json:"token_type"`
	TokenUse  string `json:"token_use"`
}

// oneOrMany is a JSON string, or a list of them.
type oneOrMany struct {
	values []string
	listed bool
}

func (v *oneOrMany) UnmarshalJSON(data []byte) error {
	if v.listed = !bytes.HasPrefix(data, []byte(`"`)); v.listed {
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

// check judges the claims that are present. The caller sees to those that must be.
func (want expectations) check(c *claimSet) error {
	now := want.now()
	switch audience := c.Audience.values; {
	case c.Issuer != "" && want.issuer != "" && c.Issuer != want.issuer:
		return fmt.Errorf("wanted the issuer %q, found %.100q", want.issuer, c.Issuer)
	case len(audience) > 0 && !slices.Contains(audience, want.audience):
		return fmt.Errorf("wanted the audience %q, found %.100q", want.audience, audience[:min(len(audience), 3)])
	case c.Expiry != nil && !now.Add(-want.leeway).Before(c.Expiry.Time()):
		return fmt.Errorf("it expired at %s", c.Expiry.Time().UTC().Format(time.RFC3339))
	case c.NotBefore != nil && now.Add(want.leeway).Before(c.NotBefore.Time()):
		return fmt.Errorf("it is not valid before %s; Leeway allows for clocks that differ", c.NotBefore.Time().UTC().Format(time.RFC3339))
	case c.Confirmation != nil:
		return errors.New("it is bound to a key (cnf), which Bearer credentials do not prove")
	}
	for _, kind := range []string{c.Type, c.TokenType, c.TokenUse} {
		switch strings.ToLower(kind) {
		case "refresh", "refresh_token", "offline", "id", "id_token":
			return fmt.Errorf("wanted an access token, found one of type %q", kind)
		}
	}
	return nil
}

func (c *claimSet) export(raw []byte) siptrust.Claims {
	claims := siptrust.Claims{
		Issuer:   c.Issuer,
		Subject:  c.Subject,
		ClientID: cmp.Or(c.ClientID, c.AuthorizedParty),
		Audience: c.Audience.values,
		Scopes:   c.Scope.scopes(),
		Raw:      raw,
	}
	if c.Scope.values == nil {
		claims.Scopes = c.Scp.scopes()
	}
	if c.Expiry != nil {
		claims.Expiry = c.Expiry.Time()
	}
	return claims
}
