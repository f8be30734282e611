package siptrust

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestChoose(t *testing.T) {
	const (
		bearer    = `Bearer realm="r", authz_server="HTTPS://AS.example.com:443"`
		untrusted = `Bearer realm="r", authz_server="https://evil.example"`
		unnamed   = `Bearer realm="r"`
		digest    = `digest  realm="r",nonce="n", qop=auth,auth-int, algorithm=MD5`
		sha       = `Digest realm="r", algorithm=SHA-512-256`
	)
	trusted := testpki.Must(NewTrustedServers(as))
	both := ChallengeChooser{Schemes: of("Bearer", "Digest"), Trusted: trusted}
	digestFirst := ChallengeChooser{Schemes: of("Digest", "Bearer"), Trusted: trusted}
	md5Only := ChallengeChooser{Schemes: of("Digest"), Supports: func(c ChosenChallenge) bool { return !strings.Contains(c.Raw, "SHA") }}
	wantBearer := ChosenChallenge{"Authorization", "Bearer", "r", bearer, Challenge{Realm: "r", AuthzServer: as}}
	wantDigest := ChosenChallenge{"Authorization", "Digest", "r", digest, Challenge{}}
	wantDefault := ChosenChallenge{"Authorization", "Bearer", "r", unnamed, wantBearer.Bearer}

	for _, tt := range []struct {
		name    string
		chooser ChallengeChooser
		values  []string
		want    ChosenChallenge
		skipped string
	}{
		{"Bearer preferred, and first", both, of(bearer, digest), wantBearer, ""},
		{"Bearer preferred, and last", both, of(digest, bearer), wantBearer, ""},
		{"Digest preferred, and first", digestFirst, of(digest, bearer), wantDigest, ""},
		{"Digest preferred, and last", digestFirst, of(bearer, digest), wantDigest, ""},
		{"schemes in any case", ChallengeChooser{Schemes: of(" bearer"), Trusted: trusted}, of(bearer), wantBearer, ""},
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
		{"the default server", ChallengeChooser{DefaultServer: as}, of(untrusted, unnamed), wantDefault, "evil.example"},
		{"the default server, named", ChallengeChooser{DefaultServer: as}, of(bearer), wantBearer, ""},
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
	chooser := ChallengeChooser{Schemes: of("Bearer", "Digest"), DefaultServer: as}
	chosen, _, err := chooser.Choose(of(`Digest realm="a"`, `Digest realm="b"`, `Bearer realm="a"`), of(`Digest realm="a"`))
	require.NoError(t, err)
	var got []string
	for _, c := range chosen {
		got = append(got, c.AnswerHeader+" "+c.Scheme+" "+c.Realm)
	}
	assert.Equal(t, of("Authorization Bearer a", "Authorization Digest b", "Proxy-Authorization Digest a"), got)
}

func TestChooseNothing(t *testing.T) {
	chosen, skipped, err := ChallengeChooser{}.Choose(nil, of(`Bearer authz_server="`+as+`"`, `Digest realm="r"`))
	requireVerdict(t, err, ErrNoChallenge, "Proxy-Authenticate value 1", as)
	require.ErrorIs(t, err, ErrUntrustedAuthzServer)
	assert.Empty(t, chosen)
	assert.Len(t, skipped, 2)

	_, skipped, _ = ChallengeChooser{}.Choose(of(strings.Repeat("NTLM,", 1000)), nil)
	assert.Len(t, skipped, maxSkipped)
	_, _, err = ChallengeChooser{}.Choose(nil, nil)
	requireVerdict(t, err, ErrNoChallenge, "has none")
	_, _, err = ChallengeChooser{DefaultServer: "http://as.example.com"}.Choose(of("Bearer"), nil)
	require.ErrorIs(t, err, ErrConfig)
}
