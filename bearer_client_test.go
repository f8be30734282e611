package siptrust_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestChoose(t *testing.T) {
	const (
		bearer    = `Bearer realm="r", authz_server="HTTPS://AS.example.com:443"`
		untrusted = `Bearer realm="r", authz_server="https://evil.example"`
		unnamed   = `Bearer realm="r"`
		digest    = `digest  realm="r",nonce="n", qop=auth,auth-int, algorithm=MD5`
		sha       = `Digest realm="r", algorithm=SHA-512-256`
	)
	trusted := testpki.Must(siptrust.NewTrustedServers(as))
	both := siptrust.ChallengeChooser{Schemes: of("Bearer", "Digest"), Trusted: trusted}
	digestFirst := siptrust.ChallengeChooser{Schemes: of("Digest", "Bearer"), Trusted: trusted}
	md5Only := siptrust.ChallengeChooser{Schemes: of("Digest"), Supports: func(c siptrust.ChosenChallenge) bool { return !strings.Contains(c.Raw, "SHA") }}
	wantBearer := siptrust.ChosenChallenge{"Authorization", "Bearer", "r", bearer, siptrust.Challenge{Realm: "r", AuthzServer: as}}
	wantDigest := siptrust.ChosenChallenge{"Authorization", "Digest", "r", digest, siptrust.Challenge{}}
	wantDefault := siptrust.ChosenChallenge{"Authorization", "Bearer", "r", unnamed, wantBearer.Bearer}

	for _, tt := range []struct {
		name    string
		chooser siptrust.ChallengeChooser
		values  []string
		want    siptrust.ChosenChallenge
		skipped string
	}{
		{"Bearer preferred, and first", both, of(bearer, digest), wantBearer, ""},
		{"Bearer preferred, and last", both, of(digest, bearer), wantBearer, ""},
		{"Digest preferred, and first", digestFirst, of(digest, bearer), wantDigest, ""},
		{"Digest preferred, and last", digestFirst, of(bearer, digest), wantDigest, ""},
		{"schemes in any case", siptrust.ChallengeChooser{Schemes: of(" bearer"), Trusted: trusted}, of(bearer), wantBearer, ""},
		{"a Digest that cannot be told apart", digestFirst, of(`Digest realm="r", qop=a, b, nonce="n"`, bearer), wantBearer, "needs quotes"},
		{"both in one value", digestFirst, of(bearer + ", " + digest + " , NTLM"), wantDigest, `"NTLM"`},
		{"the topmost of a scheme", both, of(digest, sha), wantDigest, ""},
		{"an unsupported scheme first", both, of(`Basic realm="r"`, bearer), wantBearer, `"Basic" is not in`},
		{"an unsupported algorithm first", md5Only, of(sha, digest), wantDigest, "Supports"},
		{"a broken value first", both, of(`Bearer realm="r`, digest), wantDigest, "closing quote"},
		{"an ambiguous challenge first", both, of(bearer+`, realm="s"`, digest), wantDigest, "repeated"},
		{"untrusted, then Digest", both, of(untrusted, digest), wantDigest, "evil.example"},
		{"untrusted, then trusted", both, of(untrusted, bearer), wantBearer, "evil.example"},
		{"no server named", both, of(unnamed, digest), wantDigest, "DefaultServer"},
		{"the default server", siptrust.ChallengeChooser{DefaultServer: as}, of(untrusted, unnamed), wantDefault, "evil.example"},
		{"the default server, named", siptrust.ChallengeChooser{DefaultServer: as}, of(bearer), wantBearer, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			chosen, skipped, err := tt.chooser.Choose(tt.values, nil)
			require.NoError(t, err)
			assert.Equal(t, of(tt.want), chosen)
			if tt.skipped == "" {
				assert.Empty(t, skipped)
			} else {
				assert.Contains(t, fmt.Sprint(skipped), tt.skipped)
			}
		})
	}
}

