package siptrust

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var credentialsCases = []struct{ name, value, token, realm string }{
	{"plain", "Bearer a.b-c_d~e+f/g==", "a.b-c_d~e+f/g==", ""},
	{"any case and space", " bEARER \r\n\tT ", "T", ""},
	{"Linphone", `Bearer T=, realm="r"`, "T=", "r"},
	{"pjsip", `Bearer username="alice", realm="r", token="T=="`, "T==", "r"},
	{"unquoted token parameter", `Bearer Token=T=`, "T=", ""},
	{"other schemes around", `Digest realm="d", Bearer T, Basic abc=`, "T", ""},
}

func TestParseCredentials(t *testing.T) {
	for _, tt := range credentialsCases {
		t.Run(tt.name, func(t *testing.T) {
			got, err := ParseCredentials(tt.value)
			require.NoError(t, err)
			assert.Equal(t, of(tt.token, tt.realm), of(got.Token, got.Realm))
		})
	}
}

func TestParseCredentialsRefuses(t *testing.T) {
	for _, tt := range []struct {
		value string
		want  error
		says  string
	}{
		{"", ErrNotBearer, ""},
		{"Bearerabc", ErrNotBearer, ""},
		{"Bearerabc/==", ErrNotBearer, ""},
		{`Digest username="a"`, ErrNotBearer, ""},
		{"Bearer", ErrMalformedHeader, "no token"},
		{`Bearer token=""`, ErrMalformedHeader, "no token"},
		{`Bearer token="a b"`, ErrMalformedHeader, "byte 1 of the token"},
		{"Bearer a b", ErrMalformedHeader, "a single token"},
		{"Bearer a, b", ErrMalformedHeader, "more than one token"},
		{`Bearer a, b, realm="r"`, ErrMalformedHeader, "among parameters"},
		{"Bearer a, b==", ErrMalformedHeader, "value"},
		{"Bearer a, Bearer b", ErrMalformedHeader, "more than one token"},
		{`Bearer a, token="b"`, ErrMalformedHeader, "more than one token"},
		{`Bearer token="a", token="b"`, ErrMalformedHeader, "repeated"},
		{`Bearer a, realm="r", realm="s"`, ErrMalformedHeader, "realm is repeated"},
		{`Bearer token="a`, ErrMalformedHeader, "closing quote"},
		{"Bearer a\r\nVia: b", ErrMalformedHeader, ""},
	} {
		t.Run(tt.value, func(t *testing.T) {
			got, err := ParseCredentials(tt.value)
			requireVerdict(t, err, tt.want, tt.says)
			assert.Zero(t, got)
			if tt.want == ErrMalformedHeader { //nolint:errorlint // the table's own value
				assert.NotErrorIs(t, err, ErrNotBearer)
			}
		})
	}
}

func TestCredentialsHeaderValue(t *testing.T) {
	for c, want := range map[Credentials]string{
		{Token: "T="}:               "Bearer T=",
		{Token: "T", Realm: `a"b`}:  `Bearer T, realm="a\"b"`,
		{}:                          "",
		{Token: "="}:                "",
		{Token: "a=b"}:              "",
		{Token: `T, realm="r"`}:     "",
		{Token: "T\n"}:              "",
		{Token: "T", Realm: "\r\n"}: "",
	} {
		got, err := c.HeaderValue()
		assert.Equal(t, want, got)
		if want == "" {
			assert.ErrorIs(t, err, ErrMalformedHeader)
		}
	}
}

func TestNothingShowsAToken(t *testing.T) {
	rng := seeded(2)
	guard := newGuard(t, RoleUAS, validatorFunc(func(token string) (Claims, error) {
		return Claims{}, fmt.Errorf("%w: a careless validator shows %s", pick(rng, ErrInvalidToken, context.Canceled), token)
	}))
	for range 500 {
		token := fmt.Sprintf("S%016x", rng.Uint64())
		var out strings.Builder
		c := Credentials{token, pick(rng, "", "r")}
		nested := struct{ C []Credentials }{of(c)}
		for _, verb := range strings.Fields("%v %+v %#v %s %q %x %X %d %t %c %U %e %10.3s") {
			fmt.Fprintf(&out, strings.Repeat(verb, 3), c, &c, nested)
		}
		for _, handler := range []slog.Handler{slog.NewTextHandler(&out, nil), slog.NewJSONHandler(&out, nil)} {
			slog.New(handler).Info("request", "value", c, "pointer", &c, "nested", nested)
		}
		for range 20 {
			value := pick(rng, "", "Bearer ", "Bearer ") + randomText(rng, 6, token, token, token, "token=", "=", `"`, ", ", " ", "\n", ":", "Bearer ")
			parsed, errParse := ParseCredentials(value)
			_, errChallenge := ParseChallenge(value)
			_, errWrite := Credentials{Token: value}.HeaderValue()
			_, errCheck := guard.Check(t.Context(), of(value))
			for _, err := range of(errParse, errChallenge, errWrite, errCheck) {
				fmt.Fprintf(&out, "%v %+v %#v %q", parsed, err, err, err)
			}
		}
		require.Contains(t, out.String(), redacted)
		require.NotContains(t, out.String(), token)
		require.NotContains(t, out.String(), fmt.Sprintf("%x", token))
	}
}
