package accesstoken

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
)

func newServer(t *testing.T) *testauth.Server {
	t.Helper()
	server := testauth.New()
	t.Cleanup(server.Close)
	return server
}

func jwtConfig(server *testauth.Server) JWTConfig {
	return JWTConfig{Issuer: server.URL, Audience: testauth.Audience, JWKSURL: server.URL + "/jwks",
		DecryptionKeys: []DecryptionKey{{Key: server.DecryptionKey}}, HTTPClient: server.Client()}
}

func introspectionConfig(server *testauth.Server) IntrospectionConfig {
	return IntrospectionConfig{URL: server.URL + "/introspect", ClientID: testauth.ClientID, ClientSecret: testauth.ClientSecret,
		Issuer: server.URL, Audience: testauth.Audience, HTTPClient: server.Client()}
}

// requireVerdict wants acceptance if refusal is empty, and otherwise
// ErrInvalidToken with that text and no part of the token.
func requireVerdict(t *testing.T, v siptrust.TokenValidator, token, refusal string) siptrust.Claims {
	t.Helper()
	claims, err := v.ValidateToken(t.Context(), token)
	if refusal == "" {
		require.NoError(t, err)
		return claims
	}
	require.ErrorIs(t, err, siptrust.ErrInvalidToken)
	require.NotErrorIs(t, err, siptrust.ErrValidatorUnavailable)
	require.ErrorContains(t, err, refusal)
	require.Zero(t, claims)
	requireHidden(t, token, err)
	return claims
}

func requireHidden(t *testing.T, token string, err error) {
	t.Helper()
	shown := fmt.Sprintf("%v %+v %#v", err, err, err)
	for part := range strings.SplitSeq(token, ".") {
		if len(part) > 12 {
			require.NotContains(t, shown, part[:min(len(part), 24)])
		}
	}
}

// A clock stands still until a test moves it.
type clock struct{ offset atomic.Int64 }

var start = time.Now().Truncate(time.Second)

func (c *clock) now() time.Time          { return start.Add(time.Duration(c.offset.Load())) }
func (c *clock) advance(d time.Duration) { c.offset.Add(int64(d)) }
