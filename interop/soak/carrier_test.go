package soak

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

var carrierURI = sip.Uri{Scheme: "sips", Host: "carrier.test"}

// A carrier is a trunk whose two servers have equal weight and share nothing.
// Each takes only its own Digest nonce, and knows only its own calls.
type carrier struct {
	trunk
	parties [2]atomic.Pointer[party]
	granted [2]atomic.Int64
}

func (w *world) startCarrier() {
	c := &carrier{trunk: trunk{w: w, domain: carrierURI.Host}}
	c.right.Store(w.certify(c.domain))
	for i := range c.servers {
		handle := func(n *node, req *sip.Request, tx sip.ServerTransaction) { c.handle(i, n, req, tx) }
		c.servers[i] = w.newNode(c.right.Load().cert, testpki.Must(siptrust.AllowDomains("a.test")), handle).serve(w)
		// The certificate has no address, so after a cut only the dialog's domain can vouch for this Contact.
		c.parties[i].Store(c.newParty(sip.Uri{Scheme: "sips", Host: "127.0.0.1", Port: int(c.servers[i].port())}))
	}
	w.point(c.domain, c.servers[0].port(), c.servers[1].port())
	w.carrier = c
}

func (c *carrier) handle(i int, n *node, req *sip.Request, tx sip.ServerTransaction) {
	if req.Method == sip.REGISTER || req.IsInvite() {
		nonce := fmt.Sprintf(`nonce="server-%d"`, i)
		credentials := req.GetHeader("Authorization")
		if credentials == nil || !strings.Contains(credentials.Value(), nonce) {
			res := sip.NewResponseFromRequest(req, sip.StatusUnauthorized, "Soak", nil)
			res.AppendHeader(sip.NewHeader("WWW-Authenticate", `Digest realm="carrier.test", `+nonce))
			_ = tx.Respond(res) // the client may have gone
			return
		}
		c.granted[i].Add(1)
	}
	if isLongCall(req) {
		c.parties[i].Load().handle(n, req, tx)
	} else {
		respond(req, tx, sip.StatusOK)
	}
}

// sendWithDigest answers one challenge, as sipgo's users do.
func (w *world) sendWithDigest(ctx context.Context, n *node, req *sip.Request) (*sip.Response, error) {
	w.count(req, nil)
	res, err := n.send(ctx, req)
	if err != nil || req.IsAck() || res.StatusCode != sip.StatusUnauthorized {
		return res, err
	}
	w.requests.Add(1)
	return n.client.DoDigestAuth(ctx, req, res, sipgo.DigestAuth{Username: "a", Password: "password"})
}

func (w *world) registerWithCarrier(ctx context.Context, m mode) error {
	res, err := w.sendWithDigest(ctx, w.service, sip.NewRequest(sip.REGISTER, carrierURI))
	// Another try would get through half of the time, and hide this.
	if m == strict && err == nil && res.StatusCode == sip.StatusUnauthorized {
		w.violation("one server's challenge is answered to the other")
	}
	return wantOK(res, err)
}
