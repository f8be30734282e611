package sipgotrust_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const phonesContact = "Contact: <sip:alice@phone.invalid>"

// The old connection stays open throughout, as one does that has gone silent.
func TestWhichRequestMovesADialog(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name          string
			method        sip.RequestMethod
			statuses      []int
			first, second *testpki.Cert
			inTheClear    bool
			moves         bool
		}{
			{name: "a phone's re-INVITE", method: sip.INVITE, statuses: of(200), moves: true},
			{name: "a phone's UPDATE", method: sip.UPDATE, statuses: of(200), moves: true},
			{name: "the dialog's domain", method: sip.UPDATE, statuses: of(200), first: certFor("a.test"), second: certFor("c.test", "a.test"), moves: true},
			{name: "not an INFO", method: sip.INFO, statuses: of(200)},
			{name: "not a REFER", method: sip.REFER, statuses: of(202)},
			{name: "not a refusal", method: sip.INVITE, statuses: of(401)},
			{name: "not a refusal that rang first", method: sip.INVITE, statuses: of(180, 488)},
			{name: "not another domain", method: sip.INVITE, statuses: of(200), first: certFor("a.test"), second: certFor("c.test")},
			{name: "not from a domain to a phone", method: sip.INVITE, statuses: of(200), first: certFor("a.test")},
			{name: "not to the clear", method: sip.INVITE, statuses: of(200), inTheClear: true},
		} {
			t.Run(tt.name, func(t *testing.T) {
				bob := calleeOn(t, transport)
				old := dialScripted(t, bob.port(), transport, tt.first)
				dialog, called := old.call(t, bob, rawRequest{headers: of(phonesContact)})
				bob.handle(func(req *sip.Request, tx sip.ServerTransaction) {
					for _, status := range tt.statuses {
						answering(status)(req, tx)
					}
				})

				port, newTransport := bob.port(), transport
				if tt.inTheClear {
					plain := newLine(t)
					bob.listenOn("TCP", plain, nil)
					port, newTransport = plain.port(), "TCP"
				}
				newer := dialScripted(t, port, newTransport, tt.second)
				newer.ask(t, rawRequest{method: tt.method, dialog: dialog, headers: of(phonesContact)})

				ended := hangUp(t, called)
				bye := firstReceived(t, old.requests, newer.requests)
				bye.reply(200)
				assert.Equal(t, tt.moves, bye.peer == newer)
				require.NoError(t, take(t, ended))
			})
		}
	})
}

func TestCallThatWeMadeFollowsThePhone(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		registrar := calleeOn(t, transport)
		old := dialScripted(t, registrar.port(), transport, nil)
		old.ask(t, rawRequest{method: sip.REGISTER})
		call, _ := registrar.callScripted(t, downFlow(take(t, registrar.arrivals).flow, sip.INVITE), old.requests, "sip:phone.invalid")

		// The phone's own requests have From and To the other way round.
		reversed := call.InviteResponse.Clone()
		reversed.ReplaceHeader(new(call.InviteResponse.To().AsFrom()))
		reversed.ReplaceHeader(new(call.InviteResponse.From().AsTo()))
		newer := dialScripted(t, registrar.port(), transport, nil)
		newer.ask(t, rawRequest{method: sip.INVITE, dialog: reversed, headers: of(phonesContact)})

		ended := hangUp(t, call)
		bye := firstReceived(t, old.requests, newer.requests)
		bye.reply(200)
		assert.True(t, bye.peer == newer, "the BYE takes the new connection")
		require.NoError(t, take(t, ended))
	})
}

func TestCallDownAClearFlowKeepsIt(t *testing.T) {
	overEach(t, of("WS", "TCP", "UDP"), func(t *testing.T, transport string) {
		registrar := newParty(newNode(t, nil), "sip:registrar.invalid")
		browser := dialScripted(t, registrar.listen(t, transport), transport, nil)
		browser.ask(t, rawRequest{method: sip.REGISTER})
		invite := downFlow(take(t, registrar.arrivals).flow, sip.INVITE)
		call := registrar.invite(t, invite)
		take(t, browser.requests).reply(200, contactHeader("sip:phone.invalid;transport="+strings.ToLower(transport)))
		confirm(t, call)

		ended := hangUp(t, call)
		for _, method := range of(sip.ACK, sip.BYE) {
			got := take(t, browser.requests)
			for got.IsInvite() { // UDP repeats it
				got = take(t, browser.requests)
			}
			require.Equal(t, method, got.Method)
			if method == sip.BYE {
				got.reply(200)
			}
		}
		require.NoError(t, take(t, ended))
	})
}

// routeTo is the Record-Route of a carrier that names its server by address.
func routeTo(port uint16, transport string) string {
	return fmt.Sprintf("Record-Route: <sip:%s;transport=%s;lr>", loopbackAt(port), strings.ToLower(transport))
}

func TestAfterACutACallerIsFoundByItsFromDomain(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name         string
			caller       *testpki.Cert
			serverProves string
			want         error
		}{
			{"it had no certificate", nil, "carrier.test", nil},
			{"its server proves another domain", nil, "stranger.test", siptrust.ErrDomainMismatch},
			{"its certificate counts, and not its From", certFor("a.test"), "carrier.test", siptrust.ErrDomainMismatch},
		} {
			t.Run(tt.name, func(t *testing.T) {
				bob, server := calleeOn(t, transport), newNode(t, certFor(tt.serverProves)).serve(transport)
				_, called := dialScripted(t, bob.port(), transport, tt.caller).call(t, bob,
					rawRequest{from: "sip:+15550100@carrier.test", headers: of(phonesContact, routeTo(server.port(), transport))})
				bob.cut()
				require.ErrorIs(t, called.Bye(bounded(t)), tt.want)
				assert.Equal(t, tt.want == nil, len(server.arrivals) == 1)
			})
		}
	})
}

func TestWildcardIsNeverAServerName(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for name, host := range map[string]string{"routed by address": "127.0.0.1", "routed by name": "sbc.carrier.test"} {
			t.Run(name, func(t *testing.T) {
				wildcard, serverNames := ca.Leaf("DNS:*.carrier.test"), make(chan string, 10)
				likeJava := wildcard.Config()
				likeJava.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
					serverNames <- hello.ServerName
					if strings.Contains(hello.ServerName, "*") {
						return nil, errors.New("illegal server name")
					}
					return nil, nil
				}
				server := newScriptedServer(t, transport, likeJava)
				bob := calleeOn(t, transport, newZone().host("sbc.carrier.test", "127.0.0.1").use,
					func(c *sipgotrust.Config) { c.Policy.AllowWildcards = true })
				route := strings.Replace(routeTo(server.port(), transport), "127.0.0.1", host, 1)
				_, called := dialScripted(t, bob.port(), transport, wildcard).call(t, bob,
					rawRequest{from: "sip:anonymous@anonymous.invalid", headers: of(phonesContact, route)})
				bob.cut()

				ended := hangUp(t, called)
				require.NotContains(t, take(t, serverNames), "*")
				select {
				case bye := <-server.requests:
					bye.reply(200)
					require.NoError(t, take(t, ended))
				case err := <-ended:
					require.FailNow(t, "the BYE has not arrived", "%v", err)
				}
				assert.Empty(t, serverNames, "one handshake is enough")
			})
		}
	})
}
