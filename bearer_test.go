package siptrust_test

import (
	"fmt"
	"testing"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const as = "https://as.example.com/"

var challengeCases = []struct {
	name, value string
	want        siptrust.Challenge
}{
	{"the four parameters", `Bearer realm="r", scope="a b", authz_server="` + as + `", error="invalid_token"`,
		siptrust.Challenge{Realm: "r", Scope: "a b", AuthzServer: as, ErrorCode: "invalid_token"}},
	{"comma in a scope", `Bearer scope="a:pull,push"`, siptrust.Challenge{Scope: "a:pull,push"}},
	{"a scope that is a comma", `Bearer scope=","`, siptrust.Challenge{Scope: ","}},
	{"a name that ends like another", `Bearer error_scope="x", scope="y"`, siptrust.Challenge{Scope: "y", Params: []siptrust.ChallengeParam{{"error_scope", "x"}}}},
	{"escaped quote", `Bearer realm="a\"b, c"`, siptrust.Challenge{Realm: `a"b, c`}},
	{"escaped backslash", `Bearer realm="a\\", scope="\b"`, siptrust.Challenge{Realm: `a\`, Scope: "b"}},
	{"a parameter inside a value", `Bearer realm="a, scope=\"x\""`, siptrust.Challenge{Realm: `a, scope="x"`}},
	{"any case", `BEARER Realm="a"`, siptrust.Challenge{Realm: "a"}},
	{"folded after a comma", "Bearer realm=\"a\",\r\n\tscope=\"b\"", siptrust.Challenge{Realm: "a", Scope: "b"}},
	{"folded with LF, and in a value", "Bearer\n realm=\"a\r\n  b\"", siptrust.Challenge{Realm: "a b"}},
	{"white space", ` Bearer  realm = "a" , scope	= b `, siptrust.Challenge{Realm: "a", Scope: "b"}},
	{"UTF-8", `Bearer realm="Büro ☎"`, siptrust.Challenge{Realm: "Büro ☎"}},
	{"unquoted", `Bearer realm=a,authz_server=` + as + `?x=1,scope=b`, siptrust.Challenge{Realm: "a", Scope: "b", AuthzServer: as + "?x=1"}},
	{"the quoted name of Figure 1", `Bearer "authz_server"="` + as + `"`, siptrust.Challenge{AuthzServer: as}},
	{"empty elements", `, Bearer ,realm="a",, ,scope="b",`, siptrust.Challenge{Realm: "a", Scope: "b"}},
	{"other schemes before", `Negotiate YII=, NTLM, Digest realm="d", qop=auth,auth-int, nonce="Bearer x", Bearer realm="a"`, siptrust.Challenge{Realm: "a"}},
	{"other schemes after", `Bearer realm="a", Digest realm="d", scope="x", scope="y"`, siptrust.Challenge{Realm: "a"}},
	{"the first of two", `Bearer realm=a,Bearer realm="b"`, siptrust.Challenge{Realm: "a"}},
	{"no parameters", `Bearer`, siptrust.Challenge{}},
	{"others in order", `Bearer Z=1, a=""`, siptrust.Challenge{Params: []siptrust.ChallengeParam{{"Z", "1"}, {"a", ""}}}},
}

var badChallengeCases = []struct {
	name, value string
	want        error
	says        string
}{
	{"empty", ``, siptrust.ErrNotBearer, ""},
	{"Bearerabc", `Bearerabc`, siptrust.ErrNotBearer, ""},
	{"Digest", `Digest realm="Bearer"`, siptrust.ErrNotBearer, ""},
	{"broken Digest", `Digest realm="a, Bearer`, siptrust.ErrNotBearer, "closing quote"},
	{"no scheme", `="a"`, siptrust.ErrMalformedHeader, "a scheme"},
	{"with the header's name", `WWW-Authenticate: Bearer realm="a"`, siptrust.ErrMalformedHeader, "header's name"},
	{"no space", `Bearer"realm"="a"`, siptrust.ErrMalformedHeader, "a space"},
	{"authz_server twice", `Bearer authz_server="` + as + `", AUTHZ_SERVER="https://evil.example"`, siptrust.ErrMalformedHeader, "authz_server is repeated"},
	{"twice, first empty", `Bearer realm="", "realm"="b"`, siptrust.ErrMalformedHeader, "repeated"},
	{"another parameter twice", `Bearer x=1, X=1`, siptrust.ErrMalformedHeader, "repeated"},
	{"open quote", `Bearer realm="a`, siptrust.ErrMalformedHeader, "closing quote"},
	{"open quote in a name", `Bearer "realm=a`, siptrust.ErrMalformedHeader, "closing quote"},
	{"escaped closing quote", `Bearer realm="a\"`, siptrust.ErrMalformedHeader, "closing quote"},
	{"open quote in a later scheme", `Bearer realm="a", Digest realm="b`, siptrust.ErrMalformedHeader, "closing quote"},
	{"bare line break", "Bearer realm=\"a\",\r\nscope=\"b\"", siptrust.ErrMalformedHeader, "bare line break"},
	{"line break in a value", "Bearer realm=\"a\nb\"", siptrust.ErrMalformedHeader, "bare line break"},
	{"escaped line break", "Bearer realm=\"a\\\nb\"", siptrust.ErrMalformedHeader, "bare line break"},
	{"NUL", "Bearer realm=\"a\x00\"", siptrust.ErrMalformedHeader, "control character"},
	{"invalid UTF-8", "Bearer realm=\"\xff\"", siptrust.ErrMalformedHeader, "UTF-8"},
	{"missing comma", `Bearer realm="a" scope="b"`, siptrust.ErrMalformedHeader, "a comma"},
	{"unquoted space", `Bearer scope=a b`, siptrust.ErrMalformedHeader, "a comma"},
	{"unquoted comma", `Bearer scope=a:pull,push`, siptrust.ErrMalformedHeader, "needs quotes"},
	{"a word among parameters", `Bearer scope=a, b, authz_server="https://evil.example"`, siptrust.ErrMalformedHeader, "needs quotes"},
	{"no value", `Bearer realm="a", scope=`, siptrust.ErrMalformedHeader, "value"},
	{"no value before a comma", `Bearer realm="a", scope=, x=1`, siptrust.ErrMalformedHeader, "value"},
	{"DEL", "Bearer realm=\"a\x7f\"", siptrust.ErrMalformedHeader, "control character"},
	{"no name", `Bearer realm="a", =b`, siptrust.ErrMalformedHeader, "name"},
	{"a name that is no token", `Bearer "a b"=c`, siptrust.ErrMalformedHeader, "name"},
	{"words", `Bearer a b`, siptrust.ErrMalformedHeader, "a parameter"},
	{"a token", `Bearer abc`, siptrust.ErrMalformedHeader, "no token"},
}

func TestParseChallenge(t *testing.T) {
	for _, tt := range challengeCases {
		t.Run(tt.name, func(t *testing.T) {
			got, err := siptrust.ParseChallenge(tt.value)
			require.NoError(t, err)
			assert.Equal(t, tt.want, got)
		})
	}
}

func TestParseChallengeRefuses(t *testing.T) {
	for _, tt := range badChallengeCases {
		t.Run(tt.name, func(t *testing.T) {
			got, err := siptrust.ParseChallenge(tt.value)
			verdict.Require(t, err, tt.want, tt.says)
			assert.Zero(t, got)
		})
	}
}

func TestChallengeHeaderValue(t *testing.T) {
	got, err := siptrust.Challenge{`a"b\`, "x y", as, "invalid_scope", []siptrust.ChallengeParam{{"note", `", error="x`}}}.HeaderValue()
	require.NoError(t, err)
	assert.Equal(t, `Bearer realm="a\"b\\", scope="x y", authz_server="`+as+`", error="invalid_scope", note="\", error=\"x"`, got)
}

func TestChallengeHeaderValueRefuses(t *testing.T) {
	with := func(params ...siptrust.ChallengeParam) siptrust.Challenge {
		return siptrust.Challenge{AuthzServer: as, Params: params}
	}
	for name, c := range map[string]siptrust.Challenge{
		"no server":             {Realm: "a"},
		"http server":           {AuthzServer: "http://as.example.com"},
		"quote in the server":   {AuthzServer: as + `", x="`},
		"CR LF in the realm":    {AuthzServer: as, Realm: "a\r\nVia: x"},
		"a fold in the realm":   {AuthzServer: as, Realm: "a\r\n b"},
		"NEL in the realm":      {AuthzServer: as, Realm: "a\u0085"},
		"invalid UTF-8":         {AuthzServer: as, Realm: "\xff"},
		"quote in the scope":    {AuthzServer: as, Scope: `a"`},
		"two spaces in a scope": {AuthzServer: as, Scope: "a  b"},
		"tab in a scope":        {AuthzServer: as, Scope: "a\tb"},
		"non-ASCII error":       {AuthzServer: as, ErrorCode: "é"},
		"line break in a value": with(siptrust.ChallengeParam{"x", "\n"}),
		"name that is no token": with(siptrust.ChallengeParam{`x="1", y`, "2"}),
		"empty name":            with(siptrust.ChallengeParam{"", "2"}),
		"name of a field":       with(siptrust.ChallengeParam{"Realm", "b"}),
		"repeated name":         with(siptrust.ChallengeParam{"x", "1"}, siptrust.ChallengeParam{"X", "2"}),
	} {
		t.Run(name, func(t *testing.T) {
			got, err := c.HeaderValue()
			require.ErrorIs(t, err, siptrust.ErrMalformedHeader)
			assert.Empty(t, got)
		})
	}
}

var awkwardPieces = of("a", "B", "a", "é", " ", "\t", `"`, `\`, ",", "=", "Bearer ", `, realm="x"`, "\r\n", "\x00")

func TestWhatIsWrittenReadsBack(t *testing.T) {
	rng := seeded(1)
	challenges, credentials := 0, 0
	for range 20000 {
		text := func() string { return randomText(rng, 4, awkwardPieces...) }
		c := siptrust.Challenge{text(), pick(rng, "", "a b,c", text()), pick(rng, as, as+text()), pick(rng, "", "invalid_token", text()), nil}
		for i := range rng.IntN(3) {
			c.Params = append(c.Params, siptrust.ChallengeParam{pick(rng, fmt.Sprint("p", i), text()), text()})
		}
		if value, err := c.HeaderValue(); err == nil {
			challenges++
			require.NotRegexp(t, "[\r\n\x00]", value)
			got, err := siptrust.ParseChallenge(value)
			require.NoError(t, err, value)
			require.Equal(t, c, got)
		}
		k := siptrust.Credentials{randomText(rng, 4, "token", "realm", "a", "-._~+/", "=", text()), text()}
		if value, err := k.HeaderValue(); err == nil {
			credentials++
			require.NotRegexp(t, "[\r\n\x00]", value)
			got, err := siptrust.ParseCredentials(value)
			require.NoError(t, err, value)
			require.Equal(t, k, got, value)
		}
	}
	assert.Greater(t, min(challenges, credentials), 2000)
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
	chooser := siptrust.ChallengeChooser{Schemes: of("Bearer", "Digest"), DefaultServer: as}
	f.Fuzz(func(t *testing.T, value string) {
		if len(value) > fault.MaxValueSize {
			return
		}
		got, err := siptrust.ParseChallenge(value)
		want, wantErr := siptrust.ParseAnyChallenge(value)
		require.Equal(t, want, got)
		require.Equal(t, wantErr, err)
		if written, err := got.HeaderValue(); err == nil {
			require.Equal(t, got, testpki.Must(siptrust.ParseChallenge(written)))
		}
		chosen, _, _ := chooser.Choose(of(value), nil)
		for _, c := range chosen {
			require.Contains(t, value, c.Raw)
			require.True(t, c.Scheme == "Digest" || c.Bearer.AuthzServer == as)
		}
	})
}
