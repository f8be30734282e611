// Package dnstest is a DNS server on loopback whose conduct a test can change.
package dnstest

import (
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/require"
)

// A Fault sends what it likes in place of the right reply.
type Fault func(w dns.ResponseWriter, reply *dns.Msg)

// A Server answers over UDP and TCP.
type Server struct {
	Addr    string
	Queries atomic.Int64

	// RefusesEDNS makes it answer FORMERR, with no question, to a query that has an OPT record.
	RefusesEDNS atomic.Bool

	records atomic.Pointer[[]dns.RR]
	fault   atomic.Pointer[Fault]
}

// Start serves records in zone-file form until the test ends. An SOA among them
// goes with each negative answer.
func Start(t testing.TB, records ...string) *Server {
	t.Helper()
	var udp net.PacketConn
	var tcp net.Listener
	for udp == nil { // until a port is free for both
		var err error
		tcp, err = net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		if udp, err = net.ListenPacket("udp", tcp.Addr().String()); err != nil {
			_ = tcp.Close()
		}
	}
	return start(t, tcp.Addr(), records, &dns.Server{PacketConn: udp}, &dns.Server{Listener: tcp})
}

// StartTCP is [Start] at a given address, and without UDP.
func StartTCP(t testing.TB, address string, records ...string) *Server {
	t.Helper()
	tcp, err := net.Listen("tcp", address)
	require.NoError(t, err)
	return start(t, tcp.Addr(), records, &dns.Server{Listener: tcp})
}

func start(t testing.TB, addr net.Addr, records []string, servers ...*dns.Server) *Server {
	t.Helper()
	s := &Server{Addr: addr.String()}
	s.SetRecords(t, records...)
	s.SetFault(nil)
	for _, server := range servers {
		started := make(chan struct{})
		server.Handler, server.NotifyStartedFunc = dns.HandlerFunc(s.serve), func() { close(started) }
		go func() { _ = server.ActivateAndServe() }() // it ends with Shutdown
		<-started
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	return s
}

// SetRecords replaces the records.
func (s *Server) SetRecords(t testing.TB, records ...string) {
	t.Helper()
	var parsed []dns.RR
	for _, text := range records {
		record, err := dns.NewRR(text)
		require.NoError(t, err)
		parsed = append(parsed, record)
	}
	s.records.Store(&parsed)
}

// SetFault changes the server's conduct; nil is the right one.
func (s *Server) SetFault(fault Fault) {
	if fault == nil {
		fault = Send
	}
	s.fault.Store(&fault)
}

// Send is the Fault that is none.
func Send(w dns.ResponseWriter, reply *dns.Msg) {
	if w.LocalAddr().Network() == "udp" {
		reply.Truncate(1232)
	}
	_ = w.WriteMsg(reply) // the client may have gone
}

// Silent never answers.
func Silent(dns.ResponseWriter, *dns.Msg) {}

// Failing answers SERVFAIL.
func Failing(w dns.ResponseWriter, reply *dns.Msg) {
	reply.Rcode, reply.Answer = dns.RcodeServerFailure, nil
	Send(w, reply)
}

// OnlyFor confines a fault to questions of one type, such as [dns.TypeAAAA].
func OnlyFor(kind uint16, fault Fault) Fault {
	return func(w dns.ResponseWriter, reply *dns.Msg) {
		if reply.Question[0].Qtype == kind {
			fault(w, reply)
		} else {
			Send(w, reply)
		}
	}
}

func (s *Server) serve(w dns.ResponseWriter, query *dns.Msg) {
	s.Queries.Add(1)
	if s.RefusesEDNS.Load() && query.IsEdns0() != nil {
		Send(w, new(dns.Msg).SetRcodeFormatError(query))
		return
	}
	reply, q := new(dns.Msg).SetRcode(query, dns.RcodeNameError), query.Question[0]
	reply.RecursionAvailable = true
	for _, record := range *s.records.Load() {
		header := record.Header()
		if header.Rrtype == dns.TypeSOA {
			reply.Ns = append(reply.Ns, dns.Copy(record))
		} else if strings.EqualFold(header.Name, q.Name) {
			reply.Rcode = dns.RcodeSuccess
			if alias, ok := record.(*dns.CNAME); ok { // its target must come after it
				reply.Answer, q.Name = append(reply.Answer, dns.Copy(record)), alias.Target
			} else if header.Rrtype == q.Qtype {
				reply.Answer = append(reply.Answer, dns.Copy(record))
			}
		}
	}
	(*s.fault.Load())(w, reply)
}
