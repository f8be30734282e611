package interop

import (
	"context"
	"fmt"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A call goes from one of our services to Kamailio, and from there to another.
func TestKamailioTrunk(t *testing.T) {
	k := startKamailio(t)
	onlyKamailio := testpki.Must(siptrust.AllowDomains("kamailio.test"))
	caller := newService(t, sipgotrust.Config{Policy: k.policy, TLS: k.ca.Leaf("URI:sip:a.test").Config(), Allow: onlyKamailio,
		Locator: locating(t, "kamailio.test", k.v4[siptrust.TLS].Port)})
	callee := newService(t, sipgotrust.Config{Policy: k.policy, TLS: k.ca.Leaf("URI:sip:b.test").Config(), Allow: onlyKamailio})
	contact := func(s service) sip.ContactHeader {
		return sip.ContactHeader{Address: uriOf(fmt.Sprintf("sip:x@%v;transport=tls", s.listen(s.server.ServeTLS)))}
	}
	var answering *sipgo.DialogServerCache
	ready, answered, byes := make(chan struct{}), make(chan *sipgo.DialogServerSession, 1), make(chan *sipgotrust.Agent, 1)
	for _, s := range []service{caller, callee} {
		s.server.OnNoRoute(func(req *sip.Request, tx sip.ServerTransaction) {
			<-ready
			assert.True(t, testpki.Must(s.Peer(tx)).Is("kamailio.test"))
			switch req.Method {
			case sip.INVITE:
				call := testpki.Must(answering.ReadInvite(req, tx))
				assert.NoError(t, call.Respond(200, "OK", nil))
				answered <- call
			case sip.ACK:
				assert.NoError(t, answering.ReadAck(req, tx))
			default:
				respond(req, tx, 200)
				byes <- s.Agent
			}
		})
	}
	dialogs, bob := sipgo.DialogUA{Client: caller.client, ContactHDR: contact(caller)}, contact(callee)
	answering = sipgo.NewDialogServerCache(callee.client, bob)
	close(ready)

	for _, hangsUp := range []service{caller, callee} {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		invite := sip.NewRequest(sip.INVITE, bob.Address)
		invite.AppendHeader(sip.NewHeader("Route", "<sips:kamailio.test;lr>"))
		calling, err := dialogs.WriteInvite(ctx, invite)
		require.NoError(t, err)
		require.NoError(t, calling.WaitAnswer(ctx, sipgo.AnswerOptions{}))
		assert.Equal(t, "127.0.0.1", calling.InviteResponse.RecordRoute().Address.Host)
		require.NoError(t, calling.Ack(ctx))
		if called := take(t, answered); hangsUp == caller {
			require.NoError(t, calling.Bye(ctx))
		} else {
			require.NoError(t, called.Bye(ctx))
		}
		assert.NotSame(t, hangsUp.Agent, take(t, byes))
	}
}

func TestFailoverBetweenTwoKamailios(t *testing.T) {
	ca := testpki.NewRoot("CA")
	second := startKamailioUnder(t, ca).v4[siptrust.TLS].Port
	var first uint16
	var clients []service
	answeredBy := func(s service, busy uint16) string {
		res, err := s.client.Do(t.Context(), sip.NewRequest(sip.OPTIONS, uriOf(fmt.Sprintf("sips:busy-at-%d@kamailio.test", busy))))
		require.NoError(t, err)
		return res.Reason
	}
	t.Run("both run", func(inner *testing.T) {
		first = startKamailioUnder(inner, ca).v4[siptrust.TLS].Port
		for range 2 {
			clients = append(clients, newService(t, sipgotrust.Config{Policy: siptrust.Policy{Roots: ca.Pool()},
				TLS: ca.Leaf("URI:sip:a.test").Config(), Locator: locating(t, "kamailio.test", first, second)}))
			assert.Equal(inner, fmt.Sprint(first), answeredBy(clients[len(clients)-1], 0))
		}
		assert.Equal(inner, fmt.Sprint(second), answeredBy(clients[0], first), "after a 503")
		assert.Equal(inner, fmt.Sprint(second), answeredBy(clients[0], 0), "and for a while")
	})
	assert.Equal(t, fmt.Sprint(second), answeredBy(clients[1], 0), "once the first has stopped")
}
