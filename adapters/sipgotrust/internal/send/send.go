// Package send is the engine of outgoing requests. It carries out what the pure rooms decide:
// route says where a request may go, dialog which connection it has, and failover when it
// goes elsewhere.
//
// It may use goroutines and timers. It never sees the Agent.
package send

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/bridge"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/dialog"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/failover"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// Config is what a [Sender] needs.
type Config struct {
	Pool    *conns.Pool
	Bridge  *bridge.Bridge
	History *route.History
	Dialogs *dialog.Table

	// These are the user's, and sipgotrust.Config documents them. Only the first two may be nil.
	ClientCertificate func(req *sip.Request, domain string) (*tls.Certificate, error)
	WSSPath           func(domain string) string
	OnTargetFailed    func(target siptrust.Target, err error)
	Locator           siptrust.Locator
	Timeout           time.Duration
}

// A Sender sends requests. It is safe for concurrent use.
type Sender struct {
	// Nothing here changes after New. Each part guards its own state.
	config  Config
	ctx     context.Context
	invites *recent.Map[recent.Key, *Transaction] // that a CANCEL can follow
}

// New returns a Sender that works until ctx ends.
func New(ctx context.Context, config Config) *Sender {
	return &Sender{config: config, ctx: ctx, invites: recent.New[recent.Key, *Transaction](MaxInvites)}
}

// errIfClosed is nil while the Sender works.
func (s *Sender) errIfClosed() error {
	if s.ctx.Err() != nil {
		return conns.ErrClosed
	}
	return nil
}

func misconfigured(text string) error { return fmt.Errorf("%w: %s", siptrust.ErrConfig, text) }

// Terms are what a request with tokens needs beyond its own headers. The zero value is any other request.
type Terms struct {
	Credentials login.Credentials // each goes only on the attempts whose peer may see it
	Only        *Audience         // if set, nobody else gets the request
	IsRetry     bool              // the caller has seen responses to an earlier form of it

	// OnChallenge, if set, is told who has sent a 401 or a 407, before the caller gets it.
	OnChallenge func(bridge.Way)
}

// Send starts a transaction for req, which is ours to keep. It waits until the request has left,
// or ctx has ended.
func (s *Sender) Send(ctx context.Context, req *sip.Request, terms Terms) (*Transaction, error) {
	if invite := s.inviteOf(req); invite != nil {
		return invite.cancelWith(ctx, req)
	}
	p, err := s.planFor(req, terms.Only)
	if err != nil {
		return nil, err
	}
	t := s.newTransaction(req, p, terms)
	if err := t.start(ctx); err != nil {
		return nil, err
	}
	if req.IsInvite() {
		s.watchInvite(t)
	}
	return t, nil
}

// start waits until the request has left.
func (t *Transaction) start(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		t.stopFinding()
		return err
	}
	t.handle(failover.Start{})
	select {
	case <-t.accepted:
		return nil
	case <-t.Done():
	case <-ctx.Done():
		t.giveUp(ctx.Err())
		return errors.Join(t.finder.failuresSoFar(), ctx.Err())
	}
	select { // it may have left and ended since
	case <-t.accepted:
		return nil
	default:
		return t.Err()
	}
}

// ConnectionFailed puts the target of a connection to rest. It fits [conns.Config].
func (s *Sender) ConnectionFailed(failure conns.Failure) {
	err := failure.Err
	// A request may time out in the same instant. Whichever is reported, it is the same error.
	if errors.Is(err, conns.ErrUnresponsive) {
		err = fmt.Errorf("%w: %w", err, sip.ErrTransactionTimeout)
	}
	s.targetFailed(failure.Target, err, route.Failure{DeadPath: failure.DeadPath, Server: failure.Server})
}

// targetFailed puts a target to rest, and tells the user if that is news. Every rest begins here.
func (s *Sender) targetFailed(target siptrust.Target, err error, failure route.Failure) {
	isOurFault := conns.IsLocalFault(err) || errors.Is(err, sip.ErrUDPMTUCongestion)
	if isOurFault || s.ctx.Err() != nil {
		return
	}
	if isNews := s.config.History.Failed(time.Now(), target, failure); isNews {
		s.config.OnTargetFailed(target, err)
	}
}
