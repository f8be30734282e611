package siptrust

import (
	"context"
	"encoding/json"
	"errors"
	"net/url"
	"strings"
	"time"

	"github.com/siptrust/siptrust/internal/syntax"
)

// The two ways in which a [TokenValidator] fails.
var (
	// ErrInvalidToken reports a token that is known to be no good.
	ErrInvalidToken = errors.New("siptrust: invalid access token")

	// ErrValidatorUnavailable reports that a token could not be judged, as when
	// the authorization server is down. Send a 503: a challenge would make
	// every client throw away a good token.
	ErrValidatorUnavailable = errors.New("siptrust: token validation is unavailable")
)

// A TokenValidator judges access tokens. Package accesstoken has two.
type TokenValidator interface {
	// ValidateToken returns the claims of a token that is genuine, current and
	// meant for this server. For any other token its error must match
	// [ErrInvalidToken] or [ErrInvalidScope]; every other error means that it
	// could not tell. It must be safe for concurrent use.
	ValidateToken(ctx context.Context, token string) (Claims, error)
}

// Claims are what a valid access token says.
type Claims struct {
	Issuer   string
	Subject  string // the token's owner
	ClientID string
	Audience []string
	Scopes   []string
	Expiry   time.Time // zero if an introspection response gave none

	Raw json.RawMessage // every claim, as a JSON object
}

// StringClaim returns the claim of that exact name in Raw, such as one that
// holds the owner's SIP URI. It is empty if the claim is absent or not a string.
func (c Claims) StringClaim(name string) string {
	var claims map[string]json.RawMessage
	var value string
	if json.Unmarshal(c.Raw, &claims) != nil || json.Unmarshal(claims[name], &value) != nil {
		return ""
	}
	return value
}

// EqualAOR reports whether two SIP URIs are the same address of record, so that
// a registrar can hold a token's owner against the To header. Either may have a
// display name, angle brackets and parameters, which do not count (RFC 3261,
// Section 10.3); nor does the choice of sip: or sips:. Users are compared
// unescaped and in their exact case, hosts as by [Equal], and ports as written.
//
// It is false if either is invalid, has no user, or has a password.
func EqualAOR(a, b string) bool {
	aorA, okA := parseAOR(a)
	aorB, okB := parseAOR(b)
	return okA && okB && aorA == aorB
}

func parseAOR(s string) (syntax.URI, bool) {
	var u syntax.URI
	if u.Parse(s) != nil || u.User == "" || strings.Contains(u.User, ":") {
		return syntax.URI{}, false
	}
	user, err := url.PathUnescape(u.User)
	return syntax.URI{User: user, Host: u.Host, Port: u.Port}, err == nil
}
