package sipgotrust

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipdns"
)

const defaultTimeout = 5 * time.Second

// Config is the input to [New].
type Config struct {
	Policy siptrust.Policy // with no Cache, it gets one
	TLS    *tls.Config     // our own certificates; nil for a phone

	// Allow says which domains may connect to us; nil means none. It may be asked
	// more than once about a connection. Clients with no certificate are a matter
	// of Policy.AllowAnonymousClients.
	Allow siptrust.Authorizer

	// Locator finds the servers. A nil Resolver means sipdns on the system's servers.
	Locator siptrust.Locator

	// Timeout bounds one dial, one handshake, or the silence of a server that has a
	// backup; 0 means five seconds. A peer that does not read has twice that at most.
	Timeout time.Duration

	// OnRefused is told when a handshake fails, in either role, or a connection is
	// closed because its peer no longer passes; nil logs by slog. It is called from
	// many goroutines, and must not call [Agent.Close].
	OnRefused func(remote net.Addr, err error)
}

// An Agent is a sipgo user agent whose TLS and WSS peers are judged by a
// [siptrust.Policy]. It is safe for concurrent use.
type Agent struct {
	ua        *sipgo.UserAgent
	allow     siptrust.Authorizer
	locator   siptrust.Locator
	timeout   time.Duration
	onRefused func(net.Addr, error)

	updating sync.Mutex
	trust    atomic.Pointer[trust]
	chains   *siptrust.ChainCache

	conns    connTable
	dialled  dialTable
	handover handover
	failed   *recent[siptrust.Target, time.Time]
	dialogs  dialogs
	invites  *recent[digest, *invite]

	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	closing sync.RWMutex // keeps spawn from racing Close
	workers sync.WaitGroup
}

// New returns an Agent, or [siptrust.ErrConfig]. It opens no socket.
//
// It needs a hook in sipgo's transport layer or in its transaction layer, and
// sipgo lets an option for a layer replace earlier ones. So options may set those
// of one layer, but not of both. The Agent overrides the user agent's own
// tls.Config, and always reuses connections.
func New(config Config, options ...sipgo.UserAgentOption) (*Agent, error) {
	if config.Timeout < 0 {
		return nil, misconfigured("Config.Timeout is negative")
	}
	a := &Agent{allow: config.Allow, locator: config.Locator, timeout: cmp.Or(config.Timeout, defaultTimeout), onRefused: config.OnRefused,
		chains: siptrust.NewChainCache(10_000), failed: newRecent[siptrust.Target, time.Time](maxFailedTargets),
		dialogs: newDialogs(), invites: newRecent[digest, *invite](maxDialogs)}
	a.locator.Transports = slices.Clone(a.locator.Transports)
	if slices.Contains(a.locator.Transports, siptrust.SCTP) {
		return nil, misconfigured("Config.Locator lists SCTP, which sipgo does not have")
	}
	if a.allow == nil {
		a.allow = func(siptrust.Peer) error {
			return errors.New("sipgotrust.Config.Allow is nil, so no domain may connect")
		}
	}
	if a.onRefused == nil {
		a.onRefused = func(remote net.Addr, err error) {
			slog.Warn("sipgotrust: TLS peer not accepted", "remote", remote, "error", err)
		}
	}
	var err error
	if a.locator.Resolver == nil {
		if a.locator.Resolver, err = sipdns.New(sipdns.Config{}); err != nil {
			return nil, err
		}
	}
	if err := a.setTrust(config.Policy, config.TLS); err != nil {
		return nil, err
	}
	if a.ua, err = newUA(a.onMessage, options); err != nil {
		return nil, err
	}
	a.ctx, a.cancel = context.WithCancel(context.Background())
	return a, nil
}

func misconfigured(text string) error { return fmt.Errorf("%w: %s", siptrust.ErrConfig, text) }

var (
	errNoAgent     = misconfigured("the Agent is not from sipgotrust.New")
	errAgentClosed = fmt.Errorf("sipgotrust: the Agent is closed: %w", net.ErrClosed)
)

func (a *Agent) check() error {
	switch {
	case a.UA() == nil:
		return errNoAgent
	case a.ctx.Err() != nil:
		return errAgentClosed
	}
	return nil
}

// UA returns the user agent, for [sipgo.NewServer] or diago. Take clients from
// [Agent.NewClient]: one from sipgo's own NewClient cannot use TLS or WSS, and
// sends a sips: request as sipgo does, which can be in the clear.
func (a *Agent) UA() *sipgo.UserAgent {
	if a == nil {
		return nil
	}
	return a.ua
}

// NewClient returns a client whose requests follow the package's rules. Leave its
// TxRequester as it is. To choose the local address, pass [sipgo.WithClientConnectionAddr]:
// a Laddr is kept only on a request that the client does not build.
func (a *Agent) NewClient(options ...sipgo.ClientOption) (*sipgo.Client, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	return newClient(a.ua, requester{a}, options)
}

// Close closes the user agent, its connections and the listeners from
// [Agent.Listener], and ends every transaction.
func (a *Agent) Close() error {
	if a.UA() == nil {
		return errNoAgent
	}
	a.closing.Lock()
	a.cancel()
	a.closing.Unlock()
	var wg sync.WaitGroup
	for _, c := range a.conns.all() {
		wg.Go(func() { c.shut(errAgentClosed) })
	}
	wg.Wait()
	a.workers.Wait()
	_ = a.ua.Close() // its errors are of connections that we, or their peers, closed first
	return nil
}

// spawn runs work that Close waits for. Once that has begun, it reports false instead.
func (a *Agent) spawn(work func()) bool {
	a.closing.RLock()
	defer a.closing.RUnlock()
	if a.ctx.Err() != nil {
		return false
	}
	a.workers.Go(work)
	return true
}

func (a *Agent) refused(remote net.Addr, err error) {
	if a.ctx.Err() == nil {
		a.onRefused(remote, err)
	}
}
