package conns_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const timeout, keepAlive = 4 * time.Second, 90 * time.Second

// A lab is a Pool on a network in memory, under synctest's clock. It plays the SIP stack,
// and notes all that the Pool tells it.
type lab struct {
	*testing.T
	start time.Time
	root  *testpki.Cert
	ours  *testpki.Cert // for us.test

	policy siptrust.Policy
	judge  *conns.Judge
	config conns.Config
	pool   *conns.Pool

	hosts    list[*host] // at the addresses from 1 on
	port     *port       // nil until it listens
	listener *conns.Listener
	banned   atomic.Bool // the Authorizer refuses everyone
	calls    sync.Map    // its keys are the connections that have a call

	sockets        list[*socket]
	dials          list[string] // such as "1 at 250ms"
	failures       list[string] // such as "1 dead"
	refusals       list[error]
	opened, closed list[*conns.Conn]
}

// inLab runs a test in a new lab. At its end, it checks that Close leaves nothing behind.
func inLab(t *testing.T, test func(*lab)) {
	synctest.Test(t, func(t *testing.T) {
		l := &lab{T: t, start: time.Now(), root: testpki.NewRoot("root")}
		l.ours = l.leaf("us.test")
		l.policy = siptrust.Policy{Roots: l.root.Pool(), AllowAnonymousClients: true}
		l.judge = testpki.Must(conns.NewJudge(l.policy, l.ours.Config(), l.authorize))
		l.config = conns.Config{
			Judge: l.judge, Timeout: timeout, KeepAlive: keepAlive,
			Dial:    l.dial,
			Upgrade: func(conn net.Conn, _ siptrust.Target, _ string) (net.Conn, error) { return conn, nil },
			Opened:  l.open,
			Closed:  l.closed.add,
			Refused: func(_ net.Addr, err error) { l.refusals.add(err) },
			Failed:  l.failed,
			HasDialog: func(id string) bool {
				_, has := l.calls.Load(id)
				return has
			},
		}
		l.pool = conns.NewPool(l.config)
		defer l.close()
		test(l)
	})
}

// reconfigure replaces the Pool, which must be unused so far.
func (l *lab) reconfigure(edit func(*conns.Config)) {
	edit(&l.config)
	l.pool = conns.NewPool(l.config)
}

func (l *lab) close() {
	l.pool.Close()
	synctest.Wait()
	assert.Zero(l, l.pool.Entries(), "entries after Close")
	assert.Zero(l, l.openSockets(), "open sockets after Close")
	assert.Equal(l, len(l.opened.all()), len(l.closed.all()), "Closed is told once of each that was opened")
}

func (l *lab) openSockets() (count int) {
	synctest.Wait()
	for _, s := range l.sockets.all() {
		if !s.closed.Load() {
			count++
		}
	}
	return count
}

func (l *lab) authorize(siptrust.Peer) error {
	if l.banned.Load() {
		return assert.AnError
	}
	return nil
}

func (l *lab) dial(ctx context.Context, _, remote netip.AddrPort) (net.Conn, error) {
	l.dials.add(fmt.Sprintf("%d at %v", numberOf(remote), l.elapsed()))
	s, err := l.hosts.all()[numberOf(remote)-1].dial(ctx, remote, l.Context().Done())
	if err != nil {
		return nil, err
	}
	l.sockets.add(s)
	return s, nil
}

func (l *lab) open(c *conns.Conn) error {
	l.opened.add(c)
	if c.IsExternal() {
		return nil
	}
	transport := siptrust.TLS
	if c.IsDialled() {
		transport = c.Target().Transport
	}
	c.Attach(transport, c.Stream())
	go func() { _, _ = io.Copy(io.Discard, c.Stream()) }() // the Conn keeps the error
	return nil
}

func (l *lab) failed(f conns.Failure) {
	target, _, deadPath := f.Target, f.Err, f.DeadPath
	kind := "refused"
	if deadPath {
		kind = "dead"
	}
	l.failures.add(fmt.Sprintf("%d %s", numberOf(target.Addr), kind))
}

