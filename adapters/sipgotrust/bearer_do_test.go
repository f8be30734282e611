package sipgotrust_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

func TestDoSaysInvalidTokenWhereTheServerDoesNot(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name      string
		role      siptrust.GuardRole
		header    string // in which the caller has put a lapsed token of its own
		wantCodes []string
	}{
		{"a registrar refuses the first token", siptrust.RoleUAS, "", of("", "invalid_token")},
		{"a proxy refuses the first token", siptrust.RoleProxy, "", of("", "invalid_token")},
		{"a registrar refuses the caller's own", siptrust.RoleUAS, "Authorization", of("invalid_token")},
		{"a proxy refuses the caller's own", siptrust.RoleProxy, "Proxy-Authorization", of("invalid_token")},
	} {
		t.Run(tt.name, func(t *testing.T) {
			office := newTokenOffice()
			office.lapse("r-cached")
			server := newNode(t, certFor("b.test")).serve("TLS").handle(tersely(office.protect(tt.role, "r", answering(200))))
			req := request(sip.REGISTER, "sips:b.test", "")
			if tt.header != "" {
				req.AppendHeader(sip.NewHeader(tt.header, "Bearer r-cached"))
			}
			var codes []string
			res, err := sipgotrust.Do(bounded(t), newNode(t, nil).knowing("TLS", server).client, req, chooser,
				func(_ context.Context, challenge siptrust.Challenge) (string, error) {
					codes = append(codes, challenge.ErrorCode)
					if challenge.ErrorCode == "" {
						return "r-cached", nil
					}
					return "r-new", nil
				})
			require.NoError(t, err)
			assert.Equal(t, 200, res.StatusCode)
			assert.Equal(t, tt.wantCodes, codes)
		})
	}
}

func TestDoBlamesNoTokenThatAnotherRealmWasSent(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	server := newNode(t, certFor("b.test")).serve("TLS").handle(tersely(
		office.protect(siptrust.RoleProxy, "p", office.protect(siptrust.RoleProxy, "q", office.protect(siptrust.RoleUAS, "r", answering(200))))))
	res, err := sipgotrust.Do(bounded(t), newNode(t, nil).knowing("TLS", server).client, request(sip.REGISTER, "sips:b.test", ""), chooser, office.issue)
	require.NoError(t, err)
	assert.Equal(t, 200, res.StatusCode)
	assert.Equal(t, of("", "", ""), office.errorCodes())
}

func TestDoKeepsTheServersOwnErrorCode(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	server := newNode(t, certFor("b.test")).serve("TLS").handle(alwaysChallenging(401, bearerChallenge("r")+`, error="invalid_scope"`))
	req := request(sip.REGISTER, "sips:b.test", "")
	req.AppendHeader(sip.NewHeader("Authorization", "Bearer narrow"))
	require.NoError(t, errorOf(sipgotrust.Do(bounded(t), newNode(t, nil).knowing("TLS", server).client, req, chooser, office.issue)))
	require.NotEmpty(t, office.errorCodes())
	assert.Equal(t, "invalid_scope", office.errorCodes()[0])
}

func TestDoLeavesAChallengeThatDigestCanAnswer(t *testing.T) {
	t.Parallel()
	untrusted := `Bearer realm="r", authz_server="https://other.test"`
	for _, status := range of(401, 407) {
		for _, tt := range []struct {
			name       string
			challenges []string
		}{
			{"an untrusted server", of(untrusted, digestChallenge)},
			{"tokens that are refused", of(bearerChallenge("r"), digestChallenge)},
			{"the scheme in lower case", of(strings.ToLower(untrusted), digestChallenge)},
			{"Digest between two", of(untrusted, digestChallenge, bearerChallenge("q"))},
			{"Digest first already", of(digestChallenge, untrusted)},
		} {
			t.Run(fmt.Sprint(status, "/", tt.name), func(t *testing.T) {
				server := newNode(t, certFor("b.test")).serve("TLS").handle(grantingDigest(status, tt.challenges...))
				client, req := newNode(t, nil).knowing("TLS", server).client, request(sip.REGISTER, "sips:b.test", "")
				res, err := sipgotrust.Do(bounded(t), client, req, chooser, newTokenOffice().issue)
				require.NoError(t, err)
				assert.Len(t, res.GetHeaders(challengeHeaders[status]), len(tt.challenges), "none is dropped")

				res, err = client.DoDigestAuth(bounded(t), req, res, sipgo.DigestAuth{Username: "alice", Password: "secret"})
				require.NoError(t, err)
				assert.Equal(t, 200, res.StatusCode)
			})
		}
	}
}

func TestDoLeavesADigestChallengeThatSharedAHeaderWithBearer(t *testing.T) {
	t.Parallel()
	untrusted := `Bearer realm="r", authz_server="https://other.test"`
	for _, value := range of(untrusted+", "+digestChallenge, digestChallenge+", "+untrusted) {
		server := newNode(t, certFor("b.test")).serve("TLS").handle(grantingDigest(401, value))
		client, req := newNode(t, nil).knowing("TLS", server).client, request(sip.REGISTER, "sips:b.test", "")
		res, err := sipgotrust.Do(bounded(t), client, req, chooser, newTokenOffice().issue)
		require.NoError(t, err)
		res, err = client.DoDigestAuth(bounded(t), req, res, sipgo.DigestAuth{Username: "alice", Password: "secret"})
		require.NoError(t, err, value)
		assert.Equal(t, 200, res.StatusCode)
	}
}
