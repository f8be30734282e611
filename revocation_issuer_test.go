package siptrust_test

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	_ "crypto/sha3" // for crypto.SHA3_256
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// nameOf is, in DER, a name of one attribute whose string type is tag.
func nameOf(attribute asn1.ObjectIdentifier, tag int, text string) []byte {
	value := asn1.RawValue{Tag: tag, Bytes: []byte(text)}
	return testpki.Must(asn1.Marshal(pkix.RDNSequence{{{Type: attribute, Value: value}}}))
}

func caNamed(name []byte, key crypto.Signer) *testpki.Cert {
	return testpki.SelfSigned(testpki.Spec{CA: true, Key: key, Edit: func(c *x509.Certificate) { c.RawSubject = name }})
}

// judgedBy is the verdict on a client by some CRLs.
func judgedBy(roots *x509.CertPool, state tls.ConnectionState, allowUnknown bool, files ...[]byte) error {
	return errorOf(siptrust.Policy{Roots: roots, CRLs: crls(files...), AllowUnknownRevocation: allowUnknown}.AuthenticateClient(state))
}

// OpenSSL writes a CA's name as a UTF8String, and cfssl 1.2 writes the same name
// into a CRL as a PrintableString.
func TestCRLIsFoundHoweverItsIssuerIsSpelled(t *testing.T) {
	utf8 := func(text string) []byte { return nameOf(oidCommonName, asn1.TagUTF8String, text) }
	printable := func(text string) []byte { return nameOf(oidCommonName, asn1.TagPrintableString, text) }
	for _, tt := range []struct {
		name        string
		inCA, inCRL []byte
		same        bool
	}{
		{"PrintableString for UTF8String", utf8("Our CA"), printable("Our CA"), true},
		{"UTF8String for PrintableString", printable("Our CA"), utf8("Our CA"), true},
		{"BMPString", utf8("CA"), nameOf(oidCommonName, asn1.TagBMPString, "\x00C\x00A"), true},
		{"T61String", utf8("Zürich"), nameOf(oidCommonName, asn1.TagT61String, "Z\xfcrich"), true},
		{"another case", utf8("Our CA"), utf8("OUR ca"), true},
		{"another case beyond ASCII", utf8("Zürich"), utf8("ZÜRICH"), true},
		{"extra spaces", utf8("Our CA"), utf8("  Our   CA "), true},
		{"a missing space makes another name", utf8("Our CA"), utf8("OurCA"), false},
		{"so does another attribute", utf8("Our CA"), nameOf(asn1.ObjectIdentifier{2, 5, 4, 10}, asn1.TagUTF8String, "Our CA"), false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			ca := caNamed(tt.inCA, nil)
			good, revoked := ca.Leaf("DNS:a.example"), ca.Leaf("DNS:a.example")
			file := caNamed(tt.inCRL, ca.Key).CRL(revoked)
			if !tt.same {
				require.ErrorIs(t, judgedBy(ca.Pool(), good.State(), false, file), siptrust.ErrRevocationUnknown)
				require.NoError(t, judgedBy(ca.Pool(), revoked.State(), true, file))
				return
			}
			for _, allowUnknown := range of(false, true) {
				require.ErrorIs(t, judgedBy(ca.Pool(), revoked.State(), allowUnknown, file), siptrust.ErrRevoked)
				require.NoError(t, judgedBy(ca.Pool(), good.State(), allowUnknown, file))
			}
		})
	}

	t.Run("a newer CRL in another spelling lifts a hold", func(t *testing.T) {
		ca := caNamed(utf8("Our CA"), nil)
		leaf := ca.Leaf("DNS:a.example")
		lifted := caNamed(printable("Our CA"), ca.Key).EditedCRL(func(l *x509.RevocationList) { l.Number.SetInt64(2) })
		require.NoError(t, judgedBy(ca.Pool(), leaf.State(), false, ca.CRL(leaf), lifted))
	})
}

// signedAgain returns a CRL under an algorithm that crypto/x509 does not write.
func signedAgain(file []byte, key crypto.Signer, algorithm pkix.AlgorithmIdentifier, options crypto.SignerOpts) []byte {
	var crl struct {
		Fields    []asn1.RawValue
		Algorithm pkix.AlgorithmIdentifier
		Signature asn1.BitString
	}
	testpki.Must(asn1.Unmarshal(file, &crl))
	crl.Algorithm = algorithm
	crl.Fields[1] = asn1.RawValue{FullBytes: testpki.Must(asn1.Marshal(algorithm))} // after the version
	signature := testpki.Must(crypto.SignMessage(key, rand.Reader, testpki.Must(asn1.Marshal(crl.Fields)), options))
	crl.Signature = asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}
	return testpki.Must(asn1.Marshal(crl))
}

