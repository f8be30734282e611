package interop

import (
	"bufio"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/textproto"
	"net/url"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// kamailioConfig is what every Kamailio has. A script follows it.
const kamailioConfig = `#!KAMAILIO
log_stderror=yes
children=1
tcp_children=1
dns=no
rev_dns=no
auto_aliases=no
enable_tls=yes
tcp_accept_no_cl=yes
%s
loadmodule "tls.so"
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "pv.so"
loadmodule "rr.so"
loadmodule "textops.so"
loadmodule "siputils.so"
modparam("tls", "config", "%s")
`

// recordRoutingProxy is the script of most tests. It answers a few users itself.
const recordRoutingProxy = `
loadmodule "xhttp.so"
loadmodule "websocket.so"

event_route[xhttp:request] {
	ws_handle_handshake();
}

request_route {
	if ($rU == "whoami") {
		sl_send_reply("200", "$tls_peer_san_uri");
		exit;
	}
	if ($rU == "busy-at-" + $Rp) {
		sl_send_reply("503", "Service Unavailable");
		exit;
	}
	if ($rU =~ "^busy-at") {
		sl_send_reply("200", "$Rp");
		exit;
	}
	if (has_totag()) {
		loose_route();
	} else {
		remove_hf("Route");
		record_route();
	}
	if (!t_relay()) {
		sl_reply_error();
	}
}
`

const kamailioTLSProfile = `[%s:default]
method = TLSv1.2+
verify_certificate = yes
require_certificate = yes
certificate = %s
private_key = %s
ca_list = %s
`

var loopback4, loopback6 = netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()

// A kamailio has one side for each of UDP, TCP and TLS in each family.
type kamailio struct {
	ca     *testpki.Cert
	policy siptrust.Policy
	v4, v6 [3]siptrust.Side // by transport
	web    []siptrust.Side  // WS and WSS, which share the ports of TCP and TLS
	log    *output
}

func startKamailio(t *testing.T) *kamailio { return startKamailioUnder(t, testpki.NewRoot("CA")) }

func startKamailioUnder(t *testing.T, ca *testpki.Cert) *kamailio {
	t.Helper()
	return runKamailio(t, ca, kamailioCertificate(ca), recordRoutingProxy)
}

func kamailioCertificate(ca *testpki.Cert) *testpki.Cert {
	return ca.Leaf("URI:sip:kamailio.test", "URI:sip:127.0.0.1", "URI:sip:[::1]")
}

// runKamailio starts one that trusts ca, presents cert and runs a script.
func runKamailio(t *testing.T, ca, cert *testpki.Cert, script string) *kamailio {
	t.Helper()
	const packages = "kamailio, kamailio-tls-modules, kamailio-websocket-modules"
	path, dir := program(t, "kamailio", packages), t.TempDir()
	k := &kamailio{ca: ca}
	k.policy.Roots = k.ca.Pool()

	var listen strings.Builder
	for addr, sides := range map[netip.Addr]*[3]siptrust.Side{loopback4: &k.v4, loopback6: &k.v6} {
		for i, port := range freePorts(t, addr.String(), 3) {
			sides[i] = siptrust.Side{Addr: addr, Port: port, Transport: siptrust.Transport(i), Certificate: cert.Certificate}
			fmt.Fprintf(&listen, "listen=%s:%s\n", strings.ToLower(sides[i].Transport.String()), address(sides[i]))
		}
	}
	k.web = slices.Clone(k.v4[siptrust.TCP:])
	k.web[0].Transport, k.web[1].Transport = siptrust.WS, siptrust.WSS
	var profiles []byte
	for _, role := range []string{"server", "client"} {
		profiles = fmt.Appendf(profiles, kamailioTLSProfile, role,
			write(t, dir, "cert.pem", cert.ChainPEM()), write(t, dir, "key.pem", cert.KeyPEM()), write(t, dir, "ca.pem", k.ca.ChainPEM()))
	}
	common := fmt.Sprintf(kamailioConfig, &listen, write(t, dir, "tls.cfg", profiles))
	config := write(t, dir, "kamailio.cfg", []byte(common+script))
	if out, _ := exec.Command(path, "-c", "-f", config, "-E").CombinedOutput(); strings.Contains(string(out), "could not find module") {
		missing(t, "Kamailio's modules (Debian: "+packages+")")
	}
	k.log = start(t, exec.Command(path, "-f", config, "-DD", "-E", "-Y", dir, "-w", dir))
	awaitTCP(t, address(k.v4[siptrust.TCP]))
	return k
}

func address(side siptrust.Side) string { return netip.AddrPortFrom(side.Addr, side.Port).String() }

// send connects to a side as a.test, and sends one request.
func (k *kamailio) send(t *testing.T, to siptrust.Side, uri string) net.Conn {
	t.Helper()
	var conn net.Conn
	var err error
	switch to.Transport {
	case siptrust.TLS, siptrust.WSS:
		conn, err = tls.Dial("tcp", address(to), testpki.Must(k.policy.ClientConfig("kamailio.test", k.ca.Leaf("URI:sip:a.test").Config())))
	case siptrust.UDP:
		conn, err = net.Dial("udp", address(to))
	default:
		conn, err = net.Dial("tcp", address(to))
	}
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	if to.Transport >= siptrust.WS {
		_, _, err := ws.Dialer{Protocols: []string{"sip"}}.Upgrade(conn, &url.URL{Host: address(to), Path: "/"})
		require.NoError(t, err)
		require.NoError(t, sendRequest(framed{conn}, to.Transport, uri))
		return conn
	}
	require.NoError(t, sendRequest(conn, to.Transport, uri))
	return conn
}

// framed sends each write as a WebSocket message.
type framed struct{ net.Conn }

func (f framed) Write(p []byte) (int, error) { return len(p), wsutil.WriteClientText(f.Conn, p) }

func sendRequest(conn net.Conn, transport siptrust.Transport, uri string) error {
	_ = conn.SetDeadline(time.Now().Add(patience)) // a closed connection fails below
	_, err := fmt.Fprintf(conn, "SUBSCRIBE %[1]s SIP/2.0\r\nVia: SIP/2.0/%[2]v %[3]v;branch=z9hG4bK%[4]s\r\nMax-Forwards: 70\r\n"+
		"From: <sip:a.test>;tag=1\r\nTo: <%[1]s>\r\nCall-ID: %[4]s\r\nCSeq: 1 SUBSCRIBE\r\nContent-Length: 0\r\n\r\n",
		uri, transport, conn.LocalAddr(), rand.Text())
	return err
}

func readMessage(conn io.Reader) (start string, header textproto.MIMEHeader, err error) {
	reader := textproto.NewReader(bufio.NewReader(conn))
	if start, err = reader.ReadLine(); err == nil {
		header, err = reader.ReadMIMEHeader()
	}
	return start, header, err
}

// relay has Kamailio pass a request from a side to a new server on [::1], and
// returns that server's connection.
func (k *kamailio) relay(t *testing.T, from siptrust.Side, transport siptrust.Transport, config *tls.Config) net.Conn {
	t.Helper()
	uri := func(at net.Addr) string {
		return fmt.Sprintf("sip:bob@%v;transport=%s", at, strings.ToLower(transport.String()))
	}
	var conn net.Conn
	if transport == siptrust.UDP {
		conn = testpki.Must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv6loopback}))
		k.send(t, from, uri(conn.LocalAddr()))
	} else {
		listener := testpki.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv6loopback}))
		defer listener.Close()
		require.NoError(t, listener.SetDeadline(time.Now().Add(patience)))
		k.send(t, from, uri(listener.Addr()))
		var err error
		conn, err = listener.Accept()
		require.NoError(t, err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	if transport == siptrust.TLS {
		return tls.Server(conn, config)
	}
	return conn
}

