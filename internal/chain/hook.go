package chain

import (
	"crypto/tls"
	"crypto/x509"
)

// Hook makes verify the first check of each handshake. verify returns the path
// that it accepted, or nil for a peer that may go on without one.
//
// With its own verification off, crypto/tls would give the base's callbacks
// no verified chains, and a revocation check that loops over them would
// pass anything. So they are called from here, with that path.
func Hook(config *tls.Config, verify func(tls.ConnectionState) ([]*x509.Certificate, error)) {
	verifyCertificate, verifyConnection := config.VerifyPeerCertificate, config.VerifyConnection
	config.VerifyPeerCertificate = nil
	config.VerifyConnection = func(cs tls.ConnectionState) error {
		path, err := verify(cs)
		if err != nil {
			return err
		}
		if path != nil {
			cs.VerifiedChains = [][]*x509.Certificate{path}
		} else {
			cs.PeerCertificates = nil // the callbacks take what they are shown as verified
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
}
