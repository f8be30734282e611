package bridge

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

// Quarantine is how long a closed connection keeps its place, for the sake of the requests
// that it carried and that sipgo has yet to dispatch.
const Quarantine = 2 * time.Second

// A link is one of our connections as sipgo reads it. Its Close must not block, because sipgo calls
// that under its pool's lock.
type link struct {
	// These never change once the link is in the sourceTable.
	net.Conn    // the stream; nil for an external connection, which sipgo reads by itself
	bridge      *Bridge
	conn        *conns.Conn
	remote      net.Addr // what sipgo takes for the remote address
	destination string   // the key of its requestEntry in sipgo's pool

	// delivering says that sipgo is between two reads, and so may be passing on a message.
	delivering atomic.Bool

	// inTurn is the request that has taken the connection's turn to write, and that sipgo is about to send.
	inTurn atomic.Pointer[sip.Request]

	// The sourceTable's lock guards these.
	sources []string // all that it has had; the last is that of its requests
	zeros   int      // how many of them pad its port, or 0
}

// Opened gives a new connection a place in sipgo. It fits [conns.Config].
func (b *Bridge) Opened(c *conns.Conn) error {
	l := &link{bridge: b, conn: c, destination: secretAddress()}
	if !c.IsExternal() {
		l.Conn = c.Stream()
	}
	if err := b.sources.add(l); err != nil {
		return err
	}
	if !c.IsDialled() {
		return nil // its listener hands it over, and its first message shows its transport
	}
	l.attach(c.Target().Transport, &sip.TCPConnection{Conn: l}) // which writes sipgo's debug log
	return b.handOver(l)
}

// Closed takes a connection out of sipgo, after the quarantine. It fits [conns.Config].
func (b *Bridge) Closed(c *conns.Conn) {
	l := b.sources.of(c)
	if l == nil {
		return
	}
	time.AfterFunc(Quarantine, func() {
		pool := b.pool(c.Transport())
		for _, source := range b.sources.remove(l) {
			_ = pool.CloseAndDelete(answerEntry{l}, source) // which spares a newer connection's entry
		}
		pool.Delete(l.destination)
	})
}

// attach lets us write to the connection, and sipgo find it for our requests.
func (l *link) attach(transport siptrust.Transport, writer io.Writer) {
	l.bridge.pool(transport).Add(l.destination, requestEntry{link: l})
	l.conn.Attach(transport, writer)
}

// secretAddress returns a key for sipgo's pool. sipgo takes only an address there. This one
// cannot be dialled, and no Via or URI can name it, since nobody can guess it.
func secretAddress() string {
	addr := [16]byte{0x01} // in the discard prefix of RFC 6666
	_, _ = rand.Read(addr[8:])
	return net.JoinHostPort(netip.AddrFrom16(addr).String(), strconv.Itoa(noPort))
}

func (l *link) RemoteAddr() net.Addr { return l.remote }

// Read reports every end as EOF, because sipgo would log any other as an error. The
// connection itself keeps the cause.
func (l *link) Read(p []byte) (int, error) {
	l.delivering.Store(false)
	n, err := l.Conn.Read(p)
	if err != nil {
		return 0, io.EOF
	}
	l.delivering.Store(true)
	return n, nil
}

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func (l *link) send(msg sip.Message) error {
	buffer := buffers.Get().(*bytes.Buffer)
	defer buffers.Put(buffer)
	buffer.Reset()
	msg.StringWrite(buffer)
	if req, isRequest := msg.(*sip.Request); isRequest && l.inTurn.CompareAndSwap(req, nil) {
		return l.conn.SendInTurn(buffer.Bytes())
	}
	return l.conn.Send(buffer.Bytes())
}

// uncounted is the part of a [sip.Connection] by which sipgo counts its users and closes
// it, for an entry that needs neither.
type uncounted struct{}

func (uncounted) Ref(int) int            { return 1 }
func (uncounted) TryClose() (int, error) { return 1, nil }
func (uncounted) Close() error           { return nil }

// A requestEntry stands in sipgo's pool for our own requests on one connection. sipgo finds
// a connection by the request's destination alone, so each has a destination of its own.
type requestEntry struct {
	uncounted
	link *link
}

func (e requestEntry) LocalAddr() net.Addr            { return e.link.conn.LocalAddr() }
func (e requestEntry) WriteMsg(msg sip.Message) error { return e.link.send(msg) }

// An answerEntry stands in sipgo's pool under a connection's source. sipgo gives it to each
// server transaction from there. It would also give it to any client that asks for that
// address, whatever domain the client wants, so it refuses requests.
//
// It stays for a while after the connection has closed. Otherwise sipgo would give a late
// request the connection that its Via names, or would dial that address.
type answerEntry struct{ link *link }

func (e answerEntry) LocalAddr() net.Addr { return e.link.conn.LocalAddr() }

func (e answerEntry) WriteMsg(msg sip.Message) error {
	res, ok := msg.(*sip.Response)
	if !ok {
		return errAround
	}
	e.link.bridge.config.Answering(res, e.link.conn)
	return e.link.send(res)
}

// Ref is how sipgo says that a transaction has begun, and TryClose that it has ended.
func (e answerEntry) Ref(change int) int {
	if change > 0 {
		e.link.conn.Acquire()
	}
	return 1
}

func (e answerEntry) TryClose() (int, error) {
	e.link.conn.Release()
	return 1, nil
}

func (answerEntry) Close() error { return nil }