func (l *lab) elapsed() time.Duration { return time.Since(l.start) }

// wait lets time pass, and then lets everything run that can.
func (l *lab) wait(length time.Duration) {
	time.Sleep(length)
	synctest.Wait()
}

func (l *lab) leaf(domains ...string) *testpki.Cert {
	var names []string
	for _, domain := range domains {
		names = append(names, "DNS:"+domain)
	}
	return l.root.Leaf(names...)
}

// update does what Agent.Update does.
func (l *lab) update(config *tls.Config) {
	require.NoError(l, l.judge.Update(l.policy, config))
	l.pool.Review()
	synctest.Wait()
}

func address(number int) netip.AddrPort {
	return netip.MustParseAddrPort(fmt.Sprintf("192.0.2.%d:5061", number))
}

func numberOf(addr netip.AddrPort) int { return int(addr.Addr().As4()[3]) }

// serve puts hosts at the addresses from 1 on, and returns a request for them all.
// A host with no config proves b.test.
func (l *lab) serve(hosts ...*host) conns.Request {
	req := conns.Request{Domains: []string{"b.test"}}
	for _, h := range hosts {
		if h.config == nil {
			h.config = l.leaf("b.test").Config()
		}
		l.hosts.add(h)
		addr := address(len(l.hosts.all()))
		req.Targets = append(req.Targets, siptrust.Target{Addr: addr, Transport: siptrust.TLS, Domain: "b.test"})
	}
	return req
}

func (l *lab) connect(req conns.Request) *conns.Conn {
	l.Helper()
	result, err := l.pool.Connect(l.Context(), req)
	require.NoError(l, err)
	synctest.Wait()
	return result.Conn
}

func (l *lab) find(req conns.Request) *conns.Conn {
	c, _ := l.pool.Find(req)
	return c
}

// dialled returns both ends of a connection to a new host, and the request for it.
func (l *lab) dialled() (*conns.Conn, *peer, conns.Request) {
	h := new(host)
	req := l.serve(h)
	return l.connect(req), h.last(), req
}

// clientAddress is where every client comes from.
var clientAddress = address(200)

func (l *lab) listen() {
	if l.port == nil {
		l.port = newPort()
		l.listener = l.pool.Listen(l.port)
	}
}

// arrive opens a connection to our listener, and returns the client's end.
func (l *lab) arrive() net.Conn {
	l.listen()
	ours, theirs := connect(clientAddress)
	l.sockets.add(ours)
	l.port.sockets <- ours
	l.Cleanup(func() { _ = theirs.Close() })
	return theirs
}

// client starts TLS as a phone or a server would. cert may be nil.
func client(raw net.Conn, cert *testpki.Cert, sessions tls.ClientSessionCache) *peer {
	config := &tls.Config{InsecureSkipVerify: true, ServerName: "us.test", ClientSessionCache: sessions}
	if cert != nil {
		config.Certificates = []tls.Certificate{cert.TLS()}
	}
	p := &peer{Conn: tls.Client(raw, config), raw: raw}
	go p.read()
	synctest.Wait()
	return p
}

// accepted returns both ends of a connection from a new client. cert may be nil.
func (l *lab) accepted(cert *testpki.Cert) (*conns.Conn, *peer) {
	l.Helper()
	p := client(l.arrive(), cert, nil)
	require.False(l, p.sawEnd.Load(), "the client was refused: %v", l.refusals.all())
	c, err := l.listener.Accept()
	require.NoError(l, err)
	return c, p
}

// pingsOf lists when a peer was pinged, in seconds.
func (l *lab) pingsOf(p *peer) (times []float64) {
	for _, when := range p.pings.all() {
		times = append(times, when.Sub(l.start).Seconds())
	}
	return times
}

// onlyRefusal returns the one error that Refused was told of.
func (l *lab) onlyRefusal() error {
	l.Helper()
	synctest.Wait()
	refusals := l.refusals.all()
	require.Len(l, refusals, 1)
	return refusals[0]
}

func isClosed(channel <-chan struct{}) bool {
	select {
	case <-channel:
		return true
	default:
		return false
	}
}
