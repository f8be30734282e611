package sipgotrust_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// TestSipgo pins each fact about plain sipgo that the Agent works around or relies on. If a row
// fails with a later sipgo, look at the code that it names. A name with no package is in
// internal/bridge.
func TestSipgo(t *testing.T) {
	t.Parallel()
	for _, facts := range of(sipgoSetUp, sipgoListeners, sipgoPool, sipgoHooks, sipgoMessages, sipgoClients, sipgoTransactions, sipgoClose) {
		facts(t)
	}
}

func sipgoSetUp(t *testing.T) {
	t.Run("newUA: a layer's options replace earlier ones", func(t *testing.T) {
		newPlainUA(t, sipgo.WithUserAgentTransportLayerOptions(func(*sip.TransportLayer) { t.Error("ours ran") }), sipgo.WithUserAgentTransportLayerOptions())
		newPlainUA(t, sipgo.WithUserAgentTransactionLayerOptions(func(*sip.TransactionLayer) { t.Error("ours ran") }), sipgo.WithUserAgentTransactionLayerOptions())
	})
	t.Run("newUA: sipgo dials TLS and WSS with the user agent's config", func(t *testing.T) {
		refused := errors.New("refused")
		ua := newPlainUA(t, sipgo.WithUserAgenTLSConfig(&tls.Config{
			InsecureSkipVerify: true, // each handshake fails below
			VerifyConnection:   func(tls.ConnectionState) error { return refused },
		}))
		for _, transport := range of("TLS", "WSS") {
			req := ua.built(sip.OPTIONS, transport, loopbackAt(scriptedB(t, transport).port()))
			require.ErrorIs(t, ua.TransportLayer().WriteMsg(req), refused, transport)
		}
	})
	t.Run("newUA: without reuse, sipgo does not look in its pool", func(t *testing.T) {
		ua := newPlainUA(t, sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerConnectionReuse(false)))
		ua.pool("TLS").Add(undialable, new(poolEntry))
		require.Error(t, ua.TransportLayer().WriteMsg(ua.built(sip.OPTIONS, "TLS", undialable)))
		sip.WithTransportLayerConnectionReuse(true)(ua.TransportLayer())
		require.NoError(t, ua.TransportLayer().WriteMsg(ua.built(sip.OPTIONS, "TLS", undialable)))
	})
	t.Run("closedConnection and unpooledSecureDials: before a dial, sipgo asserts the type of what is in its pool", func(t *testing.T) {
		for _, reuse := range of(true, false) {
			tcp := new(sip.TransportTCP)
			ua := newPlainUA(t, sipgo.WithUserAgentTransportLayerOptions(
				sip.WithTransportLayerConnectionReuse(reuse), sip.WithTransportLayerTransports(sip.TransportsConfig{TCP: tcp})))
			nowhere := sip.Addr{IP: net.IPv4(127, 0, 0, 1), Port: 1 << 16}
			ua.pool("TCP").Add(nowhere.String(), new(poolEntry))
			dial := func() { _, _ = tcp.CreateConnection(t.Context(), sip.Addr{}, nowhere, nil) }
			if reuse {
				assert.Panics(t, dial)
			} else {
				assert.NotPanics(t, dial)
			}
		}
	})
	t.Run("clearTransports: a TCP dial has a minute", func(t *testing.T) {
		tcp := new(sip.TransportTCP)
		newPlainUA(t, sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerTransports(sip.TransportsConfig{TCP: tcp})))
		assert.Equal(t, time.Minute, tcp.DialerCreate(nil).Timeout)
	})
}

