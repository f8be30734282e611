package chain_test

import (
	"bytes"
	"crypto"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"io"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

// ladder is a leaf below a line of CAs. The one at the top is issued once for each path.
func ladder(ca testpki.Spec, height, paths int, leaf testpki.Spec) (chain []*x509.Certificate) {
	issuer := root
	for level := range height {
		spec, parent := ca, issuer
		spec.CA, spec.Names = true, of(fmt.Sprint("CN:CA ", level))
		for range paths {
			issuer = parent.Issue(spec)
			chain, spec.Key = append(chain, issuer.Certificate), issuer.Key
		}
		paths = 1
	}
	return append(of(issuer.Issue(leaf).Certificate), chain...)
}

// fork has its paths part at the foot, so that each signature above is checked again.
func fork(key crypto.Signer, height, paths int) (chain []*x509.Certificate) {
	line := root
	for level := range height - 1 {
		line = line.Issue(testpki.Spec{Names: of(fmt.Sprint("CN:CA ", level)), CA: true, Key: key})
	}
	var ca *testpki.Cert
	for range paths {
		ca = line.Issue(testpki.Spec{Names: of("CN:Foot"), CA: true, Key: key})
		chain = append(chain, ca.Certificate)
	}
	return slices.Concat(of(ca.Leaf("DNS:a.example").Certificate), chain, line.Chain())
}

func numbered(format string, n int) (texts []string) {
	for i := range n {
		texts = append(texts, fmt.Sprintf(format, i))
	}
	return texts
}

// belowStranger is a leaf whose issuer, which nobody trusts, has a forged template.
func belowStranger(key crypto.PublicKey, serial *big.Int) []*x509.Certificate {
	stranger := testpki.SelfSigned(testpki.Spec{CA: true, Edit: func(c *x509.Certificate) { c.Subject = pkix.Name{Country: of("NL")} }})
	leaf := stranger.Issue(testpki.Spec{Names: of("URI:sip:a.example")})
	template := *stranger.Certificate
	template.SerialNumber = serial
	if rsaKey, ok := key.(*rsa.PublicKey); ok {
		leaf.SignatureAlgorithm, leaf.Signature = x509.SHA256WithRSA, bytes.Repeat([]byte{1}, rsaKey.Size())
	}
	der := testpki.Must(x509.CreateCertificate(rand.Reader, &template, root.Certificate, key, root.Key))
	return of(leaf.Certificate, testpki.Must(x509.ParseCertificate(der)))
}

// ones is the number that has so many bits, all set.
func ones(bits uint) *big.Int {
	return new(big.Int).Sub(new(big.Int).Lsh(big.NewInt(1), bits), big.NewInt(1))
}

// maze has ten CAs of one name and one key, so that each has signed every other.
func maze(key crypto.Signer) (chain []*x509.Certificate) {
	var ca *testpki.Cert
	for i := range 10 {
		ca = testpki.SelfSigned(testpki.Spec{Names: of("CN:Maze", fmt.Sprintf("DNS:%d.example", i)), CA: true, Key: key})
		chain = append(chain, ca.Certificate)
	}
	return append(of(ca.Leaf("DNS:a.example").Certificate), chain...)
}

// withRSAKeys changes what the CAs' keys seem to be.
func withRSAKeys(chain []*x509.Certificate, bits uint) []*x509.Certificate {
	for _, ca := range chain[1:] {
		ca.PublicKey = &rsa.PublicKey{N: ones(bits), E: 65537}
	}
	return chain
}

type costlyChain struct {
	name  string
	chain []*x509.Certificate
	want  error
}

// costlyChains are on both sides of each limit.
func costlyChains() []costlyChain {
	confined := testpki.Constrained("+DNS:a.example")
	names := func(format string, n int) testpki.Spec { return testpki.Spec{Names: numbered(format, n)} }
	one, plain := names("DNS:%d.a.example", 1), testpki.Spec{}
	rules := testpki.Constrained("+DNS:a.example " + strings.Join(numbered("-DNS:%x", 12000), " "))
	policies := testpki.Spec{Names: one.Names, Edit: func(c *x509.Certificate) {
		for i := range uint64(15000) {
			c.Policies = append(c.Policies, testpki.Must(x509.OIDFromInts(of(1, 2, i))))
		}
	}}
	p256, p384, p521 := root.Leaf().Key.Public(), testpki.ECKey(elliptic.P384()), testpki.ECKey(elliptic.P521())
	slowRoot, twice := testpki.SelfSigned(testpki.Spec{CA: true, Names: of("CN:Slow"), Key: p521}), ladder(testpki.Spec{Key: p521}, 1, 1, one)
	return []costlyChain{
		{"1,000 URIs below 25 CAs on 4 paths", ladder(confined, 25, 4, names("URI:sip:%d.a.example", 1000)), nil},
		{"1,000 DNS names below 25 CAs on 4 paths", ladder(confined, 25, 4, names("DNS:%d.a.example", 1000)), nil},
		{"5,500 URIs below 25 CAs", ladder(confined, 25, 1, names("URI:sip:%d.a.example", 5500)), nil},
		{"6,000 URIs below 25 CAs on 4 paths", ladder(confined, 25, 4, names("URI:sip:%d.a.example", 6000)), siptrust.ErrTooLarge},
		{"6,000 DNS names below 25 CAs on 4 paths", ladder(confined, 25, 4, names("DNS:%d.a.example", 6000)), siptrust.ErrTooLarge},
		{"6,000 DNS names below 25 free CAs on 4 paths", ladder(plain, 25, 4, names("DNS:%d.a.example", 6000)), nil},
		{"20,000 short names below 20 CAs", ladder(testpki.Constrained("-DNS:a.example"), 20, 1, names("DNS:x%x", 20000)), nil},
		{"24,000 constraints on 2 paths", ladder(rules, 1, 2, one), nil},
		{"15,000 policies on 4 paths", ladder(plain, 1, 4, policies), nil},
		{"15,000 policies on 30 paths", ladder(plain, 1, 30, policies), siptrust.ErrTooLarge},
		{"an issuer with an 8192-bit key", belowStranger(&rsa.PublicKey{N: ones(8192), E: 65537}, nil), siptrust.ErrUntrustedChain},
		{"an issuer with an 8193-bit key", belowStranger(&rsa.PublicKey{N: ones(8193), E: 65537}, nil), siptrust.ErrTooLarge},
		{"an issuer with a 64 KB key", belowStranger(&rsa.PublicKey{N: ones(64000 * 8), E: 65537}, nil), siptrust.ErrTooLarge},
		{"an issuer with a 64-byte serial", belowStranger(p256, ones(64*8)), siptrust.ErrUntrustedChain},
		{"an issuer with a 65-byte serial", belowStranger(p256, ones(64*8+1)), siptrust.ErrTooLarge},
		{"an issuer with a 250 KB serial", belowStranger(p256, ones(250000*8)), siptrust.ErrTooLarge},
		{"16 P-384 CAs on 2 paths", fork(p384, 16, 2), nil},
		{"11 P-384 CAs on 3 paths", fork(p384, 11, 3), siptrust.ErrTooLarge},
		{"25 P-256 CAs on 4 paths", fork(root.Key, 25, 4), nil},
		{"a maze of P-256 CAs", maze(root.Key), siptrust.ErrUntrustedChain},
		{"a maze of P-521 CAs", maze(p521), siptrust.ErrTooLarge},
		{"a maze of 2048-bit CAs", withRSAKeys(maze(root.Key), 2048), siptrust.ErrUntrustedChain},
		{"a maze of 2049-bit CAs", withRSAKeys(maze(root.Key), 2049), siptrust.ErrTooLarge},
		{"a line of 13 4096-bit CAs", withRSAKeys(ladder(plain, 13, 1, one), 4096), siptrust.ErrUntrustedChain},
		{"a line of 13 4097-bit CAs", withRSAKeys(ladder(plain, 13, 1, one), 4097), siptrust.ErrTooLarge},
		{"a P-521 CA before 13 others", slices.Insert(ladder(plain, 13, 1, one), 1, slowRoot.Certificate), siptrust.ErrTooLarge},
		{"a P-521 root, sent along", of(slowRoot.Leaf().Certificate, slowRoot.Certificate), siptrust.ErrUntrustedChain},
		{"a P-521 CA, sent 20 times", append(twice, slices.Repeat(twice[1:], 19)...), nil},
		{"a line of 12 P-521 CAs", ladder(testpki.Spec{Key: p521}, 12, 1, one), nil},
		{"a line of 13 P-521 CAs", ladder(testpki.Spec{Key: p521}, 13, 1, one), siptrust.ErrTooLarge},
	}
}

func TestCostlyChains(t *testing.T) {
	for _, tt := range costlyChains() {
		t.Run(tt.name, func(t *testing.T) {
			_, err := trusting(siptrust.Policy{}).AuthenticateClient(tls.ConnectionState{PeerCertificates: tt.chain})
			verdict.Require(t, err, tt.want)
		})
	}
}

func BenchmarkCostlyChains(b *testing.B) {
	// Refusing each path in turn makes every one be checked.
	p := trusting(siptrust.Policy{CheckChain: func([]*x509.Certificate) error { return io.EOF }})
	for _, tt := range costlyChains() {
		b.Run(tt.name, func(b *testing.B) {
			for b.Loop() {
				if _, err := p.AuthenticateClient(tls.ConnectionState{PeerCertificates: tt.chain}); err == nil || err.Error() == "" {
					b.Fatal(err)
				}
			}
		})
	}
}
