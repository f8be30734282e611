package siptrust_test

import (
	"context"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"testing"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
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
			got, err := siptrust.ParseCredentials(tt.value)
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
		{"", siptrust.ErrNotBearer, ""},
		{"Bearerabc", siptrust.ErrNotBearer, ""},
		{"Bearerabc/==", siptrust.ErrNotBearer, ""},
		{`Digest username="a"`, siptrust.ErrNotBearer, ""},
		{"Bearer", siptrust.ErrMalformedHeader, "no token"},
		{`Bearer token=""`, siptrust.ErrMalformedHeader, "no token"},
		{`Bearer token="a b"`, siptrust.ErrMalformedHeader, "byte 1 of the token"},
		{"Bearer a b", siptrust.ErrMalformedHeader, "a single token"},
		{"Bearer a, b", siptrust.ErrMalformedHeader, "more than one token"},
		{`Bearer a, b, realm="r"`, siptrust.ErrMalformedHeader, "among parameters"},
		{"Bearer a, b==", siptrust.ErrMalformedHeader, "value"},
		{"Bearer a, Bearer b", siptrust.ErrMalformedHeader, "more than one token"},
		{`Bearer a, token="b"`, siptrust.ErrMalformedHeader, "more than one token"},
		{`Bearer token="a", token="b"`, siptrust.ErrMalformedHeader, "repeated"},
		{`Bearer a, realm="r", realm="s"`, siptrust.ErrMalformedHeader, "realm is repeated"},
		{`Bearer token="a`, siptrust.ErrMalformedHeader, "closing quote"},
		{"Bearer a\r\nVia: b", siptrust.ErrMalformedHeader, ""},
	} {
		t.Run(tt.value, func(t *testing.T) {
			got, err := siptrust.ParseCredentials(tt.value)
			verdict.Require(t, err, tt.want, tt.says)
			assert.Zero(t, got)
			if tt.want == siptrust.ErrMalformedHeader { //nolint:errorlint // the table's own value
				assert.NotErrorIs(t, err, siptrust.ErrNotBearer)
			}
		})
	}
}

func TestCredentialsHeaderValue(t *testing.T) {
	for c, want := range map[siptrust.Credentials]string{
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
			assert.ErrorIs(t, err, siptrust.ErrMalformedHeader)
		}
	}
}

func TestNothingShowsAToken(t *testing.T) {
	rng := seeded(2)
	guard := newGuard(t, siptrust.RoleUAS, validatorFunc(func(token string) (siptrust.Claims, error) {
		return siptrust.Claims{}, fmt.Errorf("%w: a careless validator shows %s", pick(rng, siptrust.ErrInvalidToken, context.Canceled), token)
	}))
	for range 500 {
		token := fmt.Sprintf("S%016x", rng.Uint64())
		var out strings.Builder
		c := siptrust.Credentials{token, pick(rng, "", "r")}
		nested := struct{ C []siptrust.Credentials }{of(c)}
		for _, verb := range strings.Fields("%v %+v %#v %s %q %x %X %d %t %c %U %e %10.3s") {
			fmt.Fprintf(&out, strings.Repeat(verb, 3), c, &c, nested)
		}
		for _, handler := range []slog.Handler{slog.NewTextHandler(&out, nil), slog.NewJSONHandler(&out, nil)} {
			slog.New(handler).Info("request", "value", c, "pointer", &c, "nested", nested)
		}
		for range 20 {
			value := pick(rng, "", "Bearer ", "Bearer ") + randomText(rng, 6, token, token, token, "token=", "=", `"`, ", ", " ", "\n", ":", "Bearer ")
			parsed, errParse := siptrust.ParseCredentials(value)
			_, errChallenge := siptrust.ParseChallenge(value)
			_, errWrite := siptrust.Credentials{Token: value}.HeaderValue()
			_, errCheck := guard.Check(t.Context(), of(value))
			for _, err := range of(errParse, errChallenge, errWrite, errCheck) {
				fmt.Fprintf(&out, "%v %+v %#v %q", parsed, err, err, err)
			}
		}
		require.Contains(t, out.String(), "[redacted]")
		require.NotContains(t, out.String(), token)
		require.NotContains(t, out.String(), fmt.Sprintf("%x", token))
	}
}

func FuzzParseCredentials(f *testing.F) {
	for _, tt := range credentialsCases {
		f.Add(tt.value)
	}
	plain := regexp.MustCompile(`^Bearer ([\w.~+/-]+=*)$`)
	f.Fuzz(func(t *testing.T, value string) {
		got, err := siptrust.ParseCredentials(value)
		if m := plain.FindStringSubmatch(value); m != nil && len(value) <= fault.MaxValueSize {
			require.Equal(t, m[1], got.Token)
		}
		require.Equal(t, err == nil, plain.MatchString("Bearer "+got.Token))
		if written, err := got.HeaderValue(); err == nil {
			require.Equal(t, got, testpki.Must(siptrust.ParseCredentials(written)))
		}
	})
}
