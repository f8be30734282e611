package fault

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"slices"
	"time"
)

// Name quotes the part of a name that people know it by. [pkix.Name.String]
// takes quadratic time.
func Name(name pkix.Name) string {
	parts := slices.Concat([]string{name.CommonName}, name.OrganizationalUnit, name.Organization)
	return Quote(parts[max(0, slices.IndexFunc(parts, func(part string) bool { return part != "" }))])
}

// Link names a certificate of a chain.
func Link(chain []*x509.Certificate, i int) string {
	if i == 0 {
		return "the leaf"
	}
	return "the CA " + Name(chain[i].Subject)
}

// Time is how an error shows a moment.
func Time(t time.Time) string { return t.UTC().Format(time.RFC3339) }
