package chain

import (
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"slices"

	"github.com/siptrust/siptrust/internal/fault"
)

var (
	oidKeyUsage    = asn1.ObjectIdentifier{2, 5, 29, 15}
	oidExtKeyUsage = asn1.ObjectIdentifier{2, 5, 29, 37}
	oidSIPDomain   = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 20} // RFC 5924, Section 4.1
)

// A Usage says what a chain must be for.
type Usage struct {
	Role              x509.ExtKeyUsage // serverAuth or clientAuth
	ServerAuthClients bool             // serverAuth will do for either
	RequireSIP        bool             // the leaf must list id-kp-sipDomain
}

// Check applies RFC 5924, Section 5, to every certificate of the chain, as
// crypto/x509 does for the usages that it knows. It departs from that section
// in taking the role's own usage as well: nearly all deployed certificates have
// only that.
func (u Usage) Check(chain []*x509.Certificate) error {
	if i := u.firstUnfit(chain); i >= 0 {
		lenient, option := u, ""
		if lenient.ServerAuthClients = true; lenient.firstUnfit(chain) < 0 {
			option = fault.OptionServerAuth
		}
		return fmt.Errorf("%w: wanted %v, sipDomain or anyExtendedKeyUsage, but %s lists [%s]%s",
			fault.ErrKeyUsage, u.Role, fault.Link(chain, i), listUsages(chain[i]), fault.Hint(option))
	}
	// RFC 5280, Section 4.2.1.12: TLS uses a key in one of these three ways.
	const forTLS = x509.KeyUsageDigitalSignature | x509.KeyUsageKeyEncipherment | x509.KeyUsageKeyAgreement
	if _, restricted := extension(chain[0], oidKeyUsage); restricted && chain[0].KeyUsage&forTLS == 0 {
		return fmt.Errorf("%w: the leaf's keyUsage has none of digitalSignature, keyEncipherment and keyAgreement; "+
			"reissue it with digitalSignature", fault.ErrKeyUsage)
	}
	if u.RequireSIP && !hasSIPUsage(chain[0]) {
		return fmt.Errorf("%w: wanted sipDomain, but the leaf lists [%s]%s",
			fault.ErrKeyUsage, listUsages(chain[0]), fault.Hint(fault.OptionSIPUsage))
	}
	return nil
}

// firstUnfit is the index of the first certificate that rules out the role, or -1.
func (u Usage) firstUnfit(chain []*x509.Certificate) int {
	return slices.IndexFunc(chain, func(cert *x509.Certificate) bool {
		// The extension decides, not the slices: an empty list allows nothing.
		if _, restricted := extension(cert, oidExtKeyUsage); !restricted {
			return false
		}
		return !hasSIPUsage(cert) && !slices.ContainsFunc(cert.ExtKeyUsage, func(usage x509.ExtKeyUsage) bool {
			return usage == u.Role || usage == x509.ExtKeyUsageAny ||
				usage == x509.ExtKeyUsageServerAuth && u.ServerAuthClients
		})
	})
}

func hasSIPUsage(cert *x509.Certificate) bool {
	return slices.ContainsFunc(cert.UnknownExtKeyUsage, oidSIPDomain.Equal)
}

func listUsages(cert *x509.Certificate) string {
	var names []string
	for _, usage := range cert.ExtKeyUsage {
		names = append(names, usage.String())
	}
	for _, oid := range cert.UnknownExtKeyUsage {
		names = append(names, oid.String())
	}
	return fault.ListSome(names, fault.Quote)
}
