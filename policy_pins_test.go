package siptrust_test

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

const pbx = "pbx.example.com"

type pins = map[string][]string

func withPins(p siptrust.Policy, pinned pins) siptrust.Policy {
	return testpki.Must(p.WithPins(pinned))
}

func fingerprintOf(cert *testpki.Cert) string {
	return strings.ReplaceAll(fmt.Sprintf("% X", sha256.Sum256(cert.Raw)), " ", ":")
}

func keyPinOf(cert *testpki.Cert) string {
	digest := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return "sha256//" + base64.StdEncoding.EncodeToString(digest[:])
}

// boxSpec has all that can be wrong with a certificate: its name, its dates and its usage.
func boxSpec() testpki.Spec {
	return testpki.Spec{Names: of("CN:localhost"), CA: true, Usage: of(x509.ExtKeyUsageEmailProtection), Edit: func(c *x509.Certificate) {
		c.NotBefore, c.NotAfter = time.Now().AddDate(-10, 0, 0), time.Now().AddDate(-9, 0, 0)
	}}
}

func TestPinnedDomainIsProvedByItsPinsAlone(t *testing.T) {
	box, spare := testpki.SelfSigned(boxSpec()), testpki.SelfSigned(boxSpec())
	reissued := func(cert *testpki.Cert) *testpki.Cert {
		spec := boxSpec()
		spec.Key = cert.Key
		return testpki.SelfSigned(spec)
	}
	issued := root.Leaf("DNS:" + neighbour)
	p := withPins(trusting(siptrust.Policy{AllowWildcards: true}), pins{
		pbx:             of(fingerprintOf(box), keyPinOf(spare), fingerprintOf(issued)),
		"other.example": of(fingerprintOf(spare)),
	})
	sendsTheBoxToo := root.Leaf("DNS:" + pbx)
	sendsTheBoxToo.Issuer = &testpki.Cert{Certificate: box.Certificate, Issuer: root}

	for _, tt := range []struct {
		name      string
		cert      *testpki.Cert
		is, isNot []string
	}{
		{"the box", box, of(pbx), of("localhost", "other.example", "a."+pbx)},
		{"its key in another certificate", reissued(box), nil, of(pbx)},
		{"a box that two domains list", spare, of(pbx, "other.example"), of("localhost")},
		{"a pinned key in another certificate", reissued(spare), of(pbx), of("other.example")},
		{"a trusted CA names the domain", root.Leaf("DNS:"+pbx, "DNS:"+neighbour), of(neighbour), of(pbx)},
		{"a trusted wildcard", root.Leaf("DNS:*.example.com"), of(neighbour), of(pbx)},
		{"the box issues a leaf", box.Leaf("DNS:" + pbx), nil, of(pbx)},
		{"the box is sent, but is not the leaf", sendsTheBoxToo, nil, of(pbx)},
		{"a pinned leaf proves another domain by its chain", issued, of(pbx, neighbour), of("other.example")},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, domain := range slices.Concat(tt.is, tt.isNot) {
				for way, passed := range passesAs(t, p, tt.cert, domain) {
					assert.Equal(t, slices.Contains(tt.is, domain), passed, "as %s, by %s", domain, way)
				}
			}
			assert.Equal(t, slices.Contains(tt.is, pbx), errorOf(p.Match(tt.cert.Certificate, pbx)) == nil, "by Match")
		})
	}
}

func TestPinnedAddressNeedsNoOption(t *testing.T) {
	box := testpki.SelfSigned(boxSpec())
	p := withPins(trusting(siptrust.Policy{}), pins{"[2001:DB8::1]:5061": of(fingerprintOf(box))})
	require.NoError(t, dial(t, p, "sips:[2001:db8::1]", box, tls.VersionTLS13))
	require.NoError(t, p.VerifyClient(allow("2001:db8::1"))(box.State()))
}

func TestPinIsNoUseWithoutTheKey(t *testing.T) {
	box := testpki.SelfSigned(boxSpec())
	thief := &testpki.Cert{Certificate: box.Certificate, Key: root.Leaf().Key}
	p := withPins(trusting(siptrust.Policy{}), pins{pbx: of(fingerprintOf(box))})
	eachVersion(t, func(t *testing.T, version uint16) {
		require.ErrorContains(t, dial(t, p, pbx, thief, version), "invalid signature")
		require.ErrorContains(t, accept(t, p, allow(pbx), thief, version).Err, "invalid signature")
	})
}

