package login_test

import (
	"context"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
)

func TestTokenIsKeptUntilItIsAboutToExpire(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		tokens := new(issuer)
		client, _ := newClient(t, func(c *login.Config) {
			c.Token = func(ctx context.Context, challenge siptrust.Challenge) (*oauth2.Token, error) {
				token, err := tokens.token(ctx, challenge)
				token.Expiry = time.Now().Add(time.Hour)
				return token, err
			}
		})
		register := newRequest("REGISTER sip:b.test")
		answered(t, client, register, byServer("r", `scope="s"`, `error="invalid_token"`, `nonce="n"`))
		time.Sleep(time.Hour - 11*time.Second)
		assert.Equal(t, "t1", shown(begin(t, client, register).Credentials(), "b.test"))
		time.Sleep(2 * time.Second)
		assert.Equal(t, "t2", shown(begin(t, client, register).Credentials(), "b.test"))
		assert.Equal(t, siptrust.Challenge{Realm: "r", Scope: "s", AuthzServer: authzServer}, tokens.asked[1], "the rest was about one request")
	})
}

// A tokenCall is a call of the token function, which returns only when the test says.
type tokenCall struct {
	ctx    context.Context
	result chan<- string // "" makes it fail
}

// A slowClient's token function does not heed its context.
type slowClient struct {
	*login.Client
	t     *testing.T
	calls chan tokenCall
}

func newSlowClient(ctx context.Context, t *testing.T) slowClient {
	calls := make(chan tokenCall, 10)
	client, err := login.NewClient(ctx, login.Config{Domains: of("b.test"), Chooser: chooser,
		Token: func(ctx context.Context, _ siptrust.Challenge) (*oauth2.Token, error) {
			result := make(chan string)
			calls <- tokenCall{ctx, result}
			if token := <-result; token != "" {
				return &oauth2.Token{AccessToken: token}, nil
			}
			return nil, io.EOF
		}}, new(liveDialogs))
	require.NoError(t, err)
	return slowClient{client, t, calls}
}

// A waiter is a challenged request. Its outcome is there after leave, or after the call has returned.
type waiter struct {
	cancel context.CancelFunc
	token  string
	err    error
}

// ask has a request for the user challenged, and returns when it has a token or waits for one.
func (c slowClient) ask(user string) *waiter {
	ctx, cancel := context.WithCancel(c.t.Context())
	w, exchange := &waiter{cancel: cancel}, begin(c.t, c.Client, newRequest("MESSAGE sip:"+user+"@b.test"))
	go func() {
		w.err = exchange.Answer(ctx, newChallenge(byServer("r")), challenger("b.test"))
		w.token = shown(exchange.Credentials(), "b.test")
	}()
	synctest.Wait()
	return w
}

func (w *waiter) leave() {
	w.cancel()
	synctest.Wait()
}

func (c tokenCall) give(token string) {
	c.result <- token
	synctest.Wait()
}

func TestSharedCall(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]func(*testing.T, slowClient){
		"all get its token": func(t *testing.T, c slowClient) {
			first, second := c.ask("a"), c.ask("b")
			require.Len(t, c.calls, 1)
			(<-c.calls).give("t1")
			assert.Equal(t, of("t1", "t1"), of(first.token, second.token))
		},
		"all get its error, which is not kept": func(t *testing.T, c slowClient) {
			first, second := c.ask("a"), c.ask("b")
			(<-c.calls).give("")
			require.ErrorIs(t, first.err, io.EOF)
			require.ErrorIs(t, second.err, io.EOF)
			third := c.ask("c")
			(<-c.calls).give("t1")
			assert.Equal(t, "t1", third.token)
		},
		"it ends with its last request, and not its first": func(t *testing.T, c slowClient) {
			first, second, call := c.ask("a"), c.ask("b"), <-c.calls
			defer call.give("")
			first.leave()
			require.ErrorIs(t, first.err, context.Canceled)
			require.NoError(t, call.ctx.Err())
			second.leave()
			require.Error(t, call.ctx.Err())
		},
		"one that hangs holds nobody up for good": func(t *testing.T, c slowClient) {
			first, hung := c.ask("a"), <-c.calls
			defer hung.give("")
			time.Sleep(32 * time.Second)
			synctest.Wait()
			require.ErrorIs(t, first.err, context.DeadlineExceeded)
			second := c.ask("b")
			(<-c.calls).give("t1")
			assert.Equal(t, "t1", second.token)
		},
		"a token that comes after all have left is kept": func(t *testing.T, c slowClient) {
			c.ask("a").leave()
			(<-c.calls).give("late")
			assert.Equal(t, "late", c.ask("b").token)
		},
		"the end of an abandoned call does not hide a later one": func(t *testing.T, c slowClient) {
			c.ask("a").leave()
			c.ask("b")
			abandoned, later := <-c.calls, <-c.calls
			abandoned.give("")
			third := c.ask("c")
			later.give("t1")
			assert.Equal(t, "t1", third.token)
		},
		"a late token gives way to a later call's": func(t *testing.T, c slowClient) {
			c.ask("a").leave()
			c.ask("b")
			require.Len(t, c.calls, 2)
			abandoned, later := <-c.calls, <-c.calls
			later.give("newer")
			abandoned.give("older")
			assert.Equal(t, "newer", c.ask("c").token)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, newSlowClient(t.Context(), t)) })
		})
	}
}

