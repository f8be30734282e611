package siptrust_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

var errNoAnswer = errors.New("the responder is down")

// A responder is a Policy.CheckRevocation that notes its questions. It knows a
// certificate as "CN by issuer's CN", and calls it good unless answers says otherwise.
type responder struct {
	answers map[string]error
	asked   []string
}

func (r *responder) check(cert, issuer *x509.Certificate, _ time.Time) error {
	question := cert.Subject.CommonName + " by " + issuer.Subject.CommonName
	r.asked = append(r.asked, question)
	return r.answers[question]
}

const aboutCA, aboutLeaf = "CA by Test Root", "leaf by CA"

func caAndLeaf() (ca, leaf *testpki.Cert) {
	ca = root.Issue(testpki.Spec{Names: of("CN:CA"), CA: true})
	return ca, ca.Leaf("CN:leaf", "URI:sip:a.example")
}

func TestCheckRevocationInHandshakes(t *testing.T) {
	_, leaf := caAndLeaf()
	revoked, unknown := siptrust.ErrRevoked, siptrust.ErrRevocationUnknown
	for _, tt := range []struct {
		name          string
		ca, leaf      error // the answers
		want, lenient error
		says          string
	}{
		{"good", nil, nil, nil, nil, ""},
		{"the leaf is revoked", nil, revoked, revoked, revoked, "the leaf"},
		{"the CA is revoked", revoked, nil, revoked, revoked, `the CA "CA"`},
		{"revoked, with a reason", nil, fmt.Errorf("the key was lost: %w", revoked), revoked, revoked, "the key was lost"},
		{"the leaf is unknown", nil, errNoAnswer, unknown, nil, errNoAnswer.Error()},
		{"the CA is unknown", errNoAnswer, nil, unknown, nil, `the CA "CA"`},
		{"revoked outranks unknown", errNoAnswer, revoked, revoked, revoked, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			eachVersion(t, func(t *testing.T, version uint16) {
				for lenient, want := range map[bool]error{false: tt.want, true: tt.lenient} {
					r := responder{answers: map[string]error{aboutCA: tt.ca, aboutLeaf: tt.leaf}}
					p := trusting(siptrust.Policy{CheckRevocation: r.check, AllowUnknownRevocation: lenient})
					for _, err := range of(dial(t, p, "a.example", leaf, version), accept(t, p, allow("a.example"), leaf, version).Err) {
						verdict.Require(t, err, want, tt.says)
						assert.Equal(t, want != nil, errors.Is(err, siptrust.ErrUntrustedChain))
						assert.Equal(t, errors.Is(want, unknown), errors.Is(err, errNoAnswer), "the cause is kept")
						assert.False(t, errors.Is(err, revoked) && errors.Is(err, unknown))
					}
				}
			})
		})
	}
}

