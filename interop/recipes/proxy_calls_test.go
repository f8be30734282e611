package recipes_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// proxyLegs are the caller's and the callee's.
var proxyLegs = [][2]leg{{udp4, udp6}, {udp6, udp4}, {udp4, udp4}, {udp6, udp6}, {tls4, tls6}, {tls6, tls4}, {udp4, tls6}, {udp6, tls4}}

// A proxiedCall has rung at the callee, and the caller knows that.
type proxiedCall struct {
	proxySite
	caller, callee *end
	sent, got      *sip.Request // the INVITE
}

func onEachPairOfLegs(t *testing.T, maxRing time.Duration, test func(*testing.T, proxiedCall)) {
	for _, legs := range proxyLegs {
		t.Run(fmt.Sprint(legs[0], " to ", legs[1]), func(t *testing.T) {
			site := newProxySite(t, maxRing)
			c := proxiedCall{proxySite: site, caller: site.newEnd(t, legs[0], true), callee: site.newEnd(t, legs[1], false)}
			c.sent = c.caller.newRequest(sip.INVITE, c.callee.uri(), "caller", "", c.entryFor(c.caller))
			c.caller.send(c.sent)
			c.got = c.callee.expectRequest(sip.INVITE)
			c.callee.answer(c.got, 180)
			c.caller.expectResponse(180)
			test(t, c)
		})
	}
}

// entryFor returns the Route entry by which an end reaches the proxy.
func (s proxySite) entryFor(e *end) string {
	if e.transport == "TLS" {
		return fmt.Sprintf("<sips:proxy.test:%d;transport=tcp;lr>", s.tlsPort)
	}
	return fmt.Sprintf("<sip:proxy.test:%d;lr>", s.udpPort)
}

// sibling returns the CANCEL of the caller's INVITE, or the ACK of its failure.
func (c proxiedCall) sibling(method sip.RequestMethod, toTag string) *sip.Request {
	req := c.caller.newRequest(method, c.callee.uri(), "caller", toTag, c.entryFor(c.caller))
	*req.Via() = *c.sent.Via()
	return req
}

func TestProxyStaysInTheCall(t *testing.T) {
	onEachPairOfLegs(t, patience, func(t *testing.T, c proxiedCall) {
		port := map[string]uint16{"UDP": c.udpPort, "TLS": c.tlsPort}[c.callee.transport]
		assert.Equal(t, fmt.Sprint(c.callee.transport, " proxy.test:", port), c.got.Via().Transport+" "+c.got.Via().SentBy())
		assert.EqualValues(t, 69, c.got.MaxForwards().Val())
		assert.Empty(t, headerValues(c.got, "Route"))
		calleesRoute := headerValues(c.got, "Record-Route")
		if c.caller.transport == c.callee.transport {
			require.Equal(t, []string{c.entryFor(c.callee)}, calleesRoute, "one name serves both families")
		} else {
			require.Equal(t, []string{c.entryFor(c.callee), fmt.Sprintf("<sip:proxy.test:%d;transport=udp;lr>", c.udpPort)}, calleesRoute)
		}

		sent := c.callee.answer(c.got, 200)
		answer := c.caller.expectResponse(200)
		assert.Equal(t, headerValues(c.sent, "Via"), headerValues(answer, "Via"))
		clear(c.caller.seen)
		c.callee.send(sent)
		c.caller.expectResponse(200) // the repeat, with which a callee mends a lost 200

		callersRoute := headerValues(answer, "Record-Route")
		slices.Reverse(callersRoute)
		c.caller.send(c.caller.newRequest(sip.ACK, c.callee.uri(), "caller", "callee", callersRoute...))
		assert.Empty(t, headerValues(c.callee.expectRequest(sip.ACK), "Route"))

		c.caller.send(c.caller.newRequest(sip.INFO, c.callee.uri(), "caller", "callee", callersRoute...))
		c.callee.answer(c.callee.expectRequest(sip.INFO), 200)
		assert.Equal(t, sip.INFO, c.caller.expectResponse(200).CSeq().MethodName)

		c.callee.send(c.callee.newRequest(sip.BYE, c.caller.uri(), "callee", "caller", calleesRoute...))
		bye := c.caller.expectRequest(sip.BYE)
		assert.Empty(t, headerValues(bye, "Record-Route"))
		c.caller.answer(bye, 200)
		c.callee.expectResponse(200)
	})
}

func TestProxyPassesOnACancel(t *testing.T) {
	onEachPairOfLegs(t, time.Hour, func(t *testing.T, c proxiedCall) {
		c.caller.send(c.sibling(sip.CANCEL, ""))
		cancel := c.callee.expectRequest(sip.CANCEL)
		assert.Equal(t, []string{c.got.Via().Value()}, headerValues(cancel, "Via"))
		c.caller.expectResponse(200)
		c.caller.expectResponse(487)

		c.callee.answer(cancel, 200)
		c.callee.answer(c.got, 487)
		c.callee.expectRequest(sip.ACK)
	})
}