func TestNothingButThePinIsAskedAboutAPinnedLeaf(t *testing.T) {
	leaf, asked := root.Leaf("DNS:"+pbx), 0
	roots := x509.NewCertPool()
	roots.AddCertWithConstraint(root.Certificate, func([]*x509.Certificate) error {
		asked++ // which follows a signature check
		return nil
	})
	strict := siptrust.Policy{Roots: roots, RequireSIPUsage: true, CRLs: crls(root.CRL(leaf)),
		CheckRevocation: answering(siptrust.ErrRevoked), CheckChain: refusing(errors.New("no"))}
	for _, err := range inBothRoles(withPins(strict, pins{pbx: of(keyPinOf(leaf))}), leaf.State(), pbx) {
		require.NoError(t, err)
	}
	assert.Zero(t, asked)
}

func TestPeerOfAPin(t *testing.T) {
	pinOf := func(domain string) siptrust.Identity {
		return siptrust.Identity{Domain: domain, Source: siptrust.SourcePin}
	}
	assert.Equal(t, pbx+" (pin)", pinOf(pbx).String())

	t.Run("the chain is the leaf alone", func(t *testing.T) {
		leaf := partnerCA.Issue(testpki.Spec{CA: true}).Leaf("DNS:" + neighbour)
		p := withPins(trusting(siptrust.Policy{}), pins{pbx: of(keyPinOf(leaf), fingerprintOf(leaf)), "a.example": of(keyPinOf(leaf))})
		for _, peer := range peersInBothRoles(t, p, leaf.State(), pbx) {
			assert.Equal(t, of(pinOf("a.example"), pinOf(pbx)), peer.Identities)
			assert.Equal(t, of(leaf.Certificate), peer.Chain)
		}
		assert.Equal(t, pinOf(pbx), testpki.Must(p.Match(leaf.Certificate, "sips:alice@"+pbx)))
	})
	t.Run("unless a chain proves another identity", func(t *testing.T) {
		leaf := root.Leaf("DNS:"+neighbour, "DNS:"+pbx)
		p := withPins(trusting(siptrust.Policy{}), pins{pbx: of(keyPinOf(leaf))})
		for _, peer := range peersInBothRoles(t, p, leaf.State(), pbx) {
			assert.Equal(t, of(pinOf(pbx), siptrust.Identity{Domain: neighbour, Source: siptrust.SourceDNS}), peer.Identities)
			assert.Equal(t, of(leaf.Certificate, root.Certificate), peer.Chain)
		}

		p.CheckRevocation = answering(siptrust.ErrRevoked)
		for _, peer := range peersInBothRoles(t, p, leaf.State(), pbx) {
			assert.Equal(t, of(pinOf(pbx)), peer.Identities, "revocation takes only the chain's identity away")
			assert.Len(t, peer.Chain, 1)
		}
		require.ErrorIs(t, p.VerifyClient(allow(neighbour))(leaf.State()), siptrust.ErrPeerNotAllowed)
	})
}

func TestPinsAndTheLimits(t *testing.T) {
	leaf, pinned := partnerCA.Leaf(tenantNames(40)...), pins{}
	for domain := range tenants(40, siptrust.Policy{}) {
		pinned[domain] = of(fingerprintOf(leaf))
	}
	p := withPins(trusting(siptrust.Policy{}), pinned)
	assert.Len(t, testpki.Must(p.AuthenticateClient(leaf.State())).Identities, 40, "they do not count toward the 16")

	long := tls.ConnectionState{PeerCertificates: slices.Repeat(leaf.Chain(), 33)}
	require.ErrorIs(t, p.VerifyServer("t0.example.com")(long), siptrust.ErrTooLarge)
	require.ErrorIs(t, errorOf(p.Match(nil, "t0.example.com")), siptrust.ErrNoCertificate)
}

func TestLaterCallDecidesForADomain(t *testing.T) {
	box, issued := testpki.SelfSigned(boxSpec()), partnerCA.Leaf("DNS:*.example.com")
	listed := withDomains(trusting(siptrust.Policy{}), policies{pbx: trustingPartner(siptrust.Policy{AllowWildcards: true})})
	pinned := withPins(listed, pins{pbx: of(fingerprintOf(box))})
	repinned := withPins(pinned, pins{pbx: of(fingerprintOf(root))})
	listedAgain := withDomains(pinned, policies{pbx: trustingPartner(siptrust.Policy{AllowWildcards: true})})

	provers := func(p siptrust.Policy) []bool {
		return of(p.VerifyClient(allow(pbx))(box.State()) == nil, p.VerifyClient(allow(pbx))(issued.State()) == nil)
	}
	assert.Equal(t, of(false, true), provers(listed))
	assert.Equal(t, of(true, false), provers(pinned))
	assert.Equal(t, of(true, false), provers(withPins(pinned, nil)))
	assert.Equal(t, of(false, false), provers(repinned))
	assert.Equal(t, of(false, true), provers(listedAgain))
	require.ErrorIs(t, errorOf(siptrust.Policy{}.WithDomains(policies{neighbour: pinned})), siptrust.ErrConfig)
}

