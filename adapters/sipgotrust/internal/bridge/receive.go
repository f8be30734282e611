package bridge

import (
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// onMessage runs in the goroutine that has read the message. So it alone can tell which
// connection that was: sipgo goes on in another goroutine, and knows only the source.
func (b *Bridge) onMessage(msg sip.Message) {
	transport, _ := route.Named(msg.Transport()) // sipgo has just set it
	var l *link
	if route.IsSecure(transport) {
		l = b.carrier(transport, msg.Source())
	}
	if l != nil && l.conn.IsExternal() {
		l.conn.Heard(nil)
	}
	if l != nil && l.conn.IsDialled() { // the handover has made it look like a TLS client's
		transport = l.conn.Transport()
		msg.SetTransport(route.Name(transport))
	}

	switch msg := msg.(type) {
	case *sip.Response:
		b.onResponse(msg, l)
	case *sip.Request:
		if l != nil {
			b.onSecureRequest(msg, l)
		}
		if msg.Method == sip.BYE && !route.IsSecure(transport) && b.config.ByeInClear != nil {
			b.config.ByeInClear(msg, transport)
		}
		b.shutdown.admit(msg, transport)
	}
}

func (b *Bridge) onResponse(res *sip.Response, l *link) {
	var carrier *conns.Conn
	if l != nil {
		carrier = l.conn
		if carrier.IsDialled() {
			res.SetSource(carrier.Address())
		}
	}
	b.awaited.screen(res, carrier)
}

func (b *Bridge) onSecureRequest(req *sip.Request, l *link) {
	if l.conn.IsDialled() {
		source, isNew := b.sources.requestSource(l)
		if source == "" {
			return
		}
		if isNew {
			l.takeAnswers(source)
		}
		req.SetSource(source)
	}
	req.Laddr.Zone = l.conn.ID() // a mark for CarrierOf, in a field that sipgo does not read
	fillRport(req)
	b.config.Arrived(req, l.conn)
}

// takeAnswers makes sipgo answer the requests from a source on this link.
func (l *link) takeAnswers(source string) {
	l.bridge.pool(l.conn.Transport()).Add(source, answerEntry{l})
}

// fillRport does sipgo's work (RFC 3581) where that would copy the zeros of a padded port.
func fillRport(req *sip.Request) {
	source, via := req.MessageData.Source(), req.Via()
	isPadded := strings.HasPrefix(source[strings.LastIndexByte(source, ':')+1:], "0")
	if !isPadded || via == nil {
		return
	}
	rport, isAsked := via.Params.Get("rport")
	addr, err := netip.ParseAddrPort(source)
	if isAsked && rport == "" && err == nil {
		via.Params.Add("rport", strconv.Itoa(int(addr.Port())))
		via.Params.Add("received", addr.Addr().String())
	}
}

// carrier returns the link that is delivering a message, or nil if that is not known to be
// one of ours.
func (b *Bridge) carrier(transport siptrust.Transport, source string) *link {
	l := b.sources.from(source)
	switch {
	case l == nil || !l.conn.IsAttached():
	case l.conn.IsExternal():
		l.takeAnswers(source) // again, because even a refused newcomer from that address displaces it
		return l
	case l.delivering.Load():
		return l
	}
	return b.claim(l, transport, source)
}

// claim takes over the connection that sipgo has pooled under a source, at its first message.
// listed is the link that our own table has for that source, or nil.
func (b *Bridge) claim(listed *link, transport siptrust.Transport, source string) *link {
	pooled := b.peek(transport, source)
	if pooled == nil {
		return nil
	}

	var (
		l      *link
		writer io.Writer
	)
	switch pooled := pooled.(type) {
	case *sip.TCPConnection:
		l, writer = b.linkBelow(pooled.Conn, listed), pooled
	case *sip.WSConnection:
		l, writer = b.linkBelow(pooled.Conn, listed), pooled
	}
	if l == nil || !b.sources.give(l, source) {
		return nil
	}
	l.attach(transport, writer)
	l.takeAnswers(source)
	return l
}

// linkBelow returns the link that a connection in sipgo's pool reads from, or nil if we
// cannot be sure. The user may have wrapped our listener, and so each of its connections.
func (b *Bridge) linkBelow(conn net.Conn, listed *link) *link {
	for range conns.MaxWrappers {
		switch found := conn.(type) {
		case *link:
			if found.bridge == b && found.delivering.Load() {
				return found
			}
			return nil
		case *tls.Conn:
			if listed != nil && isExternalOf(listed.conn, found) {
				return listed
			}
			return nil
		}
		conn = conns.Unwrap(conn)
	}
	// We cannot see through this wrapper. But the link with that source is delivering.
	if listed != nil && listed.delivering.Load() {
		return listed
	}
	return nil
}

// isExternalOf also makes sure that the client has proved its key. It had not yet when
// VerifyConnection admitted it.
func isExternalOf(c *conns.Conn, secure *tls.Conn) bool {
	sameListener := secure.LocalAddr().String() == c.LocalAddr().String()
	return c.IsExternal() && sameListener && secure.ConnectionState().HandshakeComplete
}

// A ServerTransaction is what sipgo's server transaction has beyond its interface.
type ServerTransaction interface {
	Origin() *sip.Request
	Connection() sip.Connection
}

// Served returns a handler's transaction as sipgo made it. It reports false for any other.
func Served(tx sip.ServerTransaction) (ServerTransaction, bool) {
	if plain, isPlain := tx.(*sip.ServerTx); isPlain && plain == nil {
		return nil, false
	}
	served, ok := tx.(ServerTransaction)
	return served, ok && served.Origin() != nil
}

// CarrierOf returns the secure connection that carried a transaction's request, or nil. If
// that has gone, sipgo gives the transaction another one, and only the mark shows it.
func (b *Bridge) CarrierOf(tx ServerTransaction) *conns.Conn {
	entry, ok := tx.Connection().(answerEntry)
	if ok && entry.link.bridge == b && entry.link.conn.ID() == tx.Origin().Laddr.Zone {
		return entry.link.conn
	}
	return nil
}
