package login

import (
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/recent"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// This file keeps the CSeqs right. Each retry takes a number that the caller knows nothing of
// (RFC 3261, Section 22.2), so the caller's later numbers may have to be raised.

const (
	maxCalls  = 100_000
	maxOthers = 10_000

	maxInvites = 4 // of one call; a late 2xx may need the ACK of an earlier one
)

type callTable struct {
	mu sync.Mutex // makes each change one step, and guards each call

	// lasting has the dialogs, and whatever has had a retry. others has the rest, so that a
	// flood of single requests cannot push out a call.
	lasting, others *recent.Map[recent.Key, *call]
}

// A call is our side of one Call-ID.
type call struct {
	lastCSeq uint32 // on the wire
	invites  []invite

	weBegan bool
	domain  string // of the Request-URI that we began it with
}

// An invite is the last try of one of the caller's INVITEs.
type invite struct {
	callersCSeq, cseq uint32
	branch            string
	credentials       Credentials
}

func newCallTable() *callTable {
	return &callTable{lasting: recent.New[recent.Key, *call](maxCalls), others: recent.New[recent.Key, *call](maxOthers)}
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
	if c, ok := t.lasting.Get(key); ok {
		return c
	}
	c, _ := t.others.Get(key)
	return c
}

func (t *callTable) beganWith(req *sip.Request) (domain string, weBegan bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.findLocked(callKey(req)); c != nil {
		return c.domain, c.weBegan
	}
	return "", false
}

// Number gives one try of a request its CSeq. try is a copy of the caller's request, with the
// caller's CSeq, and with the branch that it will have.
func (c *Client) Number(try *sip.Request, credentials Credentials) {
	t, key, callersCSeq := c.calls, callKey(try), try.CSeq().SeqNo
	t.mu.Lock()
	defer t.mu.Unlock()
	cseq, record := callersCSeq, t.findLocked(key)
	if record == nil {
		record = new(call)
		t.others.Put(key, record)
	} else {
		cseq = max(callersCSeq, record.lastCSeq+1)
	}
	record.lastCSeq = cseq
	setCSeq(try, cseq)
	record.fixRAck(try)

	if route.MakesDialog(try.Method) && !route.InDialog(try) {
		record.weBegan, record.domain = true, strings.Clone(route.DomainOf(&try.Recipient))
	}
	if try.IsInvite() {
		record.invites = slices.DeleteFunc(record.invites, func(i invite) bool { return i.callersCSeq == callersCSeq })
		record.invites = append(record.invites, invite{callersCSeq, cseq, route.Branch(try), credentials})
		record.invites = slices.Delete(record.invites, 0, max(0, len(record.invites)-maxInvites))
	}
	if record.weBegan || route.InDialog(try) || cseq != callersCSeq {
		t.others.Delete(key)
		t.lasting.Put(key, record)
	}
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
	followed, ok := record.inviteBy(req.CSeq().SeqNo)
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

// inviteBy returns the last INVITE that the caller has numbered no higher. sipgo's dialog helpers
// give an ACK or a CANCEL the last number of the dialog, which may be that of a PRACK.
func (c *call) inviteBy(callersCSeq uint32) (invite, bool) {
	for _, i := range slices.Backward(c.invites) {
		if i.callersCSeq <= callersCSeq {
			return i, true
		}
	}
	return invite{}, false
}

// fixRAck mends the INVITE's number in a PRACK (RFC 3262, Section 7.2).
func (c *call) fixRAck(req *sip.Request) {
	header := req.GetHeader("RAck")
	if header == nil {
		return
	}
	fields := strings.Fields(header.Value()) // RSeq, CSeq and method
	for _, i := range c.invites {
		if len(fields) == 3 && fields[1] == strconv.FormatUint(uint64(i.callersCSeq), 10) {
			fields[1] = strconv.FormatUint(uint64(i.cseq), 10)
			req.ReplaceHeader(sip.NewHeader(header.Name(), strings.Join(fields, " ")))
			return
		}
	}
}

// setCSeq replaces the header, because a change to one that is plain text would be lost.
func setCSeq(req *sip.Request, number uint32) {
	req.ReplaceHeader(&sip.CSeqHeader{SeqNo: number, MethodName: req.CSeq().MethodName})
}
