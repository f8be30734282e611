package conns

import (
	"errors"
	"maps"
	"slices"
)

// This file decides when a connection that we dialled has served its time. One that we
// accepted is never closed for that: we could not make it again.

var errRetired = errors.New("it shows a certificate that is no longer ours")

// Acquire notes that a transaction uses the connection.
func (c *Conn) Acquire() {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	c.watch.users++
}

// Release undoes one [Conn.Acquire].
func (c *Conn) Release() {
	c.watch.mu.Lock()
	c.watch.users--
	c.watch.mu.Unlock()
	c.closeIfSpent()
}

// closeIfSpent closes an unresponsive or a retired connection after its last use.
func (c *Conn) closeIfSpent() {
	w := &c.watch
	w.mu.Lock()
	idle := c.IsDialled() && w.users == 0
	unresponsive := w.isUnresponsive
	retired := w.retired && len(w.registrars) == 0
	w.mu.Unlock()
	switch {
	case !idle:
	case unresponsive:
		c.Shut(ErrUnresponsive)
	case retired && !c.pool.config.HasDialog(c.id):
		c.Shut(errRetired)
	}
}

// retireIfOutdated retires a connection that was dialled before our certificates changed.
// New requests no longer find it, because its dialKey is of an older generation.
func (c *Conn) retireIfOutdated() {
	if !c.isOutdated() {
		return
	}
	c.watch.mu.Lock()
	c.watch.retired = true
	c.watch.mu.Unlock()
	c.pool.noteRetired(c)
	c.startWatch()
	c.closeIfSpent()
}

func (c *Conn) isOutdated() bool {
	return c.usesConfigTLS() && c.key.certificate.generation != c.pool.config.Judge.trust.Load().generation
}

// usesConfigTLS reports a dialled connection for which no certificate was chosen.
func (c *Conn) usesConfigTLS() bool { return c.key.certificate.generation != 0 }

// Registered notes that a domain has accepted a REGISTER on the connection. That makes
// it the domain's way back to us, in the place of any that was dialled with an older
// certificate.
func (c *Conn) Registered(domain string) {
	if !c.usesConfigTLS() {
		return
	}
	c.setRegistrar(domain, true)
	for _, other := range c.pool.allRetired() {
		if other.key.certificate.generation < c.key.certificate.generation {
			other.setRegistrar(domain, false)
			other.closeIfSpent()
		}
	}
}

// maxRegistrars bounds the domains that one connection remembers. A wildcard certificate
// proves any number.
const maxRegistrars = 64

func (c *Conn) setRegistrar(domain string, is bool) {
	w := &c.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case !is:
		delete(w.registrars, domain)
	case w.registrars == nil:
		w.registrars = map[string]bool{domain: true}
	case len(w.registrars) < maxRegistrars:
		w.registrars[domain] = true
	}
}

func (p *Pool) noteRetired(c *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.byID[c.id] != nil {
		p.retired[c] = true
	}
}

func (p *Pool) allRetired() []*Conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Keys(p.retired))
}
