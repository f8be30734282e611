package sipgotrust_test

import (
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
)

// A token that nobody on the way asks for passes on to the callee. So it goes
// ahead of a challenge only where one came before.
func TestTokenGoesAheadOnlyWhereItWasAskedFor(t *testing.T) {
	t.Parallel()
	const bob = "sips:bob@b.test"
	withinDialog := func(req *sip.Request) *sip.Request {
		req.AppendHeader(&sip.ToHeader{Address: uriOf(bob), Params: sip.HeaderParams{{K: "tag", V: "1"}}})
		return req
	}
	for _, tt := range []struct {
		name   string
		status int // of the challenge to a MESSAGE for bob, by way of b.test
		next   *sip.Request
		want   string
	}{
		{"401, the same again", 401, requestByProxy(sip.MESSAGE, bob, "b.test"), "r-1"},
		{"401, the same next domain with no Route", 401, requestByProxy(sip.MESSAGE, bob, ""), "r-1"},
		{"401, another user", 401, requestByProxy(sip.MESSAGE, "sips:carol@b.test", "b.test"), ""},
		{"401, a user in another case", 401, requestByProxy(sip.MESSAGE, "sips:BOB@b.test", "b.test"), ""},
		{"401, another method", 401, requestByProxy(sip.OPTIONS, bob, "b.test"), ""},
		{"401, another next domain", 401, requestByProxy(sip.MESSAGE, bob, "second.test"), ""},
		{"401, within a dialog", 401, withinDialog(requestByProxy(sip.MESSAGE, bob, "b.test")), ""},
		{"407, the same again", 407, requestByProxy(sip.MESSAGE, bob, "b.test"), "r-1"},
		{"407, any other callee", 407, requestByProxy(sip.MESSAGE, "sips:carol@c.test", "b.test"), "r-1"},
		{"407, another method", 407, requestByProxy(sip.OPTIONS, bob, "b.test"), ""},
		{"407, another next domain", 407, requestByProxy(sip.MESSAGE, bob, "second.test"), ""},
		{"407, within a dialog", 407, withinDialog(requestByProxy(sip.MESSAGE, bob, "b.test")), ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			office := newTokenOffice()
			config := office.config()
			config.Domains = of("b.test", "second.test")
			server := newNode(t, certFor("b.test", "second.test")).serve("TLS").handle(office.protect(guardRoles[tt.status], "r", answering(200)))
			phone := newBearerPhone(t, config).knowing("TLS", server)
			requireFinalStatus(t, 200, phone, requestByProxy(sip.MESSAGE, bob, "b.test"))
			require.Equal(t, of("", "r-1"), tokensSeen(t, server))

			server.handle(answering(200))
			requireFinalStatus(t, 200, phone, tt.next)
			assert.Equal(t, of(tt.want), tokensSeen(t, server))
		})
	}
}

func TestDefaultServersTokenGoesAheadOnlyOnARegister(t *testing.T) {
	t.Parallel()
	config := newTokenOffice().config()
	config.Chooser = siptrust.ChallengeChooser{DefaultServer: authzServer}
	server := newNode(t, certFor("b.test")).serve("TLS")
	phone := newBearerPhone(t, config).knowing("TLS", server)
	requireFinalStatus(t, 200, phone, request(sip.OPTIONS, "sips:b.test", ""))
	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
	requireFinalStatus(t, 200, phone, request(sip.MESSAGE, "sips:b.test", ""))
	requireFinalStatus(t, 200, phone, requestByProxy(sip.REGISTER, "sips:c.test", "b.test"))
	assert.Equal(t, of("", "-1", "", ""), tokensSeen(t, server))
}

// The default token was asked for with no realm or scope, so its refusal is no reason to give up.
func TestChallengeOverridesTheDefaultServersToken(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	config := office.config()
	config.Chooser.DefaultServer = authzServer
	server := newNode(t, certFor("b.test")).serve("TLS").handle(func(req *sip.Request, tx sip.ServerTransaction) {
		if tokensOn(req) == "r-1" {
			answering(200)(req, tx)
		} else {
			alwaysChallenging(401, `Bearer realm="r", scope="register"`)(req, tx)
		}
	})
	phone := newBearerPhone(t, config).knowing("TLS", server)
	for range 2 {
		requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sips:b.test", ""))
	}
	assert.Equal(t, of("-1", "r-1", "r-1"), tokensSeen(t, server))
}

func TestTokenGoesAheadToTheBackupToo(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	phone, registrar := registeredPhone(t, office, 401)
	backup := newNode(t, certFor("b.test")).serve("TLS").handle(office.protect(siptrust.RoleUAS, "r", answering(200)))
	phone.knowing("TLS", registrar.handle(answering(503)), backup)
	requireFinalStatus(t, 200, phone, request(sip.REGISTER, "sip:b.test", ""))
	assert.Equal(t, of("r-1"), tokensSeen(t, backup))
}