func TestCallEndsWithTheClient(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		ctx, closeAgent := context.WithCancel(t.Context())
		client := newSlowClient(ctx, t)
		request, call := client.ask("a"), <-client.calls
		defer call.give("")
		closeAgent()
		synctest.Wait()
		require.ErrorIs(t, request.err, net.ErrClosed)
		require.Error(t, call.ctx.Err())
	})
}

func TestTokenThatCannotBeSentIsNotKept(t *testing.T) {
	t.Parallel()
	for name, bad := range map[string]*oauth2.Token{"none": nil, "an empty one": {}, "one with a line feed": {AccessToken: "a\r\nb"}} {
		t.Run(name, func(t *testing.T) {
			next := bad
			client, _ := newClient(t, func(c *login.Config) {
				c.Token = func(context.Context, siptrust.Challenge) (*oauth2.Token, error) { return next, nil }
			})
			register := newRequest("REGISTER sip:b.test")
			err := begin(t, client, register).Answer(t.Context(), newChallenge(byServer("r")), challenger("b.test"))
			require.Error(t, err)
			require.NotErrorIs(t, err, login.ErrDeclined)
			next = &oauth2.Token{AccessToken: "good"}
			assert.Equal(t, "good", shown(begin(t, client, register).Credentials(), "b.test"))
		})
	}
}

func TestEachServerHasItsOwnToken(t *testing.T) {
	t.Parallel()
	client, _ := newClient(t)
	answered(t, client, newRequest("REGISTER sip:b.test"), byServer("r"))
	exchange := answered(t, client, newRequest("MESSAGE sip:b.test"), `WWW-Authenticate: Bearer realm="r", authz_server="`+otherServer+`"`)
	assert.Equal(t, "t2", shown(exchange.Credentials(), "b.test"))
}

func TestLateRefusalSparesTheNewerToken(t *testing.T) {
	t.Parallel()
	client, tokens := newClient(t)
	register := newRequest("REGISTER sip:b.test")
	answered(t, client, register, byServer("r"))
	for _, exchange := range of(begin(t, client, register), begin(t, client, register)) {
		require.NoError(t, exchange.Answer(t.Context(), newChallenge(byServer("r")), challenger("b.test")))
		assert.Equal(t, "t2", shown(exchange.Credentials(), "b.test"))
	}
	assert.Len(t, tokens.asked, 2)
}

func TestNextRequestTellsOfARefusal(t *testing.T) {
	t.Parallel()
	for challenge, want := range map[string]string{
		byServer("r"):                          "invalid_token",
		byServer("r", `error="invalid_scope"`): "invalid_scope",
	} {
		client, tokens := newClient(t)
		refused := answered(t, client, newRequest("REGISTER sip:b.test"), byServer("r"))
		require.ErrorIs(t, refused.Answer(t.Context(), newChallenge(byServer("r")), challenger("b.test")), login.ErrDeclined)
		answered(t, client, newRequest("MESSAGE sip:b.test"), challenge)
		assert.Equal(t, of("", want), tokens.errorCodes())
	}
}

// golang.org/x/oauth2 finds its HTTP client there.
func TestTokensContextHasTheCallersValues(t *testing.T) {
	t.Parallel()
	var got any
	client, _ := newClient(t, withDefaultServer, func(c *login.Config) {
		c.Token = func(ctx context.Context, _ siptrust.Challenge) (*oauth2.Token, error) {
			got = ctx.Value(oauth2.HTTPClient)
			return nil, io.EOF
		}
	})
	_, err := client.Begin(context.WithValue(t.Context(), oauth2.HTTPClient, "the caller's"), newRequest("REGISTER sip:b.test"), login.Beginning{})
	require.NoError(t, err)
	assert.Equal(t, "the caller's", got)
}
