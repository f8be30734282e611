package interop

import (
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testdns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A service is an Agent with a client and a server.
type service struct {
	*sipgotrust.Agent
	client *sipgo.Client
	server *sipgo.Server
}

func newService(t *testing.T, config sipgotrust.Config) service {
	t.Helper()
	agent, err := sipgotrust.New(config)
	require.NoError(t, err)
	t.Cleanup(func() { _ = agent.Close() })
	return service{agent, testpki.Must(agent.NewClient()), testpki.Must(sipgo.NewServer(agent.UA()))}
}

// listen serves on a free port, by the server's ServeTLS or ServeWSS.
func (s service) listen(serve func(net.Listener) error) netip.AddrPort {
	listener := s.Listener(testpki.Must(net.Listen("tcp", "127.0.0.1:0")))
	go func() { _ = serve(listener) }() // until the Agent closes
	return netip.MustParseAddrPort(listener.Addr().String())
}

// locating finds a domain's TLS servers at ports of 127.0.0.1, best first.
func locating(t *testing.T, domain string, ports ...uint16) siptrust.Locator {
	t.Helper()
	var records []net.SRV
	for i, port := range ports {
		records = append(records, net.SRV{Target: "host.test.", Port: port, Priority: uint16(i)})
	}
	resolver, stop, err := testdns.Serve(testdns.Zone{"_sips._tcp." + domain + ".": {SRV: records}, "host.test.": {Addrs: []string{"127.0.0.1"}}})
	require.NoError(t, err)
	t.Cleanup(stop)
	return siptrust.Locator{Resolver: resolver}
}

func uriOf(text string) (uri sip.Uri) {
	if err := sip.ParseUri(text, &uri); err != nil {
		panic(err)
	}
	return uri
}

func respond(req *sip.Request, tx sip.ServerTransaction, status int, headers ...sip.Header) {
	res := sip.NewResponseFromRequest(req, status, "Test", nil)
	for _, header := range headers {
		res.AppendHeader(header)
	}
	if !req.IsAck() {
		_ = tx.Respond(res) // the client may have gone
	}
}

func take[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		require.FailNow(t, "nothing came")
	}
	return value
}

func (o *output) await(t *testing.T, text string) {
	t.Helper()
	require.Eventually(t, func() bool { return strings.Contains(o.String(), text) }, patience, 20*time.Millisecond, text)
}

// A binding is where a registrar can reach a phone.
type binding struct {
	contact sip.Uri
	flow    sipgotrust.Flow
}

// registering accepts each REGISTER, and reports the first.
func (s service) registering(first chan<- binding) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		respond(req, tx, 200, req.Contact().Clone(), sip.NewHeader("Expires", "600"))
		select {
		case first <- binding{req.Contact().Address, s.Flow(tx)}:
		default:
		}
	}
}
