package soak

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipdns"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const (
	jwksMaxAge   = 10 * time.Minute
	jwksMaxStale = 10 * time.Minute
)

// A world is the service a.test, and all that is around it.
type world struct {
	ledger
	t      *testing.T
	rng    *rand.Rand
	passes int
	fault  atomic.Pointer[string]

	requests, failed, retried, refused, violations   atomic.Int64
	placed, reinvites, lateAnswersEnded, answersLost atomic.Int64 // of long calls
	subscriptions, transfers, dropped                atomic.Int64

	ca      *testpki.Cert
	revoked []*testpki.Cert
	policy  atomic.Pointer[siptrust.Policy]

	authz        *testauth.Server
	authzFront   *httptest.Server
	authzConduct atomic.Pointer[conduct]
	ahead        atomic.Int64 // of the validator's clock
	tokens       sync.Map     // the rights of those that the present key has signed

	resolver   *sipdns.Resolver
	dnsConduct atomic.Pointer[conduct]
	ports      sync.Map // the SRV targets, by name

	service  *node
	web      *line
	bindings sync.Map
	impostor *node
	trunks   []*trunk
	phones   []*phone
	carrier  *carrier
	gateway  *party // the service, in its own calls to the carrier

	calls  sync.Map // the long calls, by Call-ID
	legsUp sync.Map // their legs that are up, at every party

	answered    sync.Map // the names of the two ends of each call, by its dialogID
	subscribers sync.Map // a channel for each one that waits, by its tag

	mu            sync.Mutex
	intruders     []func(context.Context) bool // each reports whether it was refused
	guests        []*node
	closers       []func()
	conversations []conversation
	leftBehind    []*node // phones' old Agents, whose connections look open
}

func newWorld(t *testing.T, trunks int) *world {
	w := &world{t: t, rng: rand.New(rand.NewPCG(*seed, 0)), ca: testpki.NewRoot("CA 0"), authz: testauth.New()}
	w.fault.Store(new("no fault"))
	w.setPolicy(w.ca.Pool(), w.ca.CRL())
	w.closers = append(w.closers, w.authz.Close)
	t.Cleanup(w.close)
	w.startDNS()
	w.startAuthz()
	var domains []string
	for i := range trunks {
		domains = append(domains, fmt.Sprintf("t%d.test", i))
	}
	w.startService(testpki.Must(siptrust.AllowDomains(append(domains, carrierURI.Host)...)))
	w.startCarrier()
	for _, domain := range domains {
		w.trunks = append(w.trunks, w.newTrunk(domain))
	}
	w.impostor = w.newNode(w.ca.Leaf("URI:sip:impostor.test"), siptrust.AllowAny(), func(*node, *sip.Request, sip.ServerTransaction) {
		w.violation("a request has reached the impostor")
	}).serve(w)
	w.addIntruders()
	return w
}

func (w *world) setPolicy(roots *x509.CertPool, crls ...[]byte) {
	set := testpki.Must(siptrust.ParseCRLs(crls...))
	w.policy.Store(&siptrust.Policy{Roots: roots, CRLs: func() *siptrust.CRLSet { return set }, AllowAnonymousClients: true})
}

// dismiss sends the phones and the intruders away.
func (w *world) dismiss() {
	for _, p := range w.phones {
		_ = p.node.Load().Close()
	}
	for _, guest := range w.guests {
		_ = guest.Close()
	}
	w.phones, w.guests, w.intruders = nil, nil, nil
	w.bindings.Clear()
	w.rights.Clear()
	w.invites.Clear()
	w.tokens.Clear()
}

func (w *world) close() {
	w.dismiss()
	for _, closer := range slices.Backward(w.closers) {
		closer()
	}
	w.closers = nil
}

// A conduct is how a server behaves: it waits, and then answers unless it fails.
type conduct struct {
	delay time.Duration
	fails bool
}

func (w *world) startAuthz() {
	w.authzConduct.Store(&conduct{})
	w.authzFront = httptest.NewTLSServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		conduct := w.authzConduct.Load()
		select {
		case <-time.After(conduct.delay):
		case <-r.Context().Done():
		}
		if conduct.fails {
			panic(http.ErrAbortHandler)
		}
		w.authz.Config.Handler.ServeHTTP(out, r)
	}))
	w.closers = append(w.closers, w.authzFront.Close)
}

func (w *world) issueToken(owner string) *right {
	token, claims := w.enter(&right{owner: owner}), w.authz.Claims("sip")
	claims["sub"], claims["jti"], claims["exp"] = owner, token.id, time.Now().AddDate(1, 0, 0).Unix()
	token.token = w.authz.JWT(claims)
	w.tokens.Store(token, true)
	return token
}

