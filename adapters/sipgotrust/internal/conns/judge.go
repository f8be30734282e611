package conns

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/siptrust/siptrust"
)

// maxCachedChains is the size of the chain cache, for a policy that brings none.
const maxCachedChains = 10_000

// A Judge holds the policy and our own certificates, and decides each peer's [Verdict].
// It is safe for concurrent use.
type Judge struct {
	allow siptrust.Authorizer

	updating sync.Mutex // lets one Update run at a time
	trust    atomic.Pointer[trust]
}

// A trust is what [Judge.Update] replaces. It never changes.
type trust struct {
	policy siptrust.Policy
	chains *siptrust.ChainCache // ours; the policy may have brought its own
	server *tls.Config
	own
}

// NewJudge returns a Judge, or [siptrust.ErrConfig]. config has our certificates, and may be nil.
func NewJudge(policy siptrust.Policy, config *tls.Config, allow siptrust.Authorizer) (*Judge, error) {
	j := &Judge{allow: allow}
	j.trust.Store(new(trust))
	return j, j.Update(policy, config)
}

// Update replaces the policy and, unless config is nil, our certificates. After an error,
// nothing has changed. Follow it with [Pool.Review].
func (j *Judge) Update(policy siptrust.Policy, config *tls.Config) error {
	j.updating.Lock()
	defer j.updating.Unlock()
	old := j.trust.Load()
	next := &trust{policy: policy, chains: old.chains, own: old.replacedBy(config)}

	// Chains to the old roots would never be asked for again, and would crowd out the new.
	if next.chains == nil || policy.Roots != old.policy.Roots {
		next.chains = siptrust.NewChainCache(maxCachedChains)
	}
	next.policy.Cache = cmp.Or(policy.Cache, next.chains)
	if policy.Now == nil {
		next.policy.Now = next.config.Time // so that handshakes and later verdicts have one clock
	}
	var err error
	if next.server, err = next.policy.ServerConfig(j.allow, next.serverBase()); err != nil {
		return err
	}
	j.trust.Store(next)
	return nil
}

// A Verdict is who is at the other end of a connection. It never changes.
type Verdict struct {
	Peer siptrust.Peer
	Err  error // why there is no Peer

	lastPeer siptrust.Peer // from the last verdict that had one
	refused  bool          // the connection may not stay
	expires  time.Time     // when the first certificate of the chain does; zero if no date counts
	now      func() time.Time
}

// Verdict returns the connection's last verdict. If a certificate of the chain has expired
// since, it judges the peer again.
func (c *Conn) Verdict() *Verdict {
	verdict := c.verdict.Load()
	if !verdict.expires.IsZero() && verdict.now().After(verdict.expires) {
		return c.judge()
	}
	return verdict
}

// LastPeer returns who the peer is, or was until it ceased to pass. It is for reports, and must
// decide nothing.
func (c *Conn) LastPeer() siptrust.Peer { return c.verdict.Load().lastPeer }

// Proves reports an open connection whose peer speaks for one of the domains.
func (c *Conn) Proves(domains ...string) bool {
	return c.IsOpen() && slices.ContainsFunc(domains, c.Verdict().Peer.Is)
}

// judge takes the verdict of the present policy, and closes the connection if it fails.
func (c *Conn) judge() *Verdict {
	c.judging.Lock()
	old := c.verdict.Load()
	if old != nil && old.refused {
		c.judging.Unlock()
		return old
	}
	verdict := c.pool.config.Judge.verdictOn(c, old)
	c.verdict.Store(verdict)
	c.judging.Unlock()

	if verdict.refused {
		c.Shut(verdict.Err)
		c.pool.refused(c.remote, verdict.Err)
	}
	return verdict
}

// verdictOn takes the connection's last verdict, or nil for a new one.
func (j *Judge) verdictOn(c *Conn, old *Verdict) *Verdict {
	policy := j.trust.Load().policy
	wasVerified := old != nil && old.Err == nil
	state := tls.ConnectionState{HandshakeComplete: true, PeerCertificates: c.presented}

	verdict := &Verdict{now: policy.Now}
	if verdict.now == nil {
		verdict.now = time.Now
	}
	if c.IsDialled() {
		verdict.Peer, verdict.Err = policy.AuthenticateServer(state, c.target.Domain)
		verdict.refused = verdict.Err != nil
	} else if verdict.Peer, verdict.Err = policy.AuthenticateClient(state); verdict.Err != nil {
		// Handlers have believed a client that was verified, so it cannot stay as an anonymous one.
		verdict.refused = wasVerified || !mayStayAnonymous(policy, c.presented)
	} else if err := j.authorize(verdict.Peer); err != nil {
		verdict.Peer, verdict.Err, verdict.refused = siptrust.Peer{}, err, true
	}

	switch {
	case verdict.Err == nil:
		verdict.lastPeer, verdict.expires = verdict.Peer, expiryOf(verdict.Peer)
	case wasVerified:
		verdict.lastPeer = old.Peer
		domain := cmp.Or(c.target.Domain, old.Peer.Identities[0].Domain)
		verdict.Err = fmt.Errorf("the peer %.100q no longer passes: %w", domain, verdict.Err)
	}
	return verdict
}

func mayStayAnonymous(policy siptrust.Policy, presented []*x509.Certificate) bool {
	if policy.AllowUnverifiedClients {
		return true
	}
	return policy.AllowAnonymousClients && len(presented) == 0
}

func (j *Judge) authorize(peer siptrust.Peer) error {
	err := j.allow(peer)
	if err == nil || errors.Is(err, siptrust.ErrPeerNotAllowed) {
		return err
	}
	return fmt.Errorf("%w: %w", siptrust.ErrPeerNotAllowed, err)
}

// expiryOf is zero for a peer that only pins have proved, since the dates of a pinned leaf do not count.
func expiryOf(peer siptrust.Peer) time.Time {
	isByChain := func(id siptrust.Identity) bool { return id.Source != siptrust.SourcePin }
	if !slices.ContainsFunc(peer.Identities, isByChain) {
		return time.Time{}
	}
	return slices.MinFunc(peer.Chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
}
