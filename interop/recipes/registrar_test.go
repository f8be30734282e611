package recipes_test

import (
	"fmt"
	"maps"
	"sync"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

// A binding is one way to reach a user. Send to its contact, after flow.Bind.
type binding struct {
	flow    sipgotrust.Flow
	contact sip.Uri
	expires time.Time
}

// A bindingKey has the contact too, since an edge proxy brings several phones over one connection.
type bindingKey struct {
	flow    sipgotrust.Flow
	contact string
}

// maxBindings bounds those of one user, who could otherwise register contacts without end.
const maxBindings = 20

// A registrar keeps the bindings that have come over TLS or WSS connections.
type registrar struct {
	mu       sync.Mutex
	bindings map[string]map[bindingKey]binding // by user
	users    map[sipgotrust.Flow]map[string]bool
}

func newRegistrar() *registrar {
	return &registrar{bindings: map[string]map[bindingKey]binding{}, users: map[sipgotrust.Flow]map[string]bool{}}
}

// register answers a REGISTER that you have authenticated as user's. flow is agent.Flow(tx).
func (r *registrar) register(user string, flow sipgotrust.Flow, req *sip.Request, tx sip.ServerTransaction) {
	if flow == (sipgotrust.Flow{}) || len(req.GetHeaders("Contact")) != 1 || req.Contact().Address.Wildcard {
		respond(tx, req, 400, "One Contact Is Needed")
		return
	}
	contact := req.Contact().Address
	granted := lifetime(req, contact)
	if !r.add(user, binding{flow, contact, time.Now().Add(granted)}) {
		respond(tx, req, 403, "Too Many Contacts")
		return
	}

	res := sip.NewResponseFromRequest(req, 200, "OK", nil)
	for _, b := range r.find(user) {
		seconds := time.Until(b.expires).Round(time.Second) / time.Second
		res.AppendHeader(sip.NewHeader("Contact", fmt.Sprintf("<%s>;expires=%d", &b.contact, seconds)))
	}
	if err := tx.Respond(res); err != nil {
		r.drop(flow) // onClosed may have come before the binding was there
	}
}

// onClosed is for Config.OnClosed.
func (r *registrar) onClosed(c sipgotrust.Connection, _ error) { r.drop(c.Flow) }

// find returns the bindings of a user that have not expired.
func (r *registrar) find(user string) (found []binding) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, b := range r.bindings[user] {
		if time.Now().Before(b.expires) {
			found = append(found, b)
		}
	}
	return found
}

// add reports whether there was room.
func (r *registrar) add(user string, b binding) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.bindings[user] == nil {
		r.bindings[user] = map[bindingKey]binding{}
	}
	own, key := r.bindings[user], bindingKey{b.flow, b.contact.String()}
	maps.DeleteFunc(own, func(_ bindingKey, old binding) bool { return time.Now().After(old.expires) })
	if _, isRefresh := own[key]; !isRefresh && len(own) >= maxBindings {
		return false
	}
	own[key] = b
	if r.users[b.flow] == nil {
		r.users[b.flow] = map[string]bool{}
	}
	r.users[b.flow][user] = true
	return true
}

func (r *registrar) drop(flow sipgotrust.Flow) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for user := range r.users[flow] {
		maps.DeleteFunc(r.bindings[user], func(key bindingKey, _ binding) bool { return key.flow == flow })
		if len(r.bindings[user]) == 0 {
			delete(r.bindings, user)
		}
	}
	delete(r.users, flow)
}

// The recipe ends here.

type registrarSite struct {
	*node
	*registrar
	address string
	closed  chan struct{} // gets a value after each onClosed
	handled chan struct{} // and this one after each REGISTER
}

// newRegistrarSite takes each From at its word, once authenticate has returned.
func newRegistrarSite(t *testing.T, authenticate func(*sip.Request)) *registrarSite {
	s := &registrarSite{registrar: newRegistrar(), closed: make(chan struct{}, 10), handled: make(chan struct{}, 10)}
	config := hostConfig("example.test")
	config.OnClosed = func(c sipgotrust.Connection, cause error) {
		s.onClosed(c, cause)
		s.closed <- struct{}{}
	}
	s.node = newNode(t, config)
	s.server.OnRegister(func(req *sip.Request, tx sip.ServerTransaction) {
		authenticate(req)
		s.register(req.From().Address.User, s.Flow(tx), req, tx)
		s.handled <- struct{}{}
	})
	s.address = s.serve(t)
	return s
}

