package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestPinnedLeaf(t *testing.T) {
	spec := testpki.Spec{Names: of("URI:sip:example.com")}
	pinned := testpki.SelfSigned(spec)
	p := siptrust.Policy{Roots: pinned.Pool()}
	require.NoError(t, dial(t, p, "example.com", pinned, tls.VersionTLS13))
	require.ErrorIs(t, dial(t, p, "other.example", pinned, tls.VersionTLS13), siptrust.ErrDomainMismatch)
	require.ErrorIs(t, dial(t, p, "example.com", testpki.SelfSigned(spec), tls.VersionTLS13), siptrust.ErrUntrustedChain)
	require.ErrorIs(t, dial(t, p, "other.example", pinned.Leaf("URI:sip:other.example"), tls.VersionTLS13), siptrust.ErrUntrustedChain)
}

func TestSystemRootsDoNotTrustTheTestRoot(t *testing.T) {
	_, err := siptrust.Policy{}.AuthenticateServer(root.Leaf("DNS:example.com").State(), "example.com")
	verdict.Require(t, err, siptrust.ErrUntrustedChain, "Policy.Roots is nil")
}

func TestChainErrorKeepsItsCause(t *testing.T) {
	name := "CN:line\nbreak" + strings.Repeat("x", 2000)
	state := testpki.NewRoot("Other").Leaf("DNS:example.com").State()
	_, err := trusting(siptrust.Policy{}).AuthenticateServer(state, "example.com")
	require.ErrorAs(t, err, new(x509.UnknownAuthorityError))

	text := fault.Clipped(errors.New(name)).Error()
	assert.NotContains(t, text, "\n")
	assert.Less(t, len(text), 500)
}

func TestNoCertificate(t *testing.T) {
	for _, chain := range of(nil, of[*x509.Certificate](nil), of(root.Certificate, nil)) {
		_, err := trusting(siptrust.Policy{}).AuthenticateServer(tls.ConnectionState{PeerCertificates: chain}, "example.com")
		require.ErrorIs(t, err, siptrust.ErrNoCertificate)
	}
}

func TestVerificationLeavesTheCertificateAlone(t *testing.T) {
	leaf := root.Leaf("URI:sip:example.com", "URI:https://example.com")
	peer, err := trusting(siptrust.Policy{}).AuthenticateClient(leaf.State())
	require.NoError(t, err)
	assert.Equal(t, testpki.Must(x509.ParseCertificate(leaf.Raw)), leaf.Certificate)
	assert.Same(t, leaf.Certificate, peer.Chain[0])
}

// crossSigned is a leaf for example.com with one path to root for each edit.
func crossSigned(edits ...func(*x509.Certificate)) tls.ConnectionState {
	key := root.Leaf().Key
	var ca *testpki.Cert
	var cas []*x509.Certificate
	for _, edit := range edits {
		ca = root.Issue(testpki.Spec{Names: of("CN:Cross"), CA: true, Key: key, Edit: edit})
		cas = append(cas, ca.Certificate)
	}
	return tls.ConnectionState{PeerCertificates: append(of(ca.Leaf("URI:sip:example.com").Certificate), cas...)}
}

func TestOnePathMustPassEveryCheck(t *testing.T) {
	wrongUsage := func(c *x509.Certificate) { c.ExtKeyUsage = clientAuth }
	wrongName := func(c *x509.Certificate) { c.PermittedDNSDomains = of("other.example") }
	p := trusting(siptrust.Policy{})

	_, err := p.AuthenticateServer(crossSigned(wrongUsage, wrongName), "example.com")
	assert.True(t, errors.Is(err, siptrust.ErrKeyUsage) || errors.Is(err, siptrust.ErrNameConstraint), err)

	state := crossSigned(wrongUsage, nil, wrongName)
	peer, err := p.AuthenticateServer(state, "example.com")
	require.NoError(t, err)
	assert.Same(t, state.PeerCertificates[2], peer.Chain[1])
}