func TestRefusalHasTheFingerprintThatWasFound(t *testing.T) {
	p := withPins(trusting(siptrust.Policy{}), pins{pbx: of(fingerprintOf(root))})
	for name, cert := range map[string]*testpki.Cert{
		"a box with a new certificate":   testpki.SelfSigned(boxSpec()),
		"a trusted CA names the domain":  root.Leaf("DNS:" + pbx),
		"it names another domain beside": root.Leaf("DNS:"+neighbour, "DNS:"+pbx),
	} {
		t.Run(name, func(t *testing.T) {
			for _, err := range append(inBothRoles(p, cert.State(), pbx), errorOf(p.Match(cert.Certificate, pbx))) {
				verdict.Require(t, err, siptrust.ErrUntrustedChain, fingerprintOf(cert), keyPinOf(cert))
			}
		})
	}
	unpinned := withDomains(trusting(siptrust.Policy{}), policies{pbx: {}})
	assert.NotContains(t, errorOf(unpinned.AuthenticateClient(partnerCA.Leaf().State())).Error(), "fingerprint")
}

func TestRefusedClientIsToldOnlyOfAPinnedDomainThatItNames(t *testing.T) {
	p := withPins(trusting(siptrust.Policy{}), pins{pbx: of(fingerprintOf(root))})
	hook := p.VerifyClient(allow(pbx))
	assert.ErrorContains(t, hook(root.Leaf("DNS:"+neighbour, "DNS:"+pbx).State()), "is pinned")
	assert.NotContains(t, hook(root.Leaf("DNS:"+neighbour).State()).Error(), "is pinned")
}

func TestRefusalOfAPinnedLeafNamesTheCure(t *testing.T) {
	box := testpki.SelfSigned(boxSpec())
	policy := withPins(trusting(siptrust.Policy{}), pins{"pbx.example": of(fingerprintOf(box))})

	err := policy.VerifyServer("sips:192.0.2.1")(box.State())
	require.ErrorIs(t, err, siptrust.ErrUntrustedChain)
	assert.ErrorContains(t, err, `wanted "192.0.2.1", and the leaf is pinned only for "pbx.example"`)

	err = policy.VerifyClient(testpki.Must(siptrust.AllowDomains("other.example")))(box.State())
	require.ErrorIs(t, err, siptrust.ErrPeerNotAllowed)
	assert.ErrorContains(t, err, "the Authorizer must still admit that")
	assert.NotContains(t, err.Error(), "WithPins")
}

func TestPinsHoldOnResumedSessions(t *testing.T) {
	// crypto/tls resumes no session whose certificate has expired.
	box, successor := testpki.SelfSigned(testpki.Spec{}), testpki.SelfSigned(testpki.Spec{})
	before := withPins(trusting(siptrust.Policy{}), pins{pbx: of(fingerprintOf(box))})
	after := withPins(before, pins{pbx: of(fingerprintOf(successor))})
	eachVersion(t, func(t *testing.T, version uint16) {
		base, cert := withTicketKey(root.Leaf().Config(), 1), box
		client := renewing(&cert, version)
		requireResumptions(t, client, testpki.Must(before.ServerConfig(allow(pbx), base)), false, true)
		cert = successor
		state := requireResumptions(t, client, testpki.Must(after.ServerConfig(allow(pbx), base)), false, true)
		assert.Equal(t, successor.Raw, state.PeerCertificates[0].Raw)

		base, server := &tls.Config{MaxVersion: version, ClientSessionCache: tls.NewLRUClientSessionCache(1)}, box.Config()
		requireResumptions(t, testpki.Must(before.ClientConfig(pbx, base)), server, false, true)
		end, _ := loopback.Handshake(testpki.Must(after.ClientConfig(pbx, base)), server)
		require.ErrorIs(t, end.Err, siptrust.ErrUntrustedChain)
		require.True(t, end.State.DidResume, "or the test shows nothing")
	})
}

