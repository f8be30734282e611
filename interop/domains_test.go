package interop

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A realPeer is a program with one certificate, in both roles.
type realPeer struct {
	addr   netip.AddrPort
	answer func(*testing.T)                 // has it answer a request that reaches addr
	ask    func(*testing.T, netip.AddrPort) // has it connect to us, and send a request

	takesMany bool // connections at once, which s_server does not
}

// answeringProxy answers OPTIONS, and relays the rest.
const answeringProxy = `
request_route {
	if (is_method("OPTIONS")) {
		sl_send_reply("200", "OK");
		exit;
	}
	t_relay();
}
`

func kamailioPeer(t *testing.T, trusts, cert *testpki.Cert) realPeer {
	t.Helper()
	k := runKamailio(t, trusts, cert, answeringProxy)
	return realPeer{
		addr:   netip.AddrPortFrom(loopback4, k.v4[siptrust.TLS].Port),
		answer: func(*testing.T) {}, // its script does
		ask: func(t *testing.T, to netip.AddrPort) {
			k.send(t, k.v4[siptrust.UDP], fmt.Sprintf("sip:bob@%v;transport=tls", to))
		},
		takesMany: true,
	}
}

func opensslAsPeer(t *testing.T, trusts, cert *testpki.Cert) realPeer {
	t.Helper()
	dir := t.TempDir()
	write(t, dir, "ca.pem", trusts.ChainPEM())
	write(t, dir, "peer.pem", cert.ChainPEM())
	write(t, dir, "peer.key", cert.KeyPEM())
	server, addr := startOpenSSLServer(t, dir, "peer")
	return realPeer{
		addr:   addr,
		answer: server.answer,
		ask:    func(t *testing.T, to netip.AddrPort) { startOpenSSLClient(t, dir, "peer", to).ask() },
	}
}

// options sends a request for a domain to an address. It does not wait for the outcome.
func (s service) options(ctx context.Context, domain string, at netip.AddrPort) <-chan error {
	outcome := make(chan error, 1)
	go func() {
		req := sip.NewRequest(sip.OPTIONS, uriOf("sips:"+domain))
		req.SetDestination(at.String())
		res, err := s.client.Do(ctx, req)
		if err == nil && !res.IsSuccess() {
			err = fmt.Errorf("the answer is %d", res.StatusCode)
		}
		outcome <- err
	}()
	return outcome
}

// One Agent with one listener has two peers, each on a CA of its own.
func TestTwoPeersOnTwoCAs(t *testing.T) {
	const carrier, partner = "kamailio.test", "openssl.test"
	ourCA, carrierCA, partnerCA := testpki.NewRoot("Our CA"), testpki.NewRoot("Carrier CA"), testpki.NewRoot("Partner CA")
	policy, err := siptrust.Policy{Roots: ourCA.Pool()}.WithDomains(map[string]siptrust.Policy{
		carrier: {Roots: carrierCA.Pool()},
		partner: {Roots: partnerCA.Pool()},
	})
	require.NoError(t, err)

	// What became of each client that connected: the peer that sent a request, or the refusal.
	type verdict struct {
		peer siptrust.Peer
		err  error
	}
	verdicts := make(chan verdict, 100)
	var dialled sync.Map // the servers' addresses: their refusals come back as errors
	us := newService(t, sipgotrust.Config{
		Policy:  policy,
		TLS:     ourCA.Leaf("URI:sip:us.test").Config(),
		Allow:   testpki.Must(siptrust.AllowDomains(carrier, partner)),
		Timeout: patience,
		OnRefused: func(remote net.Addr, err error) {
			if _, isServer := dialled.Load(remote.String()); !isServer {
				verdicts <- verdict{err: err}
			}
		},
	})
	us.server.OnNoRoute(func(req *sip.Request, tx sip.ServerTransaction) {
		peer, err := us.Peer(tx)
		respond(req, tx, sip.StatusOK)
		verdicts <- verdict{peer, err}
	})
	listener := us.listen(us.server.ServeTLS)

	for _, p := range []struct {
		name       string
		start      func(t *testing.T, trusts, cert *testpki.Cert) realPeer
		ca         *testpki.Cert
		own, other string
	}{
		{"Kamailio", kamailioPeer, carrierCA, carrier, partner},
		{"OpenSSL", opensslAsPeer, partnerCA, partner, carrier},
	} {
		for _, row := range []struct {
			name   string
			names  []string
			proves bool // its own domain
		}{
			{"proves its own domain", []string{"URI:sip:" + p.own}, true},
			{"cannot pass for the other's", []string{"URI:sip:" + p.other}, false},
			{"names both, and proves only its own", []string{"URI:sip:" + p.other, "URI:sip:" + p.own}, true},
		} {
			t.Run(p.name+" "+row.name, func(t *testing.T) {
				peer := p.start(t, ourCA, p.ca.Leaf(row.names...))
				dialled.Store(peer.addr.String(), true)

				// As a client.
				peer.ask(t, listener)
				client := take(t, verdicts)
				if row.proves {
					require.NoError(t, client.err)
					assert.Equal(t, []siptrust.Identity{{Domain: p.own, Source: siptrust.SourceURI}}, client.peer.Identities)
					assert.False(t, client.peer.Is(p.other))
				} else {
					require.ErrorIs(t, client.err, siptrust.ErrUntrustedChain)
				}

				// As a server, on a new connection.
				require.ErrorIs(t, take(t, us.options(t.Context(), p.other, peer.addr)), siptrust.ErrUntrustedChain)
				if !row.proves {
					return
				}
				outcome := us.options(t.Context(), p.own, peer.addr)
				peer.answer(t)
				require.NoError(t, take(t, outcome))

				// Nor is the connection that is open for its own domain used for the other's.
				if peer.takesMany {
					require.ErrorIs(t, take(t, us.options(t.Context(), p.other, peer.addr)), siptrust.ErrUntrustedChain)
				}
			})
		}
	}
}