func sipgoListeners(t *testing.T) {
	t.Run("handover: only a listener gives sipgo a connection", func(t *testing.T) {
		for method := range reflect.TypeFor[*sip.TransportLayer]().Methods() {
			for parameter := range method.Type.Ins() {
				assert.False(t, parameter.Implements(reflect.TypeFor[net.Conn]()), method.Name)
			}
		}
	})
	t.Run("handover: ServeTLS reads any stream, and calls it TLS", func(t *testing.T) {
		ua, l := newPlainUA(t), newLine(t)
		go func() { _ = ua.TransportLayer().ServeTLS(l) }()
		dialScripted(t, l.port(), "TCP", nil).send(rawRequest{method: sip.OPTIONS})
		assert.Equal(t, "TLS", take(t, ua.transactions).Origin().Transport())
	})
	t.Run("handover: ServeWSS waits for the peer's upgrade", func(t *testing.T) {
		ua, l := newPlainUA(t), newLine(t)
		go func() { _ = ua.TransportLayer().ServeWSS(l) }()
		dialScripted(t, l.port(), "WS", nil)
	})
	t.Run("handover.Addr: the first listener gives the port", func(t *testing.T) {
		ua, first, second := newPlainUA(t), newLine(t), newLine(t)
		for _, l := range of(first, second) {
			require.NoError(t, l.Close())
			require.Error(t, ua.TransportLayer().ServeTLS(l))
		}
		assert.Equal(t, int(first.port()), ua.TransportLayer().GetListenPort("tls"))
	})
	t.Run("Listener: RemoteAddr is called in the accept loop", func(t *testing.T) {
		held, accepted := newGate(t), new(atomic.Int64)
		held.shut()
		l := newPlainUA(t).serve(t, "TCP", func(c net.Conn) net.Conn {
			accepted.Add(1)
			return disguised{c, func() net.Addr { held.pass(); return c.RemoteAddr() }}
		})
		dialScripted(t, l.port(), "TCP", nil)
		dialScripted(t, l.port(), "TCP", nil)
		take(t, held.waiting)
		time.Sleep(glance)
		assert.EqualValues(t, 1, accepted.Load())
	})
	t.Run("link.Read: any end but EOF is logged as an error", func(t *testing.T) {
		for end, isLogged := range map[error]bool{io.EOF: false, io.ErrUnexpectedEOF: true} {
			logged := make(signalWriter, 10)
			logger := slog.New(slog.NewTextHandler(logged, &slog.HandlerOptions{Level: slog.LevelError}))
			ua := newPlainUA(t, sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerLogger(logger)))
			l := ua.serve(t, "TCP", func(c net.Conn) net.Conn { return unreadable{c, end} })
			take(t, dialScripted(t, l.port(), "TCP", nil).ended)
			assert.Equal(t, isLogged, len(logged) > 0, end)
		}
	})
}

