package chain_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestNameConstraints(t *testing.T) {
	for _, tt := range []struct{ name, rules, names, refusal string }{
		{"DNS permits the host", "+DNS:a.example", "URI:sip:a.example", ""},
		{"DNS permits a subdomain", "+DNS:A.Example", "URI:sip:x.a.example", ""},
		{"DNS binds a URI", "+DNS:a.example", "URI:sip:b.example", "not within"},
		{"labels are whole", "+DNS:a.example", "URI:sip:nota.example", "not within"},
		{"a dot means subdomains only", "+DNS:.a.example", "URI:sip:a.example", "not within"},
		{"URI permits the host", "+URI:a.example", "URI:sip:a.example:5061", ""},
		{"URI is that host alone", "+URI:a.example", "URI:sip:x.a.example", "not within"},
		{"URI with a dot", "+URI:.a.example", "URI:sip:x.a.example", ""},
		{"permitted URIs replace permitted DNS", "+URI:a.example +DNS:b.example", "URI:sip:a.example", ""},
		{"and DNS then permits no URI", "+URI:a.example +DNS:b.example", "URI:sip:b.example", "not within"},
		{"excluded DNS", "+URI:.a.example -DNS:x.a.example", "URI:sip:y.x.a.example", "excluded"},
		{"excluded URI", "+DNS:a.example -URI:x.a.example", "URI:sip:X.a.example.", "excluded"},
		{"beside an excluded name", "-DNS:b.example", "URI:sip:a.example", ""},
		{"every URI is bound", "+DNS:a.example", "URI:sip:a.example URI:sip:b.example", "not within"},
		{"a sips URI is bound", "+DNS:a.example", "DNS:a.example URI:sips:b.example", "not within"},
		{"a user's URI is bound", "+DNS:a.example", "DNS:a.example URI:sip:a.example?@b.example", "not within"},
		{"an unreadable URI", "+DNS:a.example", "DNS:a.example URI:sip://a.example", "cannot be checked"},
		{"Go still binds other URIs", "+URI:a.example", "URI:sip:a.example URI:https://b.example", "b.example"},
		{"Go still binds DNS names", "+DNS:a.example", "URI:sip:a.example DNS:b.example", "b.example"},
		{"a URI with no host, under DNS constraints", "+DNS:a.example", "URI:sip:a.example URI:urn:uuid:1", ""},
		{"a URI with no host, under URI constraints", "-URI:b.example", "URI:sip:a.example URI:tel:1", "no host"},
		{"CN inside", "+DNS:a.example", "CN:a.example", ""},
		{"CN outside", "+DNS:a.example", "CN:b.example", "not within"},
		{"an unused CN is free", "+DNS:a.example", "URI:sip:a.example CN:b.example", ""},
		{"an address under permitted names", "+DNS:a.example", "URI:sip:192.0.2.1", "cannot meet"},
		{"an address under excluded names", "-URI:a.example", "URI:sip:[2001:db8::1]", "cannot meet"},
		{"an address in range", "+IP:192.0.2.0/24", "URI:sip:192.0.2.1", ""},
		{"an address out of range", "+IP:192.0.2.0/24", "URI:sip:198.51.100.1", "not within"},
		{"an empty permitted URI permits nothing", "+DNS:a.example +URI:", "URI:sip:b.example", "not within"},
		{"not even what DNS permits", "+DNS:a.example +URI:", "URI:sip:a.example", "not within"},
		{"nor a CN", "+DNS:a.example +URI:", "CN:b.example", "not within"},
		{"nor an address", "+URI:", "URI:sip:192.0.2.1", "cannot meet"},
		{"and leaves the other permitted URIs", "+URI: +URI:a.example", "URI:sip:a.example", ""},
		{"and leaves DNS names", "+DNS:a.example +URI:", "DNS:a.example", ""},
		{"an empty permitted DNS name permits all", "+DNS:", "URI:sip:a.example", ""},
		{"an empty excluded DNS name excludes all", "-DNS:", "URI:sip:a.example", "excluded"},
		{"an empty excluded URI excludes all", "-URI:", "URI:sip:a.example", "excluded"},
		{"excluded DNS is the host too", "-DNS:a.example", "URI:sip:a.example", "excluded"},
		{"excluded DNS with a dot spares the host", "-DNS:.a.example", "URI:sip:a.example", ""},
		{"excluded DNS with a dot", "-DNS:.a.example", "URI:sip:x.a.example", "excluded"},
		{"an excluded URI spares subdomains", "-URI:a.example", "URI:sip:x.a.example", ""},
		{"an excluded URI alone", "-URI:a.example", "URI:sip:a.example", "excluded"},
		{"an excluded URI with a dot", "-URI:.a.example", "URI:sip:y.x.a.example", "excluded"},
		{"an excluded URI with a dot spares the host", "-URI:.a.example", "URI:sip:a.example", ""},
		{"a permitted URI with a dot is not the host", "+URI:.a.example", "URI:sip:a.example", "not within"},
		{"excluded beats permitted", "+URI:a.example -URI:a.example", "URI:sip:a.example", "excluded"},
		{"permitted beside excluded", "+DNS:a.example -DNS:x.a.example", "URI:sip:y.a.example", ""},
		{"neither permitted nor excluded", "+DNS:a.example -DNS:x.a.example", "URI:sip:b.example", `not within "a.example"`},
		{"a host and its subdomains, listed apart", "+URI:a.example +URI:.a.example", "URI:sip:a.example URI:sip:x.a.example", ""},
		{"and in the other order", "+URI:.a.example +URI:a.example", "URI:sip:a.example URI:sip:x.a.example", ""},
		{"no host, under permitted URIs", "+URI:a.example", "URI:sip:a.example URI:urn:uuid:1", "no host"},
		{"no host, under ranges", "+IP:192.0.2.0/24", "URI:sip:a.example URI:tel:1", ""},
		{"another scheme with a host", "+URI:a.example", "URI:sip:a.example URI:https://a.example", ""},
		{"URI constraints leave DNS names", "+URI:a.example", "DNS:b.example", ""},
		{"an excluded CN", "-DNS:a.example", "CN:x.a.example", "excluded"},
		{"ranges leave names", "+IP:192.0.2.0/24", "URI:sip:a.example", ""},
		{"an address in range, under names too", "+IP:192.0.2.0/24 +DNS:a.example", "URI:sip:192.0.2.1", "cannot meet"},
		{"an address beside an excluded range", "-IP:192.0.2.0/24", "URI:sip:198.51.100.1", ""},
		{"an excluded range within a permitted one", "+IP:192.0.2.0/24 -IP:192.0.2.0/25", "URI:sip:192.0.2.1", "excluded"},
		{"an excluded address", "-IP:192.0.2.0/24", "URI:sip:[::ffff:192.0.2.1]", "excluded"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			var want error
			if tt.refusal != "" {
				want = siptrust.ErrNameConstraint
			}
			names := strings.Fields(tt.names)
			leaf := root.Issue(testpki.Constrained(tt.rules)).Leaf(names...)
			aus := siptrust.Identities(leaf.Certificate)[0].Domain
			verdict.Require(t, asServer(trusting(siptrust.Policy{}), leaf, aus), want, tt.refusal)
			verdict.Require(t, asClient(trusting(siptrust.Policy{}), leaf), want, tt.refusal)

			// The same rules on the root, above a CA that has none.
			top := testpki.SelfSigned(testpki.Constrained(tt.rules))
			leaf = top.Issue(testpki.Constrained("")).Leaf(names...)
			verdict.Require(t, asServer(siptrust.Policy{Roots: top.Pool()}, leaf, aus), want, tt.refusal)
		})
	}
}

