package interop

import (
	"context"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/emiago/diago"
	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// documentedDiago has the client of docs/sipgo.md. Its ports are 0 where it does not listen.
func documentedDiago(s service, udpPort, tlsPort int, transports ...diago.Transport) *diago.Diago {
	client := testpki.Must(s.NewClient(sipgo.WithClientNAT(), sipgo.WithClientHostname("127.0.0.1"), sipgo.WithClientPort(tlsPort),
		sipgo.WithClientConnectionAddr(fmt.Sprint("127.0.0.1:", udpPort))))
	options := []diago.DiagoOption{diago.WithServer(s.server), diago.WithClient(client)}
	for _, transport := range transports {
		options = append(options, diago.WithTransport(transport))
	}
	return diago.NewDiago(s.UA(), options...)
}

// plainCallee is diago on plain sipgo. It answers each call, and then leaves it to handle.
func plainCallee(t *testing.T, transport string, handle func(*diago.DialogServerSession)) (uri sip.Uri) {
	t.Helper()
	ua, port := testpki.Must(sipgo.NewUA()), int(freePorts(t, "127.0.0.1", 1)[0])
	t.Cleanup(func() { _ = ua.Close() })
	callee := diago.NewDiago(ua, diago.WithTransport(diago.Transport{Transport: transport, BindHost: "127.0.0.1", BindPort: port}))
	require.NoError(t, callee.ServeBackground(t.Context(), func(call *diago.DialogServerSession) {
		if media, err := call.Answer(diago.AnswerOptions{}); assert.NoError(t, err) {
			defer func() { _ = media.Close() }()
			handle(call)
		}
	}))
	return sip.Uri{User: "bob", Host: "127.0.0.1", Port: port}
}

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// The callee finds such a caller only by the port in its Contact.
func TestDiagoCallerWithNoListener(t *testing.T) {
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			acked, done := make(chan struct{}), make(chan error, 2)
			uri := plainCallee(t, transport, func(call *diago.DialogServerSession) {
				<-acked
				done <- call.ReInvite(bounded(t)) // whose 200 has the Contact for its ACK, and for the BYE
				done <- call.Hangup(bounded(t))
			})
			caller := documentedDiago(newService(t, sipgotrust.Config{}), 0, 0, diago.Transport{Transport: transport, BindHost: "127.0.0.1"})
			call, media, err := caller.Invite(bounded(t), uri, diago.InviteOptions{Transport: transport})
			require.NoError(t, err)
			defer func() { _, _ = media.Close(), call.Close() }()
			require.NotZero(t, call.InviteRequest.Contact().Address.Port)

			close(acked)
			require.NoError(t, take(t, done))
			require.NoError(t, take(t, done))
			take(t, call.Context().Done())
		})
	}
}

func TestDiagoOnUDPAndTLSWithOneClient(t *testing.T) {
	ca := testpki.NewRoot("CA")
	policy, invites := siptrust.Policy{Roots: ca.Pool()}, make(chan *sip.Request, 1)
	answer := func(call *diago.DialogServerSession) {
		invites <- call.InviteRequest
		<-call.Context().Done()
	}
	callees := []sip.Uri{plainCallee(t, "udp", answer)}
	for range 2 {
		_, port := newDiago(t, sipgotrust.Config{Policy: policy, TLS: ca.Leaf("URI:sip:127.0.0.1").Config(), Allow: siptrust.AllowAny()},
			func(call *diago.DialogServerSession, _ siptrust.Peer) {
				if _, err := call.Answer(diago.AnswerOptions{}); assert.NoError(t, err) {
					answer(call)
				}
			})
		callees = append(callees, sip.Uri{Scheme: "sips", User: "bob", Host: "127.0.0.1", Port: int(port)})
	}

	s := newService(t, sipgotrust.Config{Policy: policy, TLS: ca.Leaf("URI:sip:a.test").Config()})
	socket := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer socket.Close()
	udpPort, tlsPort := socket.LocalAddr().(*net.UDPAddr).Port, int(freePorts(t, "127.0.0.1", 1)[0])
	caller := documentedDiago(s, udpPort, tlsPort, diago.Transport{Transport: "udp", BindHost: "127.0.0.1", BindPort: udpPort},
		diago.Transport{Transport: "tls", BindHost: "127.0.0.1", BindPort: tlsPort, TLSConf: s.ServerConfig()})
	secure := s.Listener(testpki.Must(net.Listen("tcp", fmt.Sprint("127.0.0.1:", tlsPort))))
	go func() { _ = s.server.ServeTLS(secure) }()
	go func() { _ = s.server.ServeUDP(socket) }()
	layer := s.UA().TransportLayer()
	require.Eventually(t, func() bool {
		return layer.Pool("udp").Get(socket.LocalAddr().String()) != nil && len(layer.ListenPorts("tls")) > 0
	},
		patience, time.Millisecond)

	for _, uri := range callees {
		transport, port := "udp", udpPort
		if uri.IsEncrypted() {
			transport, port = "tls", tlsPort
		}
		call, media, err := caller.Invite(bounded(t), uri, diago.InviteOptions{Transport: transport})
		require.NoError(t, err, transport)
		invite := take(t, invites)
		assert.Equal(t, port, invite.Via().Port)
		assert.Equal(t, transport == "udp", invite.Source() == socket.LocalAddr().String())
		require.NoError(t, call.Hangup(bounded(t)))
		_, _ = media.Close(), call.Close()
	}
}
