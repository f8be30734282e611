package sipgotrust_test

import (
	"context"
	"fmt"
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

// These tests are of who may see a token of WithBearer's. Only b.test is listed.

// requestByProxy returns a request with a Route to the proxy, unless that is "".
func requestByProxy(method sip.RequestMethod, uri, proxy string) *sip.Request {
	req := request(method, uri, "")
	if proxy != "" {
		req.AppendHeader(sip.NewHeader("Route", "<sips:"+proxy+";lr>"))
	}
	return req
}

var guardRoles = map[int]siptrust.GuardRole{401: siptrust.RoleUAS, 407: siptrust.RoleProxy}

func TestWithBearerAnswersOnlyListedDomains(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name       string
		proves     []string
		proxy, uri string
		status     int
		answered   bool
	}{
		{"a listed server", of("b.test"), "", "sips:bob@b.test", 401, true},
		{"a listed proxy, for a listed callee", of("b.test"), "b.test", "sips:bob@b.test", 401, true},
		{"a listed proxy's own challenge, for any callee", of("b.test"), "b.test", "sips:carol@c.test", 407, true},
		{"a listed proxy's own challenge, for a number", of("b.test"), "b.test", "tel:5550100", 407, true},
		{"an unlisted callee behind a listed proxy", of("b.test"), "b.test", "sips:carol@c.test", 401, false},
		{"a number behind a listed proxy", of("b.test"), "b.test", "tel:5550100", 401, false},
		{"a user that looks listed", of("b.test"), "b.test", "sips:b.test@c.test", 401, false},
		{"an unlisted callee at a listed server", of("b.test", "c.test"), "", "sips:carol@c.test", 401, false},
		{"an unlisted server", of("c.test"), "", "sips:c.test", 401, false},
		{"an unlisted server's 407", of("c.test"), "", "sips:c.test", 407, false},
		{"a subdomain", of("sub.b.test"), "", "sips:sub.b.test", 407, false},
		{"a listed callee behind an unlisted proxy", of("c.test"), "c.test", "sips:bob@b.test", 401, false},
		{"an unlisted proxy's own challenge", of("c.test"), "c.test", "sips:bob@b.test", 407, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			office := newTokenOffice()
			server := newNode(t, certFor(tt.proves...)).serve("TLS").handle(office.protect(guardRoles[tt.status], "r", answering(200)))
			phone := newBearerPhone(t, office.config()).knowing("TLS", server)
			req := requestByProxy(sip.MESSAGE, tt.uri, tt.proxy)
			if tt.answered {
				requireFinalStatus(t, 200, phone, req)
				assert.Equal(t, of("", "r-1"), tokensSeen(t, server))
				return
			}
			requireFinalStatus(t, tt.status, phone, req)
			assert.Equal(t, of(""), tokensSeen(t, server))
			assert.Empty(t, office.errorCodes(), "no token was even asked for")
		})
	}
}

// registeredPhone returns a phone that holds a token for b.test, and would send it ahead on its next REGISTER.
func registeredPhone(t *testing.T, office *tokenOffice, status int) (phone, registrar *node) {
	t.Helper()
	registrar = newNode(t, certFor("b.test")).serve("TLS").handle(office.protect(guardRoles[status], "r", answering(200)))
	phone = newBearerPhone(t, office.config()).knowing("TLS", registrar)
	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sip:b.test", ""))
	require.Equal(t, of("", "r-1"), tokensSeen(t, registrar))
	return phone, registrar
}

