package siptrust_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// fill returns exactly size bytes: the head, as many parts as fit, with each #
// replaced by a count, and spaces.
func fill(size int, head, part string) string {
	text := []byte(head)
	for i := 0; ; i++ {
		next := strings.ReplaceAll(part, "#", strconv.Itoa(i))
		if len(text)+len(next) > size {
			return string(text) + strings.Repeat(" ", size-len(text))
		}
		text = append(text, next...)
	}
}

// A worstShape is input that gives a parser the most to do for its size.
type worstShape struct {
	name  string
	limit int
	build func(size int) (run func() error)
}

func textShape(name string, limit int, head, part string, parse func(string) error) worstShape {
	return worstShape{name, limit, func(size int) func() error {
		input := fill(size, head, part)
		return func() error { return parse(input) }
	}}
}

// certificateShape has a leaf with thousands of URIs under a CA with as many constraints.
func certificateShape(size int) func() error {
	var names, rules []string
	for i := range (size - 900) / 38 { // the rest of two certificates; a name and a rule
		names, rules = append(names, fmt.Sprintf("URI:sip:a%05d.example", i)), append(rules, fmt.Sprintf("+DNS:a%05d.example", i))
	}
	spec := testpki.Constrained(strings.Join(rules, " "))
	spec.Names = of("CN:CA")
	p, state := trusting(siptrust.Policy{}), root.Issue(spec).Leaf(names...).State()
	return func() error { return errorOf(p.AuthenticateClient(state)) }
}

func worstShapes() []worstShape {
	challenge := func(s string) error { return errorOf(siptrust.ParseChallenge(s)) }
	streams := func(s string) error { return errorOf(siptrust.Streams([]byte(s))) }
	lines := func(s string) []string { return strings.Split(s[:len(s)-1], "|") } // a list counts one separator more
	choose := func(values ...string) error {
		_, _, err := siptrust.ChallengeChooser{DefaultServer: as}.Choose(values, nil)
		return err
	}
	guard := testpki.Must(siptrust.NewGuard(siptrust.GuardConfig{Role: siptrust.RoleProxy, Realm: "r", AuthzServer: as, Validator: validatorFunc(judgeByName)}))
	return []worstShape{
		textShape("URI parameters", fault.MaxValueSize, "sip:192.0.2.1", ";p#=%41", func(s string) error { return errorOf(siptrust.Locator{}.Locate(context.Background(), s)) }),
		textShape("display name", fault.MaxValueSize, "<sip:a.example>;", `"\"" a`, func(s string) error { return errorOf(siptrust.Domain(s)) }),
		textShape("server URL", fault.MaxValueSize, as, "%41/", func(s string) error { return errorOf(siptrust.NewTrustedServers(strings.ReplaceAll(s, " ", "/"))) }),
		textShape("challenge parameters", fault.MaxValueSize, "Bearer ", "p#=1,", challenge),
		textShape("challenge schemes", fault.MaxValueSize, "Bearer,", "a, ,", challenge),
		textShape("challenge escapes", fault.MaxValueSize, "Bearer,", "D x=\"\\\"\r\n \",", challenge),
		textShape("unquoted lists", fault.MaxValueSize, "Bearer, D x=a", ",b", challenge),
		textShape("credentials", fault.MaxValueSize, "Bearer T", ",p#=1", func(s string) error { return errorOf(siptrust.ParseCredentials(s)) }),
		textShape("realms in a value", fault.MaxValueSize, "", "Bearer realm=#,", func(s string) error { return choose(s) }),
		textShape("realms in a list", fault.MaxListSize, "", "Bearer realm=#|", func(s string) error { return choose(lines(s)...) }),
		textShape("tokens", fault.MaxListSize, "", "Bearer good|", func(s string) error { return errorOf(guard.Check(context.Background(), lines(s))) }),
		textShape("routes in a value", fault.MaxValueSize, "", "<sip:a>,", func(s string) error { return errorOf(siptrust.UACRouteSet(of(s))) }),
		textShape("routes in a list", fault.MaxListSize, "", "<sip:a>|", func(s string) error { return errorOf(siptrust.UACRouteSet(lines(s))) }),
		textShape("streams", fault.MaxSDPSize, "c=IN IP4 a\n", "m=a 1\n", func(s string) error { return errorOf(siptrust.SDPFaults([]byte(s))) }),
		textShape("bundles", fault.MaxSDPSize, "v=0\n", "a=group:BUNDLE #\n", streams),
		textShape("candidates", fault.MaxSDPSize, "m=a 1\n", "a=candidate:1 1 u 1 ::1\n", streams),
		textShape("excepted streams", fault.MaxSDPSize, "c=IN IP4 a\na=ice-ufrag:x\n", "m=a 1\n", func(s string) error {
			return siptrust.CheckAnswer([]byte(s), []byte(strings.Replace(s, "IP4", "IP6", 1)), siptrust.ExceptICE)
		}),
		{"names and constraints", fault.MaxChainSize, certificateShape},
	}
}