func TestWhatCheckRevocationIsAskedAbout(t *testing.T) {
	ca, leaf := caAndLeaf()
	stale := ca.EditedCRL(func(l *x509.RevocationList) { l.NextUpdate = time.Now().Add(-time.Minute) })
	chainFile := root.Pool()
	chainFile.AddCert(ca.Certificate)
	for _, tt := range []struct {
		name    string
		roots   *x509.CertPool
		crls    func() *siptrust.CRLSet
		answers map[string]error
		asked   []string
		want    error
	}{
		{"each certificate, from the root down", root.Pool(), nil, nil, of(aboutCA, aboutLeaf), nil},
		{"each, when the set is nil", root.Pool(), func() *siptrust.CRLSet { return nil }, nil, of(aboutCA, aboutLeaf), nil},
		{"not the CA that a CRL clears", root.Pool(), crls(root.CRL()), nil, of(aboutLeaf), nil},
		{"not the leaf that a CRL clears", root.Pool(), crls(ca.CRL()), nil, of(aboutCA), nil},
		{"nothing, when CRLs clear both", root.Pool(), crls(root.CRL(), ca.CRL()), nil, nil, nil},
		{"a leaf whose CRL is stale", root.Pool(), crls(root.CRL(), stale), nil, of(aboutLeaf), nil},
		{"not the leaf that a CRL revokes", root.Pool(), crls(root.CRL(), ca.CRL(leaf)), nil, nil, siptrust.ErrRevoked},
		{"nothing below a CA that a CRL revokes", root.Pool(), crls(root.CRL(ca)), nil, nil, siptrust.ErrRevoked},
		{"nothing below a CA that it calls revoked", root.Pool(), nil, map[string]error{aboutCA: siptrust.ErrRevoked}, of(aboutCA), siptrust.ErrRevoked},
		{"not a CA that is the only root", ca.Pool(), nil, nil, of(aboutLeaf), nil},
		{"not a CA that is in Roots beside its root", chainFile, nil, nil, of(aboutLeaf), nil},
		{"not that CA, even after its leaf has failed", chainFile, nil, map[string]error{aboutLeaf: errNoAnswer}, of(aboutLeaf), siptrust.ErrRevocationUnknown},
		{"not a pinned leaf", leaf.Pool(), nil, nil, nil, nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			r := responder{answers: tt.answers}
			p := siptrust.Policy{Roots: tt.roots, CRLs: tt.crls, CheckRevocation: r.check}
			for way, judge := range map[string]func(tls.ConnectionState) error{
				"VerifyServer":       p.VerifyServer("a.example"),
				"VerifyClient":       p.VerifyClient(allow("a.example")),
				"AuthenticateClient": func(cs tls.ConnectionState) error { return errorOf(p.AuthenticateClient(cs)) },
			} {
				r.asked = nil
				verdict.Require(t, judge(leaf.State()), tt.want)
				assert.Equal(t, tt.asked, r.asked, way)
			}
		})
	}
}

func TestCheckRevocationIsToldThePolicysTime(t *testing.T) {
	at := time.Now().Add(time.Hour)
	var told []time.Time
	p := trusting(siptrust.Policy{Now: func() time.Time { return at }})
	p.CheckRevocation = func(_, _ *x509.Certificate, now time.Time) error {
		told = append(told, now)
		return nil
	}
	require.NoError(t, errorOf(p.AuthenticateClient(root.Leaf("DNS:a.example").State())))
	assert.Equal(t, of(at), told)
}

// CheckRevocation may fetch from a URL that the peer has chosen.
func TestStrangersNeverReachCheckRevocation(t *testing.T) {
	expired := func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }
	for _, tt := range []struct {
		name           string
		cert           *testpki.Cert
		server, client error
	}{
		{"an unknown CA", testpki.NewRoot("Other").Leaf("DNS:a.example"), siptrust.ErrUntrustedChain, siptrust.ErrUntrustedChain},
		{"expired", root.Issue(testpki.Spec{Names: of("DNS:a.example"), Edit: expired}), siptrust.ErrUntrustedChain, siptrust.ErrUntrustedChain},
		{"another usage", root.Issue(testpki.Spec{Names: of("DNS:a.example"), Usage: of(x509.ExtKeyUsageCodeSigning)}), siptrust.ErrKeyUsage, siptrust.ErrKeyUsage},
		{"outside its CA's constraints", root.Issue(testpki.Constrained("+DNS:b.example")).Leaf("URI:sip:a.example"), siptrust.ErrNameConstraint, siptrust.ErrNameConstraint},
		{"no identity", root.Leaf("URI:sip:alice@a.example"), siptrust.ErrNoIdentity, siptrust.ErrNoIdentity},
		{"another domain", root.Leaf("DNS:b.example"), siptrust.ErrDomainMismatch, siptrust.ErrPeerNotAllowed},
	} {
		t.Run(tt.name, func(t *testing.T) {
			var r responder
			plain := trusting(siptrust.Policy{CheckRevocation: r.check})
			for _, p := range of(plain, withDomains(plain, policies{"a.example": plain}), withDomains(plain, policies{"b.example": plain})) {
				require.ErrorIs(t, dial(t, p, "a.example", tt.cert, tls.VersionTLS13), tt.server)
				require.ErrorIs(t, accept(t, p, allow("a.example"), tt.cert, tls.VersionTLS13).Err, tt.client)
				require.Empty(t, r.asked)
			}
		})
	}
}

