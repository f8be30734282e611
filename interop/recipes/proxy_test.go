package recipes_test

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
)

// A proxy relays requests over UDP and TLS, on IPv4 and IPv6, and stays in each dialog's path.
type proxy struct {
	client   *sipgo.Client // from Agent.NewClient
	udp, tls siptrust.Side // each has our dual-stack Name, and no Addr
	socket   *net.UDPAddr  // the LocalAddr of the one dual-stack socket that ServeUDP has
	addrs    []netip.Addr  // our own, since a phone may name us by one in its Route
	maxRing  time.Duration // over three minutes (RFC 3261, Section 16.6, Timer C)
}

// forward is the handler for each request that you have decided to relay.
func (p *proxy) forward(received *sip.Request, tx sip.ServerTransaction) {
	if hops := received.MaxForwards(); hops != nil && hops.Val() == 0 {
		respond(tx, received, 483, "Too Many Hops")
		return
	}
	req, err := p.prepare(received)
	if err != nil {
		slog.Warn("a request was not relayed", "error", err)
		respond(tx, received, 400, "Bad Request")
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), sip.Timer_B)
	defer cancel()
	var out sip.ClientTransaction
	if req.IsAck() {
		err = p.client.WriteRequest(req, asPrepared)
	} else {
		out, err = p.client.TransactionRequest(ctx, req, asPrepared)
	}
	if err != nil {
		slog.Warn("a request was not relayed", "error", err)
		respond(tx, received, 502, "Bad Gateway")
	} else if out != nil {
		defer out.Terminate()
		p.relayResponses(received, tx, req, out)
	}
}

// asPrepared keeps sipgo from filling in headers, which it does if it is given no option.
func asPrepared(*sipgo.Client, *sip.Request) error { return nil }

// prepare returns the request to send on.
func (p *proxy) prepare(received *sip.Request) (*sip.Request, error) {
	if received.From() == nil || received.To() == nil || received.CallID() == nil {
		return nil, errors.New("it lacks a From, a To or a Call-ID")
	}
	req := received.Clone()
	route, ours, err := siptrust.DropOwnRoutes(headerValues(req, "Route"), p.sides()...)
	if err != nil {
		return nil, err
	}
	setHeaders(req, "Route", route)
	if req.Method != sip.REGISTER {
		// The next hop may be a phone, which could use a token to pass for the sender.
		// A Route does not show that it is not: a callee can put itself in the route set.
		setHeaders(req, "Authorization", nil)
		setHeaders(req, "Proxy-Authorization", nil)
	}
	req.SetDestination("") // Clone has fixed it at the top Route, which was ours

	in := p.udp
	if received.Transport() == "TLS" {
		in = p.tls
	}
	out := in
	if needsTLS(req) {
		out = p.tls
	} else if len(ours) == 2 { // a dialog that joins UDP to TLS
		out = ours[1]
	}
	req.SetTransport("TLS")
	if out.Transport == siptrust.UDP {
		req.SetTransport("UDP")
		req.Laddr = sip.Addr{IP: p.socket.IP, Port: p.socket.Port}
	}

	if !req.To().Params.Has("tag") {
		entries, err := siptrust.Relay{In: in, Out: out, TLSStyle: siptrust.TLSRouteSIPSTCP}.RecordRoute()
		if err != nil {
			return nil, err
		}
		setHeaders(req, "Record-Route", append(entries, headerValues(req, "Record-Route")...))
	}
	if req.MaxForwards() == nil {
		req.AppendHeader(new(sip.MaxForwardsHeader(70)))
	}
	err = errors.Join(sipgo.ClientRequestDecreaseMaxForward(p.client, req), sipgo.ClientRequestAddVia(p.client, req))
	req.Via().Host, req.Via().Port = out.Name, int(out.Port)
	return req, err
}

