package sipgotrust

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/siptrust/siptrust"
)

// A trust is what [Agent.Update] replaces. It never changes.
type trust struct {
	policy      siptrust.Policy
	own, server *tls.Config
}

func (a *Agent) setTrust(policy siptrust.Policy, own *tls.Config) error {
	a.updating.Lock()
	defer a.updating.Unlock()
	if old := a.trust.Load(); own == nil && old != nil {
		own = old.own
	}
	if own = own.Clone(); own != nil && policy.Now == nil {
		policy.Now = own.Time // so that handshakes and later verdicts have one clock
	}
	policy.Cache = cmp.Or(policy.Cache, a.chains) // each chain is judged again after its handshake
	server, err := policy.ServerConfig(a.allow, own)
	if err == nil {
		a.trust.Store(&trust{policy, own, server})
	}
	return err
}

// Update replaces the policy and, unless own is nil, our certificates. It judges
// every open connection again, and closes those that fail, including a client that
// was verified and no longer is. Call it after each change to the CRLs too. After
// an error, nothing has changed.
func (a *Agent) Update(policy siptrust.Policy, own *tls.Config) error {
	if err := a.check(); err != nil {
		return err
	}
	if err := a.setTrust(policy, own); err != nil {
		return err
	}
	for _, c := range a.conns.all() {
		if c.isOpen() {
			c.judge()
		}
	}
	return nil
}

// A verdict is who is at the other end of a connection.
type verdict struct {
	peer    siptrust.Peer
	err     error // why there is no peer
	refused bool  // and the connection may not stay
	now     func() time.Time
	expires time.Time // when the first certificate of the chain does
}

// judge takes the verdict of the present policy, and closes the connection if it fails.
func (c *conn) judge() *verdict {
	c.judging.Lock() // so that the verdict of an older policy cannot come last
	old := c.verdict.Load()
	if old != nil && old.refused {
		c.judging.Unlock()
		return old
	}
	v := c.agent.trust.Load().judge(c, old != nil && old.err == nil)
	c.verdict.Store(v)
	c.judging.Unlock()
	if v.refused {
		c.shut(v.err)
		c.agent.refused(c.remote, v.err)
	}
	return v
}

func (t *trust) judge(c *conn, wasVerified bool) *verdict {
	v, state := &verdict{now: t.policy.Now}, tls.ConnectionState{HandshakeComplete: true, PeerCertificates: c.presented}
	if c.dialled != nil {
		v.peer, v.err = t.policy.AuthenticateServer(state, c.dialled.Domain)
		v.refused = v.err != nil
	} else if v.peer, v.err = t.policy.AuthenticateClient(state); v.err != nil {
		v.refused = wasVerified || !t.policy.AllowUnverifiedClients && (len(c.presented) > 0 || !t.policy.AllowAnonymousClients)
	} else if err := c.agent.allow(v.peer); err != nil {
		if !errors.Is(err, siptrust.ErrPeerNotAllowed) {
			err = fmt.Errorf("%w: %w", siptrust.ErrPeerNotAllowed, err)
		}
		return &verdict{err: err, refused: true}
	}
	if v.err == nil {
		v.expires = slices.MinFunc(v.peer.Chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
	}
	return v
}

// current is the last verdict, unless a certificate has expired since.
func (c *conn) current() *verdict {
	v, now := c.verdict.Load(), time.Now
	if v.now != nil {
		now = v.now
	}
	if v.err == nil && now().After(v.expires) {
		return c.judge()
	}
	return v
}

// proves reports an open connection whose peer speaks for one of the domains.
func (c *conn) proves(domains []string) bool {
	return c.isOpen() && slices.ContainsFunc(domains, c.current().peer.Is)
}
