package recipes_test

import (
	"errors"
	"expvar"
	"log/slog"
	"net"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// countEvents adds counters to config, before sipgotrust.New. It keeps config's OnClosed, and
// replaces its OnRefused and OnTargetFailed. vars is, say, expvar.NewMap("sip").
func countEvents(config *sipgotrust.Config, vars *expvar.Map) {
	config.OnRefused = func(remote net.Addr, err error) {
		vars.Add("refused_"+refusalKind(err), 1)
		slog.Warn("a peer was refused", "remote", remote, "error", err)
	}
	config.OnTargetFailed = func(target siptrust.Target, err error) {
		vars.Add("targets_failed", 1)
		slog.Warn("a server was passed over", "domain", target.Domain, "address", target.Addr, "error", err)
	}
	onClosed := config.OnClosed
	config.OnClosed = func(c sipgotrust.Connection, cause error) {
		vars.Add("closed", 1)
		if onClosed != nil {
			onClosed(c, cause)
		}
	}
}

// refusalKind returns one of a few fixed names, so that no peer can make a new counter.
func refusalKind(err error) string {
	switch {
	case errors.Is(err, siptrust.ErrRevoked):
		return "revoked"
	case errors.Is(err, siptrust.ErrRevocationUnknown):
		return "revocation_unknown"
	case errors.Is(err, siptrust.ErrUntrustedChain):
		return "untrusted"
	case errors.Is(err, siptrust.ErrDomainMismatch):
		return "wrong_domain"
	case errors.Is(err, siptrust.ErrPeerNotAllowed):
		return "not_allowed"
	}
	return "other"
}

// countConnections publishes how many connections are open. They are counted at each reading.
func countConnections(agent *sipgotrust.Agent, vars *expvar.Map) {
	vars.Set("open", expvar.Func(func() any {
		open := map[string]int{"dialled": 0, "verified": 0, "anonymous": 0}
		for c := range agent.Connections() {
			switch {
			case c.Target.Addr.IsValid():
				open["dialled"]++
			case len(c.Peer.Identities) > 0:
				open["verified"]++
			default:
				open["anonymous"]++
			}
		}
		return open
	}))
}

// The recipe ends here.

func assertCountedOnce(t *testing.T, vars *expvar.Map, name string) {
	t.Helper()
	eventually(t, name+" is 1", func() bool { return vars.Get(name) != nil && vars.Get(name).String() == "1" })
}

func TestMetricsOfConnections(t *testing.T) {
	config, vars, closed := hostConfig("example.test"), new(expvar.Map), make(chan sipgotrust.Connection, 10)
	config.OnClosed = func(c sipgotrust.Connection, _ error) { closed <- c }
	countEvents(&config, vars)
	site := newNode(t, config)
	countConnections(site.Agent, vars)
	address := site.serve(t)

	carrier, phone := newNode(t, hostConfig("carrier.test")), newPhone(t)
	for _, client := range []*node{carrier, phone, newPhone(t)} {
		require.NoError(t, client.ping(t, "example.test", address))
	}
	carrier.server.OnMessage(func(req *sip.Request, tx sip.ServerTransaction) { respond(tx, req, 503, "Service Unavailable") })
	require.Equal(t, 503, site.status(t, request(sip.MESSAGE, "sips:example.test", "sips:carrier.test", carrier.serve(t))))
	assertCountedOnce(t, vars, "targets_failed")

	require.NoError(t, phone.Close())
	assert.Empty(t, receive(t, closed).Peer.Identities, "the earlier OnClosed is still told")
	assert.JSONEq(t, `{"closed": 1, "targets_failed": 1, "open": {"dialled": 1, "verified": 1, "anonymous": 1}}`, vars.String())
}

func TestMetricsOfRefusals(t *testing.T) {
	revoked, withoutCRL := publicCA.Leaf("DNS:carrier.test"), publicCA.Issue(testpki.Spec{Names: []string{"CN:Other CA"}, CA: true})
	crls := testpki.Must(siptrust.ParseCRLs(publicCA.CRL(revoked)))
	config, vars := hostConfig("example.test"), new(expvar.Map)
	config.Policy = siptrust.Policy{Roots: publicCA.Pool(), CRLs: func() *siptrust.CRLSet { return crls }}
	config.Allow = testpki.Must(siptrust.AllowDomains("carrier.test"))
	countEvents(&config, vars)
	site := newNode(t, config)
	address := site.serve(t)

	for counter, cert := range map[string]*testpki.Cert{
		"refused_revoked":            revoked,
		"refused_revocation_unknown": withoutCRL.Leaf("DNS:carrier.test"),
		"refused_untrusted":          testpki.NewRoot("Unknown CA").Leaf("DNS:carrier.test"),
		"refused_not_allowed":        publicCA.Leaf("DNS:stranger.test"),
	} {
		require.Error(t, newNode(t, sipgotrust.Config{Policy: publicPolicy(), TLS: cert.Config()}).ping(t, "example.test", address))
		assertCountedOnce(t, vars, counter)
	}

	require.Error(t, site.ping(t, "carrier.test", newNode(t, hostConfig("stranger.test")).serve(t)))
	assertCountedOnce(t, vars, "refused_wrong_domain")

	require.Error(t, newPhone(t).ping(t, "example.test", address))
	assertCountedOnce(t, vars, "refused_other")
}
