package login_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestAudienceOfAnAnswer(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name, next string
		from       login.Challenger
		want       string // empty if the challenge is declined
	}{
		{"the domain that it was verified for", "a.test", challenger("b.test", "a.test"), "b.test"},
		{"or else the next hop's", "b.test", challenger("c.test", "a.test", "b.test"), "b.test"},
		{"or else any listed one that it proves", "c.test", challenger("c.test", "b.test"), "b.test"},
		{"an unlisted peer", "b.test", challenger("c.test"), ""},
		{"an anonymous one", "b.test", login.Challenger{Secure: true, Domain: "b.test"}, ""},
		{"a clear transport", "b.test", login.Challenger{Peer: peerOf("b.test"), Domain: "b.test"}, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			client, _ := newClient(t)
			exchange := begin(t, client, newRequest("MESSAGE sip:"+tt.next))
			err := exchange.Answer(t.Context(), newChallenge(byProxy("p")), tt.from)
			assert.Equal(t, tt.want, exchange.Audience())
			if tt.want == "" {
				require.ErrorIs(t, err, login.ErrDeclined)
				return
			}
			require.NoError(t, err)
			assert.Equal(t, "proxy:t1@p", shown(exchange.Credentials(), tt.want))
			assert.Empty(t, shown(exchange.Credentials(), "a.test", "c.test"), "not even another listed domain")
		})
	}
}

func TestAnswer(t *testing.T) {
	t.Parallel()
	const digest = `WWW-Authenticate: Digest realm="d"`
	for _, tt := range []struct {
		name      string
		own       []string   // the caller's headers
		responses [][]string // all but the last are answered
		declined  bool       // the last is not
		want      string
		wantCodes []string
	}{
		{name: "a server's token names no realm", responses: of(of(byServer("r"))), want: "t1", wantCodes: of("")},
		{name: "unless there are two", responses: of(of(byServer("r"), byServer("q"))), want: "t1@r t2@q", wantCodes: of("", "")},
		{name: "Digest is not ours to answer", responses: of(of(digest)), declined: true},
		{name: "nor does it count", responses: of(of(digest, byServer("r"))), want: "t1", wantCodes: of("")},
		{name: "an untrusted server", responses: of(of(`WWW-Authenticate: Bearer authz_server="https://evil.test"`)), declined: true},
		{name: "a proxy and a server of one realm share a token", responses: of(of(byProxy("r")), of(byServer("r"))),
			want: "proxy:t1@r t1", wantCodes: of("")},
		{name: "a new token is refused", responses: of(of(byServer("r")), of(byServer("r"))), declined: true, want: "t1", wantCodes: of("")},
		{name: "it is refused for another scope", responses: of(of(byServer("r")), of(byServer("r", `scope="s"`))),
			want: "t2", wantCodes: of("", "invalid_token")},
		{name: "the server's own error code stands", responses: of(of(byServer("r")), of(byServer("r", `scope="s"`, `error="invalid_scope"`))),
			want: "t2", wantCodes: of("", "invalid_scope")},
		{name: "another realm takes the place of a token that names none", responses: of(of(byServer("r")), of(byServer("q"))),
			want: "t2", wantCodes: of("", "")},
		{name: "four tokens", responses: of(of(byProxy("a"), byProxy("b")), of(byProxy("c"), byProxy("d"))),
			want: "proxy:t1@a proxy:t2@b proxy:t3@c proxy:t4@d", wantCodes: of("", "", "", "")},
		{name: "five", responses: of(of(byProxy("a"), byProxy("b")), of(byProxy("c"), byProxy("d"), byProxy("e"))), declined: true,
			want: "proxy:t1@a proxy:t2@b", wantCodes: of("", "")},
		{name: "the caller's own is refused", own: of("Authorization: Bearer own"), responses: of(of(byServer("r"))),
			want: "t1", wantCodes: of("invalid_token")},
		{name: "or its own for a proxy", own: of(`Proxy-Authorization: Bearer own, realm="p"`), responses: of(of(byProxy("p"))),
			want: "proxy:t1@p", wantCodes: of("invalid_token")},
		{name: "which another proxy does not refuse", own: of(`Proxy-Authorization: Bearer own, realm="p"`), responses: of(of(byProxy("q"))),
			want: "proxy:t1@q", wantCodes: of("")},
		{name: "the token that took its place is refused too", own: of("Authorization: Bearer own"), responses: of(of(byServer("r")), of(byServer("r"))),
			declined: true, want: "t1", wantCodes: of("invalid_token")},
		{name: "one of two tokens is new", own: of(`Authorization: Bearer t2, realm="q"`), responses: of(of(byServer("r"), byServer("q"))),
			want: "t1@r t2@q", wantCodes: of("", "invalid_token")},
		{name: "a proxy does not refuse the caller's own for a server", own: of("Authorization: Bearer own"), responses: of(of(byProxy("r"))), want: "proxy:t1@r", wantCodes: of("")},
		{name: "the caller's own comes back from Token", own: of("Authorization: Bearer t1"), responses: of(of(byServer("r"))),
			declined: true, wantCodes: of("invalid_token")},
	} {
		t.Run(tt.name, func(t *testing.T) {
			client, tokens := newClient(t, func(c *login.Config) { c.Chooser.Schemes = of("Bearer", "Digest") })
			exchange := begin(t, client, newRequest("MESSAGE sip:b.test", tt.own...))
			var err error
			for _, headers := range tt.responses {
				require.NoError(t, err)
				err = exchange.Answer(t.Context(), newChallenge(headers...), challenger("b.test"))
			}
			if tt.declined {
				require.ErrorIs(t, err, login.ErrDeclined)
			} else {
				require.NoError(t, err)
			}
			assert.Equal(t, tt.want, shown(exchange.Credentials(), "b.test"))
			assert.Equal(t, tt.wantCodes, tokens.errorCodes())
		})
	}
}

