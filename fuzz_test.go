package siptrust

import (
	"crypto/x509"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/sdp"
	"github.com/siptrust/siptrust/internal/syntax"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func FuzzDomain(f *testing.F) {
	for _, tt := range domainCases {
		f.Add(tt.aus)
	}
	for _, tt := range badDomainCases {
		f.Add(tt.aus)
	}
	f.Fuzz(func(t *testing.T, aus string) {
		got, err := Domain(aus)
		if err != nil {
			require.NotRegexp(t, "[\r\n]", err.Error())
			return
		}
		require.Equal(t, got, testpki.Must(Domain(got)), "the form that is compared is stable")
	})
}

// plainMatch is the twin of Match: Identities, and Equal.
func plainMatch(p Policy, cert *x509.Certificate, aus string) bool {
	return slices.ContainsFunc(p.Identities(cert), func(id Identity) bool {
		if p.AllowWildcards && id.Source == SourceDNS && strings.HasPrefix(id.Domain, "*.") && strings.Count(id.Domain, ".") >= 2 {
			domain, _ := Domain(aus)
			if label, _, _ := strings.Cut(domain, "."); label != "" {
				return Equal(label+id.Domain[1:], aus)
			}
		}
		return Equal(id.Domain, aus)
	})
}

func FuzzMatch(f *testing.F) {
	for _, tt := range domainCases {
		f.Add("sip:"+tt.want, tt.want, "", tt.aus, false)
		f.Add("sip:a@example.com", tt.want, tt.want, tt.aus, true)
		f.Add("", "*.com", tt.want, tt.aus, true)
	}
	f.Fuzz(func(t *testing.T, uri, dns, cn, aus string, wildcards bool) {
		cert := testpki.AddNames(&x509.Certificate{DNSNames: strings.Fields(dns)}, "CN:"+cn)
		if parsed, err := url.Parse(uri); err == nil && uri != "" { // as crypto/x509 does
			cert.URIs = of(parsed)
		}
		p := Policy{AllowWildcards: wildcards}
		_, err := p.Match(cert, aus)
		require.Equal(t, plainMatch(p, cert, aus), err == nil)
		for _, id := range p.Identities(cert) {
			if id.Source == SourceURI {
				require.NotContains(t, uri, "@")
			}
		}
	})
}

func FuzzParseChallenge(f *testing.F) {
	for _, tt := range challengeCases {
		f.Add(tt.value)
	}
	for _, tt := range badChallengeCases {
		f.Add(tt.value)
	}
	f.Add(`Bearer realm="a",realm="b"`)
	f.Add(`Bearer scope="", scope="b"`)
	chooser := ChallengeChooser{Schemes: of("Bearer", "Digest"), DefaultServer: as}
	f.Fuzz(func(t *testing.T, value string) {
		if len(value) > fault.MaxValueSize {
			return
		}
		got, err := ParseChallenge(value)
		want, wantErr := parseAnyChallenge(value)
		require.Equal(t, want, got)
		require.Equal(t, wantErr, err)
		if written, err := got.HeaderValue(); err == nil {
			require.Equal(t, got, testpki.Must(ParseChallenge(written)))
		}
		chosen, _, _ := chooser.Choose(of(value), nil)
		for _, c := range chosen {
			require.Contains(t, value, c.Raw)
			require.True(t, c.Scheme == "Digest" || c.Bearer.AuthzServer == as)
		}
	})
}

func FuzzParseCredentials(f *testing.F) {
	for _, tt := range credentialsCases {
		f.Add(tt.value)
	}
	plain := regexp.MustCompile(`^Bearer ([\w.~+/-]+=*)$`)
	f.Fuzz(func(t *testing.T, value string) {
		got, err := ParseCredentials(value)
		if m := plain.FindStringSubmatch(value); m != nil && len(value) <= fault.MaxValueSize {
			require.Equal(t, m[1], got.Token)
		}
		require.Equal(t, err == nil, plain.MatchString("Bearer "+got.Token))
		if written, err := got.HeaderValue(); err == nil {
			require.Equal(t, got, testpki.Must(ParseCredentials(written)))
		}
	})
}

func FuzzRoutes(f *testing.F) {
	f.Add(`"a, \"b" <sips:u@[2001:db8::1]:5061;lr>;x="y",` + "\r\n <sip:192.0.2.1;transport=udp>")
	f.Add("<sip:p.example")
	f.Fuzz(func(t *testing.T, value string) {
		set, err := UASRouteSet(of(value))
		if err != nil {
			require.Nil(t, set)
			return
		}
		require.NotRegexp(t, "[\r\n]", strings.Join(set, ""))
		require.Equal(t, set, testpki.Must(UASRouteSet(set)))
		rest, dropped, err := DropOwnRoutes(of(value), Side{Addr: v4}, Side{Addr: v6, Transport: TLS})
		require.NoError(t, err)
		require.True(t, slices.Equal(set[len(dropped):], rest))
	})
}

func FuzzLocate(f *testing.F) {
	f.Add("sips:a@example.com;maddr=[2001:db8::1];transport=tcp?x=y")
	f.Add("<sip:example.com:5060;%74ransport=SCTP>")
	f.Fuzz(func(t *testing.T, uri string) {
		targets, err := Locator{Resolver: zone}.Locate(t.Context(), uri)
		require.Equal(t, err == nil, len(targets) > 0)
		for _, target := range targets {
			require.True(t, Equal(uri, target.Domain))
			require.True(t, target.Transport == TLS || !strings.HasPrefix(strings.ToLower(uri), "sips:"))
		}
	})
}

// plainStreams is the twin of sdp.Scanner, for a body that it accepts.
func plainStreams(body string) (streams []Stream) {
	trim := func(s string) string {
		return strings.TrimFunc(s, func(r rune) bool { return syntax.IsPadding(r) || r == 0 || r == 0x1a })
	}
	var session Stream
	current, own := &session, false
	for _, line := range strings.Split(body, "\n") {
		kind, value, _ := strings.Cut(trim(line), "=")
		fields := strings.FieldsFunc(trim(value), func(r rune) bool { return r == ' ' || r == '\t' })
		switch {
		case len(fields) == 0:
		case kind == "m":
			port, _, _ := strings.Cut(fields[1], "/")
			streams = append(streams, Stream{Media: fields[0], Port: testpki.Must(strconv.Atoi(port)), Type: session.Type, Address: session.Address})
			current, own = &streams[len(streams)-1], false
		case kind == "c" && !own:
			own = true
			current.Type = map[string]AddrType{"in ip4": IP4, "in ip6": IP6}[strings.Map(asciiLower, fields[0]+" "+fields[1])]
			current.Address, _, _ = strings.Cut(fields[2], "/")
		}
	}
	return streams
}

func asciiLower(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r - 'A' + 'a'
	}
	return r
}

func FuzzSDP(f *testing.F) {
	for _, tt := range streamCases {
		f.Add(sdpOf(tt.lines), sdpOf(c4+audio+video+c6))
		f.Add(sdpOf(tt.lines+"|a=altc:1 IP6 ::1 9"), sdpOf(tt.lines))
	}
	f.Fuzz(func(t *testing.T, offer, answer []byte) {
		require.Equal(t, explainAnswer(offer, answer, 0) == nil, sdp.SameTypes(offer, answer))
		streams, err := Streams(offer)
		_, faultsErr := SDPFaults(offer)
		require.Equal(t, err, faultsErr)
		if err != nil {
			return
		}
		for i, s := range streams {
			streams[i] = Stream{Media: s.Media, Port: s.Port, Type: s.Type, Address: s.Address}
		}
		require.Equal(t, plainStreams(string(offer)), streams)
	})
}
