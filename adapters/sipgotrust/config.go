package sipgotrust

import (
	"cmp"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipdns"
)

const (
	defaultTimeout   = 5 * time.Second
	defaultKeepAlive = 90 * time.Second // within the two minutes that RFC 5626, Section 4.4.1, allows
	defaultMaxStale  = time.Hour
)

// Config is the input to [New].
//
// Its functions are called from many goroutines. They should return soon, and only OnClosed may
// call [Agent.Close].
type Config struct {
	// Policy says which certificates to believe. If it has no Cache, it gets one.
	Policy siptrust.Policy

	// TLS has our own certificates. It is nil for a phone.
	TLS *tls.Config

	// ClientCertificate chooses the certificate that we show when we dial, for a service with
	// several tenants or trunks. domain is the next hop's. req is a copy, and is not to be changed.
	//
	// The choice is sent whatever CAs the server hints at. If it is nil, Config.TLS supplies the
	// certificate. An error ends the request before any dial.
	//
	// To show none, return an empty tls.Certificate. Do that for a server which asks for a
	// certificate and needs none, if yours lacks clientAuth, as those of public CAs now do.
	//
	// Requests share a connection only under the same certificate, and a dialog keeps the connection
	// that it has. The Agent cannot know that a choice will not come again, so it does not close the
	// connections of an old one.
	ClientCertificate func(req *sip.Request, domain string) (*tls.Certificate, error)

	// Allow says which domains may connect to us; nil means none. It may be asked more than once
	// about a connection. For clients with no certificate, see Policy.AllowAnonymousClients.
	Allow siptrust.Authorizer

	// Locator finds the servers. A nil Resolver means sipdns on the system's servers. While DNS
	// is down, that one serves an answer for up to an hour past its TTL.
	Locator siptrust.Locator

	// Timeout bounds a dial with its handshake, a write, and the silence of a server that has a
	// backup. 0 means five seconds.
	Timeout time.Duration

	// KeepAlive is the silence after which we ping a connection that we dialled. 0 means 90
	// seconds, and a negative value means never.
	KeepAlive time.Duration

	// WSSPath returns the path on which to upgrade to WebSocket, such as "/ws". nil or "" means "/".
	WSSPath func(domain string) string

	// OnRefused is told when a handshake fails, in either role, or when a connection is closed
	// because its peer no longer passes. nil logs by slog. A client that leaves before its first
	// byte is taken for a health check, and is not reported. A wrapper of the listener, such as
	// go-proxyproto, may turn that into an error of its own, which is.
	OnRefused func(remote net.Addr, err error)

	// OnClosed is told once of each TLS or WSS connection that ends, but not of those that
	// [Agent.Close] ends. Each call has a goroutine of its own, so it may send a request.
	//
	// It can run before a handler has stored that connection's Flow. So store the Flow, then
	// respond, and drop the Flow if Respond fails.
	OnClosed func(c Connection, cause error)

	// OnTargetFailed is told when a server is passed over: its dial fails, it is silent, or it
	// answers 503. A target that goes on failing is reported once in 30 seconds. nil logs by slog.
	OnTargetFailed func(target siptrust.Target, err error)
}

func (c Config) withDefaults() (Config, error) {
	if c.Timeout < 0 {
		return c, misconfigured("Config.Timeout is negative")
	}
	c.Timeout = cmp.Or(c.Timeout, defaultTimeout)
	c.KeepAlive = cmp.Or(c.KeepAlive, defaultKeepAlive)

	c.Locator.Transports = slices.Clone(c.Locator.Transports)
	if slices.Contains(c.Locator.Transports, siptrust.SCTP) {
		return c, misconfigured("Config.Locator lists SCTP, which sipgo does not have")
	}
	if c.Locator.Resolver == nil {
		resolver, err := sipdns.New(sipdns.Config{MaxStale: defaultMaxStale})
		if err != nil {
			return c, err
		}
		c.Locator.Resolver = resolver
	}

	if c.Allow == nil {
		c.Allow = func(siptrust.Peer) error {
			return errors.New("sipgotrust.Config.Allow is nil, so no domain may connect")
		}
	}
	if c.OnRefused == nil {
		c.OnRefused = func(remote net.Addr, err error) {
			slog.Warn("sipgotrust: TLS peer not accepted", "remote", remote, "error", err)
		}
	}
	if c.OnTargetFailed == nil {
		c.OnTargetFailed = func(target siptrust.Target, err error) {
			slog.Warn("sipgotrust: server passed over", "domain", target.Domain, "transport", target.Transport, "address", target.Addr, "error", err)
		}
	}
	return c, nil
}
