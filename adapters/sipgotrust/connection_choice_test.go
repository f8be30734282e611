package sipgotrust_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestWhichTransportARequestTakes(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test")).serve("TLS")
	web, tcp := newLine(t), newLine(t)
	server.serveOn("WSS", server.Agent.Listener(web)).serveOn("TCP", tcp)
	udp := server.serveUDP(t)
	route := func(value string) func(*sip.Request) *sip.Request {
		return func(req *sip.Request) *sip.Request { req.AppendHeader(sip.NewHeader("Route", value)); return req }
	}
	to := func(l interface{ Addr() net.Addr }) func(*sip.Request) *sip.Request {
		return func(req *sip.Request) *sip.Request { req.SetDestination(l.Addr().String()); return req }
	}
	at := func(l *line) string { return fmt.Sprint("host.test:", l.port()) }
	for _, tt := range []struct {
		name, uri, set string
		edit           func(*sip.Request) *sip.Request
		allowed        []siptrust.Transport
		want           string
		err            error
	}{
		{name: "sips", uri: "sips:b.test", want: "TLS"},
		{name: "sip, by the Locator's order", uri: "sip:b.test", want: "TLS"},
		{name: "and by the caller's", uri: "sip:b.test", allowed: of(siptrust.TCP, siptrust.TLS), want: "TCP"},
		{name: "a clone of sips", uri: "sips:b.test", edit: (*sip.Request).Clone, want: "TLS"},
		{name: "a clone of sip", uri: "sip:b.test", edit: (*sip.Request).Clone, want: "TLS"},
		{name: "sips set to UDP", uri: "sips:b.test", set: "UDP", want: "TLS"},
		{name: "sips over TCP", uri: "sips:b.test;transport=tcp", want: "TLS"},
		{name: "UDP", uri: "sip:b.test", set: "udp", want: "UDP"},
		{name: "UDP by the URI", uri: "sip:b.test;Transport=UDP", want: "UDP"},
		{name: "UDP that the Locator lacks", uri: "sip:b.test", set: "UDP", allowed: of(siptrust.TLS), want: "TLS"},
		{name: "TCP that the Locator lacks", uri: "sip:b.test", set: "TCP", allowed: of(siptrust.TLS), err: siptrust.ErrNoSIPServer},
		{name: "TLS that the Locator lacks", uri: "sips:b.test", allowed: of(siptrust.UDP), want: "TLS"},
		{name: "set to TLS, against the URI", uri: "sip:b.test;transport=udp", set: "tls", want: "TLS"},
		{name: "TLS by the URI, against the setting", uri: "sip:b.test;transport=tls", set: "TCP", want: "TLS"},
		{name: "TLS by the Via", uri: "sip:b.test", allowed: of(siptrust.UDP), want: "TLS", edit: func(req *sip.Request) *sip.Request {
			req.AppendHeader(sip.NewHeader("Via", "SIP/2.0/TLS a.test;branch=z9hG4bKx"))
			return req
		}},
		{name: "WSS", uri: "sip:b.test", set: "WSS", edit: to(web), want: "WSS"},
		{name: "sips with ws", uri: "sips:b.test;transport=ws", edit: to(web), want: "WSS"},
		{name: "sips with the Locator's WSS", uri: "sips:b.test", allowed: of(siptrust.UDP, siptrust.WSS), edit: to(web), want: "WSS"},
		{name: "sips by a clear Route", uri: "sips:c.test", edit: route("<sip:b.test;transport=udp;lr>"), want: "TLS"},
		{name: "a Route that is a list", uri: "tel:1", edit: route(`"a, b" <sips:b.test;lr>, <sip:c.test>`), want: "TLS"},
		{name: "maddr", uri: fmt.Sprintf("sips:b.test:%d;maddr=127.0.0.1", server.port()), want: "TLS"},
		{name: "a port", uri: "sip:" + at(tcp), set: "TCP", want: "TCP"},
		{name: "a destination moves the dial", uri: "sips:b.test", edit: to(server), want: "TLS"},
		{name: "and never the domain", uri: "sips:c.test", edit: to(server), err: siptrust.ErrDomainMismatch},
		{name: "the Route's domain counts", uri: "sips:b.test", edit: route("<sips:c.test;lr>"), err: siptrust.ErrDomainMismatch},
		{name: "WSS is verified", uri: "sip:c.test", set: "WSS", edit: to(web), err: siptrust.ErrDomainMismatch},
		{name: "an unknown transport", uri: "sip:b.test", set: "QUIC", err: sip.ErrTransportNotSuported},
		{name: "one in the URI", uri: "sip:b.test;transport=sctp", err: siptrust.ErrConfig},
		{name: "TLS by the Via, against the URI", uri: "sip:b.test;transport=tcp", want: "TLS", edit: func(req *sip.Request) *sip.Request {
			req.AppendHeader(sip.NewHeader("Via", "SIP/2.0/TLS a.test;branch=z9hG4bKy"))
			return req
		}},
		{name: "a clone that is then set to TLS", uri: "sips:b.test", want: "TLS", edit: func(req *sip.Request) *sip.Request {
			req = req.Clone()
			req.SetTransport("TLS")
			return req
		}},
		{name: "tel, to a destination", uri: "tel:1", set: "TCP", edit: to(tcp), want: "TCP"},
		{name: "but not over TLS", uri: "tel:1", set: "TLS", edit: to(server), err: siptrust.ErrInvalidURI},
		{name: "no SIP URI", uri: "tel:1", err: siptrust.ErrInvalidURI},
		{name: "a bad host", uri: "sips:b..test", err: siptrust.ErrInvalidURI},
		{name: "a bad Route", uri: "sips:b.test", edit: route("<sips:b.test"), err: siptrust.ErrMalformedHeader},
		{name: "a browser", uri: "sips:x.invalid;transport=ws", err: siptrust.ErrNoSIPServer},
	} {
		t.Run(tt.name, func(t *testing.T) {
			client := newNode(t, nil, func(c *sipgotrust.Config) { c.Locator.Transports = tt.allowed }).knowing("TLS", server)
			client.zone.point("TCP", tcp.port())
			client.zone.point("UDP", udp)
			req := request(sip.OPTIONS, tt.uri, tt.set)
			if tt.edit != nil {
				req = tt.edit(req)
			}
			destination := req.MessageData.Destination()
			verdict.Require(t, errorOf(client.do(t, req)), tt.err)
			if tt.err == nil {
				got := take(t, server.arrivals)
				assert.Equal(t, of(tt.want, tt.want), of(got.Transport(), got.Via().Transport))
			}
			assert.Empty(t, server.arrivals)
			assert.Equal(t, destination, req.MessageData.Destination(), "the caller's request is not pinned")
		})
	}
}

