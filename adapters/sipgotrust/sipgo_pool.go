package sipgotrust

import (
	"math"
	"net"
	"strconv"
	"sync/atomic"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// unowned is the part of a [sip.Connection] by which sipgo counts its users and
// closes it. The Agent's connections end by other means.
type unowned struct{}

func (unowned) Ref(int) int            { return 0 }
func (unowned) TryClose() (int, error) { return 0, nil }
func (unowned) Close() error           { return nil }

// A link is a connection as the Agent's own requests use it.
type link struct {
	unowned
	conn *conn
}

func (l link) LocalAddr() net.Addr            { return l.conn.raw.LocalAddr() }
func (l link) WriteMsg(msg sip.Message) error { return l.conn.write(msg) }

// An answerLink stands in sipgo's pool for a connection, under its source. sipgo
// gives it to each server transaction from there, and to any client that asks for
// that address, whatever domain it wants.
//
// It stays there for a while after the connection has closed. Otherwise sipgo would
// give a late request the connection that its Via names, or dial that.
type answerLink struct{ link }

func (l answerLink) WriteMsg(msg sip.Message) error {
	res, ok := msg.(*sip.Response)
	if !ok {
		return errAround
	}
	l.conn.agent.noteResponse(res, l.conn, sent, "")
	return l.conn.write(res)
}

func (a *Agent) pool(transport siptrust.Transport) *sip.ConnectionPool {
	return a.ua.TransportLayer().Pool(networks[transport])
}

func (c *conn) enterPool() {
	s := c.stream.Load()
	c.agent.pool(s.transport).Add(s.source, answerLink{link{conn: c}})
}

func (c *conn) leavePool(sources []string) {
	if s := c.stream.Load(); s != nil {
		for _, source := range sources { // which spares a newer connection's entry
			_ = c.agent.pool(s.transport).CloseAndDelete(answerLink{link{conn: c}}, source)
		}
	}
}

var lastLoan atomic.Uint32

// lend makes sipgo choose c for req, until the result is called. sipgo finds a
// connection by the request's destination alone, so c goes into the pool under an
// address of its own, whose port cannot be dialled.
func (c *conn) lend(req *sip.Request) (takeBack func()) {
	pool := c.agent.pool(c.stream.Load().transport)
	key := "0.0.0.0:" + strconv.Itoa(math.MaxUint16+1+int(lastLoan.Add(1)&(1<<30-1)))
	pool.Add(key, link{conn: c})
	req.Laddr = sip.Addr{}
	req.SetDestination(key)
	return func() {
		pool.Delete(key)
		req.SetDestination(c.address)
	}
}
