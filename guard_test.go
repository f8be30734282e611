package siptrust

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type validatorFunc func(token string) (Claims, error)

func (f validatorFunc) ValidateToken(_ context.Context, token string) (Claims, error) {
	return f(token)
}

func newGuard(t *testing.T, role GuardRole, validator TokenValidator) *Guard {
	t.Helper()
	guard, err := NewGuard(GuardConfig{role, "r", as, of("register", "call"), validator})
	require.NoError(t, err)
	return guard
}

func judgeByName(token string) (Claims, error) {
	switch token {
	case "good":
		return Claims{Subject: "alice", Scopes: of("call", "more", "register")}, nil
	case "narrow":
		return Claims{Scopes: of("register", "CALL")}, nil
	case "unscoped":
		return Claims{}, ErrInvalidScope
	case "e":
		return Claims{}, fmt.Errorf("%w: e has expired", ErrInvalidToken)
	case "down":
		return Claims{}, errors.New("connection refused")
	case "busy":
		return Claims{}, ErrValidatorUnavailable
	}
	return Claims{}, ErrInvalidToken
}

func TestGuard(t *testing.T) {
	bad := slices.Repeat(of("Bearer bad"), maxTokens)
	for _, tt := range []struct {
		name   string
		values []string
		index  int
		want   error
		code   string
	}{
		{"good", of("Bearer good"), 0, nil, ""},
		{"after others", of(`Digest realm="r"`, "Bearer \"", "Bearer bad", "Bearer down", `Bearer good, realm="r"`), 4, nil, ""},
		{"none", nil, 0, ErrNoCredentials, ""},
		{"Digest only", of(`Digest realm="r"`, `Digest realm="r`), 0, ErrNoCredentials, ""},
		{"another realm", of(`Bearer good, realm="R"`), 0, ErrNoCredentials, ""},
		{"invalid", of("Bearer bad"), 0, ErrInvalidToken, "invalid_token"},
		{"malformed", of("Bearer good good"), 0, ErrInvalidToken, "invalid_token"},
		{"too small a scope", of("Bearer bad", "Bearer narrow", "Bearer bad"), 0, ErrInvalidScope, "invalid_scope"},
		{"the validator's own scope check", of("Bearer unscoped"), 0, ErrInvalidScope, "invalid_scope"},
		{"the last token tried", append(bad[1:len(bad):len(bad)], "Bearer good"), maxTokens - 1, nil, ""},
		{"one token too many", append(bad[:len(bad):len(bad)], "Bearer good"), 0, ErrInvalidToken, "invalid_token"},
		{"its own realm goes first", append(bad[:len(bad):len(bad)], `Bearer good, realm="r"`), maxTokens, nil, ""},
		{"unavailable", of("Bearer narrow", "Bearer down", "Bearer bad"), 0, ErrValidatorUnavailable, ""},
		{"said to be unavailable", of("Bearer busy"), 0, ErrValidatorUnavailable, ""},
	} {
		for role, want := range map[GuardRole]ChallengeError{
			RoleUAS:   {Status: 401, Reason: "Unauthorized", Header: "WWW-Authenticate"},
			RoleProxy: {Status: 407, Reason: "Proxy Authentication Required", Header: "Proxy-Authenticate"},
		} {
			t.Run(tt.name+"/"+want.Header, func(t *testing.T) {
				grant, err := newGuard(t, role, validatorFunc(judgeByName)).Check(t.Context(), tt.values)
				requireVerdict(t, err, tt.want)
				if tt.want == nil {
					assert.Equal(t, tt.index, grant.Index)
					assert.Equal(t, "alice", grant.Claims.Subject)
					return
				}
				assert.Zero(t, grant)
				got, challenged := errors.AsType[*ChallengeError](err)
				if errors.Is(tt.want, ErrValidatorUnavailable) {
					assert.False(t, challenged)
					assert.NotErrorIs(t, err, ErrInvalidToken)
					return
				}
				require.True(t, challenged)
				want.Value, want.Err = `Bearer realm="r", scope="register call", authz_server="`+as+`"`, got.Err
				if tt.code != "" {
					want.Value += `, error="` + tt.code + `"`
				}
				assert.Equal(t, want, *got)
			})
		}
	}
}

