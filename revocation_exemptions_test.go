package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func answering(err error) func(_, _ *x509.Certificate, _ time.Time) error {
	return func(_, _ *x509.Certificate, _ time.Time) error { return err }
}

func TestListedDomainKeepsTheOuterRevocation(t *testing.T) {
	leaf := partnerCA.Leaf("DNS:" + partner)
	namesake := testpki.NewRoot("Partner CA")
	listing := siptrust.Policy{CRLs: crls(partnerCA.CRL(leaf))}
	for _, tt := range []struct {
		name       string
		outer, own siptrust.Policy
		want       error
	}{
		{"a CRL lists it", listing, siptrust.Policy{AllowWildcards: true}, siptrust.ErrRevoked},
		{"CheckRevocation revokes it", siptrust.Policy{CheckRevocation: answering(siptrust.ErrRevoked)}, siptrust.Policy{}, siptrust.ErrRevoked},
		{"its CA has no CRL", siptrust.Policy{CRLs: crls(root.CRL())}, siptrust.Policy{}, nil},
		{"CheckRevocation does not know", siptrust.Policy{CheckRevocation: answering(errNoAnswer)}, siptrust.Policy{}, nil},
		{"another CA of that name lists it", siptrust.Policy{CRLs: crls(namesake.CRL(leaf))}, siptrust.Policy{}, nil},
		{"which counts among its own CRLs", listing, siptrust.Policy{CRLs: crls(namesake.CRL(leaf)), AllowUnknownRevocation: true}, siptrust.ErrRevocationUnknown},
		{"it opts out", listing, siptrust.Policy{CRLs: func() *siptrust.CRLSet { return nil }, AllowUnknownRevocation: true}, nil},
		{"it has a CheckRevocation of its own", listing, siptrust.Policy{CheckRevocation: answering(nil)}, nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			p := withDomains(trusting(tt.outer), policies{partner: trustingPartner(tt.own)})
			for _, err := range inBothRoles(p, leaf.State(), partner) {
				verdict.Require(t, err, tt.want)
			}
		})
	}

	t.Run("the outer CRLs are taken at each use", func(t *testing.T) {
		p := withDomains(trusting(siptrust.Policy{}), policies{partner: trustingPartner(siptrust.Policy{})})
		p.CRLs = listing.CRLs
		require.ErrorIs(t, p.VerifyServer(partner)(leaf.State()), siptrust.ErrRevoked)
	})
	t.Run("an outer root has revoked the domain's CA", func(t *testing.T) {
		ca := root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
		p := withDomains(trusting(siptrust.Policy{CRLs: crls(root.CRL(ca))}), policies{partner: {Roots: ca.Pool()}})
		require.ErrorIs(t, p.VerifyServer(partner)(ca.Leaf("DNS:"+partner).State()), siptrust.ErrRevoked)
	})
	t.Run("another CA's listing of a CA in Roots counts for nothing", func(t *testing.T) {
		ca := partnerCA.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
		roots := ca.Pool()
		roots.AddCert(namesake.Certificate)
		outer := siptrust.Policy{Roots: roots, CRLs: crls(namesake.CRL(ca)), AllowUnknownRevocation: true}
		state := ca.Leaf("DNS:" + partner).State()
		require.ErrorIs(t, outer.VerifyServer(partner)(state), siptrust.ErrRevocationUnknown, "or the test shows nothing")
		require.NoError(t, withDomains(outer, policies{partner: {Roots: roots}}).VerifyServer(partner)(state))
	})
}

func TestLeafWithNoRevAvailNeedsNoCRL(t *testing.T) {
	marked := func(edit func(*x509.Certificate)) testpki.Spec {
		return testpki.Spec{Names: of("DNS:a.example"), Edit: func(c *x509.Certificate) {
			c.ExtraExtensions = of(pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 56}, Value: asn1.NullBytes})
			if edit != nil {
				edit(c)
			}
		}}
	}
	leaf, noCRL := root.Issue(marked(nil)), siptrust.Policy{CRLs: crls()}
	markedCA := root.Issue(marked(func(c *x509.Certificate) {
		c.IsCA, c.KeyUsage = true, x509.KeyUsageCertSign|x509.KeyUsageDigitalSignature
	}))
	for _, tt := range []struct {
		name   string
		policy siptrust.Policy
		cert   *testpki.Cert
		want   error
	}{
		{"there is no CRL", noCRL, leaf, nil},
		{"CheckRevocation does not know", siptrust.Policy{CheckRevocation: answering(errNoAnswer)}, leaf, nil},
		{"CheckRevocation revokes it", siptrust.Policy{CheckRevocation: answering(siptrust.ErrRevoked)}, leaf, siptrust.ErrRevoked},
		{"a CRL lists it", siptrust.Policy{CRLs: crls(root.CRL(leaf))}, leaf, siptrust.ErrRevoked},
		{"it lacks the extension", noCRL, root.Leaf("DNS:a.example"), siptrust.ErrRevocationUnknown},
		{"it is a CA", noCRL, markedCA, siptrust.ErrRevocationUnknown},
		{"its CA still needs a CRL", noCRL, root.Issue(testpki.Spec{CA: true}).Issue(marked(nil)), siptrust.ErrRevocationUnknown},
		{"it names a CRL", noCRL, root.Issue(marked(func(c *x509.Certificate) { c.CRLDistributionPoints = of("http://ca.test/") })), siptrust.ErrRevocationUnknown},
		{"it names a responder", noCRL, root.Issue(marked(func(c *x509.Certificate) { c.OCSPServer = of("http://ca.test/") })), siptrust.ErrRevocationUnknown},
		{"it names a delta CRL", noCRL, root.Issue(marked(func(c *x509.Certificate) {
			c.ExtraExtensions = append(c.ExtraExtensions, pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 46}, Value: []byte{0x30, 0}})
		})), siptrust.ErrRevocationUnknown},
		{"the extension is malformed", noCRL, root.Issue(marked(func(c *x509.Certificate) { c.ExtraExtensions[0].Value = []byte{1, 1, 0} })), siptrust.ErrRevocationUnknown},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, err := range inBothRoles(trusting(tt.policy), tt.cert.State(), "a.example") {
				verdict.Require(t, err, tt.want)
			}
		})
	}
}

