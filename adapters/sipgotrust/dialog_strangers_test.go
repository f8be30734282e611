package sipgotrust_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// These tests are of what a peer can do to the table of dialogs, by the responses that it sends.

// connectedPeer returns a client of the node, and the way back to it.
func connectedPeer(t *testing.T, n *node, conn *scriptedConn) sipgotrust.Flow {
	t.Helper()
	conn.ask(t, rawRequest{method: sip.OPTIONS})
	return take(t, n.arrivals).flow
}

// sipgo matches a response to its request by the branch and the method alone.
func TestResponseWithAnotherCallsTagsEndsNoCall(t *testing.T) {
	t.Parallel()
	n := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) { c.Policy.AllowAnonymousClients = true })
	port := n.listen(t, "TLS")
	stranger := dialScripted(t, port, "TLS", nil)
	flow := connectedPeer(t, n, stranger)
	callee := newParty(n, "sip:bob@bob.invalid;transport=tls")
	answer, _ := dialScripted(t, port, "TLS", certFor("a.test")).call(t, callee, rawRequest{headers: of("Contact: <sip:a@a.invalid>")})

	done := n.later(t, downFlow(flow, sip.BYE))
	stranger.write(fmt.Sprintf("SIP/2.0 200 OK\r\nVia: %s\r\nFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: 1 BYE\r\nContent-Length: 0\r\n\r\n",
		take(t, stranger.requests).Via().Value(), answer.To().Value(), answer.From().Value(), answer.CallID().Value()))
	take(t, done)
	assert.Equal(t, 1, sipgotrust.Dialogs(n.Agent))
}

func TestOneInviteMakesFewDialogs(t *testing.T) {
	t.Parallel()
	n := newNode(t, certFor("b.test"))
	callee := dialScripted(t, n.listen(t, "TLS"), "TLS", certFor("a.test"))
	tx, err := n.client.TransactionRequest(t.Context(), downFlow(connectedPeer(t, n, callee), sip.INVITE))
	require.NoError(t, err)
	repeats := make(chan *sip.Response, 1)
	tx.OnRetransmission(func(res *sip.Response) { repeats <- res })
	first := take(t, callee.requests).reply(200)
	take(t, tx.Responses())

	for fork := range 40 {
		callee.write(strings.Replace(first.String(), first.To().Params.GetOr("tag", ""), fmt.Sprint("fork-", fork), 1))
		take(t, repeats)
	}
	assert.Equal(t, 16, sipgotrust.Dialogs(n.Agent))
}

func TestCallDownAClearFlowEndsWithItsPeersBye(t *testing.T) {
	t.Parallel()
	n := newNode(t, certFor("b.test"))
	port := n.listen(t, "WS")
	browser := dialScripted(t, port, "WS", nil)
	done := n.later(t, downFlow(connectedPeer(t, n, browser), sip.INVITE))
	answer := take(t, browser.requests).reply(200)
	take(t, done)
	hangUp := func(from *scriptedConn) {
		from.write(fmt.Sprintf("BYE sip:b.test SIP/2.0\r\nVia: SIP/2.0/WS x.invalid;branch=%s\r\nFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: 1 BYE\r\nContent-Length: 0\r\n\r\n",
			sip.GenerateBranch(), answer.To().Value(), answer.From().Value(), answer.CallID().Value()))
		take(t, from.responses)
	}

	hangUp(dialScripted(t, port, "WS", nil))
	assert.Equal(t, 1, sipgotrust.Dialogs(n.Agent), "a stranger's BYE")
	hangUp(browser)
	assert.Eventually(t, func() bool { return sipgotrust.Dialogs(n.Agent) == 0 }, 5*time.Second, time.Millisecond)
}
