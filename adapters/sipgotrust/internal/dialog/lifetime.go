package dialog

import (
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// This file is the one rule for when a dialog ends: when its call and its subscriptions all have
// (RFC 5057). So a transfer can outlive its call.

const (
	// grace is how long a subscription outlasts its expiry, for the sake of its last NOTIFY.
	grace = 32 * time.Second

	defaultExpiry    = time.Hour
	maxSubscriptions = 16 // of one dialog
)

// usages are the call and the subscriptions that share a dialog.
type usages struct {
	call          callState
	subscriptions []subscription // oldest first
}

type callState uint8

const (
	noCall callState = iota // none has been answered
	callUp
	callOver
)

type subscription struct {
	event event
	state subscriptionState

	expires time.Time // zero until one is given; once it is terminated, when that was
}

type subscriptionState uint8

const (
	announced  subscriptionState = iota // a NOTIFY has named it, and its own 2xx is yet to come
	active                              // until it has expired
	terminated                          // it is kept, so that an overtaken 2xx cannot bring it back
)

// lastExpiry returns when the last active subscription expires, or zero.
func (u usages) lastExpiry() (last time.Time) {
	for _, s := range u.subscriptions {
		if s.state == active && s.expires.After(last) {
			last = s.expires
		}
	}
	return last
}

func (u usages) isLive(now time.Time) bool {
	return u.call == callUp || now.Before(u.lastExpiry().Add(grace))
}

// accept learns from a 2xx.
func (u *usages) accept(now time.Time, o observation) {
	switch o.method {
	case sip.INVITE:
		if u.call == noCall { // a late copy does not bring a call back
			u.call = callUp
		}
	case sip.BYE:
		u.call = callOver
	case sip.SUBSCRIBE, sip.REFER:
		if !declinesSubscription(o.res) {
			u.subscribe(now, o.request, expiryOf(o.res, o.request.expiry))
		}
	case sip.NOTIFY:
		u.notify(now, o.request)
	}
}

// refuse learns from any other final response, if it has come from the dialog's own peer.
func (u *usages) refuse(now time.Time, o observation) {
	isGone := o.res.StatusCode == sip.StatusCallTransactionDoesNotExists
	switch o.method {
	case sip.BYE:
		// A BYE that we began ends our call, whatever the peer says (RFC 3261, Section 15.1.1).
		endsOurs := o.isOurOwn() && !route.IsChallenge(o.res)
		if isGone || o.res.StatusCode == sip.StatusRequestTimeout || endsOurs {
			u.call = callOver
		}
	case sip.INVITE, sip.UPDATE:
		if isGone && u.call == callUp { // before that, the INVITE may yet be answered
			u.call = callOver
		}
	case sip.SUBSCRIBE, sip.NOTIFY:
		if isGone {
			u.subscriptionTo(o.request.event).terminate(now)
		}
	}
}

func (u *usages) subscribe(now time.Time, request requestFacts, given expiry) {
	s := u.subscriptionTo(request.event)
	if s.state == terminated {
		if !request.at.After(s.expires) {
			return // its last NOTIFY has overtaken this 2xx
		}
		s.expires = time.Time{}
	}
	s.state = active
	switch {
	case given.isGiven:
		s.expires = now.Add(given.length)
	case s.expires.Before(now):
		s.expires = now.Add(defaultExpiry)
	}
}

func (u *usages) notify(now time.Time, request requestFacts) {
	s := u.subscriptionTo(request.event)
	switch {
	case request.terminates:
		s.terminate(now)
	case request.expiry.isGiven && s.state != terminated:
		s.expires = now.Add(request.expiry.length)
	}
}

func (s *subscription) terminate(now time.Time) { s.state, s.expires = terminated, now }

// subscriptionTo returns the subscription that an event names. It adds one if there is none.
func (u *usages) subscriptionTo(named event) *subscription {
	i := u.indexOf(named)
	if i < 0 {
		if len(u.subscriptions) == maxSubscriptions {
			u.dropLeastNeeded()
		}
		i = len(u.subscriptions)
		u.subscriptions = append(u.subscriptions, subscription{event: named})
	}
	s := &u.subscriptions[i]
	if s.event.id == "" {
		s.event.id = named.id
	}
	return s
}

// indexOf prefers an exact match, and then a subscription that goes on.
func (u *usages) indexOf(named event) int {
	if i := slices.IndexFunc(u.subscriptions, func(s subscription) bool { return s.event == named }); i >= 0 {
		return i
	}
	mayBe := func(s subscription) bool { return s.event.mayBe(named) }
	if i := slices.IndexFunc(u.subscriptions, func(s subscription) bool { return mayBe(s) && s.state != terminated }); i >= 0 {
		return i
	}
	return slices.IndexFunc(u.subscriptions, mayBe)
}

// dropLeastNeeded drops a subscription that is not active, or else the one that expires first.
func (u *usages) dropLeastNeeded() {
	least := 0
	for i, s := range u.subscriptions {
		if s.state != active {
			least = i
			break
		}
		if s.expires.Before(u.subscriptions[least].expires) {
			least = i
		}
	}
	u.subscriptions = slices.Delete(u.subscriptions, least, least+1)
}

// declinesSubscription reports a 2xx to a REFER that makes none (RFC 4488).
func declinesSubscription(res *sip.Response) bool {
	value, _, _ := strings.Cut(firstValue(res, "Refer-Sub"), ";")
	return strings.EqualFold(strings.TrimSpace(value), "false")
}
