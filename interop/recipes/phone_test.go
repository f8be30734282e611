package recipes_test

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
)

// A registration keeps one account registered.
type registration struct {
	account, contact sip.Uri
	pause            time.Duration // the longest wait after a lost connection, such as 5 s
	lost             chan struct{}
}

func newRegistration(account, contact sip.Uri, pause time.Duration) *registration {
	return &registration{account: account, contact: contact, pause: pause, lost: make(chan struct{}, 1)}
}

// onClosed is for Config.OnClosed.
func (r *registration) onClosed(c sipgotrust.Connection, _ error) {
	if !siptrust.Equal(c.Target.Domain, r.account.Host) {
		return
	}
	select {
	case r.lost <- struct{}{}:
	default: // run has yet to see the last one
	}
}

// run registers, and does so again before the binding expires or when the connection is lost.
// It returns when ctx ends.
func (r *registration) run(ctx context.Context, client *sipgo.Client) {
	// Each REGISTER has the same Call-ID and a higher CSeq (RFC 3261, Section 10.2).
	callID, pause := sip.CallIDHeader(sip.GenerateTagN(32)), r.pause
	for cseq := uint32(1); ctx.Err() == nil; cseq++ {
		select {
		case <-r.lost: // this REGISTER makes up for it
		default:
		}
		if granted, err := r.register(ctx, client, callID, cseq); err != nil {
			slog.Warn("not registered", "account", r.account.String(), "error", err)
			pause = min(2*pause, 64*r.pause)
		} else {
			pause = r.pause
			select {
			case <-time.After(granted / 2):
				continue
			case <-r.lost:
			case <-ctx.Done():
			}
		}
		select {
		case <-time.After(pause/2 + rand.N(pause/2+1)):
		case <-ctx.Done():
		}
	}
}

// register returns how long the binding lasts.
func (r *registration) register(ctx context.Context, client *sipgo.Client, callID sip.CallIDHeader, cseq uint32) (time.Duration, error) {
	req := sip.NewRequest(sip.REGISTER, sip.Uri{Scheme: "sips", Host: r.account.Host})
	req.AppendHeader(&sip.FromHeader{Address: r.account, Params: sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(16)}}})
	req.AppendHeader(&sip.ToHeader{Address: r.account})
	req.AppendHeader(&callID)
	req.AppendHeader(&sip.CSeqHeader{SeqNo: cseq, MethodName: sip.REGISTER})
	req.AppendHeader(&sip.ContactHeader{Address: r.contact})
	req.AppendHeader(sip.NewHeader("Expires", "3600"))
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	res, err := client.Do(ctx, req)
	if err != nil {
		return 0, err
	}
	granted := lifetime(res, r.contact)
	if !res.IsSuccess() || granted == 0 {
		return 0, fmt.Errorf("the registrar answered %d, and made no binding", res.StatusCode)
	}
	return granted, nil
}

// lifetime reads how long a REGISTER or its response says that a contact lasts, up to an hour.
func lifetime(msg sip.Message, contact sip.Uri) time.Duration {
	var text string
	for _, header := range msg.GetHeaders("Expires") {
		text = header.Value()
	}
	for _, header := range msg.GetHeaders("Contact") {
		if listed, ok := header.(*sip.ContactHeader); ok && listed.Address.Addr() == contact.Addr() {
			text = listed.Params.GetOr("expires", text)
		}
	}
	seconds, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return time.Hour
	}
	return min(time.Duration(seconds)*time.Second, time.Hour)
}

// The recipe ends here.

// A phoneSite is a phone that runs the recipe, and the port at which DNS says its registrar is.
type phoneSite struct {
	listener  net.Listener
	registers chan *sip.Request
}

func newPhoneSite(t *testing.T) *phoneSite {
	return &phoneSite{listen(t, "127.0.0.1:0"), make(chan *sip.Request, 1000)}
}

func (s *phoneSite) startPhone(t *testing.T) {
	port := s.listener.Addr().(*net.TCPAddr).AddrPort().Port()
	resolver := newResolver(t, testdns.Zone{
		"_sips._tcp.example.test.": {SRV: []net.SRV{{Target: "host.example.test.", Port: port}}},
		"host.example.test.":       {Addrs: []string{"127.0.0.1"}},
	})
	r := newRegistration(parseURI("sips:alice@example.test"), parseURI("sips:alice@phone.invalid"), moment)
	phone := newNode(t, sipgotrust.Config{Policy: publicPolicy(), Locator: siptrust.Locator{Resolver: resolver}, OnClosed: r.onClosed})
	inBackground(t, func(ctx context.Context) { r.run(ctx, phone.client) })
}

