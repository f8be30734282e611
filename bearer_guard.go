package siptrust

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// Why a [Guard] challenges a request, besides [ErrInvalidToken].
var (
	// ErrNoCredentials reports a request with no Bearer credentials for the realm.
	ErrNoCredentials = errors.New("siptrust: no Bearer credentials")

	// ErrInvalidScope reports a valid token that lacks a required scope.
	ErrInvalidScope = errors.New("siptrust: access token lacks a required scope")
)

// maxTokens bounds the work that one request can cause.
const maxTokens = 4

// A GuardRole says which headers and status a [Guard] uses.
type GuardRole uint8

// The roles of RFC 8898, Sections 2.2 and 2.3.
const (
	RoleUAS   GuardRole = iota // a registrar or other UAS: Authorization, 401
	RoleProxy                  // Proxy-Authorization, 407
)

// GuardConfig is the input to [NewGuard].
type GuardConfig struct {
	Role        GuardRole
	Realm       string         // required; usually the SIP domain; its case counts
	AuthzServer string         // required; the https URL that clients are sent to
	Scopes      []string       // a token must have every one
	Validator   TokenValidator // required

	// ChallengeScopes are what clients are told to ask for, where that is not what
	// the token will hold, as with Entra's "api://app/name". Empty means Scopes.
	ChallengeScopes []string
}

// A Guard decides whether a request's Bearer credentials will do. It is safe for
// concurrent use, and keeps no state: each request is judged alone, because a
// connection carries many users' requests (RFC 5922, Section 8.1).
type Guard struct {
	config GuardConfig

	// The challenges: without an error code, and with each of the two.
	plain, invalidToken, invalidScope string
}

// NewGuard returns a Guard, or [ErrConfig] if its challenge could not be written.
func NewGuard(config GuardConfig) (*Guard, error) {
	config.Realm, config.AuthzServer = syntax.TrimPadding(config.Realm), syntax.TrimPadding(config.AuthzServer)
	split := func(scopes []string) []string { return strings.FieldsFunc(strings.Join(scopes, " "), syntax.IsPadding) }
	config.Scopes, config.ChallengeScopes = split(config.Scopes), split(config.ChallengeScopes)
	if len(config.ChallengeScopes) == 0 {
		config.ChallengeScopes = config.Scopes
	}
	switch {
	case config.Role > RoleProxy:
		return nil, fmt.Errorf("%w: GuardConfig.Role is neither RoleUAS nor RoleProxy", ErrConfig)
	case config.Realm == "":
		return nil, fmt.Errorf("%w: GuardConfig.Realm is empty", ErrConfig)
	case config.Validator == nil:
		return nil, fmt.Errorf("%w: GuardConfig.Validator is nil", ErrConfig)
	}
	g := &Guard{config: config}
	challenge := Challenge{Realm: config.Realm, Scope: strings.Join(config.ChallengeScopes, " "), AuthzServer: config.AuthzServer}
	for code, value := range map[string]*string{"": &g.plain, "invalid_token": &g.invalidToken, "invalid_scope": &g.invalidScope} {
		var err error
		challenge.ErrorCode = code
		if *value, err = challenge.HeaderValue(); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrConfig, err)
		}
	}
	return g, nil
}

// CredentialsHeader names the header whose values [Guard.Check] wants:
// "Authorization", or "Proxy-Authorization" for a proxy.
func (g *Guard) CredentialsHeader() string {
	if g != nil && g.config.Role == RoleProxy {
		return headerProxyAuthorization
	}
	return headerAuthorization
}

// A Grant is a [Guard]'s acceptance of a request.
type Grant struct {
	Claims Claims

	// Index says which of the header values held the token. A proxy removes
	// that header before it forwards the request.
	Index int
}

// A ChallengeError is a [Guard]'s refusal of a request, with the response to
// send. It matches [ErrNoCredentials], [ErrInvalidToken] or [ErrInvalidScope].
type ChallengeError struct {
	Status int    // 401 or 407
	Reason string // the reason phrase
	Header string // "WWW-Authenticate" or "Proxy-Authenticate"
	Value  string // the challenge
	Err    error  // the cause: for the log, not for the client
}

func (e *ChallengeError) Error() string { return fmt.Sprintf("%v (answer %d)", e.Err, e.Status) }

// Unwrap returns the cause.
func (e *ChallengeError) Unwrap() error { return e.Err }

