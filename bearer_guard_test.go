package siptrust_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

type validatorFunc func(token string) (siptrust.Claims, error)

func (f validatorFunc) ValidateToken(_ context.Context, token string) (siptrust.Claims, error) {
	return f(token)
}

func newGuard(t *testing.T, role siptrust.GuardRole, validator siptrust.TokenValidator) *siptrust.Guard {
	t.Helper()
	guard, err := siptrust.NewGuard(siptrust.GuardConfig{Role: role, Realm: "r", AuthzServer: as, Scopes: of("register", "call"), Validator: validator})
	require.NoError(t, err)
	return guard
}

func judgeByName(token string) (siptrust.Claims, error) {
	switch token {
	case "good":
		return siptrust.Claims{Subject: "alice", Scopes: of("call", "more", "register")}, nil
	case "narrow":
		return siptrust.Claims{Scopes: of("register", "CALL")}, nil
	case "unscoped":
		return siptrust.Claims{}, siptrust.ErrInvalidScope
	case "e":
		return siptrust.Claims{}, fmt.Errorf("%w: e has expired", siptrust.ErrInvalidToken)
	case "down":
		return siptrust.Claims{}, errors.New("connection refused")
	case "busy":
		return siptrust.Claims{}, siptrust.ErrValidatorUnavailable
	}
	return siptrust.Claims{}, siptrust.ErrInvalidToken
}

func TestGuard(t *testing.T) {
	bad := slices.Repeat(of("Bearer bad"), 4)
	for _, tt := range []struct {
		name   string
		values []string
		index  int
		want   error
		code   string
	}{
		{"good", of("Bearer good"), 0, nil, ""},
		{"after others", of(`Digest realm="r"`, "Bearer \"", "Bearer bad", "Bearer down", `Bearer good, realm="r"`), 4, nil, ""},
		{"none", nil, 0, siptrust.ErrNoCredentials, ""},
		{"Digest only", of(`Digest realm="r"`, `Digest realm="r`), 0, siptrust.ErrNoCredentials, ""},
		{"another realm", of(`Bearer good, realm="R"`), 0, siptrust.ErrNoCredentials, ""},
		{"invalid", of("Bearer bad"), 0, siptrust.ErrInvalidToken, "invalid_token"},
		{"malformed", of("Bearer good good"), 0, siptrust.ErrInvalidToken, "invalid_token"},
		{"too small a scope", of("Bearer bad", "Bearer narrow", "Bearer bad"), 0, siptrust.ErrInvalidScope, "invalid_scope"},
		{"the validator's own scope check", of("Bearer unscoped"), 0, siptrust.ErrInvalidScope, "invalid_scope"},
		{"the last token tried", append(bad[1:len(bad):len(bad)], "Bearer good"), 4 - 1, nil, ""},
		{"one token too many", append(bad[:len(bad):len(bad)], "Bearer good"), 0, siptrust.ErrInvalidToken, "invalid_token"},
		{"its own realm goes first", append(bad[:len(bad):len(bad)], `Bearer good, realm="r"`), 4, nil, ""},
		{"unavailable", of("Bearer narrow", "Bearer down", "Bearer bad"), 0, siptrust.ErrValidatorUnavailable, ""},
		{"said to be unavailable", of("Bearer busy"), 0, siptrust.ErrValidatorUnavailable, ""},
	} {
		for role, want := range map[siptrust.GuardRole]siptrust.ChallengeError{
			siptrust.RoleUAS:   {Status: 401, Reason: "Unauthorized", Header: "WWW-Authenticate"},
			siptrust.RoleProxy: {Status: 407, Reason: "Proxy Authentication Required", Header: "Proxy-Authenticate"},
		} {
			t.Run(tt.name+"/"+want.Header, func(t *testing.T) {
				grant, err := newGuard(t, role, validatorFunc(judgeByName)).Check(t.Context(), tt.values)
				verdict.Require(t, err, tt.want)
				if tt.want == nil {
					assert.Equal(t, tt.index, grant.Index)
					assert.Equal(t, "alice", grant.Claims.Subject)
					return
				}
				assert.Zero(t, grant)
				got, challenged := errors.AsType[*siptrust.ChallengeError](err)
				if errors.Is(tt.want, siptrust.ErrValidatorUnavailable) {
					assert.False(t, challenged)
					assert.NotErrorIs(t, err, siptrust.ErrInvalidToken)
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
		_, err := newGuard(t, siptrust.RoleUAS, validatorFunc(judgeByName)).Check(t.Context(), of(value))
		require.ErrorContains(t, err, says)
	}
}

func TestGuardRemembersNothing(t *testing.T) {
	guard := newGuard(t, siptrust.RoleUAS, validatorFunc(judgeByName))
	_, err := guard.Check(t.Context(), of("Bearer good"))
	require.NoError(t, err)
	_, err = guard.Check(t.Context(), nil)
	require.ErrorIs(t, err, siptrust.ErrNoCredentials)
}

func TestGuardConfig(t *testing.T) {
	v := validatorFunc(judgeByName)
	assert.Equal(t, "Authorization", newGuard(t, siptrust.RoleUAS, v).CredentialsHeader())
	assert.Equal(t, "Proxy-Authorization", newGuard(t, siptrust.RoleProxy, v).CredentialsHeader())

	guard, err := siptrust.NewGuard(siptrust.GuardConfig{Role: siptrust.RoleUAS, Realm: "r\n", AuthzServer: " " + as, Scopes: of("register call", ""), Validator: v})
	require.NoError(t, err)
	_, err = guard.Check(t.Context(), of(`Bearer good, realm="r"`))
	require.NoError(t, err)

	for says, config := range map[string]siptrust.GuardConfig{
		"Role":       {Role: 2, Realm: "r", AuthzServer: as, Validator: v},
		"Realm":      {Role: siptrust.RoleUAS, AuthzServer: as, Validator: v},
		"line break": {Role: siptrust.RoleUAS, Realm: "a\r\nb", AuthzServer: as, Validator: v},
		"https":      {Role: siptrust.RoleUAS, Realm: "r", AuthzServer: "http://as.example.com", Validator: v},
		"scope":      {Realm: "r", AuthzServer: as, Scopes: of(`"`), Validator: v},
		"Validator":  {Role: siptrust.RoleUAS, Realm: "r", AuthzServer: as},
	} {
		_, err := siptrust.NewGuard(config)
		verdict.Require(t, err, siptrust.ErrConfig, says)
	}
	var none context.Context
	_, err = guard.Check(none, of("Bearer good"))
	require.ErrorIs(t, err, siptrust.ErrConfig)
	for _, guard := range of(nil, &siptrust.Guard{}) {
		_, err := guard.Check(t.Context(), of("Bearer good"))
		require.ErrorIs(t, err, siptrust.ErrConfig)
	}
}
