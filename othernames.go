package siptrust

import (
	"crypto/x509"
	"encoding/asn1"
)

// The choices of GeneralName (RFC 5280, Section 4.2.1.6) that crypto/x509 drops.
var droppedNameTypes = map[int]string{
	0: "otherName", 3: "x400Address", 4: "directoryName", 5: "ediPartyName", 8: "registeredID",
}

// reportOtherNames passes on the names that no policy takes for an identity.
// They are listed only so that an operator sees why.
func reportOtherNames(cert *x509.Certificate, ignored func(name string, reason error)) {
	for _, email := range cert.EmailAddresses {
		ignored("email:"+email, errNameType)
	}
	var names []asn1.RawValue
	der, _ := extension(cert, oidSubjectAltName)
	if _, err := asn1.Unmarshal(der, &names); err == nil {
		for _, name := range names {
			if kind, ok := droppedNameTypes[name.Tag]; ok {
				ignored(kind, errNameType)
			}
		}
	}
	for _, attr := range cert.Subject.Names {
		if cn, ok := attr.Value.(string); ok && attr.Type.Equal(oidCommonName) && cn != cert.Subject.CommonName {
			ignored("CN:"+cn, errEarlierCN)
		}
	}
}
