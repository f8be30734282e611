package siptrust

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// ErrNoChallenge reports a 401 or 407 with no challenge that the client can answer.
var ErrNoChallenge = errors.New("siptrust: no usable challenge")

const (
	headerWWWAuthenticate    = "WWW-Authenticate"
	headerProxyAuthenticate  = "Proxy-Authenticate"
	headerAuthorization      = "Authorization"
	headerProxyAuthorization = "Proxy-Authorization"
)

// A ChallengeChooser is a client's policy for answering a 401 or a 407 (RFC
// 8898, Section 2.1.1).
type ChallengeChooser struct {
	// Schemes are those that the caller can answer, best first, such as
	// {"Bearer", "Digest"}. Empty means Bearer alone.
	Schemes []string

	// Trusted are the servers that a Bearer challenge may name.
	Trusted TrustedServers

	// DefaultServer, if set, is the https URL of the server to use when a Bearer
	// challenge names none (RFC 8898, Section 1.4.2). It is trusted too.
	DefaultServer string

	// Supports, if set, can pass over a challenge that the caller cannot answer
	// after all, such as one for a Digest algorithm that its stack lacks.
	Supports func(ChosenChallenge) bool
}

// A ChosenChallenge is a challenge to answer.
type ChosenChallenge struct {
	AnswerHeader string // "Authorization" or "Proxy-Authorization"
	Scheme       string // "Bearer", or as spelled in ChallengeChooser.Schemes
	Realm        string
	Raw          string // the challenge, untouched, for the caller's Digest code

	// Bearer is set for that scheme only. Its AuthzServer is a trusted server,
	// spelled as the caller configured it, so it can be a map key.
	Bearer Challenge
}

// Choose takes the values of a response's WWW-Authenticate and Proxy-Authenticate headers. For
// each realm in each of the two headers, it returns one challenge: the first usable one of the
// best scheme. Challenges without a realm count as one more realm.
//
// skipped says why unusable challenges, up to 32, were passed over; log it.
// If nothing can be answered, err is [ErrNoChallenge] and wraps the first few
// of those reasons.
func (c ChallengeChooser) Choose(wwwAuthenticate, proxyAuthenticate []string) (chosen []ChosenChallenge, skipped []error, err error) {
	if err := fault.CheckListSize(wwwAuthenticate, proxyAuthenticate); err != nil {
		return nil, nil, err
	}
	choice := choosing{ChallengeChooser: c, byRealm: map[[2]string]int{}}
	if len(c.Schemes) == 0 {
		choice.Schemes = []string{"Bearer"}
	}
	if c.DefaultServer != "" {
		if choice.defaults, err = NewTrustedServers(c.DefaultServer); err != nil {
			return nil, nil, err
		}
	}
	choice.read(headerWWWAuthenticate, headerAuthorization, wwwAuthenticate)
	choice.read(headerProxyAuthenticate, headerProxyAuthorization, proxyAuthenticate)

	switch reasons := choice.skipped; {
	case len(choice.chosen) > 0:
		return choice.chosen, reasons, nil
	case len(reasons) == 0:
		return nil, nil, fmt.Errorf("%w: the response has none", ErrNoChallenge)
	default:
		return nil, reasons, fault.Reword(errors.Join(ErrNoChallenge, errors.Join(reasons[:min(len(reasons), fault.MaxListed)]...)),
			ErrNoChallenge.Error()+": "+fault.ListSome(reasons, error.Error))
	}
}

const maxSkipped = 32

// choosing is the state of one call of Choose.
type choosing struct {
	ChallengeChooser
	defaults TrustedServers // DefaultServer alone

	chosen  []ChosenChallenge
	byRealm map[[2]string]int // from header and realm to an index into chosen
	skipped []error
}

func (c *choosing) read(header, answerHeader string, values []string) {
	for i, value := range values {
		skip := func(err error) {
			if len(c.skipped) < maxSkipped {
				c.skipped = append(c.skipped, fmt.Errorf("%s value %d: %w", header, i+1, err))
			}
		}
		items, err := authItems(value)
		if err != nil {
			skip(err)
		}
		for i := range items {
			if candidate, err := c.candidate(&items[i], answerHeader); err != nil {
				skip(err)
			} else {
				c.keepIfBest(candidate)
			}
		}
	}
}

