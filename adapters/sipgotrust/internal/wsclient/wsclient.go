// Package wsclient is the client's end of SIP over WebSocket (RFC 7118): the upgrade,
// and the frames. It decides nothing about trust, and touches only the connection that
// it is given.
package wsclient

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"

	"github.com/siptrust/siptrust"
)

// CheckPath returns [siptrust.ErrConfig] for a path that cannot be upgraded on.
func CheckPath(path string) error {
	_, err := parsePath(path)
	return err
}

// parsePath takes a path with or without its first slash, and with any query.
func parsePath(path string) (*url.URL, error) {
	breaksLine := func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }
	if strings.ContainsFunc(path, breaksLine) {
		return nil, fmt.Errorf("%w: Config.WSSPath gave a path with a space or a control character, which could add a header", siptrust.ErrConfig)
	}
	// The errors do not repeat the path, since its query may hold a secret.
	parsed, err := url.ParseRequestURI("/" + strings.TrimPrefix(path, "/"))
	if err != nil || strings.HasPrefix(path, "wss://") || strings.HasPrefix(path, "https://") {
		return nil, fmt.Errorf(`%w: Config.WSSPath must give a path alone, such as "/ws", with valid %% escapes`, siptrust.ErrConfig)
	}
	return parsed, nil
}

// Upgrade turns a TLS connection into a stream of SIP messages. Each Write to the result
// is one message.
func Upgrade(secure net.Conn, target siptrust.Target, path string) (net.Conn, error) {
	location, err := parsePath(path)
	if err != nil {
		return nil, err
	}
	location.Host = hostOf(target)
	dialer := ws.Dialer{
		Protocols: []string{"sip"},
		Header:    ws.HandshakeHeaderHTTP(http.Header{"Origin": {"https://" + location.Host}}), // some servers take only browsers
	}
	early, _, err := dialer.Upgrade(secure, location)
	if err != nil {
		if errors.As(err, new(ws.StatusError)) {
			err = fmt.Errorf("%w; if the server has WebSocket at another path, set Config.WSSPath", err)
		}
		return nil, err
	}
	c := &conn{Conn: secure}
	c.frames = wsutil.Reader{Source: secure, State: ws.StateClientSide, MaxFrameSize: int64(sip.ParseMaxMessageLength), OnIntermediate: c.control}
	if early != nil { // frames came with the answer
		c.frames.Source = early
	}
	return c, nil
}

// hostOf returns the Host header for a target.
func hostOf(target siptrust.Target) string {
	host := target.Domain
	if strings.HasPrefix(host, "*") { // a certificate's wildcard names no host
		host = target.Addr.Addr().String()
	}
	return strings.TrimSuffix(net.JoinHostPort(host, strconv.Itoa(int(target.Addr.Port()))), ":443")
}

type conn struct {
	net.Conn

	// Only the one reader uses these.
	frames  wsutil.Reader
	message bytes.Reader // what is left of the last message
}

func (c *conn) Write(p []byte) (int, error) {
	op := ws.OpText
	if !utf8.Valid(p) {
		op = ws.OpBinary
	}
	if err := c.send(op, p); err != nil {
		return 0, err
	}
	return len(p), nil
}

// send writes a frame in one piece, so that a pong cannot land within another.
func (c *conn) send(op ws.OpCode, payload []byte) error {
	frame, err := ws.CompileFrame(ws.MaskFrame(ws.NewFrame(op, true, payload)))
	if err != nil {
		return err
	}
	_, err = c.Conn.Write(frame)
	return err
}

func (c *conn) Read(p []byte) (int, error) {
	for c.message.Len() == 0 {
		if err := c.readFrame(); err != nil {
			return 0, err
		}
	}
	return c.message.Read(p)
}

func (c *conn) readFrame() error {
	header, err := c.frames.NextFrame()
	switch {
	case err != nil:
		return err
	case header.OpCode.IsControl():
		return c.control(header, &c.frames)
	}
	return c.readMessage()
}

func (c *conn) control(header ws.Header, frame io.Reader) error {
	payload, err := io.ReadAll(frame)
	switch {
	case err != nil:
		return err
	case header.OpCode == ws.OpPing:
		return c.send(ws.OpPong, payload)
	case header.OpCode == ws.OpClose:
		return io.EOF
	}
	return nil
}

// readMessage gives a message the Content-Length that a stream needs, and that WebSocket
// may leave out.
func (c *conn) readMessage() error {
	data, err := io.ReadAll(io.LimitReader(&c.frames, int64(sip.ParseMaxMessageLength)+1))
	if err != nil {
		return err
	}
	if isKeepAlive := len(data) <= len("\r\n\r\n"); !isKeepAlive {
		msg, err := sip.ParseMessage(data)
		if err != nil {
			return errors.New("a WebSocket message is not SIP, or is too large") // sipgo's error would repeat it
		}
		msg.SetBody(msg.Body())
		data = []byte(msg.String())
	}
	c.message.Reset(data)
	return nil
}
