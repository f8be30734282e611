package sipgotrust_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestNewRefuses(t *testing.T) {
	layers := of(sipgo.WithUserAgentTransportLayerOptions(), sipgo.WithUserAgentTransactionLayerOptions())
	for says, err := range map[string]error{
		"Timeout":      errorOf(sipgotrust.New(sipgotrust.Config{Timeout: -1})),
		"SCTP":         errorOf(sipgotrust.New(sipgotrust.Config{Locator: siptrust.Locator{Transports: of(siptrust.SCTP)}})),
		"Policy.Roots": errorOf(sipgotrust.New(sipgotrust.Config{TLS: &tls.Config{RootCAs: ca.Pool()}})),
		"both":         errorOf(sipgotrust.New(sipgotrust.Config{}, layers...)),
		"is nil":       errorOf(sipgotrust.New(sipgotrust.Config{}, nil)),
		"EOF":          errorOf(sipgotrust.New(sipgotrust.Config{}, func(*sipgo.UserAgent) error { return io.EOF })),
	} {
		verdict.Require(t, err, siptrust.ErrConfig, says)
	}
}

func TestEitherLayersOptionsAreTheCallers(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test")).serve("TLS")
	for _, option := range of(sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerConnectionReuse(false)),
		sipgo.WithUserAgentTransactionLayerOptions(sip.WithTransactionLayerTerminateOnConnClose())) {
		agent := testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: trusting}, option))
		req := request(sip.OPTIONS, "sips:b.test", "")
		req.SetDestination(server.Addr().String())
		assert.Equal(t, server.Addr().String(), testpki.Must(testpki.Must(agent.NewClient()).Do(t.Context(), req)).Source())
		require.NoError(t, agent.Close())
	}
}

func TestNilAndZeroArguments(t *testing.T) {
	n := newNode(t, nil)
	for _, agent := range of(nil, new(sipgotrust.Agent)) {
		for _, err := range of(errorOf(agent.NewClient()), errorOf(agent.Peer(nil)), agent.Update(trusting, nil), agent.Close(),
			errorOf(agent.Listener(n.line).Accept()), errorOf(agent.ServerConfig().GetConfigForClient(nil))) {
			require.ErrorIs(t, err, siptrust.ErrConfig)
		}
	}
	nothing := n.Agent.Listener(nil)
	for _, err := range of(errorOf(nothing.Accept()), errorOf(n.Peer((*sip.ServerTx)(nil))), errorOf(n.NewClient(nil)), errorOf(n.NewClient(sipgo.WithClientAddr("x"))),
		errorOf(n.client.Do(t.Context(), request(sip.OPTIONS, "sips:b.test", ""), sipgo.ClientRequestDecreaseMaxForward)),
		errorOf(sipgotrust.Do(t.Context(), nil, nil, siptrust.ChallengeChooser{}, nil))) {
		require.ErrorIs(t, err, siptrust.ErrConfig)
	}
	require.NoError(t, nothing.Close())
	assert.NotNil(t, nothing.Addr())
	assert.Zero(t, n.Flow(nil))
	sipgotrust.Flow{}.Bind(nil)
	sipgotrust.Protect(nil, nil)(nil, new(sip.ServerTx))
	sipgotrust.Protect(nil, nil)(new(sip.Request), nil)
	require.ErrorIs(t, errorOf(n.Peer(new(sip.ServerTx))), siptrust.ErrConfig)
	for _, header := range of("Via", "CSeq", "") {
		req, ctx := request(sip.OPTIONS, "sips:b.test", ""), map[bool]context.Context{true: t.Context()}[header != ""]
		require.NoError(t, sipgo.ClientRequestBuild(n.client, req))
		req.RemoveHeader(header)
		require.ErrorIs(t, errorOf(n.client.TxRequester.Request(ctx, req)), siptrust.ErrConfig, header)
	}
}

