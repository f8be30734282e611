package sipgotrust_test

import (
	"cmp"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// ackOfResponse returns the ACK of a 2xx, without credentials.
func ackOfResponse(res *sip.Response) *sip.Request {
	ack := request(sip.ACK, "sips:b.test", "")
	for _, name := range of("From", "To", "Call-ID") {
		sip.CopyHeaders(name, res, ack)
	}
	ack.AppendHeader(&sip.CSeqHeader{SeqNo: res.CSeq().SeqNo, MethodName: sip.ACK})
	return ack
}

// RFC 3261, Section 22.1: an ACK cannot be challenged, so its INVITE's credentials must do.
func TestProtectPassesTheACKOfAnInviteThatItGranted(t *testing.T) {
	t.Parallel()
	rows := []struct {
		name       string
		first      sip.RequestMethod // what was granted; "" means INVITE
		token      string            // on the follower
		edit       func(follower *sip.Request)
		otherGuard bool
		passes     bool
	}{
		{name: "the token has lapsed since", token: "r-1", passes: true},
		{name: "a new token that is good", token: "r-2", passes: true},
		{name: "no token"},
		{name: "another lapsed token", token: "r-0"},
		{name: "another call", token: "r-1", edit: func(ack *sip.Request) { *ack.CallID() = "another" }},
		{name: "another guard", token: "r-1", otherGuard: true},
		{name: "what was granted is no INVITE", first: sip.MESSAGE, token: "r-1"},
		{name: "a BYE is no ACK", token: "r-1", edit: func(req *sip.Request) { req.Method, req.CSeq().MethodName = sip.BYE, sip.BYE }},
		{name: "nor is the INVITE again", token: "r-1", edit: func(req *sip.Request) { req.Method, req.CSeq().MethodName = sip.INVITE, sip.INVITE }},
	}
	for _, role := range of(siptrust.RoleUAS, siptrust.RoleProxy) {
		office := newTokenOffice()
		header := office.guard(role, "r").CredentialsHeader()
		for _, tt := range rows {
			t.Run(header+"/"+tt.name, func(t *testing.T) {
				office := newTokenOffice()
				guard := office.guard(role, "r")
				server := newNode(t, certFor("b.test")).serve("TLS")
				server.handle(sipgotrust.Protect(guard, func(req *sip.Request, tx sip.ServerTransaction, _ siptrust.Grant) { answering(200)(req, tx) }))
				client := newNode(t, nil).knowing("TLS", server).client
				first := request(cmp.Or(tt.first, sip.INVITE), "sips:b.test", "")
				first.AppendHeader(sip.NewHeader(header, "Bearer r-1"))
				res := testpki.Must(client.Do(bounded(t), first))
				require.Equal(t, 200, res.StatusCode)
				office.lapse("r-0", "r-1")

				if tt.otherGuard {
					guard = office.guard(role, "r")
				}
				follower := ackOfResponse(res)
				if tt.token != "" {
					follower.AppendHeader(sip.NewHeader(header, "Bearer "+tt.token))
				}
				if tt.edit != nil {
					tt.edit(follower)
				}
				grant := grantOfANewProtect(t, server, guard, client, follower)
				require.Equal(t, tt.passes, grant != nil)
				if tt.passes {
					assert.Equal(t, tt.token, grant.Claims.Subject)
				}
			})
		}
	}
}

// grantOfANewProtect sends a request to a handler of its own, as sipgo's OnAck has one,
// and returns what that was granted, or nil.
func grantOfANewProtect(t *testing.T, server *node, guard *siptrust.Guard, client *sipgo.Client, req *sip.Request) *siptrust.Grant {
	t.Helper()
	outcome := make(chan *siptrust.Grant, 1)
	server.handle(func(req *sip.Request, tx sip.ServerTransaction) {
		var granted *siptrust.Grant
		sipgotrust.Protect(guard, func(req *sip.Request, tx sip.ServerTransaction, grant siptrust.Grant) {
			granted = &grant
			answering(200)(req, tx)
		})(req, tx)
		outcome <- granted
	})
	if req.IsAck() {
		require.NoError(t, client.WriteRequest(req))
	} else {
		require.NoError(t, errorOf(client.Do(bounded(t), req)))
	}
	return take(t, outcome)
}

// A proxy removes the header at Grant.Index, so that must be the ACK's own index.
func TestProtectSaysWhereALapsedACKHasItsToken(t *testing.T) {
	t.Parallel()
	office := newTokenOffice()
	guard := office.guard(siptrust.RoleProxy, "r")
	server := newNode(t, certFor("b.test")).serve("TLS")
	server.handle(sipgotrust.Protect(guard, func(req *sip.Request, tx sip.ServerTransaction, _ siptrust.Grant) { answering(200)(req, tx) }))
	client := newNode(t, nil).knowing("TLS", server).client
	invite := request(sip.INVITE, "sips:b.test", "")
	invite.AppendHeader(sip.NewHeader("Proxy-Authorization", `Digest realm="d"`))
	invite.AppendHeader(sip.NewHeader("Proxy-Authorization", "Bearer r-1"))
	ack := ackOfResponse(testpki.Must(client.Do(bounded(t), invite)))
	office.lapse("r-1")

	ack.AppendHeader(sip.NewHeader("Proxy-Authorization", "Bearer r-1"))
	grant := grantOfANewProtect(t, server, guard, client, ack)
	require.NotNil(t, grant)
	assert.Zero(t, grant.Index)
}
