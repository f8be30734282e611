package login_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
)

// TestNoTokenGoesAstray sends random requests through one client, to peers that change from one
// try to the next and challenge as they like. It judges each request as it would leave. A seed
// is a subtest, so -run repeats one.
func TestNoTokenGoesAstray(t *testing.T) {
	t.Parallel()
	const seeds, requests = 100, 60
	seen, ran := map[string]int{}, 0
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			ran++
			w := newWorld(t, seed, seen)
			for range requests {
				w.step()
			}
		})
	}
	if ran == seeds { // A client that sent no token at all would pass the rest.
		for _, event := range of("Authorization", "Proxy-Authorization", "ahead", "in a dialog", "on an ACK",
			"withheld from a stranger", "withheld from the clear", "withheld from a CANCEL", "allowed by AllowFarEnd", "REGISTER without AllowFarEnd", "407 without AllowFarEnd") {
			assert.Greater(t, seen[event], 50, event)
		}
	}
}

var (
	listedDomains = of("a.test", "b.test")
	worldDomains  = of("a.test", "b.test", "b.test", "b.test", "c.test", "sub.b.test", "b.test.c.test")
)

// A world is the network around one client, and its own account of what has happened.
type world struct {
	t      *testing.T
	rand   *rand.Rand
	client *login.Client
	tokens *issuer
	seen   map[string]int

	hasDefaultServer bool
	hasAllowFarEnd   bool
	allowsFarEnd     bool // its answer for the request under way
	calls            int
	dialogs          []worldDialog
	asked            map[string]bool // by placeOf
}

type worldDialog struct {
	callID    string
	farDomain string // the one that it began with
	beginning login.Beginning
}

// A sending is one request of the caller's.
type sending struct {
	*sip.Request
	worldDialog
	nextDomain string
	inDialog   bool
}

func newWorld(t *testing.T, seed uint64, seen map[string]int) *world {
	w := &world{t: t, rand: rand.New(rand.NewPCG(seed, 0)), seen: seen, asked: map[string]bool{}, hasDefaultServer: seed%2 == 0}
	w.hasAllowFarEnd = seed%4 < 2
	w.client, w.tokens = newClient(t, func(config *login.Config) {
		if w.hasAllowFarEnd {
			config.AllowFarEnd = func(req *sip.Request) bool {
				require.NotEqual(t, sip.REGISTER, req.Method)
				return w.allowsFarEnd
			}
		}
		if w.hasDefaultServer {
			withDefaultServer(config)
		}
	})
	return w
}

func pick[T any](w *world, items ...T) T { return items[w.rand.IntN(len(items))] }

func (w *world) oneIn(n int) bool { return w.rand.IntN(n) == 0 }

// step takes one request through its challenges, and follows an INVITE with its CANCEL or its ACK.
func (w *world) step() {
	s := w.newSending()
	w.allowsFarEnd = !w.hasAllowFarEnd || w.oneIn(2) // so that a place which has had a token may be refused next
	exchange, err := w.client.Begin(w.t.Context(), s.Request, s.beginning)
	require.NoError(w.t, err)
	for tries := 1; ; tries++ {
		require.LessOrEqual(w.t, tries, 5, "a request takes four tokens at most")
		try, to := s.Clone(), w.newPeer(s)
		w.client.Number(try, exchange.Credentials())
		w.send(s, try, exchange.Credentials(), to)
		if tries == 1 {
			w.judgeAhead(s, try)
		}
		if w.oneIn(3) || w.challenge(s, exchange, to) != nil {
			break
		}
	}
	if s.IsInvite() {
		w.follow(s, exchange)
	}
}

func (w *world) newSending() sending {
	w.calls++
	host := pick(w, worldDomains...)
	s := sending{worldDialog: worldDialog{callID: fmt.Sprint(w.calls), farDomain: host}, nextDomain: host}
	uri := pick(w, "sip:", "sips:") + pick(w, "bob@", "bob@", "b.test@", "") + pick(w, host, host, host, strings.ToUpper(host)+".")
	if w.oneIn(10) {
		uri, s.farDomain, s.nextDomain = "tel:"+host, "", ""
	}
	var headers []string
	if w.oneIn(2) {
		s.nextDomain = pick(w, worldDomains...)
		headers = append(headers, routeTo(s.nextDomain))
	}

	if w.oneIn(10) { // We have been called, by a peer that has proved its domain or not.
		caller := pick(w, "b.test", "c.test", "")
		w.dialogs = append(w.dialogs, worldDialog{"from-" + s.callID, caller, login.Beginning{Caller: caller}})
	}
	method := pick(w, "INVITE", "INVITE", "REGISTER", "MESSAGE")
	s.inDialog = len(w.dialogs) > 0 && w.oneIn(3)
	if s.inDialog { // The far end has chosen the Request-URI, which so proves nothing.
		s.worldDialog, method = pick(w, w.dialogs...), pick(w, "INVITE", "BYE")
		headers = append(headers, inDialog)
	} else if method == "INVITE" {
		w.dialogs = append(w.dialogs, worldDialog{s.callID, s.farDomain, login.Beginning{}})
	}
	s.Request = newRequest(method+" "+uri, append(headers, "Call-ID: "+s.callID, fmt.Sprint("CSeq: ", w.calls, " ", method))...)
	return s
}

