package chain

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"slices"
)

// The choices of GeneralName (RFC 5280, Section 4.2.1.6) that crypto/x509 drops.
var droppedNameTypes = map[int]string{
	0: "otherName", 3: "x400Address", 4: "directoryName", 5: "ediPartyName", 8: "registeredID",
}

var (
	errEarlierCN = errors.New("only the last CN counts")
	errNameType  = errors.New("this type of name is never a SIP identity")
)

// ReportOtherNames passes on the names that no policy takes for an identity.
// They are listed only so that an operator sees why.
func ReportOtherNames(cert *x509.Certificate, ignored func(name string, reason error)) {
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

var (
	oidCommonName      = asn1.ObjectIdentifier{2, 5, 4, 3}
	oidSubjectAltName  = asn1.ObjectIdentifier{2, 5, 29, 17}
	oidNameConstraints = asn1.ObjectIdentifier{2, 5, 29, 30}
)

// HasSubjectAltName looks for the extension itself, because crypto/x509 drops
// the types of name that it does not know. The slices count too, for the sake
// of a Certificate that was built and not parsed.
func HasSubjectAltName(cert *x509.Certificate) bool {
	if len(cert.URIs)+len(cert.DNSNames)+len(cert.IPAddresses)+len(cert.EmailAddresses) > 0 {
		return true
	}
	_, ok := extension(cert, oidSubjectAltName)
	return ok
}

func extension(cert *x509.Certificate, oid asn1.ObjectIdentifier) (value []byte, ok bool) {
	i := slices.IndexFunc(cert.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(oid) })
	if i < 0 {
		return nil, false
	}
	return cert.Extensions[i].Value, true
}
