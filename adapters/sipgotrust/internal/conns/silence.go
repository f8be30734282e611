package conns

import (
	"errors"
	"sync"
	"time"
)

// The keep-alive of RFC 5626, Section 4.4.1.
const (
	ping = "\r\n\r\n"
	pong = "\r\n"
)

// pollEvery is how often to look for what no event tells of: that a stack has closed an
// external connection, or that the last dialog on a retired one has ended.
const pollEvery = 2 * time.Second

// ErrUnresponsive is why a connection that has left a ping unanswered is given up.
var ErrUnresponsive = errors.New("the peer answers neither requests nor pings")

// A watch follows a connection's silence and its use. Silence belongs to the
// connection and not to a caller, whose deadline may be shorter than the Timeout.
type watch struct {
	mu sync.Mutex // guards all below

	timer *time.Timer
	due   time.Time // when the timer fires; zero while it is stopped

	lastHeard   time.Time // when a byte last came, or else when the connection was made
	lastPing    time.Time
	silentSince time.Time // when the oldest request with no byte after it left; zero while the peer answers
	pongDue     time.Time // zero unless a ping that counts is unanswered
	hasSpoken   bool
	hasPonged   bool

	isUnresponsive bool
	unresponsive   chan struct{} // closed while isUnresponsive, and replaced after

	users      int             // the transactions on the connection
	retired    bool            // it shows a certificate that is no longer ours
	registrars map[string]bool // the domains for which it is the way back to us
}

// Expect notes that a request is leaving, so that bytes should come back.
func (c *Conn) Expect() {
	now, w := time.Now(), &c.watch
	c.lastUsed.Store(now.UnixNano())
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.silentSince.IsZero() {
		w.silentSince = now
		c.armLocked(now)
	}
}

// Heard notes that the peer has sent something. For an external connection, whose
// bytes we do not see, call it with nil for each message.
func (c *Conn) Heard(data []byte) {
	now, w := time.Now(), &c.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.lastPing.IsZero() && string(data) == pong {
		w.hasPonged = true
	}
	w.lastHeard, w.hasSpoken = now, true
	w.silentSince, w.pongDue = time.Time{}, time.Time{}
	if w.isUnresponsive {
		w.isUnresponsive, w.unresponsive = false, make(chan struct{})
	}
	c.armLocked(now)
}

func (c *Conn) hasSpoken() bool {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	return c.watch.hasSpoken
}

// Unresponsive returns a channel that is closed once a ping has gone unanswered.
func (c *Conn) Unresponsive() <-chan struct{} {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	return c.watch.unresponsive
}

// IsResponsive is false from an unanswered ping until the peer speaks again.
func (c *Conn) IsResponsive() bool {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	return !c.watch.isUnresponsive
}

func (c *Conn) startWatch() {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	c.armLocked(time.Now())
}

func (c *Conn) stopWatch() {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	if c.watch.timer != nil {
		c.watch.timer.Stop()
	}
}

// requestPingDueLocked is when a request's silence calls for a ping, or zero.
func (c *Conn) requestPingDueLocked() time.Time {
	w := &c.watch
	if w.silentSince.IsZero() || !w.pongDue.IsZero() || w.isUnresponsive {
		return time.Time{}
	}
	return w.silentSince.Add(c.pool.config.Timeout / 2)
}

// keepAliveDueLocked is when an idle connection is to be pinged, or zero.
func (c *Conn) keepAliveDueLocked() time.Time {
	w, interval := &c.watch, c.pool.config.KeepAlive
	if !c.IsDialled() || interval == 0 || !w.pongDue.IsZero() {
		return time.Time{}
	}
	if w.lastPing.After(w.lastHeard) {
		return w.lastPing.Add(interval)
	}
	return w.lastHeard.Add(interval)
}

// armLocked sees that the timer fires by the next time that something is due. It never
// puts the timer off: a spare firing costs less than a reset for each message.
func (c *Conn) armLocked(now time.Time) {
	w := &c.watch
	next := earliest(c.requestPingDueLocked(), c.keepAliveDueLocked(), w.pongDue)
	if c.IsExternal() || w.retired {
		next = earliest(next, now.Add(pollEvery))
	}
	soonEnough := !w.due.IsZero() && !w.due.After(next)
	if next.IsZero() || soonEnough || c.isShut() {
		return
	}
	w.due = next
	if w.timer == nil {
		w.timer = time.AfterFunc(next.Sub(now), c.check)
	} else {
		w.timer.Reset(next.Sub(now))
	}
}

// earliest passes over zero times.
func earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}

// check runs when the timer fires.
func (c *Conn) check() {
	if !c.IsOpen() {
		return
	}
	sendPing, wentSilent := c.advance(time.Now())
	if wentSilent && c.IsDialled() {
		c.pool.failed(Failure{Target: c.target, Err: ErrUnresponsive, DeadPath: true, Server: c.server})
	}
	c.closeIfSpent()
	// We would not see the pong on an external connection, so only its messages count.
	if sendPing && !c.IsExternal() {
		_ = c.Send([]byte(ping)) // a failed write closes the connection
	}
}

func (c *Conn) advance(now time.Time) (sendPing, wentSilent bool) {
	w, timeout := &c.watch, c.pool.config.Timeout
	w.mu.Lock()
	defer w.mu.Unlock()
	isDue := func(t time.Time) bool { return !t.IsZero() && !now.Before(t) }
	switch {
	case isDue(w.pongDue):
		w.pongDue, w.isUnresponsive = time.Time{}, true
		close(w.unresponsive)
		wentSilent = true
	case isDue(c.requestPingDueLocked()):
		w.lastPing, w.pongDue = now, now.Add(timeout/2)
		sendPing = true
	case isDue(c.keepAliveDueLocked()):
		w.lastPing = now
		// Many servers send no pong, so silence counts only from one that has sent some.
		if w.hasPonged && !w.isUnresponsive {
			w.pongDue = now.Add(timeout)
		}
		sendPing = true
	}
	w.due = time.Time{}
	c.armLocked(now)
	return sendPing, wentSilent
}
