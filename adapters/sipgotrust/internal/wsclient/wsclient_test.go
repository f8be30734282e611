package wsclient_test

import (
	"bufio"
	"bytes"
	"crypto/sha1" //nolint:gosec // RFC 6455 uses it
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/wsclient"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A server is a connection that answers the upgrade, sends some frames, and ends.
type server struct {
	net.Conn
	status string // empty to accept the upgrade
	frames []ws.Frame
	late   bool // the frames do not come in the same read as the answer

	request *http.Request
	out     io.Reader
	writes  [][]byte // those after the request
}

func (s *server) Write(p []byte) (int, error) {
	if s.request != nil {
		s.writes = append(s.writes, bytes.Clone(p))
		return len(p), nil
	}
	s.request = testpki.Must(http.ReadRequest(bufio.NewReader(bytes.NewReader(p))))
	accept := sha1.Sum([]byte(s.request.Header.Get("Sec-WebSocket-Key") + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11")) //nolint:gosec // RFC 6455 uses it
	answer := "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Protocol: sip\r\n" +
		"Sec-WebSocket-Accept: " + base64.StdEncoding.EncodeToString(accept[:]) + "\r\n\r\n"
	if s.status != "" {
		answer = "HTTP/1.1 " + s.status + "\r\n\r\n"
	}
	var frames string
	for _, frame := range s.frames {
		frames += string(ws.MustCompileFrame(frame))
	}
	s.out = strings.NewReader(answer + frames)
	if s.late {
		s.out = io.MultiReader(strings.NewReader(answer), strings.NewReader(frames))
	}
	return len(p), nil
}

func (s *server) Read(p []byte) (int, error) { return s.out.Read(p) }

// received returns the frames that the client has sent. Each must be masked, and one write.
func (s *server) received(t *testing.T) (frames []ws.Frame) {
	for _, write := range s.writes {
		rest := bytes.NewBuffer(write)
		header, err := ws.ReadHeader(rest)
		require.NoError(t, err)
		require.True(t, header.Masked)
		frames = append(frames, ws.UnmaskFrame(ws.Frame{Header: header, Payload: rest.Bytes()}))
	}
	return frames
}

var target = siptrust.Target{Addr: netip.MustParseAddrPort("192.0.2.1:443"), Domain: "b.test"}

func upgraded(t *testing.T, s *server) net.Conn {
	conn, err := wsclient.Upgrade(s, target, "")
	require.NoError(t, err)
	return conn
}

func TestUpgradeNamesTheSameHostAsItsOrigin(t *testing.T) {
	for _, tt := range []struct{ name, domain, addr, want string }{
		{"the default port", "b.test", "192.0.2.1:443", "b.test"},
		{"another port", "b.test", "192.0.2.1:8443", "b.test:8443"},
		{"an IPv6 address", "2001:db8::443", "[2001:db8::443]:443", "[2001:db8::443]"},
		{"a wildcard names no host", "*.b.test", "192.0.2.1:7443", "192.0.2.1:7443"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			s := new(server)
			_, err := wsclient.Upgrade(s, siptrust.Target{Addr: netip.MustParseAddrPort(tt.addr), Domain: tt.domain}, "")
			require.NoError(t, err)
			assert.Equal(t, tt.want, s.request.Host)
			assert.Equal(t, "https://"+tt.want, s.request.Header.Get("Origin"))
			assert.Equal(t, "sip", s.request.Header.Get("Sec-WebSocket-Protocol"))
		})
	}
}

func TestPathsToUpgradeOn(t *testing.T) {
	for path, want := range map[string]string{"": "/", "/": "/", "ws": "/ws", "/ws?key=a%20b": "/ws?key=a%20b", "/a%2Fb": "/a%2Fb", "//c.test/ws": "//c.test/ws"} {
		require.NoError(t, wsclient.CheckPath(path))
		s := new(server)
		_, err := wsclient.Upgrade(s, target, path)
		require.NoError(t, err)
		assert.Equal(t, want, s.request.RequestURI)
		assert.Equal(t, "b.test", s.request.Host)
	}
}

func TestBadPathIsRefusedWithoutBeingRepeated(t *testing.T) {
	for _, path := range []string{"/secret\r\nX: y", "/?secret HTTP/1.1", "/secret\x00", "/?secret\u0085", "/secret%zz", "wss://b.test/secret", "https://b.test/secret"} {
		require.ErrorIs(t, wsclient.CheckPath(path), siptrust.ErrConfig, path)
		s := new(server)
		_, err := wsclient.Upgrade(s, target, path)
		require.ErrorIs(t, err, siptrust.ErrConfig)
		assert.NotContains(t, err.Error(), "secret")
		assert.Nil(t, s.request)
	}
}

func TestRefusedUpgradeNamesTheCure(t *testing.T) {
	_, err := wsclient.Upgrade(&server{status: "404 Not Found"}, target, "")
	assert.ErrorContains(t, err, "404")
	assert.ErrorContains(t, err, "Config.WSSPath")
}

func TestEachWriteIsOneFrame(t *testing.T) {
	s := new(server)
	conn := upgraded(t, s)
	for _, text := range []string{"OPTIONS é", "\xff"} {
		message := []byte(text)
		n, err := conn.Write(message)
		require.NoError(t, err)
		assert.Equal(t, len(text), n)
		assert.Equal(t, text, string(message), "the caller's bytes are not masked")
	}
	assert.Equal(t, []ws.Frame{ws.NewTextFrame([]byte("OPTIONS é")), ws.NewBinaryFrame([]byte("\xff"))}, s.received(t))
}

const (
	head     = "SIP/2.0 200 OK\r\nCall-ID: x\r\n"
	whole    = head + "Content-Length: 2\r\n\r\nhi"
	noLength = head + "\r\nhi"
)

func text(payload string) ws.Frame { return ws.NewTextFrame([]byte(payload)) }

func fragment(op ws.OpCode, last bool, payload string) ws.Frame {
	return ws.NewFrame(op, last, []byte(payload))
}

func TestFramesAreReadAsAStreamOfMessages(t *testing.T) {
	ping := ws.NewPingFrame([]byte("p"))
	for _, tt := range []struct {
		name   string
		frames []ws.Frame
		want   string
		pongs  int
	}{
		{"text and binary", []ws.Frame{text(whole), ws.NewBinaryFrame([]byte(whole))}, whole + whole, 0},
		{"a Content-Length is added", []ws.Frame{text(noLength)}, whole, 0},
		{"keep-alives pass", []ws.Frame{text("\r\n"), text(""), text("\r\n\r\n")}, "\r\n\r\n\r\n", 0},
		{"a ping is answered, and a pong is not", []ws.Frame{ping, ws.NewPongFrame([]byte("q")), text(whole)}, whole, 1},
		{"a ping between fragments", []ws.Frame{fragment(ws.OpText, false, whole[:9]), ping, fragment(ws.OpContinuation, true, whole[9:])}, whole, 1},
		{"a close ends it", []ws.Frame{text(whole), ws.NewCloseFrame(nil), text(whole)}, whole, 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, late := range []bool{false, true} {
				s := &server{frames: tt.frames, late: late}
				got, err := io.ReadAll(iotest.OneByteReader(upgraded(t, s)))
				require.NoError(t, err)
				assert.Equal(t, tt.want, string(got))
				require.Len(t, s.writes, tt.pongs)
				for _, frame := range s.received(t) {
					assert.Equal(t, ws.NewPongFrame([]byte("p")), frame)
				}
			}
		})
	}
}

func TestFramesThatEndTheConnection(t *testing.T) {
	half := strings.Repeat("secret", sip.ParseMaxMessageLength/12)
	for name, frames := range map[string][]ws.Frame{
		"not SIP":              {text("secret\r\n\r\n")},
		"a body that is short": {text(head + "Content-Length: 9\r\n\r\nsecret")},
		"too large":            {text(noLength + half + half)},
		"too large in all":     {fragment(ws.OpText, false, noLength+half), fragment(ws.OpContinuation, true, half)},
		"masked by the server": {ws.MaskFrame(text(whole))},
	} {
		got, err := io.ReadAll(upgraded(t, &server{frames: frames}))
		require.Error(t, err, name)
		assert.NotContains(t, err.Error(), "secret", name)
		assert.Empty(t, got, name)
	}
}
