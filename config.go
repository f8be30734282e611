package siptrust

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// hookedClone clones base, and makes verify the first check of each handshake.
func (p Policy) hookedClone(base *tls.Config, verify func(Policy, tls.ConnectionState) (Peer, error)) (*tls.Config, error) {
	config := base.Clone()
	if config == nil {
		config = &tls.Config{}
	}
	if p.Roots == nil && (config.RootCAs != nil || config.ClientCAs != nil) {
		return nil, fmt.Errorf("%w: the tls.Config has a RootCAs or ClientCAs pool, which would be ignored "+
			"in favour of the system's roots; put the pool in Policy.Roots", ErrConfig)
	}
	if p.Now == nil {
		p.Now = config.Time
	}

	// With its own verification off, crypto/tls would give the base's callbacks
	// no verified chains, and a revocation check that loops over them would
	// pass anything. So they are called from here, with the policy's chain.
	verifyCertificate, verifyConnection := config.VerifyPeerCertificate, config.VerifyConnection
	config.VerifyPeerCertificate = nil
	config.VerifyConnection = func(cs tls.ConnectionState) error {
		peer, err := verify(p, cs)
		if err != nil {
			return err
		}
		if peer.Chain != nil {
			cs.VerifiedChains = [][]*x509.Certificate{peer.Chain}
		}
		if verifyCertificate != nil && !cs.DidResume { // crypto/tls skips it on resumption too
			var raw [][]byte
			for _, cert := range cs.PeerCertificates {
				raw = append(raw, cert.Raw)
			}
			if err := verifyCertificate(raw, cs.VerifiedChains); err != nil {
				return err
			}
		}
		if verifyConnection != nil {
			return verifyConnection(cs)
		}
		return nil
	}
	return config, nil
}
