// Package testdns is a DNS server on loopback, for tests and examples.
//
// To sort a name's addresses, package net connects a UDP socket to each. So a
// zone should hold only loopback addresses.
package testdns

import (
	"context"
	"net"
	"net/netip"
	"strings"

	"golang.org/x/net/dns/dnsmessage"
)

// A Zone holds records by name, in lower case and with the trailing dot. Any
// other name is NXDOMAIN.
type Zone map[string]Records

// Records are what a name has.
type Records struct {
	Addrs []string
	SRV   []net.SRV

	ServFail bool
	Silent   func() // if set, it is called in place of an answer
}

// Serve starts a server, and returns a resolver that asks nobody else.
func Serve(zone Zone) (resolver *net.Resolver, stop func(), err error) {
	address, stop, err := Listen(zone)
	return Resolver(address), stop, err
}

// Listen starts a server, and returns its address.
func Listen(zone Zone) (address string, stop func(), err error) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return "", nil, err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for packet := make([]byte, 1500); ; {
			n, from, err := conn.ReadFrom(packet)
			if err != nil {
				return
			}
			if reply := zone.answer(packet[:n]); reply != nil {
				_, _ = conn.WriteTo(reply, from) // the client will ask again
			}
		}
	}()
	return conn.LocalAddr().String(), func() { _ = conn.Close(); <-done }, nil
}

// Resolver returns a resolver that asks only the server at address.
func Resolver(address string) *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address)
	}}
}

func (z Zone) answer(query []byte) []byte {
	var m dnsmessage.Message
	if m.Unpack(query) != nil || len(m.Questions) != 1 {
		return nil
	}
	q := m.Questions[0]
	m.Response, m.Authoritative, m.RecursionAvailable, m.Additionals = true, true, true, nil
	add := func(kind dnsmessage.Type, body dnsmessage.ResourceBody) {
		if kind == q.Type {
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: body})
		}
	}
	records, ok := z[strings.ToLower(q.Name.String())]
	switch {
	case !ok:
		m.RCode = dnsmessage.RCodeNameError
	case records.ServFail:
		m.RCode = dnsmessage.RCodeServerFailure
	case records.Silent != nil:
		records.Silent()
		return nil
	}
	for _, text := range records.Addrs {
		if addr := netip.MustParseAddr(text); addr.Is4() {
			add(dnsmessage.TypeA, &dnsmessage.AResource{A: addr.As4()})
		} else {
			add(dnsmessage.TypeAAAA, &dnsmessage.AAAAResource{AAAA: addr.As16()})
		}
	}
	for _, srv := range records.SRV {
		add(dnsmessage.TypeSRV, &dnsmessage.SRVResource{
			Priority: srv.Priority, Weight: srv.Weight, Port: srv.Port, Target: dnsmessage.MustNewName(srv.Target)})
	}
	reply, err := m.Pack()
	if err != nil {
		panic(err) // only a wrong Zone can cause it
	}
	return reply
}
