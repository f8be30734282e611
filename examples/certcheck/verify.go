package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/chain"
)

// A verification is the verdict on a chain, with its names left aside.
type verification struct {
	path              []*x509.Certificate // nil unless it has passed
	err               error
	revocationChecked bool // each status on the path is known, or one is revoked
}

func verify(opts options, certs []*x509.Certificate) verification {
	if len(opts.pins) > 0 {
		peer, err := opts.policy.AuthenticateServer(tls.ConnectionState{PeerCertificates: certs}, opts.domainToProve())
		return verification{path: peer.Chain, err: err}
	}

	path, err := longestPath(opts, certs)
	v := verification{path: path, err: err}
	switch {
	case len(opts.crls) == 0:
	case err != nil:
		v.revocationChecked = errors.Is(err, siptrust.ErrRevoked)
	case opts.policy.AllowUnknownRevocation:
		opts.policy.AllowUnknownRevocation = false
		_, errWhenStrict := longestPath(opts, certs)
		v.revocationChecked = errWhenStrict == nil
	default:
		v.revocationChecked = true
	}
	return v
}

var errNextPath = errors.New("certcheck wants to see every path")

// longestPath returns the path to a root that will last longest, since a service goes on working
// while any does. CheckChain is shown each path that has passed, until it accepts one. So this
// one accepts none.
func longestPath(opts options, certs []*x509.Certificate) ([]*x509.Certificate, error) {
	var passed [][]*x509.Certificate
	opts.policy.CheckChain = func(path []*x509.Certificate) error {
		passed = append(passed, path)
		return errNextPath
	}
	var err error
	if state := (tls.ConnectionState{PeerCertificates: certs}); opts.client {
		_, err = opts.policy.AuthenticateClient(state)
	} else {
		_, err = opts.policy.AuthenticateServer(state, opts.domainToProve())
	}
	if len(passed) == 0 {
		return nil, err
	}
	return slices.MaxFunc(passed, func(a, b []*x509.Certificate) int { return chain.End(a).Compare(chain.End(b)) }), nil
}

func match(opts options, leaf *x509.Certificate) (siptrust.Identity, error) {
	needsIdentity := opts.client && len(opts.pins) == 0 // no server would admit a client with none
	switch {
	case opts.domain != "":
		return opts.policy.Match(leaf, opts.domain)
	case needsIdentity && len(opts.policy.Identities(leaf)) == 0:
		return siptrust.Identity{}, siptrust.ErrNoIdentity
	}
	return siptrust.Identity{}, nil
}
