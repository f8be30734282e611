package recipes_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emiago/diago"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A callWatch ends the calls of trunks on TLS whose certificates are revoked. It keeps each call's
// chain, since a call can outlast its connection.
type callWatch struct {
	agent *sipgotrust.Agent

	mu    sync.Mutex
	calls map[*watchedCall]bool
}

type watchedCall struct {
	domain string // the trunk's
	chain  []*x509.Certificate
	end    context.CancelCauseFunc
}

func newCallWatch(agent *sipgotrust.Agent) *callWatch {
	return &callWatch{agent: agent, calls: map[*watchedCall]bool{}}
}

// A talk is what you do in a call. It must return when ctx ends.
type talk func(ctx context.Context, media *diago.DialogMedia)

// answer takes a call from the trunk of a domain. Call it from diago's handler, which hangs up after it.
func (w *callWatch) answer(call *diago.DialogServerSession, domain string, talk talk) error {
	ctx, stop := w.watch(call.Context(), call.InviteRequest, domain)
	defer stop()
	media, err := call.Answer(diago.AnswerOptions{})
	if err != nil {
		return err
	}
	talk(ctx, media)
	return media.Close()
}

// place makes a call, and returns when it has ended. ctx bounds only the wait for an answer.
func (w *callWatch) place(ctx context.Context, dg *diago.Diago, to sip.Uri, talk talk) error {
	call, media, err := dg.Invite(ctx, to, diago.InviteOptions{Transport: "tls"})
	if err != nil {
		return err
	}
	callCtx, stop := w.watch(call.Context(), call.InviteResponse, to.Host)
	defer stop()
	talk(callCtx, media)
	errMedia := media.Close() // first, since the BYE may take long

	byeCtx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	if err := call.Hangup(byeCtx); err != nil {
		slog.Info("a BYE did not get through", "error", err) // none can reach a revoked peer
	}
	return errors.Join(errMedia, call.Close())
}

// watch returns a context that ends with the call, or when the sender of msg is revoked.
func (w *callWatch) watch(call context.Context, msg sip.Message, domain string) (ctx context.Context, stop func()) {
	ctx, end := context.WithCancelCause(call)
	watched := &watchedCall{domain: domain, end: end}

	w.mu.Lock() // over the search too, so that no review passes between it and the entry
	defer w.mu.Unlock()
	for c := range w.agent.Connections() {
		if c.Remote.String() == msg.Source() && c.Peer.Is(domain) {
			watched.chain = c.Peer.Chain
		}
	}
	if watched.chain == nil {
		end(errors.New("the call has no open connection that proves " + domain))
		return ctx, func() {}
	}
	w.calls[watched] = true
	return ctx, func() {
		end(nil)
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.calls, watched)
	}
}

// review judges the peer of each call again. Call it after each Agent.Update, with the same policy.
func (w *callWatch) review(policy siptrust.Policy) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for call := range w.calls {
		// Either side may have dialled the connection, and a certificate may suit only one role.
		state := tls.ConnectionState{PeerCertificates: call.chain}
		_, errAsServer := policy.AuthenticateServer(state, call.domain)
		_, errAsClient := policy.AuthenticateClient(state)
		if errors.Is(errAsServer, siptrust.ErrRevoked) || errors.Is(errAsClient, siptrust.ErrRevoked) {
			call.end(siptrust.ErrRevoked)
		}
	}
}

// The recipe ends here.

// A pbx is a diago service on TLS.
type pbx struct {
	*node
	*diago.Diago
	cert *testpki.Cert
}

func newPBX(t *testing.T, domain string, listener net.Listener, config sipgotrust.Config, handle func(*diago.DialogServerSession)) pbx {
	t.Helper()
	cert := publicCA.Leaf("DNS:" + domain)
	config.TLS, config.Allow = cert.Config(), siptrust.AllowAny()
	n, port := newNode(t, config), int(portOf(listener.Addr()))
	dg := diago.NewDiago(n.UA(), diago.WithServer(n.server), diago.WithClient(n.client),
		diago.WithTransport(diago.Transport{Transport: "tls", BindHost: "127.0.0.1", BindPort: port, TLSConf: n.ServerConfig()}))
	dg.HandleFunc(handle)
	n.serveOn(n.Listener(listener))
	return pbx{n, dg, cert}
}

// A watchedSite has a call to and a call from each of two carriers.
type watchedSite struct {
	pbx
	watch    *callWatch
	policy   siptrust.Policy
	crls     atomic.Pointer[siptrust.CRLSet]
	carriers map[string]pbx
	talking  chan struct{}
	ended    chan endedCall
}

