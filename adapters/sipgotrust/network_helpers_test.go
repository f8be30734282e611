package sipgotrust_test

// This file has the network that the tests of failing networks and of the right peer
// run on: a DNS, paths that fail, and peers that follow a script.

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const (
	// steadyTimeout is a Timeout that a test waits out, and in half of which a loaded
	// machine still delivers a pong.
	steadyTimeout = 2 * brief

	// lull is how long a test watches for something that must not happen.
	lull = 300 * time.Millisecond
)

func steady(config *sipgotrust.Config) { config.Timeout = steadyTimeout }

// endless sets a Timeout that no test outlasts. So what ends at all has not waited for it.
func endless(config *sipgotrust.Config) { config.Timeout = time.Hour }

func overEach(t *testing.T, transports []string, test func(t *testing.T, transport string)) {
	t.Helper()
	t.Parallel()
	for _, transport := range transports {
		t.Run(transport, func(t *testing.T) { t.Parallel(); test(t, transport) })
	}
}

// streams are the transports that have connections.
var streams = of("TLS", "WSS", "TCP", "WS")

func overTLS(transport string) bool { return transport == "TLS" || transport == "WSS" }

func overWebSocket(transport string) bool { return transport == "WS" || transport == "WSS" }

// goAndReport runs work that may never return.
func goAndReport(work func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- work() }()
	return result
}

// A directory is a DNS in which each name has records of its own. A name that was
// not entered has none, so no default port is ever dialled.
type directory struct {
	mu       sync.Mutex
	services map[string][]*net.SRV // by the record's name
	hosts    map[string][]netip.Addr
}

func newDirectory() *directory {
	return &directory{services: map[string][]*net.SRV{}, hosts: map[string][]netip.Addr{}}
}

// use is an edit for newNode.
func (d *directory) use(config *sipgotrust.Config) { config.Locator.Resolver = d }

var servicePrefixes = map[string]string{"TLS": "_sips._tcp.", "TCP": "_sip._tcp.", "UDP": "_sip._udp.", "WSS": "_sips._ws.", "WS": "_sip._ws."}

// host gives a name its addresses.
func (d *directory) host(name string, addresses ...string) *directory {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hosts[name] = nil
	for _, address := range addresses {
		d.hosts[name] = append(d.hosts[name], netip.MustParseAddr(address))
	}
	return d
}

func (d *directory) records(domain, transport string, records ...*net.SRV) *directory {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.services[servicePrefixes[transport]+domain] = records
	return d
}

// ranked makes ports of 127.0.0.1 a domain's targets, best first.
func (d *directory) ranked(domain, transport string, ports ...uint16) *directory {
	var records []*net.SRV
	for i, port := range ports {
		records = append(records, &net.SRV{Target: "loopback.test.", Port: port, Priority: uint16(i)})
	}
	return d.host("loopback.test", "127.0.0.1").records(domain, transport, records...)
}

// balanced makes ports of 127.0.0.1 a domain's targets, with equal weights.
func (d *directory) balanced(domain, transport string, ports ...uint16) *directory {
	var records []*net.SRV
	for _, port := range ports {
		records = append(records, &net.SRV{Target: "loopback.test.", Port: port, Weight: 50})
	}
	return d.host("loopback.test", "127.0.0.1").records(domain, transport, records...)
}

// LookupNAPTR lists the WebSocket services, which SRV alone cannot find.
func (d *directory) LookupNAPTR(_ context.Context, name string) (records []siptrust.NAPTR, _ error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for transport, service := range map[string]string{"WSS": "SIPS+D2W", "WS": "SIP+D2W"} {
		replacement := servicePrefixes[transport] + strings.TrimSuffix(name, ".")
		if d.services[replacement] != nil {
			records = append(records, siptrust.NAPTR{Flags: "s", Service: service, Replacement: replacement + "."})
		}
	}
	return records, nil
}

func (d *directory) LookupSRV(_ context.Context, service, proto, name string) (_ string, records []*net.SRV, _ error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if service != "" {
		name = "_" + service + "._" + proto + "." + name
	}
	for _, record := range d.services[strings.TrimSuffix(name, ".")] {
		records = append(records, new(*record))
	}
	// The order is the resolver's job. All weights here are equal.
	rand.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
	slices.SortStableFunc(records, func(a, b *net.SRV) int { return cmp.Compare(a.Priority, b.Priority) })
	return "", records, nil
}

