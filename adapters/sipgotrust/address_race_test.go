package sipgotrust_test

import (
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// onOnePort binds the same port at each address. It skips the test where one cannot be had.
func onOnePort[S interface{ Close() error }](t *testing.T, addresses []string, bind func(address string) (S, net.Addr, error)) (sockets []S, port uint16) {
	t.Helper()
	var err error
	for range 10 { // another socket may have the port at a later address
		sockets, port = nil, 0
		for _, address := range addresses {
			socket, bound, errBind := bind(netip.AddrPortFrom(netip.MustParseAddr(address), port).String())
			if err = errBind; err != nil {
				break
			}
			t.Cleanup(func() { _ = socket.Close() })
			sockets, port = append(sockets, socket), netip.MustParseAddrPort(bound.String()).Port()
		}
		if err == nil {
			return sockets, port
		}
	}
	t.Skip("loopback lacks an address:", err)
	return nil, 0
}

// multihome makes a host with a line at each address the best target of b.test.
func multihome(t *testing.T, dns *zone, transport string, addresses ...string) []*line {
	t.Helper()
	lines, port := onOnePort(t, addresses, func(address string) (*line, net.Addr, error) {
		listener, err := net.Listen("tcp", address)
		if err != nil {
			return nil, nil, err
		}
		l := &line{Listener: listener}
		t.Cleanup(l.cut)
		return l, l.Addr(), nil
	})
	dns.host("multi.test", addresses...).records("b.test", transport, &net.SRV{Target: "multi.test.", Port: port})
	return lines
}

// moreLoopbacks returns IPv4 addresses of this machine. It has only one for IPv6.
func moreLoopbacks(count int) (addresses []string) {
	for i := range count {
		addresses = append(addresses, fmt.Sprint("127.0.0.", 2+i))
	}
	return addresses
}

// blackHole makes lines accept and say nothing, and returns how many connections they have had.
func blackHole(lines ...*line) (dials func() int) {
	for _, l := range lines {
		accepting(l, func(net.Conn) {})
	}
	return func() (sum int) {
		for _, l := range lines {
			sum += l.count()
		}
		return sum
	}
}

func TestDeadFamilyCostsNoTimeout(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, tt := range []struct {
			name string
			dead []string
			live string
		}{
			{"IPv6 is dead", of("::1"), "127.0.0.1"},
			{"twelve IPv4 addresses are dead", moreLoopbacks(12), "::1"},
		} {
			t.Run(tt.name, func(t *testing.T) {
				dns, server := newZone(), newNode(t, certFor("b.test"))
				lines := multihome(t, dns, transport, append(tt.dead, tt.live)...)
				deadDials := blackHole(lines[:len(tt.dead)]...)
				server.listenOn(transport, lines[len(tt.dead)], nil)
				client := newNode(t, nil, endless, dns.use)

				require.NoError(t, client.ping(t, transport))
				eventually(t, func() bool { return deadDials() > 0 })
				dials := deadDials()
				assert.Less(t, dials, 12, "the families take turns")
				require.NoError(t, client.ping(t, transport))
				assert.Equal(t, dials, deadDials(), "the second request dials nothing")
				assert.Empty(t, client.refusals, "to lose a race is no refusal")
			})
		}
	})
}

func TestRaceSendsOnceAndClosesItsLosers(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		dns := newZone()
		lines := multihome(t, dns, transport, "::1", "127.0.0.1")
		slow := newScriptedServerOn(t, lines[0], transport, certFor("b.test").Config())
		quick := newScriptedServerOn(t, lines[1], transport, certFor("b.test").Config())
		slow.shut()
		outcome := newNode(t, nil, endless, dns.use).later(t, options(transport))
		asked := take(t, quick.requests)

		slow.open()
		take(t, take(t, slow.accepted).ended)
		asked.reply(200)
		assert.Equal(t, "200", take(t, outcome))
		assert.Empty(t, slow.requests)
		assert.Empty(t, quick.requests)
	})
}

func TestRaceIsWonOnlyByAServerThatVerifies(t *testing.T) {
	t.Parallel()
	dns := newZone()
	lines := multihome(t, dns, "TLS", "::1", "127.0.0.1")
	right := newScriptedServerOn(t, lines[0], "TLS", certFor("b.test").Config())
	stranger := newScriptedServerOn(t, lines[1], "TLS", certFor("c.test").Config())
	right.shut()
	outcome := newNode(t, nil, endless, dns.use).later(t, options("TLS"))
	take(t, take(t, stranger.accepted).ended)

	right.open()
	take(t, right.requests).reply(200)
	assert.Equal(t, "200", take(t, outcome))
	assert.Empty(t, stranger.requests)
}

