package sipgotrust_test

import (
	"flag"
	"sync"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// withinDialog returns a request of the dialog that a message is in, from that message's From. No
// lookup finds its Request-URI, so only the dialog's connection leads anywhere.
func withinDialog(method sip.RequestMethod, msg sip.Message) *sip.Request {
	req := request(method, "sip:peer.invalid", "")
	for _, name := range of("From", "To", "Call-ID") {
		sip.CopyHeaders(name, msg, req)
	}
	return req
}

// reversed returns a message of the same dialog in the other direction. tag is for a To that has none.
func reversed(msg sip.Message, tag string) *sip.Response {
	from, to := msg.To().AsFrom(), msg.From().AsTo()
	if !from.Params.Has("tag") {
		from.Params.Add("tag", tag)
	}
	back := sip.NewResponse(200, "OK")
	back.AppendHeader(&from)
	back.AppendHeader(&to)
	sip.CopyHeaders("Call-ID", msg, back)
	return back
}

func subscribe(expires string) *sip.Request {
	req := request(sip.SUBSCRIBE, "sips:bob@b.test", "")
	req.AppendHeader(sip.NewHeader("Event", "presence"))
	req.AppendHeader(sip.NewHeader("Expires", expires))
	return req
}

func notify(dialog *sip.Response, state string) rawRequest {
	return rawRequest{method: sip.NOTIFY, dialog: dialog, headers: of("Event: presence", "Subscription-State: "+state)}
}

func TestNotifyThatOvertakesIts200TakesTheSubscribersConnection(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		notifier := newNode(t, certFor("b.test")).serve(transport).handle(func(_ *sip.Request, tx sip.ServerTransaction) { <-tx.Done() })
		phone, stranger := dialScripted(t, notifier.port(), transport, nil), dialScripted(t, notifier.port(), transport, nil)
		phone.send(rawRequest{method: sip.SUBSCRIBE, headers: of("Event: presence")})
		asked := take(t, notifier.arrivals)
		repeat := asked.Clone()
		repeat.Via().Params.Add("branch", sip.GenerateBranch())
		stranger.write(repeat.String())
		take(t, notifier.arrivals)

		outcome := notifier.later(t, withinDialog(sip.NOTIFY, reversed(asked, "notifier")))
		got := firstReceived(t, phone.requests, stranger.requests)
		assert.Same(t, phone, got.peer)
		got.reply(200)
		assert.Equal(t, "200", take(t, outcome))
	})
}

func TestDialogThatANotifyMadeTakesItsConnection(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := scriptedB(t, transport)
		phone := newNode(t, nil).knowing(transport, server)
		first := subscribe("600")
		first.SetTransport(transport)
		outcome := phone.later(t, first)
		asked := take(t, server.requests)
		asked.reply(200)
		require.Equal(t, "200", take(t, outcome))

		fork := asked.peer.ask(t, notify(reversed(asked, "fork"), "active;expires=600"))
		outcome = phone.later(t, withinDialog(sip.SUBSCRIBE, reversed(fork, "")))
		select {
		case refresh := <-server.requests:
			refresh.reply(200)
		case err := <-outcome:
			require.FailNow(t, err)
		}
		assert.Equal(t, 1, server.count())
	})
}

func TestOldCertificatesConnectionClosesWhenItsSubscriptionEnds(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	phone := newNode(t, certFor("a.test")).knowing("TLS", server)
	outcome := phone.later(t, subscribe("600"))
	asked := take(t, server.requests)
	dialog := reversed(asked.reply(200), "")
	require.Equal(t, "200", take(t, outcome))

	require.NoError(t, phone.Update(trusting, certFor("a.test").Config()))
	time.Sleep(lull)
	require.Equal(t, 200, asked.peer.ask(t, notify(dialog, "active")).StatusCode, "a live subscription keeps it")
	asked.peer.send(notify(dialog, "terminated;reason=noresource"))
	asked.peer.requireClosed(t)
}

func TestOldCertificatesConnectionClosesAfterAByeThatNobodyAnswers(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	server.pongs.Store(true)
	phone := newNode(t, certFor("a.test")).knowing("TLS", server)
	outcome := phone.later(t, request(sip.INVITE, "sips:bob@b.test", ""))
	invite := take(t, server.requests)
	call := invite.reply(200)
	require.Equal(t, "200", take(t, outcome))
	require.NoError(t, phone.Update(trusting, certFor("a.test").Config()))

	require.Error(t, phone.within(t, lull, withinDialog(sip.BYE, call)))
	assert.Equal(t, sip.BYE, take(t, server.requests).Method)
	invite.peer.requireClosed(t)
}

var floodSize = flag.Int("flood", 21_000, "the requests of a flood; each table of the past holds 20,000 at most")

// flood has a client send requests, eight at a time. A test that calls it loads the machine, so runs alone.
func flood(t *testing.T, client *sipgo.Client, newRequest func() *sip.Request) {
	const callers = 8
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for range *floodSize / callers {
				if _, err := client.Do(t.Context(), newRequest()); !assert.NoError(t, err) {
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestFetchesCannotPushOutACall(t *testing.T) {
	server := newNode(t, certFor("b.test")).serve("TLS")
	server.server.OnSubscribe(answering(200)) // and keeps no list of them
	phone := newNode(t, nil).knowing("TLS", server)
	call := testpki.Must(phone.client.Do(bounded(t), request(sip.INVITE, "sips:bob@b.test", "")))
	subscription := testpki.Must(phone.client.Do(bounded(t), subscribe("600")))

	flood(t, phone.client, func() *sip.Request { return subscribe("0") })

	requireFinalStatus(t, 200, phone, withinDialog(sip.BYE, call))
	requireFinalStatus(t, 200, phone, withinDialog(sip.SUBSCRIBE, subscription))
}
