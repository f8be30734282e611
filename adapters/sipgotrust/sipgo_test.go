package sipgotrust_test

import (
	"crypto/tls"
	"net"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// TestSipgo pins each fact about plain sipgo that the Agent works around or relies
// on. If a row fails with a later sipgo, look at the workaround that it names.
func TestSipgo(t *testing.T) {
	t.Parallel()
	newUA := func(t *testing.T, options ...sipgo.UserAgentOption) *sipgo.UserAgent {
		ua := testpki.Must(sipgo.NewUA(options...))
		t.Cleanup(func() { _ = ua.Close() })
		return ua
	}
	// serve gives each transaction to the test, and keeps it open.
	serve := func(t *testing.T, ua *sipgo.UserAgent, wrap func(net.Conn) net.Conn) (*line, chan *sip.ServerTx) {
		l, transactions := newLine(t), make(chan *sip.ServerTx, 2)
		ua.TransactionLayer().OnRequest(func(_ *sip.Request, tx *sip.ServerTx) { transactions <- tx })
		go func() {
			_ = ua.TransportLayer().ServeTLS(wrapping{tls.NewListener(l, certFor("b.test").Config()), wrap})
		}()
		return l, transactions
	}
	asItIs := func(c net.Conn) net.Conn { return c }

	t.Run("answerLink: a request whose connection has gone gets the Via's", func(t *testing.T) {
		var ua *sipgo.UserAgent
		var hook func(sip.Message)
		ua = newUA(t, sipgo.WithUserAgentTransportLayerOptions(func(l *sip.TransportLayer) { l.OnMessage(func(msg sip.Message) { hook(msg) }) }))
		hook = func(msg sip.Message) {
			if msg.Via().Port != 0 {
				ua.TransportLayer().Pool("tls").Delete(msg.Source())
			}
		}
		l, transactions := serve(t, ua, asItIs)
		victim := dialWire(t, l.Addr().String(), "TLS", nil)
		victim.send(t, "a.test")
		first := take(t, transactions)
		dialWire(t, l.Addr().String(), "TLS", nil).send(t, victim.LocalAddr().String())
		assert.Same(t, first.Connection(), take(t, transactions).Connection())
	})
	t.Run("connTable: the pool has one slot for each RemoteAddr", func(t *testing.T) {
		ua := newUA(t)
		l, transactions := serve(t, ua, atOneAddress)
		for range 2 {
			dialWire(t, l.Addr().String(), "TLS", nil).send(t, "a.test")
			assert.Equal(t, "192.0.2.1:5061", take(t, transactions).Origin().Source())
		}
		assert.Equal(t, 1, ua.TransportLayer().Pool("tls").Size())
	})
	t.Run("onMessage: a layer's hook comes first, and Laddr is left alone", func(t *testing.T) {
		l, transactions := serve(t, newUA(t, sipgo.WithUserAgentTransactionLayerOptions(func(l *sip.TransactionLayer) {
			l.Transport().OnMessage(func(msg sip.Message) { time.Sleep(20 * time.Millisecond); msg.(*sip.Request).Laddr.Zone = "mark" })
		})), asItIs)
		dialWire(t, l.Addr().String(), "TLS", nil).send(t, "a.test")
		tx := take(t, transactions)
		assert.Equal(t, "mark", tx.Origin().Laddr.Zone)
		require.Error(t, sip.ServerTransactionContext(tx).Err(), "until: that context is born cancelled")
	})
	t.Run("newUA: a layer's options replace earlier ones", func(t *testing.T) {
		newUA(t, sipgo.WithUserAgentTransportLayerOptions(func(*sip.TransportLayer) { t.Error("it ran") }), sipgo.WithUserAgentTransportLayerOptions())
	})
	t.Run("handover: the first listener gives the port", func(t *testing.T) {
		ua, first, second := newUA(t), newLine(t), newLine(t)
		for _, l := range of(first, second) {
			require.NoError(t, l.Close())
			require.Error(t, ua.TransportLayer().ServeTLS(l), "listener: any error ends the serving")
		}
		assert.Equal(t, int(first.port()), ua.TransportLayer().GetListenPort("tls"))
	})
	t.Run("conn.Close: it is called under the pool's lock", func(t *testing.T) {
		ua, closing, release := newUA(t), make(chan bool, 2), make(chan struct{})
		l, _ := serve(t, ua, func(c net.Conn) net.Conn { return slowToClose{c, closing, release} })
		require.NoError(t, dialWire(t, l.Addr().String(), "TLS", nil).Close())
		take(t, closing)
		size := make(chan int, 1)
		go func() { size <- ua.TransportLayer().Pool("tls").Size() }()
		time.Sleep(50 * time.Millisecond)
		assert.Empty(t, size)
		close(release)
	})
	t.Run("wishOf and hopOf: sips is UDP, and Clone pins it with a destination", func(t *testing.T) {
		clone := request(sip.INVITE, "sips:b.test", "").Clone()
		assert.Equal(t, of("UDP", "b.test:5060", "b.test:0"), of(clone.MessageData.Transport(), clone.MessageData.Destination(), clone.Recipient.HostPort()))
	})
	t.Run("nextURI: Route misses a list", func(t *testing.T) {
		req := request(sip.INVITE, "sips:b.test", "")
		req.AppendHeader(sip.NewHeader("Route", "<sip:a.test;lr>, <sip:c.test;lr>"))
		assert.Nil(t, req.Route())
	})
	t.Run("invite: CANCEL is matched by the Via's host and port too", func(t *testing.T) {
		key := func(via string) string {
			req := request(sip.INVITE, "sips:b.test", "")
			req.AppendHeader(sip.NewHeader("Via", "SIP/2.0/TLS "+via+";branch=z9hG4bKx"))
			req.AppendHeader(&sip.CSeqHeader{MethodName: sip.INVITE})
			return testpki.Must(sip.ServerTxKeyMake(req))
		}
		assert.NotEqual(t, key("a.test:1"), key("a.test:2"))
	})
	t.Run("fillContact: a TxRequester keeps the helper from it", func(t *testing.T) {
		n := newNode(t, nil).knowing("TLS", newPuppet(t, "TLS"))
		dialog := testpki.Must((&sipgo.DialogUA{Client: n.client}).Invite(t.Context(), uriOf("sips:b.test"), nil))
		assert.Zero(t, dialog.InviteRequest.Contact().Address.Port)
	})
}

type slowToClose struct {
	net.Conn
	closing chan<- bool
	release <-chan struct{}
}

func (s slowToClose) Close() error {
	s.closing <- true
	<-s.release
	return s.Conn.Close()
}
