package siptrust

import (
	"crypto/tls"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestNoAllocations(t *testing.T) {
	dns, uri := root.Leaf("DNS:a.example", "DNS:b.example", "DNS:c.example"), root.Leaf("URI:sip:c.example")
	offer, answer := sdpOf(c4+audio+ufrag+video+c6), sdpOf(audio+c4+video+c6)
	authorize, peer := allow("c.example"), Peer{Identities: Identities(uri.Certificate)}
	get, hello := testpki.Must(Policy{}.CertificateSelector(uri.TLS())), &tls.ClientHelloInfo{ServerName: "c.example"}
	for name, run := range map[string]func() error{
		"Match, a bare domain": func() error { return errorOf(Match(dns.Certificate, "c.example")) },
		"Match, a URI":         func() error { return errorOf(Match(dns.Certificate, "sips:alice@c.example;transport=tcp")) },
		"Match, a URI name":    func() error { return errorOf(Match(uri.Certificate, "<sip:c.example:5061>")) },
		"ParseChallenge":       func() error { return errorOf(ParseChallenge(challengeCases[0].value)) },
		"an unusual challenge": func() error { return errorOf(ParseChallenge(`BEARER realm = a, scope="é"`)) },
		"ParseCredentials":     func() error { return errorOf(ParseCredentials(`Bearer T, realm="r"`)) },
		"CheckAnswer":          func() error { return CheckAnswer(offer, answer, ExceptICE) },
		"AllowDomains":         func() error { return authorize(peer) },
		"CertificateSelector":  func() error { return errorOf(get(hello)) },
	} {
		var err error
		assert.Zero(t, testing.AllocsPerRun(100, func() { err = run() }), name)
		assert.NoError(t, err, name)
	}
}