func TestAllowUnknownRevocationHeedsAListingThatItCannotAuthenticate(t *testing.T) {
	ca := testpki.SelfSigned(testpki.Spec{Names: of("CN:CA"), CA: true, Key: testpki.RSAKey()})
	middle := ca.Issue(testpki.Spec{Names: of("CN:Middle"), CA: true})
	listed, unlisted, belowListed := ca.Leaf("DNS:a.example"), ca.Leaf("DNS:a.example"), middle.Leaf("DNS:a.example")
	listing := ca.CRL(listed, middle)
	pssDefaults := pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 10},
		Parameters: asn1.RawValue{Tag: asn1.TagSequence, IsCompound: true}}
	sha3 := pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 3, 14}, Parameters: asn1.NullRawValue}
	stale := ca.EditedCRL(func(l *x509.RevocationList) { l.NextUpdate = time.Now().Add(-time.Minute) })

	for name, file := range map[string][]byte{
		"signed by the CA's new key": testpki.NewRoot("CA").CRL(listed, middle),
		"signed with PSS defaults":   signedAgain(listing, ca.Key, pssDefaults, &rsa.PSSOptions{Hash: crypto.SHA1, SaltLength: 20}),
		"signed with SHA-3":          signedAgain(listing, ca.Key, sha3, crypto.SHA3_256),
	} {
		t.Run(name, func(t *testing.T) {
			for _, cert := range of(listed, belowListed) {
				err := judgedBy(ca.Pool(), cert.State(), true, file)
				verdict.Require(t, err, siptrust.ErrUntrustedChain, "lists", "signature")
				require.NotContains(t, err.Error(), "would allow that", "the option is set, and is no cure")

				require.NoError(t, judgedBy(ca.Pool(), cert.State(), true, file, ca.CRL()), "its own issuer's CRL clears it")
				require.ErrorIs(t, judgedBy(ca.Pool(), cert.State(), true, file, stale), siptrust.ErrUntrustedChain, "a stale one clears nobody")
			}
			require.NoError(t, judgedBy(ca.Pool(), unlisted.State(), true, file))
		})
	}

	t.Run("signed by a CA that may not sign CRLs", func(t *testing.T) {
		ca := testpki.SelfSigned(testpki.Spec{Names: of("CN:CA"), CA: true, Edit: func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCertSign }})
		leaf := ca.Leaf("DNS:a.example")
		verdict.Require(t, judgedBy(ca.Pool(), leaf.State(), true, ca.CRL(leaf)), siptrust.ErrUntrustedChain, "cRLSign")
		require.NoError(t, judgedBy(ca.Pool(), leaf.State(), true, ca.CRL()))
	})
}

// Operators fill Roots from a chain file, which holds the intermediates too.
func TestCAInRootsIsRevokedByTheRootAboveIt(t *testing.T) {
	upper := root.Issue(testpki.Spec{Names: of("CN:Upper"), CA: true})
	lower := upper.Issue(testpki.Spec{Names: of("CN:Lower"), CA: true})
	leaf := lower.Leaf("DNS:a.example")
	roots := root.Pool()
	roots.AddCert(upper.Certificate)
	roots.AddCert(lower.Certificate)
	expire := func(l *x509.RevocationList) { l.NextUpdate = time.Now().Add(-time.Minute) }

	for _, tt := range []struct {
		name  string
		files [][]byte // beside the leaf's CRL
		want  error
		says  string
	}{
		{"the leaf's issuer is listed", of(upper.CRL(lower)), siptrust.ErrRevoked, `"Lower"`},
		{"the CA above that is listed", of(root.CRL(upper)), siptrust.ErrRevoked, `"Upper"`},
		{"it is listed in a stale CRL", of(upper.EditedCRL(expire, lower)), siptrust.ErrRevoked, `"Lower"`},
		{"it needs no CRL", nil, nil, ""},
		{"so a stale one does no harm", of(upper.EditedCRL(expire)), nil, ""},
		{"another CA is listed", of(upper.CRL(upper.Leaf())), nil, ""},
		{"its hold is lifted", of(upper.CRL(lower), upper.EditedCRL(func(l *x509.RevocationList) { l.Number.SetInt64(2) })), nil, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			// A peer can leave out the CAs that we have.
			for _, sent := range of(3, 2, 1) {
				state := tls.ConnectionState{PeerCertificates: leaf.Chain()[:sent]}
				warm := siptrust.NewChainCache(1)
				testpki.Must(siptrust.Policy{Roots: roots, Cache: warm}.AuthenticateClient(state))
				for _, p := range []siptrust.Policy{{}, {Cache: warm}, {AllowUnknownRevocation: true}} {
					p.Roots, p.CRLs = roots, crls(append(of(lower.CRL()), tt.files...)...)
					verdict.Require(t, errorOf(p.AuthenticateClient(state)), tt.want, tt.says)
					verdict.Require(t, p.VerifyServer("a.example")(state), tt.want, tt.says)
				}
			}
		})
	}
}

func TestListedCAInRootsIsRefusedThoughItsRootHasExpired(t *testing.T) {
	expired := testpki.SelfSigned(testpki.Spec{Names: of("CN:Old Root"), CA: true, Edit: func(c *x509.Certificate) {
		c.NotAfter = time.Now().Add(-time.Minute)
	}})
	ca := expired.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
	state := tls.ConnectionState{PeerCertificates: ca.Leaf("DNS:a.example").Chain()[:1]}
	roots := expired.Pool()
	roots.AddCert(ca.Certificate)

	require.NoError(t, judgedBy(roots, state, true, ca.CRL(), expired.CRL()))
	verdict.Require(t, judgedBy(roots, state, true, ca.CRL(), expired.CRL(ca)), siptrust.ErrRevocationUnknown, "take it out of Policy.Roots")
}
