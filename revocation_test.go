package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestRevocationInHandshakes(t *testing.T) {
	ca := root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
	leaf := ca.Leaf("URI:sip:a.example")
	for _, tt := range []struct {
		name          string
		crls          func() *siptrust.CRLSet
		want, lenient error
		says          string
	}{
		{"good", crls(root.CRL(), ca.CRL(ca.Leaf())), nil, nil, ""},
		{"the leaf is revoked", crls(root.CRL(), ca.CRL(leaf)), siptrust.ErrRevoked, siptrust.ErrRevoked, `the CRL of "CA" lists the leaf`},
		{"the CA is revoked", crls(root.CRL(ca), ca.CRL()), siptrust.ErrRevoked, siptrust.ErrRevoked, `lists the CA "CA"`},
		{"revoked outranks unknown", crls(root.CRL(ca)), siptrust.ErrRevoked, siptrust.ErrRevoked, ""},
		{"the root is an anchor", crls(root.CRL(root), ca.CRL()), nil, nil, ""},
		{"no CRL for the leaf", crls(root.CRL()), siptrust.ErrRevocationUnknown, nil, `for the leaf: the CRL of "CA" is not in Policy.CRLs`},
		{"no CRL for the CA", crls(ca.CRL()), siptrust.ErrRevocationUnknown, nil, "AllowUnknownRevocation"},
		{"an empty set", crls(), siptrust.ErrRevocationUnknown, nil, "for the leaf"},
		{"a nil set", func() *siptrust.CRLSet { return nil }, siptrust.ErrRevocationUnknown, nil, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			eachVersion(t, func(t *testing.T, version uint16) {
				for lenient, want := range map[bool]error{false: tt.want, true: tt.lenient} {
					p := trusting(siptrust.Policy{CRLs: tt.crls, AllowUnknownRevocation: lenient})
					for _, err := range of(dial(t, p, "a.example", leaf, version), accept(t, p, allow("a.example"), leaf, version).Err) {
						verdict.Require(t, err, want, tt.says)
						assert.Equal(t, want != nil, errors.Is(err, siptrust.ErrUntrustedChain))
						assert.False(t, errors.Is(err, siptrust.ErrRevoked) && errors.Is(err, siptrust.ErrRevocationUnknown))
					}
				}
			})
		})
	}
}

func TestRevocationReachesCachedAndResumedPeers(t *testing.T) {
	a, b := root.Leaf("URI:sip:a.example"), root.Leaf("URI:sip:b.example")
	eachVersion(t, func(t *testing.T, version uint16) {
		for _, revoked := range of(a, b) {
			var current atomic.Pointer[siptrust.CRLSet]
			current.Store(crls(root.CRL())())
			p := trusting(siptrust.Policy{CRLs: current.Load, Cache: siptrust.NewChainCache(2)})
			base := a.Config()
			base.MaxVersion, base.ClientSessionCache = version, tls.NewLRUClientSessionCache(1)
			client, server := testpki.Must(p.ClientConfig("b.example", base)), testpki.Must(p.ServerConfig(allow("a.example"), b.Config()))
			open := requireResumptions(t, client, server, false, true)

			current.Store(crls(root.CRL(revoked))())
			for range 2 {
				clientEnd, serverEnd := loopback.Handshake(client, server)
				require.ErrorIs(t, map[*testpki.Cert]error{a: serverEnd.Err, b: clientEnd.Err}[revoked], siptrust.ErrRevoked)
			}
			assert.Equal(t, revoked == a, errors.Is(errorOf(p.AuthenticateClient(open)), siptrust.ErrRevoked))
		}
	})
}

func TestLeafInRootsNeedsNoCRL(t *testing.T) {
	pinned := testpki.SelfSigned(testpki.Spec{Names: of("URI:sip:a.example")})
	require.NoError(t, errorOf(siptrust.Policy{Roots: pinned.Pool(), CRLs: crls()}.AuthenticateClient(pinned.State())))
}