func (d *directory) LookupNetIP(_ context.Context, network, host string) (addrs []netip.Addr, _ error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, addr := range d.hosts[strings.TrimSuffix(host, ".")] {
		if network == "ip" || addr.Is4() == (network == "ip4") {
			addrs = append(addrs, addr)
		}
	}
	return addrs, nil
}

// clientOf returns a node with no certificate, whose targets for b.test are the ports.
func clientOf(t *testing.T, transport string, timeout func(*sipgotrust.Config), ports ...uint16) *node {
	return newNode(t, nil, timeout, newDirectory().ranked("b.test", transport, ports...).use)
}

// listenOn serves a stream transport. wrap, if not nil, sees each connection that sipgo gets.
func (n *node) listenOn(transport string, listener net.Listener, wrap func(net.Conn) net.Conn) {
	if overTLS(transport) {
		listener = n.Agent.Listener(listener)
	}
	if wrap != nil {
		listener = tapped{listener, wrap}
	}
	if transport == "WS" {
		go func() { _ = n.server.ServeWS(listener) }()
		return
	}
	n.serveOn(transport, listener)
}

// listen serves any transport on the node's line, or on a UDP socket, and returns the port.
func (n *node) listen(t *testing.T, transport string) uint16 {
	if transport == "UDP" {
		return n.serveUDP(t)
	}
	n.listenOn(transport, n.line, nil)
	return n.port()
}

// await takes the arrivals up to the next of a method.
func (n *node) await(t *testing.T, method sip.RequestMethod) {
	t.Helper()
	for {
		if take(t, n.arrivals).Method == method {
			return
		}
	}
}

// within sends a request whose caller has a deadline of its own.
func (n *node) within(t *testing.T, deadline time.Duration, req *sip.Request) error {
	ctx, cancel := context.WithTimeout(t.Context(), deadline)
	defer cancel()
	return errorOf(n.client.Do(ctx, req))
}

// options is an OPTIONS for b.test on any transport.
func options(transport string) *sip.Request { return request(sip.OPTIONS, "sip:b.test", transport) }

// downFlow is a request for a phone that only its Flow leads to.
func downFlow(flow sipgotrust.Flow, method sip.RequestMethod) *sip.Request {
	req := request(method, "sip:phone.invalid", "")
	flow.Bind(req)
	return req
}

// A tapped listener passes its connections through a function.
type tapped struct {
	net.Listener
	wrap func(net.Conn) net.Conn
}

func (l tapped) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return l.wrap(conn), nil
}

// A translated connection comes from another address, as through a NAT.
type translated struct {
	net.Conn
	from net.Addr
}

func (c translated) RemoteAddr() net.Addr { return c.from }

// allFrom makes every connection of a listener come from one address.
func allFrom(from net.Addr, listener net.Listener) net.Listener {
	return tapped{listener, func(conn net.Conn) net.Conn { return translated{conn, from} }}
}

// accepting runs a function for each connection of a line.
func accepting(l *line, serve func(net.Conn)) *line {
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go serve(conn)
		}
	}()
	return l
}

// newSink returns a line that accepts and then says nothing. To TLS, that is a black hole.
func newSink(t *testing.T) *line { return accepting(newLine(t), func(net.Conn) {}) }

// newSlammer returns a line that hangs up at once. Unlike a closed port, no other process can take it.
func newSlammer(t *testing.T) *line {
	return accepting(newLine(t), func(conn net.Conn) { _ = conn.Close() })
}

// A gate holds up a listener's connections while it is shut.
type gate struct {
	mu      sync.Mutex
	opened  chan struct{} // nil while the gate is open
	waiting chan struct{} // gets a value for each connection that is held up
}

func newGate(t *testing.T) *gate {
	g := &gate{waiting: make(chan struct{}, 100)}
	t.Cleanup(g.open)
	return g
}

func (g *gate) shut() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.opened = make(chan struct{})
}

func (g *gate) open() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.opened != nil {
		close(g.opened)
		g.opened = nil
	}
}

// pass returns once the gate is open.
func (g *gate) pass() {
	g.mu.Lock()
	opened := g.opened
	g.mu.Unlock()
	if opened != nil {
		g.waiting <- struct{}{}
		<-opened
	}
}

