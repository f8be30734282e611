package sipgotrust

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

const (
	maxFailedTargets = 10_000
	failedFor        = 30 * time.Second
)

func (a *Agent) noteFailure(target siptrust.Target) { a.failed.put(target, time.Now()) }

func (a *Agent) hasFailed(target siptrust.Target) bool {
	when, ok := a.failed.get(target)
	return ok && time.Since(when) < failedFor
}

// A route is one way to send a request.
type route struct {
	target siptrust.Target
	conn   *conn // nil for a clear transport, which is left to sipgo
	fresh  bool  // the connection was made for this request
	pinned bool  // by a flow, a dialog or an INVITE, so that no other server will do
}

func routeOver(c *conn) route {
	return route{target: siptrust.Target{Transport: c.stream.Load().transport}, conn: c, pinned: true}
}

// A plan yields the routes of one request, in order.
type plan struct {
	agent *Agent
	first *route // before any lookup
	hop   hop    // with no uri, there is none
	local sip.Addr

	domains  []string // that a peer may prove, best first
	secure   bool     // a secure target has been seen, so no clear one may follow
	tried    []siptrust.Target
	retried  bool
	failures []error
}

func (a *Agent) planFor(req *sip.Request) (*plan, error) {
	p := &plan{agent: a, local: localAddr(req)}
	if source, id, bound := strings.Cut(req.MessageData.Destination(), flowMark); bound {
		r, err := a.flowRoute(req, source, id)
		if err == nil && r.conn == nil {
			err = refuseIfSecure(req)
		}
		p.first = &r
		return p, err
	}

	var dialog *siptrust.Transport
	if leg, ok := a.dialogs.find(req); ok {
		if leg.spiral && req.GetHeader("Route") != nil {
			leg.conn, leg.domain = "", leg.inner // this is not its last pass
		}
		if dialog = &leg.transport; leg.domain != "" {
			p.domains = []string{leg.domain}
		}
		if c := a.conns.open(leg.conn); c != nil {
			p.first = new(routeOver(c))
		}
	}
	var err error
	if p.hop, err = hopOf(req, a.locator.Transports, dialog); err != nil {
		if p.first == nil || errors.Is(err, sip.ErrTransportNotSuported) {
			return nil, err
		}
		p.hop = hop{}
	} else if !slices.Contains(p.domains, p.hop.domain) {
		p.domains = append(p.domains, p.hop.domain)
	}
	return p, nil
}

// refuseIfSecure is for a request that has only a clear route.
func refuseIfSecure(req *sip.Request) error {
	uri, err := nextURI(req)
	if err != nil {
		return err
	}
	w, err := wishOf(req, uri, false)
	if err == nil && w.secure {
		err = misconfigured("the request asks for TLS, but is bound to a Flow in the clear")
	}
	return err
}

// next returns a route that is ready to be written to, or why there is none.
func (p *plan) next(ctx context.Context) (route, error) {
	if first := p.first; first != nil {
		p.first = nil
		return *first, nil
	}
	for p.hop.uri != "" && p.agent.check() == nil {
		target, ok := p.nextTarget(ctx)
		if !ok {
			break
		}
		r := route{target: target}
		if p.tried = append(p.tried, target); !isSecure(target.Transport) {
			return r, nil
		}
		to := place{addr: target.Addr, transport: target.Transport}
		if ip, ok := netip.AddrFromSlice(p.local.IP); ok {
			to.local = netip.AddrPortFrom(ip.Unmap(), uint16(p.local.Port)) //nolint:gosec // a port
		}
		var err error
		if r.conn, r.fresh, err = p.agent.connect(ctx, to, p.domains); err == nil {
			return r, nil
		}
		if p.note(fmt.Errorf("%v %v: %w", target.Transport, target.Addr, err)); ctx.Err() != nil {
			break
		}
	}
	p.hop.uri = ""
	return route{}, errors.Join(append(slices.Clip(p.failures), p.agent.check(), ctx.Err())...)
}

// nextTarget walks DNS anew, up to the first target that has neither been tried nor
// failed lately. Those that have failed come after the last.
func (p *plan) nextTarget(ctx context.Context) (next siptrust.Target, ok bool) {
	locator := p.agent.locator
	locator.Transports = p.hop.transports
	mayBeSecure := len(locator.Transports) == 0 || slices.ContainsFunc(locator.Transports, isSecure)
	var failure error
	for target, err := range locator.Targets(ctx, p.hop.uri) {
		// A lookup that fails before the first clear target may have hidden a secure one.
		p.secure = p.secure || mayBeSecure && err != nil || err == nil && isSecure(target.Transport)
		if target.Domain = p.domains[0]; err != nil {
			failure = cmp.Or(failure, err)
			continue
		}
		if !isSecure(target.Transport) {
			if mayBeSecure = false; p.secure {
				continue
			}
		}
		switch {
		case slices.Contains(p.tried, target):
		case !p.agent.hasFailed(target):
			return target, true
		case !ok:
			next, ok = target, true
		}
	}
	if !ok && (failure != nil || len(p.failures) == 0) {
		p.note(cmp.Or(failure, siptrust.ErrNoSIPServer))
	}
	return next, ok
}

// failed records why a route was of no use.
func (p *plan) failed(r route, err error) {
	if r.pinned {
		p.note(err)
		if r.conn == nil || !r.conn.isShut() {
			p.hop.uri = "" // its server has had the request
		}
		return
	}
	p.note(fmt.Errorf("%v %v: %w", r.target.Transport, r.target.Addr, err))
	// A server may close an idle connection just as we use it.
	if r.conn != nil && r.conn.isShut() && !r.fresh && !p.retried {
		p.retried, p.tried = true, slices.DeleteFunc(p.tried, func(t siptrust.Target) bool { return t == r.target })
		return
	}
	p.agent.noteFailure(r.target)
}

func (p *plan) note(err error) {
	if len(p.failures) < 8 {
		p.failures = append(p.failures, err)
	}
}
