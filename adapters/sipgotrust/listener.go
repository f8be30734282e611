package sipgotrust

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"
)

const maxHandshakes = 16384

// Listener returns a listener for [sipgo.Server.ServeTLS] or [sipgo.Server.ServeWSS].
// It runs TLS over inner, and passes on only the clients that finish a handshake
// within the Timeout and are admitted. To close it closes inner.
//
// A listener that wraps its connections, as for the PROXY protocol, may be inner or
// may wrap the result. One that wraps the result and changes RemoteAddr must embed
// the net.Conn or have a NetConn method, and give no two connections one address.
//
// Parse a connection's RemoteAddr from its text. Where another has that address, or
// has just had it, it is not a [*net.TCPAddr], and its port has leading zeros.
func (a *Agent) Listener(inner net.Listener) net.Listener {
	l := &listener{agent: a, inner: inner, ready: make(chan *conn)}
	l.ctx, l.stop = context.WithCancelCause(context.Background())
	if inner == nil {
		l.stop(misconfigured("Agent.Listener needs a listener"))
	} else if a.UA() == nil || !a.spawn(l.run) {
		l.stop(a.check())
	} else {
		a.handover.noteListener(inner.Addr())
	}
	return l
}

// A listener does its handshakes before Accept returns, since sipgo calls
// RemoteAddr in its accept loop, and a wrapper's may wait for the peer.
type listener struct {
	agent *Agent
	inner net.Listener
	ready chan *conn
	ctx   context.Context
	stop  context.CancelCauseFunc
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.ready:
		return c, nil
	case <-l.ctx.Done():
		return nil, context.Cause(l.ctx)
	}
}

func (l *listener) Addr() net.Addr {
	if l.inner == nil {
		return new(net.TCPAddr)
	}
	return l.inner.Addr()
}

func (l *listener) Close() error {
	if l.stop(net.ErrClosed); l.inner == nil {
		return nil
	}
	return l.inner.Close()
}

func (l *listener) run() {
	defer context.AfterFunc(l.agent.ctx, func() { _ = l.Close() })()
	slots := make(chan struct{}, maxHandshakes)
	for {
		raw, err := l.inner.Accept()
		// sipgo would stop serving at the first error, even a lack of descriptors.
		if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
			time.Sleep(50 * time.Millisecond)
			continue
		}
		if err != nil {
			l.stop(err)
			return
		}
		slots <- struct{}{}
		if !l.agent.spawn(func() { l.handshake(raw); <-slots }) {
			_ = raw.Close()
			<-slots
		}
	}
}

func (l *listener) handshake(raw net.Conn) {
	ctx, cancel := context.WithTimeout(l.ctx, l.agent.timeout)
	defer cancel()
	secure := tls.Server(raw, l.agent.trust.Load().server)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		if l.ctx.Err() == nil {
			l.agent.refused(raw.RemoteAddr(), fmt.Errorf("TLS handshake with a client: %w", err))
		}
		return
	}
	c := l.agent.newConn(raw, secure, secure.ConnectionState())
	if c.admit() != nil {
		return
	}
	select {
	case l.ready <- c:
	case <-l.ctx.Done():
		c.shut(net.ErrClosed)
	}
}

// ServerConfig returns a config for a stack that listens by itself, as diago does.
// It follows [Agent.Update]. Prefer [Agent.Listener] where there is a choice: here
// nothing drops a client that stays silent, OnRefused hears only of the policy's
// refusals, and a connection that has closed is noticed late.
func (a *Agent) ServerConfig() *tls.Config {
	return &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if err := a.check(); err != nil {
			return nil, err
		}
		config := a.trust.Load().server
		if config.GetConfigForClient != nil {
			chosen, err := config.GetConfigForClient(hello)
			if err != nil {
				return nil, err
			}
			config = cmp.Or(chosen, config)
		}
		config = config.Clone()
		verify := config.VerifyConnection
		config.VerifyConnection = func(state tls.ConnectionState) error {
			err := verify(state)
			if err == nil { // the client has yet to prove its key, so Agent.claim looks again
				if err = a.newConn(hello.Conn, nil, state).admit(); !errors.Is(err, errAddressInUse) {
					return err
				}
			}
			a.refused(hello.Conn.RemoteAddr(), fmt.Errorf("TLS handshake with a client: %w", err))
			return err
		}
		return config, nil
	}}
}
