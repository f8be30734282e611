package sipgotrust

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/send"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/wsclient"
)

// An Agent is a sipgo user agent whose TLS and WSS peers are judged by a [siptrust.Policy].
// It is safe for concurrent use.
type Agent struct {
	// Nothing here changes after New. Each part guards its own state.
	config Config // with its defaults filled in

	judge   *conns.Judge
	pool    *conns.Pool
	bridge  *bridge.Bridge
	dialogs *dialog.Table
	sender  *send.Sender

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
}

// New returns an Agent, or [siptrust.ErrConfig]. It opens no socket.
//
// Pass transport layer options or transaction layer options, not both. The Agent needs a hook
// in one of those layers, and sipgo lets a layer's options replace earlier ones. The Agent
// overrides the user agent's own tls.Config, and always reuses connections.
func New(config Config, options ...sipgo.UserAgentOption) (*Agent, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	a := &Agent{config: config}
	a.dialogs = dialog.NewTable(func(flow route.Flow) bool { return a.sender.IsOpen(flow) })
	if a.judge, err = conns.NewJudge(config.Policy, config.TLS, config.Allow); err != nil {
		return nil, err
	}
	a.bridge, err = bridge.New(bridge.Config{
		Options:   options,
		Timeout:   config.Timeout,
		Arrived:   a.arrived,
		Answering: a.answering,

		ByeInClear: func(bye *sip.Request, transport siptrust.Transport) { a.dialogs.ByeInClear(time.Now(), bye, transport) },
	})
	if err != nil {
		return nil, err
	}
	a.pool = conns.NewPool(conns.Config{
		Judge:     a.judge,
		Dial:      conns.DialTCP,
		Upgrade:   wsclient.Upgrade,
		Timeout:   config.Timeout,
		KeepAlive: max(0, config.KeepAlive),
		Opened:    a.bridge.Opened,
		Closed:    a.connectionClosed,
		Refused:   config.OnRefused,
		Failed:    func(failure conns.Failure) { a.sender.ConnectionFailed(failure) },
		HasDialog: func(id string) bool { return a.dialogs.IsInUse(time.Now(), route.Flow{ID: id}) },
	})
	a.ctx, a.cancel = context.WithCancel(context.Background())
	a.sender = send.New(a.ctx, send.Config{
		Pool:              a.pool,
		Bridge:            a.bridge,
		History:           route.NewHistory(),
		Dialogs:           a.dialogs,
		ClientCertificate: config.ClientCertificate,
		WSSPath:           config.WSSPath,
		OnTargetFailed:    config.OnTargetFailed,
		Locator:           config.Locator,
		Timeout:           config.Timeout,
	})
	return a, nil
}

func (a *Agent) arrived(req *sip.Request, c *conns.Conn) {
	if dialog.Concerns(req.Method) {
		a.dialogs.Arrived(time.Now(), req, send.LinkOver(c, c.Target().Domain))
	}
}

func (a *Agent) answering(res *sip.Response, c *conns.Conn) {
	if cseq := res.CSeq(); cseq != nil && dialog.Concerns(cseq.MethodName) {
		a.dialogs.Sent(time.Now(), res, send.LinkOver(c, c.Target().Domain))
	}
}

func misconfigured(text string) error { return fmt.Errorf("%w: %s", siptrust.ErrConfig, text) }

var errNoAgent = misconfigured("the Agent is not from sipgotrust.New")

// check returns why the Agent cannot be used, or nil.
func (a *Agent) check() error {
	switch {
	case a.UA() == nil:
		return errNoAgent
	case a.ctx.Err() != nil:
		return conns.ErrClosed
	}
	return nil
}

// UA returns the user agent, for [sipgo.NewServer] or diago.
//
// Take clients from [Agent.NewClient]. One from sipgo's own NewClient cannot use TLS or WSS,
// and it sends a sips: request as sipgo does, which can be in the clear.
func (a *Agent) UA() *sipgo.UserAgent {
	if a == nil || a.bridge == nil {
		return nil
	}
	return a.bridge.UA()
}

// NewClient returns a client whose requests follow the package's rules. Leave its TxRequester
// as it is.
//
// To choose the local address, pass [sipgo.WithClientConnectionAddr]. The client overwrites a
// request's own Laddr, unless you send that request with a [sipgo.ClientRequestOption].
//
// The port of that address is a preference. If you serve UDP on it, UDP leaves from that socket,
// and other transports take any port. If it is taken, a request leaves from another port.
func (a *Agent) NewClient(options ...sipgo.ClientOption) (*sipgo.Client, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	client, err := a.bridge.NewClient(requester{a}, options)
	if errors.Is(err, siptrust.ErrConfig) {
		return nil, err
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", siptrust.ErrConfig, err)
	}
	if _, hasBearer := client.TxRequester.(*bearerRequester); !hasBearer {
		client.TxRequester = requester{a} // whatever an option has put there
	}
	return client, nil
}

// Update replaces the policy and, unless own is nil, our certificates. Call it after each
// change to the CRLs too. After an error, nothing has changed.
//
// It judges every open connection again, and closes those that fail. A client that was verified
// and no longer is cannot stay as an anonymous one.
//
// Session tickets stay good while our certificates stay the same. Keys from own's
// SetSessionTicketKeys take the place of the Agent's. own is copied, so new keys need an Update.
//
// After a new certificate in own, new requests take new connections. An old connection that we
// dialled closes once no call, subscription or transaction uses it. If it has carried a REGISTER, it stays until
// a newer one has.
func (a *Agent) Update(policy siptrust.Policy, own *tls.Config) error {
	if err := a.check(); err != nil {
		return err
	}
	if err := a.judge.Update(policy, own); err != nil {
		return err
	}
	a.pool.Review()
	return nil
}

// Close closes the user agent, its connections and the listeners from [Agent.Listener], and
// ends every transaction. It returns whatever the peers do, and nothing is dialled after it.
func (a *Agent) Close() error {
	if a.UA() == nil {
		return errNoAgent
	}
	a.bridge.Stop()
	a.cancel()
	a.pool.Close()
	a.bridge.Close()
	return nil
}
