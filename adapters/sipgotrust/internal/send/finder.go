package send

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/wsclient"
)

// maxFailures bounds the causes that one error lists.
const maxFailures = 8

// A finder goes through the plan of one request. It does the lookups and the dials, in the order
// that route chooses. failover asks for one way at a time, so only one goroutine uses it.
type finder struct {
	sender *Sender
	plan   *plan
	steps  []dialog.Step // those that are left
	search route.Search

	mu       sync.Mutex // guards failures, which a caller who gives up reads at any time
	failures []error
}

// A candidate is a way that is ready for a request, and how it was found.
type candidate struct {
	bridge.Way
	pinned    bool // a flow, a dialog or an INVITE has chosen it, and not DNS
	isFlow    bool // it is the plan's connection
	reused    bool // its connection was open before the request
	dualStack bool // its server has addresses in both families

	server route.Server // the addresses that it was chosen among
}

func (s *Sender) newFinder(p *plan, callID string) *finder {
	f := &finder{sender: s, plan: p, steps: p.steps}
	f.search = route.Search{History: s.config.History, Hop: p.hop, Connected: f.isConnected}
	if !p.pinnedHop {
		f.search.Challenger = s.config.History.TakeChallenger(callID)
	}
	return f
}

// next returns the next way to try. Its error says why each one so far has failed.
func (f *finder) next(ctx context.Context) (candidate, error) {
	for len(f.steps) > 0 && ctx.Err() == nil {
		var (
			found candidate
			ok    bool
		)
		if f.steps[0] == dialog.ByConnection {
			f.steps = f.steps[1:]
			found, ok = f.byConnection()
		} else {
			found, ok = f.byHop(ctx)
		}
		if ok {
			found.Local = f.plan.local
			return found, nil
		}
	}
	return candidate{}, f.err()
}

func (f *finder) err() error {
	return cmp.Or(f.sender.errIfClosed(), f.failuresSoFar(), siptrust.ErrNoSIPServer)
}

func (f *finder) failuresSoFar() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return errors.Join(f.failures...)
}

// failed records why a way was of no use. again lets its target be chosen once more.
func (f *finder) failed(c candidate, cause error, again bool) {
	// After a flow has failed, a new connection to its address may well work.
	if !again && !c.isFlow {
		f.search.Tried(c.Target)
	}
	if !c.pinned {
		cause = fmt.Errorf("%v %v: %w", c.Target.Transport, c.Target.Addr, cause)
	}
	f.note(cause)
}

func (f *finder) note(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	// The last is kept in any case, since it ended the search.
	f.failures = append(f.failures[:min(len(f.failures), maxFailures-1)], err)
}

// stop ends the search, for a fault that is no target's.
func (f *finder) stop(err error) {
	f.note(err)
	f.steps = nil
}

func (f *finder) byConnection() (candidate, bool) {
	way, err := f.sender.wayDown(f.plan.flow)
	if err == nil {
		err = f.plan.admits(way)
	}
	if err != nil {
		f.note(err)
		return candidate{}, false
	}
	if way.Conn != nil {
		likely := append(slices.Clip(f.plan.domains), way.Target.Domain)
		way.Domain = dialog.ProvedDomain(way.Conn.Verdict().Peer, likely...)
	}
	return candidate{Way: way, pinned: true, isFlow: true}, true
}

// byHop tries one server of the next hop. When there is none left, it ends that step.
func (f *finder) byHop(ctx context.Context) (candidate, bool) {
	choice, err := f.choose(ctx)
	if len(choice.Targets) == 0 {
		if err != nil && ctx.Err() == nil {
			f.note(err)
		}
		f.steps = f.steps[1:]
		return candidate{}, false
	}
	found := candidate{Way: bridge.Way{Target: choice.Targets[0]}, pinned: f.plan.pinnedHop, dualStack: choice.DualStack, server: choice.Targets}
	if !choice.Targets.IsSecure() {
		return found, true
	}

	request, err := f.requestFor(choice.Targets)
	if err != nil {
		f.stop(err)
		return candidate{}, false
	}
	for _, server := range choice.Probes {
		if probe, err := f.requestFor(server); err == nil {
			f.sender.config.Pool.Probe(probe)
		}
	}
	result, err := f.sender.config.Pool.Connect(ctx, request)
	if err != nil {
		f.search.Tried(choice.Targets...)
		if ctx.Err() == nil { // or else the error is only that we have left
			f.note(f.withRouteHint(err))
		}
		return candidate{}, false
	}
	found.Target, found.Conn, found.reused = result.Target, result.Conn, result.Reused
	found.Domain = dialog.ProvedDomain(result.Conn.Verdict().Peer, f.plan.domains...)
	return found, true
}

func (f *finder) choose(ctx context.Context) (route.Choice, error) {
	p := f.plan
	switch {
	case p.hopErr != nil:
		return route.Choice{}, p.hopErr
	case p.only != nil && p.only.Domain == "":
		return route.Choice{}, p.errNotAudience()
	}
	servers := route.Servers(ctx, f.sender.config.Locator, p.hop, p.domains[0])
	return f.search.Next(time.Now(), servers, f.steps[0] == dialog.ByHop)
}

func (f *finder) isConnected(server route.Server) bool {
	request, err := f.requestFor(server)
	if err != nil {
		return false // byHop reports it
	}
	c, _ := f.sender.config.Pool.Find(request)
	return c != nil
}

// requestFor asks the user's functions how a secure server is to be dialled.
func (f *finder) requestFor(server route.Server) (conns.Request, error) {
	p := f.plan
	request := conns.Request{Targets: server, Domains: p.domains}
	local := f.sender.config.Bridge.LocalFor(server[0].Transport, p.local)
	if ip, ok := netip.AddrFromSlice(local.IP); ok {
		request.Local = netip.AddrPortFrom(ip.Unmap(), uint16(local.Port)) //nolint:gosec // a port
	}
	if pathOf := f.sender.config.WSSPath; pathOf != nil && server[0].Transport == siptrust.WSS {
		request.Path = pathOf(p.domains[0])
		if err := wsclient.CheckPath(request.Path); err != nil {
			return request, err
		}
	}
	if p.certificate != nil {
		var err error
		if request.Certificate, err = p.certificate(); err != nil {
			return request, fmt.Errorf("sipgotrust: Config.ClientCertificate: %w", err)
		}
	}
	return request, nil
}

// withRouteHint names the cure for a server that proves only the host which was dialled.
func (f *finder) withRouteHint(err error) error {
	host := f.plan.hop.Host
	mismatch, ok := errors.AsType[*siptrust.MismatchError](err)
	if !ok || f.plan.only != nil || !slices.ContainsFunc(mismatch.Identities, isFor(host)) {
		return err
	}
	return fmt.Errorf("%w; a destination moves only the dial, and never the domain that is verified. "+
		"If %s is your outbound proxy, add a Route: <sips:%[2]s;lr>", err, host)
}

// isFor also takes a wildcard that would cover the host.
func isFor(host string) func(siptrust.Identity) bool {
	_, parent, _ := strings.Cut(host, ".")
	return func(id siptrust.Identity) bool { return id.Domain == host || id.Domain == "*."+parent }
}
