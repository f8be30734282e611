package sipdns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/miekg/dns"
)

const (
	resendAfter = 2 * time.Second
	udpSize     = 1232 // which no path has to fragment
)

// exchange asks one server. It returns a reply that says what the name has, or that it has nothing.
// network is "udp", which turns to TCP for a long reply, or "tcp".
func exchange(ctx context.Context, network, server string, q question) (*dns.Msg, error) {
	reply, err := askInFull(ctx, network, server, new(dns.Msg).SetQuestion(q.name, q.kind).SetEdns0(udpSize, false))
	if err == nil && reply.Rcode == dns.RcodeFormatError { // so says a server that knows no EDNS (RFC 6891, Section 7)
		reply, err = askInFull(ctx, network, server, new(dns.Msg).SetQuestion(q.name, q.kind))
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, os.ErrDeadlineExceeded
	case err != nil:
		return nil, err
	case reply.Truncated:
		return nil, errors.New("it answered in part, even over TCP")
	case isFailure(reply):
		return nil, fmt.Errorf("it answered %s", cmp.Or(dns.RcodeToString[reply.Rcode], "with an unknown code"))
	case isReferral(reply):
		return nil, errors.New("it is not a recursive server")
	}
	return reply, nil
}

// askInFull asks again over TCP if the reply is too long for UDP.
func askInFull(ctx context.Context, network, server string, query *dns.Msg) (*dns.Msg, error) {
	reply, err := roundTrip(ctx, network, server, query)
	if err == nil && reply.Truncated && network == "udp" {
		return roundTrip(ctx, "tcp", server, query)
	}
	return reply, err
}

func isFailure(reply *dns.Msg) bool {
	return reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError
}

// isReferral reports an empty reply from a server that neither knows the zone nor has asked others.
// An SOA shows that it has, though some forwarders set no flag to say so (RFC 2308, Section 2.2).
func isReferral(reply *dns.Msg) bool {
	isEmpty := reply.Rcode == dns.RcodeSuccess && len(reply.Answer) == 0
	return isEmpty && !reply.Authoritative && !reply.RecursionAvailable && soaOf(reply) == nil
}

// roundTrip sends a query until it is answered. dns.Client will not do: it compares the id alone,
// and does not see ctx cancelled.
func roundTrip(ctx context.Context, network, server string, query *dns.Msg) (*dns.Msg, error) {
	raw, err := new(net.Dialer).DialContext(ctx, network, server)
	if err != nil {
		return nil, err
	}
	defer raw.Close()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	conn := &dns.Conn{Conn: raw, UDPSize: dns.DefaultMsgSize}
	for {
		if err := conn.WriteMsg(query); err != nil {
			return nil, err
		}
		if network == "udp" {
			_ = conn.SetReadDeadline(time.Now().Add(resendAfter)) // a closed socket fails the read too
		}
		reply, err := readReply(conn, query)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return reply, err
		}
	}
}

// readReply passes over whatever does not answer the query.
func readReply(conn *dns.Conn, query *dns.Msg) (*dns.Msg, error) {
	for {
		var header dns.Header
		packet, err := conn.ReadMsgHeader(&header)
		if errors.Is(err, dns.ErrShortRead) {
			continue
		}
		if err != nil {
			return nil, err
		}
		// Unpack keeps what comes before any damage, and forgives a count that is too high. We need
		// the answers whole, and can do without the rest.
		reply := new(dns.Msg)
		_ = reply.Unpack(packet)
		if answers(reply, query) {
			reply.Truncated = reply.Truncated || len(reply.Answer) != int(header.Ancount)
			return reply, nil
		}
	}
}

func answers(reply, query *dns.Msg) bool {
	if !reply.Response || reply.Id != query.Id {
		return false
	}
	if len(reply.Question) == 0 { // some servers leave it out where they have nothing to tell
		return reply.Truncated || isFailure(reply)
	}
	asked, echoed := query.Question[0], reply.Question[0]
	echoed.Name = dns.CanonicalName(echoed.Name)
	return echoed == asked
}