func TestDeadTargetCostsOneTimeoutHoweverManyAddressesItHas(t *testing.T) {
	t.Parallel()
	dns, backup := newZone().host("backup.test", "127.0.0.1"), newNode(t, certFor("b.test")).serve("TLS")
	// A Timeout for each address would outlast the test's patience.
	lines := multihome(t, dns, "TLS", moreLoopbacks(int(patience/steadyTimeout)+1)...)
	deadDials := blackHole(lines...)
	dns.records("b.test", "TLS", &net.SRV{Target: "multi.test.", Port: lines[0].port()}, &net.SRV{Target: "backup.test.", Port: backup.port(), Priority: 1})
	client := newNode(t, nil, steady, dns.use)

	require.NoError(t, client.ping(t, "TLS"))
	dials := deadDials()
	require.NoError(t, client.ping(t, "TLS"))
	assert.Equal(t, dials, deadDials(), "the whole target rests")
}

// At 250 ms apart, the last dial would not start within the Timeout.
func TestLastOfManyAddressesGetsItsTurn(t *testing.T) {
	t.Parallel()
	dns, server := newZone(), newNode(t, certFor("b.test"))
	lines := multihome(t, dns, "TLS", moreLoopbacks(12)...)
	blackHole(lines[:11]...)
	server.listenOn("TLS", lines[11], nil)
	client := newNode(t, nil, dns.use, func(c *sipgotrust.Config) { c.Timeout = 2 * time.Second })
	require.NoError(t, client.ping(t, "TLS"))
}

func TestTargetsAreNotRaced(t *testing.T) {
	t.Parallel()
	best, backup := scriptedB(t, "TLS"), scriptedB(t, "TLS")
	best.shut()
	outcome := clientOf(t, "TLS", endless, best.port(), backup.port()).later(t, options("TLS"))
	take(t, best.waiting)
	time.Sleep(3 * lull)
	best.open()
	take(t, best.requests).reply(200)
	assert.Equal(t, "200", take(t, outcome))
	assert.Zero(t, backup.count())
}

// dualStackUDP returns the port of a host whose IPv6 socket is never read, and whose IPv4 socket a node serves.
func dualStackUDP(t *testing.T, server *node) uint16 {
	sockets, port := onOnePort(t, of("::1", "127.0.0.1"), func(address string) (net.PacketConn, net.Addr, error) {
		socket, err := net.ListenPacket("udp", address)
		if err != nil {
			return nil, nil, err
		}
		return socket, socket.LocalAddr(), nil
	})
	go func() { _ = server.server.ServeUDP(sockets[1]) }()
	return port
}

func TestACKTakesTheFamilyThatAnswered(t *testing.T) {
	t.Parallel()
	server := newNode(t, nil)
	port := dualStackUDP(t, server)
	bob := newParty(server, fmt.Sprint("sip:bob@multi.test:", port))
	dns := newZone().host("multi.test", "::1", "127.0.0.1").records("b.test", "UDP", &net.SRV{Target: "multi.test.", Port: port})
	alice := newParty(newNode(t, nil, steady, dns.use), "sip:alice.invalid")

	call := confirm(t, alice.invite(t, request(sip.INVITE, "sip:bob@b.test", "UDP")))
	bob.await(t, sip.ACK)
	require.NoError(t, call.Bye(bounded(t)))
}

func TestFamilyThatAnsweredLeadsOnAnotherTransport(t *testing.T) {
	t.Parallel()
	dns, server := newZone(), newNode(t, certFor("b.test"))
	lines := multihome(t, dns, "TLS", "::1", "127.0.0.1")
	blackHole(lines[0])
	server.listenOn("TLS", lines[1], nil)
	dns.records("b.test", "UDP", &net.SRV{Target: "multi.test.", Port: dualStackUDP(t, server)})
	client := newNode(t, nil, endless, dns.use)

	require.NoError(t, client.ping(t, "TLS"))
	require.NoError(t, client.within(t, patience, options("UDP")))
}

func TestSilentServerCostsOneTimeoutHoweverManyAddressesItHas(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport string) {
		for _, hasBackup := range of(true, false) {
			dns, backup := newZone(), newNode(t, certFor("b.test")).serve(transport)
			lines := multihome(t, dns, transport, "127.0.0.1", "127.0.0.2")
			if hasBackup {
				dns.host("host.test", "127.0.0.1").records("b.test", transport,
					&net.SRV{Target: "multi.test.", Port: lines[0].port()}, &net.SRV{Target: "host.test.", Port: backup.port(), Priority: 1})
			}
			first := newScriptedServerOn(t, lines[0], transport, certFor("b.test").Config())
			second := newScriptedServerOn(t, lines[1], transport, certFor("b.test").Config())
			client := newNode(t, nil, steady, dns.use)
			outcome := client.later(t, options(transport))
			connected := firstReceived(t, first.requests, second.requests)
			connected.reply(200)
			require.Equal(t, "200", take(t, outcome))
			dials := first.count() + second.count()

			outcome = client.later(t, options(transport))
			firstReceived(t, first.requests, second.requests) // which gets no answer
			if !hasBackup {
				other := firstReceived(t, first.requests, second.requests)
				assert.NotSame(t, connected.peer, other.peer, "the other address is the last resort")
				other.reply(200)
				assert.Equal(t, "200", take(t, outcome))
				continue
			}
			assert.Equal(t, "200", take(t, outcome))
			requireFinalStatus(t, 200, client, options(transport))
			assert.Equal(t, dials, first.count()+second.count(), "neither this request nor the next waits for the other address")
		}
	})
}
