package accesstoken

import (
	"cmp"
	"context"
	"encoding/base64"
	stdjson "encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/siptrust/siptrust"
)

// IntrospectionConfig is the input to [NewIntrospector].
type IntrospectionConfig struct {
	URL string // required; the introspection endpoint

	// The SIP server's own credentials at the authorization server. The secret
	// goes in a Basic header, or with SecretInBody in the form. Leave it empty
	// only if HTTPClient authenticates by itself, as with mutual TLS.
	ClientID, ClientSecret string
	SecretInBody           bool

	Issuer   string // if set, an "iss" in the response must be this
	Audience string // required; this SIP server's name in "aud"

	// AllowMissingAudience takes a response that has no "aud". That can be any
	// active token, even a refresh token, so the server or the guard's Scopes must
	// narrow them. A response that has "aud" must still name Audience, which can
	// be left empty if none does.
	AllowMissingAudience bool

	HTTPClient *http.Client  // nil means http.DefaultClient
	Timeout    time.Duration // of one request; 0 means five seconds

	Leeway time.Duration    // how far the server's clock may be from ours
	Now    func() time.Time // nil means time.Now
}

// An Introspector is a [siptrust.TokenValidator] that asks the authorization
// server about each token (RFC 7662). It keeps no answers, so a revocation takes
// effect at once. It is safe for concurrent use.
type Introspector struct {
	want                 expectations
	allowMissingAudience bool
	url                  string

	// A closure, so that printing an Introspector cannot show the secret.
	post func(ctx context.Context, token string) ([]byte, error)
}

// NewIntrospector returns a validator, or [siptrust.ErrConfig]. It makes no request.
func NewIntrospector(config IntrospectionConfig) (*Introspector, error) {
	want, errWant := expect(config.Issuer, config.Audience, config.Leeway, config.Now)
	e, errURL := newEndpoint("IntrospectionConfig.URL", strings.TrimSpace(config.URL), config.HTTPClient, config.Timeout)
	// A secret that was read from a file ends in a line break, which RFC 6749
	// allows in none.
	id, secret := strings.TrimSpace(config.ClientID), strings.TrimRight(config.ClientSecret, "\r\n")
	switch err := cmp.Or(errWant, errURL); {
	case err != nil:
		return nil, misconfigured(err)
	case id == "" || secret == "" && config.HTTPClient == nil:
		return nil, misconfigured(errors.New("IntrospectionConfig needs a ClientID, and a ClientSecret or an HTTPClient that authenticates"))
	case want.audience == "" && !config.AllowMissingAudience:
		return nil, misconfigured(errors.New("IntrospectionConfig needs an Audience, or AllowMissingAudience"))
	}

	header := http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}
	form := url.Values{"token_type_hint": {"access_token"}}
	switch {
	case secret == "":
		form.Set("client_id", id)
	case config.SecretInBody:
		form.Set("client_id", id)
		form.Set("client_secret", secret)
	default: // RFC 6749, Section 2.3.1
		header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(url.QueryEscape(id)+":"+url.QueryEscape(secret))))
	}
	prefix := form.Encode() + "&token="
	return &Introspector{want, config.AllowMissingAudience, e.url, func(ctx context.Context, token string) ([]byte, error) {
		return e.call(ctx, http.MethodPost, strings.NewReader(prefix+url.QueryEscape(token)), header)
	}}, nil
}

// ValidateToken accepts a token that the server calls active, if the audience
// is right, and the issuer, the expiry and the not-before time too where the
// response has them. It refuses one that is bound to a key, or marked as a
// refresh or ID token.
func (v *Introspector) ValidateToken(ctx context.Context, token string) (siptrust.Claims, error) {
	if err := checkCall(v != nil && v.post != nil && ctx != nil, token); err != nil {
		return siptrust.Claims{}, err
	}
	body, err := v.post(ctx, token)
	if err != nil {
		// net/http quotes a response that it cannot parse, which may be an echo.
		hide := strings.NewReplacer(token, "[redacted]", url.QueryEscape(token), "[redacted]")
		if text := hide.Replace(err.Error()); text != err.Error() {
			err = errors.New(text)
		}
		return siptrust.Claims{}, unavailable(err)
	}
	var status struct {
		Active *bool `json:"active"`
	}
	if decodeObject(body, &status) != nil || status.Active == nil {
		return siptrust.Claims{}, unavailable(fmt.Errorf(`the answer from %s is not a JSON object with a boolean "active"`, v.url))
	}
	if !*status.Active {
		return siptrust.Claims{}, invalid(errors.New("the authorization server says that it is not active"))
	}
	var claims claimSet
	switch err = decodeObject(body, &claims); {
	case err != nil:
		return siptrust.Claims{}, unavailable(fmt.Errorf("the answer from %s %w", v.url, err))
	case len(claims.Audience.values) == 0 && !v.allowMissingAudience:
		err = errors.New("it has no audience; IntrospectionConfig.AllowMissingAudience would accept that")
	case len(claims.Audience.values) > 0 && v.want.audience == "":
		err = errors.New("it has an audience, but IntrospectionConfig.Audience is empty")
	default:
		err = v.want.check(&claims)
	}
	if err != nil {
		return siptrust.Claims{}, invalid(err)
	}
	return claims.export(withoutEcho(body, token)), nil
}

// withoutEcho drops the members that are the token, since claims get logged.
// Some servers send it back as "jti".
func withoutEcho(body []byte, token string) []byte {
	var members map[string]stdjson.RawMessage
	if stdjson.Unmarshal(body, &members) != nil {
		return nil
	}
	maps.DeleteFunc(members, func(_ string, value stdjson.RawMessage) bool {
		var text string
		return stdjson.Unmarshal(value, &text) == nil && text == token
	})
	cleaned, _ := stdjson.Marshal(members) // what was just decoded can be encoded
	return cleaned
}
