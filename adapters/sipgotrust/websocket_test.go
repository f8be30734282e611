package sipgotrust_test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func upgradingOn(paths map[string]string) func(*sipgotrust.Config) {
	return func(c *sipgotrust.Config) { c.WSSPath = func(domain string) string { return paths[domain] } }
}

func TestWSSPath(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct{ name, path, want string }{
		{"a path", "/ws", "/ws"},
		{"none is the root", "", "/"},
		{"a query is kept", "/ws?tenant=a&v=2", "/ws?tenant=a&v=2"},
		{"an escape is kept", "/a%2Fb", "/a%2Fb"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			port, upgrades := newWebServer(t, func(*http.Request) bool { return true })
			client := newNode(t, nil, newZone().ranked("b.test", "WSS", port).use, upgradingOn(map[string]string{"b.test": tt.path}))
			require.NoError(t, client.ping(t, "WSS"))
			assert.Equal(t, tt.want, take(t, upgrades).RequestURI)
		})
	}
}

func TestWSSPathThatCouldAddAHeaderIsRefused(t *testing.T) {
	t.Parallel()
	for _, path := range of("/ws HTTP/1.1\r\nCookie: a", "/ws\nCookie: a", "/ws\r", "/ws?a=\r\nCookie: a", "/a b", "/ws\x00") {
		port, upgrades := newWebServer(t, func(*http.Request) bool { return false })
		client := newNode(t, nil, newZone().ranked("b.test", "WSS", port).use, upgradingOn(map[string]string{"b.test": path}))
		err := client.ping(t, "WSS")
		require.ErrorIs(t, err, siptrust.ErrConfig, "%q", path)
		require.ErrorContains(t, err, "WSSPath")
		assert.Empty(t, upgrades)
	}
}

// One certificate proves both domains, but each has its own service behind the web server.
func TestDomainsWithDifferentPathsShareNoConnection(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test", "c.test")).serve("WSS")
	dns := newZone().ranked("b.test", "WSS", server.port()).ranked("c.test", "WSS", server.port())
	client := newNode(t, nil, dns.use, upgradingOn(map[string]string{"b.test": "/b", "c.test": "/c"}))
	for _, uri := range of("sips:b.test", "sips:c.test", "sips:b.test", "sips:c.test") {
		require.NoError(t, client.within(t, patience, request(sip.OPTIONS, uri, "WSS")))
	}
	assert.Equal(t, 2, server.count())
}

func TestWebSocketFrames(t *testing.T) {
	t.Parallel()
	server := scriptedB(t, "WSS")
	client := newNode(t, nil).knowing("WSS", server)
	req := request(sip.MESSAGE, "sips:b.test", "WSS")
	req.SetBody([]byte{0xff})
	tx := testpki.Must(client.client.TransactionRequest(t.Context(), req))
	defer tx.Terminate()
	got := take(t, server.requests)
	assert.Equal(t, req.Body(), got.Body())

	res := sip.NewResponseFromRequest(got.Request, 200, "OK", []byte("a body with no length"))
	res.RemoveHeader("Content-Length")
	text := []byte(res.String())
	for _, frame := range of(ws.NewPingFrame(nil), ws.NewTextFrame([]byte("\r\n")), ws.NewFrame(ws.OpBinary, false, text[:9]),
		ws.NewPingFrame([]byte("within")), ws.NewFrame(ws.OpContinuation, true, text[9:])) {
		require.NoError(t, ws.WriteFrame(got.peer.conn, frame))
	}
	assert.Equal(t, res.Body(), take(t, tx.Responses()).Body())

	for says, frame := range map[string]ws.Frame{"EOF": ws.NewCloseFrame(nil), "not SIP": ws.NewTextFrame([]byte("hello")),
		"too large": ws.NewTextFrame(make([]byte, 1<<17))} {
		outcome := newNode(t, nil).knowing("WSS", server).later(t, request(sip.OPTIONS, "sips:b.test", "WSS"))
		_ = ws.WriteFrame(take(t, server.requests).peer.conn, frame) // the client may leave before the end
		assert.Contains(t, take(t, outcome), says)
	}
}

func TestWebSocketPingsAndAnEmptyBodyWithNoLength(t *testing.T) {
	t.Parallel()
	server := newLine(t)
	outcome := newNode(t, nil).knowing("WSS", server).later(t, request(sip.OPTIONS, "sips:b.test", "WSS"))
	conn := tls.Server(testpki.Must(server.Accept()), certFor("b.test").Config())
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	var answer bytes.Buffer // so that a ping comes in one record with it
	testpki.Must(ws.Upgrade(struct {
		io.Reader
		io.Writer
	}{conn, &answer}))
	require.NoError(t, ws.WriteFrame(&answer, ws.NewPingFrame([]byte("early"))))
	testpki.Must(answer.WriteTo(conn))
	next := func() ws.Frame { return ws.UnmaskFrame(testpki.Must(ws.ReadFrame(conn))) } //nolint:staticcheck // the peer is ours
	frames := map[ws.OpCode][]byte{}
	for range 2 {
		frame := next()
		frames[frame.Header.OpCode] = frame.Payload
	}
	assert.Equal(t, "early", string(frames[ws.OpPong]))

	res := sip.NewResponseFromRequest(testpki.Must(sip.ParseMessage(frames[ws.OpText])).(*sip.Request), 200, "OK", nil)
	res.RemoveHeader("Content-Length")
	text := []byte(res.String())
	for _, frame := range of(ws.NewTextFrame([]byte("\r\n\r\n")), ws.NewFrame(ws.OpText, false, text[:9]), ws.NewPingFrame([]byte("within")),
		ws.NewFrame(ws.OpContinuation, true, text[9:])) {
		require.NoError(t, ws.WriteFrame(conn, frame))
	}
	assert.Equal(t, of("\r\n", "within"), of(string(next().Payload), string(next().Payload)))
	assert.Equal(t, "200", take(t, outcome))
}

// newWebServer is a web server for b.test and c.test. It passes on each upgrade that it is
// asked for, and answers one SIP request on those that it accepts.
func newWebServer(t *testing.T, accepts func(*http.Request) bool) (port uint16, upgrades <-chan *http.Request) {
	asked := make(chan *http.Request, 10)
	web := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked <- r
		if !accepts(r) {
			http.Error(w, "no", http.StatusForbidden)
			return
		}
		conn, _, _, err := ws.UpgradeHTTP(r, w)
		if !assert.NoError(t, err) {
			return
		}
		defer conn.Close()
		text, _ := wsutil.ReadClientText(conn) // or it does not parse
		if msg, err := sip.ParseMessage(text); assert.NoError(t, err) {
			assert.NoError(t, wsutil.WriteServerText(conn, []byte(sip.NewResponseFromRequest(msg.(*sip.Request), 200, "OK", nil).String())))
		}
	}))
	web.TLS = certFor("b.test", "c.test").Config()
	web.StartTLS()
	t.Cleanup(web.Close)
	return netip.MustParseAddrPort(web.Listener.Addr().String()).Port(), asked
}

func TestUpgradeHasTheOriginOfItsHost(t *testing.T) {
	t.Parallel()
	port, upgrades := newWebServer(t, func(r *http.Request) bool { return r.Header.Get("Origin") != "" })
	require.NoError(t, clientOf(t, "WSS", endless, port).ping(t, "WSS"))
	upgrade := take(t, upgrades)
	assert.Equal(t, fmt.Sprint("b.test:", port), upgrade.Host)
	assert.Equal(t, of("https://"+upgrade.Host), upgrade.Header.Values("Origin"))
	assert.Equal(t, "/", upgrade.RequestURI)
}
