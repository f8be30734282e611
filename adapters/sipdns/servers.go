package sipdns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
)

const (
	nextServerAfter = time.Second
	resendAfter     = 2 * time.Second
	lastServerHas   = 5 * time.Second
	favouriteFor    = time.Minute // then the best server gets another chance
	udpSize         = 1232        // which no path has to fragment
)

// servers are those that questions go to.
type servers struct {
	listed    []string // empty means the system's
	favourite atomic.Pointer[favourite]
}

// A favourite answered when the first server did not.
type favourite struct {
	server string
	since  time.Time
}

func (s *servers) inOrder() []string {
	list := slices.Clone(s.listed)
	if len(list) == 0 {
		list = systemServers()
	}
	if f := s.favourite.Load(); f != nil && time.Since(f.since) < favouriteFor {
		if i := slices.Index(list, f.server); i > 0 {
			list = slices.Concat(list[i:], list[:i])
		}
	}
	return list
}

// systemServers notes whom package net would ask. It knows each platform's
// settings, and sees when they change. Nothing is sent.
func systemServers() (list []string) {
	probe := net.Resolver{PreferGo: true, Dial: func(_ context.Context, _, address string) (net.Conn, error) {
		if !slices.Contains(list, address) {
			list = append(list, address)
		}
		return nil, net.ErrClosed
	}}
	_, _ = probe.LookupTXT(context.Background(), "servers.invalid.") // it fails by design
	return list
}

// ask returns the first real answer. It goes on to the next server when one
// fails or is slow, and still listens to the slow one.
func (s *servers) ask(q question) (*dns.Msg, error) {
	type result struct {
		server string
		reply  *dns.Msg
		err    error
	}
	list := s.inOrder()
	ctx, cancel := context.WithTimeout(context.Background(), time.Duration(len(list)-1)*nextServerAfter+lastServerHas)
	defer cancel()
	results, failure := make(chan result, len(list)), errors.New("the system names no DNS server")
	for started, ended := 0, 0; ended < len(list); {
		var slow <-chan time.Time
		if started < len(list) {
			go func(server string) {
				reply, err := exchange(ctx, server, q)
				results <- result{server, reply, err}
			}(list[started])
			started++
			slow = time.After(nextServerAfter)
		}
		select {
		case <-slow:
		case r := <-results:
			if r.err == nil {
				if r.server != list[0] {
					s.favourite.Store(&favourite{r.server, time.Now()})
				}
				return r.reply, nil
			}
			ended, failure = ended+1, fmt.Errorf("the DNS server %s: %w", r.server, r.err)
		}
	}
	return nil, noAnswer{failure}
}

// noAnswer is a net.Error, from which package net takes a DNSError's flags.
type noAnswer struct{ error }

func (e noAnswer) Unwrap() error   { return e.error }
func (e noAnswer) Timeout() bool   { return errors.Is(e.error, os.ErrDeadlineExceeded) }
func (e noAnswer) Temporary() bool { return true }

// exchange returns a reply that says what the name has, or that it has nothing.
func exchange(ctx context.Context, server string, q question) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(q.name, q.kind).SetEdns0(udpSize, false)
	reply, err := roundTrip(ctx, "udp", server, query)
	if err == nil && reply.Truncated {
		reply, err = roundTrip(ctx, "tcp", server, query)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, os.ErrDeadlineExceeded
	case err != nil:
		return nil, err
	case reply.Truncated:
		return nil, errors.New("it answered in part, even over TCP")
	case reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError:
		return nil, fmt.Errorf("it answered %s", cmp.Or(dns.RcodeToString[reply.Rcode], "with an unknown code"))
	case reply.Rcode == dns.RcodeSuccess && len(reply.Answer) == 0 && !reply.Authoritative && !reply.RecursionAvailable:
		return nil, errors.New("it is not a recursive server")
	}
	return reply, nil
}

// roundTrip passes over whatever does not answer the query. dns.Client would
// compare the id alone, and would not see ctx cancelled.
func roundTrip(ctx context.Context, network, server string, query *dns.Msg) (*dns.Msg, error) {
	raw, err := new(net.Dialer).DialContext(ctx, network, server)
	if err != nil {
		return nil, err
	}
	defer raw.Close()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	conn := dns.Conn{Conn: raw, UDPSize: dns.DefaultMsgSize}
	for send := true; ; {
		if send {
			if err := conn.WriteMsg(query); err != nil {
				return nil, err
			}
			if network == "udp" {
				_ = conn.SetReadDeadline(time.Now().Add(resendAfter)) // a closed socket fails the read too
			}
		}
		var header dns.Header
		packet, err := conn.ReadMsgHeader(&header)
		if send = errors.Is(err, os.ErrDeadlineExceeded); err != nil && !send && !errors.Is(err, dns.ErrShortRead) {
			return nil, err
		}
		// Unpack keeps what comes before any damage, and forgives a count that is
		// too high. We need the answers whole, and can do without the rest.
		reply := new(dns.Msg)
		if _ = reply.Unpack(packet); err == nil && answers(reply, query) {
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
		return reply.Truncated || reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError
	}
	asked, echoed := query.Question[0], reply.Question[0]
	echoed.Name = dns.CanonicalName(echoed.Name)
	return echoed == asked
}