// sides returns all that a Route may call us. A request with one that we did not know would come back to us.
func (p *proxy) sides() []siptrust.Side {
	sides := []siptrust.Side{p.udp, p.tls}
	for _, addr := range p.addrs {
		udp, tls := p.udp, p.tls
		udp.Addr, tls.Addr = addr, addr
		sides = append(sides, udp, tls)
	}
	return sides
}

// needsTLS reports whether the Request-URI or the next hop asks for TLS.
func needsTLS(req *sip.Request) bool {
	hop := req.Recipient
	if route := req.Route(); route != nil {
		hop = route.Address
	}
	return req.Recipient.IsEncrypted() || hop.IsEncrypted() || strings.EqualFold(hop.UriParams.GetOr("transport", ""), "tls")
}

// relayResponses passes back the responses to req, and passes on a CANCEL.
func (p *proxy) relayResponses(received *sip.Request, tx sip.ServerTransaction, req *sip.Request, out sip.ClientTransaction) {
	relay := func(res *sip.Response) {
		res = res.Clone()
		res.RemoveHeader("Via") // ours
		res.SetDestination(received.Source())
		if res.StatusCode == 503 { // or the caller would take us for the one that is down
			res.StatusCode, res.Reason = 500, "Server Internal Error"
		}
		if err := tx.Respond(res); err != nil {
			slog.Info("a response was not relayed", "status", res.StatusCode, "error", err)
		}
	}
	out.OnRetransmission(relay) // a 200 comes again until the caller's ACK has got through

	ringing, stopRinging := context.WithTimeout(context.Background(), p.maxRing)
	defer stopRinging()
	if !tx.OnCancel(func(*sip.Request) { stopRinging() }) {
		stopRinging() // the CANCEL has come already
	}
	var giveUp <-chan time.Time
	for cancelled := ringing.Done(); ; {
		select {
		case res := <-out.Responses():
			if res.StatusCode != 100 {
				relay(res)
			}
			if !res.IsProvisional() {
				awaitAck(received, tx)
				return
			}
		case <-cancelled:
			cancelled, giveUp = nil, time.After(sip.Timer_B)
			go p.cancel(req)
		case <-giveUp:
			out.Terminate()
		case <-out.Done():
			respond(tx, received, 408, "Request Timeout")
			awaitAck(received, tx)
			return
		}
	}
}

// awaitAck keeps an INVITE's transaction alive. On TLS, sipgo ends it when the handler returns.
func awaitAck(received *sip.Request, tx sip.ServerTransaction) {
	if received.IsInvite() {
		select {
		case <-tx.Acks():
		case <-tx.Done():
		}
	}
}

// cancel sends a CANCEL. The Agent sends it where the INVITE went, once that has had a response.
func (p *proxy) cancel(invite *sip.Request) {
	if !invite.IsInvite() {
		return
	}
	req := sip.NewRequest(sip.CANCEL, invite.Recipient)
	req.AppendHeader(invite.Via().Clone())
	for _, name := range []string{"Route", "From", "To", "Call-ID"} {
		sip.CopyHeaders(name, invite, req)
	}
	req.AppendHeader(&sip.CSeqHeader{SeqNo: invite.CSeq().SeqNo, MethodName: sip.CANCEL})
	ctx, cancel := context.WithTimeout(context.Background(), sip.Timer_B)
	defer cancel()
	if _, err := p.client.Do(ctx, req); err != nil {
		slog.Info("a CANCEL was not relayed", "error", err)
	}
}

func headerValues(msg sip.Message, name string) (values []string) {
	for _, header := range msg.GetHeaders(name) {
		values = append(values, header.Value())
	}
	return values
}

// setHeaders replaces every header of one name.
func setHeaders(req *sip.Request, name string, values []string) {
	for _, header := range req.GetHeaders(name) {
		req.RemoveHeader(header.Name())
	}
	for _, value := range values {
		req.AppendHeader(sip.NewHeader(name, value))
	}
}

// The recipe ends here. Its tests are in proxy_calls_test.go.
