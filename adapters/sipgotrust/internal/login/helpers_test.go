package login_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const (
	authzServer = "https://as.test"
	otherServer = "https://other.test"
)

var chooser = siptrust.ChallengeChooser{Trusted: testpki.Must(siptrust.NewTrustedServers(authzServer, otherServer))}

func of[T any](items ...T) []T { return items }

// An issuer gives the tokens "t1", "t2" and so on, and keeps what it was asked.
type issuer struct {
	dialogs liveDialogs // of the client that it serves

	mu    sync.Mutex
	asked []siptrust.Challenge
}

func (i *issuer) token(_ context.Context, challenge siptrust.Challenge) (*oauth2.Token, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.asked = append(i.asked, challenge)
	return &oauth2.Token{AccessToken: fmt.Sprint("t", len(i.asked))}, nil
}

// errorCodes has one entry for each token that was asked for.
func (i *issuer) errorCodes() (codes []string) {
	i.mu.Lock()
	defer i.mu.Unlock()
	for _, challenge := range i.asked {
		codes = append(codes, challenge.ErrorCode)
	}
	return codes
}

// newClient returns a client that lists a.test and b.test.
func newClient(t *testing.T, edits ...func(*login.Config)) (*login.Client, *issuer) {
	t.Helper()
	tokens := new(issuer)
	config := login.Config{Domains: of("a.test", "b.test"), Chooser: chooser, Token: tokens.token}
	for _, edit := range edits {
		edit(&config)
	}
	client, err := login.NewClient(t.Context(), config, &tokens.dialogs)
	require.NoError(t, err)
	return client, tokens
}

func withDefaultServer(config *login.Config) { config.Chooser.DefaultServer = authzServer }

// newRequest reads a method and a Request-URI, such as "INVITE sip:bob@b.test", and headers.
// It adds those of the usual headers that are not given.
func newRequest(start string, headers ...string) *sip.Request {
	method, _, _ := strings.Cut(start, " ")
	text := start + " SIP/2.0\r\n"
	for _, header := range headers {
		text += header + "\r\n"
	}
	for _, header := range of("Via: SIP/2.0/TLS phone.invalid;branch=z9hG4bK0", "From: <sip:alice@a.test>;tag=ours",
		"To: <sip:bob@b.test>", "Call-ID: call", "CSeq: 1 "+method) {
		name, _, _ := strings.Cut(header, " ")
		if !strings.Contains(text, "\r\n"+name) {
			text += header + "\r\n"
		}
	}
	return testpki.Must(sip.ParseMessage([]byte(text + "Content-Length: 0\r\n\r\n"))).(*sip.Request)
}

// inDialog is the header that puts a request within a dialog.
const inDialog = "To: <sip:bob@b.test>;tag=theirs"

func routeTo(domain string) string { return "Route: <sip:" + domain + ";lr>" }

// newChallenge returns a 401 or a 407 with the headers, spelled as they are given.
func newChallenge(headers ...string) *sip.Response {
	res := sip.NewResponse(sip.StatusUnauthorized, "Test")
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		res.AppendHeader(sip.NewHeader(name, value))
		if name == "Proxy-Authenticate" {
			res.StatusCode = sip.StatusProxyAuthRequired
		}
	}
	return res
}

// byServer and byProxy write the header of a Bearer challenge, with any more parameters.
func byServer(realm string, params ...string) string {
	return "WWW-Authenticate: " + bearer(realm, params)
}

func byProxy(realm string, params ...string) string {
	return "Proxy-Authenticate: " + bearer(realm, params)
}

func bearer(realm string, params []string) string {
	return strings.Join(append(of(fmt.Sprintf("Bearer realm=%q, authz_server=%q", realm, authzServer)), params...), ", ")
}

func peerOf(domains ...string) (peer siptrust.Peer) {
	for _, domain := range domains {
		peer.Identities = append(peer.Identities, siptrust.Identity{Domain: domain})
	}
	return peer
}

// challenger returns a TLS peer that was verified for the first of the domains that it proves.
func challenger(domains ...string) login.Challenger {
	return login.Challenger{Secure: true, Peer: peerOf(domains...), Domain: domains[0]}
}

func begin(t *testing.T, client *login.Client, req *sip.Request) *login.Exchange {
	t.Helper()
	exchange, err := client.Begin(t.Context(), req, login.Beginning{})
	require.NoError(t, err)
	return exchange
}

// answered begins a request, and has b.test challenge it once with each header.
func answered(t *testing.T, client *login.Client, req *sip.Request, challenges ...string) *login.Exchange {
	t.Helper()
	exchange := begin(t, client, req)
	for _, header := range challenges {
		require.NoError(t, exchange.Answer(t.Context(), newChallenge(header), challenger("b.test")))
	}
	return exchange
}

// shown returns the tokens that a peer would get, with spaces between. A proxy's token is marked
// "proxy:", and a header's realm follows its token, as in "proxy:t1@p t2".
func shown(credentials login.Credentials, domains ...string) string {
	req := newRequest("OPTIONS sip:b.test")
	credentials.For(peerOf(domains...)).AddTo(req)
	return tokensOn(req)
}

func tokensOn(req *sip.Request) string {
	var tokens []string
	for _, header := range req.Headers() {
		credentials, err := siptrust.ParseCredentials(header.Value())
		if err != nil {
			continue
		}
		text := strings.TrimSuffix(credentials.Token+"@"+credentials.Realm, "@")
		if strings.EqualFold(header.Name(), "Proxy-Authorization") {
			text = "proxy:" + text
		}
		tokens = append(tokens, text)
	}
	return strings.Join(tokens, " ")
}

// liveDialogs has a list of watchers for each Call-ID that has a live dialog.
type liveDialogs map[string][]func()

func (d *liveDialogs) Watch(_ time.Time, req *sip.Request, onEnd func()) bool {
	watchers, isLive := (*d)[req.CallID().Value()]
	if isLive {
		(*d)[req.CallID().Value()] = append(watchers, onEnd)
	}
	return isLive
}

func (d *liveDialogs) end(callID string) {
	for _, onEnd := range (*d)[callID] {
		onEnd()
	}
	delete(*d, callID)
}