func TestOnlyTheProxyIsAnsweredForAnUnlistedCallee(t *testing.T) {
	t.Parallel()
	client, _ := newClient(t)
	exchange := begin(t, client, newRequest("INVITE sip:c.test", routeTo("b.test")))
	require.NoError(t, exchange.Answer(t.Context(), newChallenge(byServer("r"), byProxy("p")), challenger("b.test")))
	assert.Equal(t, "proxy:t1@p", shown(exchange.Credentials(), "b.test"))
}

func TestWhichChallengeEndsAHeldToken(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name      string
		challenge string
		from      string
		ends      bool
	}{
		{"the same, with no error", byServer("r"), "b.test", true},
		{"one that says invalid_scope of the same scope", byServer("r", `error="invalid_scope"`), "b.test", true},
		{"one that wants more scope", byServer("r", `scope="more"`, `error="invalid_scope"`), "b.test", false},
		{"one that calls it invalid, and names another scope", byServer("r", `scope="more"`, `error="invalid_token"`), "b.test", true},
		{"another realm's", byServer("q"), "b.test", false},
		{"one from a peer that was not shown the token", byServer("r"), "a.test", false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			client, _ := newClient(t)
			answered(t, client, newRequest("REGISTER sip:b.test"), byServer("r"))
			answered(t, client, newRequest("MESSAGE sip:b.test"), byServer("r"))
			exchange := begin(t, client, newRequest("MESSAGE sip:b.test"))
			require.NoError(t, exchange.Answer(t.Context(), newChallenge(tt.challenge), challenger(tt.from)))
			next := shown(begin(t, client, newRequest("REGISTER sip:b.test")).Credentials(), "b.test")
			assert.Equal(t, tt.ends, next != "t1")
		})
	}
}

func TestExchangeWithNoClient(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name    string
		chooser siptrust.ChallengeChooser
		secure  bool
		token   string
		want    error
	}{
		{"answers any secure peer", chooser, true, "t1", nil},
		{"and nobody in the clear", chooser, false, "t1", login.ErrDeclined},
		{"reports a token that cannot be sent", chooser, true, "a\r\nb", siptrust.ErrMalformedHeader},
		{"and a chooser that cannot work", siptrust.ChallengeChooser{DefaultServer: "http://as.test"}, true, "t1", siptrust.ErrConfig},
	} {
		t.Run(tt.name, func(t *testing.T) {
			req := newRequest("REGISTER sip:c.test")
			exchange := login.NewExchange(req, tt.chooser, func(context.Context, siptrust.Challenge) (string, error) { return tt.token, nil })
			verdict.Require(t, exchange.Answer(t.Context(), newChallenge(byServer("r")), login.Challenger{Secure: tt.secure}), tt.want)
			exchange.Credentials().AddTo(req)
			assert.Equal(t, tt.want == nil, tokensOn(req) == "t1")
		})
	}
}

func TestExchangeWithNoClientStopsAtARepeatedToken(t *testing.T) {
	t.Parallel()
	req := newRequest("REGISTER sip:c.test", "Authorization: Bearer own")
	exchange := login.NewExchange(req, chooser, func(context.Context, siptrust.Challenge) (string, error) { return "t1", nil })
	require.NoError(t, exchange.Answer(t.Context(), newChallenge(byServer("r")), login.Challenger{Secure: true}))
	require.ErrorIs(t, exchange.Answer(t.Context(), newChallenge(byServer("r")), login.Challenger{Secure: true}), login.ErrDeclined)
}

func TestRequestKeepsItsAudience(t *testing.T) {
	t.Parallel()
	client, _ := newClient(t)
	exchange := answered(t, client, newRequest("MESSAGE sip:a.test"), byProxy("p"))
	require.NoError(t, exchange.Answer(t.Context(), newChallenge(byServer("r")), challenger("a.test", "b.test")))
	assert.Equal(t, "b.test", exchange.Audience())
}

// An ACK still needs the credentials of the try that it follows.
func TestAnswerLeavesEarlierCredentialsAsTheyWere(t *testing.T) {
	t.Parallel()
	client, _ := newClient(t)
	exchange := answered(t, client, newRequest("MESSAGE sip:b.test"), byServer("r"))
	earlier := exchange.Credentials()
	require.NoError(t, exchange.Answer(t.Context(), newChallenge(byServer("q")), challenger("b.test")))
	assert.Equal(t, "t1", shown(earlier, "b.test"))
}
