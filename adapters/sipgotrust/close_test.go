package sipgotrust_test

import (
	"bufio"
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// overflow is more than the buffers of two sockets hold.
var overflow = make([]byte, 16<<20)

func overflowing(req *sip.Request) *sip.Request {
	req.SetBody(overflow)
	return req
}

// A cabled is a client and a server with a connection open between them, through a cable.
type cabled struct {
	client, server *node
	cable          *cable
	first          arrival
}

func newCabled(t *testing.T, transport string) cabled {
	t.Helper()
	c := cabled{server: newNode(t, certFor("b.test"), endless)}
	c.cable = newCable(t, c.server.listen(t, transport))
	c.client = clientOf(t, transport, endless, c.cable.port())
	t.Cleanup(c.cable.cut) // before the nodes close, so that a failure does not hang
	require.NoError(t, c.client.within(t, patience, options(transport)))
	c.first = take(t, c.server.arrivals)
	return c
}

func TestCloseReturnsWhileAPeerDoesNotRead(t *testing.T) {
	overEach(t, streams, func(t *testing.T, transport string) {
		// Each returns the node that writes, and the end of its write.
		for name, write := range map[string]func(*testing.T, cabled) (*node, <-chan error){
			"a request": func(t *testing.T, c cabled) (*node, <-chan error) {
				c.cable.shut()
				return c.client, goAndReport(func() error { return c.client.within(t, time.Hour, overflowing(options(transport))) })
			},
			"an ACK down a Flow": func(_ *testing.T, c cabled) (*node, <-chan error) {
				c.cable.shut()
				return c.server, goAndReport(func() error { return c.server.client.WriteRequest(overflowing(downFlow(c.first.flow, sip.ACK))) })
			},
			"a response": func(t *testing.T, c cabled) (*node, <-chan error) {
				written := make(chan error, 1)
				c.server.handle(func(req *sip.Request, tx sip.ServerTransaction) {
					c.cable.shut()
					written <- tx.Respond(sip.NewResponseFromRequest(req, 200, "OK", overflow))
				})
				c.client.later(t, options(transport))
				return c.server, written
			},
		} {
			t.Run(name, func(t *testing.T) {
				c := newCabled(t, transport)
				writer, written := write(t, c)
				take(t, c.cable.waiting)
				require.NoError(t, take(t, goAndReport(writer.Close)))
				_ = take(t, written) // it has to end, but may have reported success when it was queued
			})
		}
	})
}

func TestCallerLeavesAStuckWriteAtItsDeadline(t *testing.T) {
	overEach(t, streams, func(t *testing.T, transport string) {
		c := newCabled(t, transport)
		c.cable.shut()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		stuck := goAndReport(func() error { return errorOf(c.client.client.Do(ctx, overflowing(options(transport)))) })
		take(t, c.cable.waiting)

		for _, method := range of(sip.OPTIONS, sip.INVITE) {
			behind := goAndReport(func() error { return c.client.within(t, time.Millisecond, request(method, "sip:b.test", transport)) })
			require.ErrorIs(t, take(t, behind), context.DeadlineExceeded, method)
		}
		cancel()
		require.ErrorIs(t, take(t, stuck), context.Canceled)
	})
}

// A heldConn stops at a gate between reading bytes and handing them to sipgo.
type heldConn struct {
	net.Conn
	buffered *bufio.Reader
	gate     *gate
}

func (c heldConn) Read(p []byte) (int, error) {
	if _, err := c.buffered.Peek(1); err != nil {
		return 0, err
	}
	c.gate.pass()
	return c.buffered.Read(p)
}

// countWaiting makes a node's handlers wait for the end of their transactions, and counts those that do.
func countWaiting(t *testing.T, n *node) *atomic.Int64 {
	waiting := new(atomic.Int64)
	n.handle(func(_ *sip.Request, tx sip.ServerTransaction) {
		waiting.Add(1)
		select {
		case <-tx.Done():
			waiting.Add(-1)
		case <-t.Context().Done():
		}
	})
	return waiting
}

func TestRequestThatIsReadJustBeforeClose(t *testing.T) {
	overEach(t, append(of("UDP"), streams...), func(t *testing.T, transport string) {
		server, via, held := newNode(t, certFor("b.test")), newSink(t), newGate(t)
		port := server.port()
		if transport == "UDP" {
			port = server.serveHeldUDP(t, held)
		} else {
			server.listenOn(transport, server.line, func(conn net.Conn) net.Conn { return heldConn{conn, bufio.NewReader(conn), held} })
		}
		phone := dialScripted(t, port, transport, nil)
		phone.ask(t, rawRequest{method: sip.REGISTER})
		waiting := countWaiting(t, server)

		held.shut()
		phone.send(rawRequest{method: sip.MESSAGE, via: via.Addr().String()})
		take(t, held.waiting)
		closed := goAndReport(server.Close)
		time.Sleep(lull) // Close may wait for the reader, or may not
		held.open()
		require.NoError(t, take(t, closed))

		time.Sleep(lull)
		assert.Zero(t, via.count(), "the Via is not dialled")
		eventually(t, func() bool { return waiting.Load() == 0 })
	})
}

func TestCloseAmidRequests(t *testing.T) {
	overEach(t, streams, func(t *testing.T, transport string) {
		via := newSink(t)
		var handlers []*atomic.Int64
		for range 10 {
			server := newNode(t, certFor("b.test"))
			handlers = append(handlers, countWaiting(t, server))
			phone := dialScripted(t, server.listen(t, transport), transport, nil)
			sent := goAndReport(func() error {
				for range 200 {
					phone.send(rawRequest{method: sip.MESSAGE, via: via.Addr().String()})
				}
				return nil
			})
			take(t, server.arrivals)
			require.NoError(t, take(t, goAndReport(server.Close)))
			server.cut()
			require.NoError(t, take(t, sent))
		}
		time.Sleep(lull)
		assert.Zero(t, via.count(), "the Via is not dialled")
		for _, waiting := range handlers {
			eventually(t, func() bool { return waiting.Load() == 0 })
		}
	})
}

func TestNoBackupIsDialledAfterClose(t *testing.T) {
	overEach(t, streams, func(t *testing.T, transport string) {
		silent, backup := scriptedB(t, transport), newSink(t)
		client := clientOf(t, transport, endless, silent.port(), backup.port())
		outcome := client.later(t, request(sip.INVITE, "sip:b.test", transport))
		take(t, silent.requests)
		require.NoError(t, client.Close())
		assert.NotContains(t, take(t, outcome), "deadline")
		time.Sleep(lull)
		assert.Equal(t, of(1, 0), of(silent.count(), backup.count()))
	})
}

func TestHandlerMayClose(t *testing.T) {
	overEach(t, streams, func(t *testing.T, transport string) {
		server, closed := newNode(t, certFor("b.test")), make(chan error, 1)
		server.handle(func(_ *sip.Request, tx sip.ServerTransaction) {
			err := server.Close()
			<-tx.Done()
			closed <- err
		})
		phone := dialScripted(t, server.listen(t, transport), transport, nil)
		phone.send(rawRequest{method: sip.MESSAGE})
		require.NoError(t, take(t, closed))
		take(t, phone.ended)
	})
}

func TestCloseEndsARequestWhoseDialHangs(t *testing.T) {
	overEach(t, of("TLS", "WSS", "WS"), func(t *testing.T, transport string) {
		server := scriptedB(t, transport)
		server.shut()
		client := clientOf(t, transport, endless, server.port())
		sent := goAndReport(func() error { return client.within(t, time.Hour, options(transport)) })
		take(t, server.waiting)
		require.NoError(t, take(t, goAndReport(client.Close)))
		require.ErrorIs(t, take(t, sent), net.ErrClosed)
	})
}

// A logGate stops sipgo at a gate when it is about to make a connection. By then it has missed in
// its pool, and it is yet to look there again.
type logGate struct {
	slog.Handler
	gate *gate
}

func (logGate) Enabled(context.Context, slog.Level) bool { return true }
func (h logGate) WithAttrs([]slog.Attr) slog.Handler     { return h }

func (h logGate) Handle(_ context.Context, record slog.Record) error {
	if record.Message == "Creating connection" {
		h.gate.pass()
	}
	return nil
}

func TestCloseWhileARequestLeavesForAPeerThatOnceAskedUs(t *testing.T) {
	overEach(t, of("UDP", "TCP", "WS"), func(t *testing.T, transport string) {
		held := newGate(t)
		logger := sip.WithTransportLayerLogger(slog.New(logGate{slog.DiscardHandler, held}))
		agent := testpki.Must(sipgotrust.New(sipgotrust.Config{}, sipgo.WithUserAgentTransportLayerOptions(logger)))
		n := &node{Agent: agent, line: newLine(t), server: testpki.Must(sipgo.NewServer(agent.UA())), client: testpki.Must(agent.NewClient())}
		peer := dialScripted(t, n.listen(t, transport), transport, nil)
		peer.ask(t, rawRequest{method: sip.OPTIONS})
		address := peer.conn.LocalAddr().String()
		agent.UA().TransportLayer().Pool(transport).Delete(address) // as when Close has emptied the pool

		held.shut()
		outcome := n.later(t, request(sip.OPTIONS, "sip:"+address, transport))
		take(t, held.waiting)
		require.NoError(t, agent.Close())
		held.open()
		assert.Contains(t, take(t, outcome), "closed")
	})
}

func TestCloseUnderTrafficInBothDirections(t *testing.T) {
	for _, transport := range append(of("UDP"), streams...) {
		t.Run(transport, func(t *testing.T) {
			for range 10 {
				ends := of(newNode(t, certFor("b.test")), newNode(t, certFor("b.test")))
				ports := of(ends[0].listen(t, transport), ends[1].listen(t, transport))
				var callers sync.WaitGroup
				ctx, stop := context.WithCancel(t.Context())
				for i, n := range ends {
					n.zone.point(transport, ports[1-i])
					if !overTLS(transport) { // so that each is the source of the other's requests
						n.client = testpki.Must(n.NewClient(sipgo.WithClientConnectionAddr(loopbackAt(ports[i]))))
					}
					for range 4 {
						callers.Go(func() {
							for range 100 {
								_, _ = n.client.Do(ctx, options(transport)) // which may fail in any way, but must return
							}
						})
					}
				}
				take(t, ends[0].arrivals)
				take(t, ends[1].arrivals)
				for _, n := range ends {
					require.NoError(t, take(t, goAndReport(n.Close)))
				}
				require.NoError(t, take(t, goAndReport(func() error { callers.Wait(); return nil })))
				stop()
			}
		})
	}
}