// newPeer returns the peer of one try. It need not be the next hop: a dialog or a Flow may lead anywhere.
func (w *world) newPeer(s sending) login.Challenger {
	switch w.rand.IntN(10) {
	case 0:
		return login.Challenger{Domain: s.nextDomain} // in the clear
	case 1:
		return login.Challenger{Secure: true, Domain: s.nextDomain} // anonymous
	case 2:
		return challenger(pick(w, worldDomains...))
	case 3:
		return challenger(s.nextDomain, pick(w, worldDomains...))
	}
	return challenger(s.nextDomain)
}

func provesListed(peer siptrust.Peer) bool { return slices.ContainsFunc(listedDomains, peer.Is) }

// send puts the credentials on a request as the Agent does, and judges the outcome.
func (w *world) send(s sending, req *sip.Request, credentials login.Credentials, to login.Challenger) {
	credentials.For(to.Peer).AddTo(req)
	if tokensOn(req) == "" {
		w.noteWithheld(req, credentials, to)
		return
	}
	require.True(w.t, to.Secure, "a token in the clear:\n%s", req)
	require.True(w.t, provesListed(to.Peer), "a token for %v:\n%s", to.Peer.Identities, req)
	require.False(w.t, req.IsCancel(), "a token on a CANCEL:\n%s", req)
	if req.GetHeader("Authorization") != nil {
		require.Contains(w.t, listedDomains, s.farDomain, "a token that a proxy would pass on:\n%s", req)
		require.True(w.t, w.allowsFarEnd || s.Method == sip.REGISTER, "a token that AllowFarEnd has refused:\n%s", req)
		w.seen["Authorization"]++
		w.count("allowed by AllowFarEnd", w.hasAllowFarEnd && s.Method != sip.REGISTER)
		w.count("REGISTER without AllowFarEnd", !w.allowsFarEnd)
	}
	w.count("407 without AllowFarEnd", !w.allowsFarEnd && req.GetHeader("Proxy-Authorization") != nil)
	w.count("Proxy-Authorization", req.GetHeader("Proxy-Authorization") != nil)
	w.count("in a dialog", s.inDialog)
	w.count("on an ACK", req.IsAck())
}

func (w *world) noteWithheld(req *sip.Request, credentials login.Credentials, to login.Challenger) {
	if len(credentials) > 0 {
		w.count("withheld from the clear", !to.Secure)
		w.count("withheld from a stranger", to.Secure && !provesListed(to.Peer))
		w.count("withheld from a CANCEL", req.IsCancel() && provesListed(to.Peer))
	}
}

func (w *world) count(event string, happened bool) {
	if happened {
		w.seen[event]++
	}
}

// placeOf is the same for the requests that may have a header ahead, once one was asked for it.
func placeOf(s sending, header string) string {
	place := fmt.Sprintln(header, s.nextDomain, s.Method, s.inDialog)
	if header == "Authorization" {
		place += s.Recipient.String()
	}
	return place
}

func (w *world) judgeAhead(s sending, first *sip.Request) {
	for _, header := range of("Authorization", "Proxy-Authorization") {
		byDefault := w.hasDefaultServer && s.Method == sip.REGISTER && header == "Authorization"
		if first.GetHeader(header) != nil && !byDefault {
			require.True(w.t, w.asked[placeOf(s, header)], "%s that nobody has asked for:\n%s", header, first)
			w.seen["ahead"]++
		}
	}
}

// challenge has a peer send one or two challenges, and returns the error of Answer.
func (w *world) challenge(s sending, exchange *login.Exchange, from login.Challenger) error {
	var headers []string
	for range pick(w, 1, 1, 1, 2) {
		realm, param := pick(w, "r", "r", "q"), pick(w, `x="y"`, `scope="call"`, `error="invalid_token"`, `error="invalid_scope"`)
		challenge, answerHeader := byServer(realm, param), "Authorization"
		if w.oneIn(2) {
			challenge, answerHeader = byProxy(realm, param), "Proxy-Authorization"
		}
		headers = append(headers, challenge)
		if provesListed(from.Peer) {
			w.asked[placeOf(s, answerHeader)] = true
		}
	}
	before := len(w.tokens.errorCodes())
	err := exchange.Answer(w.t.Context(), newChallenge(headers...), from)
	if !provesListed(from.Peer) {
		require.ErrorIs(w.t, err, login.ErrDeclined)
		require.Len(w.t, w.tokens.errorCodes(), before, "a stranger has made us ask for a token")
	}
	return err
}

func (w *world) follow(s sending, exchange *login.Exchange) {
	req := s.Clone()
	req.Method = pick(w, sip.ACK, sip.CANCEL)
	req.CSeq().MethodName = req.Method
	credentials := w.client.Follow(req)
	if req.IsCancel() {
		require.Empty(w.t, credentials)
		credentials = exchange.Credentials() // AddTo must refuse them too
	}
	w.send(s, req, credentials, w.newPeer(s))
}
