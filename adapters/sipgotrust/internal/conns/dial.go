package conns

import (
	"context"
	"crypto/tls"
	"net/netip"
	"slices"

	"github.com/siptrust/siptrust"
)

// A Request asks for a connection to one server.
type Request struct {
	Targets []siptrust.Target // its addresses, best first, all on TLS or all on WSS
	Domains []string          // the peer must prove one; best first

	Local       netip.AddrPort   // zero for any
	Certificate *tls.Certificate // nil leaves the choice to the Judge's config
	Path        string           // of the WebSocket upgrade
}

// A dialKey is what requests must agree on to share a connection, besides the domain. The
// certificate is part of it, so that no request leaves as another tenant (RFC 5923, Section 9.3).
type dialKey struct {
	remote, local netip.AddrPort
	transport     siptrust.Transport
	path          string
	certificate   certificateID
}

func (r Request) key(target siptrust.Target, certificate certificateID) dialKey {
	return dialKey{remote: target.Addr, local: r.Local, transport: target.Transport, path: r.Path, certificate: certificate}
}

// Find returns an open, responsive connection that meets a request, or nil. It also says
// which of the request's targets that is.
func (p *Pool) Find(req Request) (*Conn, siptrust.Target) {
	certificate := p.config.Judge.trust.Load().certificateID(req.Certificate)
	for _, target := range req.Targets {
		p.mu.Lock()
		dialled := p.dialled[req.key(target, certificate)]
		p.mu.Unlock()
		if c := firstFit(dialled, target, req.Domains); c != nil {
			return c, target
		}
	}
	// We do not know which certificate an accepted connection was shown.
	if req.Certificate != nil {
		return nil, siptrust.Target{}
	}
	// The peer may have come to us from that address (RFC 5923).
	for _, target := range req.Targets {
		p.mu.Lock()
		accepted := p.accepted[target.Addr.String()]
		p.mu.Unlock()
		if c := firstFit(accepted, target, req.Domains); c != nil {
			return c, target
		}
	}
	return nil, siptrust.Target{}
}

func firstFit(candidates []*Conn, target siptrust.Target, domains []string) *Conn {
	for _, c := range candidates {
		if c.IsAttached() && c.Transport() == target.Transport && c.IsResponsive() && c.Proves(domains...) {
			return c
		}
	}
	return nil
}

// A Result is a connection that meets a [Request].
type Result struct {
	Conn   *Conn
	Target siptrust.Target // the one of the request's that it leads to
	Reused bool            // it was open before the request
}

// Connect returns an open connection, or dials one. However many ask, it is dialled once,
// and the dial outlives a caller who gives up.
func (p *Pool) Connect(ctx context.Context, req Request) (Result, error) {
	for waited := false; ; waited = true {
		if c, target := p.Find(req); c != nil {
			return Result{Conn: c, Target: target, Reused: !waited}, nil
		}
		// A dial for another domain may prove ours too, which is worth one wait.
		r := p.join(req, !waited, false)
		select {
		case <-r.done:
		case <-ctx.Done():
			return Result{}, ctx.Err()
		}
		switch {
		case !slices.Equal(r.Domains, req.Domains):
			continue // it was for another domain, and Find tells whether it serves ours
		case r.conn != nil && r.conn.isOutdated():
			continue // our certificate has changed during the dial
		case r.err != nil:
			// Another caller's race may have had only some of our addresses.
			req.Targets = slices.DeleteFunc(slices.Clone(req.Targets), r.has)
			if len(req.Targets) == 0 {
				return Result{}, r.err
			}
		case slices.Contains(req.Targets, r.target):
			return Result{Conn: r.conn, Target: r.target}, nil
		}
	}
}

// Probe dials in the background, unless a dial is under way.
func (p *Pool) Probe(req Request) { p.join(req, false, true) }

// join returns a race that is under way to one of the request's addresses, or starts one.
func (p *Pool) join(req Request, anyDomain, probe bool) *race {
	trust := p.config.Judge.trust.Load()
	certificate := trust.certificateID(req.Certificate)
	p.mu.Lock()
	defer p.mu.Unlock()

	var forOtherDomain *race
	for _, target := range req.Targets {
		for _, r := range p.races[req.key(target, certificate)] {
			if slices.Equal(r.Domains, req.Domains) {
				return r
			}
			forOtherDomain = r
		}
	}
	if anyDomain && forOtherDomain != nil {
		return forOtherDomain
	}

	r := &race{Request: req, pool: p, trust: trust, certificate: certificate, probe: probe, done: make(chan struct{})}
	if !p.spawnLocked(r.run) {
		r.err = ErrClosed
		close(r.done)
		return r
	}
	for _, target := range req.Targets {
		addTo(p.races, req.key(target, certificate), r)
	}
	return r
}

func (p *Pool) endRace(r *race) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, target := range r.Targets {
		removeFrom(p.races, r.key(target, r.certificate), r)
	}
	close(r.done)
}