type endedCall struct {
	name  string
	cause error
}

func (s *watchedSite) talk(name string) talk {
	return func(ctx context.Context, _ *diago.DialogMedia) {
		s.talking <- struct{}{}
		<-ctx.Done()
		s.ended <- endedCall{name, context.Cause(ctx)}
	}
}

func (s *watchedSite) revoke(t *testing.T, certs ...*testpki.Cert) {
	s.crls.Store(testpki.Must(siptrust.ParseCRLs(publicCA.CRL(certs...))))
	require.NoError(t, s.Update(s.policy, nil))
	s.watch.review(s.policy)
}

func newWatchedSite(t *testing.T) (s *watchedSite, hangUpGood func()) {
	listeners, zone := map[string]net.Listener{}, testdns.Zone{"host.test.": {Addrs: []string{"127.0.0.1"}}}
	for _, domain := range []string{"example.test", "good.test", "stolen.test"} {
		listeners[domain] = listen(t, "127.0.0.1:0")
		zone["_sips._tcp."+domain+"."] = testdns.Records{SRV: []net.SRV{{Target: "host.test.", Port: portOf(listeners[domain].Addr())}}}
	}
	locator := siptrust.Locator{Resolver: newResolver(t, zone)}
	s = &watchedSite{carriers: map[string]pbx{}, talking: make(chan struct{}, 6), ended: make(chan endedCall, 4)}
	s.policy = siptrust.Policy{Roots: publicCA.Pool(), CRLs: s.crls.Load}
	ready := make(chan struct{})
	s.pbx = newPBX(t, "example.test", listeners["example.test"], sipgotrust.Config{Policy: s.policy, Locator: locator}, func(call *diago.DialogServerSession) {
		<-ready
		domain := call.ToUser() // by which each carrier here names itself
		assert.NoError(t, s.watch.answer(call, domain, s.talk("from "+domain)))
	})
	s.watch = newCallWatch(s.Agent)
	s.revoke(t)
	close(ready)

	goodIsDone := make(chan struct{})
	var goodsCall *diago.DialogClientSession
	for domain, done := range map[string]<-chan struct{}{"good.test": goodIsDone, "stolen.test": t.Context().Done()} {
		carrier := newPBX(t, domain, listeners[domain], sipgotrust.Config{Policy: publicPolicy(), Locator: locator}, func(call *diago.DialogServerSession) {
			if media, err := call.Answer(diago.AnswerOptions{}); assert.NoError(t, err) {
				s.talking <- struct{}{}
				<-done
				_ = media.Close()
			}
		})
		s.carriers[domain] = carrier
		call, media, err := carrier.Invite(t.Context(), parseURI("sips:"+domain+"@example.test"), diago.InviteOptions{Transport: "tls"})
		require.NoError(t, err)
		t.Cleanup(func() { _, _ = media.Close(), call.Close() })
		if domain == "good.test" {
			goodsCall = call
		}
		inBackground(t, func(ctx context.Context) {
			assert.NoError(t, s.watch.place(ctx, s.Diago, parseURI("sips:bob@"+domain), s.talk("to "+domain)))
		})
	}
	for range 6 { // our four ends, and the two that carriers have answered
		receive(t, s.talking)
	}
	return s, func() {
		close(goodIsDone)
		require.NoError(t, goodsCall.Hangup(t.Context()))
	}
}

func TestRevokedPeersCallsEndInBothDirections(t *testing.T) {
	for name, hasLeft := range map[string]bool{"its connections are open": false, "its connections have closed before": true} {
		t.Run(name, func(t *testing.T) {
			s, hangUpGood := newWatchedSite(t)
			stolen := s.carriers["stolen.test"]
			if hasLeft {
				require.NoError(t, stolen.Close())
				eventually(t, "only the good carrier is connected", func() bool { return len(s.connections()) == 2 })
			}

			s.revoke(t, stolen.cert)
			assert.ElementsMatch(t, []endedCall{{"from stolen.test", siptrust.ErrRevoked}, {"to stolen.test", siptrust.ErrRevoked}},
				[]endedCall{receive(t, s.ended), receive(t, s.ended)})
			assert.Empty(t, s.ended)

			hangUpGood()
			assert.ElementsMatch(t, []endedCall{{"from good.test", context.Canceled}, {"to good.test", context.Canceled}},
				[]endedCall{receive(t, s.ended), receive(t, s.ended)})
			eventually(t, "no call is kept", func() bool {
				s.watch.mu.Lock()
				defer s.watch.mu.Unlock()
				return len(s.watch.calls) == 0
			})
		})
	}
}
