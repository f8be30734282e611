// Package login holds a client's Bearer tokens, and decides who may see them (RFC 8898).
//
// A [Client] lasts as long as the sipgo client. An [Exchange] follows one request through its
// challenges, and returns the [Credentials] for each try. [Credentials.For] is the one place
// that lets a token out.
//
// It sends nothing and knows no connection. It calls the user's token function, in a goroutine.
package login

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// maxPlaces bounds the places that are remembered for having asked for a token.
const maxPlaces = 10_000

// Config is sipgotrust.BearerConfig, which documents it.
type Config struct {
	Domains []string
	Chooser siptrust.ChallengeChooser
	Token   func(context.Context, siptrust.Challenge) (*oauth2.Token, error)

	AllowFarEnd func(*sip.Request) bool
}

// A Client holds the tokens of one sipgo client. It is safe for concurrent use.
type Client struct {
	domains []string // as siptrust.Domain writes them
	chooser siptrust.ChallengeChooser
	tokens  *store
	calls   *callTable

	allowFarEnd func(*sip.Request) bool // nil allows all

	// asked has the challenges that each place has sent. Each list is replaced, never changed.
	asked *recent.Map[recent.Key, []credential]
}

// NewClient returns a Client, or [siptrust.ErrConfig]. Each call for a token ends with ctx.
func NewClient(ctx context.Context, config Config, dialogs Dialogs) (*Client, error) {
	domains, err := readDomains(config.Domains)
	if err != nil {
		return nil, err
	}
	if config.Token == nil {
		return nil, fmt.Errorf("%w: BearerConfig.Token is nil", siptrust.ErrConfig)
	}
	if err := checkChooser(config.Chooser); err != nil {
		return nil, err
	}
	config.Chooser.Schemes = slices.Clone(config.Chooser.Schemes)
	return &Client{
		domains: domains,
		chooser: config.Chooser,
		tokens:  newStore(ctx, config.Token),
		calls:   newCallTable(dialogs),
		asked:   recent.New[recent.Key, []credential](maxPlaces),

		allowFarEnd: config.AllowFarEnd,
	}, nil
}

func readDomains(listed []string) ([]string, error) {
	if len(listed) == 0 {
		return nil, fmt.Errorf("%w: BearerConfig.Domains is empty; list the domains that may see a token", siptrust.ErrConfig)
	}
	// AllowDomains refuses what looks like more than one domain, or like one user.
	if _, err := siptrust.AllowDomains(listed...); err != nil {
		return nil, fmt.Errorf("%w: BearerConfig.Domains: %w", siptrust.ErrConfig, err)
	}
	domains := make([]string, len(listed))
	for i, text := range listed {
		domain, err := siptrust.Domain(text)
		if err != nil || route.IsWildcard(domain) || strings.HasPrefix(domain, ".") {
			return nil, fmt.Errorf("%w: BearerConfig.Domains: %.100q is not one domain; list each by its name", siptrust.ErrConfig, text)
		}
		domains[i] = domain
	}
	return domains, nil
}

func checkChooser(chooser siptrust.ChallengeChooser) error {
	isBearer := func(scheme string) bool { return strings.EqualFold(strings.TrimSpace(scheme), "Bearer") }
	if len(chooser.Schemes) > 0 && !slices.ContainsFunc(chooser.Schemes, isBearer) {
		return fmt.Errorf("%w: BearerConfig.Chooser.Schemes lacks Bearer", siptrust.ErrConfig)
	}
	if chooser.DefaultServer != "" {
		_, err := siptrust.NewTrustedServers(chooser.DefaultServer)
		return err
	}
	// TrustedServers does not say how many it has, and an empty list has two forms.
	none, _ := siptrust.NewTrustedServers()
	if reflect.ValueOf(chooser.Trusted).IsZero() || reflect.DeepEqual(chooser.Trusted, none) {
		return fmt.Errorf("%w: BearerConfig.Chooser trusts no server; set its Trusted or its DefaultServer", siptrust.ErrConfig)
	}
	return nil
}

func (c *Client) isListed(domain string) bool { return slices.Contains(c.domains, domain) }