// A heldPacketConn stops at a gate between reading a datagram and handing it to sipgo.
type heldPacketConn struct {
	net.PacketConn
	gate *gate
}

func (c heldPacketConn) ReadFrom(p []byte) (int, net.Addr, error) {
	n, from, err := c.PacketConn.ReadFrom(p)
	if err == nil {
		c.gate.pass()
	}
	return n, from, err
}

func (n *node) serveHeldUDP(t *testing.T, held *gate) uint16 {
	socket := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = socket.Close() })
	go func() { _ = n.server.ServeUDP(heldPacketConn{socket, held}) }()
	return netip.MustParseAddrPort(socket.LocalAddr().String()).Port()
}

// A cable carries TCP connections to a port, and can fail without closing them.
type cable struct {
	*line
	*gate                    // while it is shut, nothing more is read, so writes get stuck
	deadThrough atomic.Int64 // the connections up to this number lose all that is sent
}

func newCable(t *testing.T, port uint16) *cable {
	c := &cable{line: newLine(t), gate: newGate(t)}
	var count atomic.Int64
	accepting(c.line, func(near net.Conn) {
		number := count.Add(1)
		far, err := net.Dial("tcp", loopbackAt(port))
		if err != nil {
			return
		}
		context.AfterFunc(t.Context(), func() { _ = far.Close() })
		go c.carry(number, near, far)
		c.carry(number, far, near)
	})
	return c
}

func (c *cable) carry(number int64, from, to net.Conn) {
	buffer := make([]byte, 4096)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			break
		}
		c.pass()
		if number > c.deadThrough.Load() {
			_, _ = to.Write(buffer[:n]) // the other direction notices a failure
		}
	}
	if number > c.deadThrough.Load() {
		_ = to.Close()
	}
}

// loseOpen black-holes the connections that are open, as a NAT does that has forgotten them.
func (c *cable) loseOpen() { c.deadThrough.Store(int64(c.count())) }

// loseAll black-holes later connections too.
func (c *cable) loseAll() { c.deadThrough.Store(1 << 30) }

func loopbackAt(port uint16) string { return fmt.Sprint("127.0.0.1:", port) }

// An actor is one end of a connection, which sends only what the test says.
type actor struct {
	conn      net.Conn
	transport string
	side      ws.State
	writing   sync.Mutex

	requests  chan cue
	responses chan *sip.Response
	pings     atomic.Int64
	pongs     *atomic.Bool  // whether it answers a ping
	ended     chan struct{} // closed with the connection
}

// A cue is a request that an actor has read.
type cue struct {
	*sip.Request
	actor *actor
}

// response has a new To tag each time, unless the request has one.
func (c cue) response(status int, headers ...sip.Header) *sip.Response {
	res := sip.NewResponseFromRequest(c.Request, status, "Test", nil)
	for _, header := range headers {
		res.AppendHeader(header)
	}
	return res
}

func (c cue) reply(status int, headers ...sip.Header) *sip.Response {
	res := c.response(status, headers...)
	c.actor.write(res.String())
	return res
}

// write ignores a failure, which shows as an answer that does not come.
func (a *actor) write(text string) {
	a.writing.Lock()
	defer a.writing.Unlock()
	if !overWebSocket(a.transport) {
		_, _ = io.WriteString(a.conn, text)
		return
	}
	var frame bytes.Buffer
	_ = wsutil.WriteMessage(&frame, a.side, ws.OpText, []byte(text))
	_, _ = frame.WriteTo(a.conn)
}

func (a *actor) read() ([]byte, error) {
	if overWebSocket(a.transport) {
		data, _, err := wsutil.ReadData(a.conn, a.side)
		return data, err
	}
	data := make([]byte, 4096)
	n, err := a.conn.Read(data)
	if n > 0 {
		return data[:n], nil
	}
	return nil, err
}

