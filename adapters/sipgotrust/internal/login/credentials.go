package login

import (
	"slices"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

const (
	authorization      = "Authorization"
	proxyAuthorization = "Proxy-Authorization"
)

// A credential is the answer to one challenge. Until it has a token, it is the question alone.
type credential struct {
	header    string // authorization or proxyAuthorization
	challenge siptrust.Challenge
	audience  string // the domain that a peer must prove to see it

	// namesRealm says that the header names its realm. RFC 6750's form does not, but each of
	// several proxies must find its own token.
	namesRealm bool

	isGuess bool // no challenge has asked for it

	token string
	value string // of the header
	isNew bool   // the token was fetched for this request
}

func (c credential) sharesHeaderWith(other credential) bool { return c.header == other.header }

// replaces reports whether the two cannot stand in one request: a server would not know which
// of them is meant for it.
func (c credential) replaces(old credential) bool {
	return c.header == old.header && (!old.namesRealm || old.challenge.Realm == c.challenge.Realm)
}

// refuses reports whether this challenge is the refusal of a credential that was sent.
func (c credential) refuses(sent credential) bool {
	if c.header != sent.header {
		return false
	}
	if sent.isGuess {
		return sent.challenge.AuthzServer == c.challenge.AuthzServer
	}
	isCallersOwn := sent.challenge.AuthzServer == ""
	return sent.challenge.Realm == c.challenge.Realm || isCallersOwn && !sent.namesRealm
}

// ownCredentials returns the Bearer credentials that the caller has put on a request.
func ownCredentials(req *sip.Request) (own []credential) {
	for _, header := range []string{authorization, proxyAuthorization} {
		for _, value := range route.Values(req, header) {
			if c, ok := parseCredential(header, value); ok {
				own = append(own, c)
			}
		}
	}
	return own
}

func parseCredential(header, value string) (credential, bool) {
	parsed, err := siptrust.ParseCredentials(value)
	return credential{
		header:     header,
		challenge:  siptrust.Challenge{Realm: parsed.Realm},
		namesRealm: parsed.Realm != "",
		token:      parsed.Token,
	}, err == nil
}

// Credentials are the tokens for one try of a request. They never change.
type Credentials []credential

// For returns those that a peer may see. peer is the one at the other end of the request's TLS
// or WSS connection. It is zero on a clear transport, and so gets none.
func (cs Credentials) For(peer siptrust.Peer) (allowed Credentials) {
	for _, c := range cs {
		if c.audience != "" && peer.Is(c.audience) {
			allowed = append(allowed, c)
		}
	}
	return allowed
}

// AddTo puts the credentials on a request, in the place of the caller's own for those realms.
// A CANCEL gets none: it cannot be challenged (RFC 3261, Section 22.1).
func (cs Credentials) AddTo(req *sip.Request) {
	if len(cs) == 0 || req.IsCancel() {
		return
	}
	for _, name := range []string{authorization, proxyAuthorization} {
		for _, header := range removeHeaders(req, name) {
			old, isBearer := parseCredential(name, header.Value())
			isReplaced := slices.ContainsFunc(cs, func(c credential) bool { return c.replaces(old) })
			if !isBearer || !isReplaced {
				req.AppendHeader(header)
			}
		}
	}
	for _, c := range cs {
		req.AppendHeader(sip.NewHeader(c.header, c.value))
	}
}

// A message is a SIP request or response.
type message interface {
	GetHeaders(name string) []sip.Header
	RemoveHeader(name string) bool
}

// removeHeaders returns the headers that it has removed. RemoveHeader by itself takes only the
// first, and only if it is spelled as asked.
func removeHeaders(msg message, name string) []sip.Header {
	headers := msg.GetHeaders(name)
	for _, header := range headers {
		msg.RemoveHeader(header.Name())
	}
	return headers
}