func TestWithBearerKeepsAHeldTokenFromOthers(t *testing.T) {
	t.Parallel()
	register := func() *sip.Request { return request(sip.REGISTER, "sip:b.test", "") }
	// Each row returns who sends which request, and who gets it.
	type exchange struct {
		from, to *node
		req      *sip.Request
	}
	rows := map[string]func(t *testing.T, phone, registrar *node) exchange{
		"UDP, once TLS has left DNS": func(t *testing.T, phone, _ *node) exchange {
			plain := newNode(t, nil)
			phone.zone.point("TLS")
			phone.zone.point("UDP", plain.serveUDP(t))
			return exchange{phone, plain, register()}
		},
		"TCP, once TLS has left DNS": func(t *testing.T, phone, _ *node) exchange {
			plain := newNode(t, nil)
			phone.zone.point("TLS")
			phone.zone.point("TCP", plain.serveOn("TCP", plain.line).port())
			return exchange{phone, plain, register()}
		},
		"an unlisted domain that names our realm": func(t *testing.T, phone, _ *node) exchange {
			stranger := newNode(t, certFor("c.test")).serve("TLS")
			return exchange{phone.knowing("TLS", stranger), stranger, request(sip.REGISTER, "sips:c.test", "")}
		},
		"an unlisted proxy on the way": func(t *testing.T, phone, _ *node) exchange {
			stranger := newNode(t, certFor("c.test")).serve("TLS")
			return exchange{phone.knowing("TLS", stranger), stranger, requestByProxy(sip.REGISTER, "sip:b.test", "c.test")}
		},
		"a Flow to an unlisted peer": func(t *testing.T, phone, _ *node) exchange {
			stranger, req := newNode(t, certFor("c.test")), register()
			require.NoError(t, phone.Update(trusting, certFor("b.test").Config()))
			flowOfRequest(t, stranger.knowing("TLS", phone.serve("TLS")), phone, request(sip.OPTIONS, "sips:b.test", "")).Bind(req)
			return exchange{phone, stranger, req}
		},
		"a Flow to an anonymous peer": func(t *testing.T, phone, _ *node) exchange {
			stranger, req := newNode(t, nil), register()
			require.NoError(t, phone.Update(trusting, certFor("b.test").Config()))
			flowOfRequest(t, stranger.knowing("TLS", phone.serve("TLS")), phone, request(sip.OPTIONS, "sips:b.test", "")).Bind(req)
			return exchange{phone, stranger, req}
		},
		"a forwarded request": func(_ *testing.T, phone, registrar *node) exchange {
			req := register()
			for _, host := range of("proxy.invalid", "caller.invalid") {
				req.AppendHeader(&sip.ViaHeader{ProtocolName: "SIP", ProtocolVersion: "2.0", Transport: "TLS", Host: host,
					Params: sip.HeaderParams{{K: "branch", V: sip.GenerateBranch()}}})
			}
			return exchange{phone, registrar, req}
		},
		"another client of the Agent": func(_ *testing.T, phone, registrar *node) exchange {
			phone.client = testpki.Must(phone.NewClient())
			return exchange{phone, registrar, register()}
		},
	}
	for status, role := range guardRoles {
		for name, prepare := range rows {
			t.Run(fmt.Sprint(status, "/", name), func(t *testing.T) {
				office := newTokenOffice()
				phone, registrar := registeredPhone(t, office, status)
				x := prepare(t, phone, registrar)
				x.to.handle(office.protect(role, "r", answering(200)))
				requireFinalStatus(t, status, x.from, x.req)
				assert.Equal(t, of(""), tokensSeen(t, x.to))
				assert.Len(t, office.errorCodes(), 1)
			})
		}
	}
}

func TestWithBearerSendsNoDefaultTokenToOthers(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	config := office.config()
	config.Chooser.DefaultServer = authzServer
	server := newNode(t, certFor("c.test")).serve("TLS")
	phone := newBearerPhone(t, config).knowing("TLS", server)
	phone.zone.point("UDP", server.serveUDP(t))
	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sip:b.test", "UDP"))
	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:c.test", ""))
	requireFinalStatus(t, 200, phone, requestByProxy(sip.REGISTER, "sips:b.test", "c.test"))
	assert.Equal(t, of("", "", ""), tokensSeen(t, server))
}

