package send

import (
	"crypto/tls"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A plan is where one request may go. It never changes. A [finder] goes through it.
type plan struct {
	steps []dialog.Step

	flow    route.Flow // for ByConnection
	hop     route.Hop  // for the other steps
	hopErr  error      // why there is no hop
	domains []string   // that a server of the hop may prove, best first

	secure    bool // the request must not leave in the clear
	pinnedHop bool // the hop is the one server that can take the request
	only      *Audience
	local     sip.Addr

	// certificate returns the choice of Config.ClientCertificate. It is nil if there is no such function.
	certificate func() (*tls.Certificate, error)
}

// An Audience is who alone may get a request, because the request has a token for them.
type Audience struct {
	Domain string     // that a peer must prove
	Flow   route.Flow // or, for an anonymous one, its connection
}

// planFor reads what a request asks for, and what its dialog has. only may be nil.
func (s *Sender) planFor(req *sip.Request, only *Audience) (*plan, error) {
	p := &plan{local: bridge.LocalAddr(req), only: only}
	var err error
	if flow, isBound := route.ParseFlow(req.MessageData.Destination()); isBound {
		err = p.downFlow(req, flow)
	} else {
		err = s.planByRoute(p, req)
	}
	if err != nil {
		return nil, err
	}
	if only != nil {
		p.secure, p.domains = true, route.Domains(only.Domain)
	}
	if choose := s.config.ClientCertificate; choose != nil && len(p.domains) > 0 {
		domain := p.domains[0]
		p.certificate = sync.OnceValues(func() (*tls.Certificate, error) { return choose(req, domain) })
	}
	return p, nil
}

func (p *plan) downFlow(req *sip.Request, flow route.Flow) error {
	if flow.IsZero() {
		return misconfigured("the request is bound to the zero Flow")
	}
	p.steps, p.flow = []dialog.Step{dialog.ByConnection}, flow
	if !flow.IsClear() {
		return nil
	}
	wantsTLS, err := route.WantsTLS(req)
	if wantsTLS {
		return misconfigured("the request asks for TLS, but is bound to a Flow in the clear")
	}
	return err
}

func (s *Sender) planByRoute(p *plan, req *sip.Request) error {
	binding, _ := s.config.Dialogs.Find(time.Now(), req) // zero outside a dialog
	p.hop, p.hopErr = route.NextHop(req, s.config.Locator.Transports, binding.Transport)
	p.domains = binding.Domains(p.hop)
	p.secure = route.IsSecure(binding.Transport) || p.hop.IsSecure()

	p.steps = []dialog.Step{dialog.ByHop}
	if binding.Flow.IsZero() {
		return p.hopErr
	}
	way, errFlow := s.wayDown(binding.Flow)
	if errFlow != nil { // it has closed
		return p.hopErr
	}
	// A dialog's connection needs no next hop, but a transport that does not exist is a mistake.
	if errors.Is(p.hopErr, sip.ErrTransportNotSuported) {
		return p.hopErr
	}
	if way.Conn == nil {
		// The Locator's list does not rule out a clear flow. Only the request itself can.
		p.secure, _ = route.WantsTLS(req)
	}
	p.flow = binding.Flow
	p.steps = binding.Steps(p.hop, way.Conn == nil || way.Conn.IsResponsive())
	return nil
}

// along returns the plan for a request that must go where an attempt went: a CANCEL, or the ACK
// and the BYE of a call that we gave up.
func (p *plan) along(way bridge.Way) *plan {
	next := &plan{flow: way.Flow(), secure: way.Conn != nil, pinnedHop: true, local: p.local, certificate: p.certificate}
	if !next.flow.IsZero() {
		next.steps = append(next.steps, dialog.ByConnection)
	}
	// What we have dialled can be dialled again.
	if way.Target.Addr.IsValid() && way.ClearFlow.IsZero() {
		next.steps = append(next.steps, dialog.ByHop)
		next.hop = route.HopTo(way.Target)
		next.domains = route.Domains(way.Domain, way.Target.Domain)
	}
	return next
}

// admits returns why a connection may not get the request, or nil.
func (p *plan) admits(way bridge.Way) error {
	if p.only == nil || p.only.includes(way.Conn) {
		return nil
	}
	return p.errNotAudience()
}

// includes takes nil for a way in the clear.
func (a *Audience) includes(c *conns.Conn) bool {
	if c == nil {
		return false
	}
	provesDomain := a.Domain != "" && c.Proves(a.Domain)
	return provesDomain || c.ID() == a.Flow.ID
}

func (p *plan) errNotAudience() error {
	if p.only.Domain == "" {
		return errors.New("sipgotrust: the token is only for the connection that asked for it")
	}
	return fmt.Errorf("sipgotrust: the token is only for %.100q, which asked for it", p.only.Domain)
}
