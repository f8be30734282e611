package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/siptrust/siptrust/internal/fault"
)

var errNilAuthorizer = fmt.Errorf("%w: the Authorizer is nil; use AllowDomains, or AllowAny to admit every trusted client", ErrConfig)

// AuthenticateClient verifies the client's chain, and returns the SIP domains
// that it speaks for (RFC 5922, Section 7.4). It fails if there are none, and
// with [ErrNoCertificate] for an anonymous client, whatever the policy.
//
// Call it after the handshake has succeeded, as for [Policy.AuthenticateServer].
// Accept does not run the handshake: call [tls.Conn.Handshake], or read, first.
// It does not ask the [Authorizer], which has had its say in the handshake.
func (p Policy) AuthenticateClient(cs tls.ConnectionState) (Peer, error) {
	if err := checkComplete(cs); err != nil {
		return Peer{}, err
	}
	if !cs.HandshakeComplete && len(cs.PeerCertificates) == 0 {
		return Peer{}, fmt.Errorf("%w yet: %w", ErrNoCertificate, ErrHandshakeIncomplete)
	}
	return p.judgeClient(cs)
}

func (p Policy) judgeClient(cs tls.ConnectionState) (Peer, error) {
	peer, err := p.authenticate(cs.PeerCertificates, x509.ExtKeyUsageClientAuth)
	if err != nil {
		return Peer{}, err
	}
	if len(peer.Identities) == 0 {
		return Peer{}, p.nameRules().mismatch(peer.Chain[0], "")
	}
	return peer, nil
}

// VerifyClient returns a hook for [tls.Config.VerifyConnection] that ends the
// handshake unless the checks of [Policy.AuthenticateClient] and authorize pass.
// With a nil Authorizer it refuses everyone.
//
// The config's ClientAuth must be [tls.RequestClientCert] or
// [tls.RequireAnyClientCert]. With less, no client sends a certificate; with
// more, Go refuses correct SIP certificates before the hook runs.
// [Policy.ServerConfig] sets both.
func (p Policy) VerifyClient(authorize Authorizer) func(tls.ConnectionState) error {
	return func(cs tls.ConnectionState) error {
		_, err := p.admit(cs, authorize)
		return err
	}
}

// admit returns the zero Peer for an anonymous client that may go on.
func (p Policy) admit(cs tls.ConnectionState, authorize Authorizer) (Peer, error) {
	switch {
	case authorize == nil:
		return Peer{}, errNilAuthorizer
	case len(cs.PeerCertificates) > 0:
	case p.AllowAnonymousClients:
		return Peer{}, nil
	default:
		return Peer{}, fmt.Errorf("%w from the client, which sends one only if the config's ClientAuth asks%s", ErrNoCertificate, fault.Hint(fault.OptionAnonymous))
	}
	peer, err := p.judgeClient(cs)
	if err != nil {
		return Peer{}, err
	}
	if err := authorize(peer); err != nil {
		if !errors.Is(err, ErrPeerNotAllowed) {
			err = fmt.Errorf("%w: %w", ErrPeerNotAllowed, err)
		}
		return Peer{}, err
	}
	return peer, nil
}

// ServerConfig returns a clone of base, which may be nil, that admits only the
// clients that pass [Policy.VerifyClient]. The base brings the server's own
// certificates.
//
// It sets ClientAuth and VerifyConnection, and does the same to every config
// that the base's GetConfigForClient returns: leave those three as they are.
// The base's other callbacks, its Time and its pools are treated as by
// [Policy.ClientConfig]. ClientCAs only tells clients which CAs to choose from:
// to trust other CAs for each tenant, return a config from each tenant's own
// Policy in the GetConfigForClient of a plain [tls.Config].
func (p Policy) ServerConfig(authorize Authorizer, base *tls.Config) (*tls.Config, error) {
	if authorize == nil {
		return nil, errNilAuthorizer
	}
	config, err := p.hookedClone(base, func(p Policy, cs tls.ConnectionState) (Peer, error) {
		return p.admit(cs, authorize)
	})
	if err != nil {
		return nil, err
	}
	// The hook runs without a certificate too, and its refusal names the option.
	config.ClientAuth = tls.RequestClientCert

	// The config that this callback returns replaces ours, hook and all.
	if forClient := config.GetConfigForClient; forClient != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := forClient(hello)
			if chosen == nil || err != nil {
				return nil, err
			}
			return p.ServerConfig(authorize, chosen)
		}
	}
	return config, nil
}