func TestWithBearerDoesNotRetryInTheClear(t *testing.T) {
	t.Parallel()
	secure, plain := newNode(t, certFor("b.test")).serve("TLS").handle(alwaysChallenging(401, bearerChallenge("r"))), newNode(t, nil)
	var phone *node
	config := newTokenOffice().config()
	config.Token = func(context.Context, siptrust.Challenge) (*oauth2.Token, error) {
		// The TLS server goes away while the token is fetched.
		phone.zone.point("TLS")
		return &oauth2.Token{AccessToken: "r-1"}, secure.Close()
	}
	phone = newBearerPhone(t, config).knowing("TLS", secure)
	phone.zone.point("UDP", plain.serveUDP(t))
	require.Error(t, errorOf(phone.do(t, request(sip.REGISTER, "sip:b.test", ""))))
	assert.Empty(t, plain.arrivals)
}

func TestTwoClientsShareNoToken(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	server := newNode(t, certFor("b.test")).serve("TLS").handle(office.protect(siptrust.RoleUAS, "r", answering(200)))
	phone := newNode(t, nil).knowing("TLS", server)
	for range 2 {
		phone.client = testpki.Must(phone.NewClient(sipgotrust.WithBearer(office.config())))
		requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
	}
	assert.Equal(t, of("", "r-1", "", "r-2"), tokensSeen(t, server))
}

// The callee chooses its Contact, and so the Request-URI of what follows. It must not choose who is listed.
func TestWithinADialogTheFirstDomainCounts(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name, callee, contact string
		want                  int
	}{
		{"a listed callee with a Contact elsewhere", "sips:bob@b.test", "<sips:bob@desk.invalid>", 200},
		{"an unlisted callee with a listed Contact", "sips:carol@c.test", "<sips:carol@b.test>", 401},
	} {
		t.Run(tt.name, func(t *testing.T) {
			office := newTokenOffice()
			proxy := newNode(t, certFor("b.test")).serve("TLS").handle(func(req *sip.Request, tx sip.ServerTransaction) {
				if req.Method == sip.INFO {
					office.protect(siptrust.RoleUAS, "r", answering(200))(req, tx)
				} else {
					answering(200, sip.NewHeader("Contact", tt.contact), sip.NewHeader("Record-Route", "<sips:b.test;lr>"))(req, tx)
				}
			})
			phone := newBearerPhone(t, office.config()).knowing("TLS", proxy)
			call := confirmedCall(t, phone.client, requestByProxy(sip.INVITE, tt.callee, "b.test"))
			res, err := call.Do(bounded(t), sip.NewRequest(sip.INFO, call.InviteResponse.Contact().Address))
			require.NoError(t, err)
			assert.Equal(t, tt.want, res.StatusCode)
		})
	}
}

// A caller writes its own From, so that proves nothing about who challenges our BYE.
func TestCalleeAnswersItsProxyButNoCallerThatClaimsAListedDomain(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name     string
		cert     *testpki.Cert
		status   int
		answered bool
	}{
		{"a listed proxy", certFor("b.test"), 407, true},
		{"an unlisted caller", certFor("c.test"), 401, false},
		{"an unlisted caller's 407", certFor("c.test"), 407, false},
		{"an anonymous caller", nil, 401, false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			office := newTokenOffice()
			phone := newBearerPhone(t, office.config(), func(c *sipgotrust.Config) { c.TLS = certFor("b.test").Config() }).serve("TLS")
			dialogs := sipgo.NewDialogServerCache(phone.client, sip.ContactHeader{Address: uriOf("sips:b.test")})
			answered := make(chan *sipgo.DialogServerSession, 1)
			phone.handle(func(req *sip.Request, tx sip.ServerTransaction) {
				if req.IsAck() {
					_ = dialogs.ReadAck(req, tx) // or the call is never confirmed
				} else if call := testpki.Must(dialogs.ReadInvite(req, tx)); call.Respond(200, "OK", nil) == nil {
					answered <- call
				}
			})
			caller := newNode(t, tt.cert).knowing("TLS", phone).handle(office.protect(guardRoles[tt.status], "r", answering(200)))
			invite := tenantRequest(sip.INVITE, "b.test", "")
			invite.AppendHeader(&sip.ContactHeader{Address: uriOf("sips:caller@b.test")})
			confirmedCall(t, caller.client, invite)

			err := take(t, answered).Bye(bounded(t))
			if tt.answered {
				require.NoError(t, err)
				assert.Equal(t, of("", "r-1"), tokensSeen(t, caller))
				return
			}
			require.Error(t, err)
			assert.Equal(t, of(""), tokensSeen(t, caller))
		})
	}
}