func TestGuardSaysWhy(t *testing.T) {
	for value, says := range map[string]string{
		`Bearer good, realm="R"`:     `wanted the realm "r", found "R"`,
		"Authorization: Bearer good": "without the header's name",
		"Bearer narrow":              `wanted "call", found ["register", "CALL"]`,
		"Bearer e":                   "invalid access token: [redacted] has expired",
	} {
		_, err := newGuard(t, RoleUAS, validatorFunc(judgeByName)).Check(t.Context(), of(value))
		require.ErrorContains(t, err, says)
	}
}

func TestGuardRemembersNothing(t *testing.T) {
	guard := newGuard(t, RoleUAS, validatorFunc(judgeByName))
	_, err := guard.Check(t.Context(), of("Bearer good"))
	require.NoError(t, err)
	_, err = guard.Check(t.Context(), nil)
	require.ErrorIs(t, err, ErrNoCredentials)
}

func TestGuardConfig(t *testing.T) {
	v := validatorFunc(judgeByName)
	assert.Equal(t, "Authorization", newGuard(t, RoleUAS, v).CredentialsHeader())
	assert.Equal(t, "Proxy-Authorization", newGuard(t, RoleProxy, v).CredentialsHeader())

	guard, err := NewGuard(GuardConfig{RoleUAS, "r\n", " " + as, of("register call", ""), v})
	require.NoError(t, err)
	_, err = guard.Check(t.Context(), of(`Bearer good, realm="r"`))
	require.NoError(t, err)

	for says, config := range map[string]GuardConfig{
		"Role":       {2, "r", as, nil, v},
		"Realm":      {RoleUAS, "", as, nil, v},
		"line break": {RoleUAS, "a\r\nb", as, nil, v},
		"https":      {RoleUAS, "r", "http://as.example.com", nil, v},
		"scope":      {RoleUAS, "r", as, of(`"`), v},
		"Validator":  {RoleUAS, "r", as, nil, nil},
	} {
		_, err := NewGuard(config)
		requireVerdict(t, err, ErrConfig, says)
	}
	var none context.Context
	_, err = guard.Check(none, of("Bearer good"))
	require.ErrorIs(t, err, ErrConfig)
	for _, guard := range of(nil, &Guard{}) {
		_, err := guard.Check(t.Context(), of("Bearer good"))
		require.ErrorIs(t, err, ErrConfig)
	}
}

func TestEqualAOR(t *testing.T) {
	const alice = "sip:alice@example.com"
	for _, same := range of(alice, `"A" <sips:alice@EXAMPLE.com.;transport=tcp>;tag=1`, "sip:%61lice@example.com") {
		assert.True(t, EqualAOR(alice, same), same)
	}
	for _, other := range of("sip:Alice@example.com", "sip:bob@example.com", "sip:alice@example.net", "sip:alice@example.com:5060",
		`"sip:alice@example.com" <sip:bob@example.com>`, "sip:alice;x@example.com") {
		assert.False(t, EqualAOR(alice, other), other)
	}
	for _, invalid := range of("", "alice", "alice@example.com", "sip:example.com", "sip:alice:pw@example.com", "sip:%zz@example.com") {
		assert.False(t, EqualAOR(invalid, invalid), invalid)
	}
}

func TestStringClaim(t *testing.T) {
	claims := Claims{Raw: []byte(`{"sip_uri": "sip:a@example.com", "n": 1}`)}
	assert.Equal(t, "sip:a@example.com", claims.StringClaim("sip_uri"))
	assert.Empty(t, claims.StringClaim("SIP_URI")+claims.StringClaim("n")+Claims{}.StringClaim("n"))
}