func sipgoPool(t *testing.T) {
	t.Run("sourceTable: the pool has one slot for each RemoteAddr", func(t *testing.T) {
		ua := newPlainUA(t)
		l := ua.serve(t, "TLS", atOneAddress)
		for range 2 {
			dialScripted(t, l.port(), "TLS", nil).message("a.test")
			assert.Equal(t, "192.0.2.1:5061", take(t, ua.transactions).Origin().Source())
		}
		assert.Equal(t, 1, ua.pool("TLS").Size())
	})
	t.Run("carrier: a newcomer takes the slot before its handshake", func(t *testing.T) {
		ua, entry := newPlainUA(t), new(poolEntry)
		ua.pool("TLS").Add("192.0.2.1:5061", entry)
		dialScripted(t, ua.serve(t, "TLS", atOneAddress).port(), "TCP", nil)
		eventually(t, func() bool { return ua.pool("TLS").Get("192.0.2.1:5061") != entry })
	})
	t.Run("claim: the pool has what Accept gave, under the source", func(t *testing.T) {
		for transport, kind := range map[string]sip.Connection{"TLS": new(sip.TCPConnection), "WSS": new(sip.WSConnection)} {
			ua, accepted := newPlainUA(t), make(chan net.Conn, 1)
			l := ua.serve(t, transport, func(c net.Conn) net.Conn { accepted <- c; return c })
			dialScripted(t, l.port(), transport, nil).message("a.test")
			pooled := ua.pool(transport).Get(take(t, ua.transactions).Origin().Source())
			require.IsType(t, kind, pooled)
			assert.Same(t, take(t, accepted), reflect.ValueOf(pooled).Elem().FieldByName("Conn").Interface())
		}
	})
	t.Run("claim and ClearWay: Get counts a user, and Add does not", func(t *testing.T) {
		ua, entry := newPlainUA(t), new(poolEntry)
		ua.pool("TLS").Add(undialable, entry)
		ua.pool("TLS").Get(undialable)
		assert.EqualValues(t, 1, entry.users.Load())
	})
	t.Run("Closed: CloseAndDelete spares another connection's entry", func(t *testing.T) {
		pool := newPlainUA(t).pool("TLS")
		pool.Add(undialable, new(poolEntry))
		require.NoError(t, pool.CloseAndDelete(new(poolEntry), undialable))
		assert.Equal(t, 1, pool.Size())
	})
	t.Run("requestEntry and answerEntry: a request takes what is at its destination, whatever its domain", func(t *testing.T) {
		ua, entry := newPlainUA(t), new(poolEntry)
		ua.pool("TLS").Add(undialable, entry)
		for _, domain := range of("a.test", "b.test") {
			req := ua.built(sip.OPTIONS, "TLS", undialable)
			req.Recipient.Host = domain
			assert.Same(t, entry, testpki.Must(ua.TransportLayer().ClientRequestConnection(t.Context(), req)))
		}
	})
	t.Run("secretAddress and FlowMark: a destination must be an address", func(t *testing.T) {
		ua := newPlainUA(t)
		for _, destination := range of("17", "#", undialable+"#17") {
			ua.pool("TLS").Add(destination, new(poolEntry))
			require.ErrorContains(t, ua.TransportLayer().WriteMsg(ua.built(sip.OPTIONS, "TLS", destination)), "parse address")
		}
	})
	t.Run("openClear: a destination that is not in the pool is dialled", func(t *testing.T) {
		ua, server := newPlainUA(t), newScriptedServer(t, "TCP", nil)
		require.NoError(t, ua.TransportLayer().WriteMsg(ua.built(sip.OPTIONS, "TCP", loopbackAt(server.port()))))
		take(t, server.requests)
	})
	t.Run("answerEntry: a request whose connection has gone gets the Via's", func(t *testing.T) {
		ua := newHookedUA(t, func(layer *sip.TransportLayer, msg sip.Message) {
			if msg.Via().Port != 0 {
				layer.Pool("tls").Delete(msg.Source())
			}
		})
		l := ua.serve(t, "TLS", nil)
		victim := dialScripted(t, l.port(), "TLS", nil)
		victim.message("a.test")
		first := take(t, ua.transactions)
		dialScripted(t, l.port(), "TLS", nil).message(victim.conn.LocalAddr().String())
		assert.Same(t, first.Connection(), take(t, ua.transactions).Connection())
	})
	t.Run("answerEntry: a transaction is between one Ref and one TryClose", func(t *testing.T) {
		entry := new(poolEntry)
		ua := newHookedUA(t, func(layer *sip.TransportLayer, msg sip.Message) { layer.Pool("tcp").Add(msg.Source(), entry) })
		dialScripted(t, ua.serve(t, "TCP", nil).port(), "TCP", nil).send(rawRequest{method: sip.OPTIONS})
		tx := take(t, ua.transactions)
		assert.Same(t, entry, tx.Connection())
		assert.EqualValues(t, 1, entry.users.Load())
		tx.Terminate()
		assert.Zero(t, entry.users.Load())
	})
	t.Run("conns.Conn.Stream: Close is called under the pool's lock", func(t *testing.T) {
		ua, held := newPlainUA(t), newGate(t)
		held.shut()
		l := ua.serve(t, "TLS", func(c net.Conn) net.Conn { return slowToClose{c, held} })
		require.NoError(t, dialScripted(t, l.port(), "TLS", nil).conn.Close())
		take(t, held.waiting)
		assertWaitsFor(t, held, func() { ua.pool("TLS").Size() })
	})
}

