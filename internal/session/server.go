// Package session keeps TLS session resumption from outliving the certificate
// that a session was made with.
package session

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"slices"
	"time"
)

const (
	// extraPrefix marks our entry in [tls.SessionState.Extra], which other layers
	// share. The DER of the client's certificates follows it.
	extraPrefix = "siptrust chain 1\x00"

	// A ticket holds the chain twice, and must fit in a ClientHello of 64 KiB.
	maxChainSize = 24 << 10
)

// Screen makes a server decline each ticket whose chain does not pass, which
// makes the handshake a full one. To refuse it later, in VerifyConnection, would
// lock a TLS 1.3 client out: by then it has been sent a new ticket for the same
// chain. outer is the config whose GetConfigForClient returns this one, or nil.
func Screen(config, outer *tls.Config, passes func([]*x509.Certificate) bool) {
	keys := config
	if outer != nil && !hasTicketKeys(config) {
		keys = outer // as crypto/tls chooses
	}
	wrap, unwrap := config.WrapSession, config.UnwrapSession
	if unwrap == nil {
		unwrap = keys.DecryptTicket
	}

	config.WrapSession = func(cs tls.ConnectionState, session *tls.SessionState) ([]byte, error) {
		entry := []byte(extraPrefix)
		for _, cert := range cs.PeerCertificates {
			entry = append(entry, cert.Raw...)
		}
		fits := len(entry)-len(extraPrefix) <= maxChainSize
		if fits && !slices.ContainsFunc(session.Extra, isOurs) {
			session.Extra = append(session.Extra, entry)
		}
		switch {
		case wrap != nil:
			return wrap(cs, session)
		case !fits:
			return []byte{0}, nil // a ticket is due, and this one opens nothing
		}
		return keys.EncryptTicket(cs, session)
	}

	config.UnwrapSession = func(ticket []byte, cs tls.ConnectionState) (*tls.SessionState, error) {
		session, err := unwrap(ticket, cs)
		if session == nil || err != nil {
			return nil, err
		}
		if chain, ok := chainOf(session); ok && passes(chain) {
			return session, nil
		}
		return nil, nil
	}
}

func isOurs(entry []byte) bool { return bytes.HasPrefix(entry, []byte(extraPrefix)) }

func chainOf(session *tls.SessionState) (chain []*x509.Certificate, ok bool) {
	i := slices.IndexFunc(session.Extra, isOurs)
	if i < 0 {
		return nil, false
	}
	chain, err := x509.ParseCertificates(session.Extra[i][len(extraPrefix):])
	return chain, err == nil
}

// hasTicketKeys reports whether keys were set on config. crypto/tls does not
// say, but once it has its keys, it reads the clock only to rotate its own.
func hasTicketKeys(config *tls.Config) bool {
	probe, rotates := config.Clone(), false
	_, _ = probe.DecryptTicket(nil, tls.ConnectionState{}) // it has no errors
	probe.Time = func() time.Time {
		rotates = true
		return time.Time{}
	}
	_, _ = probe.DecryptTicket(nil, tls.ConnectionState{})
	return !rotates
}