// A keptListener leaves its port open for the next registrar, so that no other test can take it.
type keptListener struct {
	net.Listener
	accepted <-chan net.Conn
	closed   context.Context
	close    context.CancelFunc
}

func (l keptListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.accepted:
		return conn, nil
	case <-l.closed.Done():
		return nil, net.ErrClosed
	}
}

func (l keptListener) Close() error {
	l.close()
	return nil
}

// registrars returns a function that starts a registrar, which answers with a status and an Expires.
func (s *phoneSite) registrars(t *testing.T) func(status int, expires string) *node {
	accepted := make(chan net.Conn, 100)
	go func() {
		for conn, err := s.listener.Accept(); err == nil; conn, err = s.listener.Accept() {
			accepted <- conn
		}
	}()
	return func(status int, expires string) *node {
		n := newNode(t, hostConfig("example.test"))
		n.server.OnRegister(func(req *sip.Request, tx sip.ServerTransaction) {
			res := sip.NewResponseFromRequest(req, status, "Answer", nil)
			res.AppendHeader(sip.NewHeader("Expires", expires))
			_ = tx.Respond(res)
			s.registers <- req
		})
		closed, cancel := context.WithCancel(t.Context())
		n.serveOn(n.Listener(keptListener{s.listener, accepted, closed, cancel}))
		return n
	}
}

func TestPhoneRegistersAgainAfterEachRestart(t *testing.T) {
	site := newPhoneSite(t)
	start := site.registrars(t)
	registrar := start(200, "3600")
	site.startPhone(t)
	last := receive(t, site.registers)
	for range 2 {
		require.Never(t, func() bool { return len(site.registers) > 0 }, 20*moment, moment, "it is quiet while all is well")
		require.NoError(t, registrar.Close())
		registrar = start(200, "3600")

		next := receive(t, site.registers)
		assert.Equal(t, last.CallID(), next.CallID())
		assert.Greater(t, next.CSeq().SeqNo, last.CSeq().SeqNo)
		last = next
	}
}

func TestPhoneRegistersAgainOnOneConnection(t *testing.T) {
	for _, tt := range []struct {
		name    string
		status  int
		expires string
	}{
		{"before a short binding expires", 200, "1"},
		{"after a refusal", 500, "3600"},
		{"after a 200 that made no binding", 200, "0"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			site := newPhoneSite(t)
			site.registrars(t)(tt.status, tt.expires)
			site.startPhone(t)
			first, second := receive(t, site.registers), receive(t, site.registers)
			assert.Equal(t, first.Source(), second.Source())
		})
	}
}

func TestPhoneIgnoresOtherConnections(t *testing.T) {
	r := newRegistration(parseURI("sips:alice@example.test"), parseURI("sips:alice@phone.invalid"), moment)
	r.onClosed(sipgotrust.Connection{Target: siptrust.Target{Domain: "other.test"}}, nil)
	r.onClosed(sipgotrust.Connection{}, nil)
	assert.Empty(t, r.lost)
}

func TestLifetime(t *testing.T) {
	for _, tt := range []struct {
		name, headers string
		want          time.Duration
	}{
		{"nothing is said", "", time.Hour},
		{"Expires", "Expires: 60\r\n", time.Minute},
		{"our own Contact wins", "Expires: 9\r\nContact: <sips:a@ours.invalid>;expires=60, <sips:a@other.invalid>;expires=5\r\n", time.Minute},
		{"more than an hour", "Expires: 4294967295\r\n", time.Hour},
		{"no number", "Contact: <sips:a@ours.invalid>;expires=soon\r\n", time.Hour},
	} {
		t.Run(tt.name, func(t *testing.T) {
			msg, err := sip.ParseMessage([]byte("SIP/2.0 200 OK\r\n" + tt.headers + "Content-Length: 0\r\n\r\n"))
			require.NoError(t, err)
			assert.Equal(t, tt.want, lifetime(msg, parseURI("sips:a@ours.invalid")))
		})
	}
}
