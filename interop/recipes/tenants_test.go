package recipes_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A tenant is one customer.
type tenant struct {
	cert     tls.Certificate
	carriers []string // the domains that may send it requests
}

// tenants are kept by domain, in the form that siptrust.Domain returns.
type tenants map[string]*tenant

// find returns nil if the host is no tenant's.
func (ts tenants) find(host string) *tenant {
	domain, err := siptrust.Domain(host)
	if err != nil {
		return nil
	}
	return ts[domain]
}

// config shows each tenant's own certificate, as a server and as a client.
func (ts tenants) config(policy siptrust.Policy) (sipgotrust.Config, error) {
	var certs []tls.Certificate
	var carriers []string
	for _, domain := range slices.Sorted(maps.Keys(ts)) { // the first is the default
		certs = append(certs, ts[domain].cert)
		carriers = append(carriers, ts[domain].carriers...)
	}
	selector, errSelector := policy.CertificateSelector(certs...)
	allow, errAllow := siptrust.AllowDomains(carriers...)
	if err := errors.Join(errSelector, errAllow); err != nil {
		return sipgotrust.Config{}, err
	}
	return sipgotrust.Config{
		Policy: policy,
		Allow:  allow,
		TLS:    &tls.Config{GetCertificate: selector},
		ClientCertificate: func(req *sip.Request, _ string) (*tls.Certificate, error) {
			if req.From() == nil {
				return nil, errors.New("the request has no From")
			}
			sender := ts.find(req.From().Address.Host)
			if sender == nil {
				return nil, fmt.Errorf("%.100q is no tenant", req.From().Address.Host)
			}
			return &sender.cert, nil
		},
	}, nil
}

// handler tells next which tenant a request is for, if one of that tenant's carriers has sent it.
func (ts tenants) handler(agent *sipgotrust.Agent, next func(*tenant, *sip.Request, sip.ServerTransaction)) sipgo.RequestHandler {
	return func(req *sip.Request, tx sip.ServerTransaction) {
		called := ts.find(req.Recipient.Host)
		peer, err := agent.Peer(tx)
		if called == nil || err != nil || !slices.ContainsFunc(called.carriers, peer.Is) {
			respond(tx, req, 403, "Forbidden")
			return
		}
		next(called, req, tx)
	}
}

// The recipe ends here.

func newTenantSite(t *testing.T) (*node, tenants) {
	t.Helper()
	all := tenants{
		"a.test": {cert: publicCA.Leaf("URI:sip:a.test").TLS(), carriers: []string{"shared.test", "only-a.test"}},
		"b.test": {cert: publicCA.Leaf("URI:sip:b.test").TLS(), carriers: []string{"shared.test"}},
	}
	return newNode(t, testpki.Must(all.config(publicPolicy()))), all
}

func TestTenantsInbound(t *testing.T) {
	site, all := newTenantSite(t)
	calls := make(chan *tenant, 1)
	site.server.OnInvite(all.handler(site.Agent, func(called *tenant, req *sip.Request, tx sip.ServerTransaction) {
		calls <- called
		respond(tx, req, 486, "Busy Here")
	}))
	address := site.serve(t)

	for _, tt := range []struct {
		name, carrier string
		hop, to       string // the domain that the carrier verifies, and the one that it calls
		want          *tenant
	}{
		{"the first tenant", "shared.test", "a.test", "a.test", all["a.test"]},
		{"the second tenant", "shared.test", "b.test", "b.test", all["b.test"]},
		{"a domain in capitals", "shared.test", "b.test", "B.Test", all["b.test"]},
		{"a tenant's own carrier", "only-a.test", "a.test", "a.test", all["a.test"]},
		{"another tenant's carrier", "only-a.test", "b.test", "b.test", nil},
		{"the same, on a connection to its own tenant", "only-a.test", "a.test", "b.test", nil},
		{"a domain that is no tenant's", "shared.test", "a.test", "c.test", nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			req := request(sip.INVITE, "sips:1@"+tt.carrier, "sips:100@"+tt.to, address)
			req.AppendHeader(sip.NewHeader("Route", "<sips:"+tt.hop+";lr>"))
			status := newNode(t, hostConfig(tt.carrier)).status(t, req)
			if tt.want == nil {
				assert.Equal(t, 403, status)
				return
			}
			require.Equal(t, 486, status)
			assert.Same(t, tt.want, receive(t, calls))
		})
	}
}

func TestTenantsOutbound(t *testing.T) {
	site, _ := newTenantSite(t)
	carrier := newNode(t, hostConfig("shared.test"))
	address := carrier.serve(t)

	for _, domain := range []string{"a.test", "b.test", "a.test", "b.test"} {
		require.Equal(t, 200, site.status(t, request(sip.OPTIONS, "sips:100@"+domain, "sips:shared.test", address)))
		assert.Equal(t, domain, receive(t, carrier.peers).Identities[0].Domain)
	}
	assert.Len(t, site.connections(), 2, "each tenant has one connection")

	_, err := site.send(t, request(sip.OPTIONS, "sips:100@c.test", "sips:shared.test", address))
	assert.ErrorContains(t, err, `"c.test" is no tenant`, "it must not borrow a tenant's connection")
}
