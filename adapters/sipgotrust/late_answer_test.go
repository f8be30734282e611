package sipgotrust_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A givenUp is a call that the backup has taken, after the first server was silent.
type givenUp struct {
	slow   *scriptedServer
	invite received           // as the slow server has it
	forks  chan *sip.Response // what reaches the caller after the backup's 200
}

func giveUpACall(t *testing.T, transport string) givenUp {
	t.Helper()
	g, backup := givenUp{slow: scriptedB(t, transport), forks: make(chan *sip.Response, 10)}, scriptedB(t, transport)
	req := request(sip.INVITE, "sip:bob@b.test", transport)
	req.AppendHeader(sip.NewHeader("Route", "<sip:b.test;lr>"))
	req.AppendHeader(sip.NewHeader("Record-Route", "<sip:behind.test;lr>"))
	req.AppendHeader(sip.NewHeader("Authorization", "Bearer for-bob"))
	req.AppendHeader(sip.NewHeader("Proxy-Authorization", "Bearer for-the-proxy"))
	tx := testpki.Must(clientOf(t, transport, steady, g.slow.port(), backup.port()).client.TransactionRequest(t.Context(), req))
	require.True(t, tx.OnRetransmission(func(res *sip.Response) { g.forks <- res }))
	g.invite = take(t, g.slow.requests)
	take(t, backup.requests).reply(200)
	require.Equal(t, 200, take(t, tx.Responses()).StatusCode)
	return g
}

// answer sends the slow server's 200, as through two proxies.
func (g givenUp) answer(contact string) *sip.Response {
	res := g.invite.response(200, contactHeader(contact))
	res.PrependHeader(sip.NewHeader("Record-Route", "<sip:far.test;lr>, <sip:near.test;lr>"))
	g.invite.peer.write(res.String())
	return res
}

// requireEnded takes the ACK and the BYE of one 200.
func (g givenUp) requireEnded(t *testing.T, res *sip.Response) {
	t.Helper()
	for i, method := range of(sip.ACK, sip.BYE) {
		got := take(t, g.slow.requests)
		require.Equal(t, fmt.Sprint(g.invite.CSeq().SeqNo+uint32(i), " ", method), got.CSeq().Value())
		assert.Equal(t, res.To().Value(), got.To().Value())
		assert.Equal(t, res.Contact().Address.String(), got.Recipient.String())
		assert.Equal(t, "near.test", got.Route().Address.Host)
		assert.Len(t, got.GetHeaders("Route"), 2)
		assert.NotEqual(t, branchOf(g.invite.Request), branchOf(got.Request))
		for _, name := range of("From", "Call-ID", "Authorization", "Proxy-Authorization") {
			require.NotNil(t, got.GetHeader(name), "the %s's %s", method, name)
			assert.Equal(t, g.invite.GetHeader(name).Value(), got.GetHeader(name).Value())
		}
		if method == sip.BYE {
			got.reply(200)
		}
	}
}

func TestEachLateForkIsEnded(t *testing.T) {
	overEach(t, of("TLS", "WSS", "TCP"), func(t *testing.T, transport string) {
		g := giveUpACall(t, transport)
		for _, contact := range of("sip:desk.invalid", "sip:mobile.invalid") {
			g.requireEnded(t, g.answer(contact))
		}
		assert.Empty(t, g.forks)
	})
}

func TestLateForksThatComeTogetherAreEnded(t *testing.T) {
	t.Parallel()
	g := giveUpACall(t, "TLS")
	var want, got []string
	for _, contact := range of("sip:desk.invalid", "sip:mobile.invalid", "sip:home.invalid") {
		to := g.invite.reply(200, contactHeader(contact)).To().Value()
		want = append(want, "ACK "+to, "BYE "+to)
	}
	for range want { // no BYE is answered, and none may wait for another
		req := take(t, g.slow.requests)
		got = append(got, req.Method.String()+" "+req.To().Value())
	}
	assert.ElementsMatch(t, want, got)
	assert.Empty(t, g.forks)
}