func TestCheckRevocationComesBetweenTheAuthorizerAndCheckChain(t *testing.T) {
	for answer, want := range map[error][]string{
		nil:                 of("Authorizer", "CheckRevocation", "CheckChain"),
		siptrust.ErrRevoked: of("Authorizer", "CheckRevocation"),
		errNoAnswer:         of("Authorizer", "CheckRevocation"),
	} {
		var calls []string
		note := func(name string, result error) error {
			calls = append(calls, name)
			return result
		}
		p := trusting(siptrust.Policy{
			CheckRevocation: func(_, _ *x509.Certificate, _ time.Time) error { return note("CheckRevocation", answer) },
			CheckChain:      func([]*x509.Certificate) error { return note("CheckChain", nil) },
		})
		err := p.VerifyClient(func(siptrust.Peer) error { return note("Authorizer", nil) })(root.Leaf("DNS:a.example").State())
		require.ErrorIs(t, err, answer)
		assert.Equal(t, want, calls)
	}
}

func TestCheckChainStillRefusesAfterCheckRevocation(t *testing.T) {
	withdrawn := errors.New("withdrawn")
	p := trusting(siptrust.Policy{CheckRevocation: new(responder).check, CheckChain: refusing(withdrawn)})
	for _, err := range inBothRoles(p, root.Leaf("DNS:a.example").State(), "a.example") {
		require.ErrorIs(t, err, withdrawn)
	}
}

func TestAuthorizerIsAskedAgainWhenAnIdentityFallsAway(t *testing.T) {
	state := root.Leaf("CN:leaf", "DNS:"+partner, "DNS:"+neighbour).State()
	all, rest := of(partner, neighbour), of(neighbour)
	for _, tt := range []struct {
		name    string
		answer  error // of the partner's policy
		allowed string
		saw     [][]string
		want    error
	}{
		{"none falls away", nil, partner, of(all), nil},
		{"the one that is left is allowed", siptrust.ErrRevoked, neighbour, of(all, rest), nil},
		{"the one that was allowed is revoked", siptrust.ErrRevoked, partner, of(all, rest), siptrust.ErrPeerNotAllowed},
		{"the one that was allowed is unknown", errNoAnswer, partner, of(all, rest), siptrust.ErrPeerNotAllowed},
	} {
		t.Run(tt.name, func(t *testing.T) {
			r := responder{answers: map[string]error{"leaf by Test Root": tt.answer}}
			p := withDomains(trusting(siptrust.Policy{}), policies{partner: trusting(siptrust.Policy{CheckRevocation: r.check})})
			var saw [][]string
			err := p.VerifyClient(func(peer siptrust.Peer) error {
				saw = append(saw, domainsOf(peer))
				return allow(tt.allowed)(peer)
			})(state)
			verdict.Require(t, err, tt.want)
			require.Len(t, saw, len(tt.saw))
			for i := range saw {
				assert.ElementsMatch(t, tt.saw[i], saw[i])
			}
		})
	}
}

func TestCheckRevocationOfOnePolicyCausesNoQuestionToAnother(t *testing.T) {
	var ofOuter, ofAddress responder
	chainChecks := 0
	p := withDomains(trusting(siptrust.Policy{CheckRevocation: ofOuter.check}), policies{
		"192.0.2.1": trusting(siptrust.Policy{CheckRevocation: ofAddress.check}), // which takes no address for an identity
		partner: trusting(siptrust.Policy{CRLs: crls(), AllowUnknownRevocation: true, CheckChain: func([]*x509.Certificate) error {
			chainChecks++
			return nil
		}}),
	})
	require.NoError(t, errorOf(p.AuthenticateClient(root.Leaf("DNS:"+neighbour, "DNS:"+partner, "IP:192.0.2.1").State())))
	assert.Len(t, ofOuter.asked, 1)
	assert.Empty(t, ofAddress.asked)
	assert.Equal(t, 1, chainChecks)
}

