package crl

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
)

var (
	oidNoRevAvail            = asn1.ObjectIdentifier{2, 5, 29, 56}
	oidCRLDistributionPoints = asn1.ObjectIdentifier{2, 5, 29, 31}
	oidFreshestCRL           = asn1.ObjectIdentifier{2, 5, 29, 46}
)

// NeedsNone reports a leaf for which its CA publishes no revocation, as for a short-lived one
// (RFC 9608). A certificate that says so, and yet names a source of revocation, contradicts
// itself. It gets no exemption.
func NeedsNone(leaf *x509.Certificate) bool {
	if leaf.IsCA || len(leaf.OCSPServer) > 0 {
		return false
	}
	saysSo := false
	for _, extension := range leaf.Extensions {
		if extension.Id.Equal(oidCRLDistributionPoints) || extension.Id.Equal(oidFreshestCRL) {
			return false
		}
		if extension.Id.Equal(oidNoRevAvail) && bytes.Equal(extension.Value, asn1.NullBytes) {
			saysSo = true
		}
	}
	return saysSo
}
