package dialog

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// requestFacts are what a request says, and its response will not.
type requestFacts struct {
	at     time.Time // when it came or left
	routes int       // its Record-Route entries; a proxy's response has its own too

	event      event
	expiry     expiry
	terminates bool // it is a subscription's last NOTIFY
}

// An event names a subscription within its dialog (RFC 6665, Section 8.2.1).
type event struct{ name, id string }

const referEvent = "refer"

// mayBe reports two events that may name one subscription, though they are not equal. A NOTIFY for
// a dialog's first REFER need not have an id (RFC 3515, Section 2.4.6).
func (e event) mayBe(other event) bool {
	isUnknown := e.name == "" || other.name == ""
	areRefers := e.name == referEvent && other.name == referEvent
	return isUnknown || areRefers && (e.id == "" || other.id == "")
}

// An expiry is a lifetime that a message may give.
type expiry struct {
	length  time.Duration
	isGiven bool
}

// isAboutSubscriptions reports the methods of RFC 6665 and RFC 3515.
func isAboutSubscriptions(method sip.RequestMethod) bool {
	return method == sip.SUBSCRIBE || method == sip.REFER || method == sip.NOTIFY
}

func factsOf(now time.Time, req *sip.Request) requestFacts {
	facts := requestFacts{at: now, routes: route.Entries(req, "Record-Route")}
	switch req.Method {
	case sip.REFER:
		facts.event = referOf(req)
	case sip.SUBSCRIBE:
		facts.event, facts.expiry = eventOf(req), expiryOf(req, expiry{})
	case sip.NOTIFY:
		state, expires := valueAndParam(firstValue(req, "Subscription-State"), "expires")
		facts.event, facts.expiry = eventOf(req), parseExpiry(expires)
		facts.terminates = strings.EqualFold(state, "terminated")
	}
	return facts
}

// referOf names the subscription of a REFER, whose id is its CSeq.
func referOf(msg sip.Message) event {
	if msg.CSeq() == nil {
		return event{name: referEvent}
	}
	return event{referEvent, strconv.FormatUint(uint64(msg.CSeq().SeqNo), 10)}
}

func eventOf(req *sip.Request) event {
	name, id := valueAndParam(cmp.Or(firstValue(req, "Event"), firstValue(req, "o")), "id")
	return event{clipped(strings.ToLower(name)), clipped(id)}
}

// clipped bounds a text whose length a peer chooses, and frees the header that it is a part of.
func clipped(text string) string {
	const maxLength = 64
	return strings.Clone(text[:min(len(text), maxLength)])
}

// expiryOf reads a message's Expires.
func expiryOf(msg route.Message, fallback expiry) expiry {
	return cmp.Or(parseExpiry(firstValue(msg, "Expires")), fallback)
}

func parseExpiry(seconds string) expiry {
	seconds = strings.TrimSpace(seconds)
	if seconds == "" || strings.Trim(seconds, "0123456789") != "" {
		return expiry{}
	}
	number, _ := strconv.ParseUint(seconds, 10, 32) // too large a number gives the largest
	return expiry{time.Duration(number) * time.Second, true}
}

// valueAndParam splits a header such as "active;expires=60", and returns one of its parameters.
func valueAndParam(header, name string) (value, param string) {
	value, params, _ := strings.Cut(header, ";")
	for pair := range strings.SplitSeq(params, ";") {
		if key, text, _ := strings.Cut(pair, "="); strings.EqualFold(strings.TrimSpace(key), name) {
			param = strings.TrimSpace(text)
		}
	}
	return strings.TrimSpace(value), param
}

func firstValue(msg route.Message, name string) string {
	if values := route.Values(msg, name); len(values) > 0 {
		return values[0]
	}
	return ""
}
