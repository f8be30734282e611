package login_test

import (
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
)

// authHeaders returns a message's challenges and credentials, in their order.
func authHeaders(headers []sip.Header) (lines []string) {
	for _, header := range headers {
		if strings.Contains(strings.ToLower(header.Name()), "auth") {
			lines = append(lines, header.String())
		}
	}
	return lines
}

func TestAddTo(t *testing.T) {
	t.Parallel()
	client, _ := newClient(t)
	credentials := answered(t, client, newRequest("MESSAGE sip:b.test"), byProxy("p")).Credentials()
	for _, tt := range []struct {
		name, own string
		stays     bool
	}{
		{"Digest stays", `Proxy-Authorization: Digest realm="p"`, true},
		{"a token in the other header stays", `Authorization: Bearer own`, true},
		{"another realm's token stays", `Proxy-Authorization: Bearer own, realm="q"`, true},
		{"that realm's token goes", `Proxy-Authorization: Bearer own, realm="p"`, false},
		{"a token with no realm goes", `Proxy-Authorization: Bearer own`, false},
		{"however its header is spelled", `proxy-authorization: Bearer own`, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			req := newRequest("MESSAGE sip:b.test", tt.own)
			credentials.AddTo(req)
			want := of(`Proxy-Authorization: Bearer t1, realm="p"`)
			if tt.stays {
				want = append(want, tt.own)
			}
			assert.ElementsMatch(t, want, authHeaders(req.Headers()))
		})
	}
}

func TestPutBearerLast(t *testing.T) {
	t.Parallel()
	const (
		www, proxy    = "WWW-Authenticate: ", "Proxy-Authenticate: "
		first, second = `Bearer realm="1"`, `Bearer realm="2"`
		sha, md5      = `Digest realm="d", algorithm=SHA-256`, `Digest realm="d", algorithm=MD5`
	)
	for _, tt := range []struct {
		name                string
		headers, want       []string
		hasBearer, hasOther bool
	}{
		{"none", nil, nil, false, false},
		{"Bearer alone", of(www + first), of(www + first), true, false},
		{"Digest alone", of(www + md5), of(www + md5), false, true},
		{"each kind keeps its order", of(www+first, www+sha, www+second, www+md5), of(www+sha, www+md5, www+first, www+second), true, true},
		{"a proxy's", of(proxy+first, proxy+md5), of(proxy+md5, proxy+first), true, true},
		{"a kind in each header", of(www+first, proxy+md5), of(www+first, proxy+md5), true, true},
		{"a name in lower case", of("www-authenticate: "+first, www+md5), of(www+md5, "www-authenticate: "+first), true, true},
		{"both in one value", of(www + first + ", " + md5), of(www+md5, www+first), true, true},
		{"Digest amid one value", of(www + first + ", " + md5 + ", " + second), of(www+md5, www+first+", "+second), true, true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			res := newChallenge(tt.headers...)
			hasBearer, hasOther := login.PutBearerLast(res)
			assert.Equal(t, tt.want, authHeaders(res.Headers()))
			assert.Equal(t, of(tt.hasBearer, tt.hasOther), of(hasBearer, hasOther))
		})
	}
}
