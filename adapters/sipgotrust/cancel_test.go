package sipgotrust_test

import (
	"context"
	"net"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// cancelOf builds a CANCEL from what the caller knows of its INVITE.
func cancelOf(invite *sip.Request) *sip.Request {
	req := sip.NewRequest(sip.CANCEL, invite.Recipient)
	for _, name := range of("Via", "From", "To", "Call-ID") {
		sip.CopyHeaders(name, invite, req)
	}
	req.AppendHeader(&sip.CSeqHeader{SeqNo: invite.CSeq().SeqNo, MethodName: sip.CANCEL})
	return req
}

func TestCancelFollowsItsInvite(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		first, second, other := scriptedB(t, transport), scriptedB(t, transport), scriptedB(t, transport)
		client := newNode(t, nil).knowing(transport, first, second)
		dialogs := sipgo.DialogUA{Client: client.client, ContactHDR: sip.ContactHeader{Address: uriOf("sips:a.test")}}
		dialog := testpki.Must(dialogs.WriteInvite(t.Context(), request(sip.INVITE, "sips:b.test", transport)))
		take(t, first.requests).reply(503)
		invite := take(t, second.requests)
		invite.reply(180)
		client.knowing(transport, other)

		ctx, hangUp := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() {
			ended <- dialog.WaitAnswer(ctx, sipgo.AnswerOptions{OnResponse: func(*sip.Response) error { hangUp(); return nil }})
		}()
		cancel := take(t, second.requests)
		assert.Equal(t, invite.Via().Value(), cancel.Via().Value())
		cancel.reply(200)
		invite.reply(487)
		require.ErrorIs(t, take(t, ended), context.Canceled)
		assert.Zero(t, other.count())
	})
}

func TestCancelAfterACutAndAfterTheTransaction(t *testing.T) {
	t.Parallel()
	server, other := scriptedB(t, "TLS"), scriptedB(t, "TLS")
	client, req := newNode(t, nil).knowing("TLS", server), request(sip.INVITE, "sips:b.test", "")
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), req))
	invite := take(t, server.requests)
	invite.reply(180)
	take(t, tx.Responses())
	server.cut()
	tx.Terminate()
	outcome := client.knowing("TLS", other).later(t, cancelOf(req))
	cancel := take(t, server.requests)
	assert.Equal(t, invite.Via().Value(), cancel.Via().Value())
	cancel.reply(200)
	assert.Equal(t, "200", take(t, outcome))
}

func TestCancelledInviteGoesNoFurther(t *testing.T) {
	t.Parallel()
	first, second := scriptedB(t, "TLS"), scriptedB(t, "TLS")
	client, req := newNode(t, nil).knowing("TLS", first, second), request(sip.INVITE, "sips:b.test", "")
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), req))
	invite := take(t, first.requests)
	client.later(t, cancelOf(req))
	take(t, first.requests)
	invite.reply(503)
	assert.Equal(t, 503, take(t, tx.Responses()).StatusCode)
	assert.Zero(t, second.count())
}

func TestCancelWaitsForTheBackupsResponse(t *testing.T) {
	t.Parallel()
	first, second := scriptedB(t, "TLS"), scriptedB(t, "TLS")
	client, req := newNode(t, nil).knowing("TLS", first, second), request(sip.INVITE, "sips:b.test", "")
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), req))
	one := take(t, first.requests)
	one.reply(100)
	take(t, tx.Responses())
	one.reply(503)
	two := take(t, second.requests)
	ctx, cancel := context.WithTimeout(t.Context(), brief/5)
	defer cancel()
	require.ErrorIs(t, errorOf(client.client.TransactionRequest(ctx, cancelOf(req))), context.DeadlineExceeded)
	client.later(t, cancelOf(req))
	two.reply(180)
	assert.True(t, take(t, second.requests).IsCancel())
}

// ringing holds an INVITE open. It waits for no other request: sipgo may dispatch a
// late one after Close, and nothing ends that transaction.
func ringing(req *sip.Request, tx sip.ServerTransaction) {
	if answering(180)(req, tx); req.IsInvite() {
		<-tx.Done()
	}
}

func TestCancelInTheClear(t *testing.T) {
	t.Parallel()
	server, client := newNode(t, nil), newNode(t, nil)
	server.serveOn("TCP", server.line).handle(ringing)
	client.zone.point("TCP", server.port())
	req := request(sip.INVITE, "sip:b.test", "")
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), req))
	take(t, tx.Responses())
	client.zone.point("TCP")
	assert.Equal(t, 200, testpki.Must(client.do(t, cancelOf(req))))
	assert.Equal(t, 487, take(t, tx.Responses()).StatusCode)
	tx.Terminate()
	eventually(t, func() bool { return sipgotrust.Invites(client.Agent) == 0 })
}

func TestCancelDownAFlow(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test")).serve("TLS")
	phone := newNode(t, nil).knowing("TLS", server).handle(ringing)
	require.NoError(t, phone.ping(t, "TLS"))
	flow := take(t, server.arrivals).flow
	for _, want := range of(nil, net.ErrClosed) {
		req := request(sip.INVITE, "sips:phone.invalid", "")
		flow.Bind(req)
		take(t, testpki.Must(server.client.TransactionRequest(t.Context(), req)).Responses())
		if want != nil {
			server.cut()
		}
		_, err := server.do(t, cancelOf(req))
		require.ErrorIs(t, err, want)
		require.NotErrorIs(t, err, siptrust.ErrInvalidURI)
	}
}
