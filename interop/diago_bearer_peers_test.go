package interop

import (
	"context"
	"net"
	"strconv"
	"testing"

	"github.com/emiago/diago"
	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// newBearerPhone returns a diago with no certificate, whose client has the one option.
func newBearerPhone(t *testing.T, config sipgotrust.Config, bearer sipgotrust.BearerConfig) *diago.Diago {
	t.Helper()
	s := newService(t, config)
	client, err := s.NewClient(sipgotrust.WithBearer(bearer))
	require.NoError(t, err)
	// Its Contact needs a port. Nothing connects to that, so the phone does not listen.
	port := int(freePorts(t, "127.0.0.1", 1)[0])
	return diago.NewDiago(s.UA(), diago.WithServer(s.server), diago.WithClient(client),
		diago.WithTransport(diago.Transport{Transport: "tls", BindHost: "127.0.0.1", BindPort: port, TLSConf: s.ServerConfig()}))
}

// A guardedPBX is a diago for b.test that wants a token with every request.
// It registers anyone, answers calls for bob, and lets any other call ring.
type guardedPBX struct {
	checkpoint
	port  uint16
	calls chan *diago.DialogServerSession // each, once it is ringing or its answer is acknowledged
}

func startGuardedPBX(t *testing.T, ca *testpki.Cert, guard *siptrust.Guard) *guardedPBX {
	t.Helper()
	s := newService(t, sipgotrust.Config{Policy: siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true},
		TLS: ca.Leaf("URI:sip:b.test").Config(), Allow: siptrust.AllowAny()})
	listener := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	port := listener.Addr().(*net.TCPAddr).Port
	pbx := &guardedPBX{checkpoint: checkpoint{guard: guard}, port: uint16(port), calls: make(chan *diago.DialogServerSession, 1)}

	protect := func(next sipgo.RequestHandler) sipgo.RequestHandler {
		return pbx.protect(func(req *sip.Request, tx sip.ServerTransaction, _ siptrust.Grant) { next(req, tx) })
	}
	dg := diago.NewDiago(s.UA(), diago.WithServer(s.server), diago.WithClient(s.client), diago.WithServerRequestMiddleware(protect),
		diago.WithTransport(diago.Transport{Transport: "tls", BindHost: "127.0.0.1", BindPort: port, TLSConf: s.ServerConfig()}))
	dg.HandleFunc(func(call *diago.DialogServerSession) {
		if call.ToUser() == "bob" {
			_, err := call.Answer(diago.AnswerOptions{})
			assert.NoError(t, err)
		} else {
			assert.NoError(t, call.Ringing())
		}
		pbx.calls <- call
		<-call.Context().Done()
	})
	s.server.OnRegister(protect(func(req *sip.Request, tx sip.ServerTransaction) { respond(req, tx, 200) }))
	secure := s.Listener(listener)
	go func() { _ = s.server.ServeTLS(secure) }() // until the Agent closes
	return pbx
}

// A guardedProxy wants a token with every request, and relays each to b.test's PBX. It stays in the dialog.
type guardedProxy struct {
	checkpoint
	service
	domain  string
	port    uint16
	cancels chan *sip.Request // as they came
}

func startGuardedProxy(t *testing.T, ca *testpki.Cert, guard *siptrust.Guard, domain string, pbx *guardedPBX) *guardedProxy {
	t.Helper()
	p := &guardedProxy{checkpoint: checkpoint{guard: guard}, domain: domain, cancels: make(chan *sip.Request, 1)}
	p.service = newService(t, sipgotrust.Config{Policy: siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true},
		TLS: ca.Leaf("URI:sip:" + domain).Config(), Locator: locating(t, "b.test", pbx.port)})
	p.server.OnNoRoute(p.protect(func(req *sip.Request, tx sip.ServerTransaction, _ siptrust.Grant) {
		if err := p.relay(t.Context(), req, tx); err != nil {
			respond(req, tx, 502, sip.NewHeader("Warning", "399 proxy "+strconv.Quote(err.Error())))
		}
	}))
	p.port = p.listen(p.server.ServeTLS).Port()
	return p
}

func (p *guardedProxy) relay(ctx context.Context, received *sip.Request, tx sip.ServerTransaction) error {
	req := received.Clone()
	req.SetDestination("")
	req.RemoveHeader("Proxy-Authorization")
	req.RemoveHeader("Route")
	req.AppendHeader(sip.NewHeader("Route", "<sips:b.test;lr>"))
	if req.IsInvite() && !req.To().Params.Has("tag") {
		req.AppendHeader(sip.NewHeader("Record-Route", "<sips:"+p.domain+";lr>"))
	}
	if req.IsAck() {
		return p.client.WriteRequest(req, sipgo.ClientRequestAddVia)
	}

	// sipgo answers a CANCEL and its INVITE by itself, so it is left to cancel the next leg.
	cancelled := make(chan *sip.Request, 1)
	tx.OnCancel(func(cancel *sip.Request) { cancelled <- cancel })
	next, err := p.client.TransactionRequest(ctx, req, sipgo.ClientRequestAddVia)
	if err != nil {
		return err
	}
	for {
		select {
		case cancel := <-cancelled:
			p.cancels <- cancel
			_, err := p.client.Do(ctx, cancelFor(req))
			return err
		case res := <-next.Responses():
			res = res.Clone()
			res.RemoveHeader("Via")
			if err := tx.Respond(res); err != nil || !res.IsProvisional() {
				return err
			}
		case <-next.Done():
			return next.Err()
		}
	}
}

func cancelFor(invite *sip.Request) *sip.Request {
	cancel := sip.NewRequest(sip.CANCEL, invite.Recipient)
	for _, name := range []string{"Via", "Route", "From", "To", "Call-ID"} {
		cancel.AppendHeader(sip.HeaderClone(invite.GetHeader(name)))
	}
	cancel.AppendHeader(&sip.CSeqHeader{SeqNo: invite.CSeq().SeqNo, MethodName: sip.CANCEL})
	return cancel
}