func (k *kamailio) serverConfig(cert *testpki.Cert, allowed string) *tls.Config {
	return testpki.Must(k.policy.ServerConfig(testpki.Must(siptrust.AllowDomains(allowed)), cert.Config()))
}

func TestKamailioAsTLSServer(t *testing.T) {
	k := startKamailio(t)
	side := k.v4[siptrust.TLS]

	conn := k.send(t, side, "sip:whoami@kamailio.test")
	status, _, err := readMessage(conn)
	require.NoError(t, err)
	assert.Equal(t, "SIP/2.0 200 sip:a.test", status, "the identity that Kamailio read in our certificate")
	peer, err := k.policy.AuthenticateServer(conn.(*tls.Conn).ConnectionState(), "sips:kamailio.test")
	require.NoError(t, err)
	assert.Equal(t, siptrust.Identity{Domain: "kamailio.test", Source: siptrust.SourceURI}, peer.Identities[0])

	_, err = tls.Dial("tcp", address(side), testpki.Must(k.policy.ClientConfig("other.test", nil)))
	require.ErrorIs(t, err, siptrust.ErrDomainMismatch, "we refuse Kamailio")

	untrusted := testpki.NewRoot("CA").Leaf("URI:sip:a.test").Config()
	untrusted.MaxVersion = tls.VersionTLS12 // so that the handshake itself reports it
	_, err = tls.Dial("tcp", address(side), testpki.Must(k.policy.ClientConfig("kamailio.test", untrusted)))
	require.Error(t, err, "Kamailio refuses us")
	k.log.await(t, "certificate verify failed")
}