func (a *actor) run() {
	defer close(a.ended)
	const ping, pong = "\r\n\r\n", "\r\n"
	stream := sip.NewParser().NewSIPStream()
	for data, err := a.read(); err == nil; data, err = a.read() {
		if string(data) == ping {
			// Whether to answer is settled before the test can see the ping.
			if a.pongs.Load() {
				a.write(pong)
			}
			a.pings.Add(1)
			continue
		}
		_ = stream.ParseSIPStream(data, func(msg sip.Message) { // or the rest is still to come
			switch msg := msg.(type) {
			case *sip.Request:
				a.requests <- cue{msg, a}
			case *sip.Response:
				a.responses <- msg
			}
		})
	}
}

func (a *actor) hasEnded() bool {
	select {
	case <-a.ended:
		return true
	default:
		return false
	}
}

// dialActor connects to a server of b.test.
func dialActor(t *testing.T, port uint16, transport string, cert *testpki.Cert) *actor {
	t.Helper()
	conn := testpki.Must(net.Dial(map[bool]string{true: "udp", false: "tcp"}[transport == "UDP"], loopbackAt(port)))
	socket := conn
	t.Cleanup(func() { _ = socket.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	if overTLS(transport) {
		own := &tls.Config{}
		if cert != nil {
			own = cert.Config()
		}
		secure := tls.Client(conn, testpki.Must(trusting.ClientConfig("b.test", own)))
		require.NoError(t, secure.Handshake())
		conn = secure
	}
	if overWebSocket(transport) {
		_, _, err := ws.Dialer{Protocols: of("sip")}.Upgrade(conn, &url.URL{Host: "b.test", Path: "/"})
		require.NoError(t, err)
	}
	require.NoError(t, conn.SetDeadline(time.Time{}))
	a := &actor{conn: conn, transport: transport, side: ws.StateClientSide, pongs: new(atomic.Bool),
		requests: make(chan cue, 100), responses: make(chan *sip.Response, 100), ended: make(chan struct{})}
	go a.run()
	return a
}

// A script is a request that an actor writes. Only the method is needed.
type script struct {
	method  sip.RequestMethod
	via     string        // the sent-by; "" means the actor's own address
	from    string        // a URI; "" means alice at a.test
	dialog  *sip.Response // that made the dialog, if the request is within one that the actor began
	headers []string
}

var lastScriptCSeq atomic.Uint32

func (a *actor) send(s script) {
	if s.via == "" {
		s.via = a.conn.LocalAddr().String()
	}
	if s.from == "" {
		s.from = "sip:alice@a.test"
	}
	from, to, callID, cseq := "<"+s.from+">;tag=caller", "<sip:bob@b.test>", sip.GenerateTagN(16), lastScriptCSeq.Add(1)
	if s.dialog != nil {
		from, to, callID = s.dialog.From().Value(), s.dialog.To().Value(), s.dialog.CallID().Value()
	}
	if s.method == sip.ACK {
		cseq = s.dialog.CSeq().SeqNo
	}
	lines := of(fmt.Sprintf("%s sip:bob@b.test SIP/2.0", s.method),
		fmt.Sprintf("Via: SIP/2.0/%s %s;branch=%s", a.transport, s.via, sip.GenerateBranch()),
		"From: "+from, "To: "+to, "Call-ID: "+callID, fmt.Sprintf("CSeq: %d %s", cseq, s.method))
	lines = append(lines, s.headers...)
	a.write(strings.Join(lines, "\r\n") + "\r\nContent-Length: 0\r\n\r\n")
}

// ask sends a request and returns its final response. By then, the other end has read
// all that the actor wrote before.
func (a *actor) ask(t *testing.T, s script) *sip.Response {
	t.Helper()
	a.send(s)
	for {
		res := take(t, a.responses)
		if !res.IsProvisional() && res.CSeq().MethodName == s.method {
			return res
		}
	}
}

// A stage is a server whose connections are actors. They share its requests and its pongs.
type stage struct {
	*line
	*gate    // holds up the handshakes
	requests chan cue
	actors   chan *actor
	pongs    atomic.Bool
}

func newStage(t *testing.T, transport string, config *tls.Config) *stage {
	return newStageOn(t, newLine(t), transport, config)
}

func newStageOn(t *testing.T, l *line, transport string, config *tls.Config) *stage {
	s := &stage{line: l, gate: newGate(t), requests: make(chan cue, 1000), actors: make(chan *actor, 100)}
	accepting(l, func(conn net.Conn) {
		s.pass()
		if overTLS(transport) {
			conn = tls.Server(conn, config)
		}
		if overWebSocket(transport) {
			_, _ = ws.Upgrade(conn) // or the first read fails
		}
		a := &actor{conn: conn, transport: transport, side: ws.StateServerSide, pongs: &s.pongs,
			requests: s.requests, responses: make(chan *sip.Response, 100), ended: make(chan struct{})}
		s.actors <- a
		a.run()
	})
	return s
}

// stageOfB is a stage that proves b.test.
func stageOfB(t *testing.T, transport string) *stage {
	return newStage(t, transport, certFor("b.test").Config())
}

// firstCue returns the next request that either channel has.
func firstCue(t *testing.T, one, other <-chan cue) (first cue) {
	t.Helper()
	select {
	case first = <-one:
	case first = <-other:
	case <-time.After(patience):
		require.FailNow(t, "nothing came")
	}
	return first
}

func contactHeader(uri string) *sip.ContactHeader { return &sip.ContactHeader{Address: uriOf(uri)} }

// A party is a node that makes and takes calls with sipgo's dialog helpers.
type party struct {
	*node
	contact  *sip.ContactHeader
	answered chan *sipgo.DialogServerSession // each once its ACK has come
}

func newParty(n *node, contact string) *party {
	p := &party{n, contactHeader(contact), make(chan *sipgo.DialogServerSession, 100)}
	dialogs := sipgo.NewDialogServerCache(n.client, *contactHeader(contact))
	n.handle(func(req *sip.Request, tx sip.ServerTransaction) {
		switch {
		case req.IsAck():
			_ = dialogs.ReadAck(req, tx) // that of a re-INVITE confirms nothing
		case req.IsInvite() && !req.To().Params.Has("tag"):
			dialog, err := dialogs.ReadInvite(req, tx)
			if err == nil && dialog.Respond(200, "OK", nil) == nil {
				p.answered <- dialog
			}
		default:
			answering(200, contactHeader(contact))(req, tx)
		}
	})
	return p
}

// invite starts a call, and returns at once.
func (p *party) invite(t *testing.T, req *sip.Request) *sipgo.DialogClientSession {
	t.Helper()
	dialogs := sipgo.DialogUA{Client: p.client, ContactHDR: *p.contact.Clone()}
	dialog, err := dialogs.WriteInvite(t.Context(), req)
	require.NoError(t, err)
	return dialog
}

// confirm waits for a call's 200, and sends the ACK.
func confirm(t *testing.T, dialog *sipgo.DialogClientSession) *sipgo.DialogClientSession {
	t.Helper()
	require.NoError(t, dialog.WaitAnswer(bounded(t), sipgo.AnswerOptions{}))
	require.NoError(t, dialog.Ack(bounded(t)))
	return dialog
}

// callActor makes a call that an actor answers with a Contact, and returns that actor too.
func (p *party) callActor(t *testing.T, req *sip.Request, requests <-chan cue, contact string) (*sipgo.DialogClientSession, *actor) {
	t.Helper()
	dialog := p.invite(t, req)
	invite := take(t, requests)
	invite.reply(200, contactHeader(contact))
	confirm(t, dialog)
	require.Equal(t, sip.ACK, take(t, requests).Method)
	return dialog, invite.actor
}

// call makes a call from an actor, and returns the 200 and the callee's end of the dialog.
func (a *actor) call(t *testing.T, callee *party, invite script) (*sip.Response, *sipgo.DialogServerSession) {
	t.Helper()
	invite.method = sip.INVITE
	res := a.ask(t, invite)
	require.Equal(t, 200, res.StatusCode)
	a.send(script{method: sip.ACK, dialog: res})
	return res, take(t, callee.answered)
}

// calleeOn returns a party that proves b.test, and serves a transport.
func calleeOn(t *testing.T, transport string, edits ...func(*sipgotrust.Config)) *party {
	n := newNode(t, certFor("b.test"), edits...)
	n.listen(t, transport)
	return newParty(n, "sip:bob@bob.invalid;transport="+strings.ToLower(transport))
}

// hangUp sends a BYE in the background.
func hangUp(t *testing.T, dialog interface{ Bye(context.Context) error }) <-chan error {
	ctx := bounded(t)
	return goAndReport(func() error { return dialog.Bye(ctx) })
}

// bounded returns a context that ends with the test's patience.
func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}
