package interop

import (
	"context"
	"fmt"
	"net/netip"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// bystanderProxy does not record-route, and answers 404 to a request within a dialog.
// It does relay the ACK: the caller is ours too, and nothing shows it to leave the proxy out.
const bystanderProxy = `
request_route {
	if (has_totag() && !is_method("ACK")) {
		sl_send_reply("404", "Not here");
		exit;
	}
	remove_hf("Route");
	t_relay();
}
`

// A call comes to us through Kamailio, and we hang up (RFC 3261, Section 12.2.1.1).
func TestKamailioThatDoesNotRecordRoute(t *testing.T) {
	const fromCaller, fromKamailio = sip.StatusOK, sip.StatusNotFound
	ca := testpki.NewRoot("CA")
	k := runKamailio(t, ca, kamailioCertificate(ca), bystanderProxy)

	for _, row := range []struct {
		name     string
		contact  string // the caller's; empty means the address of its listener
		proves   string // the domain in the caller's certificate
		stopped  bool   // nothing listens where a.test leads
		answered int
	}{
		{name: "the BYE goes to a sips Contact", contact: "sips:alice@a.test", proves: "a.test", answered: fromCaller},
		{name: "the BYE goes to a Contact that names TLS", contact: "sip:alice@a.test;transport=tls", proves: "a.test", answered: fromCaller},
		{name: "the proxy is tried when the Contact is down", contact: "sips:alice@a.test", proves: "a.test", stopped: true, answered: fromKamailio},
		{name: "the proxy is tried when the Contact proves another domain", contact: "sips:alice@a.test", proves: "c.test", answered: fromKamailio},
		{name: "the proxy is kept for an address, which may be behind a NAT", proves: "a.test", answered: fromKamailio},
	} {
		t.Run(row.name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()

			caller := newService(t, sipgotrust.Config{Policy: k.policy, TLS: ca.Leaf("URI:sip:" + row.proves).Config(),
				Allow: siptrust.AllowAny(), Locator: locating(t, "kamailio.test", k.v4[siptrust.TLS].Port)})
			caller.server.OnBye(func(req *sip.Request, tx sip.ServerTransaction) { respond(req, tx, fromCaller) })
			callerAddr := caller.listen(caller.server.ServeTLS)
			contact := row.contact
			if contact == "" {
				contact = fmt.Sprintf("sips:alice@%v", callerAddr)
			}
			published := callerAddr.Port()
			if row.stopped {
				published = freePorts(t, "127.0.0.1", 1)[0]
			}

			callee := newService(t, sipgotrust.Config{Policy: k.policy, TLS: ca.Leaf("URI:sip:b.test").Config(),
				Allow: siptrust.AllowAny(), Locator: locating(t, "a.test", published)})
			calleeAddr, answered := callee.answering(t)

			invite := sip.NewRequest(sip.INVITE, uriOf(fmt.Sprintf("sip:bob@%v;transport=tls", calleeAddr)))
			invite.AppendHeader(sip.NewHeader("Route", "<sips:kamailio.test;lr>"))
			dialogs := sipgo.DialogUA{Client: caller.client, ContactHDR: sip.ContactHeader{Address: uriOf(contact)}}
			calling, err := dialogs.WriteInvite(ctx, invite)
			require.NoError(t, err)
			require.NoError(t, calling.WaitAnswer(ctx, sipgo.AnswerOptions{}))
			require.NoError(t, calling.Ack(ctx))

			called := take(t, answered)
			require.Nil(t, called.InviteRequest.RecordRoute())
			res, err := called.Do(ctx, sip.NewRequest(sip.BYE, called.InviteRequest.Contact().Address))
			require.NoError(t, err)
			assert.Equal(t, row.answered, res.StatusCode)
		})
	}
}

// answering serves TLS, answers one call, and hands that over once it has its ACK.
func (s service) answering(t *testing.T) (netip.AddrPort, <-chan *sipgo.DialogServerSession) {
	t.Helper()
	var dialogs *sipgo.DialogServerCache
	ready, answered := make(chan struct{}), make(chan *sipgo.DialogServerSession, 1)
	s.server.OnInvite(func(req *sip.Request, tx sip.ServerTransaction) {
		<-ready
		call := testpki.Must(dialogs.ReadInvite(req, tx))
		assert.NoError(t, call.Respond(sip.StatusOK, "OK", nil))
		answered <- call
	})
	s.server.OnAck(func(req *sip.Request, tx sip.ServerTransaction) {
		<-ready
		_ = dialogs.ReadAck(req, tx) // if it fails, no call is handed over
	})
	addr := s.listen(s.server.ServeTLS)
	dialogs = sipgo.NewDialogServerCache(s.client, sip.ContactHeader{Address: uriOf(fmt.Sprintf("sip:bob@%v;transport=tls", addr))})
	close(ready)
	return addr, answered
}
