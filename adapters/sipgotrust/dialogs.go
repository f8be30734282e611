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
	maxEarlyDialogs = 10_000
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
}

// dialogs holds the legs, by the Call-ID, From and To of the requests that take them.
type dialogs struct{ confirmed, early *recent[digest, leg] }

func newDialogs() dialogs {
	return dialogs{newRecent[digest, leg](maxDialogs), newRecent[digest, leg](maxEarlyDialogs)}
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
	return d.early.get(key)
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
	cseq, status := res.CSeq(), res.StatusCode
	from, to := tags(res)
	if to == "" {
		return
	}
	if way == sent {
		from, to = to, from
	}
	key, d := digestOf(res.CallID(), from, to), a.dialogs
	if !res.IsProvisional() {
		d.early.delete(key)
	}
	if cseq.MethodName == sip.BYE {
		if res.IsSuccess() || status == sip.StatusCallTransactionDoesNotExists && way == received {
			d.confirmed.delete(key)
		}
		return
	}
	if status >= 300 {
		return
	}
	l := leg{conn: c.id, transport: c.stream.Load().transport}
	old, known := d.confirmed.get(key)
	switch {
	case !known && res.IsProvisional():
		l.domain = firstDomain(c, cmp.Or(asked, res.From().Address.Host))
		d.early.put(key, l)
	case !known:
		l.domain = firstDomain(c, cmp.Or(asked, res.From().Address.Host))
		d.confirmed.put(key, l)
	// A peer that has come back takes the dialog along, if it is the same peer.
	case res.IsSuccess() && (old.domain == "" && a.conns.open(old.conn) == nil || c.proves([]string{old.domain})):
		l.domain = old.domain
		d.confirmed.put(key, l)
	}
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
