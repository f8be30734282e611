package sipgotrust

import (
	"crypto/tls"
	"net"
)

// Listener returns a listener for [sipgo.Server.ServeTLS] or [sipgo.Server.ServeWSS]. It runs TLS
// over inner. It passes on only the clients that finish a handshake within the Timeout, and that
// the policy and Allow admit. To close it closes inner.
//
// A listener that wraps its connections, as for the PROXY protocol, may be inner or may wrap the
// result. If it wraps the result and changes RemoteAddr, its connections must embed the net.Conn
// or have a NetConn method, and no two of them may have one address.
//
// Parse a connection's RemoteAddr from its text. Where another connection has that address, or
// has just had it, RemoteAddr is not a [*net.TCPAddr], and its port has leading zeros.
func (a *Agent) Listener(inner net.Listener) net.Listener {
	if inner == nil {
		return failedListener{err: misconfigured("Agent.Listener needs a listener")}
	}
	if err := a.check(); err != nil {
		return failedListener{inner, err}
	}
	return a.bridge.Listener(a.pool.Listen(inner), inner.Addr())
}

// A failedListener gives its error to Accept, since [Agent.Listener] returns none.
type failedListener struct {
	inner net.Listener // may be nil
	err   error
}

func (l failedListener) Accept() (net.Conn, error) { return nil, l.err }

func (l failedListener) Addr() net.Addr {
	if l.inner == nil {
		return new(net.TCPAddr)
	}
	return l.inner.Addr()
}

func (l failedListener) Close() error {
	if l.inner == nil {
		return nil
	}
	return l.inner.Close()
}

// ServerConfig returns a config for a stack that listens by itself, as diago does. It follows
// [Agent.Update].
//
// Prefer [Agent.Listener] where there is a choice. Here the stack owns the socket, so:
//   - nothing drops a client that stays silent, and nothing paces a restart storm;
//   - OnRefused hears only of the policy's refusals;
//   - we send no pings, and notice a closed connection up to two seconds late.
func (a *Agent) ServerConfig() *tls.Config {
	return &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if err := a.check(); err != nil {
			return nil, err
		}
		return a.pool.ServerConfig(hello)
	}}
}
