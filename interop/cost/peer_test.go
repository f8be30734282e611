package cost

import (
	"crypto/tls"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/miekg/dns"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// This file is the other side: plain sipgo, in a copy of the test's process.

const roleVariable = "COST_PEER"

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	switch os.Getenv(roleVariable) {
	case "server":
		runServer()
	case "client":
		runClient()
	default:
		os.Exit(m.Run())
	}
}

// A peer is that process. It takes and gives JSON, and ends when its input does.
type peer struct {
	*json.Encoder
	*json.Decoder
}

func startPeer(b *testing.B, role string) peer {
	cmd := exec.Command(testpki.Must(os.Executable()))
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role), os.Stderr
	in, out := testpki.Must(cmd.StdinPipe()), testpki.Must(cmd.StdoutPipe())
	require.NoError(b, cmd.Start())
	b.Cleanup(func() {
		require.NoError(b, in.Close())
		require.NoError(b, cmd.Wait())
	})
	return peer{json.NewEncoder(in), json.NewDecoder(out)}
}

// A site is where a server is, and whom to trust for it.
type site struct {
	Address, DNS string
	RootPEM      []byte
}

func answerAll(server *sipgo.Server) {
	server.OnAck(func(*sip.Request, sip.ServerTransaction) {})
	server.OnNoRoute(func(req *sip.Request, tx sip.ServerTransaction) {
		_ = tx.Respond(sip.NewResponseFromRequest(req, 200, "OK", nil)) // or the client reports it
	})
}

func runServer() {
	ca := testpki.NewRoot("CA")
	listener := testpki.Must(tls.Listen("tcp", "127.0.0.1:0", ca.Leaf("URI:sip:b.test", "URI:sip:127.0.0.1").Config()))
	server := testpki.Must(sipgo.NewServer(testpki.Must(sipgo.NewUA())))
	answerAll(server)
	go func() { _ = server.ServeTLS(listener) }()

	socket := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	go func() { _ = dns.ActivateAndServe(nil, socket, zoneOf(listener.Addr().(*net.TCPAddr))) }()
	testpki.Must(0, json.NewEncoder(os.Stdout).Encode(site{listener.Addr().String(), socket.LocalAddr().String(), ca.ChainPEM()}))
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// zoneOf gives every SRV name the one server. Plain sipgo asks for _sips._tls, and not for _sips._tcp.
func zoneOf(server *net.TCPAddr) dns.HandlerFunc {
	soa := testpki.Must(dns.NewRR("test. 300 SOA ns.test. root.test. 1 300 300 300 300"))
	return func(out dns.ResponseWriter, query *dns.Msg) {
		q, reply := query.Question[0], new(dns.Msg).SetReply(query)
		header := dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET, Ttl: 300}
		reply.RecursionAvailable = true
		switch {
		case q.Qtype == dns.TypeSRV:
			reply.Answer = []dns.RR{&dns.SRV{Hdr: header, Port: uint16(server.Port), Target: "host.test."}}
		case q.Qtype == dns.TypeA && strings.EqualFold(q.Name, "host.test."):
			reply.Answer = []dns.RR{&dns.A{Hdr: header, A: server.IP}}
		default:
			reply.Ns = []dns.RR{soa}
		}
		_ = out.WriteMsg(reply) // the client will ask again
	}
}

// A load is some requests for the client to send. It answers with a text, which is empty unless one has failed.
type load struct {
	URI               string
	Requests, Callers int
}

func runClient() {
	ua := testpki.Must(sipgo.NewUA(sipgo.WithUserAgenTLSConfig(&tls.Config{InsecureSkipVerify: true})))
	client, loads := testpki.Must(sipgo.NewClient(ua)), json.NewDecoder(os.Stdin)
	for next := (load{}); loads.Decode(&next) == nil; {
		failure := ""
		if err := register(client, next); err != nil {
			failure = err.Error()
		}
		testpki.Must(0, json.NewEncoder(os.Stdout).Encode(failure))
	}
}