// TestMain finds any goroutine that stays.
func TestCloseEndsEverything(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		silent, stuck := scriptedB(t, transport), newLine(t)
		n := newNode(t, certFor("b.test")).knowing(transport, silent)
		listener, served := n.Agent.Listener(n.line), make(chan error, 1)
		go func() {
			served <- map[string]func(net.Listener) error{"TLS": n.server.ServeTLS, "WSS": n.server.ServeWSS}[transport](listener)
		}()
		shaking := testpki.Must(net.Dial("tcp", n.Addr().String()))
		defer shaking.Close()
		open := dialScripted(t, n.port(), transport, nil)
		waiting := n.later(t, request(sip.INVITE, "sips:b.test", transport))
		take(t, silent.requests)
		dialling := n.knowing(transport, stuck).later(t, request(sip.OPTIONS, "sips:b.test", transport))
		dialled := testpki.Must(stuck.Accept())

		require.NoError(t, n.Close())
		for _, conn := range of(shaking, dialled) {
			requireClosed(t, conn)
		}
		open.requireClosed(t)
		assert.NotContains(t, take(t, waiting)+take(t, dialling), "deadline")
		for _, err := range of(take(t, served), n.ping(t, transport), n.Update(trusting, nil), errorOf(n.Agent.Listener(stuck).Accept())) {
			require.ErrorIs(t, err, net.ErrClosed)
		}
		assert.Empty(t, n.refusals)
	})
}

// exhausted fails its first Accepts as a process with no descriptors left does.
type exhausted struct {
	net.Listener
	errs []syscall.Errno
}

func (e *exhausted) Accept() (net.Conn, error) {
	if errs := e.errs; len(errs) > 0 {
		e.errs = errs[1:]
		return nil, &net.OpError{Op: "accept", Err: os.NewSyscallError("accept", errs[0])}
	}
	return e.Listener.Accept()
}

func TestListenerOutlastsALackOfDescriptors(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test"))
	server.serveOn("TLS", server.Agent.Listener(&exhausted{server.line, of(syscall.EMFILE, syscall.ENFILE)}))
	require.NoError(t, newNode(t, nil).knowing("TLS", server).ping(t, "TLS"))
}

func TestDialBeforeServingKeepsTheListeningPort(t *testing.T) {
	t.Parallel()
	n := newNode(t, nil).knowing("TLS", newNode(t, certFor("b.test")).serve("TLS"))
	n.Agent.Listener(n.line)
	require.NoError(t, n.ping(t, "TLS"))
	assert.Equal(t, of(int(n.port())), n.UA().TransportLayer().ListenPorts("tls"))
}

func TestClosedConnectionsLeaveTheTables(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for name, listener := range listeners {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				server := newNode(t, certFor("b.test"))
				client := newNode(t, nil).knowing(transport, server.serveOn(transport, listener(server)))
				for range 60 {
					require.NoError(t, client.ping(t, transport))
					server.cut()
				}
				most := map[bool]int{true: 16 * 4}[name == "by ServerConfig"] // since the last sweep
				eventually(t, func() bool { return sipgotrust.Entries(server.Agent) <= most && sipgotrust.Entries(client.Agent) == 0 })
			})
		}
	})
}

// leaving accepts clients that have already left.
type leaving struct {
	net.Listener
	left int
}

func (l *leaving) Accept() (net.Conn, error) {
	if l.left--; l.left < 0 {
		return l.Listener.Accept()
	}
	near, far := net.Pipe()
	return near, far.Close()
}

func TestListenerOutlastsMoreHandshakesThanItRunsAtOnce(t *testing.T) {
	server := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) { c.OnRefused = func(net.Addr, error) {} })
	server.serveOn("TLS", server.Agent.Listener(&leaving{server.line, 16384 + 1}))
	require.NoError(t, newNode(t, nil).knowing("TLS", server).ping(t, "TLS"))
}

func TestFailedHandshakeClosesItsSocket(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test")).serve("TLS")
	toServer, stranger := testpki.Must(net.Dial("tcp", server.Addr().String())), newLine(t)
	defer toServer.Close()
	outcome := newNode(t, nil).knowing("TLS", stranger).later(t, request(sip.OPTIONS, "sips:b.test", ""))
	for _, conn := range of(toServer, testpki.Must(stranger.Accept())) {
		testpki.Must(io.WriteString(conn, "SIP/2.0 400 Bad Request\r\n\r\n"))
		require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
		requireClosed(t, conn)
	}
	assert.Contains(t, take(t, outcome), "TLS handshake with b.test")
}

func TestCloseWaitsForOnRefused(t *testing.T) {
	t.Parallel()
	called, ended := make(chan bool), new(atomic.Bool)
	server := newNode(t, certFor("b.test"), func(c *sipgotrust.Config) {
		c.OnRefused = func(net.Addr, error) { close(called); time.Sleep(brief); ended.Store(true) }
	}).serve("TLS")
	client := testpki.Must(net.Dial("tcp", server.Addr().String()))
	defer client.Close()
	testpki.Must(io.WriteString(client, "not a handshake"))
	take(t, called)
	require.NoError(t, server.Close())
	assert.True(t, ended.Load())
}