func TestRevokedIdentityLeavesThePeer(t *testing.T) {
	state := root.Leaf("CN:leaf", "DNS:"+partner, "DNS:"+neighbour).State()
	r := responder{answers: map[string]error{"leaf by Test Root": siptrust.ErrRevoked}}
	revoking, plain := trusting(siptrust.Policy{CheckRevocation: r.check}), trusting(siptrust.Policy{})
	optingOut := trusting(siptrust.Policy{CRLs: crls(), AllowUnknownRevocation: true})
	for _, tt := range []struct {
		name          string
		policy        siptrust.Policy
		revoked, left string
	}{
		{"a listed one", withDomains(plain, policies{partner: revoking}), partner, neighbour},
		{"an unlisted one", withDomains(revoking, policies{partner: optingOut}), neighbour, partner},
	} {
		t.Run(tt.name, func(t *testing.T) {
			require.ErrorIs(t, tt.policy.VerifyServer(tt.revoked)(state), siptrust.ErrRevoked)
			for _, peer := range peersInBothRoles(t, tt.policy, state, tt.left) {
				assert.Equal(t, of(tt.left), domainsOf(peer))
			}
		})
	}
}

func TestCheckRevocationReachesCachedAndResumedPeers(t *testing.T) {
	a, b := root.Leaf("CN:a", "URI:sip:a.example"), root.Leaf("CN:b", "URI:sip:b.example")
	eachVersion(t, func(t *testing.T, version uint16) {
		var ofServer, ofClient responder // one for each end, since the two run at once
		cache := siptrust.NewChainCache(2)
		base := a.Config()
		base.MaxVersion, base.ClientSessionCache = version, tls.NewLRUClientSessionCache(1)
		client := testpki.Must(trusting(siptrust.Policy{CheckRevocation: ofClient.check, Cache: cache}).ClientConfig("b.example", base))
		server := testpki.Must(trusting(siptrust.Policy{CheckRevocation: ofServer.check, Cache: cache}).ServerConfig(allow("a.example"), b.Config()))

		requireResumptions(t, client, server, false, true)
		ofClient.answers = map[string]error{"b by Test Root": siptrust.ErrRevoked}
		clientEnd, _ := loopback.Handshake(client, server)
		require.ErrorIs(t, clientEnd.Err, siptrust.ErrRevoked)

		ofClient.answers = nil
		requireResumptions(t, client, server, false, true)
		ofServer.answers = map[string]error{"a by Test Root": siptrust.ErrRevoked}
		_, serverEnd := loopback.Handshake(client, server)
		require.ErrorIs(t, serverEnd.Err, siptrust.ErrRevoked)
		assert.False(t, serverEnd.State.DidResume, "the ticket is declined")
	})
}

func TestRevokedClientGoesOnAsAnUnverifiedOne(t *testing.T) {
	_, leaf := caAndLeaf()
	r := responder{answers: map[string]error{aboutLeaf: siptrust.ErrRevoked}}
	p := trusting(siptrust.Policy{CheckRevocation: r.check, AllowUnverifiedClients: true})
	base := root.Leaf().Config()
	base.VerifyConnection = func(cs tls.ConnectionState) error {
		assert.Empty(t, cs.PeerCertificates, "the base sees verified certificates only")
		return nil
	}
	_, server := loopback.Handshake(presenting(leaf, tls.VersionTLS13), testpki.Must(p.ServerConfig(allow("a.example"), base)))
	require.NoError(t, server.Err)
	require.ErrorIs(t, errorOf(p.AuthenticateClient(server.State)), siptrust.ErrRevoked)
}

const aboutTwin = "CA by Other Root"

// twinOf certifies a CA again under another root, and returns a pool with both roots.
func twinOf(ca *testpki.Cert, edit func(*x509.Certificate)) (twin *testpki.Cert, roots *x509.CertPool) {
	other := testpki.NewRoot("Other Root")
	roots = root.Pool()
	roots.AddCert(other.Certificate)
	return other.Issue(testpki.Spec{Names: of("CN:CA"), CA: true, Key: ca.Key, Edit: edit}), roots
}

