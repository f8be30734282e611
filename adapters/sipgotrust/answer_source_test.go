package sipgotrust_test

import (
	"context"
	"fmt"
	"net"
	"runtime"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// sipgo matches a response by its branch alone, wherever it comes from.
func TestAnswerCountsOnlyFromWhomWeAsked(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name, transport string
			cert            *testpki.Cert
			want            string
		}{
			{"not over UDP", "UDP", nil, "486"},
			{"not over TCP", "TCP", nil, "486"},
			{"not over WS", "WS", nil, "486"},
			{"not from an anonymous client", transport, nil, "486"},
			{"not from another domain", transport, certFor("c.test"), "486"},
			{"from the same domain on another connection", transport, certFor("b.test"), "302"},
		} {
			t.Run(tt.name, func(t *testing.T) {
				server := scriptedB(t, transport)
				client := newNode(t, certFor("b.test")).knowing(transport, server)
				other := dialScripted(t, client.listen(t, tt.transport), tt.transport, tt.cert)
				for _, method := range of(sip.MESSAGE, sip.INVITE) {
					outcome := client.later(t, request(method, "sips:b.test", transport))
					asked := take(t, server.requests)
					other.write(asked.response(302).String())
					other.ask(t, rawRequest{method: sip.OPTIONS})
					if tt.want == "486" {
						time.Sleep(lull / 3)
						asked.reply(486)
					}
					assert.Equal(t, tt.want, take(t, outcome), method)
				}
			})
		}
	})
}

func TestAnswerFromAnotherServerThatWeDialledIsIgnored(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		b, c := scriptedB(t, transport), newScriptedServer(t, transport, certFor("c.test").Config())
		client := newNode(t, nil, newZone().ranked("b.test", transport, b.port()).ranked("c.test", transport, c.port()).use)
		fromB := client.later(t, request(sip.MESSAGE, "sips:b.test", transport))
		fromC := client.later(t, request(sip.MESSAGE, "sips:c.test", transport))
		toB, toC := take(t, b.requests), take(t, c.requests)
		toC.peer.write(toB.response(302).String())
		toC.reply(200)
		require.Equal(t, "200", take(t, fromC))
		time.Sleep(lull)
		toB.reply(486)
		assert.Equal(t, "486", take(t, fromB))
	})
}

func TestStrayProvisionalDoesNotStopFailover(t *testing.T) {
	t.Parallel()
	silent, backup := scriptedB(t, "TLS"), scriptedB(t, "TLS")
	client := clientOf(t, "TLS", steady, silent.port(), backup.port())
	other := dialScripted(t, client.listen(t, "UDP"), "UDP", nil)
	outcome := client.later(t, request(sip.INVITE, "sips:b.test", ""))
	other.write(take(t, silent.requests).response(180).String())
	take(t, backup.requests).reply(486)
	assert.Equal(t, "486", take(t, outcome))
}

func TestStray200IsNoFork(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "TLS")
	client := newNode(t, nil).knowing("TLS", server)
	other := dialScripted(t, client.listen(t, "UDP"), "UDP", nil)
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), request(sip.INVITE, "sips:b.test", "")))
	forks := make(chan *sip.Response, 2)
	require.True(t, tx.OnRetransmission(func(res *sip.Response) { forks <- res }))
	invite := take(t, server.requests)
	invite.reply(200)
	take(t, tx.Responses())

	other.write(invite.response(200).String())
	other.ask(t, rawRequest{method: sip.OPTIONS})
	time.Sleep(lull)
	fork := invite.reply(200)
	assert.Equal(t, fork.To().Value(), take(t, forks).To().Value())
}

var challengeForAToken = `Bearer realm="r", authz_server="https://as.test"`

// doWithToken runs Do in the background. beforeToken runs between a challenge and the retry.
func doWithToken(t *testing.T, n *node, req *sip.Request, beforeToken func()) <-chan error {
	ctx := bounded(t)
	trustsAS := siptrust.ChallengeChooser{Trusted: testpki.Must(siptrust.NewTrustedServers("https://as.test"))}
	return goAndReport(func() error {
		return errorOf(sipgotrust.Do(ctx, n.client, req, trustsAS, func(context.Context, siptrust.Challenge) (string, error) {
			beforeToken()
			return "secret", nil
		}))
	})
}

// inDialogOf builds a request to the Contact of a 200 that we received.
func inDialogOf(res *sip.Response, method sip.RequestMethod, transport string) *sip.Request {
	req := sip.NewRequest(method, res.Contact().Address)
	req.SetTransport(transport)
	for _, name := range of("From", "To", "Call-ID") {
		sip.CopyHeaders(name, res, req)
	}
	req.AppendHeader(&sip.CSeqHeader{SeqNo: res.CSeq().SeqNo + 1, MethodName: method})
	return req
}