func TestKamailioAsTLSClient(t *testing.T) {
	k := startKamailio(t)
	from, ours := k.v4[siptrust.UDP], k.ca.Leaf("URI:sip:b.test")

	conn := k.relay(t, from, siptrust.TLS, k.serverConfig(ours, "kamailio.test"))
	request, _, err := readMessage(conn)
	require.NoError(t, err)
	assert.Contains(t, request, "SUBSCRIBE sip:bob@[::1]")
	peer, err := k.policy.AuthenticateClient(conn.(*tls.Conn).ConnectionState())
	require.NoError(t, err)
	assert.True(t, peer.Is("kamailio.test"))

	_, _, err = readMessage(k.relay(t, from, siptrust.TLS, k.serverConfig(ours, "other.test")))
	require.ErrorIs(t, err, siptrust.ErrPeerNotAllowed, "we refuse Kamailio")

	untrusted := testpki.NewRoot("Another CA").Leaf("URI:sip:b.test")
	_, _, err = readMessage(k.relay(t, from, siptrust.TLS, k.serverConfig(untrusted, "kamailio.test")))
	require.Error(t, err, "Kamailio refuses us")
	k.log.await(t, "certificate verify failed")
}

func TestKamailioRecordRoute(t *testing.T) {
	k := startKamailio(t)
	config := k.serverConfig(k.ca.Leaf("URI:sip:b.test"), "kamailio.test")
	locator := siptrust.Locator{Transports: []siptrust.Transport{siptrust.UDP, siptrust.TCP, siptrust.TLS, siptrust.WS, siptrust.WSS}}
	// The two differ in parameters that lead nowhere, such as r2.
	leadsTo := func(entries []string) (targets []siptrust.Target) {
		for _, entry := range entries {
			targets = append(targets, testpki.Must(locator.Locate(t.Context(), entry))...)
		}
		return targets
	}
	for _, in := range slices.Concat(k.v4[:], k.web) {
		for _, out := range k.v6 {
			t.Run(fmt.Sprint(in.Transport, " to ", out.Transport), func(t *testing.T) {
				_, header, err := readMessage(k.relay(t, in, out.Transport, config))
				require.NoError(t, err)
				theirs, err := siptrust.UASRouteSet(header["Record-Route"])
				require.NoError(t, err)
				require.Len(t, theirs, 2)
				for _, style := range []siptrust.TLSRouteStyle{siptrust.TLSRouteSIPS, siptrust.TLSRouteSIPSTCP, siptrust.TLSRouteTransportParam} {
					ours, err := siptrust.Relay{In: in, Out: out, TLSStyle: style}.RecordRoute()
					require.NoError(t, err)
					want := leadsTo(theirs)
					if in.Transport == siptrust.WSS { // which Kamailio writes as it does WS, unless the request is for sips:
						assert.Equal(t, siptrust.WS, want[1].Transport)
						want[1].Transport = siptrust.WSS
					}
					assert.Equal(t, want, leadsTo(ours), "%v and %v", theirs, ours)
				}

				route, err := siptrust.UACRouteSet(header["Record-Route"])
				require.NoError(t, err)
				rest, dropped, err := siptrust.DropOwnRoutes(route, slices.Concat(k.v4[:], k.v6[:], k.web)...)
				require.NoError(t, err)
				assert.Empty(t, rest)
				assert.Equal(t, []siptrust.Side{in, out}, dropped)
			})
		}
	}
}