func (s *registrarSite) request(user, expires string) *sip.Request {
	req := request(sip.REGISTER, "sips:"+user+"@example.test", "sips:example.test", s.address)
	req.AppendHeader(sip.NewHeader("Contact", "<sips:"+user+"@phone.invalid>;expires="+expires))
	return req
}

func TestRegistrarDropsTheBindingsOfAClosedConnection(t *testing.T) {
	site := newRegistrarSite(t, func(*sip.Request) {})
	desk, mobile := newPhone(t), newPhone(t)
	for _, user := range []string{"alice", "alice", "bob"} {
		require.Equal(t, 200, desk.status(t, site.request(user, "600")))
	}
	require.Equal(t, 200, mobile.status(t, site.request("alice", "600")))
	require.Len(t, site.find("alice"), 2, "a refresh makes no new binding")

	require.NoError(t, desk.Close())
	receive(t, site.closed)
	assert.Empty(t, site.find("bob"))
	left := site.find("alice")
	require.Len(t, left, 1)
	call := sip.NewRequest(sip.OPTIONS, left[0].contact)
	left[0].flow.Bind(call)
	assert.Equal(t, 200, site.status(t, call))

	require.NoError(t, mobile.Close())
	receive(t, site.closed)
	assert.Empty(t, site.bindings)
	assert.Empty(t, site.users)
}

func TestRegistrarKeepsEachPhoneBehindAnEdgeProxy(t *testing.T) {
	site, edge := newRegistrarSite(t, func(*sip.Request) {}), newPhone(t)
	register := func(phone int, expires string) int {
		req := site.request("alice", expires)
		req.ReplaceHeader(sip.NewHeader("Contact", fmt.Sprintf("<sips:alice@phone%d.invalid>;expires=%s", phone, expires)))
		return edge.status(t, req)
	}
	for phone := range maxBindings {
		require.Equal(t, 200, register(phone, "600"))
	}
	assert.Len(t, site.find("alice"), maxBindings)
	assert.Equal(t, 403, register(maxBindings, "600"))

	require.Equal(t, 200, register(0, "0"))
	assert.Len(t, site.find("alice"), maxBindings-1)
	assert.Equal(t, 200, register(maxBindings, "600"))
}

func TestRegistrarAnswers(t *testing.T) {
	site, phone := newRegistrarSite(t, func(*sip.Request) {}), newPhone(t)
	res, err := phone.client.Do(t.Context(), site.request("alice", "86400"))
	require.NoError(t, err)
	require.NotNil(t, res.Contact())
	assert.InDelta(t, 3600, lifetime(res, res.Contact().Address).Seconds(), patience.Seconds())

	require.Equal(t, 200, phone.status(t, site.request("alice", "0")))
	assert.Empty(t, site.find("alice"), "expires=0 ends a binding")

	for _, contacts := range [][]string{nil, {"*"}, {"<sips:a@one.invalid>", "<sips:a@two.invalid>"}} {
		req := request(sip.REGISTER, "sips:alice@example.test", "sips:example.test", site.address)
		for _, contact := range contacts {
			req.AppendHeader(sip.NewHeader("Contact", contact))
		}
		assert.Equal(t, 400, phone.status(t, req), contacts)
	}
}

func TestRegistrarKeepsNoBindingForAPhoneThatLeftMeanwhile(t *testing.T) {
	arrived, mayGoOn := make(chan struct{}), make(chan struct{})
	site := newRegistrarSite(t, func(*sip.Request) {
		close(arrived)
		<-mayGoOn
	})
	phone := newPhone(t)
	_, err := phone.client.TransactionRequest(t.Context(), site.request("alice", "600"))
	require.NoError(t, err)
	receive(t, arrived)
	require.NoError(t, phone.Close())
	receive(t, site.closed)

	close(mayGoOn)
	receive(t, site.handled)
	assert.Empty(t, site.find("alice"))
}
