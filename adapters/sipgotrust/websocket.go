package sipgotrust

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"

	"github.com/siptrust/siptrust"
)

// A webSocket is the client's end of SIP over WebSocket (RFC 7118), as a stream of
// SIP messages. Each Write is one message.
type webSocket struct {
	net.Conn
	frames  wsutil.Reader
	message bytes.Reader
}

func upgrade(ctx context.Context, secure *tls.Conn, target siptrust.Target) (net.Conn, error) {
	stop := context.AfterFunc(ctx, func() { _ = secure.NetConn().Close() })
	host := strings.TrimSuffix(net.JoinHostPort(target.Domain, strconv.Itoa(int(target.Addr.Port()))), ":443")
	early, _, err := ws.Dialer{Protocols: []string{"sip"}}.Upgrade(secure, &url.URL{Host: host, Path: "/"})
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		return nil, fmt.Errorf("upgrading to WebSocket: %w", err)
	}
	w := &webSocket{Conn: secure, frames: wsutil.Reader{Source: secure, State: ws.StateClientSide, MaxFrameSize: int64(sip.ParseMaxMessageLength)}}
	if early != nil { // frames came with the answer
		w.frames.Source = early
	}
	w.frames.OnIntermediate = w.control
	return w, nil
}

func (w *webSocket) Write(p []byte) (int, error) {
	op := ws.OpText
	if !utf8.Valid(p) {
		op = ws.OpBinary
	}
	return len(p), w.send(op, p)
}

// send writes a frame at once, so that a pong cannot land within another.
func (w *webSocket) send(op ws.OpCode, payload []byte) error {
	frame, err := ws.CompileFrame(ws.MaskFrame(ws.NewFrame(op, true, payload)))
	if err == nil {
		_, err = w.Conn.Write(frame)
	}
	return err
}

func (w *webSocket) Read(p []byte) (int, error) {
	for w.message.Len() == 0 {
		header, err := w.frames.NextFrame()
		if err == nil && header.OpCode.IsControl() {
			err = w.control(header, &w.frames)
		} else if err == nil {
			err = w.readMessage()
		}
		if err != nil {
			return 0, err
		}
	}
	return w.message.Read(p)
}

func (w *webSocket) control(header ws.Header, frame io.Reader) error {
	payload, err := io.ReadAll(frame)
	switch {
	case err != nil:
		return err
	case header.OpCode == ws.OpPing:
		return w.send(ws.OpPong, payload)
	case header.OpCode == ws.OpClose:
		return io.EOF
	}
	return nil
}

// readMessage gives a message the Content-Length that a stream needs, and that
// WebSocket may leave out.
func (w *webSocket) readMessage() error {
	data, err := io.ReadAll(io.LimitReader(&w.frames, int64(sip.ParseMaxMessageLength)+1))
	if err != nil {
		return err
	}
	if len(data) > len("\r\n\r\n") { // less is a keep-alive
		msg, err := sip.ParseMessage(data)
		if err != nil {
			return errors.New("a WebSocket message is not SIP, or is too large") // sipgo's error would repeat it
		}
		msg.SetBody(msg.Body())
		data = []byte(msg.String())
	}
	w.message.Reset(data)
	return nil
}