func TestRepeatedLate200GetsAnotherACKAndNoOtherBYE(t *testing.T) {
	t.Parallel()
	g := giveUpACall(t, "TLS")
	res := g.answer("sip:desk.invalid")
	g.requireEnded(t, res)
	g.invite.peer.write(res.String())
	assert.Equal(t, sip.ACK, take(t, g.slow.requests).Method)
	time.Sleep(lull)
	assert.Empty(t, g.slow.requests)
}

func TestInviteThatRingsLateIsCancelled(t *testing.T) {
	t.Parallel()
	for name, finish := range map[string]func(*testing.T, givenUp){
		"its 487 gets an ACK": func(t *testing.T, g givenUp) {
			g.invite.reply(487)
			assert.True(t, take(t, g.slow.requests).IsAck())
		},
		"a 200 that crosses our CANCEL is ended": func(t *testing.T, g givenUp) { g.requireEnded(t, g.answer("sip:desk.invalid")) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := giveUpACall(t, "TLS")
			g.invite.reply(180)
			cancel := take(t, g.slow.requests)
			require.Equal(t, sip.CANCEL, cancel.Method)
			assert.Equal(t, g.invite.Via().Value(), cancel.Via().Value())
			assert.Nil(t, cancel.GetHeader("Authorization"), "a CANCEL cannot be challenged")
			cancel.reply(200)
			finish(t, g)
			assert.Empty(t, g.forks)
		})
	}
}

func TestLate200OverUDPIsEnded(t *testing.T) {
	t.Parallel()
	slow, backup, held := newNode(t, nil), newNode(t, nil).handle(answering(486)), newGate(t)
	held.shut()
	client := clientOf(t, "UDP", steady, slow.serveHeldUDP(t, held), backup.serveUDP(t))
	assert.Equal(t, "486", take(t, client.later(t, request(sip.INVITE, "sip:bob@b.test", "UDP"))))
	held.open()
	// sipgo runs each handler in a goroutine of its own, so their order is open.
	got := of(take(t, slow.arrivals).Method, take(t, slow.arrivals).Method, take(t, slow.arrivals).Method)
	assert.ElementsMatch(t, of(sip.INVITE, sip.ACK, sip.BYE), got)
}

// A server whose connection was cut sends its response on a new one (RFC 3261, Section 18.2.2).
func TestLate200OnANewConnectionIsEnded(t *testing.T) {
	t.Parallel()
	slow, backup := scriptedB(t, "TLS"), newNode(t, certFor("b.test")).serve("TLS").handle(answering(486))
	client := newNode(t, certFor("b.test")).serve("TLS").knowing("TLS", slow, backup)
	outcome := client.later(t, request(sip.INVITE, "sips:bob@b.test", ""))
	invite := take(t, slow.requests)
	slow.cut()
	require.Equal(t, "486", take(t, outcome))

	back := dialScripted(t, client.port(), "TLS", certFor("b.test"))
	back.write(invite.response(200, contactHeader("sip:desk.invalid")).String())
	for _, method := range of(sip.ACK, sip.BYE) {
		assert.Equal(t, method, firstReceived(t, slow.requests, back.requests).Method)
	}
}

func TestAnswerWhileTheBackupIsDialledStands(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name   string
		method sip.RequestMethod
		first  int
	}{
		{"a call's 200", sip.INVITE, 200},
		{"a call's 180", sip.INVITE, 180},
		{"a MESSAGE's 200", sip.MESSAGE, 200},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			slow, backup := scriptedB(t, "TLS"), scriptedB(t, "TLS")
			backup.shut()
			outcome := clientOf(t, "TLS", steady, slow.port(), backup.port()).later(t, request(tt.method, "sips:bob@b.test", ""))
			asked := take(t, slow.requests)
			take(t, backup.waiting)
			asked.reply(tt.first, contactHeader("sip:desk.invalid"))
			asked.peer.ask(t, rawRequest{method: sip.OPTIONS})

			backup.open()
			time.Sleep(lull)
			require.Empty(t, backup.requests)
			if tt.first != 200 {
				asked.reply(200, contactHeader("sip:desk.invalid"))
			}
			assert.Equal(t, "200", take(t, outcome))
			assert.Empty(t, slow.requests, "the call is neither cancelled nor hung up")
		})
	}
}
