package recipes_test

import (
	"context"
	"errors"
	"net"
	"sync"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A drain lets the calls under way finish before the Agent closes. The zero value is ready.
type drain struct {
	mu      sync.Mutex
	running int           // handlers
	idle    chan struct{} // nil before shutDown; then it gets a value when no handler runs
}

// track wraps each of your handlers. That for INVITE must not return before its call has ended.
func (d *drain) track(next sipgo.RequestHandler) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		isDraining := d.count(+1)
		defer d.count(-1)
		inDialog := req.To() != nil && req.To().Params.Has("tag")
		if isDraining && !inDialog {
			respond(tx, req, 503, "Service Unavailable")
			return
		}
		next(req, tx)
	}
}

func (d *drain) count(change int) (isDraining bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.running += change
	if d.running == 0 {
		select {
		case d.idle <- struct{}{}:
		default:
		}
	}
	return d.idle != nil
}

// shutDown refuses new work, and closes the Agent once the handlers have returned or ctx has ended.
func (d *drain) shutDown(ctx context.Context, agent *sipgotrust.Agent, listener net.Listener) error {
	idle := make(chan struct{}, 1)
	d.mu.Lock()
	d.idle = idle
	d.mu.Unlock()
	d.count(0) // there may be nothing to wait for

	errListener := listener.Close() // which leaves its connections open
	select {
	case <-idle:
		return errors.Join(errListener, agent.Close())
	case <-ctx.Done():
		return errors.Join(ctx.Err(), errListener, agent.Close())
	}
}

// The recipe ends here.

// A drainSite answers each call, and keeps it until the caller hangs up.
type drainSite struct {
	*node
	drain
	listener net.Listener
}

func newDrainSite(t *testing.T) *drainSite {
	s := &drainSite{node: newNode(t, hostConfig("example.test"))}
	dialogs := sipgo.NewDialogServerCache(s.client, sip.ContactHeader{Address: parseURI("sips:example.test")})
	s.server.OnInvite(s.track(func(req *sip.Request, tx sip.ServerTransaction) {
		call, err := dialogs.ReadInvite(req, tx)
		if err != nil || call.Respond(200, "OK", nil) != nil {
			return
		}
		select {
		case <-call.Context().Done():
		case <-t.Context().Done():
		}
	}))
	s.server.OnAck(s.track(func(req *sip.Request, tx sip.ServerTransaction) { _ = dialogs.ReadAck(req, tx) }))
	s.server.OnBye(s.track(func(req *sip.Request, tx sip.ServerTransaction) { _ = dialogs.ReadBye(req, tx) }))
	s.listener = s.Listener(listen(t, "127.0.0.1:0"))
	s.serveOn(s.listener)
	return s
}

func (s *drainSite) invite() *sip.Request {
	return request(sip.INVITE, "sips:alice@example.test", "sips:100@example.test", s.listener.Addr().String())
}

func (s *drainSite) call(t *testing.T, phone *node) *sipgo.DialogClientSession {
	t.Helper()
	dialogs := sipgo.DialogUA{Client: phone.client, ContactHDR: sip.ContactHeader{Address: parseURI("sips:alice@phone.invalid")}}
	call := testpki.Must(dialogs.WriteInvite(t.Context(), s.invite()))
	require.NoError(t, call.WaitAnswer(t.Context(), sipgo.AnswerOptions{}))
	require.NoError(t, call.Ack(t.Context()))
	return call
}

// A notingListener tells when it has been closed.
type notingListener struct {
	net.Listener
	closed chan struct{}
}

func (l notingListener) Close() error {
	defer close(l.closed)
	return l.Listener.Close()
}

func TestShutdownWaitsForACall(t *testing.T) {
	site, phone := newDrainSite(t), newPhone(t)
	call := site.call(t, phone)
	listener, done := notingListener{site.listener, make(chan struct{})}, make(chan error, 1)
	go func() { done <- site.shutDown(t.Context(), site.Agent, listener) }()
	receive(t, listener.closed)

	assert.Equal(t, 503, phone.status(t, site.invite()), "a new call on the open connection")
	require.Empty(t, done)
	require.NoError(t, call.Bye(t.Context()), "the BYE gets its 200")
	require.NoError(t, receive(t, done))
	eventually(t, "the connection closes", func() bool { return len(phone.connections()) == 0 })
}

func TestShutdownWithNoCall(t *testing.T) {
	site := newDrainSite(t)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	assert.NoError(t, site.shutDown(ctx, site.Agent, site.listener))
}

func TestShutdownCutsACallAtItsDeadline(t *testing.T) {
	site, phone := newDrainSite(t), newPhone(t)
	site.call(t, phone)
	ctx, cancel := context.WithTimeout(t.Context(), moment)
	defer cancel()
	require.ErrorIs(t, site.shutDown(ctx, site.Agent, site.listener), context.DeadlineExceeded)
	eventually(t, "the connection closes", func() bool { return len(phone.connections()) == 0 })
}