func TestTokenGoesOnlyToTheDomainThatChallenged(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name, contactProves string
			getsToken           bool
		}{
			{"the Contact is another domain's", "c.test", false},
			{"the Contact proves the challenger's domain", "b.test", true},
		} {
			t.Run(tt.name, func(t *testing.T) {
				challenger, contact := scriptedB(t, transport), newNode(t, certFor(tt.contactProves)).serve(transport)
				dns := newZone().ranked("b.test", transport, challenger.port()).ranked("c.test", transport, contact.port())
				alice := newParty(newNode(t, nil, dns.use), "sips:alice.invalid")
				call, _ := alice.callScripted(t, request(sip.INVITE, "sips:bob@b.test", transport), challenger.requests, "sips:bob@c.test")

				done := doWithToken(t, alice.node, inDialogOf(call.InviteResponse, sip.BYE, transport), challenger.cut)
				take(t, challenger.requests).reply(401, sip.NewHeader("WWW-Authenticate", challengeForAToken))
				err := take(t, done)
				if !tt.getsToken {
					assert.Empty(t, contact.arrivals)
					require.ErrorIs(t, err, siptrust.ErrDomainMismatch)
					assert.NotContains(t, err.Error(), "secret")
					return
				}
				require.NoError(t, err)
				assert.Equal(t, "Bearer secret", take(t, contact.arrivals).GetHeader("Authorization").Value())
			})
		}
	})
}

// A request of this dialog may go to b.test or to c.test, but c.test's token may not.
func TestTokenOfAContactDoesNotGoToTheDialogsDomain(t *testing.T) {
	t.Parallel()
	first, challenger := scriptedB(t, "TLS"), newScriptedServer(t, "TLS", certFor("c.test").Config())
	dialogsDomain := newNode(t, certFor("b.test")).serve("TLS")
	dns := newZone().ranked("b.test", "TLS", first.port()).ranked("c.test", "TLS", challenger.port())
	alice := newParty(newNode(t, nil, dns.use), "sips:alice.invalid")
	call, _ := alice.callScripted(t, request(sip.INVITE, "sips:bob@b.test", "TLS"), first.requests, "sips:bob@c.test")
	first.cut()

	done := doWithToken(t, alice.node, inDialogOf(call.InviteResponse, sip.BYE, "TLS"), func() {
		dns.ranked("c.test", "TLS", dialogsDomain.port())
		challenger.cut()
	})
	take(t, challenger.requests).reply(401, sip.NewHeader("WWW-Authenticate", challengeForAToken))
	require.ErrorIs(t, take(t, done), siptrust.ErrDomainMismatch)
	assert.Empty(t, dialogsDomain.arrivals)
}

// closeReporter tells when sipgo has let go of a connection.
type closeReporter struct {
	net.Conn
	closed chan<- struct{}
}

func (c closeReporter) Close() error {
	defer func() {
		select {
		case c.closed <- struct{}{}:
		default:
		}
	}()
	return c.Conn.Close()
}

// It does not run in parallel, so that the next connection is likely to get the last one's memory.
func TestClosedFlowDoesNotReachTheNextPhoneAtItsAddress(t *testing.T) {
	for _, transport := range streams {
		t.Run(transport, func(t *testing.T) {
			registrar, nat := newNode(t, certFor("b.test")), newSink(t)
			closings := make(chan chan struct{}, 1)
			registrar.listenOn(transport, allFrom(nat.Addr(), registrar.line), func(conn net.Conn) net.Conn {
				closed := make(chan struct{}, 1)
				closings <- closed
				return closeReporter{conn, closed}
			})
			var old []sipgotrust.Flow
			for range 20 {
				phone := dialScripted(t, registrar.port(), transport, nil)
				phone.ask(t, rawRequest{method: sip.REGISTER})
				flow := take(t, registrar.arrivals).flow
				require.NotContains(t, old, flow)
				for _, gone := range old {
					require.ErrorIs(t, registrar.within(t, patience, downFlow(gone, sip.OPTIONS)), net.ErrClosed)
				}
				outcome := registrar.later(t, downFlow(flow, sip.MESSAGE))
				got := take(t, phone.requests)
				require.Equal(t, sip.MESSAGE, got.Method)
				got.reply(200)
				require.Equal(t, "200", take(t, outcome))

				require.NoError(t, phone.conn.Close())
				take(t, take(t, closings))
				old = append(old, flow)
				runtime.GC()
			}
			assert.Zero(t, nat.count(), "a Flow is never dialled")
		})
	}
}

func TestErrorSaysThatADestinationNeedsARoute(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		edge := newNode(t, certFor("edge.carrier.test")).serve(transport)
		dns := newZone().host("edge.carrier.test", "127.0.0.1").ranked("carrier.test", transport, edge.port())
		client := newNode(t, nil, dns.use)
		edgeAddress := fmt.Sprint("edge.carrier.test:", edge.port())
		message := func() *sip.Request { return request(sip.MESSAGE, "sips:bob@carrier.test", transport) }

		byDestination := message()
		byDestination.SetDestination(edgeAddress)
		_, err := client.do(t, byDestination)
		require.ErrorIs(t, err, siptrust.ErrDomainMismatch)
		assert.Contains(t, err.Error(), "Route")

		_, err = client.do(t, message())
		require.ErrorIs(t, err, siptrust.ErrDomainMismatch)
		assert.NotContains(t, err.Error(), "Route", "DNS chose this server, and not the caller")

		byRoute := message()
		byRoute.AppendHeader(sip.NewHeader("Route", "<sips:"+edgeAddress+";lr>"))
		status, err := client.do(t, byRoute)
		require.NoError(t, err, "the cure works")
		assert.Equal(t, 200, status)
	})
}
