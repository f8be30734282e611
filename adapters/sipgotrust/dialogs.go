package sipgotrust

import (
	"cmp"
	"crypto/sha256"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

const (
	maxDialogs      = 100_000
	maxBriefDialogs = 10_000
)

// A digest stands for a Call-ID and two tags, whose length a peer chooses.
type digest [sha256.Size]byte

func digestOf(callID *sip.CallIDHeader, from, to string) digest {
	text := make([]byte, 0, 256)
	if callID != nil {
		text = append(text, *callID...)
	}
	return sha256.Sum256(append(append(append(append(text, '\n'), from...), '\n'), to...))
}

// A leg is the secure connection on which a dialog goes on, in one direction.
type leg struct {
	conn      string // its id
	transport siptrust.Transport
	domain    string // that the peer first proved; empty for an anonymous one

	// A dialog that passes a proxy twice has two legs under one key. This is then the
	// one to the far end, and inner is what the other one's peer proved.
	spiral bool
	inner  string
	cseq   uint32 // of the response that made it
	vias   int
}

// dialogs holds the legs, by the Call-ID, From and To of the requests that take them.
// The brief ones are early, or have ended and may yet carry a transfer's NOTIFY.
type dialogs struct{ confirmed, brief *recent[digest, leg] }

func newDialogs() dialogs {
	return dialogs{newRecent[digest, leg](maxDialogs), newRecent[digest, leg](maxBriefDialogs)}
}

func inDialog(req *sip.Request) bool { return req.To() != nil && req.To().Params.Has("tag") }

func tags(msg sip.Message) (from, to string) {
	if msg.From() == nil || msg.To() == nil {
		return "", ""
	}
	return msg.From().Params.GetOr("tag", ""), msg.To().Params.GetOr("tag", "")
}

func (d dialogs) find(req *sip.Request) (leg, bool) {
	from, to := tags(req)
	if to == "" {
		return leg{}, false
	}
	key := digestOf(req.CallID(), from, to)
	if l, ok := d.confirmed.get(key); ok {
		return l, true
	}
	return d.brief.get(key)
}

type direction bool

const sent, received direction = true, false

// noteResponse learns a dialog's connection from the responses that make and end
// it. A request alone could come from anyone, so it changes nothing.
// asked is the domain that our request was for, if this answers one.
func (a *Agent) noteResponse(res *sip.Response, c *conn, way direction, asked string) {
	if cseq := res.CSeq(); cseq != nil && res.StatusCode != sip.StatusTrying {
		switch cseq.MethodName {
		case sip.INVITE, sip.SUBSCRIBE, sip.REFER, sip.BYE:
			a.noteDialog(res, c, way, asked)
		}
	}
}

func (a *Agent) noteDialog(res *sip.Response, c *conn, way direction, asked string) {
	from, to := tags(res)
	if to == "" {
		return
	}
	if way == sent {
		from, to = to, from
	}
	key, table := digestOf(res.CallID(), from, to), a.dialogs.confirmed
	old, known := table.get(key)
	switch {
	case res.CSeq().MethodName == sip.BYE:
		if known && (res.IsSuccess() || res.StatusCode == sip.StatusCallTransactionDoesNotExists) {
			a.dialogs.brief.put(key, old)
			table.delete(key)
		}
		return
	case res.IsProvisional():
		table = a.dialogs.brief
		old, known = table.get(key)
	default:
		if a.dialogs.brief.delete(key); !res.IsSuccess() {
			return
		}
	}

	l := leg{conn: c.id, transport: c.stream.Load().transport, domain: firstDomain(c, cmp.Or(asked, res.From().Address.Host)),
		cseq: res.CSeq().SeqNo, vias: len(res.GetHeaders("Via"))}
	again := l.cseq == old.cseq && l.vias < old.vias // the same response, nearer to the caller
	switch {
	case !known:
	case again && way == received:
		old.spiral, old.inner = true, l.domain
		l = old
	case again:
		// The leg in the other direction is a spiral only if our own requests made it one.
		if onward, _ := table.get(digestOf(res.CallID(), to, from)); !onward.spiral {
			return
		}
		l.spiral, l.inner = true, old.domain
	// A peer that has come back takes the dialog along, if it is the same peer.
	case !old.spiral && (old.domain == "" && a.conns.open(old.conn) == nil || c.proves([]string{old.domain})):
		l.domain = old.domain
	default:
		return
	}
	table.put(key, l)
}

// firstDomain is the likely one if the peer proved it, and otherwise one that it did.
func firstDomain(c *conn, likely string) string {
	peer := c.current().peer
	if domain, err := siptrust.Domain(likely); err == nil && peer.Is(domain) {
		return strings.Clone(domain)
	}
	if c.dialled != nil {
		return c.dialled.Domain
	}
	if len(peer.Identities) == 0 {
		return ""
	}
	return peer.Identities[0].Domain
}
