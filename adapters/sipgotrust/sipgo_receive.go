package sipgotrust

import (
	"cmp"
	"crypto/tls"
	"net"
	"net/netip"
	"reflect"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// onMessage runs in the goroutine that read the message, so it alone can tell which
// connection that was. It marks a request with the connection's id, in a field that
// sipgo does not read.
func (a *Agent) onMessage(msg sip.Message) {
	transport, err := transportNamed(msg.Transport())
	if err != nil || !isSecure(transport) {
		return
	}
	c := a.carrier(transport, msg.Source())
	if c == nil {
		return
	}
	c.heard.Add(1)
	req, isRequest := msg.(*sip.Request)
	if c.dialled != nil { // sipgo has it as TLS, under a key of the table's
		s := *c.stream.Load()
		msg.SetTransport(networks[s.transport])
		if !isRequest {
			msg.SetSource(c.address)
			return
		}
		if a.conns.from(s.source) != c {
			s.source = ""
			a.conns.claim(c, s)
		}
		msg.SetSource(cmp.Or(c.stream.Load().source, msg.Source()))
	}
	if isRequest {
		req.Laddr.Zone = c.id
		fillRport(req)
	}
}

// fillRport does sipgo's work where that would copy the zeros of [connTable.free].
func fillRport(req *sip.Request) {
	source := req.MessageData.Source()
	if via := req.Via(); via != nil && strings.HasPrefix(source[strings.LastIndexByte(source, ':')+1:], "0") {
		if addr, err := netip.ParseAddrPort(source); err == nil && via.Params.GetOr("rport", "none") == "" {
			via.Params.Add("rport", strconv.Itoa(int(addr.Port())))
			via.Params.Add("received", addr.Addr().String())
		}
	}
}

// carrier returns the connection that is delivering a message, or nil if it is not
// known to be one of ours.
func (a *Agent) carrier(transport siptrust.Transport, source string) *conn {
	c := a.conns.from(source)
	switch {
	case c == nil || c.stream.Load() == nil:
	case c.isBorrowed():
		c.enterPool() // a newcomer from the same address displaces it, even if refused
		return c
	case c.delivering.Load():
		return c
	}
	return a.claim(c, transport, source)
}

// claim takes over the connection that sipgo has pooled under a source, at its
// first message. c is the one that the table has for that source, if any.
func (a *Agent) claim(c *conn, transport siptrust.Transport, source string) *conn {
	writer := a.pool(transport).Get(source)
	if writer == nil {
		return nil
	}
	_, _ = writer.TryClose() // Get has counted us as a user
	var pooled net.Conn
	switch writer := writer.(type) {
	case *sip.TCPConnection:
		pooled = writer.Conn
	case *sip.WSConnection:
		pooled = writer.Conn
	default:
		return nil
	}
	ours := c != nil && c.delivering.Load() // under a wrapper that we cannot see through
	switch found := unwrap(pooled).(type) {
	case *conn:
		c, ours = found, found.agent == a && found.delivering.Load()
	case *tls.Conn:
		ours = c != nil && c.isBorrowed() && found.LocalAddr().String() == c.raw.LocalAddr().String() && found.ConnectionState().HandshakeComplete
	}
	if !ours || !a.conns.claim(c, stream{transport, source, writer}) {
		return nil
	}
	return c
}

// unwrap looks through the wrappers around a connection of ours, or of crypto/tls.
func unwrap(c net.Conn) net.Conn {
	for range 8 {
		switch wrapper := c.(type) {
		case *conn, *tls.Conn:
			return c
		case interface{ NetConn() net.Conn }:
			c = wrapper.NetConn()
			continue
		}
		value := reflect.Indirect(reflect.ValueOf(c))
		if value.Kind() != reflect.Struct {
			break
		}
		field, ok := value.Type().FieldByName("Conn")
		if !ok {
			break
		}
		if value, err := value.FieldByIndexErr(field.Index); err == nil {
			c, _ = reflect.TypeAssert[net.Conn](value)
		}
	}
	return nil
}

// A served is what sipgo's server transaction has beyond its interface.
type served interface {
	Origin() *sip.Request
	Connection() sip.Connection
}

// carrierOf returns the connection that carried a transaction's request, or nil.
// sipgo gives the transaction another one if that has gone, and the mark tells.
func (a *Agent) carrierOf(tx served) *conn {
	if l, ok := tx.Connection().(answerLink); ok && l.conn.agent == a && l.conn.id == tx.Origin().Laddr.Zone {
		return l.conn
	}
	return nil
}