// IsForwarded reports a request that another has sent, and that we only pass on. Our tokens
// do not speak for its sender.
func IsForwarded(req *sip.Request) bool { return route.Vias(req) > 1 }

// A Beginning is what the caller knows of a dialog that this Client has not begun.
type Beginning struct {
	// Caller is the domain that has called us, if it has proved that, and came through no proxy.
	Caller string
}

// Begin returns the Exchange for a request that is neither an ACK nor a CANCEL. It may ask for
// tokens, to send them ahead of a challenge. Its only error is that of ctx.
func (c *Client) Begin(ctx context.Context, req *sip.Request, beginning Beginning) (*Exchange, error) {
	e := NewExchange(req, c.chooser, nil)
	e.client = c
	e.nextDomain = route.NextDomain(req)
	e.mayAuthorize = c.mayAuthorize(req, beginning)
	e.places = placesOf(req, e.nextDomain)

	for _, expected := range c.expectedOf(req, e) {
		if slices.ContainsFunc(e.own, expected.sharesHeaderWith) {
			continue // the caller has seen to it
		}
		// If there is no token, the request goes without. It may not need one after all.
		if ahead, err := e.fetch(ctx, expected); err == nil {
			e.held = append(e.held, ahead)
		}
	}
	return e, ctx.Err()
}

// mayAuthorize reports whether a request may have a token in its Authorization header.
func (c *Client) mayAuthorize(req *sip.Request, beginning Beginning) bool {
	if !c.isListed(c.farDomain(req, beginning)) {
		return false
	}
	// A REGISTER ends at the domain's own server. Any other request may end at one of its users.
	if req.Method == sip.REGISTER || c.allowFarEnd == nil {
		return true
	}
	return c.allowFarEnd(req)
}

// farDomain returns the domain that would read an Authorization header. A proxy passes that
// header on, so it is not enough to trust the next hop.
func (c *Client) farDomain(req *sip.Request, beginning Beginning) string {
	// Within a dialog, the far end has chosen the Request-URI.
	if route.InDialog(req) {
		if domain, weBegan := c.calls.beganWith(req); weBegan {
			return domain
		}
		return beginning.Caller
	}
	return route.DomainOf(&req.Recipient)
}

// placesOf returns, for each credentials header, the key of the requests that will be asked for
// the same as this one. A wider key would let a token pass through a proxy to the callee.
func placesOf(req *sip.Request, nextDomain string) map[string]recent.Key {
	method, inDialog := string(req.Method), fmt.Sprint(route.InDialog(req))
	return map[string]recent.Key{
		proxyAuthorization: recent.KeyOf(nextDomain, method, inDialog),
		authorization:      recent.KeyOf(nextDomain, method, inDialog, req.Recipient.String()),
	}
}

// expectedOf returns the challenges that a request is likely to get.
func (c *Client) expectedOf(req *sip.Request, e *Exchange) []credential {
	byProxies, _ := c.asked.Get(e.places[proxyAuthorization])
	if !e.mayAuthorize {
		return byProxies
	}
	byServer, _ := c.asked.Get(e.places[authorization])

	// RFC 8898, Section 1.4.2: a client that knows its server needs no challenge to register.
	mayGuess := req.Method == sip.REGISTER && c.chooser.DefaultServer != "" && c.isListed(e.nextDomain)
	if len(byServer) == 0 && mayGuess {
		challenge := siptrust.Challenge{AuthzServer: strings.TrimSpace(c.chooser.DefaultServer)}
		byServer = []credential{{header: authorization, challenge: challenge, audience: e.nextDomain, isGuess: true}}
	}
	return slices.Concat(byProxies, byServer)
}

// noteAsked remembers a challenge, in the place of the last one for its realm.
func (c *Client) noteAsked(place recent.Key, asked credential) {
	asked.challenge.ErrorCode, asked.challenge.Params = "", nil // they were about one request
	earlier, _ := c.asked.Get(place)
	list := append(slices.DeleteFunc(slices.Clone(earlier), asked.replaces), asked)
	c.asked.Put(place, list[max(0, len(list)-maxTokens):])
}
