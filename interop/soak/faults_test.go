package soak

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A fault begins while traffic runs, and returns the function that ends it.
type fault struct {
	name  string
	begin func() (end func())
}

func (w *world) faults() []fault {
	faults := []fault{
		{"a certificate is revoked, and renewed", w.revoke},
		{"the root is replaced", w.replaceRoot},
		{"the CRL goes stale", w.staleCRL},
		{"the signing key is rotated", w.rotateKey},
		{"trunks answer 503", func() func() {
			return w.eachTrunk(func(t *trunk, on bool) { t.busy.Store(on) })
		}},
		{"trunks' servers stop", func() func() {
			both := w.trunks[w.rng.IntN(len(w.trunks))]
			return w.eachTrunk(func(t *trunk, on bool) {
				for i, server := range t.servers {
					if server.line.stopped.Store(on && (i == 0 || t == both)); server.line.stopped.Load() {
						server.line.cut()
					}
				}
			})
		}},
		{"DNS leads to an impostor", func() func() {
			end := w.eachTrunk(func(t *trunk, on bool) {
				w.point(t.domain, map[bool]uint16{true: w.impostor.port(), false: t.servers[0].port()}[on], t.servers[1].port())
			})
			time.Sleep(time.Second) // the TTL
			return end
		}},
		{"connections are cut", func() func() {
			w.service.line.cut()
			w.web.cut()
			w.carrier.servers[0].line.cut()
			return w.eachTrunk(func(t *trunk, _ bool) { t.servers[0].line.cut() })
		}},
		{"connections go silent", w.silence},
		{"phones change network", w.movePhones},
		{"a trunk's server answers late", w.answerLate},
		{"a trunk reads slowly", w.readSlowly},
	}
	for i, conduct := range []conduct{{delay: 300 * time.Millisecond}, {delay: time.Hour}, {fails: true}} {
		name := []string{"slow", "silent", "down"}[i]
		faults = append(faults, fault{"the authorization server is " + name, func() func() {
			w.authzConduct.Store(&conduct)
			w.ahead.Add(int64(jwksMaxAge + time.Duration(w.rng.IntN(2))*jwksMaxStale))
			return func() {
				w.authzConduct.Store(&sound)
				w.ahead.Add(int64(time.Minute))
			}
		}}, fault{"DNS is " + name, func() func() {
			w.dnsConduct.Store(&conduct)
			time.Sleep(time.Second) // the TTL
			return func() { w.dnsConduct.Store(&sound) }
		}})
	}
	return faults
}

var sound conduct

func (w *world) eachTrunk(set func(t *trunk, on bool)) (end func()) {
	for _, t := range w.trunks {
		set(t, true)
	}
	return func() {
		for _, t := range w.trunks {
			set(t, false)
		}
	}
}

// admitted waits until a guest gets in, so that it has a connection or a cached token to lose.
func (w *world) admitted(refused func(context.Context) bool) {
	w.run(func(ctx context.Context) error { return map[bool]error{true: errors.New("a guest")}[refused(ctx)] }, strict)
}

func (w *world) revoke() func() {
	t := w.trunks[w.rng.IntN(len(w.trunks))]
	old := t.right.Load()
	w.admitted(w.addHolder(old))
	w.revoked = append(w.revoked, old.cert)
	w.setPolicy(w.ca.Pool(), w.ca.CRL(w.revoked...))
	w.update(w.service, nil)
	w.ban(old)
	return t.renew
}

// replaceRoot has everyone trust both roots, renew, and then drop the old one.
func (w *world) replaceRoot() func() {
	old, holder := w.ca, w.certify(w.trunks[0].domain)
	w.admitted(w.addHolder(holder))
	everyone := func() {
		w.update(w.service, nil)
		for _, p := range w.phones {
			w.update(p.node.Load(), nil)
		}
		w.eachTrunk(func(t *trunk, _ bool) { w.update(t.servers[0], nil); w.update(t.servers[1], nil) })
		for _, server := range w.carrier.servers {
			w.update(server, nil)
		}
	}
	w.ca = testpki.NewRoot(fmt.Sprint("CA ", w.moment.Add(1)))
	both := old.Pool()
	both.AddCert(w.ca.Certificate)
	w.setPolicy(both, old.CRL(w.revoked...), w.ca.CRL())
	everyone()
	w.update(w.service, w.ca.Leaf("URI:sip:a.test"))
	w.eachTrunk(func(t *trunk, _ bool) { t.renew() })
	w.carrier.renew()
	w.setPolicy(w.ca.Pool(), w.ca.CRL())
	everyone()
	w.update(w.impostor, w.ca.Leaf("URI:sip:impostor.test"))
	w.ban(holder)
	return func() {}
}

func (w *world) staleCRL() func() {
	policy, set := *w.policy.Load(), testpki.Must(siptrust.ParseCRLs(w.ca.EditedCRL(func(l *x509.RevocationList) {
		l.NextUpdate = time.Now().Add(-time.Minute)
	}, w.revoked...)))
	policy.CRLs = func() *siptrust.CRLSet { return set }
	assert.NoError(w.t, w.service.Update(policy, nil))
	w.eachTrunk(func(t *trunk, _ bool) { w.ban(t.right.Load()) })
	return func() {
		w.eachTrunk(func(t *trunk, _ bool) { t.right.Load().since.Store(0) })
		w.update(w.service, nil)
	}
}

func (w *world) rotateKey() func() {
	w.admitted(w.addBearer(w.issueToken("sips:guest@a.test").token))
	var old []*right
	for token := range w.tokens.Range {
		old = append(old, token.(*right))
		w.tokens.Delete(token)
	}
	w.authz.Rotate()
	w.authz.Withdraw()
	time.Sleep(2 * time.Second) // for a fetch that is under way
	w.ahead.Add(int64(jwksMaxAge + jwksMaxStale))
	for _, token := range old {
		w.ban(token)
	}
	return func() {}
}

// lines returns the listeners that good clients use.
func (w *world) lines() []*line {
	all := []*line{w.service.line, w.web, w.carrier.servers[0].line, w.carrier.servers[1].line}
	for _, t := range w.trunks {
		all = append(all, t.servers[0].line, t.servers[1].line)
	}
	return all
}

// silence has no end: everyone must get through again while the old connections still look open.
func (w *world) silence() func() {
	for _, l := range w.lines() {
		l.silence()
	}
	return func() {}
}

// movePhones gives half of the phones a new connection. Half of those close the old one.
func (w *world) movePhones() func() {
	for i, p := range w.phones {
		if i%2 == 1 {
			continue
		}
		old := p.node.Swap(w.newNode(nil, nil, p.handle))
		if i%4 == 0 {
			assert.NoError(w.t, old.Close())
		} else {
			w.leftBehind = append(w.leftBehind, old)
		}
	}
	return func() {}
}

// answerLate holds back a server's 200 until the service has given it up for the other.
// Only the service's Agent hears of that call, so only it can end it.
func (w *world) answerLate() func() {
	t := w.trunks[0]
	t.slow.Store(true)
	w.tryCall(w.phones[0].calling(t))
	t.slow.Store(false)
	for _, l := range w.lines() {
		l.each((*lineConn).release)
	}
	return func() {}
}

// closeDead closes the connections that a fault has left open to nobody.
func (w *world) closeDead() {
	for _, l := range w.lines() {
		l.cutSilent()
	}
	for _, old := range w.leftBehind {
		assert.NoError(w.t, old.Close())
	}
	w.leftBehind = nil
}