func sipgoHooks(t *testing.T) {
	t.Run("newUA and CarrierOf: either layer's hook comes first, and Laddr is left alone", func(t *testing.T) {
		install := func(layer *sip.TransportLayer) {
			layer.OnMessage(func(msg sip.Message) {
				time.Sleep(glance)
				msg.(*sip.Request).Laddr.Zone = "mark"
			})
		}
		for _, option := range of(sipgo.WithUserAgentTransportLayerOptions(install),
			sipgo.WithUserAgentTransactionLayerOptions(func(layer *sip.TransactionLayer) { install(layer.Transport()) })) {
			ua := newPlainUA(t, option)
			dialScripted(t, ua.serve(t, "TLS", nil).port(), "TLS", nil).message("a.test")
			assert.Equal(t, "mark", take(t, ua.transactions).Origin().Laddr.Zone)
		}
	})
	t.Run("onMessage: a hook runs between two reads", func(t *testing.T) {
		for _, transport := range of("TLS", "WSS") {
			reading, sawRead := new(atomic.Bool), make(chan bool, 1)
			ua := newHookedUA(t, func(*sip.TransportLayer, sip.Message) {
				time.Sleep(glance)
				sawRead <- reading.Load()
			})
			l := ua.serve(t, transport, func(c net.Conn) net.Conn { return observedReader{c, reading} })
			dialScripted(t, l.port(), transport, nil).message("a.test")
			assert.False(t, take(t, sawRead), transport)
			take(t, ua.transactions)
		}
	})
	t.Run("shutdown.admit: a request on an unknown transport reaches no handler", func(t *testing.T) {
		ua := newHookedUA(t, func(_ *sip.TransportLayer, msg sip.Message) {
			if msg.CSeq().MethodName == sip.INFO {
				msg.SetTransport("unknown")
			}
		})
		phone := dialScripted(t, ua.serve(t, "TCP", nil).port(), "TCP", nil)
		phone.send(rawRequest{method: sip.INFO})
		phone.send(rawRequest{method: sip.OPTIONS})
		assert.Equal(t, sip.OPTIONS, take(t, ua.transactions).Origin().Method)
		time.Sleep(glance)
		assert.Empty(t, ua.transactions)
	})
	t.Run("awaitedTable: a response is matched by its branch, whoever sends it", func(t *testing.T) {
		ua := newPlainUA(t)
		tx := ua.prepared(t, "TLS", new(poolEntry))
		require.NoError(t, tx.Init())
		stranger := dialScripted(t, ua.serve(t, "TCP", nil).port(), "TCP", nil)
		stranger.write(sip.NewResponseFromRequest(tx.Origin(), 200, "OK", nil).String())
		assert.Equal(t, "TCP", take(t, tx.Responses()).Transport())
	})
}

func sipgoMessages(t *testing.T) {
	t.Run("Snapshot and route.NextHop: sips is UDP, and Clone pins that and a destination", func(t *testing.T) {
		clone := request(sip.INVITE, "sips:b.test", "").Clone()
		assert.Equal(t, of("UDP", "b.test:5060", "b.test:0"), of(clone.MessageData.Transport(), clone.MessageData.Destination(), clone.Recipient.HostPort()))
	})
	t.Run("LocalAddr: Clone keeps Laddr", func(t *testing.T) {
		req := request(sip.INVITE, "sips:b.test", "")
		req.Laddr.Zone = "mark"
		assert.Equal(t, "mark", req.Clone().Laddr.Zone)
	})
	t.Run("cloneHeader: HeaderClone returns four kinds as they are", func(t *testing.T) {
		for _, header := range of[sip.Header](new(sip.CallIDHeader), new(sip.MaxForwardsHeader), new(sip.ExpiresHeader), new(sip.ContentTypeHeader)) {
			assert.Same(t, header, sip.HeaderClone(header), header.Name())
		}
	})
	t.Run("copyWith: a change to a Via that is plain text is lost", func(t *testing.T) {
		req := request(sip.INVITE, "sips:b.test", "")
		req.AppendHeader(sip.NewHeader("Via", "SIP/2.0/TLS a.test;branch=z9hG4bKx"))
		req.Via().Host = "changed.test"
		assert.NotContains(t, req.String(), "changed.test")
	})
	t.Run("fillRport: a response copies the zeros of a padded port", func(t *testing.T) {
		req := newPlainUA(t).built(sip.OPTIONS, "TLS", undialable)
		req.Via().Params.Add("rport", "")
		req.SetSource("192.0.2.1:05061")
		assert.Equal(t, "05061", sip.NewResponseFromRequest(req, 200, "OK", nil).Via().Params.GetOr("rport", ""))
	})
	t.Run("route.nextURI: Route misses a list", func(t *testing.T) {
		req := request(sip.INVITE, "sips:b.test", "")
		req.AppendHeader(sip.NewHeader("Route", "<sip:a.test;lr>, <sip:c.test;lr>"))
		assert.Nil(t, req.Route())
	})
	t.Run("sipgotrust.cancelWith: CANCEL is matched by the Via's host and port too", func(t *testing.T) {
		key := func(via string) string {
			req := request(sip.INVITE, "sips:b.test", "")
			req.AppendHeader(sip.NewHeader("Via", "SIP/2.0/TLS "+via+";branch=z9hG4bKx"))
			req.AppendHeader(&sip.CSeqHeader{MethodName: sip.INVITE})
			return testpki.Must(sip.ServerTxKeyMake(req))
		}
		assert.NotEqual(t, key("a.test:1"), key("a.test:2"))
	})
}