func TestChooseOneForEachRealmAndHeader(t *testing.T) {
	chooser := siptrust.ChallengeChooser{Schemes: of("Bearer", "Digest"), DefaultServer: as}
	chosen, _, err := chooser.Choose(of(`Digest realm="a"`, `Digest realm="b"`, `Bearer realm="a"`), of(`Digest realm="a"`))
	require.NoError(t, err)
	var got []string
	for _, c := range chosen {
		got = append(got, c.AnswerHeader+" "+c.Scheme+" "+c.Realm)
	}
	assert.Equal(t, of("Authorization Bearer a", "Authorization Digest b", "Proxy-Authorization Digest a"), got)
}

func TestChooseNothing(t *testing.T) {
	chosen, skipped, err := siptrust.ChallengeChooser{}.Choose(nil, of(`Bearer authz_server="`+as+`"`, `Digest realm="r"`))
	verdict.Require(t, err, siptrust.ErrNoChallenge, "Proxy-Authenticate value 1", as)
	require.ErrorIs(t, err, siptrust.ErrUntrustedAuthzServer)
	assert.Empty(t, chosen)
	assert.Len(t, skipped, 2)

	_, skipped, _ = siptrust.ChallengeChooser{}.Choose(of(strings.Repeat("NTLM,", 1000)), nil)
	assert.Len(t, skipped, 32)
	_, _, err = siptrust.ChallengeChooser{}.Choose(nil, nil)
	verdict.Require(t, err, siptrust.ErrNoChallenge, "has none")
	_, _, err = siptrust.ChallengeChooser{DefaultServer: "http://as.example.com"}.Choose(of("Bearer"), nil)
	require.ErrorIs(t, err, siptrust.ErrConfig)
}

func TestTrustedServers(t *testing.T) {
	trusted, err := siptrust.NewTrustedServers(" https://AS.example.com\n", "https://idp.example:8443/tenant/A?x=1", "https://[2001:db8::1]:443/")
	require.NoError(t, err)
	for _, server := range of("https://as.example.com", "HTTPS://as.EXAMPLE.com:443/", "https://as.example.com:",
		"https://IDP.example:8443/tenant/A?x=1", "https://[2001:DB8::1]") {
		assert.NoError(t, trusted.Check(server), server)
	}
	for _, server := range of("", "as.example.com", "http://as.example.com", "https://as.example.com:8443",
		"https://as.example.com/x", "https://as.example.com//", "https://as.example.com?x", "https://as.example.com#x",
		"https://as.example.com.evil.example", "https://as.example.com@evil.example", "https://u@as.example.com",
		`https://as.example.com\.evil.example`, "https://a\u017f.example.com", "https://as.example.com\n",
		"https://idp.example/tenant/A?x=1", "https://idp.example:8443/tenant/a?x=1", "https://idp.example:8443/tenant%2FA?x=1",
		"https://idp.example:8443/tenant/A", "https://idp.example:8443/tenant/A/../B?x=1") {
		assert.ErrorIs(t, trusted.Check(server), siptrust.ErrUntrustedAuthzServer, server)
	}
	require.ErrorIs(t, siptrust.TrustedServers{}.Check(as), siptrust.ErrUntrustedAuthzServer)
}

func TestNewTrustedServersRefuses(t *testing.T) {
	for server, says := range map[string]string{
		"":                               "empty",
		"http://as.example.com":          "not an https URL",
		"https:as.example.com":           "not an https URL",
		"https://:443":                   "not an https URL",
		"https://as.example.com:x":       "not an https URL",
		"https://u:hunter2@as.example":   "user info",
		"https://as.example.com/#x":      `"#"`,
		"https://bücher.example":         "cannot contain",
		"https://%E2%84%AAelvin.example": "escapes",
	} {
		_, err := siptrust.NewTrustedServers(as, server)
		verdict.Require(t, err, siptrust.ErrConfig, says)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}