// Anyone can call over UDP, and chooses the Contact and the route of our requests in that call.
// A listed proxy at the head of that route passes an Authorization header on to the next entry.
func TestCallerInTheClearCannotRouteATokenToItself(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	proxy := newNode(t, certFor("b.test")).serve("TLS").handle(office.protect(siptrust.RoleUAS, "r", answering(200)))
	phone := newBearerPhone(t, office.config()).knowing("TLS", proxy).handle(answering(200))
	caller := newNode(t, nil)
	caller.zone.point("UDP", phone.serveUDP(t))
	invite := request(sip.INVITE, "sip:alice@a.test", "UDP")
	invite.AppendHeader(sip.NewHeader("Contact", "<sips:caller@b.test>"))
	invite.AppendHeader(sip.NewHeader("Record-Route", "<sips:b.test;lr>, <sips:caller.invalid;lr>"))
	answer := testpki.Must(caller.client.Do(bounded(t), invite))

	bye := request(sip.BYE, "sips:caller@b.test", "")
	bye.AppendHeader(new(answer.To().AsFrom()))
	bye.AppendHeader(new(answer.From().AsTo()))
	bye.AppendHeader(sip.HeaderClone(answer.CallID()))
	bye.AppendHeader(sip.NewHeader("Route", "<sips:b.test;lr>, <sips:caller.invalid;lr>"))
	require.NoError(t, errorOf(phone.do(t, bye)))
	assert.Equal(t, of(""), tokensSeen(t, proxy))
}

// Bob is a user of b.test too, and his 401 looks like the registrar's.
func TestAllowFarEndKeepsTheTokenFromACallee(t *testing.T) {
	t.Parallel()
	for _, method := range of(sip.INVITE, sip.MESSAGE) {
		t.Run(string(method), func(t *testing.T) {
			office := newTokenOffice()
			registrar, proxy := office.protect(siptrust.RoleUAS, "r", answering(200)), office.protect(siptrust.RoleProxy, "r", answering(486))
			server := newNode(t, certFor("b.test")).serve("TLS").handle(func(req *sip.Request, tx sip.ServerTransaction) {
				switch req.Recipient.User {
				case "bob", "voicemail", "":
					registrar(req, tx)
				default:
					proxy(req, tx)
				}
			})
			config := office.config()
			config.AllowFarEnd = func(req *sip.Request) bool { return req.Recipient.User == "voicemail" }
			phone := newBearerPhone(t, config).knowing("TLS", server)
			tokensFor := func(status int, method sip.RequestMethod, uri string) (tokens []string) {
				requireFinalStatus(t, status, phone, request(method, uri, ""))
				for len(server.arrivals) > 0 {
					if req := take(t, server.arrivals).Request; !req.IsAck() {
						tokens = append(tokens, tokensOn(req))
					}
				}
				return tokens
			}

			assert.Equal(t, of("", "r-1"), tokensFor(200, sip.REGISTER, "sips:b.test"))
			assert.Equal(t, of(""), tokensFor(401, method, "sips:bob@b.test"))
			assert.Equal(t, of(""), tokensFor(401, method, "sips:bob@b.test"), "nor does one go ahead")
			assert.Equal(t, of("", "r-1"), tokensFor(200, method, "sips:voicemail@b.test"))
			assert.Equal(t, of("", "r-1"), tokensFor(486, method, "sips:carol@b.test"), "a 407 is answered")
		})
	}
}
