package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"

	"github.com/siptrust/siptrust/internal/chain"
	"github.com/siptrust/siptrust/internal/session"
)

// AuthenticateServer verifies the server's chain, and checks that it is for the
// domain of aus (RFC 5922, Section 7.3). The AUS is the URI that the caller set
// out to reach, never a name that DNS led to.
//
// Call it after the handshake has succeeded. Until then the server has not proved
// that it holds the certificate's key, and the error is [ErrHandshakeIncomplete].
// To judge a chain from elsewhere, pass a state with only PeerCertificates set.
func (p Policy) AuthenticateServer(cs tls.ConnectionState, aus string) (Peer, error) {
	if err := checkComplete(cs); err != nil {
		return Peer{}, err
	}
	return p.judgeServer(cs, aus)
}

func (p Policy) judgeServer(cs tls.ConnectionState, aus string) (Peer, error) {
	domain, err := Domain(aus)
	if err != nil {
		return Peer{}, err
	}
	a := authentication{policy: &p, presented: cs.PeerCertificates, role: x509.ExtKeyUsageServerAuth, wanted: domain}
	return a.run()
}

// VerifyServer returns a hook for [tls.Config.VerifyConnection] that ends the
// handshake unless the checks of [Policy.AuthenticateServer] pass.
//
// The config needs InsecureSkipVerify, or Go refuses correct SIP certificates
// before the hook runs; the hook verifies the chain in its place. It should
// also have the [Domain] of aus as its ServerName. [Policy.ClientConfig] sets
// all three.
func (p Policy) VerifyServer(aus string) func(tls.ConnectionState) error {
	return func(cs tls.ConnectionState) error {
		_, err := p.judgeServer(cs, aus)
		return err
	}
}

// VerifyServerName is a hook for [tls.Config.VerifyConnection], for a stack that
// has one client config for all destinations. The config needs
// InsecureSkipVerify, as for [Policy.VerifyServer].
//
// It verifies the chain too, and takes the connection's ServerName for the AUS,
// so it is right only if the stack puts the URI's domain there, and not an SRV
// target. It refuses an empty name, which is what Go reports for an IP address.
// It is no hook for a server, since a client chooses the name that it sends. If the
// same config listens too, see [Policy.ServerConfig].
//
// Beware of a stack that pools its connections by address, as sipgo and livekit's
// fork of it do. If two domains resolve to one address, it sends the second
// domain's request down the first one's connection. No handshake happens, so this
// hook is never asked. Check [Peer.Is] before you reuse a connection, or use
// package sipgotrust, which does.
func (p Policy) VerifyServerName(cs tls.ConnectionState) error {
	if cs.ServerName == "" {
		return fmt.Errorf("%w: the connection has no server name, as when an IP address is dialled; "+
			"name the domain with Policy.ClientConfig or Policy.VerifyServer", ErrConfig)
	}
	_, err := p.judgeServer(cs, cs.ServerName)
	return err
}

// ClientConfig returns a clone of base, which may be nil, that connects only to
// a server for the domain of aus. It sends that domain as the server name (RFC
// 5922, Section 7.8), whatever address is dialled.
//
// It sets ServerName, InsecureSkipVerify and VerifyConnection: leave those as
// they are. The base's VerifyPeerCertificate and VerifyConnection still run,
// after the policy has passed and with the one chain that it accepted. After the
// handshake, VerifiedChains is empty: use [Peer.Chain]. The base's Time is the
// hook's clock if [Policy.Now] is nil, but AuthenticateServer knows only Now.
//
// Trust comes from [Policy.Roots] alone. A RootCAs or ClientCAs pool in the base
// neither widens nor narrows it, and is an error while Roots is nil.
//
// Several configs may share the base's ClientSessionCache. Each resumes only the sessions that
// were made with the same Certificates. One with GetClientCertificate resumes only the
// sessions that it made itself. To show other certificates, call ClientConfig again: a Clone
// of the result would resume the old certificates' sessions.
func (p Policy) ClientConfig(aus string, base *tls.Config) (*tls.Config, error) {
	domain, err := Domain(aus)
	if err != nil {
		return nil, err
	}
	config, p, err := p.clone(base)
	if err != nil {
		return nil, err
	}
	chain.Hook(config, func(cs tls.ConnectionState) ([]*x509.Certificate, error) {
		peer, err := p.judgeServer(cs, domain)
		return peer.Chain, err
	})
	session.KeepApart(config)
	config.ServerName = domain
	config.InsecureSkipVerify = true // the hook verifies instead
	return config, nil
}