func TestCheckRevocationOnSeveralPaths(t *testing.T) {
	ca, leaf := caAndLeaf()
	twin, roots := twinOf(ca, nil)
	for _, tt := range []struct {
		name          string
		crls          func() *siptrust.CRLSet
		ca, twin      error // the answers
		want, lenient error
	}{
		{"one revoked, one good", nil, siptrust.ErrRevoked, nil, nil, nil},
		{"one unknown, one good", nil, errNoAnswer, nil, nil, nil},
		{"both unknown", nil, errNoAnswer, errNoAnswer, siptrust.ErrRevocationUnknown, nil},
		{"one revoked, one unknown", nil, siptrust.ErrRevoked, errNoAnswer, siptrust.ErrRevoked, siptrust.ErrRevoked},
		{"one revoked by a CRL, one good", crls(root.CRL(ca)), nil, nil, nil, nil},
		{"one revoked by a CRL, one unknown", crls(root.CRL(ca)), nil, errNoAnswer, siptrust.ErrRevoked, siptrust.ErrRevoked},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, cas := range of(of(ca.Certificate, twin.Certificate), of(twin.Certificate, ca.Certificate)) {
				state := tls.ConnectionState{PeerCertificates: append(of(leaf.Certificate), cas...)}
				warm := siptrust.NewChainCache(1)
				testpki.Must(siptrust.Policy{Roots: roots, Cache: warm}.AuthenticateClient(state))
				for _, cache := range of(nil, warm) {
					for lenient, want := range map[bool]error{false: tt.want, true: tt.lenient} {
						r := responder{answers: map[string]error{aboutCA: tt.ca, aboutTwin: tt.twin}}
						p := siptrust.Policy{Roots: roots, Cache: cache, CRLs: tt.crls, CheckRevocation: r.check, AllowUnknownRevocation: lenient}
						for _, err := range inBothRoles(p, state, "a.example") {
							verdict.Require(t, err, want)
						}
					}
				}
			}
		})
	}
}

func TestPathThatTheCacheHasNotSeenDoesNotRescueARevokedOne(t *testing.T) {
	ca, leaf := caAndLeaf()
	later := time.Now().Add(30 * time.Minute)
	twin, roots := twinOf(ca, func(c *x509.Certificate) { c.NotBefore = later })
	state := tls.ConnectionState{PeerCertificates: of(leaf.Certificate, ca.Certificate, twin.Certificate)}
	warm := siptrust.NewChainCache(1)
	testpki.Must(siptrust.Policy{Roots: roots, Cache: warm}.AuthenticateClient(state)) // while there is one path

	r := responder{answers: map[string]error{aboutCA: siptrust.ErrRevoked, aboutTwin: errNoAnswer}}
	for _, cache := range of(nil, warm) {
		p := siptrust.Policy{Roots: roots, Cache: cache, CheckRevocation: r.check, AllowUnknownRevocation: true}
		p.Now = func() time.Time { return later.Add(time.Minute) }
		assert.ErrorIs(t, errorOf(p.AuthenticateClient(state)), siptrust.ErrRevoked, "with a cache: %v", cache != nil)
	}
}

// An Authorizer may go by Peer.Chain, as by its root.
func TestAuthorizerSeesTheChainThatIsAccepted(t *testing.T) {
	ca, leaf := caAndLeaf()
	twin, roots := twinOf(ca, nil)
	underOurRoot := func(peer siptrust.Peer) error {
		if !peer.Chain[2].Equal(root.Certificate) {
			return errors.New("it is under another root")
		}
		return nil
	}
	r := responder{answers: map[string]error{aboutCA: siptrust.ErrRevoked}}
	verify := siptrust.Policy{Roots: roots, CheckRevocation: r.check}.VerifyClient(underOurRoot)
	for _, cas := range of(of(ca.Certificate, twin.Certificate), of(twin.Certificate, ca.Certificate)) {
		assert.ErrorIs(t, verify(tls.ConnectionState{PeerCertificates: append(of(leaf.Certificate), cas...)}), siptrust.ErrPeerNotAllowed)
	}
}

func TestCheckRevocationAndAListingThatCannotBeAuthenticated(t *testing.T) {
	leaf := root.Leaf("CN:leaf", "DNS:a.example")
	listing := crls(testpki.NewRoot("Test Root").CRL(leaf))
	for answer, want := range map[error]error{nil: nil, errNoAnswer: siptrust.ErrUntrustedChain} {
		r := responder{answers: map[string]error{"leaf by Test Root": answer}}
		p := trusting(siptrust.Policy{CRLs: listing, CheckRevocation: r.check, AllowUnknownRevocation: true})
		verdict.Require(t, errorOf(p.AuthenticateClient(leaf.State())), want)
	}
}
