package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"

	"github.com/siptrust/siptrust/internal/chain"
	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/session"
)

var errNilAuthorizer = fmt.Errorf("%w: the Authorizer is nil; use AllowDomains, or AllowAny to admit every trusted client", ErrConfig)

var errNoClientCertificate = fmt.Errorf("%w from the client: give it one; if it has one, check that our ClientAuth asks for it, "+
	"and that it was not withheld for our ClientCAs (best left nil) or signature algorithms; "+
	"for phones that prove themselves in another way, Policy.%s lets in every client that has none, whatever the allow-list says",
	ErrNoCertificate, fault.OptionAnonymous)

// AuthenticateClient verifies the client's chain, and returns the SIP domains
// that it speaks for (RFC 5922, Section 7.4). It fails if there are none, and
// with [ErrNoCertificate] for an anonymous client, whatever the policy.
//
// Call it after the handshake has succeeded, as for [Policy.AuthenticateServer].
// Accept does not run the handshake: call [tls.Conn.Handshake], or read, first.
// It does not ask the [Authorizer], which has had its say in the handshake.
//
// To learn who sent a request, take the connection from the request's source address, and never
// from a header. Beware of sipgo's tx.Connection: once the real connection has closed, that is the
// one which the Via names. So a client with no certificate could pass for any connected peer.
//
// A request may also come on a connection that you dialled. Its sender is then a TLS server:
// call [Policy.AuthenticateServer]. docs/stacks.md has code for both.
func (p Policy) AuthenticateClient(cs tls.ConnectionState) (Peer, error) {
	if err := checkComplete(cs); err != nil {
		return Peer{}, err
	}
	return p.judgeClient(cs, nil)
}

// judgeClient takes nil for an Authorizer that admits everyone.
func (p Policy) judgeClient(cs tls.ConnectionState, authorize Authorizer) (Peer, error) {
	a := authentication{policy: &p, presented: cs.PeerCertificates, role: x509.ExtKeyUsageClientAuth, authorize: authorize}
	return a.run()
}

// VerifyClient returns a hook for [tls.Config.VerifyConnection] that ends the
// handshake unless the checks of [Policy.AuthenticateClient] and authorize pass.
// With a nil Authorizer it refuses everyone.
//
// The config's ClientAuth must be [tls.RequestClientCert] or
// [tls.RequireAnyClientCert]. With less, no client sends a certificate; with
// more, Go refuses correct SIP certificates before the hook runs.
// [Policy.ServerConfig] sets both.
//
// Never dial with a config that has this hook. A hook cannot tell which end it is on, so it would
// judge the server as a client, and take any domain that authorize admits.
func (p Policy) VerifyClient(authorize Authorizer) func(tls.ConnectionState) error {
	return func(cs tls.ConnectionState) error {
		_, err := p.admit(cs, authorize)
		return err
	}
}

// admit returns the zero Peer for a client that may go on as an anonymous one.
func (p Policy) admit(cs tls.ConnectionState, authorize Authorizer) (Peer, error) {
	switch {
	case authorize == nil:
		return Peer{}, errNilAuthorizer
	case len(cs.PeerCertificates) > 0:
	case p.AllowAnonymousClients || p.AllowUnverifiedClients:
		return Peer{}, nil
	default:
		return Peer{}, errNoClientCertificate
	}
	peer, err := p.judgeClient(cs, authorize)
	if refusal, ok := err.(notAllowedError); ok { //nolint:errorlint // only our own, and not one within a callback's error
		return Peer{}, refusal.error
	}
	switch {
	case err == nil:
		return peer, nil
	case p.AllowUnverifiedClients:
		return Peer{}, nil
	case p.AllowAnonymousClients:
		return Peer{}, fmt.Errorf("%w; Policy.%s would let it go on as an anonymous client", err, fault.OptionUnverified)
	}
	return Peer{}, err
}

// ServerConfig returns a clone of base, which may be nil, that admits only the
// clients that pass [Policy.VerifyClient]. The base brings the server's own
// certificates.
//
// The result is for listening. It has InsecureSkipVerify cleared, so a stack that dials with it
// gets the web's rules. If your stack has one config for both roles, give that config the client's
// hook, and have its GetConfigForClient return this one. Only a server calls that. docs/stacks.md
// shows how.
//
// It sets ClientAuth, VerifyConnection, WrapSession and UnwrapSession. It also wraps the
// base's GetConfigForClient, to do the same to each config which that returns. Leave those
// five fields as they are. The base's other callbacks, its Time and its pools are treated as
// by [Policy.ClientConfig].
//
// ClientCAs only tells clients which CAs to choose from. To trust another CA for each peer,
// use [Policy.WithDomains]. To trust other CAs for each tenant, give each tenant a Policy and
// a ServerConfig of its own. Return those from the GetConfigForClient of a plain [tls.Config].
//
// It declines a session ticket whose certificate no longer passes, so that the
// client can show a new one. The base's session callbacks still run. Set ticket
// keys on the base or on the returned config, and not on a clone of that.
func (p Policy) ServerConfig(authorize Authorizer, base *tls.Config) (*tls.Config, error) {
	return p.serverConfig(authorize, base, nil)
}

// serverConfig takes the config whose GetConfigForClient returned base, if one did.
func (p Policy) serverConfig(authorize Authorizer, base, outer *tls.Config) (*tls.Config, error) {
	if authorize == nil {
		return nil, errNilAuthorizer
	}
	config, hooked, err := p.clone(base)
	if err != nil {
		return nil, err
	}
	// A server ignores this field. But a stack may dial with the same config, and the hook would
	// then judge a server as a client, which may have any domain.
	config.InsecureSkipVerify = false

	// The hook runs without a certificate too, and its refusal names the option.
	config.ClientAuth = tls.RequestClientCert
	chain.Hook(config, func(cs tls.ConnectionState) ([]*x509.Certificate, error) {
		peer, err := hooked.admit(cs, authorize)
		return peer.Chain, err
	})
	session.Screen(config, outer, func(presented []*x509.Certificate) bool {
		peer, err := hooked.admit(tls.ConnectionState{PeerCertificates: presented}, authorize)
		// Resuming as anonymous would keep a client from showing a better certificate.
		return err == nil && (peer.Chain != nil || len(presented) == 0)
	})

	// The config that this callback returns replaces ours, hook and all.
	if forClient := config.GetConfigForClient; forClient != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := forClient(hello)
			if chosen == nil || err != nil {
				return nil, err
			}
			return p.serverConfig(authorize, chosen, config)
		}
	}
	return config, nil
}