func allocatedBy(run func() error) (bytes float64, err error) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err = run()
	runtime.ReadMemStats(&after)
	return float64(after.TotalAlloc - before.TotalAlloc), err
}

// BenchmarkWorstShapes shows that time is linear too.
func TestLimits(t *testing.T) {
	for _, shape := range worstShapes() {
		t.Run(shape.name, func(t *testing.T) {
			tenth, err := allocatedBy(shape.build(shape.limit / 10))
			require.NoError(t, err)
			whole, err := allocatedBy(shape.build(shape.limit))
			require.NoError(t, err)
			assert.Less(t, whole, 25*tenth+64<<10, "ten times the input; quadratic would be a hundred times the memory")

			over := shape.limit + 1
			if shape.name == "names and constraints" {
				over += 1000 // its size is not exact
			}
			require.ErrorIs(t, shape.build(over)(), siptrust.ErrTooLarge)
		})
	}
}

// BenchmarkWorstShapes reports MB/s, which stays level if time is linear.
func BenchmarkWorstShapes(b *testing.B) {
	for _, shape := range worstShapes() {
		for i, size := range of(shape.limit/50, shape.limit/5, shape.limit) {
			b.Run(shape.name+"/size="+of("usual", "10x", "limit")[i], func(b *testing.B) {
				run := shape.build(size)
				b.SetBytes(int64(size))
				for b.Loop() {
					if err := run(); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}

func TestOtherLimits(t *testing.T) {
	leaf := root.Leaf("DNS:a.example")
	chain := slices.Repeat(leaf.Chain(), fault.MaxChainLength+1)
	require.NoError(t, errorOf(trusting(siptrust.Policy{}).AuthenticateClient(tls.ConnectionState{PeerCertificates: chain[1:]})))
	require.ErrorIs(t, errorOf(trusting(siptrust.Policy{}).AuthenticateClient(tls.ConnectionState{PeerCertificates: chain})), siptrust.ErrTooLarge)

	huge := &x509.Certificate{Raw: make([]byte, fault.MaxChainSize+1), DNSNames: of("a.example")}
	require.ErrorIs(t, errorOf(siptrust.Match(huge, "a.example")), siptrust.ErrTooLarge)
	assert.Empty(t, siptrust.Identities(huge))

	require.ErrorIs(t, errorOf(siptrust.Credentials{Token: strings.Repeat("a", fault.MaxValueSize)}.HeaderValue()), siptrust.ErrTooLarge)
}

func TestNoAllocations(t *testing.T) {
	dns, uri := root.Leaf("DNS:a.example", "DNS:b.example", "DNS:c.example"), root.Leaf("URI:sip:c.example")
	offer, answer := sdpOf(c4+audio+ufrag+video+c6), sdpOf(audio+c4+video+c6)
	authorize, peer := allow("c.example"), siptrust.Peer{Identities: siptrust.Identities(uri.Certificate)}
	get, hello := testpki.Must(siptrust.Policy{}.CertificateSelector(uri.TLS())), &tls.ClientHelloInfo{ServerName: "c.example"}
	for name, run := range map[string]func() error{
		"Match, a bare domain": func() error { return errorOf(siptrust.Match(dns.Certificate, "c.example")) },
		"Match, a URI":         func() error { return errorOf(siptrust.Match(dns.Certificate, "sips:alice@c.example;transport=tcp")) },
		"Match, a URI name":    func() error { return errorOf(siptrust.Match(uri.Certificate, "<sip:c.example:5061>")) },
		"ParseChallenge":       func() error { return errorOf(siptrust.ParseChallenge(challengeCases[0].value)) },
		"an unusual challenge": func() error { return errorOf(siptrust.ParseChallenge(`BEARER realm = a, scope="é"`)) },
		"ParseCredentials":     func() error { return errorOf(siptrust.ParseCredentials(`Bearer T, realm="r"`)) },
		"CheckAnswer":          func() error { return siptrust.CheckAnswer(offer, answer, siptrust.ExceptICE) },
		"AllowDomains":         func() error { return authorize(peer) },
		"CertificateSelector":  func() error { return errorOf(get(hello)) },
	} {
		var err error
		assert.Zero(t, testing.AllocsPerRun(100, func() { err = run() }), name)
		assert.NoError(t, err, name)
	}
}
