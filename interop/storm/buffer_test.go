package storm

import (
	"bytes"
	"context"
	"net"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

var defaultReadBuffer = sip.TransportBufferReadSize

// smallReadBuffer holds a message with no body. One that overflows it still fits a datagram.
const smallReadBuffer = 512

// sip.TransportBufferReadSize is most of what an idle phone costs. It is one setting
// for all of a program's transports. These rows say when a program may lower it.
func TestLoweredReadBuffer(t *testing.T) {
	text := func(size int) []byte { return bytes.Repeat([]byte("x"), size) }
	for _, tt := range []struct {
		name              string
		transport         string
		request, response []byte // the bodies
		survives          bool
	}{
		{"TLS joins the pieces of a message", "tls", text(30_000), text(30_000), true},
		{"TCP joins the pieces of a message", "tcp", text(30_000), text(30_000), true},
		{"sipgo drops a piece that is all NUL bytes", "tcp", append(make([]byte, 2*smallReadBuffer), 1), nil, false},
		{"a UDP message that fits arrives", "udp", nil, nil, true},
		{"a longer UDP message is lost", "udp", text(smallReadBuffer), nil, false},
		{"a WSS message that fits arrives", "wss", nil, nil, true},
		{"a longer message to our WSS listener is lost", "wss", text(smallReadBuffer), nil, false},
		{"a WSS connection that we dialled joins the pieces", "wss", nil, text(30_000), true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			const ample, brief = 30 * time.Second, time.Second
			exchange := func(buffer uint16, deadline time.Duration) error {
				sip.TransportBufferReadSize = buffer
				defer func() { sip.TransportBufferReadSize = defaultReadBuffer }()
				return exchangeBodies(t, tt.transport, tt.request, tt.response, deadline)
			}
			require.NoError(t, exchange(defaultReadBuffer, ample))
			if tt.survives {
				assert.NoError(t, exchange(smallReadBuffer, ample))
			} else {
				assert.Error(t, exchange(smallReadBuffer, brief))
			}
		})
	}
}

// exchangeBodies sends a MESSAGE between two new Agents. If it is answered, both
// bodies must be whole.
func exchangeBodies(t *testing.T, transport string, request, response []byte, deadline time.Duration) error {
	t.Helper()
	ca := testpki.NewRoot("CA")
	policy := siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true, AllowIPAddresses: true}
	callee := testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: policy, TLS: ca.Leaf("IP:127.0.0.1").Config()}))
	defer callee.Close()
	caller := testpki.Must(sipgotrust.New(sipgotrust.Config{Policy: policy}))
	defer caller.Close()

	received := make(chan []byte, 1)
	server := testpki.Must(sipgo.NewServer(callee.UA()))
	server.OnMessage(func(req *sip.Request, tx sip.ServerTransaction) {
		received <- req.Body()
		_ = tx.Respond(sip.NewResponseFromRequest(req, sip.StatusOK, "OK", response)) // or the caller says so
	})
	address := listen(t, callee, server, transport)

	var uri sip.Uri
	require.NoError(t, sip.ParseUri("sip:"+address.String()+";transport="+transport, &uri))
	req := sip.NewRequest(sip.MESSAGE, uri)
	req.SetBody(request)
	ctx, cancel := context.WithTimeout(t.Context(), deadline)
	defer cancel()
	res, err := testpki.Must(caller.NewClient()).Do(ctx, req)
	if err != nil {
		return err
	}
	require.Equal(t, sip.StatusOK, res.StatusCode)
	assert.Equal(t, string(request), string(<-received))
	assert.Equal(t, string(response), string(res.Body()))
	return nil
}

// listen serves one transport on loopback, until the test ends.
func listen(t *testing.T, a *sipgotrust.Agent, server *sipgo.Server, transport string) net.Addr {
	t.Helper()
	if transport == "udp" {
		socket := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
		t.Cleanup(func() { _ = socket.Close() })
		go func() { _ = server.ServeUDP(socket) }()
		return socket.LocalAddr()
	}
	listener := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	switch transport {
	case "tcp":
		go func() { _ = server.ServeTCP(listener) }()
	case "tls":
		go func() { _ = server.ServeTLS(a.Listener(listener)) }()
	case "wss":
		go func() { _ = server.ServeWSS(a.Listener(listener)) }()
	}
	return listener.Addr()
}