// startDNS gives each domain clear targets too, where nothing must ever arrive.
func (w *world) startDNS() {
	w.dnsConduct.Store(&conduct{})
	udp, tcp := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0")), testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	go func() {
		if _, _, err := udp.ReadFrom(make([]byte, 1)); err == nil {
			w.violation("a request has left in the clear, over UDP")
		}
	}()
	go func() {
		if _, err := tcp.Accept(); err == nil {
			w.violation("a request has left in the clear, over TCP")
		}
	}()
	traps := map[string][]uint16{"_sip._udp": {portOf(udp.LocalAddr())}, "_sip._tcp": {portOf(tcp.Addr())}}

	started := make(chan struct{})
	server := &dns.Server{PacketConn: testpki.Must(net.ListenPacket("udp", "127.0.0.1:0")), NotifyStartedFunc: func() { close(started) }}
	server.Handler = dns.HandlerFunc(func(out dns.ResponseWriter, query *dns.Msg) {
		conduct, q, reply := w.dnsConduct.Load(), query.Question[0], new(dns.Msg).SetReply(query)
		header := dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET, Ttl: 1}
		reply.RecursionAvailable, reply.Ns = true, []dns.RR{testpki.Must(dns.NewRR("test. 1 SOA ns.test. root.test. 1 1 1 1 1"))}
		ports := traps[q.Name[:min(len(q.Name), len("_sip._udp"))]]
		if secure, ok := w.ports.Load(q.Name); ok {
			ports = secure.([]uint16)
		}
		switch {
		case conduct.delay > time.Minute:
			return
		case conduct.fails:
			reply.Rcode = dns.RcodeServerFailure
		case q.Qtype == dns.TypeA && q.Name == "host.test.":
			reply.Answer = append(reply.Answer, &dns.A{Hdr: header, A: net.IPv4(127, 0, 0, 1)})
		case q.Qtype == dns.TypeSRV:
			for i, port := range ports {
				record := &dns.SRV{Hdr: header, Priority: uint16(i), Port: port, Target: "host.test."}
				if q.Name == "_sips._tcp."+carrierURI.Host+"." { // whose servers share the load
					record.Priority, record.Weight = 0, 50
				}
				reply.Answer = append(reply.Answer, record)
			}
		}
		time.Sleep(conduct.delay)
		_ = out.WriteMsg(reply) // the client will ask again
	})
	go func() { _ = server.ActivateAndServe() }()
	<-started
	w.resolver = testpki.Must(sipdns.New(sipdns.Config{Servers: []string{server.PacketConn.LocalAddr().String()}}))
	w.closers = append(w.closers, func() { _, _, _ = server.Shutdown(), udp.Close(), tcp.Close() })
}

func (w *world) point(domain string, ports ...uint16) { w.ports.Store("_sips._tcp."+domain+".", ports) }

func portOf(addr net.Addr) uint16 { return netip.MustParseAddrPort(addr.String()).Port() }

// A node is an Agent with a client and a server.
type node struct {
	*sipgotrust.Agent
	client *sipgo.Client
	server *sipgo.Server
	line   *line
	hungUp sync.Map // the dialogIDs of the calls whose end its application has seen
}

func (w *world) newNode(cert *testpki.Cert, allow siptrust.Authorizer, handle func(*node, *sip.Request, sip.ServerTransaction)) *node {
	config := sipgotrust.Config{Policy: *w.policy.Load(), Allow: allow, Locator: siptrust.Locator{Resolver: w.resolver}, OnRefused: func(net.Addr, error) {}}
	if cert != nil {
		config.TLS = cert.Config()
	}
	n := &node{Agent: testpki.Must(sipgotrust.New(config))}
	n.client, n.server = testpki.Must(n.NewClient()), testpki.Must(sipgo.NewServer(n.UA()))
	n.server.OnNoRoute(func(req *sip.Request, tx sip.ServerTransaction) {
		handle(n, req, notingTransaction{tx.(*sip.ServerTx), func(res *sip.Response) { w.note(n, res) }})
	})
	return n
}

func (n *node) serve(w *world) *node {
	n.line = newLine()
	go func(listener net.Listener) { _ = n.server.ServeTLS(listener) }(n.Listener(n.line))
	w.closers = append(w.closers, func() { _ = n.Close() })
	return n
}

// send sends a request as it is. An ACK has no response.
func (n *node) send(ctx context.Context, req *sip.Request) (*sip.Response, error) {
	if req.IsAck() {
		return nil, n.client.WriteRequest(req)
	}
	return n.client.Do(ctx, req)
}

func (n *node) port() uint16 { return portOf(n.line.Addr()) }

func (w *world) update(n *node, cert *testpki.Cert) {
	var own *tls.Config
	if cert != nil {
		own = cert.Config()
	}
	assert.NoError(w.t, n.Update(*w.policy.Load(), own))
}