func TestExtendedKeyUsage(t *testing.T) {
	issue := func(ca *testpki.Cert, spec testpki.Spec) *testpki.Cert {
		spec.Names = of("URI:sip:example.com", "CN:"+ca.Subject.CommonName+"+")
		return ca.Issue(spec)
	}
	leaf := func(spec testpki.Spec) *testpki.Cert { return issue(root, spec) }
	under := func(ca, spec testpki.Spec) *testpki.Cert { ca.CA = true; return issue(issue(root, ca), spec) }
	var (
		none   = testpki.Spec{}
		sip    = testpki.Spec{SIPUsage: true}
		server = testpki.Spec{Usage: serverAuth}
		client = testpki.Spec{Usage: clientAuth}
		anyUse = testpki.Spec{Usage: of(x509.ExtKeyUsageAny)}
		email  = testpki.Spec{Usage: of(x509.ExtKeyUsageEmailProtection)}
		empty  = testpki.Spec{Edit: func(c *x509.Certificate) {
			c.ExtraExtensions = of(pkix.Extension{Id: oidExtKeyUsage, Value: []byte{0x30, 0}})
		}}
	)
	for _, tt := range []struct {
		name               string
		cert               *testpki.Cert
		policy             siptrust.Policy
		asServer, asClient error
		says               string
	}{
		{"none", leaf(none), siptrust.Policy{}, nil, nil, ""},
		{"sipDomain", leaf(sip), siptrust.Policy{}, nil, nil, ""},
		{"any", leaf(anyUse), siptrust.Policy{}, nil, nil, ""},
		{"serverAuth", leaf(server), siptrust.Policy{}, nil, siptrust.ErrKeyUsage, "AllowServerAuthClients"},
		{"clientAuth", leaf(client), siptrust.Policy{AllowServerAuthClients: true}, siptrust.ErrKeyUsage, nil, "clientAuth"},
		{"email", leaf(email), siptrust.Policy{AllowServerAuthClients: true}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage, "emailProtection"},
		{"an empty list", leaf(empty), siptrust.Policy{}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage, "lists []"},
		{"under an email CA", under(email, sip), siptrust.Policy{}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage, "the CA"},
		{"any under an email CA", under(email, anyUse), siptrust.Policy{}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage, "the CA"},
		{"email under a CA for anything", under(anyUse, email), siptrust.Policy{}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage, "the leaf"},
		{"under a SIP CA", under(sip, none), siptrust.Policy{}, nil, nil, ""},
		{"under a web CA", under(server, server), siptrust.Policy{AllowServerAuthClients: true}, nil, nil, ""},
		{"required and present", leaf(sip), siptrust.Policy{RequireSIPUsage: true}, nil, nil, ""},
		{"required and absent", leaf(none), siptrust.Policy{RequireSIPUsage: true}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage, "RequireSIPUsage"},
		{"required, and any is not it", leaf(anyUse), siptrust.Policy{RequireSIPUsage: true}, siptrust.ErrKeyUsage, siptrust.ErrKeyUsage, "RequireSIPUsage"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			p := trusting(tt.policy)
			verdict.Require(t, dial(t, p, "example.com", tt.cert, tls.VersionTLS13), tt.asServer, tt.says)
			verdict.Require(t, accept(t, p, siptrust.AllowAny(), tt.cert, tls.VersionTLS13).Err, tt.asClient, tt.says)
		})
	}
}

func TestPeerIs(t *testing.T) {
	state := root.Leaf("DNS:a.example", "DNS:*.b.example").State()
	for _, wildcards := range of(false, true) {
		peer, err := trusting(siptrust.Policy{AllowWildcards: wildcards}).AuthenticateServer(state, "a.example")
		require.NoError(t, err)
		assert.Equal(t, of(state.PeerCertificates[0], root.Certificate), peer.Chain)
		assert.True(t, peer.Is("<sips:alice@A.example>"))
		assert.False(t, peer.Is("c.example"))
		assert.False(t, peer.Is(""))
		assert.Equal(t, wildcards, peer.Is("x.b.example"))
	}
	assert.False(t, siptrust.Peer{}.Is("a.example"))
	assert.False(t, siptrust.Peer{Identities: []siptrust.Identity{{}}}.Is(""))
}

func TestAllowDomainsRefusesBadEntries(t *testing.T) {
	_, err := siptrust.AllowDomains("a.example", "b.example, c.example")
	require.ErrorIs(t, err, siptrust.ErrInvalidURI)
	_, err = siptrust.AllowDomains("sip:alice@a.example")
	verdict.Require(t, err, siptrust.ErrConfig, "names a user")
}
