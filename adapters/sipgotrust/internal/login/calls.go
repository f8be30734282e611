package login

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// This file keeps the CSeqs right. Each retry takes a number that the caller knows nothing of
// (RFC 3261, Section 22.2), so the caller's later numbers may have to be raised.

const (
	maxRegistrations = 100_000
	maxOthers        = 10_000

	maxInvites = 4  // of one call; a late 2xx may need the ACK of an earlier one
	maxDialogs = 16 // of one call
)

// Dialogs knows when dialogs end. A dialog.Table fits, and documents it.
type Dialogs interface {
	Watch(now time.Time, req *sip.Request, onEnd func()) bool
}

// A callTable keeps each call in one of three places, so that a flood of one kind pushes out no other.
type callTable struct {
	dialogs Dialogs // which calls us back under its own lock, so it is never called under ours

	mu sync.Mutex // makes each change one step, and guards each call

	// live has the calls with a transaction under way, or with a live dialog. Those bound it.
	live map[recent.Key]*call

	registrations *recent.Map[recent.Key, *call] // that have had a retry, so that each refresh must be raised too
	others        *recent.Map[recent.Key, *call]
}

// A call is our side of one Call-ID. We may begin it more than once, even in parallel, as when we
// try each Contact of a 302 (RFC 3261, Section 8.1.3.4).
type call struct {
	nextCSeq uint32 // the least that has not been on the wire
	invites  []invite

	transactions   int  // that are under way
	isWatched      bool // Dialogs will say when its last dialog has ended
	isRegistration bool // and has had a retry

	weBegan bool
	domain  string   // of the Request-URI that we began it with; empty if there were several
	dialogs []origin // oldest first
}

// An origin says which of the requests that began a call has made a dialog.
type origin struct {
	toTag  recent.Key
	cseq   uint32 // on the wire
	domain string // of its Request-URI
}

// An invite is the last try of one of the caller's INVITEs.
type invite struct {
	callersCSeq, cseq uint32
	uri, toTag        recent.Key
	branch            string
	credentials       Credentials
}

func (i invite) isTryOf(other invite) bool {
	return i.callersCSeq == other.callersCSeq && i.uri == other.uri && i.toTag == other.toTag
}

func uriKey(req *sip.Request) recent.Key { return recent.KeyOf(req.Recipient.String()) }

func toTagKey(msg sip.Message) recent.Key {
	_, to := route.Tags(msg)
	return recent.KeyOf(to)
}

func newCallTable(dialogs Dialogs) *callTable {
	return &callTable{
		dialogs:       dialogs,
		live:          map[recent.Key]*call{},
		registrations: recent.New[recent.Key, *call](maxRegistrations),
		others:        recent.New[recent.Key, *call](maxOthers),
	}
}

// callKey has the From tag, since both ends of a call may be ours. A registrar counts by the
// Call-ID alone (RFC 3261, Section 10.3).
func callKey(req *sip.Request) recent.Key {
	from, _ := route.Tags(req)
	if req.Method == sip.REGISTER {
		from = ""
	}
	return recent.KeyOf(route.CallID(req), from)
}

// findLocked returns nil for a call that is not known.
func (t *callTable) findLocked(key recent.Key) *call {
	if c, ok := t.live[key]; ok {
		return c
	}
	if c, ok := t.registrations.Get(key); ok {
		return c
	}
	c, _ := t.others.Get(key)
	return c
}

// putLocked files a call that is new, or has changed.
func (t *callTable) putLocked(key recent.Key, c *call) {
	delete(t.live, key)
	t.registrations.Delete(key)
	t.others.Delete(key)
	switch {
	case c.isLive():
		t.live[key] = c
	case c.isRegistration:
		t.registrations.Put(key, c)
	default:
		t.others.Put(key, c)
	}
}

func (c *call) isLive() bool { return c.transactions > 0 || c.isWatched }

// Hold keeps a request's call until release is called, and from then on while any of its dialogs
// lives. Call release once, when the request's transaction has ended.
func (c *Client) Hold(req *sip.Request) (release func()) {
	t, key := c.calls, callKey(req)
	t.mu.Lock()
	defer t.mu.Unlock()
	record := cmp.Or(t.findLocked(key), new(call))
	record.transactions++
	t.putLocked(key, record)
	return func() { t.release(req, key, record) }
}

func (t *callTable) release(req *sip.Request, key recent.Key, c *call) {
	t.mu.Lock()
	c.transactions--
	wasWatched := c.isWatched
	c.isWatched = true
	t.mu.Unlock()
	if wasWatched {
		return
	}
	onEnd := func() { t.dialogsEnded(key, c) }
	if !t.dialogs.Watch(time.Now(), req, onEnd) {
		onEnd()
	}
}

func (t *callTable) dialogsEnded(key recent.Key, c *call) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c.isWatched = false
	if !c.isLive() {
		for i := range c.invites {
			c.invites[i].credentials = nil // no ACK is left to need them
		}
	}
	t.putLocked(key, c)
}

func (t *callTable) beganWith(req *sip.Request) (domain string, weBegan bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.findLocked(callKey(req))
	if c == nil {
		return "", false
	}
	if origin := c.originOf(req); origin != nil {
		return origin.domain, true
	}
	return c.domain, c.weBegan
}