func authItems(value string) (items []authItem, err error) {
	if err := fault.CheckValueSize(value); err != nil {
		return nil, err
	}
	for r := syntax.NewReader(value); ; {
		var item authItem
		if ok, err := item.read(&r); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrMalformedHeader, err)
		} else if !ok {
			return items, nil
		}
		items = append(items, item)
	}
}

func (c *choosing) rank(scheme string) int {
	return slices.IndexFunc(c.Schemes, func(s string) bool { return strings.EqualFold(syntax.TrimPadding(s), scheme) })
}

func (c *choosing) candidate(item *authItem, answerHeader string) (ChosenChallenge, error) {
	rank := c.rank(item.Scheme)
	if rank < 0 {
		return ChosenChallenge{}, fmt.Errorf("the scheme %s is not in ChallengeChooser.Schemes", fault.Quote(item.Scheme))
	}
	challenge, err := item.challenge()
	if err != nil {
		return ChosenChallenge{}, err
	}
	candidate := ChosenChallenge{AnswerHeader: answerHeader, Scheme: syntax.TrimPadding(c.Schemes[rank]), Realm: challenge.Realm, Raw: item.Raw}
	if item.IsBearer() {
		if challenge.AuthzServer, err = c.server(challenge.AuthzServer); err != nil {
			return ChosenChallenge{}, err
		}
		candidate.Scheme, candidate.Bearer = "Bearer", challenge
	}
	if c.Supports != nil && !c.Supports(candidate) {
		return ChosenChallenge{}, errors.New("ChallengeChooser.Supports passed over it")
	}
	return candidate, nil
}

func (c *choosing) server(named string) (string, error) {
	switch {
	case named != "":
	case c.DefaultServer == "":
		return "", fmt.Errorf("%w: the challenge names none; ChallengeChooser.DefaultServer would supply one", ErrUntrustedAuthzServer)
	default:
		named = syntax.TrimPadding(c.DefaultServer)
	}
	if server, err := c.defaults.find(named); err == nil {
		return server, nil
	}
	return c.Trusted.find(named)
}

func (c *choosing) keepIfBest(candidate ChosenChallenge) {
	key := [2]string{candidate.AnswerHeader, candidate.Realm}
	if i, ok := c.byRealm[key]; !ok {
		c.byRealm[key] = len(c.chosen)
		c.chosen = append(c.chosen, candidate)
	} else if c.rank(candidate.Scheme) < c.rank(c.chosen[i].Scheme) {
		c.chosen[i] = candidate
	}
}

// ErrUntrustedAuthzServer reports an authorization server that is not on the
// client's list.
var ErrUntrustedAuthzServer = errors.New("siptrust: authorization server is not trusted")

// TrustedServers are the authorization servers that a client may go to for a
// token (RFC 8898, Section 2.1.1). The zero value trusts nobody.
type TrustedServers struct {
	urls map[string]string // from the form that is compared to the caller's spelling
}

// NewTrustedServers returns a list of https URLs.
//
// URLs are compared whole, after folding the case of the scheme and host,
// dropping port 443 and reading an empty path as "/". A URL is never a prefix
// for others, since one host often serves many tenants.
func NewTrustedServers(urls ...string) (TrustedServers, error) {
	t := TrustedServers{make(map[string]string, len(urls))}
	for _, server := range urls {
		server = syntax.TrimPadding(server)
		key, err := syntax.CanonicalURL(server)
		if err != nil {
			return TrustedServers{}, fmt.Errorf("%w: trusted server: %w", ErrConfig, err)
		}
		t.urls[key] = server
	}
	return t, nil
}

// Check returns [ErrUntrustedAuthzServer] unless authzServer is on the list.
func (t TrustedServers) Check(authzServer string) error {
	_, err := t.find(authzServer)
	return err
}

// find returns the server as the caller spelled it.
func (t TrustedServers) find(authzServer string) (string, error) {
	key, err := syntax.CanonicalURL(authzServer)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrUntrustedAuthzServer, err)
	}
	server, ok := t.urls[key]
	if !ok {
		return "", fmt.Errorf("%w: %s is not among the %d given to NewTrustedServers", ErrUntrustedAuthzServer, fault.Quote(authzServer), len(t.urls))
	}
	return server, nil
}