// Check judges one request by the values of its [Guard.CredentialsHeader]
// headers. It has three outcomes:
//
//   - a Grant: go on, if the claims allow this request (see [EqualAOR]);
//   - a [*ChallengeError]: send that response;
//   - another error, such as [ErrValidatorUnavailable]: send a 503.
//
// It skips other schemes and other realms. It tries at most four tokens: those
// for its own realm, then those that name none.
func (g *Guard) Check(ctx context.Context, values []string) (Grant, error) {
	if g == nil || g.config.Validator == nil || ctx == nil {
		return Grant{}, fmt.Errorf("%w: Check needs a context, and a Guard from NewGuard", ErrConfig)
	}
	tokens, refusal := g.tokens(values, make([]offeredToken, 0, maxTokens))
	var unavailable error
	for _, t := range tokens {
		claims, err := g.config.Validator.ValidateToken(ctx, t.token)
		switch {
		case err == nil:
			i := slices.IndexFunc(g.config.Scopes, func(scope string) bool { return !slices.Contains(claims.Scopes, scope) })
			if i < 0 {
				return Grant{claims, t.index}, nil
			}
			refusal = fmt.Errorf("%w: wanted %s, found [%s]", ErrInvalidScope, fault.Quote(g.config.Scopes[i]), fault.ListSome(claims.Scopes, fault.Quote))
		case errors.Is(err, ErrInvalidScope):
			refusal = withoutToken(err, t.token)
		case !errors.Is(err, ErrInvalidToken):
			unavailable = withoutToken(err, t.token)
		case !errors.Is(refusal, ErrInvalidScope): // which tells the client more
			refusal = withoutToken(err, t.token)
		}
	}
	switch {
	case unavailable == nil:
		return Grant{}, g.challenge(refusal)
	case errors.Is(unavailable, ErrValidatorUnavailable):
		return Grant{}, unavailable
	}
	return Grant{}, fmt.Errorf("%w: %w", ErrValidatorUnavailable, unavailable)
}

type offeredToken struct {
	token string
	index int
}

// tokens appends the tokens to try, and returns the refusal that stands if none is judged.
func (g *Guard) tokens(values []string, tokens []offeredToken) (_ []offeredToken, refusal error) {
	if err := fault.CheckListSize(values); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalidToken, err)
	}
	unnamed := make([]offeredToken, 0, maxTokens)
	var malformed, skipped error
	for i, value := range values {
		switch c, err := ParseCredentials(value); {
		case errors.Is(err, ErrNotBearer):
			skipped = err
		case err != nil:
			malformed = err
		case c.Realm == g.config.Realm:
			tokens = append(tokens, offeredToken{c.Token, i})
		case c.Realm == "":
			unnamed = append(unnamed, offeredToken{c.Token, i})
		default:
			skipped = fmt.Errorf("wanted the realm %s, found %s", fault.Quote(g.config.Realm), fault.Quote(strings.ReplaceAll(c.Realm, c.Token, redacted)))
		}
	}
	refusal = ErrNoCredentials
	if malformed != nil {
		refusal = fmt.Errorf("%w: %w", ErrInvalidToken, malformed)
	} else if skipped != nil {
		refusal = fmt.Errorf("%w: %w", ErrNoCredentials, skipped)
	}
	tokens = append(tokens, unnamed...)
	return tokens[:min(len(tokens), maxTokens)], refusal
}

func (g *Guard) challenge(cause error) error {
	e := &ChallengeError{401, "Unauthorized", headerWWWAuthenticate, g.plain, cause}
	if g.config.Role == RoleProxy {
		e.Status, e.Reason, e.Header = 407, "Proxy Authentication Required", headerProxyAuthenticate
	}
	if errors.Is(cause, ErrInvalidScope) {
		e.Value = g.invalidScope
	} else if errors.Is(cause, ErrInvalidToken) {
		e.Value = g.invalidToken
	}
	return e
}

// withoutToken keeps a token out of the log even if a validator's error has it.
func withoutToken(err error, token string) error {
	text := err.Error()
	if len(token) < 8 { // only as a whole word, or the token "e" would garble every other
		text = regexp.MustCompile(`(^|\W)`+regexp.QuoteMeta(token)+`($|\W)`).ReplaceAllString(text, "${1}"+redacted+"${2}")
	} else {
		text = strings.ReplaceAll(text, token, redacted)
	}
	return fault.Clipped(fault.Reword(err, text))
}
