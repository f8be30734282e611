package siptrust

import (
	"errors"
	"fmt"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// ErrNotBearer reports a header value that has only other schemes, such as Digest.
var ErrNotBearer = errors.New("siptrust: not the Bearer scheme")

// A Challenge is a Bearer challenge in a WWW-Authenticate or Proxy-Authenticate
// header (RFC 8898, Section 4). An empty field is an absent parameter.
type Challenge struct {
	Realm       string
	Scope       string // the least scope that will do; names separated by spaces
	AuthzServer string // where to get a token; see TrustedServers before going there
	ErrorCode   string // why a token was refused: "invalid_token" or "invalid_scope"

	Params []ChallengeParam // the other parameters, in order
}

// A ChallengeParam is a parameter for which [Challenge] has no field, such as
// error_description. Its name is as the peer wrote it, in any case.
type ChallengeParam struct{ Name, Value string }

// field returns the field for a parameter, with a bit of its own, or nil.
func (c *Challenge) field(name string) (*string, uint8) {
	switch {
	case syntax.EqualFold(name, "realm"):
		return &c.Realm, 1
	case syntax.EqualFold(name, "scope"):
		return &c.Scope, 2
	case syntax.EqualFold(name, "authz_server"):
		return &c.AuthzServer, 4
	case syntax.EqualFold(name, "error"):
		return &c.ErrorCode, 8
	}
	return nil, 0
}

// ParseChallenge returns the first Bearer challenge in a header value, or
// [ErrNotBearer] if there is none. To answer a response, use
// [ChallengeChooser.Choose], which also checks whom the challenge names.
//
// It reads what peers send: any case, folded lines, unquoted values, other
// schemes in the same value, no authz_server. It refuses what is ambiguous with
// [ErrMalformedHeader]: a repeated parameter, an open quote, a bare line break.
func ParseChallenge(value string) (Challenge, error) {
	if err := fault.CheckValueSize(value); err != nil {
		return Challenge{}, err
	}
	var c Challenge
	if c.readPlain(value) {
		return c, nil
	}
	return parseAnyChallenge(value)
}

// readPlain is the fast path, for the form that nearly every server writes: the
// standard parameters in lower case, with quoted ASCII values and no escapes.
func (c *Challenge) readPlain(value string) bool {
	rest, ok := strings.CutPrefix(value, "Bearer ")
	for ok {
		var field *string
		switch {
		case strings.HasPrefix(rest, `realm="`):
			field, rest = &c.Realm, rest[len(`realm="`):]
		case strings.HasPrefix(rest, `scope="`):
			field, rest = &c.Scope, rest[len(`scope="`):]
		case strings.HasPrefix(rest, `authz_server="`):
			field, rest = &c.AuthzServer, rest[len(`authz_server="`):]
		case strings.HasPrefix(rest, `error="`):
			field, rest = &c.ErrorCode, rest[len(`error="`):]
		default:
			return false
		}
		n := syntax.PlainChars.Span(rest)
		if n == 0 || *field != "" {
			return false
		}
		if *field, rest = rest[:n], rest[n:]; rest == `"` {
			return true
		}
		rest, ok = strings.CutPrefix(rest, `",`)
		rest = strings.TrimPrefix(rest, " ")
	}
	return false
}

func parseAnyChallenge(value string) (Challenge, error) {
	var (
		r         = syntax.NewReader(value)
		item      authItem
		challenge Challenge
		found     bool
	)
	for {
		ok, err := item.read(&r)
		switch {
		case err != nil:
			return Challenge{}, errUnreadable(&item, found, err)
		case !ok && found:
			return challenge, nil
		case !ok:
			return Challenge{}, ErrNotBearer
		case !found && item.IsBearer():
			if challenge, err = item.challenge(); err != nil {
				return Challenge{}, err
			}
			found = true
		}
	}
}

func (item *authItem) challenge() (Challenge, error) {
	switch {
	case item.Fault != nil:
		return Challenge{}, fmt.Errorf("%w: %w", ErrMalformedHeader, item.Fault)
	case item.Token68 != "" && item.IsBearer():
		return Challenge{}, fmt.Errorf("%w: a Bearer challenge has parameters of the form name=value, and no token", ErrMalformedHeader)
	}
	return item.params, nil
}

// HeaderValue writes the challenge as the grammar says. AuthzServer must be an
// https URL. A field that cannot be written, such as one with a line break, is
// [ErrMalformedHeader]: no field can add a parameter or a header.
func (c Challenge) HeaderValue() (string, error) {
	w := syntax.NewAuthWriter("Bearer", " ")
	if c.Realm != "" {
		w.Param("realm", c.Realm)
	}
	if c.Scope != "" {
		for name := range strings.SplitSeq(c.Scope, " ") {
			if !syntax.PlainChars.Spells(name) {
				w.Refuse("the scope %s is not names separated by single spaces (RFC 6749, Section 3.3)", fault.Quote(c.Scope))
				break
			}
		}
		w.Param("scope", c.Scope)
	}
	if _, err := syntax.CanonicalURL(c.AuthzServer); err != nil {
		return "", fmt.Errorf("%w: authz_server: %w", ErrMalformedHeader, err)
	}
	w.Param("authz_server", c.AuthzServer)
	if c.ErrorCode != "" {
		if !syntax.PlainChars.Spells(c.ErrorCode) {
			w.Refuse("the error code %s has a character that RFC 6749, Section 5.2, rules out", fault.Quote(c.ErrorCode))
		}
		w.Param("error", c.ErrorCode)
	}
	var written authItem
	for _, p := range c.Params {
		if field, _ := c.field(p.Name); field != nil {
			w.Refuse("the parameter %s belongs in its own field", fault.Quote(p.Name))
		} else if !syntax.TokenChars.Spells(p.Name) {
			w.Refuse("the parameter name %s is not a token", fault.Quote(p.Name))
		} else if !written.set(p.Name, p.Value) {
			w.Refuse("the parameter %s is repeated", fault.Quote(p.Name))
		}
		w.Param(p.Name, p.Value)
	}
	return w.Value()
}

// An authItem is a challenge or credentials, with the parameters that were read.
type authItem struct {
	syntax.AuthElement
	params Challenge

	known uint8           // which of the named fields of params have been set
	other map[string]bool // the other names, in lower case
}

// read consumes the next item of a list, or reports false at its end.
func (item *authItem) read(r *syntax.Reader) (ok bool, err error) {
	*item = authItem{}
	return r.NextAuth(&item.AuthElement, func(name, value string, at int) error {
		if item.set(name, value) {
			return nil
		}
		if field, _ := item.params.field(name); field != nil {
			return fmt.Errorf("%s is repeated", strings.ToLower(name))
		}
		return fmt.Errorf("the parameter at byte %d is repeated", at)
	})
}

// set stores a parameter, or reports false if the item already has it.
func (item *authItem) set(name, value string) bool {
	if field, bit := item.params.field(name); field != nil {
		repeated := item.known&bit != 0
		*field, item.known = value, item.known|bit
		return !repeated
	}
	key := strings.ToLower(name)
	if item.other[key] {
		return false
	}
	if item.other == nil {
		item.other = map[string]bool{}
	}
	item.other[key] = true
	item.params.Params = append(item.params.Params, ChallengeParam{name, value})
	return true
}

// errUnreadable explains a value that broke off in item. If that is another
// scheme's and no Bearer came before it, the value is also not Bearer.
func errUnreadable(item *authItem, sawBearer bool, err error) error {
	if !sawBearer && !item.IsBearer() {
		return fmt.Errorf("%w: %w: %w", ErrNotBearer, ErrMalformedHeader, err)
	}
	return fmt.Errorf("%w: %w", ErrMalformedHeader, err)
}
