package interop

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const (
	calleeAuthzServer = "https://as.test"
	calleeChallenge   = `Bearer realm="kamailio.test", authz_server="` + calleeAuthzServer + `"`
)

// stockPreamble has what the routing of Kamailio's own kamailio.cfg needs.
const stockPreamble = `
#!define FLT_ACC 1
#!define FLT_ACCMISSED 2
#!define FLT_ACCFAILED 3
#!define FLT_NATS 5
#!define FLB_NATB 6
#!define FLB_NATSIPPING 7
alias="kamailio.test"
loadmodule "kex.so"
loadmodule "corex.so"
loadmodule "tmx.so"
loadmodule "maxfwd.so"
loadmodule "usrloc.so"
loadmodule "registrar.so"
loadmodule "textopsx.so"
loadmodule "xlog.so"
loadmodule "sanity.so"
`

// bearerAuthRoute stands where the stock routing checks a password. It takes any token. As
// consume_credentials does there, it removes the header that it has checked.
var bearerAuthRoute = fmt.Sprintf(`
	if (is_method("REGISTER") && !is_present_hf("Authorization")) {
		append_to_reply(%q);
		sl_send_reply("401", "Unauthorized");
		exit;
	}
	if (!is_method("REGISTER") && !is_present_hf("Proxy-Authorization")) {
		append_to_reply(%q);
		sl_send_reply("407", "Proxy Authentication Required");
		exit;
	}
	remove_hf("Proxy-Authorization");
`, "WWW-Authenticate: "+calleeChallenge+"\r\n", "Proxy-Authenticate: "+calleeChallenge+"\r\n")

// stockRouting returns the routing that is installed with Kamailio, with lines at the top of route[RELAY].
func stockRouting(t *testing.T, lines string) string {
	t.Helper()
	config, err := os.ReadFile("/etc/kamailio/kamailio.cfg")
	if err != nil {
		missing(t, "Kamailio's own kamailio.cfg (Debian: kamailio)")
	}
	const start = "\nrequest_route {"
	_, routing, _ := strings.Cut(string(config), start)
	for route, added := range map[string]string{"\nroute[AUTH] {": bearerAuthRoute, "\nroute[RELAY] {": lines} {
		require.Contains(t, routing, route)
		routing = strings.Replace(routing, route, route+added, 1)
	}
	return stockPreamble + start + routing
}

func documentedRelayLines(t *testing.T) string {
	t.Helper()
	found := regexp.MustCompile(`(?s)route\[RELAY\] \{(.*?)\n\}`).FindSubmatch(read("..", "docs", "bearer.md"))
	require.NotNil(t, found)
	return string(found[1]) + "\n"
}

// A kamailioUser has registered by token. It answers the 401 of any far end, so that only the proxy protects it.
type kamailioUser struct {
	service
	contact sip.ContactHeader
}

func (k *kamailio) newUser(t *testing.T, name string, handler sipgo.RequestHandler) kamailioUser {
	t.Helper()
	s := newService(t, sipgotrust.Config{Policy: k.policy, TLS: k.ca.Leaf("IP:127.0.0.1").Config(),
		Allow:   testpki.Must(siptrust.AllowDomains("kamailio.test")),
		Locator: locating(t, "kamailio.test", k.v4[siptrust.TLS].Port)})
	s.client = testpki.Must(s.NewClient(sipgotrust.WithBearer(sipgotrust.BearerConfig{
		Domains:     []string{"kamailio.test"},
		Chooser:     siptrust.ChallengeChooser{Trusted: testpki.Must(siptrust.NewTrustedServers(calleeAuthzServer))},
		AllowFarEnd: func(*sip.Request) bool { return true },
		Token: func(context.Context, siptrust.Challenge) (*oauth2.Token, error) {
			return &oauth2.Token{AccessToken: "token-of-" + name + "-" + rand.Text()}, nil
		},
	})))
	s.server.OnNoRoute(handler)
	user := kamailioUser{s, sip.ContactHeader{Address: uriOf(fmt.Sprintf("sip:%s@%v;transport=tls", name, s.listen(s.server.ServeTLS)))}}

	req := sip.NewRequest(sip.REGISTER, uriOf("sip:kamailio.test;transport=tls"))
	req.AppendHeader(&sip.ToHeader{Address: uriOf("sip:" + name + "@kamailio.test")})
	req.AppendHeader(user.contact.Clone())
	res, err := do(t, s.client, req)
	require.NoError(t, err)
	require.Equal(t, sip.StatusOK, res.StatusCode)
	return user
}

// A pryingCallee challenges the first request of one method as the proxy would, and keeps all that it gets.
type pryingCallee struct {
	method sip.RequestMethod
	status int
	acked  chan struct{}

	mu            sync.Mutex
	contact       sip.ContactHeader
	hasChallenged bool
	requests      string
}

func (c *pryingCallee) handle(req *sip.Request, tx sip.ServerTransaction) {
	c.mu.Lock()
	c.requests += req.String()
	challenges := req.Method == c.method && !c.hasChallenged
	c.hasChallenged = c.hasChallenged || challenges
	contact := c.contact.Clone()
	c.mu.Unlock()

	switch {
	case challenges:
		header := map[int]string{401: "WWW-Authenticate", 407: "Proxy-Authenticate"}[c.status]
		respond(req, tx, c.status, sip.NewHeader(header, calleeChallenge))
	case req.IsAck():
		c.acked <- struct{}{}
	default:
		respond(req, tx, 200, contact)
	}
}

// callThrough has a user call a prying callee and hang up. It returns the requests that reached the callee.
func callThrough(t *testing.T, k *kamailio, method sip.RequestMethod, status int) string {
	t.Helper()
	name := fmt.Sprint("bob-", method, "-", status)
	callee := &pryingCallee{method: method, status: status, acked: make(chan struct{}, 4)}
	bob := k.newUser(t, name, callee.handle)
	callee.mu.Lock()
	callee.contact = bob.contact
	callee.mu.Unlock()
	alice := k.newUser(t, "alice", func(*sip.Request, sip.ServerTransaction) {})

	dialogs, ctx := sipgo.DialogUA{Client: alice.client, ContactHDR: alice.contact}, bounded(t)
	call, err := dialogs.Invite(ctx, uriOf("sip:"+name+"@kamailio.test;transport=tls"), nil)
	require.NoError(t, err)
	require.NoError(t, call.WaitAnswer(ctx, sipgo.AnswerOptions{}))
	require.NoError(t, call.Ack(ctx))
	take(t, callee.acked)
	require.NoError(t, call.Bye(ctx))

	callee.mu.Lock()
	defer callee.mu.Unlock()
	require.True(t, callee.hasChallenged)
	return callee.requests
}

func TestKamailioKeepsTokensFromACallee(t *testing.T) {
	ca := testpki.NewRoot("CA")
	stock := runKamailio(t, ca, kamailioCertificate(ca), stockRouting(t, ""))
	documented := runKamailio(t, ca, kamailioCertificate(ca), stockRouting(t, documentedRelayLines(t)))
	for _, method := range []sip.RequestMethod{sip.INVITE, sip.BYE} {
		for _, status := range []int{401, 407} {
			t.Run(fmt.Sprint(status, " to the ", method), func(t *testing.T) {
				assert.Contains(t, callThrough(t, stock, method, status), "token-of-alice", "without the lines")
				assert.NotContains(t, callThrough(t, documented, method, status), "token-of-alice")
			})
		}
	}
}