func TestConstraintsBindAnIntermediatesURI(t *testing.T) {
	top := root.Issue(testpki.Constrained("+DNS:a.example"))
	for name, want := range map[string]error{"URI:sip:a.example": nil, "URI:sip:b.example": siptrust.ErrNameConstraint} {
		leaf := top.Issue(testpki.Spec{Names: of("CN:Sub", name), CA: true}).Leaf("URI:sip:a.example")
		verdict.Require(t, asServer(trusting(siptrust.Policy{}), leaf, "a.example"), want)
	}
}

func TestConstraintsDoNotBindTheirOwnCertificate(t *testing.T) {
	spec := testpki.Constrained("+DNS:a.example")
	spec.Names = append(spec.Names, "URI:sip:b.example")
	require.NoError(t, asServer(trusting(siptrust.Policy{}), root.Issue(spec).Leaf("URI:sip:a.example"), "a.example"))
	spec.Names = of("CN:b.example")
	require.NoError(t, asServer(trusting(siptrust.Policy{}), root.Issue(spec), "b.example"))
}

func TestWildcardCannotReachAnExcludedName(t *testing.T) {
	leaf := root.Issue(testpki.Constrained("-DNS:x.a.example")).Leaf("DNS:*.a.example")
	require.ErrorIs(t, asServer(trusting(siptrust.Policy{AllowWildcards: true}), leaf, "x.a.example"), siptrust.ErrNameConstraint)
}

func TestConstrainedAddressesAreBounded(t *testing.T) {
	var names []string
	for i := range 64 + 1 {
		names = append(names, fmt.Sprint("URI:sip:192.0.2.", i))
	}
	ca := root.Issue(testpki.Constrained("+IP:192.0.2.0/24"))
	_, err := trusting(siptrust.Policy{}).AuthenticateClient(ca.Leaf(names[1:]...).State())
	require.NoError(t, err)
	_, err = trusting(siptrust.Policy{}).AuthenticateClient(ca.Leaf(names...).State())
	require.ErrorIs(t, err, siptrust.ErrTooLarge)
}

func TestMappedAddressCannotEvadeAnExcludedRange(t *testing.T) {
	mapped := asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: 7, Bytes: net.ParseIP("192.0.2.1").To16()}
	leaf := root.Issue(testpki.Constrained("-IP:192.0.2.0/24")).Issue(testpki.Spec{Edit: func(c *x509.Certificate) {
		c.ExtraExtensions = of(pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Value: testpki.Must(asn1.Marshal(of(mapped)))})
	}})
	verdict.Require(t, asServer(trusting(siptrust.Policy{AllowIPAddresses: true}), leaf, "192.0.2.1"), siptrust.ErrNameConstraint, "excluded")
}