func TestRequestsShareOneConnection(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test", "c.test")).serve(transport)
		client := newNode(t, nil).knowing(transport, server)
		var wg sync.WaitGroup
		for i := range 200 {
			wg.Go(func() {
				assert.NoError(t, errorOf(client.do(t, request(sip.OPTIONS, of("sips:b.test", "sips:c.test")[i%2], transport))))
			})
		}
		wg.Wait()
		assert.Equal(t, 1, server.count())
		require.ErrorIs(t, errorOf(client.do(t, request(sip.OPTIONS, "sips:d.test", transport))), siptrust.ErrDomainMismatch)
		require.NoError(t, client.ping(t, transport))
		assert.Equal(t, 2, server.count())
	})
}

func TestTenantsAtOneAddressGetAConnectionEach(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, nil, func(c *sipgotrust.Config) {
			c.TLS = &tls.Config{GetCertificate: testpki.Must(trusting.CertificateSelector(certFor("b.test").TLS(), certFor("c.test").TLS()))}
		}).serve(transport)
		client := newNode(t, nil).knowing(transport, server)
		var wg sync.WaitGroup
		for i := range 20 {
			wg.Go(func() {
				assert.NoError(t, errorOf(client.do(t, request(sip.OPTIONS, of("sips:b.test", "sips:c.test")[i%2], transport))))
			})
		}
		wg.Wait()
		assert.Equal(t, 2, server.count())
		for range 20 {
			got, back := take(t, server.arrivals), request(sip.OPTIONS, "sips:phone.invalid", "")
			got.flow.Bind(back)
			testpki.Must(server.do(t, back))
			assert.True(t, take(t, client.arrivals).peer.Is(got.Recipient.Host))
		}
	})
}

func TestConnectionThatAPeerOpenedServesItsDomain(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test")).serve("TLS")
	require.NoError(t, newNode(t, certFor("a.test")).knowing("TLS", server).ping(t, "TLS"))
	source := take(t, server.arrivals).Source()
	for uri, ok := range map[string]bool{"sips:a.test": true, "sips:c.test": false, "sips:a.test;transport=ws": false} {
		req := request(sip.OPTIONS, uri, "")
		req.SetDestination(source)
		assert.Equal(t, ok, errorOf(server.do(t, req)) == nil, uri)
	}
}

func TestOtherClientsCannotGoAroundTheAgent(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		server := newNode(t, certFor("b.test")).serve(transport)
		client := newNode(t, nil).knowing(transport, server)
		require.NoError(t, client.ping(t, transport))
		got := take(t, server.arrivals)
		for from, destination := range map[*node]string{client: server.Addr().String(), server: got.Source()} {
			req := request(sip.OPTIONS, "sips:c.test", transport)
			req.SetDestination(destination)
			require.ErrorContains(t, errorOf(testpki.Must(sipgo.NewClient(from.UA())).Do(t.Context(), req)), "around the Agent")
		}

		// As diago's Register does.
		req := request(sip.REGISTER, fmt.Sprint("sips:127.0.0.1:", server.serveUDP(t)), "")
		require.NoError(t, sipgo.ClientRequestRegisterBuild(client.client, req))
		require.ErrorContains(t, errorOf(client.UA().TransactionLayer().Request(t.Context(), req)), "around the Agent")
		assert.Empty(t, server.arrivals)
	})
}

func TestPeerThatDoesNotRead(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test"), hasty).serve("TLS")
	cable := newCable(t, server.port())
	dialScripted(t, cable.port(), "TLS", nil).ask(t, rawRequest{method: sip.MESSAGE})
	flow := take(t, server.arrivals).flow
	cable.shut()
	for {
		req := request(sip.ACK, "sips:phone.invalid", "")
		req.SetBody(make([]byte, 1<<20))
		flow.Bind(req)
		if err := server.client.WriteRequest(req); err != nil {
			require.ErrorIs(t, err, net.ErrClosed)
			return
		}
	}
}
