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
	Timeout    time.Duration // of one request, with its wait; 0 means five seconds

	Leeway time.Duration    // how far the server's clock may be from ours
	Now    func() time.Time // nil means time.Now

	// CacheFor is how long an "active" answer is reused, and so how late a
	// revocation acts; 0 means never. No answer is reused past its "exp". With
	// it, callers who ask about one token at once share one request.
	CacheFor time.Duration

	// MaxRequests is how many go to the server at once; 0 means 64. Others wait,
	// for up to half of Timeout, so that the server has time to answer. Let the
	// HTTPClient keep as many idle connections, by
	// [net/http.Transport.MaxIdleConnsPerHost], whose default is 2.
	MaxRequests int
}

const defaultMaxRequests = 64

// An Introspector is a [siptrust.TokenValidator] that asks the authorization
// server about each token (RFC 7662). Without CacheFor it keeps no answers, so a
// revocation takes effect at once. It is safe for concurrent use.
type Introspector struct {
	want                 expectations
	allowMissingAudience bool
	url                  string

	// A closure, so that printing an Introspector cannot show the secret.
	post func(ctx context.Context, token string) ([]byte, error)

	cacheFor  time.Duration
	cache     tokenCache // off without cacheFor
	inquiries *inquiries
}

// NewIntrospector returns a validator, or [siptrust.ErrConfig]. It makes no request.
func NewIntrospector(config IntrospectionConfig) (*Introspector, error) {
	want, err := expect(config.Issuer, config.Audience, config.Leeway, config.Now)
	if err != nil {
		return nil, misconfigured(err)
	}
	maxRequests := cmp.Or(max(config.MaxRequests, 0), defaultMaxRequests)
	e, err := newEndpoint("IntrospectionConfig.URL", strings.TrimSpace(config.URL), config.HTTPClient, config.Timeout, want.now, maxRequests)
	if err != nil {
		return nil, misconfigured(err)
	}
	id := strings.TrimSpace(config.ClientID)
	// A secret that was read from a file ends in a line break. RFC 6749 allows none in a secret.
	secret := strings.TrimRight(config.ClientSecret, "\r\n")
	canAuthenticate := secret != "" || config.HTTPClient != nil
	switch {
	case id == "" || !canAuthenticate:
		return nil, misconfigured(errors.New("IntrospectionConfig needs a ClientID, and a ClientSecret or an HTTPClient that authenticates"))
	case want.audience == "" && !config.AllowMissingAudience:
		return nil, misconfigured(errors.New("IntrospectionConfig needs an Audience, or AllowMissingAudience"))
	case config.CacheFor < 0 || config.MaxRequests < 0:
		return nil, misconfigured(errors.New("IntrospectionConfig.CacheFor or MaxRequests is negative"))
	}

	header, formStart := requestParts(id, secret, config.SecretInBody)
	v := &Introspector{want: want, allowMissingAudience: config.AllowMissingAudience, url: e.url, cacheFor: config.CacheFor}
	v.post = func(ctx context.Context, token string) ([]byte, error) {
		return e.call(ctx, http.MethodPost, strings.NewReader(formStart+url.QueryEscape(token)), header)
	}
	if v.cacheFor > 0 {
		v.cache = newTokenCache(0)
		v.inquiries = &inquiries{running: map[digest]*inquiry{}, spare: maxRequests}
	}
	return v, nil
}

// requestParts returns what all requests have in common: their header, and their form up to the token.
func requestParts(id, secret string, secretInBody bool) (header http.Header, formStart string) {
	header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}
	form := url.Values{"token_type_hint": {"access_token"}}
	switch {
	case secret == "":
		form.Set("client_id", id)
	case secretInBody:
		form.Set("client_id", id)
		form.Set("client_secret", secret)
	default: // each part is form-encoded first (RFC 6749, Section 2.3.1)
		pair := url.QueryEscape(id) + ":" + url.QueryEscape(secret)
		header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(pair)))
	}
	return header, form.Encode() + "&token="
}

