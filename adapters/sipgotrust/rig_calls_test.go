package sipgotrust_test

import (
	"context"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

func contactHeader(uri string) *sip.ContactHeader { return &sip.ContactHeader{Address: uriOf(uri)} }

// A party is a node that makes and takes calls with sipgo's dialog helpers.
type party struct {
	*node
	contact  *sip.ContactHeader
	answered chan *sipgo.DialogServerSession // each once its ACK has come
}

func newParty(n *node, contact string) *party {
	p := &party{n, contactHeader(contact), make(chan *sipgo.DialogServerSession, 100)}
	dialogs := sipgo.NewDialogServerCache(n.client, *contactHeader(contact))
	n.handle(func(req *sip.Request, tx sip.ServerTransaction) {
		switch {
		case req.IsAck():
			_ = dialogs.ReadAck(req, tx) // that of a re-INVITE confirms nothing
		case req.IsInvite() && !req.To().Params.Has("tag"):
			dialog, err := dialogs.ReadInvite(req, tx)
			if err == nil && dialog.Respond(200, "OK", nil) == nil {
				p.answered <- dialog
			}
		default:
			answering(200, contactHeader(contact))(req, tx)
		}
	})
	return p
}

// invite starts a call, and returns at once.
func (p *party) invite(t *testing.T, req *sip.Request) *sipgo.DialogClientSession {
	t.Helper()
	dialogs := sipgo.DialogUA{Client: p.client, ContactHDR: *p.contact.Clone()}
	dialog, err := dialogs.WriteInvite(t.Context(), req)
	require.NoError(t, err)
	return dialog
}

// confirm waits for a call's 200, and sends the ACK.
func confirm(t *testing.T, dialog *sipgo.DialogClientSession) *sipgo.DialogClientSession {
	t.Helper()
	require.NoError(t, dialog.WaitAnswer(bounded(t), sipgo.AnswerOptions{}))
	require.NoError(t, dialog.Ack(bounded(t)))
	return dialog
}

// callScripted makes a call that a scripted peer answers with a Contact, and returns that scripted peer too.
func (p *party) callScripted(t *testing.T, req *sip.Request, requests <-chan received, contact string) (*sipgo.DialogClientSession, *scriptedConn) {
	t.Helper()
	dialog := p.invite(t, req)
	invite := take(t, requests)
	invite.reply(200, contactHeader(contact))
	confirm(t, dialog)
	require.Equal(t, sip.ACK, take(t, requests).Method)
	return dialog, invite.peer
}

// call makes a call from a scripted peer, and returns the 200 and the callee's end of the dialog.
func (a *scriptedConn) call(t *testing.T, callee *party, invite rawRequest) (*sip.Response, *sipgo.DialogServerSession) {
	t.Helper()
	invite.method = sip.INVITE
	res := a.ask(t, invite)
	require.Equal(t, 200, res.StatusCode)
	a.send(rawRequest{method: sip.ACK, dialog: res})
	return res, take(t, callee.answered)
}

// calleeOn returns a party that proves b.test, and serves a transport.
func calleeOn(t *testing.T, transport string, edits ...func(*sipgotrust.Config)) *party {
	n := newNode(t, certFor("b.test"), edits...)
	n.listen(t, transport)
	return newParty(n, "sip:bob@bob.invalid;transport="+strings.ToLower(transport))
}

// hangUp sends a BYE in the background.
func hangUp(t *testing.T, dialog interface{ Bye(context.Context) error }) <-chan error {
	ctx := bounded(t)
	return goAndReport(func() error { return dialog.Bye(ctx) })
}

// writeInvite starts a call by sipgo's dialog helpers.
func writeInvite(t *testing.T, client *sipgo.Client, invite *sip.Request) *sipgo.DialogClientSession {
	t.Helper()
	dialogs := sipgo.DialogUA{Client: client, ContactHDR: sip.ContactHeader{Address: uriOf("sips:alice.invalid")}}
	call, err := dialogs.WriteInvite(t.Context(), invite)
	require.NoError(t, err)
	return call
}

// confirmedCall starts a call, waits for its 200 and acknowledges that.
func confirmedCall(t *testing.T, client *sipgo.Client, invite *sip.Request) *sipgo.DialogClientSession {
	t.Helper()
	call := writeInvite(t, client, invite)
	require.NoError(t, call.WaitAnswer(bounded(t), sipgo.AnswerOptions{}))
	require.NoError(t, call.Ack(t.Context()))
	return call
}
