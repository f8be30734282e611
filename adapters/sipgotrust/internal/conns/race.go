package conns

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/siptrust/siptrust"
)

// attemptDelay is the time between the starts of two dials (RFC 8305, Section 5).
const attemptDelay = 250 * time.Millisecond

// A race dials the addresses of one server, and keeps the first connection that verifies.
type race struct {
	Request
	pool        *Pool
	trust       *trust
	certificate certificateID
	probe       bool

	done   chan struct{} // the outcome below does not change once this is closed
	conn   *Conn
	target siptrust.Target
	err    error
}

func (r *race) has(target siptrust.Target) bool {
	return slices.ContainsFunc(r.Targets, func(own siptrust.Target) bool { return own.Addr == target.Addr })
}

// A dial is the outcome for one address.
type dial struct {
	target siptrust.Target
	conn   *Conn
	err    error
}

func (r *race) run() {
	defer r.pool.endRace(r)
	// Another race may have ended between the caller's search and the start of this one.
	if r.conn, r.target = r.pool.Find(r.Request); r.conn != nil {
		return
	}
	winner, failures := r.dialAll()
	if winner.conn != nil {
		if winner.err = r.pool.admit(winner.conn); winner.err == nil {
			r.conn, r.target = winner.conn, winner.target
			return
		}
		winner.conn.Shut(winner.err)
		failures = append(failures, winner)
	}
	if r.pool.ctx.Err() != nil {
		r.err = ErrClosed
		return
	}
	var errs []error
	for _, failure := range failures {
		r.pool.failed(Failure{Target: failure.target, Err: failure.err, DeadPath: isTimeout(failure.err)})
		errs = append(errs, fmt.Errorf("%v %v: %w", failure.target.Transport, failure.target.Addr, failure.err))
	}
	r.err = errors.Join(errs...)
}

// dialAll takes at most one Timeout, however many addresses there are.
func (r *race) dialAll() (winner dial, failures []dial) {
	timeout := r.pool.config.Timeout
	ctx, cancel := context.WithTimeout(r.pool.ctx, timeout)
	defer cancel()

	// With many addresses the delay shrinks, so that the last still has half a Timeout.
	delay := min(attemptDelay, timeout/2/time.Duration(max(1, len(r.Targets)-1)))
	waiting, running := r.Targets, 0
	outcomes := make(chan dial)
	for running > 0 || len(waiting) > 0 {
		var next <-chan time.Time
		if len(waiting) > 0 {
			go func(target siptrust.Target) { outcomes <- r.dialOne(ctx, target) }(waiting[0])
			waiting, running = waiting[1:], running+1
			next = time.After(delay)
		}
		select {
		case <-next:
		case outcome := <-outcomes:
			running--
			if outcome.err == nil {
				cancel()
				closeLosers(outcomes, running)
				return outcome, failures
			}
			failures = append(failures, outcome)
			if r.pool.ctx.Err() != nil {
				waiting = nil
			}
		}
	}
	return dial{}, failures
}

// closeLosers waits for the other dials, which have been cancelled. Nobody is told of them.
func closeLosers(outcomes <-chan dial, running int) {
	for range running {
		if loser := <-outcomes; loser.conn != nil {
			loser.conn.Shut(errors.New("another address was faster"))
		}
	}
}

// dialOne asks for each domain in turn, since a server may choose its certificate by the name.
func (r *race) dialOne(ctx context.Context, target siptrust.Target) dial {
	for domains := r.Domains; ; domains = domains[1:] {
		raw, err := r.pool.config.Dial(ctx, r.Local, target.Addr)
		if err != nil {
			return dial{target: target, err: err}
		}
		c, err := r.handshake(ctx, raw, target, domains[0])
		if err == nil {
			return dial{target: target, conn: c}
		}
		_ = raw.Close()
		if len(domains) > 1 && errors.Is(err, siptrust.ErrDomainMismatch) {
			continue
		}
		err = fmt.Errorf("%v handshake with %s: %w", target.Transport, domains[0], err)
		if lostRace := errors.Is(err, context.Canceled); !lostRace {
			r.pool.refused(raw.RemoteAddr(), err)
		}
		return dial{target: target, err: err}
	}
}

func (r *race) handshake(ctx context.Context, raw net.Conn, target siptrust.Target, domain string) (*Conn, error) {
	limitUnacknowledgedBelow(raw)
	target.Domain = domain
	config, offer, err := r.trust.clientConfig(domain, r.Certificate)
	if err != nil {
		return nil, err
	}
	secure := tls.Client(raw, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, offer.explain(err)
	}
	var stream net.Conn = secure
	if target.Transport == siptrust.WSS {
		stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
		stream, err = r.pool.config.Upgrade(secure, target, r.Path)
		if !stop() {
			err = ctx.Err()
		}
		if err != nil {
			return nil, fmt.Errorf("upgrading to WebSocket: %w", offer.explain(err))
		}
	}
	c := r.pool.newConn(raw, stream, secure.ConnectionState().PeerCertificates)
	c.target, c.server, c.key = target, r.Targets, r.key(target, r.certificate)
	c.offer, c.probe = offer, r.probe
	return c, nil
}
