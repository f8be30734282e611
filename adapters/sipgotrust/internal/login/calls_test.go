package login_test

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/login"
)

func numbered(method string, cseq uint32, headers ...string) *sip.Request {
	return newRequest(method+" sip:b.test", append(headers, fmt.Sprint("CSeq: ", cseq, " ", method))...)
}

func viaWith(branch string) string { return "Via: SIP/2.0/TLS phone.invalid;branch=" + branch }

func TestNumber(t *testing.T) {
	t.Parallel()
	const otherTag = "From: <sip:alice@a.test>;tag=other"
	for _, tt := range []struct {
		name string
		next *sip.Request // after two tries of a request with the CSeq 5
		want string
	}{
		{"a third try", numbered("MESSAGE", 5), "7 MESSAGE"},
		{"the caller's next", numbered("OPTIONS", 6), "7 OPTIONS"},
		{"the caller has leapt ahead", numbered("MESSAGE", 50), "50 MESSAGE"},
		{"another Call-ID", numbered("MESSAGE", 1, "Call-ID: other"), "1 MESSAGE"},
		{"the other end of the call", numbered("MESSAGE", 1, otherTag), "1 MESSAGE"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			client, _ := newClient(t)
			client.Number(numbered("MESSAGE", 5), nil)
			client.Number(numbered("MESSAGE", 5), nil)
			client.Number(tt.next, nil)
			assert.Contains(t, tt.next.String(), "CSeq: "+tt.want+"\r\n")
		})
	}
	t.Run("a registrar counts by the Call-ID alone", func(t *testing.T) {
		client, _ := newClient(t)
		client.Number(numbered("REGISTER", 5), nil)
		next := numbered("REGISTER", 5, otherTag)
		client.Number(next, nil)
		assert.Equal(t, "6 REGISTER", next.CSeq().Value())
	})
}

// callWithRetries returns a client whose caller has sent INVITE 1, PRACK 2 and INVITE 3. Each
// INVITE took a retry, so the numbers on the wire are 2, 3 and 5.
func callWithRetries(t *testing.T) *login.Client {
	client, _ := newClient(t)
	tokenOf := func(realm string) login.Credentials {
		return answered(t, client, newRequest("MESSAGE sip:"+realm+"@b.test"), byServer(realm)).Credentials()
	}
	client.Number(numbered("INVITE", 1), nil)
	client.Number(numbered("INVITE", 1, viaWith("first")), tokenOf("r"))
	client.Number(numbered("PRACK", 2, inDialog), nil)
	client.Number(numbered("INVITE", 3, inDialog), nil)
	client.Number(numbered("INVITE", 3, inDialog, viaWith("second")), tokenOf("q"))
	return client
}

func TestFollow(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name                string
		req                 *sip.Request
		cseq, branch, token string
	}{
		{"an ACK", numbered("ACK", 3), "5 ACK", "z9hG4bK0", "t2"},
		{"a late ACK of the earlier INVITE", numbered("ACK", 1), "2 ACK", "z9hG4bK0", "t1"},
		{"one that has the PRACK's number", numbered("ACK", 2), "2 ACK", "z9hG4bK0", "t1"},
		{"a CANCEL", numbered("CANCEL", 3), "5 CANCEL", "second", ""},
		{"an ACK from before any INVITE", numbered("ACK", 0), "0 ACK", "z9hG4bK0", ""},
		{"an ACK of another call", numbered("ACK", 3, "Call-ID: other"), "3 ACK", "z9hG4bK0", ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			credentials := callWithRetries(t).Follow(tt.req)
			assert.Equal(t, tt.token, shown(credentials, "b.test"))
			assert.Equal(t, tt.cseq, tt.req.CSeq().Value())
			assert.Equal(t, tt.branch, tt.req.Via().Params.GetOr("branch", ""))
		})
	}
}

func TestRAckNamesTheInviteOnTheWire(t *testing.T) {
	t.Parallel()
	for callers, want := range map[string]string{
		"1 1 INVITE": "1 2 INVITE",
		"9 3 INVITE": "9 5 INVITE",
		"9 7 INVITE": "9 7 INVITE",
		"9 3":        "9 3",
	} {
		prack := numbered("PRACK", 4, inDialog, "RAck: "+callers)
		callWithRetries(t).Number(prack, nil)
		assert.Equal(t, want, prack.GetHeader("RAck").Value())
	}
}

func TestRAckIsMendedOnce(t *testing.T) {
	t.Parallel()
	client, _ := newClient(t)
	for _, callers := range of[uint32](1, 1, 2) { // the first INVITE takes the second's number
		client.Number(numbered("INVITE", callers), nil)
	}
	prack := numbered("PRACK", 3, inDialog, "RAck: 9 1 INVITE")
	client.Number(prack, nil)
	assert.Equal(t, "9 2 INVITE", prack.GetHeader("RAck").Value())
}

func TestCallKeepsItsLastFourInvites(t *testing.T) {
	t.Parallel()
	client, _ := newClient(t)
	for _, callers := range of[uint32](10, 20, 30, 40, 50) {
		client.Number(numbered("INVITE", callers), nil)
		client.Number(numbered("INVITE", callers), nil)
	}
	for callers, want := range map[uint32]uint32{10: 10, 20: 21} {
		ack := numbered("ACK", callers)
		client.Follow(ack)
		assert.Equal(t, want, ack.CSeq().SeqNo)
	}
}

func TestFloodOfEndedCallsPushesOutOnlyItsLike(t *testing.T) {
	t.Parallel()
	client, tokens := newClient(t)
	tokens.dialogs = liveDialogs{"our call": nil, "their call": nil, "hung up": nil}
	rows := []struct {
		callID string
		tries  int
		req    *sip.Request
		want   uint32 // for one more try, after the flood
	}{
		{"our call", 1, numbered("INVITE", 1), 2},
		{"their call", 1, numbered("INFO", 1, inDialog), 2},
		{"ringing", 1, numbered("INVITE", 1), 2},
		{"retried", 2, numbered("REGISTER", 1), 3},
		{"single", 1, numbered("MESSAGE", 1), 1},
		{"refused", 2, numbered("INVITE", 1), 1},
		{"hung up", 2, numbered("INVITE", 1), 1},
	}
	for _, tt := range rows {
		*tt.req.CallID() = sip.CallIDHeader(tt.callID)
		release := client.Hold(tt.req)
		for range tt.tries {
			client.Number(tt.req.Clone(), nil)
		}
		if tt.callID != "ringing" {
			release()
		}
	}
	tokens.dialogs.end("hung up")

	flood := numbered("INVITE", 1)
	for i := range 25_000 {
		*flood.CallID() = sip.CallIDHeader(strconv.Itoa(i))
		release := client.Hold(flood)
		client.Number(flood, nil)
		release()
	}
	for _, tt := range rows {
		client.Number(tt.req, nil)
		assert.Equal(t, tt.want, tt.req.CSeq().SeqNo, tt.callID)
	}
}

func TestEndedCallKeepsNoToken(t *testing.T) {
	t.Parallel()
	client, tokens := newClient(t)
	tokens.dialogs = liveDialogs{"call": nil}
	invite := numbered("INVITE", 1)
	for range 2 { // a second transaction adds no second watcher
		release := client.Hold(invite)
		client.Number(invite.Clone(), make(login.Credentials, 1))
		release()
	}
	assert.Len(t, tokens.dialogs["call"], 1)
	assert.Len(t, client.Follow(numbered("ACK", 1)), 1)
	tokens.dialogs.end("call")
	assert.Empty(t, client.Follow(numbered("ACK", 1)))
}