// originOf returns nil if no response has shown the message's dialog.
func (c *call) originOf(msg sip.Message) *origin {
	toTag := toTagKey(msg)
	for i := range c.dialogs {
		if c.dialogs[i].toTag == toTag {
			return &c.dialogs[i]
		}
	}
	return nil
}

// Answered notes which dialog a response makes. Call it before the caller sees the response.
func (c *Client) Answered(try *sip.Request, res *sip.Response) {
	makesDialog := res.StatusCode > sip.StatusTrying && res.StatusCode < 300
	if !route.BeginsDialog(try) || !makesDialog {
		return
	}
	t := c.calls
	t.mu.Lock()
	defer t.mu.Unlock()
	record := t.findLocked(callKey(try))
	if record == nil {
		return
	}
	domain := route.DomainOf(&try.Recipient)
	switch known := record.originOf(res); {
	case known != nil && known.domain != domain:
		*known = origin{toTag: known.toTag} // two callees claim one tag, so neither is believed
	case known != nil:
		known.cseq = try.CSeq().SeqNo
	case len(record.dialogs) < maxDialogs:
		record.dialogs = append(record.dialogs, origin{toTagKey(res), try.CSeq().SeqNo, strings.Clone(domain)})
	}
}

// Number gives one try of a request its CSeq. try is a copy of the caller's request, with the
// caller's CSeq, and with the branch that it will have.
func (c *Client) Number(try *sip.Request, credentials Credentials) {
	t, key, callersCSeq := c.calls, callKey(try), try.CSeq().SeqNo
	t.mu.Lock()
	defer t.mu.Unlock()
	record := cmp.Or(t.findLocked(key), new(call))
	cseq := max(callersCSeq, record.nextCSeq)
	record.nextCSeq = cseq + 1
	setCSeq(try, cseq)
	record.fixRAck(try)

	if route.BeginsDialog(try) {
		record.begin(route.DomainOf(&try.Recipient))
	}
	if try.IsInvite() {
		record.addInvite(invite{callersCSeq, cseq, uriKey(try), toTagKey(try), route.Branch(try), credentials})
	}
	if try.Method == sip.REGISTER && cseq != callersCSeq {
		record.isRegistration = true
	}
	t.putLocked(key, record)
}

func (c *call) begin(domain string) {
	switch {
	case !c.weBegan:
		c.weBegan, c.domain = true, strings.Clone(domain)
	case c.domain != domain:
		c.domain = ""
	}
}

func (c *call) addInvite(next invite) {
	c.invites = append(slices.DeleteFunc(c.invites, next.isTryOf), next)
	c.invites = slices.Delete(c.invites, 0, max(0, len(c.invites)-maxInvites))
}

// Follow makes a copy of the caller's ACK or CANCEL match the last try of its INVITE. It returns
// the credentials for an ACK, which are the INVITE's (RFC 3261, Section 13.2.2.4).
func (c *Client) Follow(req *sip.Request) Credentials {
	t := c.calls
	t.mu.Lock()
	defer t.mu.Unlock()
	record := t.findLocked(callKey(req))
	if record == nil {
		return nil
	}
	followed, ok := record.inviteOf(req, req.CSeq().SeqNo)
	if !ok {
		return nil
	}
	setCSeq(req, followed.cseq)
	if req.IsCancel() {
		req.Via().Params.Add("branch", followed.branch)
		return nil
	}
	return followed.credentials
}

// inviteOf returns the last INVITE that req may follow, and that the caller has numbered no higher.
// sipgo's dialog helpers give an ACK or a CANCEL the dialog's last number, which may be a PRACK's.
func (c *call) inviteOf(req *sip.Request, callersCSeq uint32) (guess invite, found bool) {
	for _, i := range slices.Backward(c.invites) {
		if i.callersCSeq > callersCSeq {
			continue
		}
		if c.follows(req, i) {
			return i, true
		}
		if !found {
			guess, found = i, true
		}
	}
	if c.weBegan && c.domain == "" {
		guess.credentials = nil // they may be for another callee
	}
	return guess, found
}

// follows reports whether a CANCEL, an ACK or a PRACK is known to be for an INVITE.
func (c *call) follows(req *sip.Request, i invite) bool {
	if req.IsCancel() {
		return i.uri == uriKey(req) // RFC 3261, Section 9.1
	}
	if isReinvite := i.toTag != recent.KeyOf(""); isReinvite {
		return i.toTag == toTagKey(req)
	}
	origin := c.originOf(req)
	return origin != nil && origin.cseq == i.cseq
}

// fixRAck mends the INVITE's number in a PRACK (RFC 3262, Section 7.2).
func (c *call) fixRAck(req *sip.Request) {
	header := req.GetHeader("RAck")
	if header == nil {
		return
	}
	fields := strings.Fields(header.Value()) // RSeq, CSeq and method
	if len(fields) != 3 {
		return
	}
	number, err := strconv.ParseUint(fields[1], 10, 32)
	if err != nil {
		return
	}
	if i, found := c.inviteOf(req, uint32(number)); found && i.callersCSeq == uint32(number) {
		fields[1] = strconv.FormatUint(uint64(i.cseq), 10)
		req.ReplaceHeader(sip.NewHeader(header.Name(), strings.Join(fields, " ")))
	}
}

// setCSeq replaces the header, because a change to one that is plain text would be lost.
func setCSeq(req *sip.Request, number uint32) {
	req.ReplaceHeader(&sip.CSeqHeader{SeqNo: number, MethodName: req.CSeq().MethodName})
}