func TestSuspectPathIsNotRescuedByAnUnknownOneInEitherOrder(t *testing.T) {
	suspect := root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
	unknown := partnerCA.Issue(testpki.Spec{Names: of("CN:CA"), CA: true, Key: suspect.Key})
	roots := root.Pool()
	roots.AddCert(partnerCA.Certificate)
	p := siptrust.Policy{Roots: roots, AllowUnknownRevocation: true, CRLs: crls(testpki.NewRoot("Test Root").CRL(suspect))}
	leaf := suspect.Leaf("DNS:a.example").Certificate
	for _, presented := range of(of(leaf, suspect.Certificate, unknown.Certificate), of(leaf, unknown.Certificate, suspect.Certificate)) {
		verdict.Require(t, p.VerifyServer("a.example")(tls.ConnectionState{PeerCertificates: presented}), siptrust.ErrRevocationUnknown, "lists it")
	}
}

// Its answers are kept for one authentication, by certificate and issuer.
func TestCheckRevocationIsAskedAboutEachPath(t *testing.T) {
	revoked := root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
	good := root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true, Key: revoked.Key})
	leaf := revoked.Leaf("DNS:a.example").Certificate
	for name, isRevoked := range map[string]func(cert, issuer *x509.Certificate) bool{
		"one issuer has two certificates": func(cert, _ *x509.Certificate) bool { return cert.Equal(revoked.Certificate) },
		"one certificate has two issuers": func(_, issuer *x509.Certificate) bool { return issuer.Equal(revoked.Certificate) },
	} {
		p := trusting(siptrust.Policy{CheckRevocation: func(cert, issuer *x509.Certificate, _ time.Time) error {
			if isRevoked(cert, issuer) {
				return siptrust.ErrRevoked
			}
			return nil
		}})
		for _, presented := range of(of(leaf, revoked.Certificate, good.Certificate), of(leaf, good.Certificate, revoked.Certificate)) {
			peer, err := p.AuthenticateServer(tls.ConnectionState{PeerCertificates: presented}, "a.example")
			require.NoError(t, err, name)
			assert.Equal(t, good.Raw, peer.Chain[1].Raw, name)
		}
	}
}

func TestListedDomainsOwnRootRevokesItsCAByAnInheritedCRL(t *testing.T) {
	ca := partnerCA.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
	chainFile := partnerCA.Pool()
	chainFile.AddCert(ca.Certificate)
	p := withDomains(trusting(siptrust.Policy{CRLs: crls(partnerCA.CRL(ca))}), policies{partner: {Roots: chainFile}})
	state := tls.ConnectionState{PeerCertificates: of(ca.Leaf("DNS:" + partner).Certificate)}
	assert.ErrorIs(t, errorOf(p.AuthenticateServer(state, partner)), siptrust.ErrRevoked)
}

func TestUnknownPathIsAllowedWhenCheckChainRefusesTheKnownOne(t *testing.T) {
	known := root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
	unknown := root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true, Key: known.Key})
	leaf := known.Leaf("DNS:a.example").Certificate
	p := trusting(siptrust.Policy{AllowUnknownRevocation: true,
		CheckRevocation: func(cert, _ *x509.Certificate, _ time.Time) error {
			if cert.Equal(unknown.Certificate) {
				return errNoAnswer
			}
			return nil
		},
		CheckChain: func(chain []*x509.Certificate) error {
			if chain[1].Equal(known.Certificate) {
				return errNoAnswer
			}
			return nil
		},
	})
	for _, presented := range of(of(leaf, known.Certificate, unknown.Certificate), of(leaf, unknown.Certificate, known.Certificate)) {
		assert.NoError(t, errorOf(p.AuthenticateServer(tls.ConnectionState{PeerCertificates: presented}, "a.example")))
	}
}