func TestRevocationOnSeveralPaths(t *testing.T) {
	other := testpki.NewRoot("Other Root")
	roots := root.Pool()
	roots.AddCert(other.Certificate)
	ca := root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
	twin := other.Issue(testpki.Spec{Names: of("CN:CA"), CA: true, Key: ca.Key})
	leaf := ca.Leaf("URI:sip:a.example").Certificate
	lifted := root.EditedCRL(func(l *x509.RevocationList) { l.Number.SetInt64(2) })
	for _, tt := range []struct {
		name          string
		files         [][]byte
		want, lenient error
	}{
		{"one revoked, one good", of(ca.CRL(), root.CRL(ca), other.CRL()), nil, nil},
		{"one revoked, one unknown", of(ca.CRL(), root.CRL(ca)), siptrust.ErrRevoked, siptrust.ErrRevoked},
		{"one revoked, one with an unknown leaf", of(root.CRL(ca), other.CRL()), siptrust.ErrRevoked, siptrust.ErrRevoked},
		{"one unknown, one good", of(ca.CRL(), other.CRL()), nil, nil},
		{"a lifted hold, and an unknown leaf", of(root.CRL(ca), lifted), siptrust.ErrRevocationUnknown, nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, chain := range of(of(leaf, ca.Certificate, twin.Certificate), of(leaf, twin.Certificate, ca.Certificate)) {
				state, cache := tls.ConnectionState{PeerCertificates: chain}, siptrust.NewChainCache(1)
				testpki.Must(siptrust.Policy{Roots: roots, Cache: cache}.AuthenticateClient(state))
				for _, cache := range of(nil, cache) {
					for lenient, want := range map[bool]error{false: tt.want, true: tt.lenient} {
						p := siptrust.Policy{Roots: roots, Cache: cache, CRLs: crls(tt.files...), AllowUnknownRevocation: lenient}
						verdict.Require(t, errorOf(p.AuthenticateClient(state)), want)
					}
				}
			}
		})
	}
}

func TestNextUpdate(t *testing.T) {
	soon := time.Now().Add(time.Hour).Truncate(time.Second)
	brief := root.EditedCRL(func(l *x509.RevocationList) { l.NextUpdate = soon })
	for _, files := range of(of(brief, root.CRL()), of(root.CRL(), brief)) {
		assert.WithinDuration(t, soon, crls(files...)().NextUpdate(), 0)
	}
	for _, set := range of(nil, new(siptrust.CRLSet), crls()()) {
		assert.Zero(t, set.NextUpdate())
	}
}

func TestParseCRLsGivesNoPartialSet(t *testing.T) {
	set, err := siptrust.ParseCRLs(root.CRL(), []byte("404"))
	verdict.Require(t, err, siptrust.ErrConfig, "file 2 of 2")
	assert.Nil(t, set)
}

func TestCheckChainIsAskedOnceAboutAPath(t *testing.T) {
	leaf := root.Leaf("URI:sip:a.example")
	lifted := root.EditedCRL(func(l *x509.RevocationList) { l.Number.SetInt64(2) })
	for _, tt := range []struct {
		name    string
		crls    func() *siptrust.CRLSet
		answers []error
	}{
		{"cached, then refused", nil, of(nil, io.EOF)},
		{"not listed", crls(root.CRL()), of(nil, io.EOF)},
		{"a lifted hold", crls(root.CRL(leaf), lifted), of[error](nil)},
	} {
		asked := 0
		p := trusting(siptrust.Policy{Cache: siptrust.NewChainCache(1), CRLs: tt.crls, AllowUnknownRevocation: true})
		for _, answer := range tt.answers {
			p.CheckChain = func([]*x509.Certificate) error { asked++; return answer }
			require.ErrorIs(t, errorOf(p.AuthenticateClient(leaf.State())), answer, tt.name)
		}
		assert.Equal(t, len(tt.answers), asked, tt.name)
	}
}

func TestParseCRLsKeepsNoneOfTheCallersBytes(t *testing.T) {
	leaf := root.Leaf("URI:sip:a.example")
	file := root.CRL(leaf)
	p := trusting(siptrust.Policy{CRLs: crls(file)})
	clear(file)
	require.ErrorIs(t, errorOf(p.AuthenticateClient(leaf.State())), siptrust.ErrRevoked)
}