func sipgoClients(t *testing.T) {
	t.Run("fence: a client's address goes on each request, and finds a UDP entry", func(t *testing.T) {
		ua, entry, req := newPlainUA(t), new(poolEntry), request(sip.OPTIONS, "sips:b.test", "")
		ua.pool("UDP").Add("0.0.0.0:65536", entry)
		require.NoError(t, sipgo.ClientRequestBuild(testpki.Must(sipgo.NewClient(ua.UserAgent, sipgo.WithClientConnectionAddr("0.0.0.0:65536"))), req))
		req.SetDestination(undialable)
		assert.Same(t, entry, testpki.Must(ua.TransportLayer().ClientRequestConnection(t.Context(), req)))
	})
	t.Run("fillContact: the dialog helper does it, but not with a TxRequester", func(t *testing.T) {
		ua := newPlainUA(t)
		ua.pool("TLS").Add(undialable, new(poolEntry))
		contactPort := func() int {
			dialog := testpki.Must((&sipgo.DialogUA{Client: ua.client}).WriteInvite(t.Context(), ua.built(sip.INVITE, "TLS", undialable)))
			return dialog.InviteRequest.Contact().Address.Port
		}
		assert.NotZero(t, contactPort())
		ua.client.TxRequester = endedTransaction{}
		assert.Zero(t, contactPort())
	})
	t.Run("Mailbox: Do may take Done before a response that waits", func(t *testing.T) {
		ua := newPlainUA(t)
		ua.client.TxRequester = endedTransaction{}
		eventually(t, func() bool { return errorOf(ua.client.Do(t.Context(), options("TLS"))) != nil })
	})
	t.Run("NewMailbox: WriteRequest leaves its transaction unread and open", func(t *testing.T) {
		client := newPlainUA(t).client
		client.TxRequester = untouchable{}
		assert.NotPanics(t, func() { assert.NoError(t, client.WriteRequest(options("TLS"))) })
	})
}

func sipgoTransactions(t *testing.T) {
	t.Run("Prepare: a new transaction fills in the Via, and writes only at Init", func(t *testing.T) {
		entry := new(poolEntry)
		tx := newPlainUA(t).prepared(t, "TLS", entry)
		assert.Equal(t, entry.LocalAddr().String(), tx.Origin().Via().SentBy())
		assert.Zero(t, entry.writes.Load())
		require.NoError(t, tx.Init())
		assert.EqualValues(t, 1, entry.writes.Load())
	})
	t.Run("Outgoing.Write: sipgo sets no write deadline", func(t *testing.T) {
		for _, transport := range of("TCP", "WS") {
			ua, deadlines := newPlainUA(t), new(atomic.Int64)
			l := ua.serve(t, transport, func(c net.Conn) net.Conn { return observedWriter{c, deadlines} })
			dialScripted(t, l.port(), transport, nil).send(rawRequest{method: sip.OPTIONS})
			require.NoError(t, take(t, ua.transactions).Connection().WriteMsg(ua.built(sip.OPTIONS, transport, undialable)))
			assert.Zero(t, deadlines.Load(), transport)
		}
	})
	t.Run("Outgoing.End: Err waits for a transaction that is ending, and Terminate does not", func(t *testing.T) {
		tx, held := newPlainUA(t).prepared(t, "TLS", new(poolEntry)), newGate(t)
		held.shut()
		tx.OnTerminate(func(string, error) { held.pass() })
		require.NoError(t, tx.Init())
		go tx.Receive(sip.NewResponseFromRequest(tx.Origin(), 200, "OK", nil))
		take(t, tx.Responses())
		take(t, held.waiting)
		require.NoError(t, take(t, goAndReport(func() error { tx.Terminate(); return nil })))
		assertWaitsFor(t, held, func() { _ = tx.Err() })
	})
	t.Run("sipgotrust.check: ServerTransactionContext is cancelled from the start", func(t *testing.T) {
		ua := newPlainUA(t)
		dialScripted(t, ua.serve(t, "TCP", nil).port(), "TCP", nil).send(rawRequest{method: sip.OPTIONS})
		require.Error(t, sip.ServerTransactionContext(take(t, ua.transactions)).Err())
	})
}