// ValidateToken accepts a token that the server calls active, and whose audience is right. Where
// the response has an issuer, an expiry or a not-before time, those must be right too. It refuses a
// token that is bound to a key, or that the response marks as a refresh token, an ID token or a code.
func (v *Introspector) ValidateToken(ctx context.Context, token string) (siptrust.Claims, error) {
	if err := checkCall(v != nil && v.post != nil && ctx != nil, token); err != nil {
		return siptrust.Claims{}, err
	}
	ask := v.ask
	if v.cache.isOn() {
		ask = v.recallOrAsk
	}
	a, err := ask(ctx, token)
	if err != nil {
		return siptrust.Claims{}, err
	}
	return a.claims(), nil
}

func (v *Introspector) recallOrAsk(ctx context.Context, token string) (*accepted, error) {
	id, known := v.cache.get(token)
	if v.isFresh(known) {
		return known, nil
	}
	return v.inquiries.share(ctx, id, func(ctx context.Context) (*accepted, error) {
		if _, known := v.cache.get(token); v.isFresh(known) { // an inquiry has just ended
			return known, nil
		}
		began := v.want.now()
		a, err := v.ask(ctx, token)
		if err != nil {
			v.cache.drop(id)
			return nil, err
		}
		a.asked = began.UnixNano()
		v.cache.put(id, a, began)
		return a, nil
	})
}

func (v *Introspector) isFresh(a *accepted) bool {
	if a == nil {
		return false
	}
	now := v.want.now()
	age := now.Sub(time.Unix(0, a.asked)).Abs() // a clock that was set back counts as time gone by
	hasExpired := now.Unix() >= a.expiry        // Leeway does not stretch the cache
	return age < v.cacheFor && !hasExpired && v.want.checkTimes(a, now) == nil
}

// explainFailure adds the cure to the error of a request, and keeps the token out of it.
func explainFailure(err error, token string) error {
	if refusal, ok := errors.AsType[*statusError](err); ok && refusal.status == http.StatusUnauthorized {
		return fmt.Errorf("%w: it refuses this SIP server's own credentials; check IntrospectionConfig.ClientID and ClientSecret, "+
			"and whether it wants SecretInBody", err)
	}
	// net/http quotes a response that it cannot parse, which may be an echo.
	hide := strings.NewReplacer(token, "[redacted]", url.QueryEscape(token), "[redacted]")
	if text := hide.Replace(err.Error()); text != err.Error() {
		return errors.New(text)
	}
	return err
}

// ask has the server judge a token, and then judges its answer.
func (v *Introspector) ask(ctx context.Context, token string) (*accepted, error) {
	body, err := v.post(ctx, token)
	if err != nil {
		return nil, unavailable(explainFailure(err, token))
	}
	var status struct {
		Active *bool `json:"active"`
	}
	if decodeObject(body, &status) != nil || status.Active == nil {
		return nil, unavailable(fmt.Errorf(`the answer from %s is not a JSON object with a boolean "active"`, v.url))
	}
	if !*status.Active {
		return nil, invalid(errors.New("the authorization server says that it is not active"))
	}
	var claims claimSet
	if err := decodeObject(body, &claims); err != nil {
		return nil, unavailable(fmt.Errorf("the answer from %s %w", v.url, err))
	}
	a := accept(&claims, claims.scopes(), withoutEcho(body, token))
	if err := cmp.Or(v.want.check(&claims), v.checkAudience(a.audience), v.want.checkTimes(a, v.want.now())); err != nil {
		return nil, invalid(err)
	}
	return a, nil
}

func (v *Introspector) checkAudience(audience []string) error {
	switch {
	case len(audience) == 0 && v.allowMissingAudience:
		return nil
	case len(audience) == 0:
		return errors.New("it has no audience; IntrospectionConfig.AllowMissingAudience would accept that")
	case v.want.audience == "":
		return errors.New("it has an audience, but IntrospectionConfig.Audience is empty")
	}
	return v.want.checkAudience(audience)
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
