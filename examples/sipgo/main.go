// Sipgo runs siptrust inside the sipgo stack, on loopback. An IPv4 phone finds
// its server and registers with a Bearer token. Then it calls, through a
// dual-stack proxy and over mutual TLS, an IPv6 peer in another domain, who
// hangs up. The BYE reaches the phone, which does not listen, over its own connection.
// Last, the phone pings a gateway that has only UDP and IPv6, through the same proxy.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"os"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/accesstoken"
	"github.com/siptrust/siptrust/adapters/sipdns"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func main() {
	// sipgo warns of each connection that is still open when it is closed.
	sip.SetDefaultLogger(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})))
	if err := run(os.Stdout, nil); err != nil {
		log.Fatal(err)
	}
}

// run plays the call. options are for the user agents "phone", "proxy", "callee" and "gateway".
func run(out io.Writer, options map[string][]sipgo.UserAgentOption) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	logger := log.New(out, "", 0)

	var listeners [3]net.Listener
	for i, address := range []string{"127.0.0.1:0", "[::1]:0", "[::1]:0"} {
		listener, err := net.Listen("tcp", address)
		if err != nil {
			return fmt.Errorf("this example needs IPv4 and IPv6 on loopback: %w", err)
		}
		defer listener.Close()
		listeners[i] = listener
	}
	proxy4, proxy6, callee6 := listeners[0], listeners[1], listeners[2]
	proxyUDP, err := net.ListenUDP("udp", nil) // only a socket on every address has both families
	if err != nil {
		return err
	}
	defer func() { _ = proxyUDP.Close() }()
	gatewayUDP, err := net.ListenPacket("udp", "[::1]:0")
	if err != nil {
		return err
	}
	defer gatewayUDP.Close()

	dns, stopDNS, err := testdns.Listen(testdns.Zone{
		"_sips._tcp.a.test.": {SRV: []net.SRV{
			{Target: "v6.a.test.", Port: addrOf(proxy6).Port()}, {Target: "v4.a.test.", Port: addrOf(proxy4).Port(), Priority: 1}}},
		"_sips._tcp.b.test.": {SRV: []net.SRV{{Target: "host.b.test.", Port: addrOf(callee6).Port()}}},
		"a.test.":            {Addrs: []string{"127.0.0.1", "::1"}},
		"gateway.a.test.":    {Addrs: []string{"::1"}},
		"v4.a.test.":         {Addrs: []string{"127.0.0.1"}},
		"v6.a.test.":         {Addrs: []string{"::1"}},
		"host.b.test.":       {Addrs: []string{"::1"}},
	})
	if err != nil {
		return err
	}
	defer stopDNS()
	resolver, err := sipdns.New(sipdns.Config{Servers: []string{dns}})
	if err != nil {
		return err
	}
	authz := testauth.New()
	defer authz.Close()
	authz.Subject = alice.String()

	ca := testpki.NewRoot("Throwaway CA")
	proxyCert := ca.Leaf("URI:sip:a.test")
	policy := siptrust.Policy{Roots: ca.Pool()}
	forPhones := policy
	forPhones.AllowAnonymousClients = true // they prove themselves by token

	onlyA, err := siptrust.AllowDomains("a.test")
	if err != nil {
		return err
	}
	nodes := map[string]*node{}
	for name, config := range map[string]sipgotrust.Config{
		"phone":   {Policy: policy, Locator: siptrust.Locator{Family: siptrust.IP4}},
		"proxy":   {Policy: forPhones, TLS: proxyCert.Config()},
		"callee":  {Policy: policy, TLS: ca.Leaf("URI:sip:b.test").Config(), Allow: onlyA},
		"gateway": {},
	} {
		config.Locator.Resolver = resolver
		if nodes[name], err = newNode(config, options[name]...); err != nil {
			return err
		}
		defer func() { _ = nodes[name].Close() }()
	}

	socket := proxyUDP.LocalAddr().(*net.UDPAddr)
	p := &proxy{node: nodes["proxy"], socket: socket, log: logger, phones: map[string]sipgotrust.Flow{},
		tls: siptrust.Side{Name: "a.test", Transport: siptrust.TLS, Certificate: proxyCert.Certificate}, // SRV has its ports
		udp: siptrust.Side{Name: "a.test", Transport: siptrust.UDP, Port: socket.AddrPort().Port()},
	}
	if err := p.start(ctx, authz, proxy4, proxy6); err != nil {
		return err
	}
	p.serveUDP(proxyUDP)
	gateway := nodes["gateway"]
	gateway.server.OnOptions(func(req *sip.Request, tx sip.ServerTransaction) { respond(tx, req, 200, "OK") })
	gateway.serveUDP(gatewayUDP)
	bob := &callee{node: nodes["callee"], ended: make(chan error, 1), log: logger}
	bob.start(callee6)

	caller := &phone{node: nodes["phone"], https: authz.Client(), log: logger}
	if err := caller.start(authz.URL); err != nil {
		return err
	}
	if err := caller.register(ctx); err != nil {
		return err
	}
	if err := caller.call(ctx, sip.Uri{Scheme: "sips", User: "bob", Host: "b.test"}); err != nil {
		return err
	}
	select {
	case err = <-bob.ended:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return err
	}
	return caller.do(ctx, newRequest(sip.OPTIONS, sip.Uri{Scheme: "sip", Host: "gateway.a.test",
		Port: gatewayUDP.LocalAddr().(*net.UDPAddr).Port, UriParams: sip.HeaderParams{{K: "transport", V: "udp"}}}))
}

func (p *proxy) start(ctx context.Context, authz *testauth.Server, listeners ...net.Listener) error {
	metadata, err := accesstoken.Discover(ctx, authz.Client(), authz.URL)
	if err != nil {
		return err
	}
	validator, err := accesstoken.NewJWTValidator(accesstoken.JWTConfig{
		Issuer: metadata.Issuer, Audience: testauth.Audience, JWKSURL: metadata.JWKSURL, HTTPClient: authz.Client(),
		DecryptionKeys: []accesstoken.DecryptionKey{{Key: authz.DecryptionKey}},
	})
	if err != nil {
		return err
	}
	config := siptrust.GuardConfig{Realm: "a.test", AuthzServer: metadata.Issuer, Scopes: []string{"register"}, Validator: validator}
	registrar, err := siptrust.NewGuard(config)
	if err != nil {
		return err
	}
	config.Role, config.Scopes = siptrust.RoleProxy, []string{"call"}
	gate, err := siptrust.NewGuard(config)
	if err != nil {
		return err
	}
	p.server.OnRegister(onlyTLS(sipgotrust.Protect(registrar, p.register)))
	fromPhone := sipgotrust.Protect(gate, p.fromPhone)
	p.server.OnNoRoute(onlyTLS(func(req *sip.Request, tx sip.ServerTransaction) {
		if peer, err := p.Peer(tx); err == nil {
			p.fromDomain(req, tx, peer)
		} else {
			fromPhone(req, tx)
		}
	}))
	p.serve(listeners...)
	return nil
}

// onlyTLS drops requests in the clear, so that nobody is asked for a token there.
func onlyTLS(next sipgo.RequestHandler) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		if req.Transport() == "TLS" {
			next(req, tx)
		}
	}
}
