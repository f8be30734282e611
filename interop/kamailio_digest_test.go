package interop

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// digestServer takes only the nonces that were made with its own secret.
// The reason phrase of a 200 is the port of the server that sent it.
const digestServer = `
loadmodule "auth.so"
modparam("auth", "secret", "%s")

request_route {
	if (is_method("ACK")) {
		exit;
	}
	if (is_method("REGISTER") && !pv_www_authenticate("kamailio.test", "password", "0")) {
		www_challenge("kamailio.test", "1");
		exit;
	}
	if (is_method("INVITE") && !pv_proxy_authenticate("kamailio.test", "password", "0")) {
		proxy_challenge("kamailio.test", "1");
		exit;
	}
	append_to_reply("Contact: <sips:bob@kamailio.test>\r\n");
	sl_send_reply("200", "$Rp");
}
`

// A balancedCarrier is two Kamailios with their own nonce secrets, as two SRV targets of equal weight.
type balancedCarrier struct {
	ports  []uint16
	caller service
}

func startBalancedCarrier(t *testing.T) (c balancedCarrier) {
	t.Helper()
	ca := testpki.NewRoot("CA")
	var records []net.SRV
	for range 2 {
		k := runKamailio(t, ca, kamailioCertificate(ca), fmt.Sprintf(digestServer, rand.Text()))
		port := k.v4[siptrust.TLS].Port
		c.ports = append(c.ports, port)
		records = append(records, net.SRV{Target: "host.test.", Port: port, Weight: 50})
	}
	resolver, stop, err := testdns.Serve(testdns.Zone{
		"_sips._tcp.kamailio.test.": {SRV: records},
		"host.test.":                {Addrs: []string{"127.0.0.1"}},
	})
	require.NoError(t, err)
	t.Cleanup(stop)
	c.caller = newService(t, sipgotrust.Config{
		Policy:  siptrust.Policy{Roots: ca.Pool()},
		TLS:     ca.Leaf("URI:sip:a.test").Config(),
		Locator: siptrust.Locator{Resolver: resolver},
		Timeout: patience, // so that a busy machine causes no failover
	})
	return c
}

// register sends a REGISTER to one port, or where SRV leads if that is 0.
func (c balancedCarrier) register(ctx context.Context, t *testing.T, port uint16) (*sip.Request, *sip.Response) {
	t.Helper()
	req := sip.NewRequest(sip.REGISTER, uriOf("sips:kamailio.test"))
	if port != 0 {
		req.SetDestination(fmt.Sprint("127.0.0.1:", port))
	}
	challenge, err := c.caller.client.Do(ctx, req)
	require.NoError(t, err)
	require.Equal(t, sip.StatusUnauthorized, challenge.StatusCode)
	return req, challenge
}

func TestDigestOnTwoKamailios(t *testing.T) {
	// By chance, one server would get all of these once in 2^49 runs.
	const rounds = 50
	c := startBalancedCarrier(t)
	account := sipgo.DigestAuth{Username: "alice", Password: "password"}
	limited := func(t *testing.T) context.Context {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		t.Cleanup(cancel)
		return ctx
	}

	t.Run("one server refuses the other's nonce", func(t *testing.T) {
		req, challenge := c.register(limited(t), t, c.ports[0])
		req.SetDestination(fmt.Sprint("127.0.0.1:", c.ports[1]))
		res, err := c.caller.client.DoDigestAuth(limited(t), req, challenge, account)
		require.NoError(t, err)
		assert.Equal(t, sip.StatusUnauthorized, res.StatusCode)
	})

	t.Run("every registration succeeds", func(t *testing.T) {
		served := map[string]int{}
		for range rounds {
			req, challenge := c.register(limited(t), t, 0)
			res, err := c.caller.client.DoDigestAuth(limited(t), req, challenge, account)
			require.NoError(t, err)
			require.Equal(t, sip.StatusOK, res.StatusCode)
			served[res.Reason]++
		}
		assert.Len(t, served, 2, "both servers get a share")
	})

	t.Run("every call succeeds", func(t *testing.T) {
		contact := sip.ContactHeader{Address: uriOf("sips:alice@a.test")}
		dialogs := sipgo.DialogUA{Client: c.caller.client, ContactHDR: contact}
		served := map[string]int{}
		for range rounds {
			ctx := limited(t)
			call, err := dialogs.Invite(ctx, uriOf("sips:bob@kamailio.test"), nil)
			require.NoError(t, err)
			require.NoError(t, call.WaitAnswer(ctx, sipgo.AnswerOptions{Username: account.Username, Password: account.Password}))
			require.NoError(t, call.Ack(ctx))
			served[call.InviteResponse.Reason]++

			res, err := call.Do(ctx, sip.NewRequest(sip.BYE, call.InviteResponse.Contact().Address))
			require.NoError(t, err)
			require.Equal(t, call.InviteResponse.Reason, res.Reason, "the BYE reaches the server that has the call")
		}
		assert.Len(t, served, 2, "both servers get a share")
	})
}