func TestProxyCancelsACallThatRingsTooLong(t *testing.T) {
	onEachPairOfLegs(t, moment, func(_ *testing.T, c proxiedCall) {
		c.callee.answer(c.callee.expectRequest(sip.CANCEL), 200)
		c.callee.answer(c.got, 487)
		c.caller.expectResponse(487)
	})
}

func TestProxyRelaysAFailure(t *testing.T) {
	onEachPairOfLegs(t, patience, func(_ *testing.T, c proxiedCall) {
		c.callee.answer(c.got, 503)
		c.callee.expectRequest(sip.ACK) // the proxy's own
		c.caller.expectResponse(500)
		c.caller.send(c.sibling(sip.ACK, "callee"))

		// The caller's ACK ends at the proxy, so the next that the callee sees is this.
		time.Sleep(5 * moment)
		c.caller.send(c.caller.newRequest(sip.OPTIONS, c.callee.uri(), "other", ""))
		c.callee.expectRequest(sip.OPTIONS)
	})
}

func TestProxyRefusals(t *testing.T) {
	site := newProxySite(t, patience)
	for _, tt := range []struct {
		name   string
		edit   func(*sip.Request)
		status int
	}{
		{"no hop is left", func(req *sip.Request) { *req.MaxForwards() = 0 }, 483},
		{"no To", func(req *sip.Request) { req.RemoveHeader("To") }, 400},
		{"a name that DNS does not have", func(req *sip.Request) { req.Recipient.Host = "missing.test" }, 502},
		{"a callee with another's certificate", func(req *sip.Request) {
			impostor := newNode(t, hostConfig("other.test"))
			listener := listen(t, "127.0.0.1:0")
			impostor.serveOn(impostor.Listener(listener))
			req.Recipient = parseURI(fmt.Sprint("sips:v4.test:", portOf(listener.Addr())))
		}, 502},
	} {
		t.Run(tt.name, func(t *testing.T) {
			caller := site.newEnd(t, udp6, true)
			req := caller.newRequest(sip.OPTIONS, caller.uri(), "caller", "")
			tt.edit(req)
			caller.send(req)
			caller.expectResponse(tt.status)
		})
	}
}

func TestProxyAddsMaxForwards(t *testing.T) {
	site := newProxySite(t, patience)
	caller, callee := site.newEnd(t, udp4, true), site.newEnd(t, udp6, false)
	req := caller.newRequest(sip.OPTIONS, callee.uri(), "caller", "")
	req.RemoveHeader("Max-Forwards")
	caller.send(req)
	assert.Equal(t, []string{"69"}, headerValues(callee.expectRequest(sip.OPTIONS), "Max-Forwards"))
}

func TestProxyAnswersForACalleeThatHangsUpItsConnection(t *testing.T) {
	site, callee := newProxySite(t, patience), newNode(t, hostConfig("v6.test"))
	callee.server.OnInvite(func(*sip.Request, sip.ServerTransaction) { _ = callee.Close() })
	listener := listen(t, "[::1]:0")
	callee.serveOn(callee.Listener(listener))

	caller := site.newEnd(t, udp4, true)
	caller.send(caller.newRequest(sip.INVITE, fmt.Sprint("sips:v6.test:", portOf(listener.Addr())), "caller", ""))
	caller.expectResponse(408)
}

func TestProxyKeepsCredentialsFromAPhone(t *testing.T) {
	site := newProxySite(t, patience)
	for method, passes := range map[sip.RequestMethod]bool{sip.INVITE: false, sip.ACK: false, sip.BYE: false, sip.REGISTER: true} {
		caller, callee := site.newEnd(t, tls4, true), site.newEnd(t, tls4, false)
		req := caller.newRequest(method, callee.uri(), "caller", "", site.entryFor(caller), "<"+callee.uri()+";lr>")
		for _, name := range []string{"Authorization", "authorization", "Proxy-Authorization", "PROXY-AUTHORIZATION"} {
			req.AppendHeader(sip.NewHeader(name, "Bearer secret"))
		}
		caller.send(req)
		assert.Equal(t, passes, strings.Contains(callee.expectRequest(method).String(), "secret"), method)
	}
}

func TestProxyKnowsItselfByItsAddress(t *testing.T) {
	site := newProxySite(t, patience)
	caller, callee := site.newEnd(t, udp4, true), site.newEnd(t, udp6, false)
	caller.send(caller.newRequest(sip.MESSAGE, callee.uri(), "caller", "", fmt.Sprintf("<sip:127.0.0.1:%d;lr>", site.udpPort)))
	assert.Len(t, headerValues(callee.expectRequest(sip.MESSAGE), "Via"), 2)
}
