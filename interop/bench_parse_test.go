package interop

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/docker/distribution/registry/client/auth/challenge"
	"github.com/pion/sdp/v3"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// Each benchmark has the sub-benchmarks by=peer and by=siptrust, so that
// benchstat -col /by sets them side by side. Each checks its result.

func BenchmarkMatch(b *testing.B) {
	ca := testpki.NewRoot("CA")
	dns := ca.Leaf("DNS:example.com", "DNS:www.example.com", "DNS:sip.example.com")
	unicode := ca.Leaf("DNS:example.com", "DNS:www.example.com", "DNS:xn--bcher-kva.example")
	for _, tt := range []struct {
		name, aus, host string
		ours, theirs    *testpki.Cert
	}{
		{"bare", "sip.example.com", "sip.example.com", dns, dns},
		{"sips", "sips:alice@sip.example.com;transport=tcp", "sip.example.com", dns, dns},
		{"uri-only", "sip.example.com", "sip.example.com", ca.Leaf("URI:sip:sip.example.com"), ca.Leaf("DNS:sip.example.com")},
		{"unicode", "bücher.example", "xn--bcher-kva.example", unicode, unicode},
	} {
		b.Run(tt.name+"/by=peer", func(b *testing.B) {
			for b.Loop() {
				if err := tt.theirs.VerifyHostname(tt.host); err != nil {
					b.Fatal(err)
				}
			}
		})
		b.Run(tt.name+"/by=siptrust", func(b *testing.B) {
			for b.Loop() {
				if _, err := siptrust.Match(tt.ours.Certificate, tt.aus); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkParseChallenge(b *testing.B) {
	const value = `Bearer realm="example.com", scope="sip:register sip:call", authz_server="https://as.example.com/tenant", error="invalid_token"`
	b.Run("by=peer", func(b *testing.B) {
		response := &http.Response{StatusCode: http.StatusUnauthorized, Header: http.Header{"Www-Authenticate": {value}}}
		for b.Loop() {
			if got := challenge.ResponseChallenges(response); len(got[0].Parameters) != 4 {
				b.Fatal(got)
			}
		}
	})
	b.Run("by=siptrust", func(b *testing.B) {
		for b.Loop() {
			if got, err := siptrust.ParseChallenge(value); got.ErrorCode == "" {
				b.Fatal(err)
			}
		}
	})
}

func BenchmarkCheckAnswer(b *testing.B) {
	body := func(host int) []byte {
		return []byte(strings.ReplaceAll(fmt.Sprintf(`v=0
o=- 3906542400 3906542400 IN IP4 192.0.2.%[1]d
s=-
c=IN IP4 192.0.2.%[1]d
t=0 0
m=audio 49170 RTP/AVP 0 8 101
a=rtpmap:0 PCMU/8000
a=rtpmap:8 PCMA/8000
a=rtpmap:101 telephone-event/8000
a=fmtp:101 0-16
a=sendrecv
m=video 51372 RTP/AVP 96
c=IN IP6 2001:db8::%[1]d
a=rtpmap:96 H264/90000
a=fmtp:96 profile-level-id=42e01f;packetization-mode=1
a=sendrecv
`, host), "\n", "\r\n"))
	}
	offer, answer := body(1), body(2)
	b.Run("by=peer", func(b *testing.B) {
		for b.Loop() {
			var o, a sdp.SessionDescription
			if o.Unmarshal(offer) != nil || a.Unmarshal(answer) != nil {
				b.Fatal("not parsed")
			}
		}
	})
	b.Run("by=siptrust", func(b *testing.B) {
		for b.Loop() {
			if err := siptrust.CheckAnswer(offer, answer); err != nil {
				b.Fatal(err)
			}
		}
	})
}
