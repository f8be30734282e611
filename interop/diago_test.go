package interop

import (
	"context"
	"fmt"
	"net"
	"testing"

	"github.com/emiago/diago"
	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// externalHost is the address by which a diago service is known outside its NAT.
const externalHost = "127.0.0.2"

// newDiago is set up as docs/sipgo.md says.
func newDiago(t *testing.T, config sipgotrust.Config, handle func(*diago.DialogServerSession, siptrust.Peer)) (*diago.Diago, uint16) {
	t.Helper()
	s, listener := newService(t, config), testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	port, peers := listener.Addr().(*net.TCPAddr).Port, make(chan siptrust.Peer, 1)
	client := testpki.Must(s.NewClient(sipgo.WithClientNAT(), sipgo.WithClientHostname(externalHost), sipgo.WithClientPort(port)))
	dg := diago.NewDiago(s.UA(), diago.WithServer(s.server), diago.WithClient(client),
		diago.WithTransport(diago.Transport{Transport: "tls", BindHost: "127.0.0.1", BindPort: port,
			ExternalHost: externalHost, ExternalPort: port, TLSConf: s.ServerConfig()}),
		diago.WithServerRequestMiddleware(func(next sipgo.RequestHandler) sipgo.RequestHandler {
			return func(req *sip.Request, tx sip.ServerTransaction) {
				peer, err := s.Peer(tx)
				if assert.NoError(t, err); req.IsInvite() {
					peers <- peer
				}
				next(req, tx)
			}
		}))
	dg.HandleFunc(func(call *diago.DialogServerSession) { handle(call, <-peers) })
	secure := s.Listener(listener)
	go func() { _ = s.server.ServeTLS(secure) }()
	return dg, uint16(port)
}

func TestDiagoCallThatEachSideHangsUp(t *testing.T) {
	ca := testpki.NewRoot("CA")
	policy, answered := siptrust.Policy{Roots: ca.Pool()}, make(chan *diago.DialogServerSession, 1)
	_, port := newDiago(t, sipgotrust.Config{Policy: policy, TLS: ca.Leaf("URI:sip:b.test").Config(), Allow: siptrust.AllowAny()},
		func(call *diago.DialogServerSession, peer siptrust.Peer) {
			assert.True(t, peer.Is("a.test"))
			_, err := call.Answer(diago.AnswerOptions{})
			assert.NoError(t, err)
			answered <- call
			<-call.Context().Done()
		})
	caller, callersPort := newDiago(t, sipgotrust.Config{Policy: policy, TLS: ca.Leaf("URI:sip:a.test").Config(), Locator: locating(t, "b.test", port)}, nil)

	for _, callerHangsUp := range []bool{true, false} {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		calling, _, err := caller.Invite(ctx, uriOf("sips:bob@b.test"), diago.InviteOptions{Transport: "tls"})
		require.NoError(t, err)
		called := take(t, answered)
		via := called.InviteRequest.Via()
		assert.Equal(t, fmt.Sprint(externalHost, ":", callersPort), via.SentBy())
		assert.True(t, via.Params.Has("rport"))
		if callerHangsUp {
			require.NoError(t, calling.Hangup(ctx))
		} else {
			require.NoError(t, called.Hangup(ctx))
		}
		take(t, calling.Context().Done())
		take(t, called.Context().Done())
		require.NoError(t, calling.Close())
	}
}

func TestDiagoRegisters(t *testing.T) {
	ca := testpki.NewRoot("CA")
	policy, bindings := siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true}, make(chan binding, 1)
	registrar := newService(t, sipgotrust.Config{Policy: policy, TLS: ca.Leaf("URI:sip:b.test").Config()})
	registrar.server.OnRegister(registrar.registering(bindings))
	phone := newService(t, sipgotrust.Config{Policy: policy, Locator: locating(t, "b.test", registrar.listen(registrar.server.ServeTLS).Port())})
	dg := diago.NewDiago(phone.UA(), diago.WithClient(phone.client), diago.WithTransport(diago.Transport{Transport: "udp", BindHost: "127.0.0.1"}),
		diago.WithTransport(diago.Transport{Transport: "tls", BindHost: "127.0.0.1", TLSConf: phone.ServerConfig()}))
	register := func(uri string) error {
		return testpki.Must(dg.RegisterTransaction(t.Context(), uriOf(uri), diago.RegisterOptions{})).Register(t.Context())
	}

	// While its Contact has no port, diago goes around the client, and sipgo would send this as UDP.
	sink := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer sink.Close()
	require.ErrorContains(t, register(fmt.Sprint("sips:alice@", sink.LocalAddr())), "serve before you register")

	require.NoError(t, dg.ServeBackground(t.Context(), func(*diago.DialogServerSession) {}))
	require.NoError(t, register("sips:alice@b.test;transport=tls"))
	assert.NotZero(t, take(t, bindings).contact.Port)
}