func sipgoClose(t *testing.T) {
	t.Run("shutdown: a request that is dispatched after Close dials its Via, and stays open", func(t *testing.T) {
		held, via := newGate(t), newSink(t)
		held.shut()
		ua := newHookedUA(t, func(*sip.TransportLayer, sip.Message) { held.pass() })
		dialScripted(t, ua.serve(t, "TCP", nil).port(), "TCP", nil).send(rawRequest{method: sip.OPTIONS, via: via.Addr().String()})
		take(t, held.waiting)
		require.NoError(t, ua.Close())
		held.open()
		tx := take(t, ua.transactions)
		eventually(t, func() bool { return via.count() == 1 })
		assert.NoError(t, tx.Err())
	})
	t.Run("Close: to end a transaction waits for its write", func(t *testing.T) {
		entry := &poolEntry{held: newGate(t)}
		entry.held.shut()
		ua := newHookedUA(t, func(layer *sip.TransportLayer, msg sip.Message) { layer.Pool("tcp").Add(msg.Source(), entry) })
		dialScripted(t, ua.serve(t, "TCP", nil).port(), "TCP", nil).send(rawRequest{method: sip.OPTIONS})
		tx := take(t, ua.transactions)
		go answering(200)(tx.Origin(), tx)
		take(t, entry.held.waiting)
		assertWaitsFor(t, entry.held, ua.TransactionLayer().Close)
	})
	t.Run("Close: WSS dials past its DialerCreate", func(t *testing.T) {
		refusing := func(net.Addr) ws.Dialer {
			return ws.Dialer{NetDial: func(context.Context, string, string) (net.Conn, error) { return nil, net.ErrClosed }}
		}
		transports := sip.TransportsConfig{WSS: &sip.TransportWSS{TransportWS: &sip.TransportWS{DialerCreate: refusing}}}
		ua, server := newPlainUA(t, sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerTransports(transports))), newSlammer(t)
		require.Error(t, ua.TransportLayer().WriteMsg(ua.built(sip.OPTIONS, "WSS", server.Addr().String())))
		assert.Equal(t, 1, server.count())
	})
}

const (
	// undialable is an address whose port does not exist.
	undialable = "127.0.0.1:65536"

	// glance is how long a row gives sipgo to do what it must not.
	glance = 50 * time.Millisecond
)

// A plainUA is sipgo with no Agent. It gives each server transaction to the test, and keeps it open.
type plainUA struct {
	*sipgo.UserAgent
	client       *sipgo.Client
	transactions chan *sip.ServerTx
}

func newPlainUA(t *testing.T, options ...sipgo.UserAgentOption) *plainUA {
	ua := &plainUA{UserAgent: testpki.Must(sipgo.NewUA(options...)), transactions: make(chan *sip.ServerTx, 2)}
	t.Cleanup(func() { _ = ua.Close() })
	ua.client = testpki.Must(sipgo.NewClient(ua.UserAgent))
	ua.TransactionLayer().OnRequest(func(_ *sip.Request, tx *sip.ServerTx) { ua.transactions <- tx })
	return ua
}

// newHookedUA shows each message to hook before the transaction layer sees it.
func newHookedUA(t *testing.T, hook func(*sip.TransportLayer, sip.Message)) *plainUA {
	return newPlainUA(t, sipgo.WithUserAgentTransportLayerOptions(func(layer *sip.TransportLayer) {
		layer.OnMessage(func(msg sip.Message) { hook(layer, msg) })
	}))
}

func (ua *plainUA) pool(transport string) *sip.ConnectionPool {
	return ua.TransportLayer().Pool(transport)
}

