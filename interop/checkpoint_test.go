package interop

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// A checkpoint is a guard, with a record of the requests that came to it.
type checkpoint struct {
	guard *siptrust.Guard

	mu       sync.Mutex
	verdicts []string // such as "INVITE refused" or "ACK granted"
	token    string   // the credentials that were granted last
	branches []string // of the INVITEs
}

// protect is sipgotrust.Protect that keeps the record.
func (c *checkpoint) protect(next func(*sip.Request, sip.ServerTransaction, siptrust.Grant)) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		if c.acksAFailure(req) {
			return
		}
		granted := false
		sipgotrust.Protect(c.guard, func(req *sip.Request, tx sip.ServerTransaction, grant siptrust.Grant) {
			granted = true
			token := req.GetHeaders(c.guard.CredentialsHeader())[grant.Index].Value()
			if req.IsAck() {
				// An ACK has no answer. So only its record tells a test that the next request cannot overtake it.
				defer c.record(req, "granted", token)
			} else {
				c.record(req, "granted", token)
			}
			next(req, tx, grant)
		})(req, tx)
		if !granted {
			c.record(req, "refused", "")
		}
	}
}

// acksAFailure reports whether req is the ACK of a 401, a 487 or the like, which has its INVITE's branch.
// Such an ACK reaches a handler only by chance, when sipgo has already ended the transaction.
func (c *checkpoint) acksAFailure(req *sip.Request) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	branch, _ := req.Via().Params.Get("branch")
	if req.IsInvite() {
		c.branches = append(c.branches, branch)
	}
	return req.IsAck() && slices.Contains(c.branches, branch)
}

func (c *checkpoint) record(req *sip.Request, verdict, token string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.verdicts = append(c.verdicts, fmt.Sprint(req.Method, " ", verdict))
	if token != "" {
		c.token = token
	}
}

func (c *checkpoint) lastToken() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.token
}

// saw waits until the record is exactly these verdicts, and then clears it.
// Their order is free, since sipgo gives each request a goroutine.
func (c *checkpoint) saw(t *testing.T, verdicts ...string) {
	t.Helper()
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if assert.ElementsMatch(t, verdicts, c.verdicts) {
			c.verdicts = nil
		}
	}, patience, 5*time.Millisecond)
}