func TestPinIsReadAsPeopleCopyIt(t *testing.T) {
	colons, key := fingerprintOf(root), keyPinOf(root)
	for _, text := range of(
		colons, strings.ToLower(colons), strings.ReplaceAll(colons, ":", ""), strings.ReplaceAll(colons, ":", " "),
		"sha256 Fingerprint="+colons+"\n", "SHA256 Fingerprint="+colons+"\r\n", "\ufeff"+colons, "\u200e"+strings.ReplaceAll(colons, ":", "\u00a0"),
		"SHA-256 Fingerprint="+colons, "SHA2-256 Fingerprint="+colons, "sha-256"+key[6:],
		colons[:48]+"\n\t"+colons[48:], key, " "+key+"\n", strings.TrimSuffix(key, "="), "SHA256"+key[6:],
	) {
		p, err := siptrust.Policy{}.WithPins(pins{pbx: of(text)})
		require.NoError(t, err, text)
		require.NoError(t, errorOf(p.Match(root.Certificate, pbx)), text)
	}
}

func TestWithPinsRefuses(t *testing.T) {
	colons, key := fingerprintOf(root), keyPinOf(root)
	for _, tt := range []struct {
		name   string
		pinned pins
		says   string
	}{
		{"no pin", pins{pbx: nil}, "has no pin"},
		{"an empty pin", pins{pbx: of(colons, "")}, `pin 2 of "` + pbx + `": it has 0 hex digits`},
		{"SHA-1", pins{pbx: of(colons[:59])}, "SHA-1"},
		{"SHA-1, as OpenSSL prints it", pins{pbx: of("SHA1 Fingerprint=" + colons[:59])}, "SHA-1"},
		{"another digest of that length", pins{pbx: of("sha3-256 Fingerprint=" + colons)}, "only SHA-256"},
		{"a digit is lost", pins{pbx: of(colons[1:])}, "63 hex digits"},
		{"a byte too many", pins{pbx: of(colons + ":00")}, "66 hex digits"},
		{"a letter for a digit", pins{pbx: of("O" + colons[1:])}, "neither"},
		{"base64 with two slashes of its own", pins{pbx: of("AA//" + key[12:])}, "neither"},
		{"base64 that begins like a prefix", pins{pbx: of("shaAAAAA//" + key[18:])}, "neither"},
		{"a prefix alone", pins{pbx: of("sha256")}, "neither"},
		{"base64 with no prefix", pins{pbx: of(key[8:])}, "begins with sha256//"},
		{"a key under SHA-1", pins{pbx: of("sha1//" + key[8:])}, "must begin with sha256//"},
		{"a key that is cut short", pins{pbx: of(key[:40])}, "has 24 bytes"},
		{"a key that is damaged", pins{pbx: of(key[:20] + "!" + key[21:])}, "damaged"},
		{"two keys, as curl joins them", pins{pbx: of(key + ";" + key)}, "several pins"},
		{"the digest of nothing", pins{pbx: of("sha256//47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=")}, "no input"},
		{"a whole file", pins{pbx: of(strings.Repeat(" ", 1<<17) + colons)}, "over the limit"},
		{"a wildcard", pins{"*.example.com": of(colons)}, "not one domain"},
		{"a user", pins{"sip:alice@" + pbx: of(colons)}, "user"},
		{"two keys for one domain", pins{pbx: of(colons), "sips:" + pbx: of(key)}, "one domain"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			verdict.Require(t, errorOf(siptrust.Policy{}.WithPins(tt.pinned)), siptrust.ErrConfig, "WithPins", tt.says)
		})
	}
}

func FuzzWithPins(f *testing.F) {
	f.Add(fingerprintOf(root))
	f.Add(keyPinOf(root))
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := (siptrust.Policy{}).WithPins(pins{pbx: of(text)}); err != nil {
			require.ErrorIs(t, err, siptrust.ErrConfig)
		}
	})
}

func BenchmarkPinnedDomains(b *testing.B) {
	box := testpki.SelfSigned(testpki.Spec{})
	for _, count := range of(2, 100_000) {
		pinned := pins{pbx: of(fingerprintOf(box))}
		for i := range count - 1 {
			pinned[fmt.Sprintf("t%d.example.com", i)] = of(fmt.Sprintf("%064x", i))
		}
		p, state := withPins(trusting(siptrust.Policy{}), pinned), box.State()
		hooks := of(p.VerifyServer(pbx), p.VerifyClient(allow(pbx)))
		for i, peer := range of("server", "client") {
			b.Run(fmt.Sprintf("peer=%s/domains=%d", peer, count), func(b *testing.B) {
				for b.Loop() {
					if err := hooks[i](state); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}