// serve serves a stream transport. wrap, if not nil, sees each connection that sipgo gets.
func (ua *plainUA) serve(t *testing.T, transport string, wrap func(net.Conn) net.Conn) *line {
	l, layer := newLine(t), ua.TransportLayer()
	var listener net.Listener = l
	if overTLS(transport) {
		listener = tls.NewListener(listener, certFor("b.test").Config())
	}
	if wrap != nil {
		listener = wrapping{listener, wrap}
	}
	serve := map[string]func(net.Listener) error{"TLS": layer.ServeTLS, "WSS": layer.ServeWSS, "TCP": layer.ServeTCP, "WS": layer.ServeWS}[transport]
	go func() { _ = serve(listener) }()
	return l
}

// built returns a request with all its headers.
func (ua *plainUA) built(method sip.RequestMethod, transport, destination string) *sip.Request {
	req := request(method, "sip:b.test", transport)
	req.SetDestination(destination)
	_ = sipgo.ClientRequestBuild(ua.client, req) // it fails only without random numbers
	return req
}

// prepared returns the transaction of an OPTIONS that is yet to be written to an entry.
func (ua *plainUA) prepared(t *testing.T, transport string, entry *poolEntry) *sip.ClientTx {
	ua.pool(transport).Add(undialable, entry)
	return testpki.Must(ua.TransactionLayer().NewClientTransaction(t.Context(), ua.built(sip.OPTIONS, transport, undialable)))
}

// assertWaitsFor checks that work ends only once a gate opens.
func assertWaitsFor(t *testing.T, held *gate, work func()) {
	t.Helper()
	done := goAndReport(func() error { work(); return nil })
	time.Sleep(glance)
	assert.Empty(t, done)
	held.open()
	require.NoError(t, take(t, done))
}

// A poolEntry stands in sipgo's pool, and counts what is done to it.
type poolEntry struct {
	users, writes atomic.Int64
	held          *gate // if set, each write passes it
}

func (*poolEntry) LocalAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1} }
func (*poolEntry) Close() error        { return nil }

func (e *poolEntry) Ref(change int) int {
	e.users.Add(int64(change))
	return 1
}

func (e *poolEntry) TryClose() (int, error) { return e.Ref(-1), nil }

func (e *poolEntry) WriteMsg(sip.Message) error {
	e.writes.Add(1)
	if e.held != nil {
		e.held.pass()
	}
	return nil
}

// An endedTransaction is over, and has a response in a buffer. It is its own TxRequester.
type endedTransaction struct{ sip.ClientTransaction }

func (tx endedTransaction) Request(context.Context, *sip.Request) (sip.ClientTransaction, error) {
	return tx, nil
}

func (endedTransaction) Terminate() {}
func (endedTransaction) Err() error { return sip.ErrTransactionTerminated }

func (endedTransaction) Done() <-chan struct{} {
	done := make(chan struct{})
	close(done)
	return done
}

func (endedTransaction) Responses() <-chan *sip.Response {
	responses := make(chan *sip.Response, 1)
	responses <- sip.NewResponse(200, "OK")
	return responses
}

// An untouchable is a transaction whose methods all panic. It is its own TxRequester.
type untouchable struct{ sip.ClientTransaction }

func (tx untouchable) Request(context.Context, *sip.Request) (sip.ClientTransaction, error) {
	return tx, nil
}

// A signalWriter gets a value for each write.
type signalWriter chan struct{}

func (w signalWriter) Write(p []byte) (int, error) {
	w <- struct{}{}
	return len(p), nil
}

type unreadable struct {
	net.Conn
	err error
}

func (c unreadable) Read([]byte) (int, error) { return 0, c.err }

type observedReader struct {
	net.Conn
	reading *atomic.Bool
}

func (c observedReader) Read(p []byte) (int, error) {
	c.reading.Store(true)
	defer c.reading.Store(false)
	return c.Conn.Read(p)
}

type observedWriter struct {
	net.Conn
	deadlines *atomic.Int64
}

func (c observedWriter) SetWriteDeadline(deadline time.Time) error {
	c.deadlines.Add(1)
	return c.Conn.SetWriteDeadline(deadline)
}

type slowToClose struct {
	net.Conn
	held *gate
}

func (c slowToClose) Close() error {
	c.held.pass()
	return c.Conn.Close()
}
