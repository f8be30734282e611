package interop

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
)

// pkitsMisses are the paths on which we differ from NIST, by the reason.
var pkitsMisses = map[string]string{
	"crypto/x509 has no DSA":                                    "4.1.4 4.1.5",
	"crypto/x509 compares names byte for byte":                  "4.3.3 4.3.4 4.3.5 4.3.10 4.3.11",
	"crypto/x509 counts self-issued CAs in a path's length":     "4.6.15 4.6.17",
	"crypto/x509 has no constraints on directory names":         "4.13.1 4.13.4 4.13.5 4.13.6 4.13.11 4.13.14 4.13.18 4.13.19 4.13.27",
	"crypto/x509 lets a constraint's host cover its subdomains": "4.13.36",
	"crypto/x509 cannot parse a relative distribution point":    "4.14.4 4.14.5 4.14.29",
	"the CRL is signed by another key of the CA":                "4.4.19 4.5.1 4.5.4 4.5.6 4.9.6 4.11.7 4.12.7 4.12.9",
	"the CRLs are split by reason":                              "4.14.18 4.14.19",
	"the CRL is indirect":                                       "4.14.22 4.14.24 4.14.25 4.14.28 4.14.30 4.14.33",
	"only a delta lifts the hold":                               "4.15.5",
}

// TestPKITS runs NIST's path validation suite. Its certificates have no SIP
// identity, so a path that is refused for that alone has passed.
func TestPKITS(t *testing.T) {
	dir := samples(t, "pkits")
	reasons := map[string]string{}
	for reason, tests := range pkitsMisses {
		for test := range strings.FieldsSeq(tests) {
			reasons[test] = reason
		}
	}
	rows, right := expectedRows(dir), 0
	for _, row := range rows {
		test, valid := row[0], row[1] == "valid"
		err := judgePKITS(dir, strings.Fields(row[2]), strings.Fields(row[3]))
		if (err == nil) == valid {
			right++
			assert.NotContains(t, reasons, test, "it is no longer a miss")
			continue
		}
		t.Logf("%s (%s): %s: %v", test, row[4], reasons[test], err)
		assert.True(t, reasons[test] != "", "%s is a new miss", test)
		assert.True(t, valid, "%s is invalid, and was accepted", test)
	}
	t.Logf("%d of %d right", right, len(rows))
	require.Len(t, rows, 214)
	require.GreaterOrEqual(t, right, 174)
}

func judgePKITS(dir string, certs, crls []string) error {
	var chain []*x509.Certificate
	for _, name := range certs {
		cert, err := x509.ParseCertificate(read(dir, "certs", name+".crt"))
		if err != nil {
			return err
		}
		chain = append(chain, cert)
	}
	var files [][]byte
	for _, name := range crls {
		files = append(files, read(dir, "crls", name+".crl"))
	}
	set, err := siptrust.ParseCRLs(files...)
	if err != nil {
		return err
	}
	policy := siptrust.Policy{Roots: x509.NewCertPool(), CRLs: func() *siptrust.CRLSet { return set },
		Now: func() time.Time { return time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC) }}
	anchor := len(chain) - 1
	policy.Roots.AddCert(chain[anchor])
	_, err = policy.AuthenticateClient(tls.ConnectionState{PeerCertificates: chain[:anchor]})
	if errors.Is(err, siptrust.ErrNoIdentity) {
		return nil
	}
	return err
}
